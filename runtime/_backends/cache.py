"""A cache of compiled models that processes can share and that survives a damaged entry."""

import hashlib
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from normocc.runtime.errors import NormoccError
from normocc.runtime.files import writing

log = logging.getLogger("normocc")
_DIGEST_BYTES = 32


class CacheEntry:
    """One file, named by everything that the compiled model depends on, and led by its own checksum.

    Entries appear by rename, so no lock is needed: at worst two processes compile the same model.
    c/src/cache_file.c names and writes them alike.
    """

    def __init__(self, folder: Path, kind: str, key: Sequence[str]) -> None:
        digest = hashlib.sha256("\n".join(key).encode()).hexdigest()
        self.path = folder / f"{kind}-{digest[:32]}.bin"

    def read(self) -> bytes | None:
        """The stored bytes, or None if they are absent or damaged."""
        content = self.read_array()
        return None if content is None else content.tobytes()

    def read_array(self) -> NDArray[np.uint8] | None:
        """The same in memory that a runtime can use with no copy."""
        try:
            with open(self.path, "rb") as file:
                digest, content = file.read(_DIGEST_BYTES), np.fromfile(file, np.uint8)
        except OSError:
            return None
        if hashlib.sha256(content.data).digest() != digest:
            log.warning("%s: this cache entry is damaged, so the model is compiled again.", self.path)
            return None
        return content

    def write(self, content: bytes | memoryview) -> None:
        """Store bytes. A cache that cannot be written costs start-up time only, so it is a warning."""
        try:
            with writing(self.path) as file:
                file.writelines((hashlib.sha256(content).digest(), content))
        except NormoccError as error:
            log.warning("The next start will compile again. Set NORMOCC_CACHE to move the cache. %s", error)

    def remove(self) -> bool:
        """Whether it was there and is gone."""
        try:
            self.path.unlink()
        except OSError:
            return False
        return True
