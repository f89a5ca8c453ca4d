"""Training on a GPU, with the numbers that the CPU and the exported graph would give."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch

from normocc.runtime.errors import NormoccError
from normocc.train._data.views import displaced
from normocc.train._model.encoders import Encoder
from normocc.train.checkpoint import Model

_APART = 0.01  # The share by which a device may differ from the CPU: what an FP16 export may.


def choose_device(name: str) -> torch.device:
    """`cpu`, `cuda`, or for `auto` CUDA when it is there."""
    if name not in ("auto", "cpu", "cuda"):
        raise NormoccError(f"Unknown device {name!r}. Use auto, cpu or cuda.")
    if name == "cuda" and not torch.cuda.is_available():
        raise NormoccError("PyTorch finds no CUDA device. Install the NVIDIA driver, or use --device cpu.")
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


def exactly() -> AbstractContextManager[None]:
    """By default cuDNN convolves in TF32, and the threshold would not fit the graph's features."""
    return torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False)


@contextmanager
def on_device(encoder: Encoder, device: torch.device) -> Iterator[None]:
    encoder.to(device)
    try:
        with torch.no_grad(), exactly():
            yield
    except RuntimeError as error:
        # On a CPU, PyTorch has no error type of its own for this.
        if isinstance(error, torch.OutOfMemoryError) or "allocate memory" in str(error):
            raise NormoccError(f"Out of memory on {device}. Use a smaller --size or larger tiles.") from error
        raise
    finally:
        encoder.cpu()


@torch.no_grad()
def check_against_cpu(model: Model, device: torch.device) -> None:
    """Refuse a model whose threshold came from scores that the CPU, and so the graph, would not give."""
    if device.type == "cpu":
        return
    network, extractor = model.network, model.scorer.extractor(model.network)
    frames = [displaced(each, network)[None] for each in model.samples.numpy()]

    def checks() -> torch.Tensor:
        """All of them, as a guard that never leaves the CPU may be the highest."""
        scorer = model.scorer.to(network.device)
        return torch.cat([scorer.inspect(extractor, each)[0] for each in frames])

    with on_device(network.encoder, device):
        there = checks()
    here = checks()
    error = float(((there - here).abs() / here.clamp(min=model.threshold)).max())
    if not error <= _APART:
        raise NormoccError(
            f"Scores on {device} differ from the CPU's by {error:.1%} (limit {_APART:.0%}), so the threshold "
            "would not fit the exported graph. Use --device cpu, or update the driver and PyTorch."
        )
