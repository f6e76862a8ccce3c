"""Control variates, against moments that are known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support.lines import LINE, LINE_DATA
from support.models import written

import hlcore
from hlcore.estimation._curvature import whiten
from hlcore.estimation.marginal._variances import Variances
from hlcore.estimation.sampling._controls import Regression
from hlcore.estimation.sampling._louis import sampled_curvature
from hlcore.estimation.sampling._response import Response
from hlcore.estimation.sampling._target import Target
from hlcore.results._fit import objective_of


def tallied(u, slope, centre, values, trusted=1.0):
    """The variates of draws [iterations, subjects, chains, r], at which a log density has this
    slope, and each chain's mean of `values` by the regression on them."""
    iterations, n, chains, r = u.shape
    parameters = {name: {"value": 1.0, "tau": 1.0} for name in "abc"[:r]}
    model = written(None, " + ".join(parameters), parameters, sigma={"value": 1, "fixed": True})
    data = hlcore.read_data(pd.DataFrame({"id": 1, "time": [0.0], "y": [2.0]}), model)
    problem = objective_of(hlcore.evaluate(model, data)).problem
    target, k, p = Target(problem, np.zeros(n, int), problem.start, np.eye(r)), problem.k, 2 * r
    information = np.tile(np.eye(k) + 0.5, (n, 1, 1))  # so that the variates' axes are oblique
    response = Response(target, Variances(model), information, np.zeros((n, k)))
    regression, variates = Regression(n, chains, p + p * (p + 1) // 2, r * (r + 3) // 2), []
    for own_u, own_slope, own_values in zip(u, slope, values, strict=True):
        cohort = SimpleNamespace(
            chains=SimpleNamespace(u=own_u, gradient=(own_slope + own_u) @ target.loading.T),
            scores=np.pad(own_values, [(0, 0), (0, 0), (0, p - values.shape[-1])]),
            trusted=np.full((n, chains), trusted),
        )
        curvature, centres = np.zeros((n, chains, k, k)), np.broadcast_to(centre, (n, r))
        variates.append(response.view.tally(None, cohort, curvature, centres, regression))
    return np.array(variates), regression.means(iterations, slice(values.shape[-1]))


def log_gammas(shape, size):
    """Skewed draws, and the gradient of their log density."""
    u = np.log(np.random.default_rng(1).gamma(shape, size=(*size, len(shape))))
    return u, shape - np.exp(u)


def test_the_variates_have_mean_zero_where_the_density_is_skewed():
    u, slope = log_gammas(np.array([1.0, 3.0, 0.7]), (2000, 1, 100))
    z = tallied(u, slope, 0.4, u)[0].reshape(200_000, 9)
    assert np.abs(z.mean(axis=0) / z.std(axis=0)).max() < 3.5 / np.sqrt(len(z))


def test_the_variates_of_a_wild_draw_are_cut_back_as_its_score_is():
    u, slope = log_gammas(np.array([1.0, 3.0]), (9, 2, 4))
    whole, cut_back = (tallied(u, slope, 0, u, trusted)[0] for trusted in (1.0, 0.25))
    np.testing.assert_array_equal(cut_back, 0.25 * whole)


def test_a_quadratic_of_normal_draws_has_next_to_no_noise_left():
    covariance, mean = np.array([[1, 0.5], [0.5, 2]]), np.array([0.3, -1])
    u = np.random.default_rng(1).multivariate_normal(mean, covariance, (100, 3, 4))
    values = np.stack([u[..., 0] * u[..., 1], u[..., 1] ** 2], axis=-1)
    _, means = tallied(u, (mean - u) @ np.linalg.inv(covariance), mean, values)
    assert np.abs(values.mean(axis=0) - [0.2, 3]).max() > 0.3
    assert np.abs(means - [0.2, 3]).max() < 0.02


def test_the_mean_of_skewed_draws_is_kept_with_a_fraction_of_the_noise():
    u, slope = log_gammas(np.array([3.0]), (100, 400, 4))
    means = tallied(u, slope, 1, u)[1].mean(axis=1)
    assert means.mean() == pytest.approx(special.digamma(3), abs=0.002)
    assert means.std() < 0.25 * u.mean(axis=(0, 2)).std()


def test_the_slopes_are_a_ridge_regressions_with_an_intercept():
    """Chains that mix slowly leave the variates' means far from 0."""
    rows = np.random.default_rng(1).normal(2.0, 1.0, (10, 4, 5))  # three variates and two values
    regression, flat = Regression(1, 4, 2, 3), rows.reshape(40, 5)
    regression.sums[0], regression.products[0] = rows.sum(axis=0), flat[:, :3].T @ flat
    covariance = np.cov(flat.T)
    ridged = covariance[:3, :3] * (1 + 3 / 40 * np.eye(3))
    expected = np.linalg.solve(ridged, covariance[:3, 3:])
    np.testing.assert_allclose(regression.slopes(10, slice(2))[0], expected, atol=1e-6)


def test_a_linear_models_standard_errors_hardly_depend_on_the_seed():
    """But for sigma's, in whose information the draws enter by their fourth powers."""
    exact = hlcore.fit(LINE, LINE_DATA, "laplace", variance="information").std_errors
    for seed in (1, 2, 3):
        errors = hlcore.fit(LINE, LINE_DATA, "saem", seed=seed, variance="information").std_errors
        for name in exact.keys() - {"sigma_y"}:
            assert errors[name] == pytest.approx(exact[name], rel=0.004)


def of_two_chains(centre, noise, linearised):
    """One subject, whose two chains give a curvature of `centre` to within `noise`."""
    information = np.reshape([centre - noise, centre + noise], (1, 2, 1, 1))
    basis = whiten(np.full((1, 1), linearised), np.full(1, 1e-6))
    return sampled_curvature(information, basis, np.zeros(1))


@pytest.mark.parametrize(
    ("centre", "noise", "taken", "is_noisy"),
    [(0.2, 0, 0.2, False), (0.6, 0.1, 0.8, False), (0.2, 0.1, 0.6, True), (-1, 0, 1, True)],
)
def test_a_curvature_leans_on_the_linearised_one_by_its_noise(centre, noise, taken, is_noisy):
    curvature, says, _ = of_two_chains(centre, noise, 1.0)
    assert (1 / curvature.inverse.item(), says) == (pytest.approx(taken), is_noisy)


@pytest.mark.parametrize(("centre", "noise", "taken"), [(0.2, 0.1, 0.2), (-1, 0.25, 0.25)])
def test_the_seeds_effect_goes_by_the_curvature_that_was_sampled(centre, noise, taken):
    sampled = of_two_chains(4 * centre, 4 * noise, 4.0)
    assert sampled.pliancy.item() == pytest.approx(1 / (4 * taken))
