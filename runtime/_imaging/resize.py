"""The one resize, shared by training, the runtime, the C library and `--frame` graphs.

It is a chain of bilinear steps in fixed point (OpenCV's `INTER_LINEAR_EXACT`), so every
platform gets the same bytes. A step either halves an axis, which is a plain average of pairs,
or shrinks it by 1.5 at most. No source pixel is ever skipped, which makes the chain
antialiased, and it runs on SIMD paths that OpenCV's area filter lacks.
"""

import cv2
import numpy as np
from numpy.typing import NDArray

Size = tuple[int, int]
"""Width and height in pixels."""

WEIGHT_ONE = 256
"""Interpolation weights are whole multiples of 1/256."""


def steps(source: Size, target: Size) -> list[Size]:
    """The sizes that a frame passes through after `source`, ending with `target`."""
    chain = [source]
    while True:
        (width, height) = chain[-1]
        wide, tall = width > 3 * target[0], height > 3 * target[1]
        if not (wide or tall):
            break
        even = (width + wide * (width % 2), height + tall * (height % 2))
        halved = (width // 2 if wide else width, height // 2 if tall else height)
        chain.append(halved if even == chain[-1] else even)
    doubled = (target[0] * (2 if width > target[0] else 1), target[1] * (2 if height > target[1] else 1))
    for size in (doubled, target):
        if size != chain[-1]:
            chain.append(size)
    return chain[1:]


def taps(source: int, target: int) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
    """One step along one axis, as `(left, right, weight)`, each int64 [target].

    Output `i` is `pixel[left] * (256 - weight) + pixel[right] * weight`. After both axes the sum
    is divided by 65536, rounding halves up.
    """
    position = (np.arange(target) + 0.5) * (1.0 / (target / source)) - 0.5
    position = np.clip(position, 0, source - 1)
    left = np.floor(position).astype(np.int64)
    weight = np.rint((position - left) * WEIGHT_ONE).astype(np.int64)
    return left, np.minimum(left + 1, source - 1), weight


def resize(pixels: NDArray[np.uint8], target: Size) -> NDArray[np.uint8]:
    """Resize uint8 [H,W] or [H,W,C] to `target`; pixels already that size are not copied."""
    is_padded = False
    for size in steps((pixels.shape[1], pixels.shape[0]), target):
        if pixels.shape[2:] == (3,) and pixels.shape[:2] != (2 * size[1], 2 * size[0]):
            # But for a plain halving, OpenCV is over twice as fast on four channels as on three.
            pixels, is_padded = np.asarray(cv2.cvtColor(pixels, cv2.COLOR_RGB2RGBA)), True
        pixels = np.asarray(cv2.resize(pixels, size, interpolation=cv2.INTER_LINEAR_EXACT))
    return np.asarray(cv2.cvtColor(pixels, cv2.COLOR_RGBA2RGB)) if is_padded else pixels


def resize_map(anomaly_map: NDArray[np.float32], target: Size) -> NDArray[np.float32]:
    """Resize a float32 [H,W] map bilinearly, with pixel centres aligned."""
    return np.asarray(cv2.resize(anomaly_map, target, interpolation=cv2.INTER_LINEAR))
