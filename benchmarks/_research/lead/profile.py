"""Where a graph's time goes, by OpenVINO's own counters."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from normocc.runtime._backends.openvino import open_core
from normocc.runtime.model_file import open_model

_RUNS = 30
_PRODUCTS = ("FullyConnected", "Convolution")
_GROUPS = {
    "stem": "pixels and embedding",
    "pixels": "pixels and embedding",
    "head": "modes and screen",
    "distance": "modes and screen",
    "screen": "modes and screen",
    "lesson": "modes and screen",
    "guards": "guards and map",
    "result": "guards and map",
}


class Profile(NamedTuple):
    milliseconds: dict[str, float]
    """For a frame in FP32, by part of the graph."""
    layers: int
    """How many ran, after fusion. On a GPU each is a launch, which can cost more than its arithmetic."""


def profile(graph: Path, threads: int | None) -> Profile:
    core, file = open_core(), open_model(graph)
    model = core.read_model(file.content)
    model.reshape([1, *file.card.input_size[::-1], 3])
    settings = {"PERF_COUNT": True, "INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": threads or 0}
    request = core.compile_model(model, "CPU", settings).create_infer_request()
    request.get_input_tensor().data[...] = 128
    for _ in range(_RUNS):
        request.infer()
    microseconds: Counter[str] = Counter()
    for node in request.profiling_info:  # Each is a mean over the runs.
        rest = "encoder's layers" if node.node_type.startswith(_PRODUCTS) else "attention and norms"
        microseconds[_GROUPS.get(node.node_name.partition("/")[0], rest)] += round(
            1e6 * node.real_time.total_seconds()
        )
    layers = sum(bool(node.real_time) for node in request.profiling_info)
    return Profile({name: total / 1000 for name, total in microseconds.most_common()}, layers)
