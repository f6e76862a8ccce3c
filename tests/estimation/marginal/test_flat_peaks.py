"""Laplace where a subject's peak is nearly flat."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats
from support.models import values_of
from support.trials import flat_peak_fit

import hlcore
from hlcore.estimation.marginal._width import Peak
from hlcore.results._fit import objective_of


def emax_loglik(fit, values, modes=None, is_bounded=True):
    """Laplace by NumPy."""
    ec50, emax, sigma, *taus = values
    times, y, prior = np.array([1.0, 4, 30]), fit.data.value.reshape(-1, 3), np.square(taus)

    def curve(b):
        return np.exp(emax + b[..., 1:]) * times**2 / (np.exp(2 * (ec50 + b[..., :1])) + times**2)

    def h(b):
        return -0.5 * ((y - curve(b)) ** 2).sum(-1) / sigma**2 - 0.5 * (b**2 / prior).sum(-1)

    def slopes(b):
        return np.stack([curve(b + 1e-20j * e).imag / 1e-20 for e in np.eye(2)], axis=1)

    def gradient(b):
        return np.einsum("nrt,nt->nr", slopes(b), y - curve(b)) / sigma**2 - b / prior

    def hessian(b):
        return np.stack([gradient(b - e) - gradient(b + e) for e in 1e-5 * np.eye(2)], 1) / 2e-5

    grid = np.mgrid[-4:4:81j, -0.6:0.6:41j].reshape(2, -1).T
    b = grid[h(grid[:, None]).argmax(axis=0)] if modes is None else modes
    for _ in range(12):
        b = b + np.linalg.solve(hessian(b), gradient(b)[..., None])[..., 0]
    information = slopes(b) @ slopes(b).transpose(0, 2, 1) / sigma**2 + np.diag(1 / prior)
    linear, exact = (np.linalg.slogdet(k)[1] for k in (information, hessian(b)))
    credit = 0.5 * (linear - exact)
    if is_bounded:
        credit *= np.exp(-((np.maximum(credit - 0.6, 0) / 0.5) ** 3))
    constant = -3 * np.log(sigma * np.sqrt(2 * np.pi)) - np.log(taus).sum()
    return (h(b) + constant - 0.5 * linear + credit).sum()


def lowest_near(function, start):
    bounds = [(0.8 * x, 1.2 * x) for x in start]
    return optimize.minimize(function, start, bounds=bounds, tol=1e-6, options={"eps": 1e-5}).fun


def test_a_flat_peak_is_bounded_in_the_fit_and_in_its_profile():
    fit = flat_peak_fit()
    best = values_of(fit.estimates)
    assert fit.converged and "flat_peak" in [caution.code for caution in fit.cautions]
    # One subject has two modes there, and a grid is too coarse to rank them.
    modes = fit.subjects()[["b_ec50", "b_emax"]].to_numpy()
    assert fit.loglik == pytest.approx(emax_loglik(fit, best, modes), abs=1e-4)
    assert -lowest_near(lambda x: -emax_loglik(fit, x, modes), best) < fit.loglik + 1e-3
    assert emax_loglik(fit, best, modes, is_bounded=False) - fit.loglik > 0.01
    end = hlcore.profile_intervals(fit, "ec50").loc["ec50", "upper"]
    lowest = lowest_near(lambda x: -emax_loglik(fit, [end, *x]), best[1:])
    assert 2 * (fit.loglik + lowest) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.03)


@pytest.mark.parametrize("nodes", [1, 3])
def test_the_score_is_the_slope_of_the_bounded_objective(nodes):
    fit = flat_peak_fit()
    objective = objective_of(hlcore.evaluate(fit.model, fit.data, "agq", nodes=nodes))
    marginal = objective.likelihood()
    point = objective.point(marginal)
    assert Peak(point.state).withheld.max() > 0.05
    for position, step in enumerate(1e-5 * np.eye(5)):
        high, low = (
            marginal.evaluate(point.psi + k, point.mode, 1e-8, 1e-14) for k in (step, -step)
        )
        slopes = (high.logliks - low.logliks) / 2e-5
        assert point.scores[..., position] == pytest.approx(slopes, rel=0.01, abs=0.01)


def test_two_log_likelihoods_can_be_subtracted_and_evaluate_gives_each():
    fit = flat_peak_fit()
    held = hlcore.fit(
        fit.model.with_values({"tau_ec50": 0.5}).with_fixed("tau_ec50"), fit.data, "laplace"
    )
    assert hlcore.compare([held, fit])["loglik"].tolist() == [held.loglik, fit.loglik]
    for each in (held, fit):
        again = hlcore.evaluate(each.model, each.data, "laplace")
        assert again.loglik == pytest.approx(each.loglik, abs=1e-4)


def test_compare_maximises_a_fit_of_an_earlier_release_again():
    old = hlcore.load(Path(__file__).parents[2] / "saved" / "fit-format-2-flat-peak.hlfit")
    fit = flat_peak_fit()
    assert abs(old.loglik - fit.loglik) > 0.1
    assert hlcore.compare([old, fit])["loglik"].tolist() == pytest.approx(
        [fit.loglik] * 2, abs=2e-3
    )
