import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from normocc.runtime import ImageError
from normocc.runtime._imaging.frames import check_frame, far_from, to_8_bits, to_input
from tests.runtime.samples import deepen, noise

SIZES = st.tuples(st.integers(1, 150), st.integers(1, 150))


def prepared(frame, size, pixel_format="rgb"):
    pixels = to_input(check_frame(frame, pixel_format), size, pixel_format)
    assert pixels.shape == (size[1], size[0], 3) and pixels.dtype == np.uint8 and pixels.flags.c_contiguous
    return pixels


@given(SIZES, SIZES)
def test_colour_formats_agree(source, target):
    rgb, alpha = noise(*source), noise(*source, channels=0, seed=1)
    bgr = rgb[:, :, ::-1]
    copies = {"bgr": bgr, "rgba": np.dstack([rgb, alpha]), "bgra": np.dstack([bgr, alpha])}
    for pixel_format, frame in copies.items():
        np.testing.assert_array_equal(prepared(frame, target, pixel_format), prepared(rgb, target))
    np.testing.assert_array_equal(prepared(deepen(bgr), target, "bgr"), prepared(rgb, target))


@given(SIZES, SIZES, st.sampled_from([10, 12, 16]), st.sampled_from("<>"))
def test_grey_formats_agree(source, target, bits, order):
    grey = noise(*source, channels=0)
    expected = prepared(np.dstack([grey] * 3), target)
    copies = {
        "rgb": grey,
        "bgr": grey,
        "mono8": grey[:, :, None],
        f"mono{bits}": deepen(grey, bits).astype(order + "u2"),
    }
    for pixel_format, frame in copies.items():
        np.testing.assert_array_equal(prepared(frame, target, pixel_format), expected)


@given(SIZES, SIZES, st.sampled_from([0, 1, 3, 4]), st.booleans())
def test_memory_layout_does_not_matter(source, target, channels, deep):
    big = noise(2 * source[0], 2 * source[1], channels)
    big = deepen(big) if deep else big
    big.flags.writeable = False
    views = [big, big[::2, ::2], big[::-1], big[:, ::-2], big[..., ::-1], big[1:, 1:], big.swapaxes(0, 1)]
    for view in (
        *views,
        np.asfortranarray(big),
        np.broadcast_to(big[:1], big.shape),
        np.broadcast_to(big[:, :1], big.shape),
    ):
        np.testing.assert_array_equal(prepared(view, target), prepared(view.copy(order="C"), target))


@pytest.mark.parametrize("bits", range(8, 17))
def test_every_level_goes_to_the_nearest_of_256(bits):
    levels, top = np.arange(2**bits)[None], 2**bits - 1
    np.testing.assert_array_equal(
        to_8_bits(levels.astype(np.uint16), bits, "frame"), (levels * 510 + top) // (2 * top)
    )


@pytest.mark.parametrize(
    ("frame", "pixel_format", "cause"),
    [
        (np.zeros((4, 5, 3), np.float32), "rgb", "float32 array is ambiguous"),
        (np.zeros((4, 5), np.int64), "rgb", "int64 array is ambiguous"),
        (np.zeros((4, 5), bool), "rgb", "bool array is ambiguous"),
        (np.zeros((3, 40, 50), np.uint8), "rgb", "channels last"),
        (np.zeros((1, 4, 5, 3), np.uint8), "rgb", r"has shape \(1, 4, 5, 3\)"),
        (np.zeros(20, np.uint8), "rgb", "has shape"),
        (np.zeros((0, 5, 3), np.uint8), "rgb", "5x0 is outside the limits"),
        (np.broadcast_to(np.uint8(0), (10**5, 10**5)), "rgb", "160,000,000 pixels"),
        (None, "rgb", "is a NoneType"),
        ([[1, 2]], "rgb", "is a list"),
        (noise(), "yuv", "Unknown pixel format 'yuv'"),
        (noise(), "mono8", "mono8 needs a uint8 HxW array"),
        (noise(channels=0), "mono12", "mono12 needs a uint16"),
        (np.full((4, 5), 1024, np.uint16), "mono10", "10-bit data ends at 1023"),
    ],
)
def test_unusable_arrays_are_refused_with_the_cause(frame, pixel_format, cause):
    with pytest.raises(ImageError, match=cause):
        check_frame(frame, pixel_format)


def test_far_shapes():
    assert not any(far_from(size, (800, 600)) for size in [(800, 600), (1600, 1200), (780, 610)])
    assert all(far_from(size, (800, 600)) for size in [(600, 800), (80, 60), (8000, 6000), (800, 200)])
