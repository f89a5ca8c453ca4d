"""What a user relies on, with real pretrained encoders and through the exported graph."""

import shutil

import numpy as np
import pytest
import timm
import torch
from PIL import Image

from normocc.benchmarks.demo.parts import write_set
from normocc.benchmarks.quality.datasets import read_set
from normocc.benchmarks.quality.evaluation import evaluate
from normocc.train._model.weights import pretrained_state
from normocc.train.checkpoint import load_checkpoint, save_checkpoint
from normocc.train.recipe import DINOV2_SMALL, make_recipe
from normocc.train.training import train, update
from tests.train.parts import CNN, DEFAULT, FAST, SIZE, new_part, save_all, serve

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    folder = write_set(tmp_path_factory.mktemp("set"), train=40, good=12, defective=13, size=SIZE)
    shutil.move(sorted(folder.glob("test/rust/*"))[0], folder / "train/good/planted.png")
    return folder


@pytest.fixture(scope="module")
def model(parts):
    return train(parts / "train/good", DEFAULT)


@pytest.fixture(scope="module")
def detector(model, tmp_path_factory):
    return serve(model, tmp_path_factory.mktemp("graph"))


def test_dinov2_loads_whole_into_timms_model():
    state = pretrained_state(DINOV2_SMALL, None)
    with torch.device("meta"):
        expected = timm.create_model(DINOV2_SMALL).state_dict()
    assert {key: state[key].shape for key in expected} == {key: each.shape for key, each in expected.items()}


def test_defects_are_found_and_good_parts_pass(detector, parts):
    result = evaluate(detector, read_set(parts))
    assert result.image_auroc > 0.95 and result.pixel_auroc > 0.95
    assert result.false_alarm_rate < 0.1 and result.recall > 0.75


def test_a_defect_among_the_good_images_is_listed_and_not_learnt(model, detector, parts):
    planted = parts / "train/good/planted.png"
    assert str(planted) in model.suspects and len(model.suspects) <= 2
    assert model.images == 41 - len(model.suspects) and detector(planted).anomalous


@pytest.mark.parametrize("x", [0, 0.5, 1])
@pytest.mark.parametrize("y", [0, 0.5, 1])
def test_a_defect_on_any_edge_or_corner_is_rejected_and_located(detector, x, y):
    frame, left, top = new_part(0), int(x * (SIZE[0] - 14)), int(y * (SIZE[1] - 14))
    frame[top : top + 14, left : left + 14] = (230, 200, 40)
    result = detector(frame)
    patch = 14 * SIZE[0] / detector.card.input_size[0]
    assert result.anomalous
    assert np.abs(np.subtract(result.regions[0].peak_at, (left + 7, top + 7))).max() <= patch


@pytest.mark.parametrize("count", [1, 12])
def test_false_alarms_that_are_fed_back_stop_and_defects_stay_rejected(
    model, detector, parts, tmp_path, count
):
    marked = [new_part(seed) for seed in range(count)]
    for frame in marked:
        frame[8:30, 8:40] = (60, 90, 220)  # A label that the line has started to use.
    bad = [path for path in parts.glob("test/*/*") if path.parent.name != "good"]
    # New scores move the threshold by a few percent, as any sample does.
    defects = [path for path in bad if detector(path).score > 1.05 * detector.threshold]
    assert all(result.anomalous for result in detector.batch(marked))
    save_checkpoint(model, tmp_path / "old")

    updated = update(load_checkpoint(tmp_path / "old"), save_all(tmp_path / "new", marked))
    after = serve(updated, tmp_path)
    assert not any(result.anomalous for result in after.batch(marked))
    assert len(defects) > 8 and all(result.anomalous for result in after.batch(defects))
    assert evaluate(after, read_set(parts)).false_alarm_rate < 0.1
    assert updated.images == model.images + count and updated.head.biases.shape == model.head.biases.shape


@pytest.mark.parametrize("recipe", [FAST, CNN], ids=["transformer", "cnn"])
def test_int8_keeps_the_verdicts(recipe, parts, tmp_path):
    model = train(parts / "train/good", recipe, size=(160, 128))
    full = evaluate(serve(model, tmp_path), read_set(parts))
    quantised = evaluate(serve(model, tmp_path, "int8", calibration=parts / "train/good"), read_set(parts))
    assert quantised.threshold != full.threshold
    relative = [np.divide(each.good_scores, each.threshold) for each in (quantised, full)]
    np.testing.assert_allclose(*relative, rtol=0.08)
    assert quantised.image_auroc > full.image_auroc - 0.03


def test_a_small_defect_on_a_seam_of_a_large_frame_is_found(tmp_path):
    def web(seed):
        grain = np.random.default_rng(seed).normal(120, 12, (250, 1000)).astype(np.uint8)
        return np.array(Image.fromarray(grain).resize((8000, 2000), Image.Resampling.BILINEAR))

    model = train(save_all(tmp_path / "good", map(web, range(5))), CNN, tile=1000, size=(128, 128))
    layout, detector, frame = model.network.layout, serve(model, tmp_path), web(9)
    assert not detector(frame).anomalous
    # Where one tile hands over to the next, on both axes.
    x = round((layout.lefts[3] + layout.window[0] + layout.lefts[4]) / 2 * 8000 / layout.size[0])
    y = round((layout.window[1] + layout.tops[1]) / 2 * 2000 / layout.size[1])
    frame[y - 20 : y + 20, x - 20 : x + 20] = 20
    result = detector(frame)
    assert result.anomalous and np.abs(np.subtract(result.regions[0].peak_at, (x, y))).max() < 125


def test_the_papers_method_reaches_its_targets_on_real_bottles(real_data, tmp_path):
    bottle = real_data / "mvtec_bottle"
    model = train(bottle / "train/good", make_recipe("paper", encoder="resnet18.a1_in1k"))
    result = evaluate(serve(model, tmp_path), read_set(bottle))
    assert result.image_auroc >= 0.98 and result.pixel_auroc >= 0.95
