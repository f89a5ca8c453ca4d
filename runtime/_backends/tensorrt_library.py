"""Importing TensorRT, and hearing why it failed: its calls return only None or False."""

import importlib
import logging
import re
from collections import deque
from functools import cache
from typing import Any

from normocc.runtime._backends.gpu import INSTALL_RTX, INSTALL_TENSORRT
from normocc.runtime.errors import MissingBackendError

log = logging.getLogger("normocc")
_PRODUCTS = {
    "tensorrt": ("TensorRT", (8, 6), INSTALL_TENSORRT),
    "tensorrt-rtx": ("TensorRT-RTX", (1, 4), INSTALL_RTX),
}


class StartError(RuntimeError):
    """TensorRT failed before it saw the model."""


class Library:
    """A backend's module, and the logger that all its objects share and must not outlive."""

    def __init__(self, backend: str = "tensorrt") -> None:
        title, oldest, cure = _PRODUCTS[backend]
        try:
            trt: Any = importlib.import_module(backend.replace("-", "_"))
        except (ImportError, OSError) as error:
            raise MissingBackendError(f"{title} cannot be imported ({error}). {cure}") from error
        numbers = re.findall(r"\d+", trt.__version__)[:3]
        if tuple(map(int, numbers)) < oldest:
            raise MissingBackendError(
                f"{title} {trt.__version__} is too old. Install {oldest[0]}.{oldest[1]} or later."
            )
        self.release = f"{backend} {'.'.join(numbers)}"
        errors: deque[str] = deque(maxlen=3)
        warnings: deque[str] = deque(maxlen=3)

        class Logger(trt.ILogger):
            def __init__(self) -> None:
                trt.ILogger.__init__(self)

            def log(self, severity: Any, message: str) -> None:
                if int(severity) <= int(trt.ILogger.Severity.ERROR):
                    errors.append(message.strip())
                elif int(severity) == int(trt.ILogger.Severity.WARNING):
                    warnings.append(message.strip())
                log.debug("TensorRT: %s", message)

        self.trt = trt
        self.logger = Logger()
        self._errors, self._warnings = errors, warnings

    def take_errors(self) -> str:
        """What TensorRT has logged as errors since the last call."""
        text = "; ".join(self._errors.copy())
        self._errors.clear()
        return text

    def create(self, kind: str, *arguments: Any) -> Any:
        """A Builder, Runtime or OnnxParser. The binding's own error says nothing of the cause."""
        self._errors.clear()
        self._warnings.clear()
        try:
            return getattr(self.trt, kind)(*arguments, self.logger)
        except TypeError as error:
            # Some releases log a CUDA failure as a mere warning.
            cause = "; ".join(filter(None, [*dict.fromkeys(self._warnings.copy()), self.take_errors()]))
            raise StartError(f"creating a {kind}: {cause or error}") from error

    def require(self, result: Any, step: str) -> Any:
        """Pass on the result of a TensorRT call, or raise with the logged cause if it is None or False."""
        if result is None or result is False:
            raise RuntimeError(f"{step}: {self.take_errors() or 'no cause was logged'}")
        return result


@cache
def open_library(backend: str = "tensorrt") -> Library:
    """One for the life of the process, as TensorRT keeps the first logger that it is given."""
    return Library(backend)
