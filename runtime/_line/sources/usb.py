"""`--camera` for a USB camera, under the GenICam names that the other cameras take."""

import math
from collections.abc import Mapping
from typing import Any

import cv2

from normocc.runtime._line.sources.live import SetupError

_PROPERTIES = {
    "PixelFormat": cv2.CAP_PROP_FOURCC,
    "Width": cv2.CAP_PROP_FRAME_WIDTH,
    "Height": cv2.CAP_PROP_FRAME_HEIGHT,
    "AcquisitionFrameRate": cv2.CAP_PROP_FPS,
    "ExposureTime": cv2.CAP_PROP_EXPOSURE,
    "Gain": cv2.CAP_PROP_GAIN,
}
"""In the order in which they are set: the format limits the sizes, and the size limits the rates."""
_V4L_MANUAL_EXPOSURE = 1
_V4L_EXPOSURE_STEP = 100
"""Microseconds."""


class UsbSettings:
    def __init__(self, name: str, features: Mapping[str, str]) -> None:
        self._name, self._given = name, features
        if unknown := [each for each in features if each not in _PROPERTIES]:
            raise SetupError(
                f"{name}: has no feature {unknown[0]}. Give --camera one of {', '.join(_PROPERTIES)}."
            )
        if ("Width" in features) != ("Height" in features):
            raise SetupError(f"{name}: takes a size only as a whole. Give --camera both Width and Height.")
        self._values = {each: self._number(each, features[each]) for each in _PROPERTIES if each in features}

    def _number(self, feature: str, text: str) -> float:
        if feature == "PixelFormat":
            if len(text) not in (3, 4) or not text.isascii():
                raise SetupError(
                    f"{self._name}: PixelFormat={text} is not a FourCC. Give one, such as MJPG or YUYV."
                )
            return int.from_bytes(text.upper().ljust(4).encode(), "little")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not 0 <= value < math.inf or (value == 0 and feature != "Gain"):
            raise SetupError(f"{self._name}: {feature}={text} is not a number above 0. Change --camera.")
        return value

    def apply(self, capture: Any) -> None:
        """A driver takes the nearest value that it has, without a word, so each is read back."""
        values = dict(self._values)
        if "ExposureTime" in values:
            if capture.getBackendName() == "V4L2":
                capture.set(cv2.CAP_PROP_AUTO_EXPOSURE, _V4L_MANUAL_EXPOSURE)
                values["ExposureTime"] = max(1, round(values["ExposureTime"] / _V4L_EXPOSURE_STEP))
            else:  # Windows counts in powers of two of a second.
                values["ExposureTime"] = round(math.log2(values["ExposureTime"] / 1e6))
        for feature, value in values.items():
            capture.set(_PROPERTIES[feature], value)
        for feature, value in values.items():
            got = capture.get(_PROPERTIES[feature])
            # 29.97 frames a second will do for 30.
            if abs(got - value) > (0.02 * value if feature == "AcquisitionFrameRate" else 0.5):
                raise SetupError(
                    f"{self._name}: refuses {feature}={self._given[feature]}. List what it can do with "
                    "v4l2-ctl --list-formats-ext --list-ctrls, and change --camera."
                )
