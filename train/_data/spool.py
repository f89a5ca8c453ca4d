"""Decoded frames that wait for a later step, without memory growing with their number."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import SpooledTemporaryFile

import numpy as np
from numpy.typing import NDArray

_IN_MEMORY = 2**27  # Bytes: several hundred frames, so that a usual set never touches the disk.


class Spool(Mapping[Path, NDArray[np.uint8]]):
    """Frames by their paths: in memory while they are few, and then in a temporary file."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._places: dict[Path, tuple[int, tuple[int, ...]]] = {}

    def add(self, path: Path, pixels: NDArray[np.uint8]) -> None:
        self._places[path] = self._file.seek(0, 2), pixels.shape
        self._file.write(pixels.tobytes())

    def __getitem__(self, path: Path) -> NDArray[np.uint8]:
        start, shape = self._places[path]
        self._file.seek(start)
        return np.frombuffer(self._file.read(int(np.prod(shape))), np.uint8).reshape(shape)

    def __iter__(self) -> Iterator[Path]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def close(self) -> None:
        self._file.close()
