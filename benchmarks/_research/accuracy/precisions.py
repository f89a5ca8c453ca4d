"""Whether lower precisions give the verdicts of FP32, and pass the check that a device makes."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from normocc.export.exporting import export
from normocc.runtime._backends.advice import has_bf16
from normocc.train.checkpoint import Model


class Lowered(NamedTuple):
    label: str
    graph: Path
    backend: str


def lowered(model: Model, good: Path, scratch: Path) -> Iterator[Lowered]:
    """Each precision that this CPU has, on a backend that is not the one that made its references."""
    graph = scratch / "lowered.onnx"
    export(model, graph, "fp16")
    yield Lowered("FP16", graph, "cpu")
    if has_bf16():
        export(model, graph)
        yield Lowered("BF16", graph, "openvino-bf16")
    export(model, graph, "int8", calibration=good)
    yield Lowered("INT8", graph, "openvino")
