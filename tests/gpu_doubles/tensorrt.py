"""The TensorRT double's runtime, which executes a plan with ONNX Runtime, and the module as a whole."""

import json
import math
import weakref

import numpy as np
import onnx
import onnxruntime

from tests.gpu_doubles import machine, tensorrt_builder
from tests.gpu_doubles import tensorrt_types as types
from tests.gpu_doubles.tensorrt_types import refuse, start_cuda

VERSIONS = ("8.6.1", "10.3.0", "11.4.0.106")


def track(instance, kind, owner=None):
    """Count an object, and check when it dies that whatever made it is still there."""
    gpu, identity, owner = machine.current, id(instance), owner and weakref.ref(owner)

    def destroy():
        gpu.destroyed(kind, identity)
        if owner and owner() is None:
            gpu.violations.append(f"{kind} outlived the object that made it")

    gpu.count(kind, 1)
    weakref.finalize(instance, destroy).atexit = False


class Runtime:
    _version = _engine_type = None

    def __init__(self, logger):
        self._logger = start_cuda("Runtime", logger)
        track(self, "runtime")

    def deserialize_cuda_engine(self, serialized_engine):
        line, _, graph = bytes(serialized_engine).partition(b"\n")
        if machine.current.enter("deserialize_cuda_engine") or not line.startswith(b"{"):
            return refuse(self._logger, "Serialization assertion magicTagRead == kMAGIC_TAG failed")
        header = json.loads(line)
        if (header["version"], tuple(header["capability"])) != (self._version, machine.current.capability):
            return refuse(self._logger, "The engine plan file is not compatible with this version or device")
        return (self._engine_type or ICudaEngine)(self, header, graph)


class ICudaEngine:
    def __init__(self, runtime, header, content):
        self._logger, self._header = runtime._logger, header
        settings = onnxruntime.SessionOptions()
        settings.intra_op_num_threads = 1
        settings.log_severity_level = 3
        self._session = onnxruntime.InferenceSession(content, settings, providers=["CPUExecutionProvider"])
        graph = onnx.load_from_string(content).graph
        # In no particular order, so that nothing can rely on one.
        self._tensors = {v.name: v.type.tensor_type for v in reversed([*graph.input, *graph.output])}
        self._inputs = [each.name for each in graph.input]
        self._contexts = weakref.WeakSet()
        track(self, "engine", runtime)

    num_io_tensors = property(lambda self: len(self._tensors))

    def get_tensor_name(self, index):
        return list(self._tensors)[index]

    def get_tensor_dtype(self, name):
        return types.ONNX_TYPES[self._tensors[name].elem_type]

    def create_execution_context(self):
        if machine.current.enter("create_execution_context"):
            return refuse(self._logger, "OutOfMemory (no further information)")
        if self._contexts and not self._header["shares_profiles"]:
            return refuse(self._logger, "Profile 0 has been chosen by another IExecutionContext")
        context = IExecutionContext(self)
        self._contexts.add(context)
        return context


class IExecutionContext:
    def __init__(self, engine):
        self._logger, self._header, self._session = engine._logger, engine._header, engine._session
        self._tensors, self._inputs = engine._tensors, engine._inputs
        self._batch, self._addresses = -1, {}
        self._changes, self._flushed = 0, None
        track(self, "execution context", engine)

    def _change(self):
        machine.current.require(not machine.current.in_use(id(self)), "a context changes while it runs")
        self._changes += 1

    def set_input_shape(self, name, shape):
        low, _, high = self._header["profile"].get(name, [(), (), ()])
        fits = len(shape) == len(low) and all(a <= b <= c for a, b, c in zip(low, shape, high, strict=True))
        if machine.current.enter("set_input_shape") or not fits:
            return refuse(self._logger, f"{name}: {shape} does not satisfy any optimization profile", False)
        if shape[0] != self._batch:
            self._change()
        self._batch = shape[0]
        return True

    def get_tensor_shape(self, name):
        return [side.dim_value or self._batch for side in self._tensors[name].shape.dim]

    def set_tensor_address(self, name, memory):
        if not isinstance(memory, int):
            raise TypeError("set_tensor_address(): incompatible function arguments")
        machine.current.require(memory % 256 == 0, "an address is not aligned to 256 bytes")
        if machine.current.enter("set_tensor_address") or name not in self._tensors:
            return refuse(self._logger, f"Invalid tensor name: {name}", False)
        self._change()
        self._addresses[name] = memory
        return True

    def _array(self, name):
        shape = self.get_tensor_shape(name)
        dtype = onnx.helper.tensor_dtype_to_np_dtype(self._tensors[name].elem_type)
        raw = machine.current.view(self._addresses[name], math.prod(shape) * dtype.itemsize)
        return raw.view(dtype).reshape(shape)

    def execute_async_v3(self, stream_handle):
        gpu = machine.current
        if gpu.enter("execute_async_v3"):
            return refuse(self._logger, "Cuda Runtime (an illegal memory access was encountered)", False)
        capture = gpu.queue(stream_handle).capture
        gpu.require(self._batch > 0, "the input's shape is not set")
        gpu.require(self._addresses.keys() == self._tensors.keys(), "a tensor has no address")
        for name in self._tensors:
            self._array(name)
        if capture and not gpu.capturable:
            capture.spoiled = True
            return refuse(self._logger, "operation not permitted when stream is capturing", False)
        changes = self._changes
        gpu.require(not capture or self._flushed == changes, "the first run after a change is captured")
        self._flushed = changes
        reference = weakref.ref(self)

        def run():
            context = reference()
            gpu.require(context and context._changes == changes, "a graph outlived its context's state")
            context._compute()

        gpu.submit(stream_handle, machine.Work(run, [id(self), *self._addresses.values()], self._batch))
        return True

    def _compute(self):
        names = [name for name in self._tensors if name not in self._inputs]
        outputs = self._session.run(names, {name: self._array(name) for name in self._inputs})
        for name, output in zip(names, outputs, strict=True):
            np.multiply(output, self._header["gain"], out=self._array(name))


def members(version):
    """The `tensorrt` module of this version."""
    major = int(version.split(".")[0])
    named = {
        types: "DataType LayerType ILogger",
        tensorrt_builder: "ITensor INetworkDefinition OnnxParser IOptimizationProfile ITimingCache",
    }
    return {
        "__version__": version,
        **{name: getattr(module, name) for module, names in named.items() for name in names.split()},
        "NetworkDefinitionCreationFlag": types.NETWORK_FLAGS[major],
        "BuilderFlag": types.BUILDER_FLAGS[major],
        "PreviewFeature": types.PREVIEWS[major],
        "IBuilderConfig": tensorrt_builder.MonitoredConfig
        if major >= 10
        else tensorrt_builder.IBuilderConfig,
        **({"IProgressMonitor": types.IProgressMonitor} if major >= 10 else {}),
        "ILayer": tensorrt_builder.ILayer if major >= 11 else tensorrt_builder.ConstrainedLayer,
        "Builder": type("Builder", (tensorrt_builder.Builder,), {"_version": version}),
        "Runtime": type("Runtime", (Runtime,), {"_version": version}),
        "ICudaEngine": ICudaEngine,
        "IExecutionContext": IExecutionContext,
    }
