"""Encoding each image once, whatever number of tables and variants use it."""

import copy
import hashlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from normocc.benchmarks.paper.cache import Cache, Tensors, fingerprint
from normocc.benchmarks.paper.tasks import Picture, Task
from normocc.runtime import ImageError, NormoccError
from normocc.runtime._cli.console import progress
from normocc.runtime._imaging.frames import to_input
from normocc.runtime._imaging.images import read_ahead
from normocc.train._model.network import Network

log = logging.getLogger("normocc")

_BATCH = 16


class _InBf16(nn.Module):
    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        for module in net.modules():
            if isinstance(module, nn.Conv2d):
                module.bfloat16()  # Autocast would cast frozen weights anew in every call.

    def forward(self, pixels: Tensor) -> Any:
        with torch.autocast(pixels.device.type, torch.bfloat16):
            return self.net(pixels)


class Features:
    """One encoder's maps, a float16 file an image, keyed on weights, layout, precision and content."""

    def __init__(self, network: Network, cache: Cache, device: torch.device, bf16: bool = False) -> None:
        self.network, self.cache, self.device = network, cache, device
        self.precision = "bf16" if bf16 else "fp16" if device.type == "cuda" else "fp32"
        self.unreadable: set[Path] = set()
        # The network itself stays on the CPU and in FP32, for export.
        self._working = replace(network, encoder=copy.deepcopy(network.encoder).to(device))
        if bf16:
            self._working.encoder.net = _InBf16(self._working.encoder.net)
        weights = hashlib.sha256()
        for value in network.encoder.state_dict().values():
            weights.update(value.numpy().tobytes())
        recipe, layout = network.recipe, network.layout
        self.key = fingerprint(
            recipe.encoder, recipe.features, weights.hexdigest(), layout.size, layout.box, self.precision
        )
        self._kind = f"features/{self.key}"
        self._vectors: dict[str, Tensors] = {}

    def prepare(self, task: Task) -> Task:
        """Encode what is not yet stored. Returns the task without the files that cannot be read."""
        lost: set[Picture] = set()
        stream = self._read_new([*task.train, *task.test_pictures], task.name, lost)
        while batch := list(islice(stream, _BATCH)):
            pictures, pixels = zip(*batch, strict=True)
            for picture, maps in zip(pictures, self._encode(np.stack(pixels)), strict=True):
                self.cache.write(self._kind, picture.digest, maps)
        task = task.without(lost)
        if len(task.train) < 2 or task.anomalous.all() or not task.anomalous.any():
            raise ImageError(
                f"{task.name}: needs two usable training images, and both normal and anomalous test images. "
                "Add them, or choose other categories with --only."
            )
        return task

    def maps(self, pictures: Sequence[Picture]) -> list[Tensor]:
        """float32 [N,C,h,w] on the device, coarse to fine, as `Network.encode` gives them."""
        stored = [self._load(picture) for picture in pictures]
        return [
            torch.stack([each[str(scale)] for each in stored]).to(self.device).float()
            for scale in range(len(stored[0]))
        ]

    def batches(self, pictures: Sequence[Picture]) -> Iterator[list[Tensor]]:
        size = 1024 if self.network.recipe.features == "pooled" else 4
        return (self.maps(pictures[start : start + size]) for start in range(0, len(pictures), size))

    def averaged(self, pictures: Sequence[Picture]) -> Tensor:
        """Each image's mean feature, float32 [N,D] on the device."""
        return torch.cat(
            [torch.cat([each.mean((2, 3)) for each in maps], 1) for maps in self.batches(pictures)]
        )

    def pixels(self, picture: Picture) -> NDArray[np.uint8]:
        """uint8 [H,W,3] at the network's input size."""
        return to_input(picture.read(), self.network.layout.size)

    def _read_new(
        self, pictures: list[Picture], title: str, lost: set[Picture]
    ) -> Iterator[tuple[Picture, NDArray[np.uint8]]]:
        def lose(picture: Picture, error: ImageError) -> None:
            lost.add(picture)
            if isinstance(picture.source, Path) and picture.source not in self.unreadable:
                self.unreadable.add(picture.source)
                log.error("%s", error)

        new = []
        for picture in pictures:
            try:
                if not self.cache.path(self._kind, picture.digest).exists():
                    new.append(picture)
            except ImageError as error:
                lose(picture, error)
        for picture, outcome in read_ahead(progress(new, f"Encoding {title}") if new else [], self.pixels):
            if isinstance(outcome, ImageError):
                lose(picture, outcome)
            else:
                yield picture, outcome

    def _encode(self, pixels: NDArray[np.uint8]) -> list[Tensors]:
        maps = [each.half().cpu() for each in self._working.encode(pixels)]
        if not all(each.abs().max().isfinite() for each in maps):
            raise NormoccError(
                f"{self.network.recipe.encoder} gives features past FP16's range. Choose another."
            )
        return [{str(scale): each[index] for scale, each in enumerate(maps)} for index in range(len(pixels))]

    def _load(self, picture: Picture) -> Tensors:
        maps = self._vectors.get(picture.digest) or self.cache.get(
            self._kind, picture.digest, lambda: self._encode(self.pixels(picture)[None])[0]
        )
        if self.network.recipe.features == "pooled":
            self._vectors[picture.digest] = maps  # Small, and every class is tested on the same images.
        return maps
