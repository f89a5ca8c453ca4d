"""A loaded TensorRT engine and everything that it holds on the GPU."""

import contextlib
import logging
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from normocc.runtime._backends.base import DeviceTiming, Outputs
from normocc.runtime._backends.cuda_frames import FrameCopier
from normocc.runtime._backends.cuda_graph import Replay
from normocc.runtime._backends.cuda_memory import Buffer, Gpu
from normocc.runtime._backends.tensorrt_library import Library
from normocc.runtime._imaging.on_gpu import GpuFrame
from normocc.runtime._onnx.engine_graph import THRESHOLD

# CU_STREAM_NON_BLOCKING: other code's work on the default stream neither delays ours nor spoils a capture.
_NON_BLOCKING = 1
_MOST_SLOTS = 4
"""Each holds the engine's working memory."""
_log = logging.getLogger("normocc")


@dataclass
class _Slot:
    """A CUDA graph is valid only while its context keeps its shape, so each batch size has a context."""

    context: Any
    shape: tuple[int, ...] = ()
    """Of the last run, if that ended well."""


class Runner:
    """Holds nothing until `load`, and can be released at any point after that."""

    def __init__(self, gpu: Gpu, library: Library) -> None:
        self._gpu, self._library = gpu, library
        # Release at exit can meet a run in a daemon thread.
        self._lock = threading.Lock()
        self._runtime: Any = None
        self._engine: Any = None
        self._further: list[str] = []
        self.further: dict[str, NDArray[np.float32]] = {}
        self._slots: list[_Slot] = []
        self._most_slots = _MOST_SLOTS
        self._stream: Any = None
        self._replay: Any = None
        self._copier: FrameCopier | None = None
        self._events: list[Any] = []
        self._buffers: dict[str, Buffer] = {}

    @property
    def replay_state(self) -> str:
        return str(self._replay.state)

    def load(self, plan: bytes) -> bool:
        """Deserialise an engine; False if TensorRT refuses it."""
        with self._gpu.current():
            if self._runtime is None:
                self._runtime = self._library.create("Runtime")
            self._engine = self._runtime.deserialize_cuda_engine(plan)
        return self._engine is not None

    def allocate(
        self,
        largest: tuple[int, ...],
        map_shape: tuple[int, int] | None = None,
        threshold: float | None = None,
        further: Mapping[str, tuple[int, ...]] | None = None,
    ) -> None:
        """Make the stream, and buffers for inputs up to `largest`, [N,H,W,3], once for all runs.

        `threshold` is the engine's second input, if it has one. `further` are its `further_outputs`.
        """
        count, types, cuda = largest[0], self._library.trt.DataType, self._gpu.cuda
        tensors = {
            "image": (largest, np.uint8, types.UINT8),
            "score": ((count, 1), np.float32, types.FLOAT),
            "anomaly_map": ((count, 1, *(map_shape or largest[1:3])), np.float32, types.FLOAT),
        }
        self._further = list(further or ())
        tensors |= {name: ((count, *each), np.float32, types.FLOAT) for name, each in (further or {}).items()}
        if threshold is not None:
            tensors[THRESHOLD] = ((1, 1), np.float32, types.FLOAT)
        self._buffers = {name: Buffer(cuda) for name in tensors}
        with self._gpu.current():
            names = [self._engine.get_tensor_name(index) for index in range(self._engine.num_io_tensors)]
            if sorted(names) != sorted(tensors):
                raise RuntimeError(f"its tensors are {', '.join(names)}, not {', '.join(tensors)}")
            for name, (shape, dtype, _) in tensors.items():
                self._buffers[name].allocate(shape, dtype)
            self._slots.append(_Slot(self._library.require(self._new_context(), "creating a context")))
            self._library.require(
                self._slots[0].context.set_input_shape("image", largest), "setting the input's shape"
            )
            for name, (shape, _, engine_type) in tensors.items():
                # TensorRT takes bare addresses, so it would write past a buffer that is too small.
                found = (
                    tuple(self._slots[0].context.get_tensor_shape(name)),
                    self._engine.get_tensor_dtype(name),
                )
                if found != (shape, engine_type):
                    raise RuntimeError(
                        f"{name} is {found[1].name} {found[0]}, not {engine_type.name} {shape}"
                    )
            self._stream = cuda.Stream(_NON_BLOCKING)
            self._replay = Replay(self._stream.handle)
            for _ in range(len(DeviceTiming._fields) + 1):
                self._events.append(cuda.Event())
            if threshold is not None:
                self._buffers[THRESHOLD].host[:] = threshold
                try:
                    self._buffers[THRESHOLD].upload(1, self._stream)
                finally:
                    self._stream.synchronize()

    def _bare_context(self) -> Any:
        return self._engine.create_execution_context()

    def _new_context(self) -> Any:
        """An execution context on our buffers, or None if there is no memory for one."""
        context = self._bare_context()
        for name, buffer in self._buffers.items() if context is not None else ():
            self._library.require(context.set_tensor_address(name, int(buffer.device)), f"binding {name}")
        return context

    def _take_slot(self, shape: tuple[int, ...]) -> None:
        """Put last the slot for `shape`: its own, an idle one, a new one, or else the least recently used."""
        shapes = [each.shape for each in self._slots]
        if shape in shapes or () in shapes:
            index = shapes.index(shape if shape in shapes else ())
        elif len(shapes) < self._most_slots and self._replay.state == "on" and self._add_slot():
            index = -1
        else:
            index = 0
        self._slots.append(self._slots.pop(index))

    def _add_slot(self) -> bool:
        if (context := self._new_context()) is None:
            _log.warning(
                "Batch sizes must share CUDA graphs (%s), which is slower.", self._library.take_errors()
            )
            self._most_slots = len(self._slots)
            return False
        self._slots.append(_Slot(context))
        return True

    def run(self, images: NDArray[np.uint8] | Sequence[GpuFrame], with_map: bool) -> Outputs:
        count = len(images)
        with self._lock, self._gpu.current():
            self._execute(images, with_map, timed=False)
            scores = self._buffers["score"].host[:count, 0].copy()
            self.further = {name: self._buffers[name].host[:count].copy() for name in self._further}
            return scores, self._buffers["anomaly_map"].host[:count, 0].copy() if with_map else None

    def time(self, images: NDArray[np.uint8], with_map: bool) -> DeviceTiming:
        with self._lock, self._gpu.current():
            self._execute(images, with_map, timed=True)
            return DeviceTiming(*(start.time_till(end) for start, end in pairwise(self._events)))

    def _execute(self, images: NDArray[np.uint8] | Sequence[GpuFrame], with_map: bool, timed: bool) -> None:
        if not self._slots:
            raise RuntimeError("the engine has been released")
        count = len(images)
        shape = images.shape if isinstance(images, np.ndarray) else self._checked_shape(images)
        self._take_slot(shape)
        slot = self._slots[-1]
        # The first run at a shape updates the context, which cannot be captured.
        steady, slot.shape = shape == slot.shape, ()
        if not steady:
            self._replay.forget(id(slot))
            self._library.require(slot.context.set_input_shape("image", shape), "setting the shape")
        if isinstance(images, np.ndarray):
            self._buffers["image"].host[:count] = images

        def mark(index: int) -> None:
            if timed:
                self._events[index].record(self._stream)

        try:
            mark(0)
            if isinstance(images, np.ndarray):
                self._buffers["image"].upload(count, self._stream)
            else:
                assert self._copier
                self._copier.copy(images, int(self._buffers["image"].device))
            mark(1)
            if steady:
                self._replay.launch(self._enqueue, id(slot))
            else:
                self._enqueue()
            mark(2)
            for name in ("score", "anomaly_map", *self._further) if with_map else ("score",):
                self._buffers[name].download(count, self._stream)
            mark(3)
        finally:
            # After an error or Ctrl-C too, or the next run would touch buffers that are still in use.
            self._stream.synchronize()
        slot.shape = shape

    def _checked_shape(self, frames: Sequence[GpuFrame]) -> tuple[int, ...]:
        _, height, width, _ = self._buffers["image"].host.shape
        self._copier = self._copier or FrameCopier(self._stream.handle, (width, height))
        for frame in frames:
            self._copier.check(frame)
        return len(frames), height, width, 3

    def _enqueue(self) -> None:
        self._library.require(self._slots[-1].context.execute_async_v3(self._stream.handle), "running")

    def release(self) -> None:
        """Free everything, users before what they use. No work is pending, as every run waits for its own."""
        with self._lock, contextlib.ExitStack() as stack:
            # After a fatal CUDA error even a push may fail, and nothing is left to protect.
            with contextlib.suppress(self._gpu.cuda.Error):
                stack.enter_context(self._gpu.current())
            if self._replay is not None:
                self._replay.forget()
            if self._copier is not None:
                self._copier.free()
            self._slots.clear()
            self._drop_engine()
            for buffer in self._buffers.values():
                buffer.free()
            self._events.clear()
            self._stream = None

    def _drop_engine(self) -> None:
        self._engine = None
        self._runtime = None
