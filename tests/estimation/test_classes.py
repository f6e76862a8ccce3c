"""Hidden classes that overlap, against the exact likelihood of a mixture of linear models."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, norm
from support.scores import differenced, scorer

import hlcore
from hlcore import Model
from hlcore.data._binding import bind

NAMES = ["m", "lift", "share_high", "sigma_y", "tau_m"]
TRUTH = [5, 3, 0.35, 0.1, 1]  # so well measured that each class has a narrow peak of its own


def two_levels(**changes):
    effects = {"lift": {"covariate": "high", "value": 3}}
    tables = {
        "parameters": {"m": {"value": 5, "link": "identity", "tau": 1, "effects": effects}},
        "observations": {"y": {"predict": "m", "sigma": 0.1}},
        "classes": {"high": 0.35},
    }
    return Model.from_dict(tables | changes)


@pytest.fixture(scope="module")
def values():
    generator = np.random.default_rng(3)
    levels = generator.normal(5 + 3 * (generator.random(80) < 0.35))
    return generator.normal(levels[:, None], 0.1, (80, 3))


def read(values, model):
    ids, times = np.indices(values.shape).reshape(2, -1)
    return hlcore.read_data(pd.DataFrame({"id": ids, "time": times, "y": values.ravel()}), model)


def by_class(values, m, lift, share, sigma, tau):
    density = multivariate_normal(cov=tau**2 + sigma**2 * np.eye(3)).pdf
    return np.array([share * density(values - m - lift), (1 - share) * density(values - m)])


def exact(values, *estimates):
    return np.log(by_class(values, *estimates).sum(axis=0)).sum()


@pytest.fixture(scope="module")
def maximum(values):
    bounds = [(None, None)] * 2 + [(0.05, 0.95), (0.05, 1), (0.3, 3)]
    options = {"ftol": 1e-14}
    return minimize(
        lambda x: -exact(values, *x), TRUTH, jac="3-point", bounds=bounds, options=options
    )


@pytest.mark.parametrize(
    ("method", "within"), [("laplace", 1e-3), ("focei", 1e-3), ("agq", 1e-3), ("saem", 0.05)]
)
def test_each_method_finds_the_exact_maximum(values, maximum, method, within):
    fit = hlcore.fit(two_levels(), read(values, two_levels()), method, seed=1)
    assert fit.converged
    table = fit.table().loc[NAMES]
    assert (np.abs(table["estimate"] - maximum.x) < 10 * within * table["std_error"]).all()
    # Were the classes known, it would be 0.053.
    assert fit.std_errors["share_high"] == pytest.approx(0.061, rel=0.05)
    assert fit.loglik == pytest.approx(-maximum.fun, abs=6 * within)
    masses = by_class(values, *maximum.x)
    gaps = fit.classes()["high"] - masses[0] / masses.sum(axis=0)
    assert gaps.abs().mean() < within
    assert 0 < fit.table().loc["share_high", "lower"] < fit.table().loc["share_high", "upper"] < 1


@pytest.mark.parametrize("shares", [(0.3, 0.5), (0.7, 0.304), (-0.002, 0.4)])
def test_the_kernel_differentiates_the_sum_over_three_classes(values, shares):
    """Also beyond the edge of the shares, where a wall turns a search back."""
    effects = {
        "lift": {"covariate": "high", "value": 0.2},
        "drop": {"covariate": "low", "value": -0.1},
    }
    model = two_levels(
        parameters={"m": {"value": 5, "link": "identity", "tau": 1, "effects": effects}},
        classes={"high": 0.3, "low": 0.5},
    )
    near = 5 + values[:1] - values[0].mean()
    kernel, score = scorer(*bind(model, read(near, model)))
    locals, k = kernel.typical_locals(model), kernel.layout.n_free
    locals[0, kernel.mixture.shares] = shares
    batch = score(locals, order=2)

    def loglik(free):
        return score(np.append(free, locals[0, k:]), order=0).loglik[0]

    gradient, hessian = differenced(loglik, locals[0, :k], 1e-5)
    np.testing.assert_allclose(batch.gradient[0], gradient, rtol=1e-5, atol=1e-6)
    if min(shares) > 0 and sum(shares) < 1:
        np.testing.assert_allclose(batch.hessian[0], hessian, rtol=1e-3, atol=1e-3)
        masses = norm.pdf(near, 5 + np.array([[0.2], [-0.1], [0]]), 0.1).prod(axis=1) * [
            *shares,
            0.2,
        ]
        assert batch.loglik[0] == pytest.approx(np.log(masses.sum()))
        np.testing.assert_allclose(batch.class_weights[0], masses / masses.sum())
    else:
        assert gradient[kernel.mixture.shares[0]] * (0.5 - shares[0]) > 1


@pytest.mark.slow
def test_the_posterior_of_a_share_is_that_of_integration(values):
    model = two_levels().with_fixed("m", "lift", "sigma_y", "tau_m")
    fit = hlcore.fit(model, read(values, model), "bayes", seed=1)
    grid = np.linspace(0.02, 0.98, 97)
    heights = np.array([exact(values, 5, 3, share, 0.1, 1) for share in grid])
    weights = np.exp(heights - heights.max())
    mean = np.average(grid, weights=weights)
    assert fit.converged and fit.estimates["share_high"] == pytest.approx(mean, abs=0.01)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert fit.std_errors["share_high"] == pytest.approx(sd, rel=0.12)


@pytest.mark.slow
def test_a_posterior_keeps_its_labels_where_the_prior_would_let_them_swap():
    """A lift of -x from m + x, with the other share, is as likely as a lift of x from m."""
    generator = np.random.default_rng(1)
    values = generator.normal(5 + 2.5 * (np.arange(12) % 2), 1)[:, None]
    model = two_levels().with_values({"sigma_y": 0.8, "tau_m": 0.6}).with_fixed("sigma_y", "tau_m")
    model = model.with_priors(
        {"m": "normal(6, 2)", "lift": "normal(0, 3)", "share_high": "beta(2, 2)"}
    )
    fit = hlcore.fit(model, read(values, model), "bayes", seed=1)

    m, lift, share = np.meshgrid(
        np.linspace(2, 9, 71), np.arange(0.05, 8, 0.1), np.arange(0.01, 1, 0.02), indexing="ij"
    )
    weights = norm.pdf(m, 6, 2) * norm.pdf(lift, 0, 3) * share * (1 - share)
    for value in values.ravel():
        weights *= share * norm.pdf(value, m + lift) + (1 - share) * norm.pdf(value, m)
    assert fit.converged
    for name, grid in {"m": m, "lift": lift, "share_high": share}.items():
        mean = np.average(grid, weights=weights)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
        assert abs(fit.estimates[name] - mean) < 0.2 * sd
        assert fit.std_errors[name] == pytest.approx(sd, rel=0.15)


def test_simulated_subjects_fall_into_exclusive_classes_by_their_shares():
    model = Model(
        parameters={"m": {"value": 10}},
        observations={"y": {"predict": "m * (a + 2 * b)", "sigma": 0.1}},
        classes={"a": 0.2, "b": 0.5},
    )
    design = hlcore.Design(arms={"all": hlcore.Arm(3000)}, visits=[1])
    data = hlcore.simulate(model, design, seed=1)
    shares = np.bincount(np.rint(data.value / 10).astype(int)) / 3000
    assert shares == pytest.approx([0.3, 0.2, 0.5], abs=0.025)
    fit = hlcore.fit(model.with_values({"share_a": 0.4, "share_b": 0.3}), data, "laplace")
    assert [fit.estimates["share_a"], fit.estimates["share_b"]] == pytest.approx(
        shares[1:], abs=1e-4
    )
    assert fit.std_errors["share_b"] == pytest.approx(np.sqrt(0.25 / 3000), rel=0.01)


def test_predictions_are_of_a_subjects_own_class_or_of_the_one_that_is_asked_for(values):
    fit = hlcore.evaluate(two_levels(), read(values, two_levels()), "laplace")
    residuals = hlcore.residuals(fit).groupby("id", sort=False).first()
    np.testing.assert_allclose(residuals["individual"], values.mean(axis=1), atol=0.02)
    is_high = fit.classes()["high"].to_numpy() > 0.5
    np.testing.assert_allclose(residuals["population"], 5 + 3 * is_high)
    for covariates, expected in (({}, 5), ({"high": 1}, 8)):
        assert hlcore.predict(fit, [1], covariates=covariates)["estimate"][0] == expected


@pytest.mark.filterwarnings("ignore::hlcore.HlcoreWarning")
def test_an_empty_class_gets_a_verdict(values):
    model = two_levels().with_values({"lift": 30}).with_fixed("lift")
    fit = hlcore.fit(model, read(values, model), "laplace")
    assert not fit.converged and fit.verdict.code == "empty_class"


def test_the_number_of_classes_gets_no_chi_square(values):
    plain = two_levels(classes={}, parameters={"m": {"value": 5, "link": "identity", "tau": 1}})
    fits = [hlcore.fit(model, read(values, model), "laplace") for model in (plain, two_levels())]
    assert hlcore.compare(fits)["p_value"].isna().all()


def test_bad_input_is_named(values):
    with pytest.raises(hlcore.ModelError, match="less than 1"):
        two_levels(classes={"high": 1.2})
    with pytest.raises(hlcore.ModelError, match="Nothing uses the class 'low'"):
        two_levels(classes={"high": 0.2, "low": 0.2})
    with pytest.raises(hlcore.DataError, match="a class of the model and a column"):
        hlcore.read_data(pd.DataFrame({"id": 1, "time": [0], "y": 1, "high": 1}), two_levels())
    with pytest.raises(hlcore.InputError, match="does not take"):
        hlcore.fit(two_levels(), read(values, two_levels()))


def test_a_model_file_holds_only_what_the_user_wrote(tmp_path):
    model = two_levels().with_values({"share_high": 0.6})
    hlcore.write_model(model, tmp_path / "m.toml")
    assert hlcore.read_model(tmp_path / "m.toml") == model
    assert model.to_dict()["classes"] == {"high": 0.6} and [*model.to_dict()["parameters"]] == ["m"]
