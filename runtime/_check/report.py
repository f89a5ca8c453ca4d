"""What normocc-check found, as data that is safe to share and as text."""

import os
import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from normocc.runtime._backends.advice import ON_CPU
from normocc.runtime._backends.gpu import driver_version
from normocc.runtime._system.conditions import machine_conditions
from normocc.runtime._system.installs import clashes, installed, mismatches
from normocc.runtime.model_file import ModelFile

Report = dict[str, Any]
_SETTINGS = {
    "CUDA_VISIBLE_DEVICES": r"[-\d,]*",
    "NVIDIA_TF32_OVERRIDE": r"\d",
    "NORMOCC_CUDA_GRAPH": r"\d",
    "OMP_NUM_THREADS": r"\d+",
}
"""The only variables that are read, and the values that are shown as they are."""
_URL = re.compile(r"\b\w+://[^\s)]+")
_FOLDERS = re.compile(r"(?<![\w.])(?:~?(?:/[^/\s:;'\"()]+)+/|[A-Za-z]:(?:\\[^\\:;'\"()]+)+\\)")


def make_report(model: ModelFile, trials: Sequence[dict[str, Any]], asked: Sequence[str]) -> Report:
    card, versions, machine = model.card, installed(), machine_conditions()
    if driver := driver_version():
        machine["cuda_driver"] = driver
    passed = [each["backend"] for each in trials if each["status"] == "passed"]
    problems = clashes(versions) + mismatches(versions)
    if (driver or "gpu" in machine) and not asked and set(passed) <= set(ON_CPU):
        problems.append("This machine has an NVIDIA driver, but no GPU backend works. See tensorrt above.")
    return {
        "passed": bool(passed) and set(asked) <= set(passed),
        "auto": passed[0] if passed and not asked else None,
        "model": {
            "name": Path(model.name).name,
            "sha256": model.digest,
            "preset": card.training.get("preset"),
            "precision": card.precision,
            "input_size": card.input_size,
            "frame_size": card.frame_size,
        },
        "machine": machine,
        "libraries": versions,
        "settings": {
            name: os.environ[name] if re.fullmatch(shown, os.environ[name]) else "set"
            for name, shown in _SETTINGS.items()
            if name in os.environ
        },
        "backends": list(trials),
        "problems": problems,
    }


def without_secrets(value: Any, known: Sequence[Path]) -> Any:
    """With paths cut down to their last names, and no URL. `known` folders may have spaces in theirs."""
    if isinstance(value, dict):
        return {key: without_secrets(each, known) for key, each in value.items()}
    if isinstance(value, list):
        return [without_secrets(each, known) for each in value]
    if not isinstance(value, str):
        return value
    for folder in sorted(map(str, known), key=len, reverse=True):
        if folder.strip("./"):
            value = re.sub(rf"(?<![\w.]){re.escape(folder + os.sep)}", "~/", value)
    return _FOLDERS.sub("", _URL.sub("(a URL)", value)).replace("~/", "")


def as_text(report: Report) -> str:
    model = report["model"]
    size = "{}x{}".format(*model["frame_size"])
    lines = [f"{model['name']}: {model['precision'].upper()}, for frames of {size}"]
    for title in ("machine", "libraries", "settings"):
        if report[title]:
            lines += ["", title.capitalize(), *(f"  {key:<22} {each}" for key, each in report[title].items())]
    lines += ["", "Backends", *(line for trial in report["backends"] for line in _trial_lines(trial))]
    if report["problems"]:
        lines += ["", "Problems", *(_wrapped(each, 2) for each in report["problems"])]
    failed = [each["backend"] for each in report["backends"] if each["status"] != "passed"]
    if not report["passed"]:
        return "\n".join([*lines, "", f"FAILED: the model does not run on {', '.join(failed)}."])
    return "\n".join([*lines, "", f"Passed. auto takes {report['auto']}." if report["auto"] else "Passed."])


def _trial_lines(trial: dict[str, Any]) -> Iterator[str]:
    name = f"  {trial['backend']:<14} "
    if trial["status"] == "passed":
        cached = {True: " from the cache", False: ", NOT from the cache", None: ""}[
            trial["reloaded_from_cache"]
        ]
        times = "p50 {p50_ms:.1f} ms, p99 {p99_ms:.1f} ms".format(**trial)
        yield f"{name}passed in {trial['precision'].upper()}: {times}"
        yield _wrapped(
            "Within {reference_error:.3%} of the references (limit {reference_limit:.1%}), and right in "
            "batches of {sizes} and from {threads} threads. Starts in {start_s:.1f} s, and again in "
            "{reload_s:.1f} s{cached}.".format(
                **trial, sizes=", ".join(map(str, trial["batch_sizes"])), cached=cached
            )
        )
    else:
        yield name + ("not available" if trial["status"] == "missing" else f"FAILED at: {trial['step']}")
        yield _wrapped(trial["error"])
    yield from (_wrapped(f"Warning: {each}") for each in trial["warnings"])


def _wrapped(text: str, indent: int = 4) -> str:
    """A command to run gets a line of its own, whole, so that it can be copied."""
    said, run, command = text.partition(" Run: ")
    margin = " " * indent
    said = textwrap.fill(said, 110, initial_indent=margin, subsequent_indent=margin, break_on_hyphens=False)
    return f"{said}\n{margin}Run: {command}" if run else said
