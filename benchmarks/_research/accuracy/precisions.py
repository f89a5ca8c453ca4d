"""Whether lower precisions give the verdicts of FP32, and pass the check that a device makes."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import onnx

from normocc.benchmarks._research.accuracy.bf16 import imitate_bf16
from normocc.export.exporting import export
from normocc.runtime._backends.advice import has_bf16
from normocc.runtime._backends.openvino import OpenVinoBf16Backend
from normocc.train.checkpoint import Model


class Lowered(NamedTuple):
    label: str
    graph: Path
    backend: str


def lowered(model: Model, good: Path, scratch: Path) -> Iterator[Lowered]:
    """Each precision, on a backend that is not the one that made its references."""
    graph = scratch / "lowered.onnx"
    export(model, graph, "fp16")
    yield Lowered("FP16", graph, "cpu")
    export(model, graph)
    if has_bf16():
        yield Lowered("BF16", graph, "openvino-bf16")
    else:
        imitation = imitate_bf16(onnx.load(graph))
        for entry in imitation.metadata_props:
            if entry.key == "normocc.tolerance":
                entry.value = str(OpenVinoBf16Backend.tolerance)
        onnx.save(imitation, graph)
        yield Lowered("imitated BF16", graph, "cpu")
    export(model, graph, "int8", calibration=good)
    yield Lowered("INT8", graph, "openvino")
