"""Known defects teach."""

import shutil

import cv2
import numpy as np
import pytest
import torch

from normocc.export import export
from normocc.train import load_checkpoint, save_checkpoint, train, update
from normocc.train._fit.summary import summarise
from tests.export.limits import assert_matches_pytorch, check_limits
from tests.fixtures.outputs import EVERYTHING
from tests.tiny_models import train_tiny
from tests.train.parts import FAST, new_part, on_a_table, part, save_all, serve


def with_a_hair(seed):
    frame, (x, y, lean) = new_part(seed), np.random.default_rng(seed).integers((95, 60, -9), (180, 75, 9))
    hair = cv2.line(np.zeros_like(frame), (x, y), (x + 16, y + lean), (40, 40, 40), 1, cv2.LINE_AA)
    return cv2.subtract(frame, hair)


@pytest.mark.slow
def test_five_known_defects_lift_the_scores_of_their_like_over_those_of_good_parts(tmp_path):
    good = save_all(tmp_path / "good", map(new_part, range(40)))
    before = train(good, FAST)
    after = update(before, good, defects=save_all(tmp_path / "bad", map(with_a_hair, range(50, 55))))
    frames = [*map(with_a_hair, range(60, 72)), *map(new_part, range(80, 92))]
    old, new = (
        np.array([each.score / each.threshold for each in serve(model, tmp_path).batch(frames)])
        for model in (before, after)
    )
    assert np.median(new[:12] / old[:12]) > 1.1 * np.median(new[12:] / old[12:])
    assert (new[12:] > 1).sum() <= 1


@pytest.mark.parametrize(("preset", "options"), [("default", {}), ("default", {"tile": 80}), ("fast", {})])
def test_a_lesson_survives_the_checkpoint_an_update_and_export(preset, options, small_parts, tmp_path):
    good, bad = small_parts / "train/good", small_parts / "test/rust"
    save_checkpoint(train_tiny(preset, good, tmp_path, defects=bad, **options), tmp_path / "part")
    model = update(load_checkpoint(tmp_path / "part"), small_parts / "test/good")
    assert model.scorer.lesson and len(model.defects) == len(list(bad.iterdir()))
    card = export(model, tmp_path / "part.onnx")
    check_limits(tmp_path / "part.onnx", *card.input_size)
    frames = [part(50), cv2.imread(str(next(bad.iterdir())))[:, :, ::-1]]
    assert_matches_pytorch(model, tmp_path / "part.onnx", frames, 1e-3)


def test_a_defect_that_the_patches_do_not_show_teaches_them_nothing(tmp_path):
    good, stray = save_all(tmp_path / "good", map(on_a_table, range(8))), on_a_table(20)
    stray[20:50, 20:50] = 250  # Outside the box.
    model = train_tiny("default", good, tmp_path)
    after = update(model, good, defects=save_all(tmp_path / "bad", [stray]))
    assert not after.scorer.lesson.directions.any() and torch.allclose(after.held_out, model.held_out)


def test_teaching_the_same_defects_again_changes_nothing(small_parts, tmp_path):
    good, bad = small_parts / "train/good", small_parts / "test/rust"
    once = train_tiny("default", good, tmp_path, defects=bad)
    twice = update(once, good, defects=bad)
    assert torch.allclose(once.held_out, twice.held_out) and twice.defects == pytest.approx(once.defects)


def test_a_model_of_format_2_says_that_it_cannot_be_taught(small_parts, caplog):
    model = update(load_checkpoint(EVERYTHING), small_parts / "test/good", defects=small_parts / "test/rust")
    assert model.defects and not model.scorer.lesson and "only move its threshold" in caplog.text


def marked(seed, **kinds):
    """With a mark of each of the `kinds` at its x."""
    frame, y = new_part(seed), 60 + seed % 20
    if x := kinds.get("blot"):
        cv2.circle(frame, (x, y), 6, (20, 20, 20), -1, cv2.LINE_AA)
    if x := kinds.get("cross"):
        cv2.drawMarker(frame, (x, y), (255, 255, 255), cv2.MARKER_TILTED_CROSS, 14, 2)
    if x := kinds.get("checks"):
        frame[y : y + 16, x : x + 16] = np.uint8([[[0, 160, 0], [200, 0, 200]] * 8])
    return frame


@pytest.mark.slow
def test_each_region_is_named_by_its_kind_or_not_at_all_also_after_an_update(tmp_path):
    (tmp_path / "bad").mkdir()
    for kind, name in ("blot", "Öl"), ("cross", "cross"):
        save_all(tmp_path / "bad" / name, (marked(50 + each, **{kind: 110 + 15 * each}) for each in range(5)))
    model = train(save_all(tmp_path / "good", map(new_part, range(20))), FAST, defects=tmp_path / "bad")
    save_checkpoint(model, tmp_path / "part")
    model = update(
        load_checkpoint(tmp_path / "part"), save_all(tmp_path / "more", map(new_part, range(20, 24)))
    )
    assert "Kinds that it names: cross, Öl." in summarise(model, tmp_path)
    detector = serve(model, tmp_path, "fp16")
    check_limits(tmp_path / "fp16.onnx", *detector.card.input_size, kinds=2)
    both = sorted(detector(marked(75, blot=105, cross=185)).regions[:2], key=lambda each: each.box)
    assert [each.kind for each in both] == ["Öl", "cross"]
    assert detector(marked(76, checks=140)).regions[0].kind is None


def test_too_many_subfolders_are_taught_with_no_kinds(tiny_model, small_parts, tmp_path, caplog):
    (tmp_path / "bad").mkdir()
    for index in range(65):
        save_all(tmp_path / "bad" / str(index), [part(index, (48, 48))])
    model = update(tiny_model("fast"), small_parts / "train/good", defects=tmp_path / "bad")
    assert len(model.defects) == 65 and model.scorer.lesson and not model.scorer.kinds
    assert "are not taken for kinds" in caplog.text


def test_a_defect_that_is_given_again_takes_its_new_kind(tiny_model, small_parts, tmp_path):
    model, bad = tiny_model("fast"), tmp_path / "bad"
    shutil.copytree(small_parts / "test/rust", bad / "rsut")
    first = update(model, small_parts / "train/good", defects=bad)
    (bad / "rsut").rename(bad / "rust")
    second = update(first, small_parts / "train/good", defects=bad)
    assert second.scorer.kinds == ("rust",) and len(second.defects) == len(first.defects)
