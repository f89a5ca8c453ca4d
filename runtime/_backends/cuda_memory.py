"""The CUDA context and buffers, through pycuda, or cuda-bindings where that is missing."""

import importlib
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from normocc.runtime._backends.gpu import (
    INSTALL_TENSORRT,
    dotted_version,
    driver_error,
    driver_version,
    no_gpu,
)
from normocc.runtime.errors import MissingBackendError


def import_driver() -> tuple[Any, dict[str, str]]:
    """`pycuda.driver` or its stand-in, and the version of the library behind it by name."""
    try:
        import pycuda
        import pycuda.driver as cuda
    except ImportError as error:
        if "libcuda.so" in str(error):
            raise no_gpu(error) from error
        # cuda-bindings comes with PyTorch too, and is slow to import, so a machine with no GPU is spared it.
        if driver_version() is None:
            raise no_gpu("there is no NVIDIA driver") from error
        try:
            version = importlib.import_module("cuda.bindings").__version__
            return importlib.import_module(f"{__package__}.cuda_driver"), {"cuda-bindings": version}
        except ImportError:
            raise MissingBackendError(
                f"pycuda cannot be imported ({error}), and nor can cuda-bindings. {INSTALL_TENSORRT}"
            ) from error
    return cuda, {"pycuda": pycuda.VERSION_TEXT}


class Gpu:
    """The first visible GPU and its primary context, the one that TensorRT and PyTorch use too."""

    def __init__(self) -> None:
        self.cuda, self.memory_library = import_driver()
        cuda = self.cuda
        try:
            cuda.init()
            device = cuda.Device(0)
        except cuda.Error as error:
            raise driver_error(error) from error
        self._context = device.retain_primary_context()
        self.conditions = {
            "device": device.name(),
            "compute_capability": "{}.{}".format(*device.compute_capability()),
            "cuda_driver": dotted_version(cuda.get_driver_version()),
        }
        # Boards of one name differ in these, and an engine is tuned to them.
        self.size = (device.get_attribute(cuda.device_attribute.MULTIPROCESSOR_COUNT), device.total_memory())

    @contextmanager
    def current(self) -> Iterator[None]:
        """Make the context current in this thread. A push left behind would abort Python at exit."""
        earlier = sys.exc_info()[1]
        self._context.push()
        try:
            yield
        except BaseException as failure:
            # A traceback's locals would keep GPU objects alive, to be freed later with no context current.
            error: BaseException | None = failure
            while error is not None and error is not earlier:
                traceback.clear_frames(error.__traceback__)
                error = error.__context__
            raise
        finally:
            self._context.pop()


@cache
def open_gpu() -> Gpu:
    """One for the life of the process: pycuda cannot release a context from another thread."""
    return Gpu()


class Buffer:
    """One tensor's pinned host array and its twin on the GPU. Every call needs the context current."""

    def __init__(self, cuda: Any) -> None:
        self._cuda = cuda
        self.host: Any = None
        self.device: Any = None

    def allocate(self, shape: tuple[int, ...], dtype: type) -> None:
        """Apart from construction, so that the owner can free half a buffer when memory runs out."""
        self.host = self._cuda.pagelocked_empty(shape, dtype)
        # CUDA aligns each allocation to 256 bytes, as TensorRT requires.
        self.device = self._cuda.mem_alloc(self.host.nbytes)

    def upload(self, count: int, stream: Any) -> None:
        """Queue a copy of the first `count` frames to the GPU."""
        self._cuda.memcpy_htod_async(self.device, self.host[:count], stream)

    def download(self, count: int, stream: Any) -> None:
        """Queue a copy of the first `count` frames to the host."""
        self._cuda.memcpy_dtoh_async(self.host[:count], self.device, stream)

    def free(self) -> None:
        # pycuda frees with the last reference. Its free() could leave an array over unmapped memory.
        self.host = self.device = None
