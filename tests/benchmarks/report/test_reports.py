import html
import json
import os
import re
import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from normocc.benchmarks.quality import command as eval_command
from normocc.benchmarks.quality import report as eval_report
from normocc.benchmarks.quality.metrics import rejected_share
from normocc.benchmarks.quality.report import threshold_choices
from normocc.benchmarks.speed import command as bench_command
from tests.benchmarks.blots import write_blot_set, write_frame
from tests.tiny_graph import write_tiny_graph

MARKUP = """检测 é <em id=x> &amp; "' <!-- {0}"""
PROBE = """<script>onload = () => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  document.body.dataset.seen = JSON.stringify({
    text: document.body.innerText,
    strays: all("em").length + performance.getEntriesByType("resource").length,
    pictures: all("img").map((image) => [image.alt, image.naturalWidth]),
    bars: all("svg").map((svg) => [...svg.querySelectorAll("rect")].filter((bar) => {
      const box = bar.getBBox(), view = svg.viewBox.baseVal;
      return box.height > 0 && box.x >= 0 && box.x + box.width <= view.width;
    }).map((bar) => bar.textContent)),
    overflows: document.documentElement.scrollWidth > innerWidth,
  });
};</script>"""


@pytest.fixture
def render(tmp_path):
    """Load a report in headless Chromium, and return what a reader would find there."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("Chromium is not installed")

    def render(report):
        # The policy is taken out for the probe's sake, so the escaping has to hold by itself.
        markup, policies = re.subn(
            "<meta http-equiv[^>]*default-src &#x27;none[^>]*>", PROBE, report.read_text()
        )
        assert policies == 1
        (tmp_path / "probe.html").write_text(markup)
        flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
        flags += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]
        flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
        flags += [f"--user-data-dir={tmp_path / 'profile'}", "--window-size=600,900", "--dump-dom"]
        command = [browser, *flags, (tmp_path / "probe.html").as_uri()]
        dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
        seen = json.loads(html.unescape(re.search('data-seen="([^"]*)"', dom)[1]))
        assert not seen["strays"] and not seen["overflows"]
        return seen

    return render


def test_the_evaluation_report_shows_every_outcome_and_keeps_names_as_text(tmp_path, render):
    root = write_blot_set(tmp_path / MARKUP)
    write_frame(root / "test" / MARKUP / f"{MARKUP}.png", 250)
    (root / "test/good" / f"{MARKUP}.png").write_bytes(b"")
    model, report = write_tiny_graph(tmp_path / f"{MARKUP}.onnx"), tmp_path / "report.html"
    assert eval_command.main([str(model), str(root), "--backend", "cpu", "--report", str(report)]) == 1
    seen = render(report)
    for words in [
        f"Evaluation of {MARKUP}",
        f"{MARKUP}.onnx on cpu",
        f"{MARKUP}.png: is empty",
        f"{MARKUP}\t1 of 1\t100.0%",
        "In use\t0.5\t25.0%\t80.0%",
        "ROC",
        "Misses (1)",
        "False alarms (1)",
        "Catches (4)",
    ]:
        assert words in seen["text"]
    assert [width for _, width in seen["pictures"]] == [96] * 12
    names = [name for name, _ in seen["pictures"][::2]]
    assert names[:4] == ["haze/b.png", "good/3.png", "spot/a.png", f"{MARKUP}/{MARKUP}.png"]
    assert sum(int(tip.split()[1]) for tip in seen["bars"][0]) == 9


def test_the_benchmark_report_sets_models_side_by_side(tmp_path, render):
    models = [str(write_tiny_graph(tmp_path / f"{name}.onnx")) for name in (MARKUP, "plain")]
    report = tmp_path / "report.html"
    options = ["--backend=cpu", "--seconds=0.001", "--warmup=0.001", "--runs=5", "--no-startup"]
    assert bench_command.main([*models, *options, "--budget-ms=0.001", "--report", str(report)]) == 1
    seen = render(report)
    for words in (f"{MARKUP}.onnx\tcpu\tfp32\t1\t96x64", "plain.onnx\tcpu", "Over the budget", "onnxruntime"):
        assert words in seen["text"]
    distributions, stages = seen["bars"]
    assert sum(int(tip.split()[0]) for tip in distributions) >= 10
    assert [tip.partition(":")[0] for tip in stages] == ["resize", "graph", "checks", "map"] * 2


@pytest.mark.parametrize(
    ("option", "levels", "pictures"),
    [("--good", [128], 0), ("--good", [192, 192], 0), ("--bad", [255] * 5, 4), ("--bad", [None], 0)],
)
def test_sets_with_little_in_them_still_get_a_report(
    tiny_graph, tmp_path, monkeypatch, option, levels, pictures
):
    monkeypatch.setattr(eval_report, "GALLERY_LIMIT", 2)
    for index, level in enumerate(levels):
        path = write_frame(tmp_path / "set" / os.fsdecode(b"\xff%d.png" % index), level or 0)
        if level is None:
            path.write_bytes(b"")
    report = tmp_path / "report.html"
    arguments = [str(tiny_graph), option, str(tmp_path / "set"), "--backend=cpu", "--report", str(report)]
    assert eval_command.main(arguments) == (None in levels)
    markup = report.read_text()
    assert markup.count("<img") == pictures and not re.search(r'[",\s](nan|inf)[",\s]', markup)


scores = st.lists(st.floats(0.125, 1024, width=32), min_size=1, max_size=40)


@given(scores, scores)
def test_each_suggested_threshold_does_what_it_says(good, defective):
    def errors(threshold):
        return sum(s > threshold for s in good) + sum(s <= threshold for s in defective)

    aims = {aim: value for value, aims in threshold_choices(good, defective).items() for aim in aims}
    assert rejected_share(good, aims["no false alarm"]) == 0
    assert rejected_share(defective, aims["no miss"]) == 1
    assert errors(aims["fewest errors"]) == min(map(errors, [0, *good, *defective]))
    assert len(good) < 10 or rejected_share(good, aims["at most 10% false alarms"]) <= 0.1
