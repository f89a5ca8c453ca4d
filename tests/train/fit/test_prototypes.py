import dataclasses
import shutil

import pytest
import torch

from normocc.train._fit import fitting
from normocc.train._fit.prototypes import fit_modes
from normocc.train._model import features
from normocc.train._model.head import SQUARE_FLOOR, Head
from normocc.train.recipe import PRESETS
from tests.tiny_models import train_tiny

RECIPE = dataclasses.replace(PRESETS["default"], mean_modes=8, rare_modes=24, position=0)
CENTER = torch.ones(16) / 4


def cloud(count, place, seed=0):
    return (place + 0.1 * torch.randn(count, 16, generator=torch.Generator().manual_seed(seed))).half()


@pytest.mark.parametrize("modes", [1, 5])
def test_the_score_is_the_distance_to_the_centre_under_the_best_bias(modes):
    torch.manual_seed(0)
    head, patches = Head(torch.randn(16, 16), torch.randn(modes, 16), CENTER), torch.randn(2, 9, 16)
    each = ((patches @ head.weight.T)[:, :, None] + head.biases - CENTER).norm(dim=-1)
    torch.testing.assert_close(head.distances(patches) ** 2, each.amin(-1) ** 2 + SQUARE_FLOOR * (modes > 1))


def test_several_looks_and_a_rare_one_are_normal_but_the_space_between_is_not():
    head = fit_modes(torch.cat([cloud(3000, 0), cloud(3000, 4), cloud(3, -4)]), RECIPE).head(CENTER)
    normal = head.distances(torch.cat([cloud(50, place, seed=1) for place in (0, 4, -4)]))
    assert head.distances(cloud(50, 2)).min() > 5 * normal.max()


def test_a_later_fit_keeps_what_an_earlier_one_knew():
    first = fit_modes(torch.cat([cloud(3000, 0), cloud(3, -4)]), RECIPE)
    second = fit_modes(cloud(3000, 4), RECIPE, first, keep_projector=True)
    assert (
        second.head(CENTER).distances(torch.cat([cloud(50, place, seed=1) for place in (0, 4, -4)])).max() < 4
    )
    assert float(second.counts.sum()) == pytest.approx(6003, rel=0.01)


def test_patches_that_are_left_out_leave_no_trace():
    patches, is_used = torch.cat([cloud(500, 4), cloud(3000, 0)]), torch.arange(3500) >= 500
    masked, cut = fit_modes(patches, RECIPE, is_used=is_used), fit_modes(patches[is_used], RECIPE)
    assert masked.points.equal(cut.points) and masked.counts.equal(cut.counts)


@pytest.mark.parametrize("patches", [cloud(2, 0), cloud(5000, 0), torch.ones(100, 16).half()])
def test_any_data_gives_a_finite_model_of_one_size(patches):
    modes = fit_modes(patches, RECIPE)
    assert modes.points.shape == (32, 16)
    assert modes.head(CENTER).distances(patches).isfinite().all()


def test_rounds_encode_each_image_once_and_score_each_out_of_sample(small_parts, tmp_path, monkeypatch):
    good = shutil.copytree(small_parts / "train/good", tmp_path / "good")
    shutil.copytree(small_parts / "test/good", good / "more")
    encoded, encode = [], features.encode
    monkeypatch.setattr(features, "encode", lambda *given: encoded.append(len(given[1])) or encode(*given))
    monkeypatch.setattr(fitting, "ROUND_PATCHES", 1)
    model = train_tiny("fast", good, tmp_path, {"rare_modes": 400, "guarded": False}, keep_suspects=True)
    assert sum(encoded) == model.images == 15
    in_sample = model.network.score(model.head, list(model.samples.numpy()))[0]
    assert len(model.held_out) >= 13 and model.held_out.min() > 2 * in_sample.max()
