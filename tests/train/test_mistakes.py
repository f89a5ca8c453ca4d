"""Folders as people really bring them: labelled, with masks, thermal, and given twice."""

import dataclasses
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch

from normocc.benchmarks import evaluate, read_set
from normocc.benchmarks.demo.parts import draw_part
from normocc.benchmarks.speed.command import main as bench
from normocc.export import export
from normocc.runtime import Detector
from normocc.train import load_checkpoint, save_checkpoint, train, update
from normocc.train._data.depth import with_levels
from normocc.train._data.images import open_good_images
from normocc.train._fit.admission import judge_update, shots_of
from normocc.train._fit.subfolders import stand_apart
from normocc.train._fit.summary import summarise
from normocc.train._fit.threshold import pick_threshold
from tests.runtime.samples import save, write_png
from tests.tiny_models import RECIPES, train_tiny
from tests.train.parts import FAST, SIZE, held_out, new_part, save_all, serve


def spotted(seed, at=None):
    frame = new_part(seed)
    x, y = at or np.random.default_rng(seed).integers(60, 150, 2)
    colour = np.random.default_rng(seed).permutation([0, 255, seed * 37 % 256])
    cv2.circle(frame, (int(x) + 30, int(y)), 12, colour.tolist(), -1)
    return frame


@pytest.mark.slow
def test_a_folder_of_rejects_is_named_and_kept_out_and_days_are_learnt(tmp_path, caplog):
    for name, frames in {
        "monday": map(new_part, range(12)),
        "tuesday": map(new_part, range(12, 24)),
        "x": map(spotted, range(30, 42)),
    }.items():
        save_all(tmp_path / name, frames)
    model = train(tmp_path, FAST)
    said = summarise(model, Path("part"))
    assert "x: 0 of 12 learnt. Its images stand apart" in said and "defective parts" in caplog.text
    assert "monday: 12 of 12 learnt\n" in said and "tuesday: 12 of 12 learnt\n" in said
    assert len(model.held_out) <= 24


def in_folders(*folders):
    """Each folder is a count, and how far its peaks, its mean distances and its look are raised."""
    generator, parts = torch.Generator().manual_seed(0), []
    for count, peak, mean, look in folders:
        noise = torch.randn(count, 10, generator=generator)
        parts.append((peak + 0.05 * noise[:, :1], look + noise[:, 2:], mean + 0.02 * noise[:, 1]))
    logs, embeddings, log_medians = map(torch.cat, zip(*parts, strict=True))
    return held_out(logs, embeddings), log_medians


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        ((5, 0.3, 0.05, 0), (True, False)),
        ((60, 0.3, 0.05, 0.3), (True, False)),
        ((20, 0, 0, 0), (False, False)),
        ((20, 0.3, 0.3, 0), (False, True)),
        ((20, 0.3, 0.05, 9), (False, True)),
    ],
    ids=["few rejects", "mostly rejects", "a day", "a restless day", "a product"],
)
def test_defects_are_told_from_a_day_and_a_product(other, expected):
    apart = stand_apart(*in_folders((30, 0, 0, 0), other), ["a"] * 30 + ["b"] * other[0])
    assert (bool(apart.defective[30:].all()), bool(apart.unlike[30:].all())) == expected
    assert not apart.defective[:30].any()


def test_a_reject_or_two_under_each_day_are_found_together():
    names = [f"{day}/ok" for day in "abcde" for _ in range(6)] + [f"{day}/x" for day in "abcde"]
    assert (
        stand_apart(*in_folders((30, 0, 0, 0), (5, 0.3, 0, 0)), names).defective.tolist()
        == [False] * 30 + [True] * 5
    )


def test_a_repeat_of_a_suspect_is_one_too():
    suspect, groups = torch.tensor([1, 0, 1, 0, 1, 0, 0]).bool(), torch.tensor([7, 7, 7, 3, 9, 9, 9])
    assert shots_of(suspect, groups).tolist() == [True] * 3 + [False] * 4


def test_suspects_that_are_over_a_tenth_do_not_set_the_threshold():
    assert pick_threshold([*np.linspace(0.9, 1.1, 30), *[2.0] * 5], 0.02) < 1.5


def test_masks_beside_images_are_paired_and_not_learnt(small_parts, tiny_model, tmp_path, caplog):
    parts = shutil.copytree(small_parts, tmp_path / "set")
    export(tiny_model("fast"), tmp_path / "part.onnx")
    detector = Detector(tmp_path / "part.onnx", "cpu")
    expected = evaluate(detector, read_set(parts))
    for mask in parts.glob("ground_truth/*/*"):
        on_white = np.where(cv2.imread(str(mask)) > 127, np.uint8([200, 30, 30]), np.uint8(255))
        save(parts / "test" / mask.parent.name / mask.name, on_white)
    shutil.rmtree(parts / "ground_truth")
    caplog.set_level("INFO", "normocc")
    assert evaluate(detector, read_set(parts)).to_json() == expected.to_json()
    assert "Background: white in 4" in caplog.text

    first, second, *rest = sorted(parts.glob("train/good/*"))
    save(first.with_stem(first.stem + "_mask"), np.zeros((96, 120), np.uint8))
    save(second.with_stem(second.stem + "_mask"), np.pad(np.full((4, 4), 255, np.uint8), 40))
    assert open_good_images(parts / "train/good").paths == [first, *rest]


def thermal(frame, gain=1.0):
    return (29000 + gain * frame[:, :, 1]).astype(np.uint16)


@pytest.mark.slow
def test_a_narrow_range_is_found_stored_and_left_at_a_cost(tmp_path):
    (tmp_path / "good").mkdir()
    for seed in range(12):
        counts = thermal(new_part(seed), 0.5)
        counts[3, 3] = 65535  # A stuck pixel.
        write_png(tmp_path / f"good/{seed}.png", counts)
    save_checkpoint(train(tmp_path / "good", FAST), tmp_path / "part")
    model = load_checkpoint(tmp_path / "part")
    detector, (black, white) = serve(model, tmp_path, "fp16"), model.network.recipe.levels
    assert 28950 < black < white < 29150 and detector.card.levels == (black, white)
    good, hot = thermal(new_part(20), 0.5), thermal(new_part(20), 0.5)
    hot[100:108, 140:148] = 31000
    dented = thermal(draw_part(np.random.default_rng(1), SIZE, "chip")[0], 0.5)
    verdicts = [each.anomalous for each in detector.batch([good, hot, good + 400, good - 400, dented])]
    assert verdicts == [False, True, True, True, True]
    assert bench([str(tmp_path / "fp16.onnx"), "--seconds", "0.01", "--runs", "2", "--no-startup"]) == 0


@pytest.mark.parametrize(
    ("scale", "bits", "has_levels"),
    [(257, None, False), (200, None, False), (15, None, True), (15, 12, False), (1, 14, True)],
)
def test_levels_are_set_only_for_a_narrow_range(tmp_path, scale, bits, has_levels):
    for seed in range(3):
        write_png(tmp_path / f"{seed}.png", new_part(seed)[:, :, 1] * np.uint16(scale))
    recipe = with_levels(dataclasses.replace(RECIPES["fast"], bit_depth=bits), open_good_images(tmp_path))
    assert bool(recipe.levels) == has_levels


def test_a_thin_region_is_inspected_with_context(tmp_path, caplog):
    ring = cv2.circle(np.zeros(SIZE[::-1], np.uint8), (144, 112), 60, 255, 1)
    good = save_all(tmp_path / "good", map(new_part, range(12)))
    detector = serve(train(good, FAST, roi=save(tmp_path / "ring.png", ring)), tmp_path)
    assert "thinner than a patch" in caplog.text
    assert all(
        detector(spotted(seed, at)).anomalous
        for seed, at in ((20, (174, 112)), (21, (114, 52)), (22, (54, 112)))
    )
    assert not detector(spotted(23, (114, 112))).anomalous


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_an_update_counts_no_image_twice(preset, small_parts, tiny_model, tmp_path, caplog):
    folder, model = shutil.copytree(small_parts / "train/good", tmp_path / "good"), tiny_model(preset)
    save_checkpoint(model, tmp_path / "part")
    same = update(load_checkpoint(tmp_path / "part"), folder)
    assert (same.images, same.threshold) == (
        model.images,
        model.threshold,
    ) and "no image that is new" in caplog.text
    shutil.copytree(small_parts / "test/good", folder / "later")
    more = update(same, folder)
    assert model.images < more.images <= model.images + 3 and update(more, folder).images == more.images


def test_a_model_with_no_record_of_its_files_is_trained_anew_on_them(
    small_parts, tiny_model, caplog, tmp_path
):
    model = tiny_model("fast")
    old = dataclasses.replace(
        model, state={key: each for key, each in model.state.items() if "files" not in key}
    )
    again = update(old, small_parts / "train/good")
    assert (again.images, again.threshold) == (
        model.images,
        model.threshold,
    ) and "trained anew" in caplog.text
    # With only some of them, to start over would lose the rest.
    some = save_all(tmp_path / "some", [model.samples[0].numpy()])
    assert update(old, some).images == model.images + 1 and "count twice" in caplog.text


def test_known_defects_are_scored_again_in_every_update(small_parts, tmp_path):
    model = train_tiny("fast", small_parts / "train/good", tmp_path, defects=small_parts / "test/rust")
    save_checkpoint(model, tmp_path / "part")
    later = update(load_checkpoint(tmp_path / "part"), small_parts / "test/good")
    assert later.defects.keys() == model.defects.keys() and later.defects != model.defects


@pytest.mark.parametrize("size", [2, 10, 40])
def test_twenty_updates_hold_the_rate_and_fed_back_alarms_do_not_move_it(size):
    generator, rates = torch.Generator().manual_seed(0), []

    def good(count):
        return (0.1 * torch.randn(count, generator=generator)).exp()

    for _ in range(20):
        kept = good(100)
        for scores in (good(size) for _ in range(20)):
            kept = torch.cat([kept, scores]) if judge_update(scores, kept, 0.02).is_sample else kept
        threshold = pick_threshold(kept, 0.02)
        rates.append(float((good(5000) > threshold).float().mean()))
        alarms = judge_update(threshold * (1.05 + 0.1 * good(size)), kept, 0.02)
        assert not alarms.is_sample and not alarms.suspect.any()
    assert 0.012 < np.mean(rates) < 0.028


@pytest.mark.parametrize("scores", [[1.4, 1.0], [1.4, 1.0, 1.0, 1.0]])
def test_a_handful_of_fed_back_images_is_no_sample_of_the_line(scores):
    assert not judge_update(torch.tensor(scores), torch.linspace(0.9, 1.1, 60), 0.02).is_sample
