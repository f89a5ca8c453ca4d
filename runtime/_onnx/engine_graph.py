"""The part of a model that an engine depends on: the graph, without the card or the threshold.

A guarded graph of format 2 holds its threshold in one constant. The engine takes that as a second
input, so that one engine serves every threshold. Field numbers are those of onnx.proto.
"""

from typing import NamedTuple

import numpy as np

from normocc.runtime._onnx.protobuf import GRAPH_FIELD, METADATA_FIELD, bodies, encode, fields
from normocc.runtime.model_file import ModelFile

THRESHOLD = "threshold"
"""The name of that constant, float32 [1,1]."""
_INITIALIZER = 5  # GraphProto.initializer
_INPUT = 11  # GraphProto.input
_NAME = 8  # TensorProto.name
_RAW_DATA = 9  # TensorProto.raw_data


class EngineGraph(NamedTuple):
    content: bytes
    threshold: float | None
    """The value for the second input, if there is one."""


def engine_graph(model: ModelFile) -> EngineGraph:
    kept: list[bytes | memoryview] = []
    threshold = None
    for each in fields(bodies(model.content)[GRAPH_FIELD]):
        tensor = bodies(each.body) if each.number == _INITIALIZER else {}
        if tensor.get(_NAME) == THRESHOLD.encode():
            threshold = np.frombuffer(tensor[_RAW_DATA], "<f4").item()
        else:
            kept.append(each.whole)
    if threshold is not None:
        shape = encode(*[(1, encode((1, 1)))] * 2)
        kept.append(encode((_INPUT, encode((1, THRESHOLD), (2, encode((1, encode((1, 1), (2, shape)))))))))
    others = [
        each.whole for each in fields(model.content) if each.number not in (GRAPH_FIELD, METADATA_FIELD)
    ]
    return EngineGraph(b"".join([*others, encode((GRAPH_FIELD, b"".join(kept)))]), threshold)
