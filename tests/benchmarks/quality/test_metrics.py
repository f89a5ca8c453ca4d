import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from sklearn import metrics as sklearn

from normocc.benchmarks.quality import metrics
from normocc.benchmarks.quality.metrics import PixelMetrics, auroc, rejected_share, roc_curve

tied_scores = st.lists(st.integers(0, 8).map(lambda n: n / 4), min_size=1, max_size=30)


@given(tied_scores, tied_scores)
def test_image_metrics_agree_with_scikit_learn(good, defective):
    labels, scores = [0] * len(good) + [1] * len(defective), good + defective
    assert auroc(good, defective) == pytest.approx(sklearn.roc_auc_score(labels, scores))
    expected = sklearn.roc_curve(labels, scores, drop_intermediate=False)[:2]
    np.testing.assert_allclose(roc_curve(good, defective), expected)
    (passed, alarms), (missed, caught) = sklearn.confusion_matrix(labels, np.array(scores) > 1)
    assert rejected_share(good, 1) == pytest.approx(alarms / (passed + alarms))
    assert rejected_share(defective, 1) == pytest.approx(caught / (missed + caught))


def test_perfect_separation_is_exactly_one():
    assert {auroc(range(good), range(99, 99 + bad)) for good in range(1, 40) for bad in range(1, 40)} == {1}


def test_a_missing_class_gives_none():
    assert auroc([], [1]) is auroc([1], []) is rejected_share([], 1) is None
    pixels = PixelMetrics()
    pixels.add(np.ones((4, 4), np.float32))
    assert pixels.auroc() is pixels.aupro() is None


def maps_and_masks(scale=1.0):
    random = np.random.default_rng(0)
    for shape in [(40, 50), (33, 21), (64, 64)]:
        mask = ndimage.gaussian_filter(random.standard_normal(shape), 2) > 0.15
        yield (scale * (random.gamma(4, size=shape) + 3 * mask)).astype(np.float32), mask


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_pixel_auroc_agrees_with_scikit_learn_at_any_scale(scale, monkeypatch):
    monkeypatch.setattr(metrics, "_CHUNK", 777)
    pixels = PixelMetrics()
    for anomaly_map, mask in maps_and_masks(scale):
        pixels.add(anomaly_map, mask)
    values, labels = (np.concatenate(each, axis=None) for each in zip(*maps_and_masks(scale), strict=True))
    assert pixels.auroc() == pytest.approx(sklearn.roc_auc_score(labels, values), abs=1e-5)


def test_aupro_agrees_with_its_definition():
    pixels, regions, clean = PixelMetrics(), [], []
    for anomaly_map, mask in maps_and_masks():
        pixels.add(anomaly_map, mask)
        labels, count = ndimage.label(mask, np.ones((3, 3)))
        regions += [anomaly_map[labels == label] for label in range(1, count + 1)]
        clean += list(anomaly_map[~mask])
    thresholds = np.sort(clean)[::-1][: round(0.3 * len(clean))]
    expected = np.mean([(region[:, None] > thresholds).mean() for region in regions])
    assert pixels.aupro() == pytest.approx(expected, abs=2e-4)


def test_aupro_weighs_a_small_missed_defect_like_a_large_found_one():
    anomaly_map, mask = np.ones((50, 50), np.float32), np.zeros((50, 50), bool)
    mask[:20, :20] = mask[40, 40] = True
    anomaly_map[:20, :20], anomaly_map[40, 40] = 2, -0.0
    pixels = PixelMetrics()
    pixels.add(anomaly_map, mask)
    assert pixels.aupro() == pytest.approx(0.5)
    assert pixels.auroc() == pytest.approx(400 / 401)


def test_a_flat_map_scores_as_chance():
    pixels = PixelMetrics()
    pixels.add(np.ones((9, 9), np.float32), np.eye(9, dtype=bool))
    assert (pixels.auroc(), pixels.aupro()) == pytest.approx((0.5, 0.15))


def test_no_map_is_kept():
    pixels, anomaly_map = PixelMetrics(), np.random.default_rng(0).random((200, 200), np.float32)
    tracemalloc.start()
    for _ in range(30):
        pixels.add(anomaly_map.copy(), anomaly_map > 0.9)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < anomaly_map.nbytes
