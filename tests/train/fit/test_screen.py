"""The modes know only what their screen selects, so it must stay as it is."""

import numpy as np
import torch

from normocc.train import update
from tests.tiny_models import train_tiny
from tests.train.parts import part, save_all


def examples(model):
    return {tuple(each) for each in model.scorer.screen.biases.tolist()}


def test_a_suspect_only_takes_its_own_textures_out_of_the_screen(tmp_path):
    good = save_all(tmp_path / "good", [*map(part, range(15)), 255 - part(15)])
    clean, whole = (train_tiny("default", good, tmp_path, keep_suspects=each) for each in (False, True))
    assert str(good / "15.png") in clean.suspects and examples(clean) < examples(whole)
    assert clean.scorer.screen.biases.shape == whole.scorer.screen.biases.shape


def test_an_update_swaps_only_novel_textures_in(tmp_path):
    model = train_tiny("default", save_all(tmp_path / "good", map(part, range(15))), tmp_path)
    labelled = part(20)
    labelled[:16, :32] = (0, 0, 255)
    later = update(model, save_all(tmp_path / "new", [labelled]))
    assert len(examples(later) & examples(model)) > 0.9 * len(examples(model))
    frame = torch.nn.functional.interpolate(
        torch.tensor(labelled).permute(2, 0, 1)[None], model.network.layout.size[::-1]
    )
    textures = model.scorer.extractor(model.network).extract(np.array(frame.permute(0, 2, 3, 1))).textures
    before, after = (each.scorer.screen.distances(textures).max() for each in (model, later))
    assert after < before / 2
