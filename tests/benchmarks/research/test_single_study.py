"""The accuracy studies on generated parts, with a test-sized encoder."""

import functools
import shutil

import pytest

from normocc.benchmarks import evaluate, read_set
from normocc.benchmarks._research.accuracy import single, trial
from normocc.runtime import Detector
from normocc.train import PRESETS, load_checkpoint, train
from tests.tiny_models import CNN, RECIPES, write_weights

pytestmark = pytest.mark.slow


@pytest.fixture
def table(small_parts, tmp_path, monkeypatch, capsys):
    for name in ("one", "two"):
        shutil.copytree(small_parts, tmp_path / "sets" / name)
    monkeypatch.setitem(PRESETS, "fast", RECIPES["fast"])
    monkeypatch.setattr(trial, "train", functools.partial(train, weights=write_weights(CNN, tmp_path)))
    monkeypatch.setenv("NORMOCC_DATA", str(tmp_path / "sets"))

    def rows(study, *options):
        call = [study, "--preset", "fast", "--backend", "cpu", "--work", str(tmp_path / "work"), *options]
        assert single.main(call) == 0
        lines = [line.split("  ") for line in capsys.readouterr().out.splitlines()]
        return {label: [cell.strip() for cell in cells if cell] for label, *cells in lines}

    return rows


def test_the_headline_is_what_the_exported_graph_gives_and_a_rerun_trains_nothing(
    table, small_parts, tmp_path, monkeypatch
):
    rows = table("headline")
    expected = evaluate(Detector(next(tmp_path.glob("work/*/one/*.onnx")), "cpu"), read_set(small_parts))
    assert rows["%"] == ["one", "two", "mean"]
    for name in ("image_auroc", "pixel_auroc", "aupro", "false_alarm_rate", "recall"):
        assert list(map(float, rows[name])) == pytest.approx([100 * getattr(expected, name)] * 3, abs=0.051)
    monkeypatch.setattr(trial, "train", None)
    assert table("headline") == rows


def test_few_fits_five_images(table, tmp_path):
    rows = table("few", "--set", "two")
    model = load_checkpoint(next(tmp_path.glob("work/*/two/few5.safetensors")))
    assert model.images + len(model.suspects) == 5 and rows["%"] == ["two", "mean"]
    assert rows["20 images image_auroc"] == rows["all images image_auroc"]  # The set has twelve.


def test_dirty_takes_what_it_plants_out_of_the_test(table, tmp_path):
    rows = table("dirty", "--set", "one")
    model = load_checkpoint(next(tmp_path.glob("work/*/one/dirty.safetensors")))
    assert model.images + len(model.suspects) == 13
    assert float(rows["planted defects listed"][0]) == 100 * any("/test/" in path for path in model.suspects)
    assert '"good": 3, "defective": 3' in next(tmp_path.glob("work/*/one/dirty-*.json")).read_text()


def test_precision_measures_each_graph_on_its_backend(table, monkeypatch):
    recalls = {("fp32", "openvino"): 0.1, ("fp16", "cpu"): 0.2, ("fp32", "openvino-bf16"): 0.3}

    def measure(_, checkpoint, *case):
        return {"image_auroc": 1, "false_alarm_rate": None, "recall": recalls.get(case, 0.4)}

    monkeypatch.setattr(single.Trial, "measure", measure)  # Not every CPU has BF16.
    rows = table("precision", "--set", "one")
    assert [rows[f"{name} recall"][0] for name in ("FP32", "FP16", "BF16", "INT8")] == [
        "10.0",
        "20.0",
        "30.0",
        "40.0",
    ]
    assert rows["FP32 false_alarm_rate"] == ["-", "-"]


def test_a_folder_without_sets_is_named(tmp_path, capsys):
    assert single.main(["headline", str(tmp_path)]) == 1
    assert f"{tmp_path}: holds no set" in capsys.readouterr().err
