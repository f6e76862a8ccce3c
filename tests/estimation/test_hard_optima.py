"""Starts that are far out, jumps, remote modes, and what the seed decides."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from support.models import line, one_arm, written
from support.trials import held_at

import hlcore
from hlcore import Dose, Model
from hlcore.estimation._modes import misfit_z, remote_modes, restarted
from hlcore.estimation._problem import Problem
from hlcore.estimation.sampling import _estimator, _maximum
from hlcore.estimation.sampling._importance import integrate
from hlcore.results._fit import objective_of

pytestmark = pytest.mark.filterwarnings("ignore::hlcore.HlcoreWarning")


def codes(fit):
    return {caution.code for caution in fit.cautions}


def tiny_decay(predict="a * exp(-k * t)", more=None, **error):
    parameters = {"a": {"value": 1e-3, "tau": 0.3}, "k": 0.3} | (more or {})
    return written(None, predict, parameters, **{"sigma": None} | error)


@pytest.mark.parametrize("method", ["focei", "saem"])
@pytest.mark.parametrize(("kind", "truth"), [("sigma", 5e-5), ("proportional", 0.1)])
def test_an_error_that_starts_far_too_large_loses_no_tau(kind, truth, method):
    data = hlcore.simulate(tiny_decay(**{kind: truth}), one_arm(30, [0, 1, 2, 4, 7]), seed=1)
    best = hlcore.fit(tiny_decay(**{kind: truth}), data, method, seed=1)
    for start in (1e3 * truth, 2e6 * truth):
        fit = hlcore.fit(tiny_decay(**{kind: start}), data, method, seed=1)
        assert fit.converged
        assert fit.estimates["tau_a"] == pytest.approx(best.estimates["tau_a"], rel=0.03)


def test_such_an_error_is_not_said_to_collapse():
    data = hlcore.simulate(tiny_decay(sigma=5e-5), one_arm(30, [0, 1, 2, 4, 7]), seed=1)
    fit = hlcore.fit(tiny_decay("a * f * exp(-k * t)", {"f": 1.0}, sigma=1), data)
    assert fit.verdict.code == "unidentified"


def lagged(tau):
    return Model(
        equations="d/dt(A) = -0.2 * A",
        doses={"A": hlcore.Route(lag="L")},
        parameters={"L": {"value": 1.2, "tau": tau}},
        observations={"y": {"predict": "A", "sigma": 3}},
    )


def test_saem_finds_the_exact_maximum_where_predictions_jump():
    times = np.array([0.5, 1, 1.5, 2, 3, 6])
    data = hlcore.simulate(lagged(0.4), one_arm(40, times, Dose(100)), seed=1)
    y, logs = data.value[data.observable == 0].reshape(40, 1, -1), np.linspace(-2, 2, 4001)
    since = times - np.exp(logs)[:, None]
    squares = ((y - 100 * np.exp(-0.2 * since) * (since >= 0)) ** 2).sum(axis=2)

    def deviance(x):
        density = np.exp(-0.5 * squares / x[1] ** 2) * stats.norm.pdf(logs, x[0], x[2])
        return -2 * np.log(density.sum(axis=1) * 1e-3 / (x[1] * np.sqrt(2 * np.pi)) ** 6).sum()

    exact = minimize(deviance, [0.2, 3, 0.4], method="Nelder-Mead")
    fit = hlcore.fit(lagged(0.6).with_values({"L": -0.3}), data, "saem", seed=1)
    assert fit.converged
    assert -2 * fit.loglik == pytest.approx(exact.fun, abs=0.8)
    gaps = (np.array(list(fit.estimates.values())) - exact.x) / list(fit.std_errors.values())
    assert np.abs(gaps).max() < 0.25


@pytest.mark.parametrize(("tau", "method"), [(0.4, "hlik"), (0.4, "focei"), (None, "saem")])
def test_a_jump_that_a_method_cannot_cross_is_its_verdict(tau, method):
    data = hlcore.simulate(lagged(0.4), one_arm(12, [0.5, 1, 1.5, 2, 6], Dose(100)), seed=1)
    verdict = hlcore.fit(lagged(tau), data, method, seed=1).verdict
    assert (verdict.code, verdict.estimates) == ("jump", ("L",))


@pytest.mark.parametrize(("rise", "jumps"), [("5", True), ("5 * (t - onset)", False)])
def test_a_corner_is_no_jump(rise, jumps):
    model = written(None, f"if(t < onset, 0, {rise})", {"onset": {"value": 2.2, "tau": 0.3}})
    data = hlcore.simulate(model, one_arm(5, range(6)), seed=1)
    assert bool(objective_of(held_at(model, data)).problem.jumps) == jumps


def test_a_mode_six_sds_out_is_found_and_its_subject_named():
    """The curve reaches the odd subject's values only at a = 6."""
    bump = "0.1 * a + 40 * exp(-(a - 6)^2)"
    model = written(None, bump, {"a": {"value": 0.0, "link": "identity", "tau": 1.0}}, sigma=1.0)
    data = hlcore.read_data(pd.DataFrame({"id": 1, "time": range(3), "y": 40.0}), model)
    a = np.linspace(3, 9, 60001)
    density = stats.norm.pdf(40, 0.1 * a + 40 * np.exp(-((a - 6) ** 2))) ** 3 * stats.norm.pdf(a)
    for seed in (1, 2, 3):
        found = hlcore.evaluate(model, data, "saem", seed=seed).loglik
        assert found == pytest.approx(np.log(density.sum() * 1e-4), abs=2.5)

    rows = hlcore.simulate(line(), one_arm(30, range(6)), seed=1).to_frame()
    assert "dominant_subject" not in codes(hlcore.fit(line(), hlcore.read_data(rows, line())))
    rows.loc[8, "value"] += 10
    fit = hlcore.fit(line(), hlcore.read_data(rows, line()), "laplace")
    assert [k.subjects for k in fit.cautions if k.code == "dominant_subject"] == [("P002",)]


def test_a_long_lag_is_found_beyond_a_lesser_mode_that_fits_tolerably():
    """A slow absorption explains the first value, but a lag 3.4 SDs out explains all the others."""
    t, y = np.array([1.5, 3, 6, 9, 24]), np.array([0.6, 2.8, 13.8, 15, 15])
    parameters = {"lag": {"value": 0.8, "tau": 0.35}, "ka": {"value": 1.5, "tau": 1.1}}
    rise = "15 * (1 - exp(-ka * max(t - lag, 0)))"
    model = written(None, rise, parameters, sigma=0.15, proportional=0.08, combine="sum")
    data = hlcore.read_data(pd.DataFrame({"id": 1, "time": t, "y": y}), model)
    u, width = np.linspace(-6, 6, 601, retstep=True)
    lag, ka = 0.8 * np.exp(0.35 * u)[:, None, None], 1.5 * np.exp(1.1 * u)[:, None]
    mean = 15 * (1 - np.exp(-ka * np.maximum(t - lag, 0)))
    density = stats.norm.pdf(y, mean, 0.15 + 0.08 * mean).prod(axis=2)
    exact = np.log(stats.norm.pdf(u) @ density @ stats.norm.pdf(u) * width**2)
    for seed in (1, 2, 3):
        found = hlcore.evaluate(model, data, "saem", seed=seed).loglik
        assert found == pytest.approx(exact, abs=0.5)


def test_a_remote_mode_is_found_among_many_subjects_that_fit_well():
    """Only a few subjects get the wide starts, so they must be the worst."""
    bump = "40 * exp(-(a - 6)^2)"
    model = written(None, bump, {"a": {"value": 0.0, "link": "identity", "tau": 1.0}}, sigma=1.0)
    rows = pd.DataFrame({"id": range(20), "time": 0, "y": [0.5] * 19 + [40.0]})
    state = objective_of(held_at(model, hlcore.read_data(rows, model))).state()
    state = restarted(state, np.arange(20), np.zeros((1, 1, 1)))  # all at the mode near 0
    found = remote_modes(state, np.random.default_rng(1))[:, 0]
    assert found == pytest.approx([0] * 19 + [6], abs=0.3)


def test_the_misfit_of_a_linear_subject_is_the_deviate_of_its_chi_square():
    """At its mode, the squares of residuals and of u add up to its Mahalanobis distance."""
    data = hlcore.simulate(line(), one_arm(30, range(6)), seed=1)
    loading = np.column_stack([np.ones(6), 0.5 * np.arange(6)])
    gaps = data.value.reshape(30, 6) - (3 - np.arange(6))
    weighted = gaps @ np.linalg.inv(loading @ loading.T + 0.4**2 * np.eye(6))
    of_all = stats.chi2.cdf((weighted * gaps).sum(axis=1), 6)
    of_effects = stats.chi2.cdf(((weighted @ loading) ** 2).sum(axis=1), 2)
    expected = stats.norm.ppf(np.maximum(of_all, of_effects))
    found = misfit_z(objective_of(held_at(line(), data)).state())
    assert found == pytest.approx(expected, abs=0.1)  # the cube root is an approximation


def test_a_singular_peak_has_no_mass():
    state = objective_of(
        held_at(line(), hlcore.simulate(line(), one_arm(2, range(4)), seed=1))
    ).state()
    state.information[0, 0] = 1e40
    assert np.isfinite(state.log_masses()[0]).tolist() == [False, True]


def test_a_failure_of_the_curvature_keeps_the_rough_fit(monkeypatch):
    def fails(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("hlcore.estimation.sampling._maximum._assessed", fails)
    fit = hlcore.fit(line(), hlcore.simulate(line(), one_arm(30, range(5)), seed=1), "saem", seed=1)
    assert (fit.converged, fit.verdict.code) == (False, "no_curvature")
    assert fit.estimates["slope"] == pytest.approx(-1, abs=0.3)
    assert "no_curvature" in str(fit.to_dict())


def test_the_stated_effect_of_the_seed_is_the_real_one(monkeypatch):
    sampler = replace(Problem.tuning.sampler, smoothing=(8,))
    monkeypatch.setattr(Problem, "tuning", replace(Problem.tuning, sampler=sampler))
    model = written(
        None, "a^3 + 0 * t", {"a": {"value": 0.3, "link": "identity", "tau": 1.0}}, sigma=1.0
    )
    data, stated, assess = (
        hlcore.simulate(model, one_arm(130, [0, 1]), seed=1),
        [],
        _maximum._assessed,
    )
    monkeypatch.setattr(_maximum, "_assessed", lambda *k: stated.append(assess(*k)) or stated[-1])
    fits = [
        hlcore.fit(model, data, "saem", seed=seed, variance="information") for seed in range(36)
    ]
    real = np.std([list(k.estimates.values()) for k in fits], axis=0, ddof=1)
    real /= np.mean([list(k.std_errors.values()) for k in fits], axis=0)
    np.testing.assert_allclose(np.mean([noise for _, noise in stated], axis=0), real, rtol=0.5)
    monkeypatch.setattr(_maximum, "_SEED_MATTERS", 0.5 * real.max())
    assert "seed_matters" in codes(hlcore.fit(model, data, "saem", seed=1))


@pytest.mark.parametrize(
    ("unsure", "least_noise", "stated"),
    [(0, 0, None), (1, 0, None), (16, 0, 0.8), (49, 0, 1.4), (0, 0.3, 0.6), (16, 0.3, 1.0)],
)
def test_subjects_whose_chains_may_have_missed_a_peak_count_in_the_seeds_effect(
    unsure, least_noise, stated, monkeypatch
):
    def with_some_poor(*arguments):
        integrals = integrate(*arguments)
        integrals.effective_samples[:unsure] = 3.0
        return integrals

    def with_noisy_chains(*arguments, assess=_maximum._assessed):
        optimum, noise = assess(*arguments)
        return optimum, np.maximum(noise, least_noise)

    monkeypatch.setattr(_maximum, "integrate", with_some_poor)
    monkeypatch.setattr(_maximum, "_assessed", with_noisy_chains)
    model = written(None, "a + 0 * t", {"a": {"value": 1.0, "tau": 0.5}}, sigma=0.1)
    data = hlcore.simulate(model, one_arm(100, [0, 1, 2]), seed=1)
    fit = hlcore.fit(model, data, "saem", seed=1)
    found = [k for k in fit.cautions if k.code == "seed_matters"]
    assert len(found) == (stated is not None)
    for caution in found:
        assert set(caution.estimates) == set(fit.estimates)
        assert f"by {stated} standard errors" in caution.statement


def test_the_default_search_ends_at_its_first_costly_start(monkeypatch):
    heights, scout = [], _estimator.scout_briefly

    def costly_but_for_the_first(start, run):
        optimum = scout(start, run)
        heights.append(optimum.height)
        return replace(optimum, rough=optimum.rough._replace(is_costly=len(heights) > 1))

    monkeypatch.setattr(_estimator, "scout_briefly", costly_but_for_the_first)
    search = replace(Problem.tuning.search, vague=0.0)  # so that every fit is in doubt
    monkeypatch.setattr(Problem, "tuning", replace(Problem.tuning, search=search))
    model = written(None, "a * exp(-k * t)", {"a": {"value": 5, "tau": 0.3}, "k": 0.4})
    fit = hlcore.fit(model, hlcore.simulate(model, one_arm(12, range(5)), seed=1), "saem", seed=1)
    assert len(heights) == 2
    assert "search_cut_short" in codes(fit)
