import numpy as np
import pytest
import torch

from normocc.train._fit.calibration import fit_limits, with_new_products
from normocc.train._fit.cross_fitting import HeldOut, assign_folds
from normocc.train._fit.guards import GUARDS, fit_memory_bank
from normocc.train._fit.prototypes import with_radii
from normocc.train._fit.suspects import triage
from normocc.train._model.guards import guard_score
from normocc.train._model.head import Modes

CHECKS = ["patches", "whole"]


def product(count, level, spread, place, seed=0):
    """Scores of the patches and of one guard."""
    generator = torch.Generator().manual_seed(seed)
    logs = np.log(level) + spread * torch.randn(count, 2, generator=generator)
    return HeldOut(
        logs,
        place + torch.randn(count, 8, generator=generator),
        torch.zeros(count),
        torch.arange(count) % 5 < 2,
    )


def patch_limit(limits, place, log_mean=0.0):
    return float(limits.for_frames(torch.full((1, 8), float(place)), torch.tensor([log_mean]))[0, 0].exp())


def test_a_more_variable_product_leaves_the_first_ones_limit_alone():
    steady, variable = product(60, 1, 0.03, 0), product(60, 2, 0.1, 10, seed=1)
    alone, both = fit_limits(steady, CHECKS), fit_limits(steady.joined(variable), CHECKS)
    assert (len(alone.centres), len(both.centres)) == (1, 2)
    assert patch_limit(both, 0) == pytest.approx(patch_limit(alone, 0), rel=0.05)
    assert 2.2 < patch_limit(both, 10) < 2.8


def test_looks_that_score_alike_and_moved_frames_are_no_products():
    assert (
        len(fit_limits(product(60, 1, 0.05, 0).joined(product(60, 1, 0.05, 10, seed=1)), CHECKS).centres) == 1
    )
    logs, embeddings, log_mean, moved = product(100, 1, 0.03, 0)
    apart = HeldOut(logs + 0.4 * moved[:, None], embeddings + 10 * moved[:, None], log_mean, moved)
    assert len(fit_limits(apart, CHECKS).centres) == 1


def test_on_a_steady_rig_the_limit_rises_only_for_a_frame_that_has_moved():
    logs, embeddings, _, moved = product(100, 1, 0.03, 0)
    limits = fit_limits(HeldOut(logs + 0.4 * moved[:, None], embeddings, 0.3 * moved, moved), CHECKS)
    still, usual, wild = (patch_limit(limits, 0, log_mean) for log_mean in (0.0, 0.3, 5.0))
    assert still < 1.1 and usual == pytest.approx(still * np.exp(0.4), rel=0.03) and wild < 1.15 * usual


def test_a_few_very_low_scores_do_not_lift_the_limit():
    usual = product(30, 1, 0.025, 0)
    with_twins = usual.joined(product(2, 0.6, 0.01, 0, seed=1))
    limits = [patch_limit(fit_limits(each, CHECKS), 0) for each in (usual, with_twins)]
    assert limits[1] == pytest.approx(limits[0], rel=0.02)


def test_an_update_adds_a_new_product_and_keeps_the_old_limits():
    old = fit_limits(product(60, 1, 0.03, 0), CHECKS)
    assert with_new_products(old, product(20, 1.5, 0.03, 0, seed=1), CHECKS) is old
    new = with_new_products(old, product(20, 2, 0.03, 10, seed=1), CHECKS)
    assert patch_limit(new, 0) == pytest.approx(patch_limit(old, 0), rel=1e-3) and patch_limit(new, 10) > 2


@pytest.mark.parametrize(("count", "are_suspects"), [(1, True), (3, True), (8, False)])
def test_a_few_odd_images_are_suspects_and_more_are_a_product(count, are_suspects):
    images = product(50, 1, 0.03, 0).joined(product(count, 2, 0.03, 10, seed=1))
    outcome = triage(images, images, CHECKS)
    assert outcome.suspect.tolist() == [False] * 50 + [are_suspects] * count
    assert outcome.inlier.equal(~outcome.suspect) and outcome.patches_usable.equal(~outcome.suspect)


def test_repeats_share_a_fold_and_the_parts_of_a_rare_variant_do_not():
    embeddings, groups = product(60, 1, 0, 0).embeddings, torch.arange(60)
    embeddings[[3, 7, 11, 15]] += 10
    groups[[40, 50]] = 30
    folds = assign_folds(groups, embeddings)
    assert len(folds[[3, 7, 11, 15]].unique()) == 4 and len(folds[[30, 40, 50]].unique()) == 1


def test_a_guard_rejects_exactly_past_its_limit_and_only_gross_cases_score_high():
    scores = guard_score(torch.tensor([0.5, 0.99, 1.01, 2.5, 9.0]).log())
    assert scores[0] < 0.2 and scores[1] < 1 < scores[2] < scores[3] < 1.03 and scores[4] == pytest.approx(3)


@pytest.mark.parametrize("name", GUARDS)
def test_examples_keep_a_rare_look_through_a_later_fit(name):
    torch.manual_seed(0)
    usual, rare = 0.02 * torch.randn(2, 400, 3, 1, 6), torch.ones(1, 3, 1, 6)
    first = fit_memory_bank(GUARDS[name], torch.cat([usual[0], rare]), None)
    later = fit_memory_bank(GUARDS[name], usual[1], first)
    assert later.points.shape == first.points.shape
    assert later.distances(rare).max() < later.distances(-rare).min() / 5


def test_a_mode_among_far_neighbours_has_a_wider_radius():
    points = torch.cat([torch.eye(4) * 0.4, 50 + torch.eye(4) * 3])
    head = with_radii(Modes(torch.eye(4), points.repeat(2, 1), torch.zeros(16)).head(torch.zeros(4)))
    dense, sparse = head.distances(points[[0, 4]] + torch.tensor([1.0, 0, 0, 0]))
    assert dense / sparse == pytest.approx((3 / 0.4) ** 0.25, rel=0.01)
