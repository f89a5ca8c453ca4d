"""From a mask file to the region that a model inspects."""

import logging

import cv2
import numpy as np
from numpy.typing import NDArray

from normocc.runtime._imaging.masks import parse_mask
from normocc.runtime._imaging.resize import Size, resize
from normocc.runtime.errors import ImageError
from normocc.runtime.files import PathLike
from normocc.train._model.layout import Layout

log = logging.getLogger("normocc")

_CONTEXT = 0.75
"""What a thin part gains on each side, in patches."""


def read_region(path: PathLike, frame: Size, layout: Layout, patch: int) -> NDArray[np.bool_]:
    """bool [H,W] at the input size. Parts thinner than a `patch` of input pixels are widened.

    Everything outside is painted grey, so the encoder would otherwise see a sliver, and no defect in it.
    """
    marked, background, _ = parse_mask(path, frame)
    shares = resize(marked.astype(np.uint8) * 255, layout.size)
    # Only input pixels that lie wholly inside are kept, so that nothing outside bleeds in.
    region = shares == 255
    wide = cv2.morphologyEx(region.view(np.uint8), cv2.MORPH_OPEN, _disc(patch / 2))
    # A corner is not thin, though no disc reaches into it.
    thin = (shares > 0) & (cv2.dilate(wide, _disc(patch / 2)) == 0)
    left, top, right, bottom = layout.box
    if not (region | thin)[top:bottom, left:right].any():
        raise ImageError(f"{path}: marks nothing to inspect. Paint the region of interest white on black.")
    x, y, width, height = np.multiply(
        cv2.boundingRect(marked.view(np.uint8)), frame[0] / marked.shape[1]
    ).round()
    log.info(
        "%s: marks %.3g%% of the frame, within %dx%d pixels at (%d, %d). Its background: %s.",
        *(path, 100 * marked.mean(), width, height, x, y, background or "none"),
    )
    if marked.all():
        log.warning("%s: marks the whole frame, so nothing is left out. Paint the rest black.", path)
    if not thin.any():
        return region
    scale = frame[0] / layout.size[0]
    log.warning(
        "%s: parts of it are thinner than a patch, %d pixels. They are inspected with %d more on each side, "
        "where a defect counts too. A larger --size makes both smaller.",
        *(path, round(patch * scale), round(_CONTEXT * patch * scale)),
    )
    return np.asarray(region | (cv2.dilate(thin.view(np.uint8), _disc(_CONTEXT * patch)) > 0))


def _disc(radius: float) -> NDArray[np.uint8]:
    return np.asarray(cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * round(radius) + 1,) * 2), np.uint8)
