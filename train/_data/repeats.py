"""Finding repeated shots of one part, which must be held out together or they vouch for each other."""

from collections import Counter, deque
from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from normocc.runtime._imaging.resize import resize

_SIDE = 96  # Frames are compared at this size, at which sensor noise has averaged out.
_MARGIN = 4  # Pixels at the edge that are left out, as aligning fills them with guesses.
_NOISE = 5.0
"""Grey levels. Two shots are one if, blurred and aligned, they differ nowhere by more."""
_OF_USUAL = 0.3  # They are also one if they differ by less than this share of how distinct parts do,
_OF_CONTRAST = 0.2  # and of their own contrast.
_LEAST_USUAL = 4  # So many distinct parts must have come before it is known how they differ.
_CANDIDATES = 5  # Aligning is slow, so only the frames with the nearest spectra are tried.
_REMEMBERED = 2000  # Distinct frames, which bounds memory at 55 MB.
_ENOUGH_GROUPS = 8  # With fewer groups than this, the rig is taken for one on which all parts look the same.
_SMALL_GROUP = 4  # There, only groups up to this size are repeats.


class Repeats:
    """Gives each frame the number of the first frame that it repeats, or else its own."""

    def __init__(self) -> None:
        self._firsts: list[int] = []
        self.copies: set[int] = set()
        """The frames so close to their first that they add no evidence."""
        self._numbers = np.zeros(_REMEMBERED, np.int64)
        self._pictures = np.zeros((_REMEMBERED, _SIDE, _SIDE, 3), np.uint8)
        self._sketches = np.zeros((_REMEMBERED, 12 * 12), np.float32)
        self._distinct = 0
        self._usual: deque[float] = deque(maxlen=100)

    def add(self, pixels: NDArray[np.uint8]) -> int:
        """Note a frame uint8 [H,W,3]. Returns its number."""
        number, picture = len(self._firsts), resize(pixels, (_SIDE, _SIDE))
        # The spectrum's size does not change with a shift, so a repeat is near even if the camera shook.
        sketch = np.abs(np.fft.rfft2(resize(picture, (24, 24)).mean(2)))[:12, :12].ravel()
        sketch[0] = 0
        gaps = np.abs(self._sketches[: self._distinct] - sketch).mean(1)
        near = np.argsort(gaps, kind="stable")[:_CANDIDATES].tolist()
        difference, slot = min(
            ((_difference(picture, self._pictures[each]), each) for each in near), default=(255, 0)
        )
        usual = float(np.median(self._usual)) if len(self._usual) >= _LEAST_USUAL else 0.0
        contrast = float(np.ptp(_blurred(picture), axis=(0, 1)).max())
        if difference > max(_NOISE, min(_OF_USUAL * usual, _OF_CONTRAST * contrast)):
            self._usual.append(difference)
            slot, self._distinct = self._distinct % _REMEMBERED, self._distinct + 1
            self._numbers[slot], self._pictures[slot], self._sketches[slot] = number, picture, sketch
        elif difference <= max(_NOISE, _OF_USUAL / 2 * usual):
            self.copies.add(number)
        self._firsts.append(int(self._numbers[slot]))
        return number

    def add_distinct(self) -> int:
        """Note a frame that is to repeat no other, whatever it shows."""
        self._firsts.append(len(self._firsts))
        return self._firsts[-1]

    def groups(self, numbers: Sequence[int]) -> list[int]:
        """The group of each of these frames.

        On a rig so steady that most parts look the same, sameness is no sign of a repeat. There only
        a few frames that are like each other and nothing else count as one.
        """
        sizes, total = Counter(self._firsts), len(self._firsts)
        is_steady = len(sizes) < _ENOUGH_GROUPS or max(sizes.values()) > total / 3
        largest = min(_SMALL_GROUP, total // 3) if is_steady else total
        return [self._firsts[each] if sizes[self._firsts[each]] <= largest else each for each in numbers]


def _blurred(picture: NDArray[np.uint8]) -> NDArray[np.float32]:
    return np.asarray(cv2.GaussianBlur(picture.astype(np.float32), (0, 0), 1))


def _difference(first: NDArray[np.uint8], second: NDArray[np.uint8]) -> float:
    """The largest one in grey levels, once a small shift, turn and change of light are taken out."""
    one, other = _blurred(first), _blurred(second)
    plain = float(np.abs(one - other).max())
    stop = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 1e-4)
    try:
        start = np.eye(2, 3, dtype=np.float32)
        _, matrix = cv2.findTransformECC(one.mean(2), other.mean(2), start, cv2.MOTION_EUCLIDEAN, stop)
    except cv2.error:  # They have nothing in common to align by.
        return plain
    if np.abs(matrix[:, 2]).max() > 2 * _MARGIN:
        return plain
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    aligned = cv2.warpAffine(other, matrix, (_SIDE, _SIDE), flags=flags, borderMode=cv2.BORDER_REPLICATE)
    differences = one - aligned * np.clip(one.mean() / max(aligned.mean(), 1), 0.9, 1.1)
    inner = differences[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    return min(plain, float(np.abs(inner).max()))
