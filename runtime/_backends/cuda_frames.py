"""Filling an engine's input from frames that are on the GPU. c/src/cuda_frames.c is the twin of this."""

import ctypes
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from normocc.runtime._backends.cuda_graph import checked
from normocc.runtime._imaging.on_gpu import GpuFrame
from normocc.runtime._imaging.resize import Size
from normocc.runtime.errors import BackendError, ImageError

_BLOCK = (32, 8)
_PARAMETER_TYPES = (ctypes.c_longlong,) * 7
_INVALID_VALUE = 1
_NO_TIMING = 2  # CU_EVENT_DISABLE_TIMING


class FrameCopier:
    """Holds nothing until its first copy. Every call needs the context current."""

    def __init__(self, stream_handle: int, size: Size) -> None:
        try:
            from cuda.bindings import driver
        except ImportError as error:
            raise BackendError(
                f"Frames on the GPU need cuda-bindings ({error}). Run: pip install cuda-bindings"
            ) from error
        self._driver, self._stream, self._size = driver, driver.CUstream(stream_handle), size
        self._module: Any = None
        self._kernel: Any = None
        self._event: Any = None

    def check(self, frame: GpuFrame) -> None:
        """A kernel that touched other memory would end every use of CUDA in the process."""
        width, height = self._size
        reaches = (height - 1) * frame.down, (width - 1) * frame.across, 2 * frame.deeper
        attribute = self._driver.CUpointer_attribute.CU_POINTER_ATTRIBUTE_DEVICE_POINTER
        for end in min, max:
            address = frame.red + sum(end(each, 0) for each in reaches)
            answer = self._driver.cuPointerGetAttribute(attribute, max(address, 0))
            if int(answer[0]) == _INVALID_VALUE or int(checked(answer)) != address:
                raise ImageError(
                    "frame: does not lie in memory that this detector's GPU can read. "
                    "Check its pointer, its strides and its device."
                )

    def copy(self, frames: Sequence[GpuFrame], target: int) -> None:
        """Queue the frames' copies to uint8 [N,H,W,3] at `target`, each after the work on its own stream."""
        driver, (width, height) = self._driver, self._size
        if self._module is None:
            text = Path(__file__).with_name("to_rgb.ptx").read_bytes()
            self._module = checked(driver.cuModuleLoadData(text + b"\0"))
        if self._kernel is None:
            self._kernel = checked(driver.cuModuleGetFunction(self._module, b"to_rgb"))
        if self._event is None:
            self._event = checked(driver.cuEventCreate(_NO_TIMING))
        for stream in dict.fromkeys(frame.stream for frame in frames):
            checked(driver.cuEventRecord(self._event, driver.CUstream(stream)))
            checked(driver.cuStreamWaitEvent(self._stream, self._event, 0))
        grid = -(-width // _BLOCK[0]), -(-height // _BLOCK[1])
        for index, frame in enumerate(frames):
            values = (target + 3 * width * height * index, *frame[:4], width, height)
            parameters = (values, _PARAMETER_TYPES)
            checked(driver.cuLaunchKernel(self._kernel, *grid, 1, *_BLOCK, 1, 0, self._stream, parameters, 0))

    def free(self) -> None:
        if self._event is not None:
            self._driver.cuEventDestroy(self._event)
        if self._module is not None:
            self._driver.cuModuleUnload(self._module)
        self._module = self._kernel = self._event = None
