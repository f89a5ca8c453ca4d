"""The doubles and the backend against the real bindings, which scripts/fetch-gpu-bindings.sh obtains."""

import enum
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.gpu_doubles import cuda_bindings, pycuda, tensorrt, tensorrt_rtx
from tests.gpu_doubles.tensorrt_types import BUILDER_FLAGS, NETWORK_FLAGS

ROOT = Path(__file__).parents[4]
TENSORRTS = ["8.6", "10.3", "10.16", "11.4"]
DESCRIBE = """
    import importlib, json, sys
    module, found = importlib.import_module(sys.argv[1]), {}
    for path in sys.argv[2:]:
        item = module
        for name in path.split("."):
            item = getattr(item, name, None)
        if item is not None:
            found[path] = int(item) if hasattr(type(item), "__int__") else item.__doc__ or ""
    print(json.dumps(found))
"""


def binding(name):
    folder = ROOT / "build" / "gpu-bindings" / sys.implementation.cache_tag / name
    if not folder.is_dir():
        pytest.skip(f"the real {name} bindings are absent; run scripts/fetch-gpu-bindings.sh")
    return folder


def python(script, folders, *arguments, **variables):
    """Each binding gets a process, as they share module and library names. It must exit in silence."""
    paths = os.pathsep.join(map(str, [*folders, ROOT]))
    environment = {**os.environ, "PYTHONPATH": paths, "LD_LIBRARY_PATH": paths, **variables}
    command = [sys.executable, "-c", textwrap.dedent(script), *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def surface(members):
    """A double's public names, as paths such as `Builder.create_network`."""
    found = {name: member for name, member in members.items() if not name.startswith("_")}
    for name, member in list(found.items()):
        if isinstance(member, enum.EnumMeta):
            found |= {f"{name}.{item.name}": item for item in member}
        elif inspect.isclass(member) and not issubclass(member, Exception):
            names = [key for key in dir(member) if not key.startswith("_") or key == "__int__"]
            found |= {f"{name}.{k}": v for k, v in surface({k: getattr(member, k) for k in names}).items()}
            if inspect.isfunction(member.__init__):
                found[f"{name}.__init__"] = member.__init__
    return found


def parameters(function):
    """(name, whether it is optional) of each, without `self`."""
    found = inspect.signature(function).parameters.values()
    return [(item.name, item.default is not item.empty) for item in found if item.name != "self"]


def overloads(name, doc):
    """The same for each signature in a docstring of pybind11 or Cython."""
    signatures = re.findall(rf"^(?:\d+\. )?{name}\((.*?)\)(?: -> .*)?$", doc, re.MULTILINE)
    items = [
        [item for item in text.split(", ") if item and not item.startswith("self")] for text in signatures
    ]
    return [
        [(re.split("[:=]", item)[0].split()[-1].lstrip("*"), "=" in item) for item in signature]
        for signature in items
    ]


def accepts(real, ours):
    """Whether every call that suits the double suits the real function."""
    return real[: len(ours)] == ours and all(optional for _, optional in real[len(ours) :])


def compare(double, real, fits):
    assert [path for path in double if path not in real] == []
    for path, member in double.items():
        if isinstance(member, enum.Enum) and not path.startswith("LayerType"):
            assert int(member) == real[path], path
        elif inspect.isfunction(member):
            assert fits(path, parameters(member), real[path]), (path, real[path])


def by_name(path, ours, doc):
    return any(accepts(real, ours) for real in overloads(path.split(".")[-1], doc))


@pytest.mark.parametrize("version", TENSORRTS)
def test_the_tensorrt_double_has_the_real_names_signatures_and_flag_bits(version):
    double = surface(tensorrt.members(version))
    # Users never construct these, so their constructors are the double's own.
    built = ("Builder.", "OnnxParser.", "Runtime.", "ILogger.", "IProgressMonitor.")
    double = {path: item for path, item in double.items() if "__init__" not in path or path.startswith(built)}
    flags = [flag for table in (NETWORK_FLAGS, BUILDER_FLAGS) for kind in table.values() for flag in kind]
    in_some = {
        *map(str, flags),
        "ILayer.precision",
        "ILayer.set_output_type",
        "IProgressMonitor",
        "IBuilderConfig.progress_monitor",
    }
    paths = {*double, *in_some}
    real = json.loads(python(DESCRIBE, [binding(f"tensorrt-{version}")], "tensorrt_bindings", *paths))
    compare(double, real, by_name)
    assert in_some & real.keys() == in_some & double.keys()
    assert len(double) > 60


def test_the_tensorrt_rtx_double_has_the_real_names_and_signatures():
    if not find_spec("tensorrt_rtx"):
        pytest.skip("TensorRT-RTX is not installed")
    double = {path: item for path, item in surface(tensorrt_rtx.members()).items() if "__init__" not in path}
    compare(double, json.loads(python(DESCRIBE, [], "tensorrt_rtx", *double)), by_name)
    assert "IRuntimeCache.deserialize" in double


def test_the_pycuda_double_has_the_real_names_and_signatures():
    def by_position(path, ours, doc):
        """Boost.Python writes `name( (type)a [, (type)b=0]) -> type`, and names few arguments."""
        text = re.search(r"\((.*)\) ->", doc)[1]
        real = [text.find("[", 0, item.start()) >= 0 for item in re.finditer(r"\(\w+\)", text)]
        is_method = "." in path and path != "Context.pop"
        return real[is_method:] == [optional for _, optional in ours]

    double = surface(vars(pycuda))
    compare(double, json.loads(python(DESCRIBE, [binding("pycuda")], "pycuda.driver", *double)), by_position)
    assert len(double) > 25


def test_the_cuda_bindings_double_has_the_real_names_and_signatures():
    pytest.importorskip("cuda.bindings.driver", reason="cuda-bindings is not installed")
    double = surface(vars(cuda_bindings))
    del double["CUstream.__init__"]  # Cython gives it no signature.
    compare(double, json.loads(python(DESCRIBE, [], "cuda.bindings.driver", *double)), by_name)
    assert len(double) > 12


def test_the_comparison_notices_a_wrong_signature():
    doc = "parse(self: OnnxParser, model: buffer, path: str = None) -> bool"
    assert by_name("parse", [("model", False)], doc)
    for wrong in [], [("content", False)], [("model", False), ("path", True), ("extra", True)]:
        assert not by_name("parse", wrong, doc)


@pytest.mark.parametrize("version", TENSORRTS)
def test_the_logger_recipe_and_errors_work_with_the_real_tensorrt(version, tmp_path):
    script = """
        import logging, signal, sys, pytest, tensorrt_bindings as trt
        from normocc.runtime._backends.interrupts import build_monitor, held_interrupts
        from normocc.runtime import BackendError, Detector
        from normocc.runtime._backends.tensorrt_build import choose_recipe
        from normocc.runtime._backends.tensorrt_library import open_library
        from normocc.runtime.model_file import open_model
        from tests import gpu_doubles
        from tests.gpu_doubles.graphs import write_graph
        gpu = gpu_doubles.install(pytest.MonkeyPatch())
        sys.modules["tensorrt"] = trt
        library, path = open_library(), write_graph(sys.argv[1], "fp16")
        for severity in trt.ILogger.Severity.ERROR, trt.ILogger.Severity.WARNING:
            trt.ILogger.log(library.logger, severity, severity.name)  # Through C++ and back.
        assert library.take_errors() == "ERROR"
        recipe = choose_recipe(trt, open_model(path), 4)
        assert all(hasattr(trt.BuilderFlag, name) for name in recipe.flags_on + recipe.flags_off)
        assert all(hasattr(trt.PreviewFeature, name) for name in recipe.previews)
        with build_monitor(trt, held := []) as monitor:
            assert (monitor is None) == trt.__version__.startswith("8")
            if monitor:
                trt.IProgressMonitor.phase_start(monitor, "phase", "parent", 2)
                assert trt.IProgressMonitor.step_complete(monitor, "phase", 0)
                held.append(KeyboardInterrupt())
                assert not trt.IProgressMonitor.step_complete(monitor, "phase", 1)
        # The real binding discards what the logger raises.
        logging.getLogger("normocc").debug = lambda *_: signal.raise_signal(signal.SIGINT)
        logging.disable()
        with pytest.raises(KeyboardInterrupt), held_interrupts(True):
            trt.ILogger.log(library.logger, trt.ILogger.Severity.INFO, "building")
        del logging.getLogger("normocc").debug
        assert tuple(trt.Dims(recipe.profile[-1])) == (4, 32, 48, 3)
        with pytest.raises(BackendError, match="TensorRT cannot prepare it"):  # Its libraries are empty.
            Detector(path, "tensorrt")
        assert gpu.problems() == []
        print(*recipe.network_flags, *recipe.flags_on)
    """
    assert (
        python(script, [binding(f"tensorrt-{version}")], tmp_path / "a.onnx").split()
        == {
            "8": ["EXPLICIT_BATCH", "FP16", "OBEY_PRECISION_CONSTRAINTS"],
            "10": ["EXPLICIT_BATCH", "STRONGLY_TYPED"],
            "11": ["STRONGLY_TYPED"],
        }[version.split(".")[0]]
    )


@pytest.fixture(scope="module")
def host_driver(tmp_path_factory):
    """Search paths for the real pycuda over a libcuda that works in host memory."""
    real, folder = binding("pycuda"), tmp_path_factory.mktemp("driver")
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    sources = [ROOT / "tests" / "gpu_doubles" / "driver.c", real / "stub.c"]
    link = ["-Wl,-soname,libcuda.so.1,--default-symver", "-ldl"]
    subprocess.run(["cc", "-shared", "-fPIC", *sources, "-o", folder / "libcuda.so.1", *link], check=True)
    return [folder, real]


@pytest.mark.parametrize("memory_library", ["pycuda", "cuda-bindings"])
def test_the_runner_works_on_the_real_pycuda_and_cuda_bindings_across_threads(host_driver, memory_library):
    pytest.importorskip("cuda.bindings.driver", reason="cuda-bindings is not installed")
    script = """
        import ctypes, sys, types
        from concurrent.futures import ThreadPoolExecutor
        from unittest.mock import Mock
        import numpy as np
        from normocc.runtime._backends.cuda_memory import open_gpu
        from normocc.runtime._backends.gpu import gpu_name
        from normocc.runtime._backends.tensorrt_runner import Runner
        from normocc.runtime._imaging.on_gpu import GpuFrame

        if sys.argv[1] != "pycuda":
            sys.modules["pycuda"] = None
        # In TensorRT's place: the score is a frame's first four bytes, and the map is left alone.
        shapes, addresses = {"image": (2, 1, 4, 3), "score": (2, 1), "anomaly_map": (2, 1, 1, 4)}, {}
        context = Mock(get_tensor_shape=shapes.get, set_tensor_address=addresses.__setitem__)
        context.execute_async_v3 = lambda _: ctypes.memmove(addresses["score"], addresses["image"], 4)
        engine = Mock(num_io_tensors=3, get_tensor_name=list(shapes).__getitem__)
        engine.get_tensor_dtype, engine.create_execution_context = lambda _: 0, lambda: context
        library = Mock(require=lambda result, step: result)
        library.trt.DataType = types.SimpleNamespace(UINT8=0, FLOAT=0)
        library.create.return_value.deserialize_cuda_engine.return_value = engine

        driver = ctypes.CDLL("libcuda.so.1")
        live, launches = (ctypes.c_int.in_dll(driver, name) for name in ("live_objects", "graph_launches"))

        def in_new_thread(function, *arguments):
            with ThreadPoolExecutor(1) as pool:
                result = pool.submit(function, *arguments).result()
                assert pool.submit(driver.context_depth).result() == 0
            return result

        gpu = open_gpu()
        assert gpu.conditions == {"device": gpu_name(), "compute_capability": "8.7", "cuda_driver": "12.6"}
        assert list(gpu.memory_library) == sys.argv[1:] and gpu.size == (16, 1 << 30)
        runner = Runner(gpu, library)
        runner.load(b"")
        in_new_thread(runner.allocate, shapes["image"])
        image = np.float32([1.5, 0, 0]).view(np.uint8).reshape(1, 1, 4, 3)
        assert in_new_thread(runner.run, image, True)[0].tolist() == [1.5]
        assert in_new_thread(runner.time, image, False) == (2, 2, 2)
        assert (launches.value, live.value) == (1, 3 + 3 + 1 + 4 + 1)
        in_new_thread(runner.run, [GpuFrame(1 << 40, -64, 4, -1, stream=1)], False)
        launched = list((ctypes.c_longlong * 7).in_dll(driver, "kernel_parameters"))
        assert launched == [addresses["image"], 1 << 40, -64, 4, -1, 4, 1]
        in_new_thread(runner.release)
        print(live.value)
    """
    assert python(script, host_driver, memory_library) == "0\n"


def test_a_hidden_gpu_is_missing_to_the_real_bindings_and_driver(host_driver):
    script = """
        import sys
        from normocc.runtime._backends.cuda_memory import open_gpu
        from normocc.runtime._backends.gpu import gpu_name
        from normocc.runtime.errors import MissingBackendError
        for step in open_gpu, gpu_name, lambda: sys.modules.update(pycuda=None) or open_gpu():
            try:
                step()
            except MissingBackendError as error:
                print(error)
    """
    assert python(script, host_driver, CUDA_VISIBLE_DEVICES="").count("No NVIDIA GPU can be used") == 3
