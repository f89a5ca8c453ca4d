"""Frames that are on the GPU already. The double interprets the kernel's own text."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from normocc.runtime import BackendError, Detector, ImageError
from normocc.runtime._backends import cuda_frames
from tests.gpu_doubles.graphs import frames
from tests.gpu_doubles.machine import Work
from tests.tiny_graph import in_colour, write_tiny_graph

NOISE = np.random.default_rng(0).integers(0, 256, (3, 40, 64, 4), np.uint8)


class OnGpu:
    """The simulated GPU's copy of an array, or of a view with its strides."""

    def __init__(self, gpu, view, stream=None, **changes):
        whole = view if view.base is None else view.base
        address = gpu.allocate(whole.nbytes)

        def fill():
            gpu.view(address, whole.nbytes)[:] = whole.ravel("K").view(np.uint8)

        fill() if stream is None else gpu.submit(stream, Work(fill, []))
        start = address + view.ctypes.data - whole.ctypes.data
        self.__cuda_array_interface__ = view.__array_interface__ | {"data": (start, False)} | changes


@pytest.fixture(params=["tensorrt", "tensorrt-rtx"])
def detector(gpu, tiny_graph, request):
    with Detector(tiny_graph, request.param) as opened:
        yield opened


@pytest.mark.parametrize(
    ("view", "pixel_format"),
    [
        (NOISE[0, :32, :48, :3].copy(), "rgb"),
        (NOISE[0, :32, :48, :3].copy(), "BGR8"),
        (NOISE[0, :32, :48, 0].copy(), "mono8"),
        (NOISE[0, :32, :48, :1].copy(), "rgb"),
        (NOISE[1, 3:35, 5:53], "rgba"),
        (NOISE[1, 3:35, 5:53], "bgra"),
        (NOISE[2, 31::-1, :48, 2::-1], "bgr"),
        (NOISE[0, :32, :48, :3].transpose(2, 0, 1).copy().transpose(1, 2, 0), "rgb"),
    ],
    ids=["rgb", "bgr", "mono", "one channel", "padded rgba", "padded bgra", "bottom-up", "planar"],
)
def test_it_scores_as_on_the_host_and_nothing_is_uploaded(gpu, detector, view, pixel_format):
    expected = detector(view, pixel_format)
    detector(frames(1)[0])
    gpu.calls.clear()
    got = detector(OnGpu(gpu, view), pixel_format)
    assert (got.score, got.regions) == (expected.score, expected.regions)
    assert np.array_equal(got.anomaly_map, expected.anomaly_map)
    assert "cuMemcpyHtoDAsync" not in gpu.calls and "cuGraphLaunch" in gpu.calls


def test_a_size_that_the_blocks_do_not_divide_and_a_batch_past_the_largest(gpu, tmp_path):
    images = frames(5, (45, 19))
    with Detector(write_tiny_graph(tmp_path / "a.onnx", (45, 19), max_batch=2), "tensorrt") as detector:
        got = detector.batch([OnGpu(gpu, each) for each in images])
        for one, other in zip(got, detector.batch(images), strict=True):
            assert np.array_equal(one.anomaly_map, other.anomaly_map)


def test_it_waits_for_the_stream_that_fills_the_frame(gpu, detector):
    frame, stream = frames(1)[0], gpu.new_queue(0)
    expected = detector(frame).score

    class Stream:
        def __cuda_stream__(self):
            return 0, stream

    assert detector(OnGpu(gpu, frame, stream)).score != expected  # Nothing says that it is not ready.
    assert detector(OnGpu(gpu, frame, stream), stream=stream).score == expected
    assert detector(OnGpu(gpu, frame, stream), stream=Stream()).score == expected
    announced = OnGpu(gpu, frame, stream)
    announced.__cuda_array_interface__["stream"] = stream
    assert detector(announced).score == expected


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"shape": (16, 48, 3)}, {}, "is 48x16 on the GPU.*--frame 48x16"),
        ({"shape": (3, 32, 48)}, {}, "only uint8"),
        ({"typestr": "<f4"}, {}, "only uint8"),
        ({"shape": (32, 48)}, {"pixel_format": "BayerRG8"}, "only uint8"),
        ({"strides": (145, 3, 1)}, {}, "does not lie in memory"),
        ({"strides": (-144, 3, 1)}, {}, "does not lie in memory"),
        ({"data": (NOISE.ctypes.data, False)}, {}, "does not lie in memory"),
        ({}, {"stream": "mine"}, "its handle as an int"),
    ],
)
def test_a_bad_one_is_refused_before_it_is_read(gpu, detector, changes, options, message):
    frame = frames(1)[0].copy()
    with pytest.raises(ImageError, match=message):
        detector(OnGpu(gpu, frame, **changes), **options)
    assert "cuLaunchKernel" not in gpu.calls and detector(OnGpu(gpu, frame)).score == detector(frame).score


def test_no_other_backend_and_no_mixed_batch_takes_one(gpu, detector, tiny_graph):
    frame = frames(1)[0]
    with pytest.raises(ImageError, match="the cpu backend cannot read it"):
        Detector(tiny_graph, "cpu")(OnGpu(gpu, frame))
    with pytest.raises(ImageError, match="two batches"):
        detector.batch([OnGpu(gpu, frame), frame])


def test_without_cuda_bindings_the_error_names_them(install, tiny_graph):
    gpu = install(graphs=False)
    with (
        Detector(tiny_graph, "tensorrt") as detector,
        pytest.raises(BackendError, match="install cuda-bindings"),
    ):
        detector(OnGpu(gpu, frames(1)[0]))


def test_a_mono_frame_for_a_model_of_colour_is_a_warning(gpu, tiny_graph, caplog):
    with Detector(in_colour(tiny_graph), "tensorrt") as detector:
        detector(OnGpu(gpu, frames(1)[0, :, :, 0]))
    assert "is grey" in caplog.text


def test_after_a_fault_at_any_call_the_next_score_is_right(gpu, tiny_graph):
    frame = frames(1)[0]
    with Detector(tiny_graph, "tensorrt") as detector:
        gpu.calls.clear()
        expected, calls = detector(OnGpu(gpu, frame)).score, set(gpu.calls)
    assert len(calls) > 9
    for call in calls:
        with Detector(tiny_graph, "tensorrt") as detector:
            gpu.fail(call)
            with pytest.raises(BackendError):
                detector(OnGpu(gpu, frame))
            assert detector(OnGpu(gpu, frame)).score == expected, call


@pytest.mark.skipif(not shutil.which("ptxas"), reason="the CUDA toolkit is not installed")
@pytest.mark.parametrize("target", ["sm_75", "sm_87"])
def test_nvidias_assembler_takes_the_kernel(target, tmp_path):
    kernel = Path(cuda_frames.__file__).with_name("to_rgb.ptx")
    subprocess.run(
        ["ptxas", "--warning-as-error", "-arch", target, kernel, "-o", tmp_path / "made"], check=True
    )
    assert b"to_rgb" in (tmp_path / "made").read_bytes()


@pytest.mark.gpu
@pytest.mark.parametrize("pixel_format", ["rgb", "bgr", "mono8"])
def test_a_tensor_on_a_real_gpu_scores_as_on_the_host(tiny_graph, pixel_format):
    torch = pytest.importorskip("torch")
    if not torch.cuda.is_available():
        pytest.skip("PyTorch finds no GPU")
    view = np.s_[:32, :48, 0] if pixel_format == "mono8" else np.s_[:32, :48]
    with Detector(tiny_graph) as detector:
        got = detector(torch.from_numpy(NOISE[0]).cuda()[view], pixel_format)
        assert np.array_equal(got.anomaly_map, detector(NOISE[0][view], pixel_format).anomaly_map)
