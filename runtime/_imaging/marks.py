"""Marking the pictures that normocc draws, so that none is ever taken for a part."""

import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

MAP_SUFFIX = ".map.png"
_TEXT = b"tEXtSoftware\0normocc"
_CHUNK = struct.pack(">I", len(_TEXT) - 4) + _TEXT + struct.pack(">I", zlib.crc32(_TEXT))
_AFTER_HEADER = 33


def marked_png(picture: NDArray[np.uint8]) -> bytes:
    """RGB uint8 [H,W,3] as a PNG file that names normocc as its maker."""
    content = cv2.imencode(".png", cv2.cvtColor(picture, cv2.COLOR_RGB2BGR))[1].tobytes()
    return content[:_AFTER_HEADER] + _CHUNK + content[_AFTER_HEADER:]


def is_ours(path: Path) -> bool:
    """Whether a file has that mark, under any name."""
    with suppress(OSError), open(path if path.is_file() else os.devnull, "rb") as file:
        return has_our_mark(file.read(_AFTER_HEADER + len(_CHUNK)))
    return False


def has_our_mark(content: bytes) -> bool:
    return content.startswith(_CHUNK, _AFTER_HEADER)
