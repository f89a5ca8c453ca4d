import logging
from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
import pytest
import timm
import torch
from safetensors.torch import save_file

from normocc.benchmarks.demo.parts import draw_part
from normocc.export.command import main as export_command
from normocc.runtime import BackendError, Detector, ImageError, ModelError, NormoccError
from normocc.runtime._imaging.resize import resize
from normocc.train._model.encoders import concatenate
from normocc.train._model.network import Network
from normocc.train.checkpoint import load_checkpoint
from normocc.train.command import main as train_command
from normocc.train.paper.center import make_center
from normocc.train.paper.online import OnlineDetector
from normocc.train.paper.projector import Projector, learn_from_maps
from normocc.train.recipe import make_recipe

ENCODER, SIZE, WINDOW = "test_resnet", (64, 64), 10
FRAMES = [draw_part(np.random.default_rng(seed), (96, 80))[0] for seed in range(16)]
NOISE = np.random.default_rng(0).integers(0, 2, (20, 24, 3), np.uint8).repeat(4, 0).repeat(4, 1) * 255


@pytest.fixture(scope="module")
def weights(tmp_path_factory):
    torch.manual_seed(0)
    path = tmp_path_factory.mktemp("weights") / "encoder.safetensors"
    save_file(timm.create_model(ENCODER, zero_init_last=False).state_dict(), path)
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("good")
    for index, frame in enumerate(FRAMES):
        cv2.imwrite(str(folder / f"{index:02}.png"), frame[:, :, ::-1])
    return folder


def start(weights, frames=(), learning_rate=None, **options):
    recipe = make_recipe("paper-online", encoder=ENCODER, learning_rate=learning_rate)
    detector = OnlineDetector(
        recipe, weights=weights, device="cpu", **{"size": SIZE, "window": WINDOW, **options}
    )
    for frame in frames:
        detector.learn(frame)
    return detector


def train_preset(preset, folder, weights, output, *more):
    options = ["--preset", preset, "--encoder", ENCODER, "--weights", weights, "--device", "cpu", *more]
    assert train_command(list(map(str, [folder, "-o", output, *options]))) == 0
    return output


def exported(checkpoint, *options):
    graph = checkpoint.with_suffix(".onnx")
    assert export_command([str(checkpoint), "-o", str(graph), *options]) == 0
    return Detector(graph, "cpu")


def test_nothing_passes_until_there_is_a_threshold(weights):
    detector = start(weights)
    for frame in FRAMES[:WINDOW]:
        assert detector.threshold is None
        assert detector.learn(frame).anomalous
    assert detector.images == WINDOW
    assert detector(FRAMES[-1]).threshold == detector.threshold
    assert not detector(FRAMES[-1]).anomalous
    assert detector(NOISE).anomalous


def test_scoring_learns_nothing_and_learning_returns_the_score_before_the_step(weights):
    detector = start(weights)
    first = detector(FRAMES[0])
    detector(FRAMES[1])
    assert detector.learn(FRAMES[0]).score == first.score
    assert detector(FRAMES[0]).score < first.score
    assert first.anomaly_map.shape == (80, 96)


def test_the_threshold_keeps_up_with_falling_scores(weights):
    detector = start(weights, learning_rate=5e-4, window=40)
    scores = [detector.learn(FRAMES[0]).score for _ in range(40)]
    now = detector(FRAMES[0]).score
    assert scores[0] > 1.5 * now
    assert 0.9 * now < detector.threshold < 1.25 * now


def test_one_odd_frame_does_not_lift_the_threshold(weights):
    detector = start(weights, [*FRAMES[:12], NOISE])
    assert detector(NOISE).anomalous
    assert detector.threshold == pytest.approx(start(weights, FRAMES[:12]).threshold, rel=0.1)


def test_one_encoder_pass_serves_scoring_and_learning(weights, monkeypatch):
    detector, calls, encode = start(weights), [], Network.encode
    monkeypatch.setattr(Network, "encode", lambda *given: calls.append(1) or encode(*given))
    detector(FRAMES[0])
    detector.learn(FRAMES[0])
    assert len(calls) == 1


def test_a_camera_may_reuse_its_buffer(weights):
    detector, buffer = start(weights), cv2.resize(FRAMES[0], SIZE)
    first = detector(buffer).score
    buffer[:] = 255
    assert detector(buffer).score != first


def test_files_and_pixel_formats_score_alike(weights, folder):
    detector = start(weights, FRAMES[:2])
    score = detector(FRAMES[3]).score
    assert detector(folder / "03.png", "bgr").score == score
    assert detector(FRAMES[3][:, :, ::-1], "bgr").score == score
    assert detector(FRAMES[3][:, :, ::-1]).score != score


@pytest.mark.parametrize("stop", [1, 6, 12])
def test_a_saved_detector_resumes_exactly(weights, tmp_path, stop):
    whole = start(weights, FRAMES[:stop])
    whole.save(tmp_path / "half.safetensors")
    resumed = OnlineDetector.load(tmp_path / "half.safetensors", device="cpu")
    for frame in FRAMES[stop:]:
        expected, got = whole.learn(frame), resumed.learn(frame)
        assert (got.score, got.threshold) == (expected.score, expected.threshold)
    whole.save(tmp_path / "whole.safetensors")
    resumed.save(tmp_path / "resumed.safetensors")
    assert (tmp_path / "resumed.safetensors").read_bytes() == (tmp_path / "whole.safetensors").read_bytes()


@pytest.mark.parametrize("options", [{}, {"tile": 56, "frame_size": (96, 80)}])
def test_the_exported_graph_gives_the_same_results(weights, tmp_path, options):
    detector = start(weights, FRAMES[:12], **options)
    detector.save(tmp_path / "online.safetensors")
    got, expected = exported(tmp_path / "online.safetensors")(FRAMES[-1]), detector(FRAMES[-1])
    assert (got.score, got.threshold) == pytest.approx((expected.score, expected.threshold), rel=1e-4)
    np.testing.assert_allclose(got.anomaly_map, expected.anomaly_map, rtol=1e-3)


def test_a_graph_saved_too_early_rejects_every_part(weights, tmp_path, caplog):
    start(weights, FRAMES[:3]).save(tmp_path / "early.safetensors")
    assert "no threshold yet" in caplog.text
    assert exported(tmp_path / "early.safetensors")(FRAMES[0]).anomalous


def test_update_carries_on_from_a_saved_detector_and_back(weights, folder, tmp_path):
    old, new = tmp_path / "old.safetensors", tmp_path / "new.safetensors"
    detector = start(weights, FRAMES[:3])
    detector.save(old)
    assert train_command([str(folder), "-o", str(new), "--update", str(old), "--device", "cpu"]) == 0
    updated = OnlineDetector.load(new, device="cpu")
    assert updated.images == 3 + 13 == load_checkpoint(new).state["adam.0.step"]
    assert updated.threshold == load_checkpoint(new).threshold
    assert updated.learn(FRAMES[0]).score < detector(FRAMES[0]).score
    assert not updated(FRAMES[0]).anomalous


def test_the_online_preset_is_one_pass_in_file_order(weights, folder, tmp_path):
    path = train_preset("paper-online", folder, weights, tmp_path / "preset.safetensors", "--size", "64x64")
    model = load_checkpoint(path)
    fitted = model.network.score(model.head, [resize(frame, SIZE) for frame in FRAMES])[0]
    kept = [
        frame
        for frame, score in zip(FRAMES, fitted, strict=True)
        if not torch.isclose(model.held_out, score).any()
    ]
    assert len(kept) == model.images == 13
    assert exported(path)(NOISE).score == pytest.approx(start(weights, kept)(NOISE).score, rel=1e-4)


@pytest.mark.parametrize("options", [(), ("--fp16",)])
def test_the_one_class_preset_serves_like_any_model(weights, folder, tmp_path, options):
    detector = exported(train_preset("paper-occ", folder, weights, tmp_path / "occ.safetensors"), *options)
    good, odd = detector.batch([FRAMES[0], NOISE])
    assert odd.anomalous and not good.anomalous
    assert odd.anomaly_map[40, 48] == pytest.approx(odd.score, rel=1e-3)
    assert len(odd.regions) == 1


@pytest.mark.parametrize("side", [1, 8])
def test_both_ways_to_a_step_give_the_literal_gradient(side):
    recipe, generator = make_recipe("paper-online"), torch.Generator().manual_seed(0)
    maps = [torch.rand(1, 12, side * scale, side * scale, generator=generator) for scale in (1, 2)]
    ours, literal = (Projector(recipe, make_center(recipe, 24)) for _ in range(2))
    learn_from_maps(ours, maps)
    literal.learn(concatenate(maps))
    torch.testing.assert_close(ours.weight.grad, literal.weight.grad)
    torch.testing.assert_close(ours.weight, literal.weight)


def test_threads_lose_no_step(weights, tmp_path):
    detector = start(weights)
    with ThreadPoolExecutor(4) as pool:
        scores = sorted(result.score for result in pool.map(detector.learn, [FRAMES[0]] * 12))
    alone = start(weights)
    assert scores == sorted(alone.learn(FRAMES[0]).score for _ in range(12))


def test_a_bad_frame_is_an_error_and_changes_nothing(weights, tmp_path, monkeypatch):
    detector = start(weights, FRAMES[:2])
    before = detector(FRAMES[2]).score
    for bad in (tmp_path / "absent.png", FRAMES[0].astype(float)):
        with pytest.raises(ImageError):
            detector.learn(bad)
    encode = Network.encode
    with monkeypatch.context() as patch, pytest.raises(BackendError, match="NaN"):
        patch.setattr(Network, "encode", lambda *given: [each * np.nan for each in encode(*given)])
        detector.learn(FRAMES[3])
    assert (detector.images, detector(FRAMES[2]).score) == (2, before)


def test_an_odd_shape_is_warned_of_once(weights, caplog):
    detector = start(weights, FRAMES[:1])
    with caplog.at_level(logging.WARNING):
        detector(FRAMES[0][:20])
        detector(FRAMES[1][:20])
    assert caplog.text.count("far from the usual 96x80") == 1


def test_wrong_calls_name_the_fix(weights, folder, tmp_path):
    with pytest.raises(NormoccError, match="Use paper-online"):
        OnlineDetector(make_recipe("paper"))
    with pytest.raises(NormoccError, match="frame_size"):
        start(weights, tile=32)
    with pytest.raises(NormoccError, match="10 or more"):
        start(weights, window=3)
    with pytest.raises(NormoccError, match="learn"):
        start(weights).save(tmp_path / "empty.safetensors")
    offline = train_preset(
        "paper", folder, weights, tmp_path / "b.safetensors", "--size", "32x32", "--epochs", "1"
    )
    with pytest.raises(ModelError, match="--update"):
        OnlineDetector.load(offline)
