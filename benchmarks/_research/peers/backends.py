"""Running a peer's graph on whichever CPU backend is fastest for it."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from normocc.benchmarks.speed.latency import Latency, Schedule, clocked, interleave
from normocc.runtime import BackendError
from normocc.runtime._backends.openvino import open_core
from normocc.runtime._backends.ort import import_onnxruntime
from normocc.runtime.errors import MissingBackendError

log = logging.getLogger("normocc")
Run = Callable[[], Any]
_TRIAL = Schedule(seconds=0.4, runs=3, warmup=0.1)


class Choice(NamedTuple):
    backend: str
    run: Run
    trials_ms: dict[str, float]
    """The p50 of a short trial on each backend that works."""


def _input(shape: Any) -> NDArray[np.float32]:
    return np.random.default_rng(0).random(tuple(shape), np.float32)


def _onnxruntime(graph: Path, threads: int | None) -> Run:
    ort = import_onnxruntime("cpu")
    settings = ort.SessionOptions()
    settings.intra_op_num_threads, settings.log_severity_level = threads or 0, 4
    session = ort.InferenceSession(str(graph), settings, providers=["CPUExecutionProvider"])
    return partial(session.run, None, {"image": _input(session.get_inputs()[0].shape)})


def _openvino(graph: Path, threads: int | None, arithmetic: str) -> Run:
    core = open_core()
    if arithmetic == "bf16" and "BF16" not in core.get_property("CPU", "OPTIMIZATION_CAPABILITIES"):
        raise MissingBackendError("This CPU has no BF16 instructions.")
    settings = {
        "INFERENCE_PRECISION_HINT": arithmetic,
        "PERFORMANCE_HINT": "LATENCY",
        "ENABLE_CPU_PINNING": False,
        "INFERENCE_NUM_THREADS": threads or 0,
    }
    request = core.compile_model(str(graph), "CPU", settings).create_infer_request()
    image = request.get_input_tensor().data
    image[...] = _input(image.shape)
    return partial(request.infer, share_outputs=True)


_BACKENDS: dict[str, Callable[[Path, int | None], Run]] = {
    "cpu": _onnxruntime,
    "openvino": partial(_openvino, arithmetic="f32"),
    "openvino-bf16": partial(_openvino, arithmetic="bf16"),
}


def fastest_backend(graph: Path, threads: int | None) -> Choice:
    """Try each backend briefly. A peer may have BF16 without any check of its scores, unlike our models."""
    runs = {}
    for name, load in _BACKENDS.items():
        try:
            run = load(graph, threads)
            run()
            runs[name] = run
        except Exception as error:  # The runtimes' errors share no base class.
            log.warning("%s: passing over %s, so this peer may not be at its best: %s", graph, name, error)
    if not runs:
        raise BackendError(f"{graph}: no backend can run it. Delete it, and it will be exported again.")
    samples = interleave({name: clocked(run) for name, run in runs.items()}, _TRIAL)
    trials = {name: Latency(tuple(times)).p50 for name, times in samples.items()}
    best = min(trials, key=trials.__getitem__)
    return Choice(best, runs[best], trials)
