"""What TensorRT-RTX adds to the double of TensorRT 11."""

import enum

from tests.gpu_doubles import machine, tensorrt


class DynamicShapesKernelSpecializationStrategy(enum.IntEnum):
    LAZY = 0
    EAGER = 1


class IRuntimeCache:
    _kernels = b""

    def deserialize(self, blob):
        fits = not machine.current.enter("deserialize") and bytes(blob) == machine.current.name.encode()
        self._kernels = bytes(blob) if fits else b""
        return fits

    def serialize(self):
        return None if machine.current.enter("serialize") else memoryview(self._kernels)


class IRuntimeConfig:
    dynamic_shapes_kernel_specialization_strategy = None
    _cache = None

    def create_runtime_cache(self):
        return None if machine.current.enter("create_runtime_cache") else IRuntimeCache()

    def set_runtime_cache(self, cache=None):
        self._cache = cache
        return not machine.current.enter("set_runtime_cache")


class ICudaEngine(tensorrt.ICudaEngine):
    def create_runtime_config(self):
        if machine.current.enter("create_runtime_config"):
            return None
        settings = IRuntimeConfig()
        tensorrt.track(settings, "runtime config", self)
        return settings

    def create_execution_context(self, runtime_config=None):
        gpu, strategy = machine.current, runtime_config.dynamic_shapes_kernel_specialization_strategy
        gpu.require(strategy is DynamicShapesKernelSpecializationStrategy.EAGER, "a graph keeps slow kernels")
        gpu.compiled += not runtime_config._cache._kernels
        runtime_config._cache._kernels = gpu.name.encode()
        return super().create_execution_context()


def members():
    """The `tensorrt_rtx` module."""
    common = tensorrt.members(tensorrt.VERSIONS[-1])
    added = DynamicShapesKernelSpecializationStrategy, IRuntimeCache, IRuntimeConfig, ICudaEngine
    runtime = type("Runtime", (common["Runtime"],), {"_engine_type": ICudaEngine})
    return common | {each.__name__: each for each in (*added, runtime)} | {"__version__": "1.7.1.116"}
