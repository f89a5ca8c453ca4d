"""The doubles are worth only what they catch: each test here breaks one rule of the real APIs."""

import contextlib
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from normocc.runtime import Detector
from normocc.runtime._backends.tensorrt_library import open_library
from tests import gpu_doubles
from tests.gpu_doubles import cuda_bindings as driver
from tests.gpu_doubles import pycuda as cuda
from tests.gpu_doubles.graphs import frames, write_graph
from tests.gpu_doubles.machine import Violation

ONE, TWO = (1, 32, 48, 3), (2, 32, 48, 3)
MODES = driver.CUstreamCaptureMode


class Rig:
    """Correct use of the raw APIs, a step at a time."""

    def __init__(self, gpu, path):
        self.gpu, self.path, self.library, self.trt = gpu, path, open_library(), sys.modules["tensorrt"]
        cuda.init()
        self.cuda_context = cuda.Device(0).retain_primary_context()
        self.cuda_context.push()

    def build(self, network_flags=None, flags=(), profile=True, keep_parser=True):
        trt = self.trt
        builder = trt.Builder(self.library.logger)
        if network_flags is None:
            network_flags = sum(1 << int(flag) for flag in trt.NetworkDefinitionCreationFlag)
        network = builder.create_network(network_flags)
        parser = trt.OnnxParser(network, self.library.logger)
        if not parser.parse(self.path.read_bytes()):
            return None
        if not keep_parser:
            del parser
        config, shapes = builder.create_builder_config(), builder.create_optimization_profile()
        shapes.set_shape("image", ONE, ONE, TWO)
        if profile:
            config.add_optimization_profile(shapes)
        for flag in flags:
            config.set_flag(getattr(trt.BuilderFlag, flag))
        return builder.build_serialized_network(network, config)

    def load(self):
        self.runtime = self.trt.Runtime(self.library.logger)
        self.engine = self.runtime.deserialize_cuda_engine(self.build())
        self.context, self.stream = self.engine.create_execution_context(), cuda.Stream()
        self.image, self.score = cuda.pagelocked_empty(ONE, "uint8"), cuda.pagelocked_empty(1, "float32")
        self.image[:] = frames(1)
        sizes = {"image": self.image.nbytes, "score": 4, "anomaly_map": 4 * 32 * 48}
        self.memory = {name: cuda.mem_alloc(size) for name, size in sizes.items()}
        for name, memory in self.memory.items():
            self.context.set_tensor_address(name, int(memory))
        self.context.set_input_shape("image", ONE)
        return self

    def upload(self):
        cuda.memcpy_htod_async(self.memory["image"], self.image, self.stream)

    def enqueue(self):
        return self.context.execute_async_v3(self.stream.handle)

    def begin(self, mode=MODES.CU_STREAM_CAPTURE_MODE_THREAD_LOCAL):
        driver.cuStreamBeginCapture(driver.CUstream(self.stream.handle), mode)

    def end(self):
        return driver.cuStreamEndCapture(driver.CUstream(self.stream.handle))

    def capture(self):
        self.enqueue()
        self.stream.synchronize()
        self.begin()
        self.enqueue()
        self.graph = driver.cuGraphInstantiate(self.end()[1], 0)[1]

    def replay(self):
        driver.cuGraphLaunch(self.graph, driver.CUstream(self.stream.handle))
        self.stream.synchronize()

    def fresh_context(self):
        self.context = self.engine.create_execution_context()


@pytest.fixture
def new_rig(monkeypatch, tmp_path):
    def new_rig(version="10.3.0", precision="fp32"):
        return Rig(gpu_doubles.install(monkeypatch, version), write_graph(tmp_path / "a.onnx", precision))

    yield new_rig
    gpu_doubles.forget_libraries()


def elsewhere(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def test_correct_use_gives_the_real_score_but_only_after_synchronising(new_rig):
    rig = new_rig().load()
    rig.upload()
    assert rig.enqueue()
    cuda.memcpy_dtoh_async(rig.score, rig.memory["score"], rig.stream)
    assert np.isnan(rig.score[0])
    rig.stream.synchronize()
    assert rig.score[0] == pytest.approx(Detector(rig.path, "cpu")(frames(1)[0]).score)
    assert rig.gpu.violations == []
    assert {"3 device memory left", "1 context push left", "1 engine left"} <= set(rig.gpu.problems())


MISUSES = {
    "execute_async_v3 with no context current": lambda r: elsewhere(r.enqueue),
    "cuMemAlloc with no context current": lambda r: (cuda.Context.pop(), cuda.mem_alloc(4)),
    "this thread did not push": lambda r: elsewhere(cuda.Context.pop),
    "device memory freed with no context": lambda r: elsewhere(r.memory.clear),
    "stream freed with no context": lambda r: elsewhere(delattr, r, "stream"),
    "default stream": lambda r: r.context.execute_async_v3(0),
    "no such stream": lambda r: r.context.execute_async_v3(cuda.Stream().handle),
    "shape is not set": lambda r: (r.fresh_context(), r.enqueue()),
    "has no address": lambda r: (r.fresh_context(), r.context.set_input_shape("image", ONE), r.enqueue()),
    "too small": lambda r: (r.context.set_input_shape("image", TWO), r.enqueue()),
    "device buffer is too small": lambda r: cuda.memcpy_htod_async(r.memory["score"], r.image, r.stream),
    "not aligned": lambda r: r.context.set_tensor_address("image", int(r.memory["image"]) + 128),
    "not allocated": lambda r: (r.memory.clear(), r.enqueue()),
    "pageable": lambda r: cuda.memcpy_htod_async(r.memory["image"], frames(1), r.stream),
    "not contiguous": lambda r: cuda.memcpy_htod_async(r.memory["image"], r.image[:, ::2], r.stream),
    "changed before its copy": lambda r: (r.upload(), r.image.fill(0), r.stream.synchronize()),
    "memory freed before its stream": lambda r: (r.enqueue(), r.memory.clear()),
    "context freed before its stream": lambda r: (r.enqueue(), delattr(r, "context")),
    "changes while it runs": lambda r: (r.enqueue(), r.context.set_input_shape("image", TWO)),
    "execution context outlived": lambda r: (delattr(r, "engine"), delattr(r, "context")),
    "engine outlived": lambda r: [delattr(r, name) for name in ("context", "runtime", "engine")],
    "before it has happened": lambda r: (
        cuda.Event().record(r.stream).time_till(cuda.Event().record(r.stream))
    ),
    "parser, which owns the weights": lambda r: r.build(keep_parser=False),
    "unknown network flag": lambda r: r.build(network_flags=1 << 9),
    "ILogger.__init__": lambda r: r.trt.Runtime(r.trt.ILogger.__new__(r.trt.ILogger)),
    "first run after a change is captured": lambda r: (r.begin(), r.enqueue()),
    "synchronised during its capture": lambda r: (r.begin(), r.stream.synchronize()),
    "recorded in a capture": lambda r: (r.begin(), cuda.Event().record(r.stream)),
    "inside another": lambda r: (r.begin(), r.begin()),
    "began no capture": lambda r: (r.begin(), elsewhere(r.end)),
    "graph outlived": lambda r: (r.capture(), r.context.set_input_shape("image", TWO), r.replay()),
    "not a live CUgraphExec": lambda r: (r.capture(), driver.cuGraphExecDestroy(r.graph), r.replay()),
}


@pytest.mark.parametrize("rule", MISUSES)
def test_a_misuse_is_caught(new_rig, rule):
    rig = new_rig().load()
    with contextlib.suppress(Violation):
        MISUSES[rule](rig)
    assert rule in rig.gpu.violations[0]


@pytest.mark.parametrize(
    ("mode", "in_this_thread", "spoiled"),
    [(1, True, True), (1, False, False), (0, False, True)],
    ids=["own thread", "other thread", "other thread, global mode"],
)
def test_an_allocation_spoils_a_capture_as_its_mode_says(new_rig, mode, in_this_thread, spoiled):
    rig = new_rig().load()
    rig.begin(MODES(mode))

    def allocate():
        rig.cuda_context.push()
        cuda.mem_alloc(4)

    allocate() if in_this_thread else elsewhere(allocate)
    assert (rig.end()[1] is None) == spoiled


@pytest.mark.parametrize(
    ("version", "precision", "arguments", "cause"),
    [
        ("8.6.1", "fp32", {"network_flags": 0}, "parsing"),
        ("8.6.1", "fp16", {}, "fp16 is not configured"),
        ("8.6.1", "int8", {}, "int8 is not configured"),
        ("10.3.0", "fp16", {"flags": ["FP16"]}, "strongly typed"),
        ("11.4.0.106", "fp32", {"profile": False}, "no optimization profile"),
    ],
)
def test_each_version_refuses_the_builds_that_the_real_one_does(
    new_rig, version, precision, arguments, cause
):
    rig = new_rig(version, precision)
    assert rig.build(**arguments) is None
    assert cause in rig.library.take_errors()


def test_a_plan_loads_only_on_its_own_version_and_gpu(new_rig):
    plan = new_rig().build()
    for version, capability, loads in (
        ("10.3.0", (8, 7), True),
        ("10.3.0", (9, 0), False),
        ("8.6.1", (8, 7), False),
    ):
        rig = new_rig(version)
        rig.gpu.capability = capability
        assert (rig.trt.Runtime(rig.library.logger).deserialize_cuda_engine(plan) is not None) == loads
