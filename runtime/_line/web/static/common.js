// Whatever comes from the station is set as text, never as markup: file names are other people's.
export const $ = (id) => document.getElementById(id);

export function make(tag, text, attributes = {}, space = "http://www.w3.org/1999/xhtml") {
  const element = document.createElementNS(space, tag);
  element.textContent = text;
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

export const sleep = (milliseconds) => new Promise((resume) => setTimeout(resume, milliseconds));

export async function ask(path, options = { signal: AbortSignal.timeout(2000) }) {
  const response = await fetch(path, options);
  if (response.status === 401) location.assign("/login");
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error), { question: answer.question });
  return answer;
}

// A change that the station doubts is put to the user, and sent again if they want it.
export async function post(path, body, done = "") {
  try {
    await ask(path, { method: "POST", body: body instanceof File ? body : JSON.stringify(body ?? {}) });
    $("answer").textContent = done;
  } catch ({ message, question }) {
    if (question && confirm(`${question}\n\nUse it all the same?`)) return post(`${path}&confirm=1`, body, done);
    $("answer").textContent = question ? `${question} It is not in use.` : message;
    $("answer").scrollIntoView({ block: "nearest" });
  }
}
