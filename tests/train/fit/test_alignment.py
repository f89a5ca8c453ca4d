import cv2
import numpy as np
import pytest
import torch

from normocc.export import export
from normocc.runtime import Detector
from normocc.train import load_checkpoint, save_checkpoint
from normocc.train._data.views import moved
from normocc.train._fit.alignment import fit_aligner
from normocc.train._model.alignment import thumbnails
from normocc.train._model.layout import Layout
from tests.export.limits import assert_matches_pytorch, check_limits
from tests.runtime.samples import save
from tests.tiny_models import train_tiny
from tests.train.parts import save_all

LAYOUT = Layout((320, 240), (320, 240))


def noisy(frame, seed):
    return np.clip(frame + np.random.default_rng(seed).normal(0, 2, frame.shape), 0, 255).astype(np.uint8)


def tray(seed):
    frame = np.full((240, 320, 3), 60, np.uint8)
    cv2.rectangle(frame, (30, 30), (150, 200), (200, 200, 200), -1)
    for centre in (220, 60), (270, 170), (80, 100):
        cv2.circle(frame, centre, 22, (130, 130, 130), -1, cv2.LINE_AA)
    return noisy(frame, seed)


def disc(seed):
    return noisy(cv2.circle(np.full((240, 320, 3), 60, np.uint8), (160, 120), 90, (200,) * 3, -1), seed)


def cloth(seed):
    return cv2.resize(np.random.default_rng(seed).integers(0, 256, (30, 40, 3), np.uint8), (320, 240))


def pictures(frames):
    return thumbnails(torch.from_numpy(np.stack(list(frames))), LAYOUT, 42, 57)


def aligner_for(draw, count=12):
    return fit_aligner(pictures(map(draw, range(count))), torch.ones(42, 57), LAYOUT)


def test_a_pose_is_found_to_a_third_of_a_pixel_in_another_light_and_with_a_piece_missing():
    frame = tray(50)
    frame[35:85, 195:245] = 60
    shifted = moved(frame, (6 / 320, -4 / 240), 3, [0.8] * 3, cv2.BORDER_REPLICATE)
    across, down, turn = aligner_for(tray).poses(pictures([shifted]), LAYOUT)[0]
    assert (across, down, np.degrees(turn)) == pytest.approx((6, -4, -3), abs=0.33)


@pytest.mark.parametrize("count", [2, 12])
def test_a_round_part_is_not_turned_and_a_texture_or_a_blank_frame_is_left_alone(count):
    assert (aligner_for(disc, count).reach > 0).tolist() == [True, True, False]
    assert aligner_for(cloth, count) is None
    assert aligner_for(lambda _: np.full((240, 320, 3), 90, np.uint8), count) is None


@pytest.mark.parametrize("where", ["box", "tiles", "region"])
def test_a_part_set_down_aside_scores_the_same_and_its_map_moves_with_it(where, tmp_path):
    region = np.pad(np.full((216, 296), 255, np.uint8), 12)
    options = {"box": {}, "tiles": {"tile": 200}, "region": {"roi": save(tmp_path / "roi.png", region)}}
    model = train_tiny(
        "default", save_all(tmp_path / "good", map(tray, range(8))), tmp_path, **options[where]
    )
    save_checkpoint(model, tmp_path / "part")
    card = export(load_checkpoint(tmp_path / "part"), tmp_path / "part.onnx")
    check_limits(tmp_path / "part.onnx", *card.input_size)
    marked = tray(20)
    marked[150:170, 60:80] = 0
    aside = moved(marked, (10 / 320, 0), 0, [1] * 3, cv2.BORDER_REPLICATE)
    assert_matches_pytorch(model, tmp_path / "part.onnx", [marked, aside], 1e-3)
    here, there = Detector(tmp_path / "part.onnx", "cpu").batch([marked, aside])
    assert here.anomalous and there.score == pytest.approx(here.score, rel=0.1 if where == "region" else 0.05)
    assert np.subtract(there.regions[0].peak_at, here.regions[0].peak_at) == pytest.approx((10, 0), abs=3)
