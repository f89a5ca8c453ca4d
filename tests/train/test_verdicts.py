"""What the guards promise, with the real encoders and through the exported graph."""

import dataclasses

import numpy as np
import pytest

from normocc.benchmarks._research.accuracy import alterations as alter
from normocc.benchmarks.demo.parts import draw_part
from normocc.benchmarks.quality.command import main as evaluate
from normocc.runtime._archive.command import main as infer
from normocc.train import train, update
from tests.train.parts import CNN, FAST, save_all, serve

pytestmark = pytest.mark.slow

CNN = dataclasses.replace(CNN, patches=130)


def frame(seed, defect=None):
    """A brass flange on the right of a grey table."""
    table = np.random.default_rng(seed).normal(48, 1.5, (240, 400, 3)).astype(np.uint8)
    flange = draw_part(np.random.default_rng(seed), (200, 200), defect)[0]
    table[20:220, 180:380] = np.where(flange > 70, flange * (1.0, 0.8, 0.45), table[20:220, 180:380])
    return table


NEW = [frame(seed) for seed in range(100, 108)]


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    """30 good parts, three shots of a dark frame and two of a defect."""
    generator, marked = np.random.default_rng(0), frame(51)
    marked[60:90, 250:280] = 20
    bad = [alter.shot_again(each, generator) for each in [frame(50) // 5] * 3 + [marked] * 2]
    return save_all(tmp_path_factory.mktemp("set") / "good", [*map(frame, range(30)), *bad])


@pytest.fixture(scope="module", params=[FAST, CNN], ids=["transformer", "cnn"])
def model(request, good):
    return train(good, request.param)


@pytest.fixture(scope="module")
def folder(model, tmp_path_factory):
    return tmp_path_factory.mktemp(model.network.recipe.preset)


@pytest.fixture(scope="module")
def detector(model, folder):
    return serve(model, folder)


def rejected(detector, alteration):
    """How many of the new frames are rejected in each of their versions."""
    versions = [alteration(each, 1 - 2 * (index % 2)) for index, each in enumerate(NEW)]
    return {name: sum(detector(each[name]).anomalous for each in versions) for name in versions[0]}


def test_repeated_bad_shots_are_all_listed(model, good, detector):
    bad = {str(good / f"{index}.png") for index in range(30, 35)}
    assert bad <= set(model.suspects) and len(model.suspects) <= 6
    assert all(detector(path).anomalous for path in bad)


def test_another_day_passes(detector):
    assert sum(rejected(detector, alter.tolerated).values()) <= 3  # Of 40.


def test_a_wrong_colour_is_rejected_all_over_and_in_a_patch(detector):
    assert rejected(detector, alter.in_wrong_colours) == {"wrong hue": 8, "patch of wrong hue": 8}


def test_an_empty_frame_and_misplaced_things_are_rejected(detector):
    assert set(rejected(detector, lambda each, _: alter.rearranged(each)).values()) == {8}


def test_what_lies_outside_the_box_is_watched_and_located(model, detector):
    layout, stray = model.network.layout, NEW[0].copy()
    assert layout.box[0] > 0.35 * layout.size[0]
    stray[100:116, 60:76] = 110
    result = detector(stray)
    assert result.anomalous and np.abs(np.subtract(result.regions[0].peak_at, (68, 108))).max() < 20
    assert detector(np.roll(NEW[0], -150, 1)).anomalous


def test_a_changed_scene_is_named_and_ten_frames_cure_it(model, detector, folder, tmp_path, capsys):
    def later(seed):
        changed = frame(seed)
        changed[:, 20:70] = (150, 150, 160)  # A guide rail.
        return changed

    def says_so(command, *arguments):
        assert command([str(folder / "fp32.onnx"), *map(str, arguments), "--backend", "cpu"]) == 0
        message = capsys.readouterr().err
        return "scene has changed" in message and "--update" in message

    moved = save_all(tmp_path / "moved", map(later, range(200, 210)))
    assert says_so(infer, moved) and says_so(evaluate, "--good", moved)
    assert not says_so(evaluate, "--good", save_all(tmp_path / "same", NEW))
    assert not says_so(infer, save_all(tmp_path / "chipped", (frame(seed, "chip") for seed in range(10))))
    serve(model, folder, threshold=model.threshold)  # Which leaves the card without a rate.
    assert says_so(evaluate, "--good", moved)
    cured = serve(update(model, moved), tmp_path)
    assert sum(cured(each).anomalous for each in [*map(later, range(300, 306)), *NEW]) <= 1
    assert cured(later(300) // 5).anomalous


def test_a_steady_part_on_a_bright_ground_passes_under_an_ageing_lamp(tmp_path):
    def on_white(seed):
        table = np.random.default_rng(seed).normal(245, 1, (240, 400, 3))
        flange = draw_part(np.random.default_rng(0), (200, 200))[0]
        table[20:220, 180:380] -= np.where(flange > 70, flange * 0.8, 0)
        return table.clip(0, 255).astype(np.uint8)

    detector = serve(train(save_all(tmp_path / "good", map(on_white, range(20))), FAST), tmp_path)
    lit = [alter.tolerated(on_white(50 + index), 1 - 2 * (index % 2))["uneven light"] for index in range(8)]
    assert not any(each.anomalous for each in detector.batch(lit))
