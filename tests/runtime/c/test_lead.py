"""The command behind the speed figures, with test-sized encoders and a small graph in each peer's place."""

import functools
import json

import onnx
import pytest

from normocc.benchmarks._research.lead import folder, models
from normocc.benchmarks._research.lead.command import main
from normocc.benchmarks._research.peers import backends
from normocc.benchmarks._research.peers.environment import ANOMALIB, PEERS
from normocc.benchmarks.speed.latency import Schedule
from normocc.export import exporting
from normocc.train import PRESETS, train
from tests.tiny_models import CNN, RECIPES, write_weights
from tests.tiny_peer import PEER

pytestmark = pytest.mark.slow


def test_one_command_gives_the_ratios_their_file_and_the_plot(
    build, small_parts, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NORMOCC_CACHE", str(tmp_path))
    (tmp_path / f"peers/anomalib-{ANOMALIB}").mkdir(parents=True)
    for name in PEERS:
        onnx.save(onnx.parser.parse_model(PEER), tmp_path / f"peers/anomalib-{ANOMALIB}/{name}.onnx")
    for preset in models.OURS:
        monkeypatch.setitem(PRESETS, preset, RECIPES["fast"])
    monkeypatch.setattr(models, "train", functools.partial(train, weights=write_weights(CNN, tmp_path)))
    monkeypatch.setattr(exporting, "compare_quantised", lambda *_: 0.0)  # The weights are random.
    monkeypatch.setattr(backends, "_TRIAL", Schedule(0.001, 3, 0.001))
    monkeypatch.setattr(folder, "FRAME", (120, 96))
    monkeypatch.setattr(folder, "FILES", 4)
    sets = {"a": {"1": {"image_auroc": 0.9}}, "b": {"1": {"image_auroc": 1}}}
    (tmp_path / "accuracy.json").write_text(json.dumps({"sets": sets, "rows": {"default": {"sets": sets}}}))

    good, options = str(small_parts / "train/good"), ["--accuracy", "accuracy.json", "--plot", "plot.svg"]
    assert main([good, good, "--library", str(build / "libnormocc.so"), "--seconds", "0.01", *options]) == 0
    run, printed = json.loads((tmp_path / "speed.json").read_text()), capsys.readouterr().out
    ours = {each["label"]: each for each in run["ours"]}
    assert ours["default"]["layers"] > 10 and str(tmp_path) not in json.dumps(run)
    assert run["c"]["default"]["provider"] == ours["default"]["backend"]
    assert "NO" in next(line for line in printed.splitlines() if "fast against PatchCore" in line)
    slower = max(ours["default"]["p50_ms"], ours["default, whole frame"]["p50_ms"])
    drawn = (tmp_path / "plot.svg").read_text().partition("default, ")[2].partition(" ms")[0]
    assert float(drawn) == pytest.approx(slower, rel=0.02)


def test_a_missing_library_is_named_before_any_work(tmp_path, capsys):
    assert main(["a", "b", "--library", str(tmp_path / "absent.so"), "-o", str(tmp_path / "out.json")]) == 1
    assert "cmake --build" in capsys.readouterr().err
