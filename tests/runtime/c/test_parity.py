"""The C library against the Python runtime, which defines the right answers."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from normocc.benchmarks._research.hosts.c_binding import FORMATS, CDetector, CError, as_frame
from normocc.benchmarks._research.hosts.c_library import in_format
from normocc.runtime import Detector
from normocc.runtime._imaging.frames import MAX_PIXELS, check_frame, far_from, to_8_bits, to_input
from normocc.runtime._imaging.images import read_image
from normocc.runtime._imaging.resize import resize
from tests.runtime.c.tools import ROOT, SOURCE, cmake_build
from tests.tiny_graph import write_tiny_graph

GRAPHS = sorted((ROOT / "tests/fixtures").glob("format*/*.onnx"))
PYTHON_FORMATS = FORMATS[1:]


def noise(width, height, seed=0):
    return np.random.default_rng(seed).integers(0, 256, (height, width, 3), np.uint8)


def padded(pixels, extra):
    """The same pixels with `extra` more in each row, which must never be read as part of the frame."""
    wide = np.full((len(pixels), pixels.shape[1] + extra, *pixels.shape[2:]), -1).astype(pixels.dtype)
    wide[:, : pixels.shape[1]] = pixels
    return wide[:, : pixels.shape[1]]


def assert_same_results(c, python, pixels, pixel_format="rgb"):
    expected = python(pixels, pixel_format)
    anomaly_map = np.full(pixels.shape[:2], np.nan, np.float32)
    result = c.score(as_frame(pixels, pixel_format, anomaly_map))
    assert result.score == pytest.approx(expected.score, rel=1e-3)
    assert (result.threshold, result.anomalous) == (expected.threshold, expected.anomalous)
    assert np.abs(anomaly_map - expected.anomaly_map).max() <= 1e-3 * expected.score


@pytest.fixture(
    scope="module", params=["", "NORMOCC_AVX2", "NORMOCC_SIMD"], ids=["fastest", "baseline", "plain"]
)
def library(request, build, configured, tmp_path_factory):
    """The library with each set of inner loops."""
    if request.param:
        options = [f"-D{request.param}=OFF", "-DNORMOCC_EXAMPLES=OFF", "-DCMAKE_BUILD_TYPE=Debug"]
        build = cmake_build(SOURCE, tmp_path_factory.mktemp("loops"), *configured, *options)
    return build / "libnormocc.so"


@given(
    sources=st.lists(st.tuples(st.integers(1, 700), st.integers(1, 300)), min_size=1, max_size=3),
    target=st.tuples(st.integers(3, 130), st.integers(3, 130)),
    pixel_format=st.sampled_from(PYTHON_FORMATS),
    extra=st.integers(0, 3),
    upside_down=st.booleans(),
)
@example([(2448, 2048), (2449, 2047)], (252, 252), "bgr", 0, False)
@example([(8001, 3), (3, 8001), (48, 32), (96, 64)], (48, 32), "mono12", 1, True)
@pytest.mark.slow
def test_the_resize_gives_the_same_bytes(
    library, tmp_path_factory, sources, target, pixel_format, extra, upside_down
):
    graph = write_tiny_graph(tmp_path_factory.getbasetemp() / "sized.onnx", target)
    with CDetector(library, graph, threads=1) as detector:
        # Each size twice with new pixels, so that a kept plan is tried as well as a new one.
        for size, seed in itertools.product(sources, range(2)):
            pixels = padded(in_format(noise(*size, seed), pixel_format), extra)[:: -1 if upside_down else 1]
            expected = to_input(check_frame(pixels, pixel_format), target, pixel_format)
            assert np.array_equal(detector.prepare(as_frame(pixels, pixel_format)), expected)


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
def test_every_deep_level_scales_as_in_python(open_c, tmp_path, bits):
    pixels = (np.arange(65536) % 2**bits).astype(np.uint16).reshape(256, 256)
    with open_c(write_tiny_graph(tmp_path / "a.onnx", (256, 256))) as detector:
        rgb = detector.prepare(as_frame(pixels, f"mono{bits}"))
    assert np.array_equal(rgb, np.dstack([to_8_bits(pixels, bits, "frame")] * 3))


@pytest.mark.parametrize("size", [(48, 32), (5, 4), (143, 95), (391, 203)])
def test_one_value_past_the_depth_is_an_error_wherever_it_is(open_c, tiny_graph, size):
    pixels = np.full(size[::-1], 4095, np.uint16)
    with open_c(tiny_graph) as detector:
        for y in range(size[1]):
            pixels[y, -y % size[0]] = 4096
            with pytest.raises(CError, match="12-bit data") as error:
                detector.score(as_frame(pixels, "mono12"))
            assert error.value.status == "PIXEL_FORMAT"
            pixels[y] = 4095
        assert detector.score(as_frame(pixels, "mono12")).score == pytest.approx(127 / 128)


@pytest.mark.parametrize("pixel_format", PYTHON_FORMATS)
def test_scores_and_maps_agree_at_odd_sizes(library, tiny_graph, pixel_format):
    with CDetector(library, tiny_graph, threads=1) as c, Detector(tiny_graph, "cpu", threads=1) as python:
        for size in [(1063, 517), (48, 32), (24, 16), (47, 33), (1, 1), (1, 90), (90, 1)]:
            assert_same_results(c, python, in_format(noise(*size), pixel_format), pixel_format)


@pytest.mark.parametrize("graph", GRAPHS, ids=lambda path: path.name)
def test_exported_graphs_agree(open_c, graph):
    with open_c(graph) as c, Detector(graph, "cpu", threads=1) as python:
        frames = [resize(noise(31, 17, seed), python.card.frame_size) for seed in range(3)]
        assert_same_results(c, python, frames[0])
        for pixel_format in ("bgra", "mono12"):
            assert_same_results(c, python, in_format(noise(1063, 517), pixel_format), pixel_format)
        scores = [result.score for result in c.batch([as_frame(frame) for frame in frames])]
        assert scores == pytest.approx([python(frame).score for frame in frames], rel=1e-3)


def test_full_size_photographs_agree(open_c, tiny_graph, real_data):
    files = sorted(Path(real_data, "full_size").glob("*.*"))
    assert files
    for graph in [tiny_graph, *GRAPHS]:
        with open_c(graph) as c, Detector(graph, "cpu", threads=1) as python:
            for pixels in map(read_image, files):
                assert_same_results(c, python, pixels, "rgb" if pixels.ndim == 3 else "mono8")


@pytest.mark.parametrize("count", [1, 3, 8, 19])
def test_a_batch_scores_as_its_frames_do_alone(open_c, tiny_graph, count):
    frames = [as_frame(noise(90 + seed, 60, seed)) for seed in range(count)]
    with open_c(tiny_graph) as detector:
        alone = [detector.score(frame).score for frame in frames]
        assert [result.score for result in detector.batch(frames)] == pytest.approx(alone, rel=1e-6)


def test_unusual_shapes_are_those_that_python_warns_of(open_c, tmp_path):
    graph = write_tiny_graph(tmp_path / "a.onnx", frame_size=(240, 160))
    with open_c(graph) as detector:
        for size in itertools.product([59, 60, 180, 179, 320, 321, 960, 961], [40, 160, 640]):
            assert detector.score(as_frame(noise(*size))).unusual_shape == far_from(size, (240, 160))
        assert not detector.score(as_frame(noise(48, 32))).unusual_shape


def test_the_largest_frame_works(open_c, tiny_graph):
    pixels = np.zeros((10_000, MAX_PIXELS // 10_000), np.uint8)
    with open_c(tiny_graph) as detector:
        assert detector.score(as_frame(pixels, "mono8")).score == pytest.approx(1)


@pytest.mark.gpu
@pytest.mark.parametrize("provider", ["tensorrt", "cuda"])
@pytest.mark.parametrize("graph", GRAPHS, ids=lambda path: path.name)
def test_gpu_providers_agree(open_c, graph, provider):
    with Detector(graph, "cpu") as python:
        frames = [resize(noise(31, 17, seed), python.card.frame_size) for seed in range(3)]
        expected = [python(frame).score for frame in frames]
    for _ in ("built", "cached"):
        with open_c(graph, provider) as c:
            scores = [result.score for result in c.batch([as_frame(frame) for frame in frames])]
            assert (c.info.provider_name.decode(), c.info.warnings) == (provider, b"")
        assert scores == pytest.approx(expected, rel=python.card.tolerance)
