import dataclasses

import numpy as np
import pytest
import torch

from normocc.benchmarks.demo.parts import draw_part
from normocc.train._fit.early_exit import fit_exit
from normocc.train._model import early_exit
from normocc.train._model.early_exit import deep_count
from normocc.train._model.features import FeatureExtractor
from normocc.train.recipe import PRESETS
from normocc.train.training import make_network
from tests.train.parts import FORMAT_2

SIZE = (168, 140)
RECIPE = dataclasses.replace(PRESETS["default"], **FORMAT_2)


@pytest.fixture(scope="module")
def fitted():
    network = make_network(RECIPE, SIZE, size=SIZE)
    frames = np.stack([draw_part(np.random.default_rng(seed), SIZE)[0] for seed in range(13)])
    frames[-1, 58:68, 30:40] = (250, 40, 40)
    seen = FeatureExtractor(network).extract(frames)
    return network, fit_exit(network, seen.early[:-1, 0], None), seen.early[-1], seen.patches[-1]


def test_a_defect_goes_on_first(fitted):
    network, leaving, early, _ = fitted
    picks, _ = leaving.run(network, early)
    assert picks.cells.shape == (1, 32) and divmod(int(picks.cells[0, 0]), 12) == (4, 2)
    assert picks.weights[0, :8].min() > 0.5 and (picks.weights.diff() <= 0).all()


def test_predicted_context_gives_nearly_the_features_of_the_whole_encoder(fitted):
    network, leaving, early, exact = fitted

    def error(which):
        picks, _ = which.run(network, early)
        return float((picks.features[0] - exact[picks.cells[0]]).norm(dim=1).mean())

    only_means = leaving.context.clone()
    only_means[:, :-1] = 0
    between_patches = float(torch.cdist(exact, exact).mean())
    assert error(leaving) < 0.15 * between_patches
    assert error(leaving) < 0.4 * error(dataclasses.replace(leaving, context=only_means))


def test_a_patch_at_the_cut_changes_nothing_by_going_on(fitted):
    network, leaving, early, _ = fitted
    encoder, normed = network.encoder, network.encoder.layer_norm(early)
    codes = torch.nn.functional.pad(normed, (0, 1), value=1.0) @ leaving.code

    def finish(count):
        weights = (torch.arange(early.shape[1]) < 10).float()[None, :, None]
        return early_exit._finish(
            encoder, leaving.context, early[:, :count], weights[:, :count], codes * (1 - weights)
        )

    torch.testing.assert_close(finish(11)[:, :10], finish(10), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("size", "count"), [((70, 70), 0), ((280, 280), 92), ((1400, 700), 0)])
def test_too_few_patches_and_more_than_tensorrt_sorts_all_go_on(size, count):
    assert deep_count(make_network(RECIPE, size, size=size)) == count


def test_a_band_sees_itself_alone_and_its_patches_keep_their_places():
    encoder = make_network(dataclasses.replace(RECIPE, bands=4), SIZE, size=(98, 98)).encoder
    into, back = encoder.band_indices()
    assert into.shape == (4, 14) and into.flatten()[back].tolist() == list(range(1, 50))
    pixels = torch.zeros(2, 3, 98, 98)
    pixels[1, :, :14, :14] = 2
    plain, marked = encoder.early_tokens(pixels)
    assert ((plain - marked).abs().amax(1) > 1e-5).nonzero()[:, 0].tolist() == list(range(14))
