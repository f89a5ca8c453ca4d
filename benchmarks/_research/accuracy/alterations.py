"""Good frames made into what a line may bring. Each takes and gives uint8 [H,W,3]."""

import cv2
import numpy as np
from numpy.typing import NDArray

from normocc.train._data.views import LIGHT, SHIFT, TURN, moved, unevenly_lit
from normocc.train._fit.box import Box

Pixels = NDArray[np.uint8]
_COMPONENT = 0.2
"""The side of a made-up component, as a share of the frame's shorter one."""


def tolerated(frame: Pixels, sign: int) -> dict[str, Pixels]:
    """What must still pass. `sign` is 1 or -1, for the direction."""

    def move(shift: float = 0, turn: float = 0, light: float = 1) -> Pixels:
        return moved(frame, (sign * shift, -sign * shift), sign * turn, [light] * 3, cv2.BORDER_REPLICATE)

    return {
        "shifted": move(shift=SHIFT),
        "turned": move(turn=TURN),
        "dimmer": move(light=1 - LIGHT),
        "brighter": move(light=1 + LIGHT),
        # From 0.8 at one side to 1.05 at the other, as under an ageing lamp.
        "uneven light": unevenly_lit(frame, [0.925] * 3, (sign * 0.125 / 0.925, 0)),
    }


def set_down_again(frame: Pixels, generator: np.random.Generator) -> Pixels:
    """Within 0.8% and half a degree."""
    across, down, turn = generator.uniform(-1, 1, 3)
    return moved(frame, (0.008 * across, 0.008 * down), 0.5 * turn, [1] * 3, cv2.BORDER_REPLICATE)


def in_wrong_colours(frame: Pixels, sign: int) -> dict[str, Pixels]:
    """The hue turned by 60 degrees, all over and in a patch. Nothing, if the frame has little colour."""
    side = min(frame.shape[:2]) // 8
    chroma = cv2.blur(np.ptp(frame, axis=2), (side, side))
    if chroma.max() < 40:
        return {}
    hsv = cv2.cvtColor(frame, cv2.COLOR_RGB2HSV)
    hsv[..., 0] = (hsv[..., 0].astype(int) + 30 * sign) % 180
    turned, patched = np.asarray(cv2.cvtColor(hsv, cv2.COLOR_HSV2RGB), np.uint8), frame.copy()
    where = _square(frame, _peak(chroma), side)
    patched[where] = turned[where]
    return {"wrong hue": turned, "patch of wrong hue": patched}


def rearranged(frame: Pixels) -> dict[str, Pixels]:
    """For a part on a background: the busiest place stands for a component, the plainest for bare ground."""
    side = round(_COMPONENT * min(frame.shape[:2]))
    grey = frame.mean(2, dtype=np.float32)
    spread = cv2.blur(grey**2, (side, side)) - cv2.blur(grey, (side, side)) ** 2
    component, ground = (_square(frame, _peak(each), side) for each in (spread, -spread))
    missing, extra = frame.copy(), frame.copy()
    missing[component], extra[ground] = frame[ground], frame[component]
    swapped = missing.copy()
    swapped[ground] = frame[component]
    bare = np.pad(
        frame[ground], [(0, frame.shape[0] - side), (0, frame.shape[1] - side), (0, 0)], "symmetric"
    )
    return {
        "bare background": bare,
        "missing piece": missing,
        "extra piece": extra,
        "swapped pieces": swapped,
    }


def past_the_box(frame: Pixels, box: Box) -> dict[str, Pixels]:
    """A small piece of the part in the widest margin, and the part moved a third of its width that way."""
    height, width = frame.shape[:2]
    margins = [box[0], box[1], 1 - box[2], 1 - box[3]]
    widest = int(np.argmax(margins))
    place, shift = [0.5, 0.5], [0.0, 0.0]
    place[widest % 2] = margins[widest] / 2 if widest < 2 else 1 - margins[widest] / 2
    shift[widest % 2] = (box[2 + widest % 2] - box[widest % 2]) / (-3 if widest < 2 else 3)
    side, stray = min(height, width) // 16, frame.copy()
    target = _square(frame, (round(place[1] * height), round(place[0] * width)), side)
    contrast = cv2.blur(np.abs(frame - frame[target].mean((0, 1))).sum(2), (side, side))
    stray[target] = frame[_square(frame, _peak(contrast), side)]
    return {
        "stray object": stray,
        "out of its box": moved(frame, (shift[0], shift[1]), 0, [1] * 3, cv2.BORDER_REPLICATE),
    }


def shot_again(frame: Pixels, generator: np.random.Generator) -> Pixels:
    """With other sensor noise."""
    return np.clip(frame + generator.normal(0, 2, frame.shape), 0, 255).round().astype(np.uint8)


def _peak(values: NDArray[np.generic]) -> tuple[int, int]:
    row, column = divmod(int(values.argmax()), values.shape[1])
    return row, column


def _square(frame: Pixels, centre: tuple[int, int], side: int) -> tuple[slice, slice]:
    top, left = (
        min(max(at - side // 2, 0), size - side) for at, size in zip(centre, frame.shape, strict=False)
    )
    return np.s_[top : top + side, left : left + side]


def out_of_focus(frame: Pixels) -> Pixels:
    return np.asarray(cv2.GaussianBlur(frame, (0, 0), 0.005 * max(frame.shape[:2])))
