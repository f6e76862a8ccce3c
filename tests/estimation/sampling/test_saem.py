"""SAEM against exact answers, and through the rest of the package."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.models import PAPER_START, PAPER_TRUTH, line, values_of, written
from support.shared import case, shared
from support.trials import paper_trial

import hlcore
from hlcore.estimation._curvature import Curvature
from hlcore.estimation.sampling import _sampler
from hlcore.estimation.sampling._chains import Chains
from hlcore.estimation.sampling._louis import within_complete_data
from hlcore.estimation.sampling._target import Target
from hlcore.kernel._normals import local_normals
from hlcore.results._fit import objective_of

TIMES = np.arange(5.0)


def line_trial(model, subjects=40, seed=3):
    design = hlcore.Design(arms={"all": hlcore.Arm(subjects)}, visits=TIMES.tolist())
    return hlcore.simulate(model, design, seed=seed)


@functools.cache
def line_fits():
    """Laplace is exact in a linear model."""
    data = line_trial(line())
    return [
        hlcore.fit(line(), data, each, seed=1, variance="information")
        for each in ("saem", "laplace")
    ]


def assert_agree(sampled, exact, share=0.2):
    errors = values_of(exact.std_errors)
    assert sampled.converged
    assert (
        np.abs((values_of(sampled.estimates) - values_of(exact.estimates)) / errors).max() < share
    )
    np.testing.assert_allclose(values_of(sampled.std_errors), errors, rtol=0.1)
    assert sampled.loglik == pytest.approx(exact.loglik, abs=0.05 + 4 * sampled.loglik_error)


def test_a_linear_model_has_its_exact_answer():
    assert_agree(*line_fits())


def test_likelihood_and_conditional_moments_against_the_multivariate_normal():
    model = line()
    data, sigma = line_trial(model), model.values["sigma_y"]
    at = hlcore.evaluate(model, data, "saem", seed=2)
    y, z = data.value.reshape(-1, len(TIMES)), np.column_stack([np.ones(5), TIMES])
    omega, mean = np.diag([1.0, 0.25]), z @ [3, -1]
    marginal = z @ omega @ z.T + sigma**2 * np.eye(5)
    exact = stats.multivariate_normal(mean, marginal).logpdf(y).sum()
    assert 0 < at.loglik_error < 0.1
    assert at.loglik == pytest.approx(exact, abs=4 * at.loglik_error)
    assert at.least_effective_samples > 100

    gain = omega @ z.T @ np.linalg.inv(marginal)
    sd, subjects = np.sqrt(np.diagonal(omega - gain @ z @ omega)), at.subjects()
    means = subjects[["mean_b_level", "mean_b_slope"]].to_numpy()
    assert np.abs((means - (y - mean) @ gain.T) / sd).max() < 0.35
    np.testing.assert_allclose(subjects[["sd_b_level", "sd_b_slope"]].mean(), sd, rtol=0.03)
    np.testing.assert_allclose(at.draws().groupby("id").std().mean(), sd, rtol=0.03)


def test_it_agrees_with_quadrature_on_the_papers_design():
    model, data = case("paper_design")
    assert_agree(hlcore.fit(model, data, "saem", seed=1), hlcore.fit(model, data, "agq"))


def test_censoring_a_block_a_fixed_tau_and_a_parameter_with_no_random_effect():
    model = hlcore.Model(
        parameters={
            "a": {"value": 1e4, "tau": 0.8},
            "fast": {"value": 0.6, "tau": 0.4},
            "share": {"value": 0.03, "tau": 0.5, "fixed_tau": True},
            "slow": {"value": 0.08},
        },
        observations={
            "y": {
                "predict": "a * (exp(-fast * t) + share * exp(-slow * t))",
                "transform": "log",
                "sigma": 0.4,
                "lower_limit": 50,
            }
        },
        correlated=[["a", "fast"]],
    )
    design = hlcore.Design(arms={"all": hlcore.Arm(80)}, visits=[0, 2, 5, 10, 20, 30])
    data = hlcore.simulate(model, design, seed=1)
    assert data.censored.mean() > 0.1
    assert_agree(hlcore.fit(model, data, "saem", seed=1), hlcore.fit(model, data, "agq", nodes=7))


def test_a_tau_of_zero_is_a_boundary():
    truth = line(tau_slope=1e-6)
    data = next(
        trial
        for trial in (line_trial(truth, seed=seed) for seed in range(9))
        if hlcore.fit(line(), trial, "laplace").at_boundary
    )
    fit = hlcore.fit(line(), data, "saem", seed=1)
    assert fit.converged
    assert fit.at_boundary == ("tau_slope",)


def test_both_peaks_of_a_subject_are_integrated():
    """y = a² + noise, so that a subject's a is about +sqrt(y) or -sqrt(y)."""
    model = hlcore.Model(
        parameters={"a": {"value": 0.3, "link": "identity", "tau": 1.5}},
        observations={"y": {"predict": "a^2", "sigma": 0.3}},
    )
    y, a = np.array([1.0, 2, 4, 3]), np.linspace(-9, 9, 20001)
    data = hlcore.read_data(pd.DataFrame({"id": range(4), "time": 0, "y": y}), model)
    density = stats.norm.pdf(y[:, None], a**2, 0.3) * stats.norm.pdf(a, 0.3, 1.5)
    exact = np.log(density.sum(axis=1) * (a[1] - a[0])).sum()
    assert hlcore.evaluate(model, data, "saem", seed=1).loglik == pytest.approx(exact, abs=0.15)


@pytest.mark.slow
def test_a_seed_gives_the_same_bits_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr("hlcore.kernel._kernel._SECONDS_PER_THREAD", 1e-12)
    data = paper_trial(subjects=36)
    one, three, other = (
        hlcore.fit(PAPER_START, data, "saem", seed=seed, threads=threads).to_dict()
        for seed, threads in ((1, 1), (1, 3), (2, 1))
    )
    assert one == three
    assert one["estimates"] != other["estimates"]


def test_profiles_agree_with_the_exact_ones():
    sampled, exact = (hlcore.profile_intervals(fit) for fit in line_fits())
    width = (exact["upper"] - exact["lower"]).to_numpy()[:, None]
    assert (np.abs(sampled - exact) / width).max(axis=None) < 0.04


def test_the_reweighted_score_is_the_derivative_of_its_likelihood():
    objective = objective_of(hlcore.evaluate(PAPER_TRUTH, paper_trial(subjects=6), "saem", seed=1))
    likelihood = objective.likelihood()
    psi = likelihood.psi_at(objective.position) + 0.03

    def at(psi):
        return likelihood.evaluate(psi, None, 1e-6, None)

    differences = [
        (at(psi + step).logliks.sum() - at(psi - step).logliks.sum()) / 2e-4
        for step in 1e-4 * np.eye(psi.size)
    ]
    np.testing.assert_allclose(at(psi).scores[0].sum(axis=0), differences, atol=2e-2)


def test_compare_gives_the_exact_statistic_within_its_stated_error():
    (sampled, exact), small = line_fits(), line().with_values({"slope": -0.8}).with_fixed("slope")
    tables = [
        hlcore.compare([hlcore.fit(small, fit.data, fit.method, seed=1), fit])
        for fit in (sampled, exact)
    ]
    assert tables[0]["statistic"].iloc[1] == pytest.approx(tables[1]["statistic"].iloc[1], abs=0.6)
    assert "Monte Carlo error" in tables[0]["note"].iloc[1]


def test_it_is_saved_whole_and_reported(tmp_path):
    fit = line_fits()[0]
    fit.save(tmp_path / "fit.hlfit")
    loaded = hlcore.load(tmp_path / "fit.hlfit")
    assert loaded.summary() == fit.summary()
    assert "Monte Carlo error" in fit.summary()
    pd.testing.assert_frame_equal(loaded.draws(), fit.draws())
    pd.testing.assert_frame_equal(loaded.subjects(), fit.subjects())
    hlcore.write_report(loaded, tmp_path / "report.html")
    assert "While SAEM runs" in (tmp_path / "report.html").read_text()


def test_diagnostics_do_not_shrink():
    model = line(tau_level=0.2, tau_slope=0.05)
    at = hlcore.evaluate(model, line_trial(model, 400), "saem", seed=1)
    assert at.subjects()["b_slope"].std() < 0.035
    assert hlcore.random_effects(at)["b_slope"].std() == pytest.approx(0.05, rel=0.12)


def test_a_limit_on_iterations_is_named():
    with pytest.warns(hlcore.HlcoreWarning, match="limit of 20 iterations"):
        fit = hlcore.fit(line(), line_fits()[0].data, "saem", seed=1, max_iterations=20)
    assert not fit.converged


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("hiv_a5055", "saem"),
        ("warfarin_lag", "saem"),
        ("hiv_a5055_latent", "laplace"),
        ("warfarin_switch", "focei"),
        ("warfarin_response", "focei"),
    ],
)
@pytest.mark.filterwarnings("ignore::hlcore.HlcoreWarning")
@pytest.mark.slow
def test_published_fits(name, method):
    expected = json.loads(shared(f"published/{name}/expected.json").read_text())
    (check,) = (each for each in expected["checks"] if each["check"] == method)
    model = hlcore.read_model(shared(f"published/{name}/model.toml"))
    data = hlcore.read_data(shared(expected.get("data", f"published/{name}/data.csv")), model)
    fit = hlcore.fit(model, data, method, seed=1)
    assert fit.converged
    if "objective" in check:
        assert fit.objective <= check["objective"][1]
    else:
        assert (check["minus_2_loglik"][0] or 0) <= -2 * fit.loglik <= check["minus_2_loglik"][1]


def test_local_normals_against_lapack():
    generator = np.random.default_rng(0)
    slopes, loading = generator.normal(size=(3, 2, 9, 6)), generator.normal(size=(6, 4))
    gradient, u = generator.normal(size=(3, 2, 6)), generator.normal(size=(3, 2, 4))
    information = slopes.swapaxes(-1, -2) @ slopes
    precision = np.eye(4) + loading.T @ information @ loading
    root = np.linalg.cholesky(precision)
    step = np.linalg.solve(precision, (gradient @ loading - u)[..., None])[..., 0]
    exact = root, np.linalg.inv(root).swapaxes(-1, -2), np.linalg.slogdet(root)[1], step
    for ours, theirs in zip(local_normals(information, loading, gradient, u), exact, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_the_langevin_step_keeps_a_target_whose_curvature_varies():
    """Its proposal is then wider on one side, which only the determinants make up for."""
    model = written(None, "a", {"a": {"value": 1.0, "tau": 1.0}}, sigma=1.0)
    data = hlcore.read_data(pd.DataFrame({"id": 1, "time": [0.0], "y": [2.0]}), model)
    problem, generator = (
        objective_of(hlcore.evaluate(model, data)).problem,
        np.random.default_rng(0),
    )
    grid = np.linspace(-6, 4, 4001)
    density = stats.norm.pdf(grid) * stats.norm.pdf(2 - np.exp(grid))
    exact = generator.choice(grid, 20_000, p=density / density.sum())
    target = Target(problem, np.arange(1), problem.start, np.eye(1))
    chains = Chains(target, exact[None, :, None], generator)
    chains.adapts = False
    for _ in range(20):
        chains.langevin_step()
    assert np.mean(chains.u[0, :, 0] != exact) > 0.9
    assert chains.u.mean() == pytest.approx(np.average(grid, weights=density), abs=0.02)


def test_no_tau_is_known_better_than_if_the_random_effects_were_seen():
    model = line(correlated=[["level", "slope"]], correlations={"corr_level_slope": 0.6})
    objective = objective_of(hlcore.evaluate(model, line_trial(model), "focei"))
    marginal = objective.likelihood()
    psi = marginal.psi_at(objective.position)[0]
    jacobian, nothing = marginal.reported(psi)[1], np.zeros((6, 0))

    def errors(variance):
        noisy = Curvature(variance * np.eye(6), nothing, nothing, np.ones(6))
        inverse = within_complete_data(noisy, marginal, psi).inverse
        return np.sqrt(np.diagonal(jacobian @ inverse @ jacobian.T))[3:]

    assert errors(1e-12) == pytest.approx([1 / 80**0.5, 0.5 / 80**0.5, (1 - 0.6**2) / 40**0.5])
    assert errors(1.0)[:2] == pytest.approx([1, 1])


def test_noise_in_the_information_leaves_the_sandwich_in_place(monkeypatch):
    quiet = hlcore.fit(line(), line_trial(line()), "saem", seed=1)
    monkeypatch.setattr("hlcore.estimation.sampling._louis._NOISY", -1.0)
    noisy = hlcore.fit(line(), quiet.data, "saem", seed=1)
    assert [caution.code for caution in noisy.cautions] == ["noisy_information"]
    assert (noisy.settings.variance, noisy.std_errors) == ("sandwich", quiet.std_errors)


def test_draws_that_the_last_step_throws_off_are_made_again(monkeypatch):
    carry = _sampler.Sampler.carry

    def with_one_subject_thrown(*given):
        draws = carry(*given)
        draws[3] += 4
        return draws

    monkeypatch.setattr(_sampler.Sampler, "carry", with_one_subject_thrown)
    fit, exact = hlcore.fit(line(), line_trial(line()), "saem", seed=1), line_fits()[1]
    assert fit.loglik == pytest.approx(exact.loglik, abs=0.05 + 4 * fit.loglik_error)
    means, modes = fit.subjects()["mean_b_level"], exact.subjects()["b_level"]
    np.testing.assert_allclose(means, modes, atol=0.2)
