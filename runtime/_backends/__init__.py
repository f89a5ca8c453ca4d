"""Choosing a backend, and proving it before it scores a part.

`base.py` is the interface; the rest is TensorRT, CUDA, OpenVINO and ONNX Runtime. Never imports `detector`.
"""

import importlib
import logging
import os

from normocc.runtime._backends import reference
from normocc.runtime._backends.advice import advise
from normocc.runtime._backends.base import Backend, Options
from normocc.runtime.errors import BackendError, MissingBackendError
from normocc.runtime.model_file import ModelFile

log = logging.getLogger("normocc")

# ONNX Runtime reports to Microsoft as it loads, before its own switch can be reached.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

# Fastest first. Modules are imported on demand, so a device needs only the library it uses.
_CLASSES = {
    "tensorrt": ("tensorrt", "TensorRTBackend"),
    "tensorrt-rtx": ("tensorrt_rtx", "TensorRTRtxBackend"),
    "cuda": ("ort_cuda", "CudaBackend"),
    "openvino-bf16": ("openvino", "OpenVinoBf16Backend"),
    "openvino": ("openvino", "OpenVinoBackend"),
    "cpu": ("ort", "CpuBackend"),
}
BACKENDS = tuple(_CLASSES)


def open_backend(name: str, model: ModelFile, options: Options) -> Backend:
    """The named backend, or for `auto` the fastest that works, checked against the stored references."""
    if name != "auto" and name not in _CLASSES:
        raise BackendError(f"Unknown backend {name!r}. Use auto, {', '.join(BACKENDS)}.")
    backend = _open_fastest(model, options) if name == "auto" else open_checked(name, model, options)[0]
    advise(backend.name, name == "auto", model.card.precision)
    return backend


def open_checked(name: str, model: ModelFile, options: Options) -> tuple[Backend, float]:
    module, class_name = _CLASSES[name]
    backend: Backend = getattr(importlib.import_module(f"{__name__}.{module}"), class_name)(model, options)
    try:
        error = reference.check_references(backend, model)
        backend.accept()
    except BaseException as failure:
        backend.close()
        if isinstance(failure, reference.WrongOutputsError) and backend.discard_cached():
            log.warning(
                "The cached form of %s gives wrong outputs on %s, so it is built again.", model.name, name
            )
            return open_checked(name, model, options)
        raise
    return backend, error


def _open_fastest(model: ModelFile, options: Options) -> Backend:
    missing: list[str] = []
    refusals: list[str] = []
    for name in BACKENDS:
        try:
            backend, error = open_checked(name, model, options)
        except BackendError as failure:
            is_missing = isinstance(failure, MissingBackendError)
            (missing if is_missing else refusals).append(f"  {name}: {failure}")
            if not is_missing:
                log.warning("Passing over %s: %s", name, failure)
            continue
        if backend.tolerance:
            log.warning(
                "Backend: %s. auto lowered the precision to %s, which is within %.2f%% of the stored "
                "references. Name a backend to keep the graph's own.",
                name,
                backend.precision.upper(),
                100 * error,
            )
        else:
            log.info("Backend: %s (%s)", name, backend.precision.upper())
        return backend
    # If the backends that are here refuse the file, installing another would not mend it.
    raise BackendError("\n".join([f"{model.name}: no backend can run it.", *(refusals or missing)]))
