"""The calls of `cuda.bindings.driver` for CUDA graphs and for frames on the GPU.

Each returns a status, then any value.
"""

import enum as _enum
import threading as _threading
from functools import partial as _partial

from tests.gpu_doubles import machine as _machine
from tests.gpu_doubles import ptx as _ptx


class CUresult(_enum.IntEnum):
    CUDA_SUCCESS = 0
    CUDA_ERROR_INVALID_VALUE = 1
    CUDA_ERROR_STREAM_CAPTURE_INVALIDATED = 901
    CUDA_ERROR_UNKNOWN = 999


class CUstreamCaptureMode(_enum.IntEnum):
    CU_STREAM_CAPTURE_MODE_GLOBAL = 0
    CU_STREAM_CAPTURE_MODE_THREAD_LOCAL = 1


class CUpointer_attribute(_enum.IntEnum):
    CU_POINTER_ATTRIBUTE_DEVICE_POINTER = 3


class CUmodule:
    _work = None


class CUevent:
    _work = None


class CUstream:
    def __init__(self, init_value=0):
        self._handle = init_value


class CUgraph:
    _work = None


class CUgraphExec:
    _work = None


def _make(kind, work):
    _machine.current.count(kind.__name__, 1)
    graph = kind()
    graph._work = work
    return CUresult.CUDA_SUCCESS, graph


def _work_of(graph, kind):
    _machine.current.require(
        isinstance(graph, kind) and graph._work is not None, f"not a live {kind.__name__}"
    )
    return graph._work


def _destroy(graph, kind):
    _work_of(graph, kind)
    graph._work = None
    _machine.current.destroyed(kind.__name__)
    return (CUresult.CUDA_SUCCESS,)


def cuStreamBeginCapture(hStream, mode):
    machine = _machine.current
    if machine.enter("cuStreamBeginCapture"):
        return (CUresult.CUDA_ERROR_UNKNOWN,)
    queue = machine.queue(hStream._handle)
    machine.require(not queue.capture, "a capture begins inside another")
    is_global = mode is CUstreamCaptureMode.CU_STREAM_CAPTURE_MODE_GLOBAL
    queue.capture = _machine.Capture(_threading.get_ident(), is_global)
    return (CUresult.CUDA_SUCCESS,)


def cuStreamEndCapture(hStream):
    machine = _machine.current
    queue = machine.queue(hStream._handle)
    capture, queue.capture = queue.capture, None
    machine.require(capture and capture.thread == _threading.get_ident(), "this thread began no capture")
    if machine.enter("cuStreamEndCapture") or capture.spoiled:
        return CUresult.CUDA_ERROR_STREAM_CAPTURE_INVALIDATED, None
    return _make(CUgraph, capture.work)


def cuGraphInstantiate(hGraph, flags):
    if _machine.current.enter("cuGraphInstantiate"):
        return CUresult.CUDA_ERROR_UNKNOWN, None
    return _make(CUgraphExec, _work_of(hGraph, CUgraph))


def cuGraphLaunch(hGraphExec, hStream):
    if _machine.current.enter("cuGraphLaunch"):
        return (CUresult.CUDA_ERROR_UNKNOWN,)
    for work in _work_of(hGraphExec, CUgraphExec):
        _machine.current.submit(hStream._handle, work)
    return (CUresult.CUDA_SUCCESS,)


def cuGraphDestroy(hGraph):
    return _destroy(hGraph, CUgraph)


def cuGraphExecDestroy(hGraphExec):
    return _destroy(hGraphExec, CUgraphExec)


def cuPointerGetAttribute(attribute, ptr):
    machine = _machine.current
    if machine.enter("cuPointerGetAttribute"):
        return CUresult.CUDA_ERROR_UNKNOWN, None
    if not machine.holds(ptr):
        return CUresult.CUDA_ERROR_INVALID_VALUE, None
    return CUresult.CUDA_SUCCESS, ptr


def cuModuleLoadData(image):
    if _machine.current.enter("cuModuleLoadData"):
        return CUresult.CUDA_ERROR_UNKNOWN, None
    _machine.current.require(image.endswith(b"\0"), "the text has no end")
    return _make(CUmodule, image.decode("ascii"))


def cuModuleUnload(hmod):
    return _destroy(hmod, CUmodule)


def cuModuleGetFunction(hmod, name):
    if _machine.current.enter("cuModuleGetFunction") or f".entry {name.decode()}(" not in hmod._work:
        return CUresult.CUDA_ERROR_UNKNOWN, None
    return CUresult.CUDA_SUCCESS, hmod


def cuLaunchKernel(
    f,
    gridDimX,
    gridDimY,
    gridDimZ,
    blockDimX,
    blockDimY,
    blockDimZ,
    sharedMemBytes,
    hStream,
    kernelParams,
    extra,
):
    machine = _machine.current
    if machine.enter("cuLaunchKernel"):
        return (CUresult.CUDA_ERROR_UNKNOWN,)
    sides = (gridDimX, gridDimY, gridDimZ), (blockDimX, blockDimY, blockDimZ)
    run = _partial(_ptx.run_kernel, machine, _work_of(f, CUmodule), *sides, kernelParams[0])
    machine.submit(hStream._handle, _machine.Work(run, []))
    return (CUresult.CUDA_SUCCESS,)


def cuEventCreate(Flags):
    if _machine.current.enter("cuEventCreate"):
        return CUresult.CUDA_ERROR_UNKNOWN, None
    return _make(CUevent, [])


def cuEventDestroy(hEvent):
    return _destroy(hEvent, CUevent)


def cuEventRecord(hEvent, hStream):
    if _machine.current.enter("cuEventRecord"):
        return (CUresult.CUDA_ERROR_UNKNOWN,)
    _work_of(hEvent, CUevent)[:] = [hStream._handle]
    return (CUresult.CUDA_SUCCESS,)


def cuStreamWaitEvent(hStream, hEvent, Flags):
    machine, [theirs] = _machine.current, _work_of(hEvent, CUevent)
    if machine.enter("cuStreamWaitEvent"):
        return (CUresult.CUDA_ERROR_UNKNOWN,)
    if theirs != _machine.DEFAULT_STREAM:
        machine.submit(hStream._handle, _machine.Work(_partial(machine.drain, theirs), []))
    return (CUresult.CUDA_SUCCESS,)
