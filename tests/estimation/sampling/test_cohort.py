"""One iteration of SAEM's chains, rule by rule, for one value that is exp(a) plus noise."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.models import written

import hlcore
from hlcore.estimation.marginal._variances import Variances
from hlcore.estimation.sampling._cohort import Cohort
from hlcore.estimation.sampling._target import Target
from hlcore.results._fit import objective_of

REFUSING_EVERY_MOVE = SimpleNamespace(
    standard_normal=np.ones, standard_exponential=lambda shape: np.full(shape, -np.inf)
)


def cohort_at(u, sigma=1.0, predict="a", generator=REFUSING_EVERY_MOVE):
    model = written(None, predict, {"a": {"value": 1.0, "tau": 1.0}}, sigma=sigma)
    data = hlcore.read_data(pd.DataFrame({"id": 1, "time": [0.0], "y": [2.0]}), model)
    problem = objective_of(hlcore.evaluate(model, data)).problem
    target = Target(problem, np.arange(1), problem.start, np.eye(1))
    cohort = Cohort(target, np.array(u, float)[None, :, None], Variances(model), generator)
    cohort.chains.adapts, cohort.chains.u[0, :, 0] = False, u  # stragglers too
    cohort.chains.differentiate()
    return cohort


def shifted(target, by):
    return Target(target.problem, target.subjects, target.theta + [by, 0], target.factor)


def test_an_iteration_with_all_its_moves_keeps_the_conditional_distribution():
    generator, grid = np.random.default_rng(0), np.linspace(-6, 4, 4001)
    density = stats.norm.pdf(grid) * stats.norm.pdf(2 - np.exp(grid))
    cohort = cohort_at(np.zeros(4000), generator=generator)
    for _ in range(30):
        cohort.iterate(cohort.chains.target, learns=False)
    distribution = np.cumsum(density) / density.sum()
    test = stats.kstest(cohort.chains.u.ravel(), lambda u: np.interp(u, grid, distribution))
    assert test.pvalue > 0.01


@pytest.mark.parametrize("exploring", [False, True])
def test_a_straggler_joins_the_best_chain_only_while_exploring(exploring):
    cohort = cohort_at([0.5, -4.0, -6.0])  # h is -0.2, -10 and -20
    cohort.chains.adapts = exploring
    cohort.iterate(None, learns=False)
    assert cohort.chains.u.ravel().tolist() == [0.5, -4.0, 0.5 if exploring else -6.0]


def test_a_chain_follows_its_peak_to_new_population_values():
    cohort = cohort_at([1.0, 1.5], sigma=0.5, predict="log(a)")
    cohort.iterate(shifted(cohort.chains.target, 0.25), learns=False)
    # The conditional mean of u is (y - theta) / (1 + sigma^2).
    np.testing.assert_allclose(cohort.chains.u.ravel(), [0.8, 1.3])


def test_a_chain_that_a_step_throws_off_its_peak_keeps_its_parameters_instead():
    cohort = cohort_at([np.log(2)] * 2, sigma=0.01)
    cohort.information[:] = 0  # so that it expects the peak to move with the population
    cohort.iterate(shifted(cohort.chains.target, 0.25), learns=False)
    np.testing.assert_allclose(cohort.chains.u, np.log(2) - 0.25)


def test_a_parameter_that_is_held_firm_stays_where_it_is():
    cohort = cohort_at([1.0, 1.5], sigma=0.5, predict="log(a)")
    cohort.firmness[0] = 1e9
    cohort.iterate(shifted(cohort.chains.target, 0.25), learns=False)
    np.testing.assert_allclose(cohort.chains.u.ravel(), [0.75, 1.25])


def test_a_chain_that_cannot_be_solved_after_a_step_joins_its_best_sibling():
    cohort = cohort_at([0.0, 0.5, 2.0], predict="log(3 - a)")
    cohort.iterate(cohort.chains.target, learns=False)
    np.testing.assert_allclose(cohort.chains.u.ravel(), [0, 0.5, 0], atol=1e-12)


def test_in_a_linear_model_every_draw_has_the_marginal_score_of_the_mean():
    cohort = cohort_at([1.0, 1.6, 2.5], sigma=0.5, predict="log(a)")
    cohort.iterate(None, learns=False)
    np.testing.assert_allclose(cohort.scores[0, :, 0], 2 / 1.25)


def test_a_wild_draw_counts_for_less():
    cohort = cohort_at([0.5, 3.0])
    cohort.information[:] = 0  # which leaves each gradient as it is
    cohort.iterate(None, learns=True)
    gradient, wild = (2 - np.exp(3)) * np.exp(3), cohort.chains.target.problem.tuning.sampler.wild
    trust = np.sqrt(wild * (3**2 + 1)) / abs(gradient)
    np.testing.assert_allclose(cohort.trusted[0], [1, trust])
    assert cohort.scores[0, 1, 0] == pytest.approx(trust * gradient)
    assert cohort.gradient[0, 0] == pytest.approx(cohort.scores[0, :, 0].mean() / 5)


def test_one_draw_adds_only_so_much_to_the_running_information():
    cohort = cohort_at([20.0, 20.0])  # whose own is exp(40)
    assert cohort.information[0, 0, 0] == pytest.approx(1e9)


@pytest.mark.parametrize("learns", [False, True])
def test_the_running_information_moves_a_fifth_of_the_way_unless_it_is_held(learns):
    cohort = cohort_at([0.0, 1.0])
    cohort.information[0, 0, 0] = 10
    cohort.iterate(None, learns)
    drawn = np.exp([0.0, 2.0]).mean()
    assert cohort.information[0, 0, 0] == pytest.approx(8 + drawn / 5 if learns else 10)


def test_the_traces_likelihood_is_exact_one_sd_from_a_normal_peak():
    sd = np.sqrt(0.25 / 1.25)
    cohort = cohort_at(1.6 + sd * np.array([0, 1, 3]), sigma=0.5, predict="log(a)")
    cohort.iterate(None, learns=False)
    assert cohort.rough_logliks[0] == pytest.approx(stats.norm.logpdf(2, scale=np.sqrt(1.25)))
