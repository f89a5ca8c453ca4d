"""Where training looks, and what it reads off the pixels before any encoder runs."""

import numpy as np
import pytest

from normocc.train._data.repeats import Repeats
from normocc.train._data.views import plan_views
from normocc.train._fit.box import WHOLE, box_layout, find_box
from tests.train.parts import on_a_table, part


def noisy(frame, seed, shift=0):
    noise = np.random.default_rng(seed).normal(0, 2, frame.shape)
    return np.clip(np.roll(frame, shift, 1) + noise, 0, 255).astype(np.uint8)


def test_the_box_holds_the_part_but_not_a_stray_object_in_one_frame():
    frames = [on_a_table(seed) for seed in range(20)]
    frames[3][10:30, 10:30] = 255
    left, top, right, bottom = np.multiply(find_box(frames), (320, 240) * 2)
    assert 130 < left < 168 and 80 < top < 106 and 252 < right < 290 and 190 < bottom < 216


def test_a_texture_and_a_blank_have_no_box():
    assert (
        find_box([np.random.default_rng(seed).integers(0, 256, (90, 90, 3), np.uint8) for seed in range(5)])
        is None
    )
    assert find_box([np.zeros((1, 300, 3), np.uint8)] * 2) is None


@pytest.mark.parametrize("box", [WHOLE, (0.0, 0.0, 0.4, 0.5), (0.31, 0.2, 0.77, 0.93), (0.6, 0.7, 1.0, 1.0)])
def test_the_window_covers_the_box_in_whole_cells(box):
    layout = box_layout((1000, 700), box, 14, 308)
    assert (
        all(edge % 14 == 0 for edge in (*layout.box, *layout.size))
        and 280 < np.prod(layout.window) / 196 <= 308
    )
    np.testing.assert_allclose(np.divide(layout.box, layout.size * 2), box, atol=0.03)


def groups_of(frames):
    repeats = Repeats()
    return repeats.groups([repeats.add(frame) for frame in frames])


@pytest.mark.parametrize("shift", [0, 2])
def test_shots_of_one_part_are_one_group(shift):
    parts = [part(seed, (320, 256)) for seed in range(12)]
    groups = groups_of(parts + [noisy(frame, seed, shift) for seed, frame in enumerate(parts)])
    assert groups == [*range(12)] * 2


def test_on_a_steady_rig_alike_parts_are_not_repeats_but_a_few_odd_frames_are():
    steady, dark = part(0), part(0) // 5
    groups = groups_of([noisy(each, seed) for seed, each in enumerate([steady] * 20 + [dark] * 3)])
    assert groups == [*range(20), 20, 20, 20]


@pytest.mark.parametrize(("images", "views"), [(5, 15), (60, 128), (500, 500)])
def test_small_sets_get_more_views_and_an_update_sees_every_frame_unmoved(images, views):
    plans = [plan_views(index, images, 1, False) for index in range(images)]
    assert sum(map(len, plans)) == views and sum(plan[0] for plan in plans) == 0.4 * images
    assert not any(all(plan_views(index, images, 1, True)) for index in range(images))
