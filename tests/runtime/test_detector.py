import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from normocc.runtime import BackendError, Detector, ImageError, NormoccError, Result
from tests.runtime.samples import noise, part, python, save, write_png
from tests.tiny_graph import write_tiny_graph

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture(params=["cpu", "openvino"])
def detector(request, tiny_graph):
    if request.param == "openvino":
        from normocc.runtime._backends.openvino import import_openvino

        try:
            import_openvino()
        except BackendError:
            pytest.skip("OpenVINO is not installed")
    with Detector(tiny_graph, request.param) as opened:
        assert opened.backend == opened(part()).backend == request.param
        yield opened


def test_verdict_and_regions(detector):
    good, bad = detector(part()), detector(part(defect=True))
    assert (good.anomalous, good.regions, good.defect_mask.any()) == (False, [], False)
    assert bad.anomalous is True and type(bad.score) is float and bad.threshold == 0.5
    (region,) = bad.regions
    assert region.box == (60, 20, 16, 12) and region.area == bad.defect_mask.sum()
    assert region.peak == bad.anomaly_map[region.peak_at[::-1]] == pytest.approx(bad.score)


def test_regions_come_worst_first_and_a_reject_always_has_one():
    graph_map = np.zeros((8, 8), np.float32)
    graph_map[1, 1], graph_map[6, 5] = 0.7, 0.9
    assert [region.peak_at for region in Result(0.9, 0.5, (8, 8), "cpu", graph_map).regions] == [
        (5, 6),
        (1, 1),
    ]
    assert [region.peak_at for region in Result(2.0, 1.9, (8, 8), "cpu", graph_map).regions] == [(5, 6)]


@pytest.mark.parametrize("size", [(1063, 517), (912, 912), (1, 1), (3, 700), (48, 32)])
def test_the_map_has_the_frames_size(detector, size):
    anomaly_map = detector(noise(*size)).anomaly_map
    assert anomaly_map.shape == size[::-1] and anomaly_map.dtype == np.float32


@pytest.mark.parametrize("top", [0, 240, 477])
@pytest.mark.parametrize("left", [0, 500, 1003])
def test_nothing_is_cropped_or_shifted(tiny_graph, left, top):
    frame = part(width=1063, height=517)
    frame[top : top + 40, left : left + 60] = 255
    result = Detector(tiny_graph, "cpu")(frame)
    x, y = result.regions[0].peak_at
    assert left <= x < left + 60 and top <= y < top + 40


def test_channel_order_is_obeyed_for_arrays_and_not_for_files(detector, tmp_path):
    rgb = part()
    expected = detector(rgb).score
    assert detector(rgb[:, :, ::-1], pixel_format="bgr").score == expected != detector(rgb[:, :, ::-1]).score
    assert detector(save(tmp_path / "a.png", rgb), pixel_format="bgr").score == expected


def test_batches_score_as_single_frames_and_results_last(detector):
    frames = [noise(90 + seed, 64, seed=seed) for seed in range(19)]
    singles = [detector(frame) for frame in frames]
    for count in (0, 1, 3, 8, 19):
        for single, batched in zip(singles[:count], detector.batch(frames[:count]), strict=True):
            assert batched.score == single.score
            np.testing.assert_array_equal(batched.anomaly_map, single.anomaly_map)
    assert len({result.score for result in singles}) > 10
    assert detector.batch(np.stack([frames[0]] * 2))[1].score == singles[0].score


def test_the_callers_array_is_left_alone(detector):
    frame = noise(48, 32)
    frame.flags.writeable = False
    assert detector(frame).score == detector(frame.copy()).score
    np.testing.assert_array_equal(frame, noise(48, 32))


def test_threads_share_a_detector(detector):
    frames = [noise(seed=seed) for seed in range(20)]
    expected = [detector(frame).graph_map for frame in frames] * 20
    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_array_equal(
            [result.graph_map for result in pool.map(detector, frames * 20)], expected
        )


def test_without_a_map(detector):
    result = detector(noise(), with_map=False)
    assert result.score == detector(noise()).score
    with pytest.raises(NormoccError, match="with_map=True"):
        _ = result.anomaly_map


def test_a_closed_detector_says_so(detector):
    result = detector(part(defect=True))
    detector.close()
    assert result.regions[0].box == (60, 20, 16, 12)
    with pytest.raises(BackendError, match="is closed"):
        detector(part())


def test_the_threshold_can_change(tiny_graph):
    detector = Detector(tiny_graph, "cpu", threshold=2)
    before = detector(part(defect=True))
    detector.threshold = 0.1
    assert not before.anomalous and detector(part(defect=True)).anomalous and detector.card.threshold == 0.5


@pytest.mark.parametrize(
    "options",
    [{"threshold": 0}, {"threshold": np.nan}, {"threads": 0}, {"max_batch": 0}, {"max_batch": 1025}],
)
def test_wrong_options(tiny_graph, options):
    with pytest.raises(NormoccError, match="Give"):
        Detector(tiny_graph, "cpu", **options)


def test_wrong_batches(tiny_graph):
    detector = Detector(tiny_graph, "cpu")
    for frames in (part(), "a.png", tiny_graph, None, iter([part()])):
        with pytest.raises(ImageError, match="in a list"):
            detector.batch(frames)
    with pytest.raises(NormoccError, match="past the limit of 1024"):
        detector.batch([part()] * 1025)
    with pytest.raises(ImageError, match="in a list"):
        list(detector.score_files("folder"))


@pytest.mark.parametrize(("output", "value"), [(0, np.nan), (0, np.inf), (1, np.nan)])
def test_nan_is_an_error_for_that_frame_alone(tiny_graph, tmp_path, monkeypatch, output, value):
    detector = Detector(tiny_graph, "cpu")
    run = detector.engine.run

    def spoil_the_first(images, with_map):
        outputs = run(images, with_map)
        outputs[output].flat[0] = value
        return outputs

    monkeypatch.setattr(detector.engine, "run", spoil_the_first)
    with pytest.raises(BackendError, match="NaN or infinity"):
        detector(part())
    paths = [tmp_path / "absent.png", save(tmp_path / "a.png", part()), save(tmp_path / "b.png", part())]
    outcomes = [(path, type(outcome)) for path, outcome in detector.score_files(paths)]
    assert outcomes == list(zip(paths, [ImageError, BackendError, Result], strict=True))


def test_a_far_shape_warns_once(tiny_graph, caplog):
    detector = Detector(tiny_graph, "cpu")
    detector.batch([noise(), noise(48, 32), noise(190, 130)])
    assert not caplog.messages
    detector.batch([noise(64, 96), noise(500, 20)])
    (message,) = caplog.messages
    assert "64x96, is far from the training frames' 96x64" in message


def test_a_model_opens_under_any_script(tmp_path):
    (tmp_path / "检测 é").mkdir()
    model = write_tiny_graph(tmp_path / "检测 é" / "模型.onnx")
    assert Detector(model, cache_dir=model.parent)(save(model.parent / "坏.png", part(defect=True))).anomalous


def test_scoring_imports_nothing_from_training(tiny_graph, tmp_path):
    code = """
        import sys
        from normocc.runtime._archive.command import main
        assert main(sys.argv[1:]) == 0
        heavy = {"torch", "timm", "onnx", "ray", "pyarrow", "sklearn", "matplotlib", "normocc.train"}
        assert not heavy & set(sys.modules), heavy & set(sys.modules)
    """
    done = python(code, tiny_graph, save(tmp_path / "a.png", part()), "--maps", tmp_path, "--regions")
    assert done.returncode == 0, done.stderr


@linux_only
def test_memory_is_flat_over_10_000_frames(detector):
    def resident_after(count):
        for _ in range(count):
            assert detector(frame).anomaly_map.shape == (64, 96)
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * 4096

    frame = noise()
    before = resident_after(500)
    # A leak shows in every stretch; the allocator taking one more block shows in one.
    growth = np.diff([before, *(resident_after(2_000) for _ in range(5))])
    assert np.median(growth) < 2**21 / 5
    # One map kept from every frame of a single stretch would be 49 MB.
    assert growth.sum() < 2**24


CAPPED = """
    import resource, sys
    import cv2
    from normocc.runtime import Detector
    cv2.setNumThreads(1)  # Each thread reserves address space, which the cap counts.
    detector = Detector(sys.argv[1], "cpu", threads=1)
    with open("/proc/self/statm") as file:
        cap = int(file.read().split()[0]) * resource.getpagesize() + int(sys.argv[2]) * 2**20
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    for path in sys.argv[3:]:
        try:
            print(detector(path).anomalous)
        except ValueError as error:
            print(error)
"""


@linux_only
def test_limits_under_a_memory_cap(tiny_graph, tmp_path):
    frame = np.full((10_000, 10_000), 128, np.uint8)
    frame[-1000:, -1000:] = 255
    large = save(tmp_path / "large.png", frame, compress_level=1)
    past = write_png(tmp_path / "past.png", noise(), claim=(13_000, 13_000))
    assert python(CAPPED, tiny_graph, 500, large).stdout == "True\n"
    lines = python(
        CAPPED, tiny_graph, 60, past, large, save(tmp_path / "small.png", part())
    ).stdout.splitlines()
    assert "past.png: 13000x13000 is outside the limits" in lines[0]
    assert "large.png: does not fit in memory" in lines[1]
    assert lines[2] == "False"
