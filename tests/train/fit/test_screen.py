"""The modes know only what their screen selects, so it must stay as it is."""

import torch

from normocc.train import update
from tests.tiny_models import train_tiny
from tests.train.parts import part, save_all


def examples(model):
    return {tuple(each) for each in model.scorer.screen.biases.tolist()}


def screened(model, pixels):
    frame = torch.nn.functional.interpolate(
        torch.tensor(pixels).permute(2, 0, 1)[None], model.network.layout.size[::-1]
    )
    extractor = model.scorer.extractor(model.network)
    return model.scorer.screen.distances(extractor.extract(frame.permute(0, 2, 3, 1).numpy()).textures)


def test_a_suspect_only_takes_its_own_textures_out_of_the_screen(tmp_path):
    good = save_all(tmp_path / "good", [*map(part, range(15)), 255 - part(15)])
    clean, whole = (train_tiny("default", good, tmp_path, keep_suspects=each) for each in (False, True))
    assert str(good / "15.png") in clean.suspects
    assert screened(clean, 255 - part(15)).mean() > 2 * screened(whole, 255 - part(15)).mean()
    torch.testing.assert_close(
        *(screened(each, part(20)).mean() for each in (clean, whole)), rtol=0.05, atol=0
    )
    assert clean.scorer.screen.biases.shape == whole.scorer.screen.biases.shape


def test_an_update_swaps_only_novel_textures_in(tmp_path):
    model = train_tiny("default", save_all(tmp_path / "good", map(part, range(15))), tmp_path)
    labelled = part(20)
    labelled[:16, :32] = (0, 0, 255)
    later = update(model, save_all(tmp_path / "new", [labelled]))
    assert len(examples(later) & examples(model)) > 0.9 * len(examples(model))
    before, after = (screened(each, labelled).max() for each in (model, later))
    assert after < before / 2
