import numpy as np
import pytest

from normocc.runtime import NormoccError, Result
from normocc.runtime._imaging.overlay import overlay

GREY = np.full((60, 80, 3), 128, np.uint8)


def result_of(graph_map, threshold=2.0, size=(80, 60)):
    return Result(float(graph_map.max()), threshold, size, "cpu", graph_map.astype(np.float32))


def warmth(picture):
    return picture[..., 0].astype(int) - picture[..., 2]


def with_blot(peak):
    graph_map = np.full((60, 80), 1.0)
    graph_map[20:40, 50:70] = peak
    return graph_map


@pytest.mark.parametrize("share", [0.1, 0.6, 0.95])
def test_a_good_part_is_cold_everywhere_and_has_no_outline(share):
    picture = overlay(GREY, result_of(np.linspace(0, 2 * share, 4800).reshape(60, 80)))
    assert picture.shape == GREY.shape and picture.dtype == np.uint8
    assert warmth(picture).max() < -20


def test_a_part_that_passes_is_cold_even_where_its_map_is_over_the_threshold():
    result = Result(1.9, 2.0, (80, 60), "cpu", with_blot(2.2).astype(np.float32))
    assert warmth(overlay(GREY, result)).max() < -20


def test_a_defect_is_warm_and_outlined_in_its_place():
    picture = overlay(GREY, result_of(with_blot(2.1)))
    assert warmth(picture)[30, 60] > 50 and warmth(picture)[30, 20] < 0
    rows, columns = np.nonzero(picture.min(axis=2) > 200)
    assert (rows.min(), rows.max(), columns.min(), columns.max()) == (18, 41, 48, 71)


def test_colours_depend_on_the_threshold_and_not_on_the_maps_range():
    mild, severe = overlay(GREY, result_of(with_blot(2.1))), overlay(GREY, result_of(with_blot(900)))
    assert np.array_equal(mild[:, :40], severe[:, :40])
    assert np.array_equal(mild, overlay(GREY, result_of(with_blot(2.1) * 8, threshold=16)))


def test_grey_frames_work_and_the_frame_is_left_alone():
    frame = GREY.copy()
    result = result_of(with_blot(3))
    assert np.array_equal(overlay(frame[:, :, 0], result), overlay(frame, result))
    assert np.array_equal(frame, GREY)


def test_max_side_shrinks_but_never_enlarges_and_keeps_a_tiny_defect():
    graph_map = np.ones((400, 1600))
    graph_map[200, 800] = 4
    result = result_of(graph_map, size=(1600, 400))
    picture = overlay(np.zeros((400, 1600), np.uint8), result, max_side=100)
    assert picture.shape == (25, 100, 3)
    rows, columns = np.nonzero(picture[..., 0] > 100)
    assert 0 < len(rows) < 60 and abs(rows.mean() - 12) < 2 and abs(columns.mean() - 50) < 2
    assert overlay(GREY, result_of(with_blot(3)), max_side=500).shape == GREY.shape


def test_a_result_without_a_map_is_refused():
    with pytest.raises(NormoccError, match="with_map"):
        overlay(GREY, Result(1.0, 2.0, (80, 60), "cpu", None), max_side=40)
