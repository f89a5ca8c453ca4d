"""The accuracy study on generated parts, with a test-sized encoder and a stand-in for anomalib."""

import functools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from normocc.benchmarks import evaluate, read_set
from normocc.benchmarks._research.accuracy import studies, trial
from normocc.benchmarks._research.accuracy.command import main
from normocc.benchmarks._research.peers.environment import PeerEnvironment
from normocc.export import export, exporting
from normocc.runtime import Detector
from normocc.runtime._backends.advice import has_bf16
from normocc.train import PRESETS, train
from normocc.train._model import features, weights
from tests.tiny_models import CNN, RECIPES, VIT, write_weights

pytestmark = pytest.mark.slow


@pytest.fixture
def run(small_parts, tmp_path, monkeypatch, capsys):
    for name in ("one", "two"):
        shutil.copytree(small_parts, tmp_path / "sets" / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(PRESETS, "fast", RECIPES["fast"])
    monkeypatch.setattr(trial, "train", functools.partial(train, weights=write_weights(CNN, tmp_path)))

    def rows(*options):
        assert main(["sets", "--preset", "fast", "--backend", "cpu", "--set", "one", *options]) == 0
        return json.loads(Path("accuracy.json").read_text())["rows"], capsys.readouterr().out

    return rows


def test_the_figures_are_the_exported_graphs_and_the_table_their_mean(run, small_parts, tiny_model, tmp_path):
    rows, table = run("--no-peers")
    export(tiny_model("fast"), tmp_path / "part.onnx")
    expected = evaluate(Detector(tmp_path / "part.onnx", "cpu"), read_set(small_parts))
    seeds = rows["fast"]["sets"]["one"]
    assert seeds["1024"]["pixel_auroc"] == pytest.approx(expected.pixel_auroc, abs=2e-3)
    assert seeds["1024"]["recall"] == expected.recall and list(seeds) == ["1024", "1"]
    assert f"{50 * sum(each['pixel_auroc'] for each in seeds.values()):.1f}" in table
    assert str(tmp_path) not in Path("accuracy.json").read_text() and rows["fast"]["made"]["cpu"]


def test_a_second_trial_encodes_no_image(run, monkeypatch):
    first, _ = run("--no-peers", "--seed", "1")
    encoded, encode = [], features.encode
    monkeypatch.setattr(features, "encode", lambda *given: encoded.append(len(given[1])) or encode(*given))
    second, _ = run("--no-peers", "--seed", "1")
    cached = sum(encoded)
    run("--no-peers", "--seed", "1", "--no-cache")
    # Both encode the frames that export checks. The cache has a picture of its own that names the encoder.
    assert (sum(encoded) - cached) - (cached - 1) >= 3 * 12 and second["fast"]["sets"] == first["fast"][
        "sets"
    ]


def test_every_study_gives_shares(run):
    chosen = [f"--study={name}" for name in studies.STUDIES if name not in ("headline", "precisions")]
    rows, _ = run("--seed", "1", "--second", "two", *chosen)
    figures = {label: row["sets"]["one"]["1"] for label, row in rows.items()}
    assert len(figures) == 11 and all(
        each is None or 0 <= each <= 1 for row in figures.values() for each in row.values()
    )
    assert figures["fast, repeats"]["dark shots listed"] == 1


def test_lower_precisions_are_set_beside_fp32(run, monkeypatch, tmp_path):
    # Without VNNI, OpenVINO's INT8 convolutions overflow on these weights, and the check refuses them.
    monkeypatch.setitem(PRESETS, "fast", RECIPES["default"])
    monkeypatch.setattr(trial, "train", functools.partial(train, weights=write_weights(VIT, tmp_path)))
    # Random weights score noise so low that export would refuse INT8.
    monkeypatch.setattr(exporting, "compare_quantised", lambda *_: 0.0)
    figures = run("--seed", "1", "--study", "precisions")[0]["fast, precisions"]["sets"]["one"]["1"]
    assert all(figures[f"{name} same verdicts"] > 0.7 for name in ("FP16", "INT8", *["BF16"] * has_bf16()))
    assert 0.001 < figures["FP16 share of the check's limit"] < 1


def test_a_peer_runs_once_until_a_sets_images_change(run, monkeypatch, tmp_path):
    jobs = []

    def knows_the_answers(_, doing, program, path):
        jobs.append(json.loads(Path(path).read_text()))
        scores = [float(Path(each).parent.name != "good") for each in jobs[-1]["test"]]
        np.savez(
            Path(path).with_name("outputs.npz"), scores=scores, maps=np.ones((len(scores), 4, 4), np.float32)
        )

    monkeypatch.setattr(PeerEnvironment, "run_program", knows_the_answers)
    monkeypatch.setattr(
        weights,
        "pretrained_state",
        lambda name, given, real=weights.pretrained_state: (
            real(name, given) if given else weights.create_model(name).state_dict()
        ),
    )
    options = ("--seed", "1", "--peer", "patchcore-r18", "--resume")
    rows, table = run(*options)
    assert rows["PatchCore ResNet-18 1%"]["sets"]["one"]["1"] == {
        "image_auroc": 1,
        "pixel_auroc": 0.5,
        "aupro": 0.15,
    }
    assert run(*options)[1] == table and len(jobs) == 1 and jobs[0]["good"].endswith("one/train/good")
    Image.new("RGB", (120, 96)).save(tmp_path / "sets/one/test/good/new.png")
    run(*options)
    assert len(jobs) == 2


def test_a_wrong_set_or_results_file_is_named(run, capsys):
    assert main(["sets", "--set", "three"]) == 1 and "Use one of one, two" in capsys.readouterr().err
    Path("notes.json").write_text("[]")
    assert main(["sets", "-o", "notes.json"]) == 1 and "not a results file" in capsys.readouterr().err
    assert Path("notes.json").read_text() == "[]"
