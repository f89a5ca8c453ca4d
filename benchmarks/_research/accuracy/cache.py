"""Encoder outputs on disk, so that a trial of anything after the encoder takes minutes."""

import hashlib
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from normocc.runtime.files import write_file
from normocc.train._model import features
from normocc.train._model.features import Encoded
from normocc.train._model.network import Network


@contextmanager
def cached_encoder(folder: Path) -> Iterator[None]:
    """Within this, guarded trainings with no cascade encode a window only once.

    Entries are float16, as training keeps them. An entry is named by its pixels and by what the encoder
    makes of a fixed picture, so a change in the weights or in the encoder's code never meets an old one.
    """
    encode = features.encode
    marks: weakref.WeakKeyDictionary[torch.nn.Module, bytes] = weakref.WeakKeyDictionary()

    def cached(network: Network, windows: Tensor) -> Encoded:
        if network.encoder not in marks:
            probe = (torch.arange(windows[0].numel()) % 251).to(torch.uint8).view_as(windows[:1])
            marks[network.encoder] = b"".join(each.numpy().tobytes() for each in encode(network, probe))
        mark = hashlib.sha256(marks[network.encoder]).digest()
        paths = [
            folder / hashlib.sha256(mark + each.float().round().byte().numpy().tobytes()).hexdigest()[:32]
            for each in windows
        ]
        entries = {index: entry for index, path in enumerate(paths) if (entry := _read(path))}
        if missing := [index for index in range(len(paths)) if index not in entries]:
            for index, *parts in zip(missing, *encode(network, windows[missing]), strict=True):
                entries[index] = {
                    name: part.half().contiguous() for name, part in zip(Encoded._fields, parts, strict=True)
                }
                write_file(paths[index], save(entries[index]))
        return Encoded(
            *(
                torch.stack([entries[index][name] for index in range(len(paths))]).float()
                for name in Encoded._fields
            )
        )

    with mock.patch.object(features, "encode", cached):
        yield


def _read(path: Path) -> dict[str, Tensor] | None:
    try:
        return load(path.read_bytes())
    except (FileNotFoundError, SafetensorError):
        return None
