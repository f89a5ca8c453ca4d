"""The interface that every backend implements."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from normocc.runtime._imaging.on_gpu import GpuFrame
from normocc.runtime.errors import ImageError

Outputs = tuple[NDArray[np.float32], NDArray[np.float32] | None]


@dataclass(frozen=True)
class Options:
    threads: int | None
    max_batch: int
    cache_dir: Path


class DeviceTiming(NamedTuple):
    """One run by the GPU's own clock, in milliseconds. Their sum is trtexec's latency."""

    copy_in: float
    compute: float
    copy_out: float


class Backend(ABC):
    """Runs one graph. Built from `(ModelFile, Options)`; called by one thread at a time, but any thread."""

    name: str
    precision: str
    """Of the arithmetic, which a CPU backend may raise or lower from the graph's."""
    tolerance = 0.0
    """Replaces the card's tolerance if larger, for a backend that lowers the precision itself."""
    is_from_cache: bool | None = None
    """Whether it started from a compiled model in the cache; None if it keeps none."""
    further: Mapping[str, NDArray[np.float32]] = MappingProxyType({})
    """The graph's `further_outputs`, from the last run with maps. They belong to the caller too."""

    @abstractmethod
    def run(self, images: NDArray[np.uint8], with_map: bool = True) -> Outputs:
        """uint8 [N,H,W,3], N up to `max_batch`, to scores float32 [N] and maps float32 [N,H,W] or None.

        The outputs belong to the caller: a later run does not overwrite them.
        """

    @abstractmethod
    def conditions(self) -> dict[str, str]:
        """`device`, `threads` where it applies, and library versions, for a benchmark's record."""

    @abstractmethod
    def close(self) -> None:
        """Release everything. Calling it again does nothing."""

    def run_on_gpu(self, images: Sequence[GpuFrame], with_map: bool = True) -> Outputs:
        """The same for frames at the input size that are there already. They are not read after the call."""
        raise ImageError(
            f"frame: is on a GPU, where the {self.name} backend cannot read it. Use tensorrt or "
            "tensorrt-rtx, or copy it to the host."
        )

    def time_on_device(self, images: NDArray[np.uint8], with_map: bool = True) -> DeviceTiming | None:
        """Run once between GPU events; None, without running, where there are none."""
        return None

    def accept(self) -> None:  # noqa: B027
        """Called once the reference check has passed: the moment to cache what was compiled."""

    def discard_cached(self) -> bool:
        """Called when that check has failed. Whether a cached form was in use and is now gone."""
        return False
