"""Finished work on disk, so that a run resumes where it stopped and tables share what they can."""

import hashlib
import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from normocc.runtime.files import write_file

log = logging.getLogger("normocc")

_VERSION = 1  # Raise it when a change in the code changes what an entry would hold.
Tensors = dict[str, Tensor]


def fingerprint(*parts: object) -> str:
    """A short name for values whose `repr` says everything about them."""
    return hashlib.sha256(repr((_VERSION, *parts)).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Cache:
    """Safetensors files, each named by all that it depends on. They appear by rename, so always whole."""

    folder: Path

    def path(self, kind: str, key: str) -> Path:
        return self.folder / kind / f"{key}.safetensors"

    def write(self, kind: str, key: str, tensors: Tensors) -> None:
        write_file(
            self.path(kind, key), save({name: each.cpu().contiguous() for name, each in tensors.items()})
        )

    def get(self, kind: str, key: str, compute: Callable[[], Tensors]) -> Tensors:
        """The stored tensors, on the CPU. They are computed and stored first if absent or damaged."""
        path = self.path(kind, key)
        try:
            return load(path.read_bytes())
        except FileNotFoundError:
            pass
        except SafetensorError:
            log.warning("%s: this cache entry is damaged, so it is computed again.", path)
        self.write(kind, key, compute())
        return load(path.read_bytes())
