"""Camera formats: their names, and from their layouts to plain pixels. c/src/unpack.c is the twin of this."""

from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from normocc.runtime.errors import ImageError


class Format(NamedTuple):
    layout: str
    """rgb, bgr, mono, a Bayer pattern such as rg, yuyv, uyvy or nv12."""
    bits: int | None = 8
    """None if the array's type says."""
    packing: str = ""
    """p for GenICam's stream of bits, and packed for GigE Vision's pair of pixels in three bytes."""
    is_full_range: bool = False
    """Of YUV. Video runs from 16 to 235; GenICam's cameras use all levels."""


# OpenCV names a pattern by its second row and column.
_BAYER = {
    "rg": cv2.COLOR_BayerBG2RGB,
    "gr": cv2.COLOR_BayerGB2RGB,
    "gb": cv2.COLOR_BayerGR2RGB,
    "bg": cv2.COLOR_BayerRG2RGB,
}
_VIDEO = {"yuyv": cv2.COLOR_YUV2RGB_YUY2, "uyvy": cv2.COLOR_YUV2RGB_UYVY, "nv12": cv2.COLOR_YUV2RGB_NV12}
_DEPTHS = [
    (8, ""),
    (10, ""),
    (12, ""),
    (14, ""),
    (16, ""),
    (10, "p"),
    (12, "p"),
    (12, "packed"),
    (10, "packed"),
]
_GENICAM_YUV = {
    "yuyv": ("yuv4228", "ycbcr4228", "yuv422yuyvpacked"),
    "uyvy": ("yuv4228uyvy", "ycbcr4228cbycry", "yuv422packed"),
    "nv12": ("ycbcr4208yycbcrsemiplanar",),
}
FORMATS = {
    **{order + alpha: Format(order, None) for order in ("rgb", "bgr") for alpha in ("", "a")},
    **{
        order + rest: Format(order) for order in ("rgb", "bgr") for rest in ("8", "a8", "8packed", "a8packed")
    },
    **{f"mono{bits}{packing}": Format("mono", bits, packing) for bits, packing in _DEPTHS},
    **{
        f"bayer{each}{bits}{packing}": Format(each, bits, packing)
        for each in _BAYER
        for bits, packing in _DEPTHS
    },
    **{name: Format(name) for name in _VIDEO},
    "yuy2": Format("yuyv"),
    "ycbcr6014228": Format("yuyv"),
    "ycbcr6014228cbycry": Format("uyvy"),
    **{name: Format(layout, is_full_range=True) for layout, names in _GENICAM_YUV.items() for name in names},
}
"""By name, in lower case and without underscores."""


def find_format(name: object) -> Format:
    if (found := FORMATS.get(str(name).lower().replace("_", ""))) is None:
        raise ImageError(
            f"Unknown pixel format {name!r}. Use one of rgb, bgr, rgba, bgra, mono8 to mono16, yuyv, "
            "uyvy and nv12, or a GenICam name such as BayerRG8, Mono12p or YCbCr422_8."
        )
    return found


def is_mosaic(form: Format) -> bool:
    return form.layout in _BAYER


def _group(form: Format) -> tuple[int, int]:
    """The fewest whole bytes of a packed format, and the pixels that they hold."""
    return (5, 4) if (form.bits, form.packing) == (10, "p") else (3, 2)


def frame_size(array: NDArray[Any], form: Format, name: str) -> tuple[int, int]:
    """Width and height of the picture in a mono, Bayer or YUV array, which must have that format's shape."""
    height, width = array.shape[:2]
    is_bytes, is_plane = array.itemsize == 1, array.ndim == 2
    if form.layout in ("yuyv", "uyvy"):
        width, need = width // 2 if is_plane else width, "a uint8 HxWx2 array of even width"
        fits = is_bytes and width % 2 == 0 and array.size == height * width * 2
    elif form.layout == "nv12":
        fits, need = (
            is_bytes and is_plane and height % 3 == width % 2 == 0,
            "a uint8 array of 3H/2 by W, both even",
        )
        height = height // 3 * 2
    elif form.packing and is_bytes:
        group, pixels = _group(form)
        fits, need = is_plane and width % group == 0, f"uint8 rows of a multiple of {group} bytes"
        width = width // group * pixels
    else:
        # A camera's library may have unpacked a packed format already.
        fits, need = (
            is_plane and is_bytes == (form.bits == 8),
            f"a uint{8 if form.bits == 8 else 16} HxW array",
        )
    if is_mosaic(form) and min(width, height) == 1:
        fits, need = False, "2x2 pixels or more"
    if not fits:
        raise ImageError(
            f"frame: {name} needs {need}, not {array.dtype} {array.shape}. "
            "Name the format that the camera gives."
        )
    return width, height


def unpack(array: NDArray[Any], form: Format) -> NDArray[Any]:
    """Packed rows uint8 [H,B] to samples uint16 [H,W]. Any other array is returned as it is."""
    if not form.packing or array.itemsize != 1:
        return array
    parts = array.reshape(len(array), -1, _group(form)[0]).astype(np.uint16).transpose(2, 0, 1)
    if form.packing == "packed":
        # The outer bytes hold the high bits, and each half of the middle one starts with the low bits.
        low, mask = (2, 3) if form.bits == 10 else (4, 15)
        samples = [parts[0] << low | parts[1] & mask, parts[2] << low | parts[1] >> 4 & mask]
    else:
        step, top = (2, 1023) if form.bits == 10 else (4, 4095)
        samples = [(parts[at] | parts[at + 1] << 8) >> step * at & top for at in range(len(parts) - 1)]
    return np.stack(samples, 2).reshape(len(array), -1)


def to_colour(array: NDArray[Any], form: Format) -> NDArray[Any]:
    """A mosaic or a YUV frame to RGB [H,W,3] of the same type. Any other array is returned as it is."""
    if is_mosaic(form):
        # Mirrored first, so that the edges are interpolated as the rest is.
        wide = cv2.copyMakeBorder(
            np.ascontiguousarray(array, f"u{array.itemsize}"), 2, 2, 2, 2, cv2.BORDER_REFLECT_101
        )
        return np.asarray(cv2.cvtColor(wide, _BAYER[form.layout])[2:-2, 2:-2])
    if form.layout not in _VIDEO:
        return array
    array = np.ascontiguousarray(array if form.layout == "nv12" else array.reshape(len(array), -1, 2))
    if not form.is_full_range:
        return np.asarray(cv2.cvtColor(array, _VIDEO[form.layout]))
    if form.layout == "nv12":
        luma, chroma = np.split(array, [len(array) // 3 * 2])
        chroma = chroma.repeat(2, 0)
    else:
        luma, chroma = (array[:, :, 0], array[:, :, 1])[:: 1 if form.layout == "yuyv" else -1]
    red, blue = chroma[:, 1::2].repeat(2, 1), chroma[:, ::2].repeat(2, 1)
    return np.asarray(cv2.cvtColor(cv2.merge([luma, red, blue]), cv2.COLOR_YCrCb2RGB))
