"""What all GenICam cameras share: the names of their features, and the layout of their buffers."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from normocc.runtime._imaging.camera import find_format
from normocc.runtime._line.settings import Settings
from normocc.runtime._line.sources.live import SetupError
from normocc.runtime.errors import ImageError

_WIDE_COLOUR = {"RGB16": "rgb", "RGB16Packed": "rgb", "BGR16": "bgr"}
_OLDER_NAMES = {"ExposureTime": "ExposureTimeAbs", "AcquisitionFrameRate": "AcquisitionFrameRateAbs"}
"""As Basler's older GigE cameras have them, in the same units."""


def configure(name: str, settings: Settings, write: Callable[[str, str], None]) -> None:
    """Set the trigger, and then the user's features, which may change it."""
    # Not every camera has these.
    for feature, value in (
        ("AcquisitionMode", "Continuous"),
        ("TriggerSelector", "FrameStart"),
        ("TriggerMode", "Off"),
    ):
        with contextlib.suppress(Exception):
            write(feature, value)
    for feature, value in _in_order(settings):
        try:
            _write_by_any_name(write, feature, value)
        except Exception as error:  # The camera libraries share no base class.
            if "Timeout" in type(error).__name__ or "removed" in str(error):
                raise
            raise SetupError(
                f"{name}: refuses {feature}={value} ({str(error).partition(' : ')[0]}). "
                "Look up its features in the maker's viewer, and change --camera or --trigger."
            ) from error


def _in_order(settings: Settings) -> Iterator[tuple[str, str]]:
    """FLIR's cameras let a trigger be set up only while its mode is off."""
    is_on = settings.trigger != "free"
    if is_on:
        if settings.trigger == "software" or "TriggerSource" not in settings.camera:
            yield "TriggerSource", "Software" if settings.trigger == "software" else "Line1"
        yield "TriggerMode", "On"
    for feature, value in settings.camera.items():
        if feature in ("TriggerMode", "TriggerSelector"):
            is_on = value == "On"  # Another trigger has a mode of its own.
            yield feature, value
        elif is_on and feature.startswith("Trigger"):
            yield from (("TriggerMode", "Off"), (feature, value), ("TriggerMode", "On"))
        else:
            yield feature, value


def _write_by_any_name(write: Callable[[str, str], None], feature: str, value: str) -> None:
    try:
        write(feature, value)
    except Exception as error:
        if feature not in _OLDER_NAMES:
            raise
        try:
            write(_OLDER_NAMES[feature], value)
        except Exception as older:
            # The name that the camera has gives the real cause, such as a value out of range.
            raise (older if "Range" in type(older).__name__ else error) from None


def known_format(name: str, pixel_format: str) -> str:
    try:
        find_format(pixel_format := _WIDE_COLOUR.get(pixel_format, pixel_format))
    except ImageError as error:
        raise SetupError(f"{name}: {error} Choose it with --camera PixelFormat=NAME.") from error
    return pixel_format


def as_pixels(raw: NDArray[np.uint8], size: tuple[int, int], padding: int, pixel_format: str) -> NDArray[Any]:
    """A buffer's bytes [n], with `padding` after each row, to the array that `Detector` takes."""
    (width, height), form = size, find_format(pixel_format)
    rows = raw.reshape(height * 3 // 2 if form.layout == "nv12" else height, -1)
    rows = np.ascontiguousarray(rows[:, : rows.shape[1] - padding])
    # A library may have unpacked a packed format already.
    is_wide = form.bits != 8 and (not form.packing or rows.shape[1] == 2 * width)
    rows = rows.view("<u2") if is_wide else rows
    return rows.reshape(height, width, -1) if form.layout in ("rgb", "bgr") else rows
