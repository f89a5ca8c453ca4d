import itertools

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from normocc.runtime._imaging.resize import resize, resize_map, steps, taps
from tests.runtime.samples import noise

SOURCES = st.tuples(st.integers(1, 500), st.integers(1, 500))
TARGETS = st.tuples(st.integers(1, 70), st.integers(1, 70))


def plain_resize(pixels, target):
    """The definition, as the C library and `--frame` graphs follow it."""
    for width, height in steps(pixels.shape[1::-1], target):
        sums = pixels.astype(np.int64)
        for axis, length in ((1, width), (0, height)):
            left, right, weight = taps(sums.shape[axis], length)
            sums = np.moveaxis(sums, axis, -1)
            sums = np.moveaxis(sums[..., left] * (256 - weight) + sums[..., right] * weight, -1, axis)
        pixels = ((sums + 2**15) >> 16).astype(np.uint8)
    return pixels


@given(SOURCES, TARGETS, st.sampled_from([0, 3, 4]))
@example((1063, 517), (308, 154), 3)
@example((896, 896), (224, 224), 0)
@example((70_001, 2), (48, 32), 3)
@example((1, 70_001), (48, 32), 0)
def test_equals_its_definition(source, target, channels):
    pixels = noise(*source, channels)
    np.testing.assert_array_equal(resize(pixels, target), plain_resize(pixels, target), strict=True)


@given(
    st.tuples(st.integers(1, 20_000), st.integers(1, 20_000)),
    st.tuples(st.integers(1, 600), st.integers(1, 600)),
)
def test_every_source_pixel_has_weight_in_every_step(source, target):
    chain = [source, *steps(source, target)]
    assert chain[-1] == target
    for before, after in itertools.pairwise(chain):
        for length, new_length in zip(before, after, strict=True):
            left, right, weight = taps(length, new_length)
            shares = np.bincount(left, 256 - weight, length) + np.bincount(right, weight, length)
            assert shares.min() >= 100  # Of 256.


@pytest.mark.parametrize("width", [49, 97, 143, 144, 145, 200, 389])
def test_a_hairline_shows_wherever_it_is(width):
    lines = np.eye(width, dtype=np.uint8) * 255
    assert resize(lines, (48, width)).max(axis=1).min() >= 255 * 48 / width / 4


@given(SOURCES, TARGETS, st.integers(0, 255))
def test_a_flat_frame_stays_flat(source, target, level):
    assert (resize(np.full(source[::-1], level, np.uint8), target) == level).all()


def test_a_fine_pattern_turns_grey_rather_than_into_bands():
    stripes = np.tile(np.uint8([0, 255]), (900, 450))
    assert np.abs(resize(stripes, (224, 224)).astype(int) - 128).max() <= 2


def test_the_right_size_is_not_copied():
    pixels = noise()
    assert resize(pixels, (96, 64)) is pixels


def test_a_map_keeps_its_peak_in_place():
    small = np.zeros((8, 10), np.float32)
    small[2, 7] = 1
    large = resize_map(small, (50, 24))
    assert large.dtype == np.float32 and np.unravel_index(large.argmax(), (24, 50)) == (7, 37)
