"""Control variates, against moments that are known."""

import numpy as np
import pytest
from scipy import special
from support.lines import LINE, LINE_DATA

import hlcore
from hlcore.estimation._curvature import whiten
from hlcore.estimation.sampling._controls import Regression, control_variates
from hlcore.estimation.sampling._louis import sampled_curvature


def log_gammas(shape, size):
    """Skewed draws, and the gradient of their log density."""
    u = np.log(np.random.default_rng(1).gamma(shape, size=(*size, len(shape))))
    return u, shape - np.exp(u)


def test_the_variates_have_mean_zero_where_the_density_is_skewed():
    u, slope = log_gammas(np.array([1.0, 3.0, 0.7]), (200_000,))
    z = control_variates(u - 0.4, slope)
    assert z.shape[1] == 9
    assert np.abs(z.mean(axis=0) / z.std(axis=0)).max() < 3.5 / np.sqrt(len(z))


def regression_of(values, variates):
    regression = Regression(*values.shape[1:], variates.shape[-1])
    for own in zip(values, variates, strict=True):
        regression.add(*own)
    return regression


def test_a_quadratic_of_normal_draws_has_next_to_no_noise_left():
    covariance, mean = np.array([[1, 0.5], [0.5, 2]]), np.array([0.3, -1])
    u = np.random.default_rng(1).multivariate_normal(mean, covariance, (100, 3, 4))
    values = np.stack([u[..., 0] * u[..., 1], u[..., 1] ** 2], axis=-1)
    variates = control_variates(u - mean, (mean - u) @ np.linalg.inv(covariance))
    assert np.abs(values.mean(axis=0) - [0.2, 3]).max() > 0.3
    assert np.abs(regression_of(values, variates).means() - [0.2, 3]).max() < 0.02


def test_the_mean_of_skewed_draws_is_kept_with_a_fraction_of_the_noise():
    u, slope = log_gammas(np.array([3.0]), (100, 400, 4))
    means = regression_of(u, control_variates(u - 1, slope)).means().mean(axis=1)
    assert means.mean() == pytest.approx(special.digamma(3), abs=0.002)
    assert means.std() < 0.25 * u.mean(axis=(0, 2)).std()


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
