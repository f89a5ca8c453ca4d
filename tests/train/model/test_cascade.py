"""The screen and the coarse view, on the real encoder."""

import dataclasses

import numpy as np
import pytest
import torch

from normocc.benchmarks.demo.parts import draw_part
from normocc.train._fit.screen import fit_screen
from normocc.train._model.cascade import coarse_grid, run_cascade, selected_count, shrinking
from normocc.train._model.features import FeatureExtractor
from normocc.train._model.texture import ENERGIES, textures
from normocc.train.recipe import PRESETS
from normocc.train.training import make_network

SIZE = (168, 140)
RECIPE = dataclasses.replace(PRESETS["fast"], screen_modes=256, least_deep=32)
DEFECT = 4 * 12 + 2


@pytest.fixture(scope="module")
def network():
    return make_network(RECIPE, SIZE, size=SIZE)


@pytest.fixture(scope="module")
def seen(network):
    """Twelve good parts, and one with a defect."""
    frames = np.stack([draw_part(np.random.default_rng(seed), SIZE)[0] for seed in range(13)])
    frames[-1, 58:68, 30:40] = (250, 40, 40)
    return FeatureExtractor(network).extract(frames)


def test_an_energy_tells_a_lines_angle_but_hardly_its_place():
    windows = torch.full((4, 42, 42, 3), 60, dtype=torch.uint8)
    windows[1, :, 19], windows[2, :, 22], windows[3, 19] = 200, 200, 200
    blank, upright, beside, level = textures(windows, 14)[:, 4, :ENERGIES]
    assert (upright - beside).norm() < 0.1 * min((upright - level).norm(), (upright - blank).norm())


def test_a_defect_is_selected_first_even_in_a_frame_that_the_screen_was_fitted_to(network, seen):
    screen = fit_screen(network, seen.textures, torch.arange(13), None, 1.0)
    unseen = screen.unseen_distances(seen.textures[-1:], torch.tensor([12]))
    assert screen.head.distances(seen.textures[-1])[DEFECT] < 0.1 * unseen[0, DEFECT]
    selection, coarse = run_cascade(network, seen.pixels[-1], unseen)
    assert selection.cells.shape == (1, 32) and selection.cells[0, 0] == DEFECT
    assert coarse.shape == (1, 12, 384) and (selection.weights.diff() <= 0).all()


def test_leaving_a_part_out_uncovers_its_defect_and_no_texture_that_all_have(network, seen):
    textures, shared = seen.textures.clone(), DEFECT + 24
    textures[:, shared] = 3 * textures.amax((0, 1)) + 0.001 * textures[:, shared]
    screen = fit_screen(network, textures, torch.arange(13), None, 1.0)
    only = screen.sources[(textures[0, shared] @ screen.head.weight.T + screen.head.biases).norm(dim=1) < 1]
    before, after = (
        each.distances(textures[-1])
        for each in (screen.head, screen.without(torch.cat([only, torch.tensor([12])])))
    )
    assert after[DEFECT] > 10 * before[DEFECT] and after[shared] < after.median()


def test_a_swap_at_the_cut_changes_nothing(network, seen):
    # Four apart, so that no patch adds to the priority of another's neighbours.
    network = dataclasses.replace(network, recipe=dataclasses.replace(RECIPE, least_deep=3, deep_share=0))
    screened = torch.zeros(2, 120)
    screened[:, [26, 30, 74, 78]] = torch.tensor([[3, 2, 1.0001, 1], [3, 2, 1, 1.0001]])
    selection, _ = run_cascade(network, seen.pixels[0].expand(2, -1, -1, -1), screened)
    assert selection.cells.tolist() == [[26, 30, 74], [26, 30, 78]]
    torch.testing.assert_close(*selection.features[:, :2], atol=1e-4, rtol=0)


def test_the_coarse_view_is_the_same_whatever_is_selected(network, seen):
    screened = torch.rand(2, 120, generator=torch.Generator().manual_seed(0))
    selection, coarse = run_cascade(network, seen.pixels[0].expand(2, -1, -1, -1), screened)
    assert not torch.equal(*selection.cells)
    torch.testing.assert_close(*coarse, atol=1e-4, rtol=0)


def test_with_every_patch_selected_each_feature_is_nearest_to_the_plain_encoders(network, seen):
    network = dataclasses.replace(network, recipe=dataclasses.replace(RECIPE, deep_share=1))
    selection, _ = run_cascade(network, seen.pixels[0], torch.ones(1, 120))
    whole = network.patches(network.encode(seen.pixels[0].numpy()))[0]
    assert torch.cdist(selection.features[0], whole).argmin(1).equal(selection.cells[0])


def test_a_later_round_covers_what_is_new_and_keeps_the_old(network, seen):
    first = fit_screen(network, seen.textures[:12], torch.arange(12), None, 1.0).head
    later = fit_screen(network, seen.textures[12:], torch.zeros(1, dtype=torch.long), first, 1 / 13).head
    before, after = (each.distances(seen.textures) for each in (first, later))
    assert after[-1, DEFECT] < 0.1 * before[-1, DEFECT] and after[:12].mean() < 1.1 * before[:12].mean()
    assert later.biases.shape == first.biases.shape == (256, ENERGIES + 3)


@pytest.mark.parametrize(
    ("size", "count", "grid"), [((28, 42), 6, (3, 2)), ((350, 336), 108, (3, 4)), ((1400, 28), 64, (1, 12))]
)
def test_the_selection_and_the_coarse_view_follow_the_window(size, count, grid):
    network = make_network(dataclasses.replace(PRESETS["default"], blocks=1), size, size=size)
    assert (selected_count(network), coarse_grid(network)) == (count, grid)
    for matrix in shrinking(network, 14):
        torch.testing.assert_close(matrix.sum(1), torch.ones(len(matrix)))
