import numpy as np
import pytest
import torch

from normocc.train._fit.calibration import calibrate
from normocc.train._fit.cross_fitting import assign_folds
from normocc.train._fit.earlier_formats import with_new_product
from normocc.train._fit.guards import GUARDS, fit_memory_bank
from normocc.train._fit.prototypes import with_radii
from normocc.train._fit.threshold import pick_threshold, suspect_limit
from normocc.train._fit.twins import with_twins
from normocc.train._model.format2 import ProductLimits, flattened
from normocc.train._model.head import Modes
from normocc.train._model.scorer import check_scores
from normocc.train.recipe import PRESETS
from tests.train.parts import held_out

CHECKS = ["patches", "coarse", "colour"]


def product(count, level, spread, place, seed=0):
    generator = torch.Generator().manual_seed(seed)
    logs = np.log(level) + spread * torch.tensor([1, 2, 3]) * torch.randn(count, 3, generator=generator)
    return held_out(logs, place + torch.randn(count, 8, generator=generator), first_group=10_000 * seed)


def patch_limit(calibration, place):
    looks = product(200, 1, 0, place, seed=99).embeddings
    return float(calibration.limits.for_frames(looks)[:, 0].mean().exp())


def false_alarms(old, new, rate):
    calibration = calibrate(old, CHECKS)
    return (calibration.scores(new) > pick_threshold(calibration.scores(old), rate)).float()


@pytest.mark.parametrize(("count", "rate"), [(24, 0.02), (75, 0.02), (200, 0.02), (200, 0.1), (999, 0.005)])
def test_all_checks_together_give_the_rate_that_was_asked_for(count, rate):
    new = product(2000, 1, 0.06, 0, seed=100)
    rates = [false_alarms(product(count, 1, 0.06, 0, seed), new, rate).mean() for seed in range(30)]
    assert 0.5 * rate < np.mean(rates) < 1.35 * rate


def test_a_steady_and_a_variable_product_share_the_false_alarms():
    def both(count, seed):
        return product(count, 1, 0.03, 0, seed).joined(product(count, 2, 0.1, 10, seed + 50))

    alarms = torch.stack([false_alarms(both(100, seed), both(1000, 100), 0.05) for seed in range(10)])
    assert all(0.025 < each.mean() < 0.08 for each in alarms.chunk(2, 1))


def test_a_more_variable_product_leaves_the_first_ones_limit_alone():
    steady, variable = product(60, 1, 0.03, 0), product(60, 2, 0.1, 10, seed=1)
    alone, both = calibrate(steady, CHECKS), calibrate(steady.joined(variable), CHECKS)
    assert patch_limit(both, 0) == pytest.approx(patch_limit(alone, 0), rel=0.05)
    assert 2.2 < patch_limit(both, 10) < 2.8


def test_looks_that_say_nothing_of_the_score_share_one_limit():
    limits = calibrate(product(300, 1, 0.05, 0), CHECKS).limits
    assert limits.for_frames(product(100, 1, 0, 0, seed=1).embeddings)[:, 0].std() < 0.01


def test_shots_of_one_part_do_not_predict_each_others_limits():
    parts = product(40, 1, 0.06, 0)
    thrice = parts.joined(parts).joined(parts)
    assert patch_limit(calibrate(thrice, CHECKS), 0) > 0.97 * patch_limit(calibrate(parts, CHECKS), 0)


def test_blank_frames_move_no_limit():
    usual = product(60, 1, 0.04, 0)
    with_blanks = calibrate(usual.joined(product(6, 0.001, 0, 3, seed=1)), CHECKS)
    assert patch_limit(with_blanks, 0) == pytest.approx(patch_limit(calibrate(usual, CHECKS), 0), rel=0.04)
    assert patch_limit(with_blanks, 3) > 0.8


@pytest.mark.parametrize(("count", "are_suspects"), [(1, True), (3, True), (8, False)])
def test_a_few_odd_images_are_suspects_and_more_are_a_product(count, are_suspects):
    images = product(50, 1, 0.03, 0).joined(product(count, 2, 0.03, 10, seed=1))
    scores = calibrate(images, CHECKS).scores(images)
    assert (scores > suspect_limit(scores)).tolist() == [False] * 50 + [are_suspects] * count


def test_every_check_rejects_past_its_limit_and_scores_higher_the_worse_it_is():
    powers = calibrate(product(200, 1, 0.05, 0), CHECKS).limits.powers
    np.testing.assert_allclose(powers, [1, 1 / 2, 1 / 4], rtol=0.2)
    scores = check_scores(torch.tensor([0.99, 1.01, 2, 4]).log()[:, None].expand(4, 3), CHECKS, powers)
    assert (scores[0] < 1).all() and (scores[1] > 1).all() and (scores[2:] > 1.15 * scores[1:3]).all()


def test_an_update_of_format_2_adds_a_new_product_and_keeps_the_old_limits():
    zeros = torch.zeros(1, 3)
    old = ProductLimits(torch.zeros(1, 8), torch.tensor([3.5]), zeros, zeros, zeros[:, :2])
    assert with_new_product(old, product(20, 1.5, 0.03, 0), CHECKS) is old
    new = with_new_product(old, product(20, 2, 0.03, 10), CHECKS)
    first, second = new.for_frames(torch.tensor([[0.0], [10]]).expand(2, 8), torch.zeros(2))[:, 0].exp()
    assert first == pytest.approx(1, rel=1e-3) and 2.1 < second < 2.5


@pytest.mark.parametrize(("sharing", "are_one"), [([3, 17], True), ([3, 9, 17, 20], False), ([3], False)])
def test_two_images_with_what_no_third_one_has_are_held_out_together(sharing, are_one):
    features = torch.randn(26, 60, 16, generator=torch.Generator().manual_seed(0))
    features[sharing, :2] += 5
    groups = with_twins(torch.arange(26), features, torch.arange(26), PRESETS["fast"])
    assert groups.tolist() == [3 if are_one and each == 17 else each for each in range(26)]


def test_repeats_share_a_fold_and_the_parts_of_a_rare_variant_do_not():
    embeddings, groups = product(60, 1, 0, 0).embeddings, torch.arange(60)
    embeddings[[3, 7, 11, 15]] += 10
    groups[[40, 50]] = 30
    folds = assign_folds(groups, embeddings)
    assert len(folds[[3, 7, 11, 15]].unique()) == 4 and len(folds[[30, 40, 50]].unique()) == 1


def test_a_guard_of_format_2_rejects_exactly_past_its_limit_and_only_gross_cases_score_high():
    scores = flattened(torch.tensor([0.5, 0.99, 1.01, 2.5, 9.0]).log())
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
