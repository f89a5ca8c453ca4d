"""The part of `pycuda.driver` that the TensorRT backend uses, over cuda-bindings, which needs no compiler.

As in pycuda, an object is freed with its last reference, and the context must be current then.
"""

import ctypes
import math
import weakref
from typing import Any

import numpy as np
from cuda.bindings import driver
from numpy.typing import NDArray

from normocc.runtime._backends.cuda_graph import checked

Error = RuntimeError


class device_attribute:
    MULTIPROCESSOR_COUNT = driver.CUdevice_attribute.CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT


def _freed_with(owner: object, free: Any, handle: Any) -> Any:
    weakref.finalize(owner, free, handle).atexit = False
    return handle


def init() -> None:
    checked(driver.cuInit(0))


def get_driver_version() -> int:
    return int(checked(driver.cuDriverGetVersion()))


class Context:
    def __init__(self, handle: Any) -> None:
        self._handle = handle

    def push(self) -> None:
        checked(driver.cuCtxPushCurrent(self._handle))

    def pop(self) -> None:
        checked(driver.cuCtxPopCurrent())


class Device:
    def __init__(self, number: int) -> None:
        self._handle = checked(driver.cuDeviceGet(number))

    def name(self) -> str:
        return bytes(checked(driver.cuDeviceGetName(256, self._handle))).partition(b"\0")[0].decode()

    def get_attribute(self, attribute: Any) -> int:
        return int(checked(driver.cuDeviceGetAttribute(attribute, self._handle)))

    def compute_capability(self) -> tuple[int, int]:
        return (
            self.get_attribute(driver.CUdevice_attribute.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR),
            self.get_attribute(driver.CUdevice_attribute.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR),
        )

    def total_memory(self) -> int:
        return int(checked(driver.cuDeviceTotalMem(self._handle)))

    def retain_primary_context(self) -> Context:
        return Context(checked(driver.cuDevicePrimaryCtxRetain(self._handle)))


class Stream:
    def __init__(self, flags: int) -> None:
        self.stream = _freed_with(self, driver.cuStreamDestroy, checked(driver.cuStreamCreate(flags)))
        self.handle = int(self.stream)

    def synchronize(self) -> None:
        checked(driver.cuStreamSynchronize(self.stream))


class Event:
    def __init__(self) -> None:
        self.event = _freed_with(self, driver.cuEventDestroy, checked(driver.cuEventCreate(0)))

    def record(self, stream: Stream) -> None:
        checked(driver.cuEventRecord(self.event, stream.stream))

    def time_till(self, end: "Event") -> float:
        return float(checked(driver.cuEventElapsedTime(self.event, end.event)))


class DeviceAllocation:
    def __init__(self, size: int) -> None:
        self._address = int(_freed_with(self, driver.cuMemFree, checked(driver.cuMemAlloc(size))))

    def __int__(self) -> int:
        return self._address


mem_alloc = DeviceAllocation


def pagelocked_empty(shape: tuple[int, ...], dtype: type) -> NDArray[Any]:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    address = checked(driver.cuMemHostAlloc(size, 0))
    memory = (ctypes.c_uint8 * size).from_address(int(address))
    _freed_with(memory, driver.cuMemFreeHost, address)
    return np.frombuffer(memoryview(memory), dtype).reshape(shape)


def memcpy_htod_async(target: DeviceAllocation, source: NDArray[Any], stream: Stream) -> None:
    checked(driver.cuMemcpyHtoDAsync(int(target), source.ctypes.data, source.nbytes, stream.stream))


def memcpy_dtoh_async(target: NDArray[Any], source: DeviceAllocation, stream: Stream) -> None:
    checked(driver.cuMemcpyDtoHAsync(target.ctypes.data, int(source), target.nbytes, stream.stream))
