"""Known defects teach."""

import cv2
import numpy as np
import pytest
import torch

from normocc.export import export
from normocc.train import load_checkpoint, save_checkpoint, train, update
from tests.export.limits import assert_matches_pytorch, check_limits
from tests.test_formats import EVERYTHING
from tests.tiny_models import train_tiny
from tests.train.parts import FAST, new_part, part, save_all, serve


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
    assert len(model.scorer.lesson.directions) == len(list(bad.iterdir()))
    card = export(model, tmp_path / "part.onnx")
    check_limits(tmp_path / "part.onnx", *card.input_size)
    frames = [part(50), cv2.imread(str(next(bad.iterdir())))[:, :, ::-1]]
    assert_matches_pytorch(model, tmp_path / "part.onnx", frames, 1e-3)


def test_teaching_the_same_defects_again_changes_nothing(small_parts, tmp_path):
    good, bad = small_parts / "train/good", small_parts / "test/rust"
    once = train_tiny("default", good, tmp_path, defects=bad)
    twice = update(once, good, defects=bad)
    assert torch.allclose(once.held_out, twice.held_out) and twice.defects == pytest.approx(once.defects)


def test_a_model_of_format_2_says_that_it_cannot_be_taught(small_parts, caplog):
    model = update(load_checkpoint(EVERYTHING), small_parts / "test/good", defects=small_parts / "test/rust")
    assert model.defects and not model.scorer.lesson and "only move its threshold" in caplog.text
