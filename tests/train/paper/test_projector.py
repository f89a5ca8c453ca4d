import dataclasses
import logging

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from normocc.train._model.encoders import build_encoder, concatenate
from normocc.train._model.layout import plan_layout
from normocc.train._model.network import Network
from normocc.train.paper.center import feasible_norms, make_center, mean_similarity, warn_of_norm
from normocc.train.paper.moments import Moments
from normocc.train.paper.projector import Projector, mini_batches, solve_from_moments, step_count
from normocc.train.recipe import PRESETS

PAPER = PRESETS["paper"]


def random_maps(images, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return [
        torch.rand(images, c, h, w, generator=generator) for c, h, w in ((7, 2, 3), (5, 4, 6), (3, 8, 12))
    ]


def test_the_paper_preset_is_protocol_b():
    assert (PAPER.encoder, PAPER.seed, PAPER.batch_size, PAPER.epochs) == ("wide_resnet50_2", 1024, 16, 50)
    assert (PAPER.learning_rate, PAPER.weight_decay, PAPER.center, PAPER.center_norm) == (
        1e-4,
        5e-4,
        "normal",
        1,
    )
    layout = plan_layout((900, 700), 16, PAPER.patches)
    assert (layout.size, layout.box) == ((256, 256), (16, 16, 240, 240))
    assert Network(PAPER, layout, build_encoder(PAPER)).shapes == [
        (1024, 14, 14),
        (512, 28, 28),
        (256, 56, 56),
    ]
    assert step_count(PAPER, 209) == len(list(mini_batches(PAPER, 209))) == 700


def test_moments_are_those_of_the_concatenated_features():
    maps = random_maps(4)
    patches = concatenate(maps).flatten(0, 2)
    moments = Moments.of(maps)
    torch.testing.assert_close(moments.mean, patches.mean(0))
    torch.testing.assert_close(moments.covariance, torch.cov(patches.T, correction=0))


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.integers(0, 99))
def test_moments_merge_in_any_grouping_and_order(sizes, seed):
    maps = random_maps(sum(sizes), seed)
    parts = [Moments.of(list(part)) for part in zip(*(each.split(sizes) for each in maps), strict=True)]
    merged, whole = sum(parts[:-1], parts[-1]), Moments.of(maps)
    assert merged.images == whole.images
    torch.testing.assert_close(merged.mean, whole.mean)
    torch.testing.assert_close(merged.covariance, whole.covariance)


def test_both_solvers_have_the_gradient_of_the_papers_loss():
    maps, center = random_maps(3), make_center(PAPER, 15)
    literal, fast, moments = Projector(PAPER, center), Projector(PAPER, center), Moments.of(maps)
    convolution = torch.nn.Conv2d(15, 15, 1)
    convolution.load_state_dict({"weight": literal.weight[:, :, None, None], "bias": literal.bias})
    squared = (convolution(concatenate(maps).permute(0, 3, 1, 2)) - center[:, None, None]).square().sum(1)
    torch.relu(squared - 1e-10).mean().backward()

    literal.backward_on_features(concatenate(maps))
    fast.backward_on_moments(moments.mean, moments.covariance)
    for projector in (literal, fast):
        torch.testing.assert_close(projector.weight.grad, convolution.weight.grad[:, :, 0, 0])
        torch.testing.assert_close(projector.bias.grad, convolution.bias.grad)


def test_with_whole_set_batches_the_solvers_take_the_same_steps():
    maps, center = random_maps(4), make_center(PAPER, 15)
    literal = Projector(PAPER, center)
    start = literal.head()
    for _ in mini_batches(PAPER, 4):
        literal.learn(concatenate(maps))
    fast = solve_from_moments(PAPER, center, Moments.of(maps))
    torch.testing.assert_close(fast.weight, literal.head().weight)
    assert (fast.weight - start.weight).abs().max() > 1e-3


@pytest.mark.parametrize("kind", ["normal", "uniform", "ones", "mean"])
def test_a_centre_has_its_norm_and_its_kind(kind):
    center = make_center(dataclasses.replace(PAPER, center=kind, center_norm=4), 500, torch.arange(500.0))
    assert float(center.norm()) == pytest.approx(4)
    assert bool((center < 0).any()) == (kind == "normal")
    assert (len(center.unique()) == 1) == (kind == "ones")


def test_the_guide_to_norms_passes_through_the_papers_points(caplog):
    assert (feasible_norms(0.19), feasible_norms(0.61)) == ((1, 32), (1, 8))
    assert mean_similarity(torch.tensor([[2.0, 0], [1, 1]])) == pytest.approx(0.5**0.5)
    for norm, similarity, warns in ((32, 0.19, False), (8, 0.61, True), (4, 0.9, False), (0.5, 0.3, True)):
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            warn_of_norm(norm, similarity)
        assert bool(caplog.records) == warns
