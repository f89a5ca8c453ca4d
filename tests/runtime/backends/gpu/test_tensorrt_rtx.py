"""What the TensorRT-RTX backend does beyond TensorRT's, on the double."""

import sys

import pytest

from normocc.runtime import BackendError, Detector
from normocc.runtime._backends.cache import CacheEntry
from normocc.runtime.errors import MissingBackendError


def start(path, **keywords):
    Detector(path, "tensorrt-rtx", **keywords).close()


def test_its_kernels_are_compiled_once(gpu, tiny_graph, cache, caplog):
    start(tiny_graph)
    start(tiny_graph)
    assert (len(gpu.builds), gpu.compiled) == (1, 1)
    entry = CacheEntry(cache, "", [])
    [entry.path] = cache.glob("kernels*")
    entry.write(b"of another GPU")
    start(tiny_graph)
    start(tiny_graph)
    assert gpu.compiled == 2 and caplog.text.count("refuses its cached kernels") == 1


def test_it_never_takes_an_engine_of_tensorrt(gpu, tiny_graph):
    Detector(tiny_graph, "tensorrt").close()
    start(tiny_graph)
    assert len(gpu.builds) == 2


def test_auto_takes_it_where_tensorrt_is_missing(gpu, tiny_graph, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    with Detector(tiny_graph) as detector:
        assert detector.backend == "tensorrt-rtx"


def test_without_it_the_error_names_the_fix(gpu, tiny_graph, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt_rtx", None)
    with pytest.raises(MissingBackendError, match="pip install tensorrt-rtx"):
        start(tiny_graph)


@pytest.mark.parametrize("call", ["create_runtime_config", "create_runtime_cache", "set_runtime_cache"])
def test_a_fault_in_its_settings_leaves_nothing_behind(gpu, tiny_graph, cache, call):
    gpu.fail(call)
    with pytest.raises(BackendError, match="cannot prepare it"):
        start(tiny_graph)
    assert gpu.problems() == [] and not cache.exists()


def test_a_turing_card_and_a_release_that_crashes_are_refused_before_any_build(install, tiny_graph):
    gpu = install()
    gpu.capability = 7, 5
    with pytest.raises(BackendError, match="no matrix products in FP32"):
        start(tiny_graph)
    other = install()
    sys.modules["tensorrt_rtx"].__version__ = "1.6.1.120"
    with pytest.raises(BackendError, match="pip install -U tensorrt-rtx"):
        start(tiny_graph)
    assert gpu.builds == other.builds == []
