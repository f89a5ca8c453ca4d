"""Training on a pretend CUDA device, and with `pytest -m gpu` on a real one."""

import contextlib

import numpy as np
import pytest
import torch

from normocc.export import export
from normocc.runtime import Detector, NormoccError
from normocc.runtime._imaging.images import find_images
from normocc.train import OnlineDetector, load_checkpoint, save_checkpoint, update
from tests.gpu_doubles import torch_cuda
from tests.runtime.samples import save
from tests.tiny_models import RECIPES, train_tiny
from tests.train.parts import FORMAT_2

pytestmark = pytest.mark.slow
VARIANTS = {
    **{preset: (preset, {}, {}) for preset in RECIPES},
    "early exit in bands": ("default", FORMAT_2 | {"bands": 2}, {}),
    "tiles": ("fast", {}, {"size": (128, 96), "tile": 64}),
    "no guards": ("fast", {"guarded": False}, {}),
    "literal": ("paper", {"solver": "literal", "center": "mean", "epochs": 1}, {}),
}


@pytest.fixture(params=["pretend", pytest.param("real", marks=pytest.mark.gpu)])
def cuda(request, monkeypatch):
    if request.param == "pretend":
        return torch_cuda.install(monkeypatch)
    if not torch.cuda.is_available():
        pytest.skip("PyTorch finds no CUDA device")
    return contextlib.nullcontext()


@pytest.mark.parametrize("variant", VARIANTS)
def test_training_and_updating_on_cuda_give_the_cpus_verdicts(cuda, variant, small_parts, tmp_path):
    preset, changes, options = VARIANTS[variant]

    def served(device):
        options_there = options | {"device": device, "defects": small_parts / "test/rust"}
        model = train_tiny(preset, small_parts / "train/good", tmp_path, changes, **options_there)
        newer = model if variant == "literal" else update(model, small_parts / "test/good", device=device)
        save_checkpoint(newer, tmp_path / device)
        return model

    served("cpu")
    with cuda:
        model = served("cuda")
        assert model.network.device.type == model.head.weight.device.type == "cpu"
    assert getattr(cuda, "convolutions", 1)
    models = [load_checkpoint(tmp_path / device) for device in ("cpu", "cuda")]
    assert models[1].threshold == pytest.approx(models[0].threshold, rel=0.03)
    scores = []
    for each in models:
        export(each, tmp_path / "part.onnx")
        results = Detector(tmp_path / "part.onnx", "cpu").batch(find_images(small_parts / "test"))
        scores.append([result.score for result in results])
    assert scores[1] == pytest.approx(scores[0], rel=0.05, abs=0.05 * models[0].threshold)


def test_a_region_of_interest_and_online_learning_work_on_cuda(cuda, small_parts, tmp_path):
    roi = save(tmp_path / "roi.png", np.pad(np.full((64, 80), 255, np.uint8), ((16, 16), (20, 20))))
    frame = find_images(small_parts / "test")[0]
    save_checkpoint(
        train_tiny("paper-online", small_parts / "train/good", tmp_path, device="cpu"), tmp_path / "online"
    )
    expected = OnlineDetector.load(tmp_path / "online", device="cpu").learn(frame).score
    with cuda:
        assert (
            train_tiny("default", small_parts / "train/good", tmp_path, roi=roi, device="cuda").threshold > 0
        )
        online = OnlineDetector.load(tmp_path / "online", device="cuda")
        assert online.learn(frame).score == pytest.approx(expected, rel=1e-3)
        online.save(tmp_path / "online")


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x / 0, "NaN or infinity on cuda"),
        # A transformer's norms would undo a plain gain.
        (lambda x: 1.2 * x + 0.2 * x.flip(1), "would not fit the exported graph"),
    ],
    ids=["infinite", "wrong"],
)
def test_a_device_that_computes_wrongly_gives_no_model(
    preset, spoil, message, small_parts, tmp_path, monkeypatch
):
    with (
        torch_cuda.install(monkeypatch, spoil=spoil),
        pytest.raises(NormoccError, match=f"{message}.*--device cpu"),
    ):
        train_tiny(preset, small_parts / "train/good", tmp_path, device="cuda")


def test_the_pretend_device_refuses_what_a_real_one_does(monkeypatch):
    with torch_cuda.install(monkeypatch):
        here, there = torch.ones(2), torch.ones(2, device="cuda")
        assert (there[torch.tensor([0])] * here[0]).device == there[:1].device != there.cpu().device
        for wrong in (
            lambda: here + there,
            there.numpy,
            lambda: here[there.long()],
            lambda: torch.cat([here, there]),
        ):
            with pytest.raises((RuntimeError, TypeError), match="cuda:0"):
                wrong()
