"""Occasions and classes with each method, and with each call that follows a fit."""

import functools

import numpy as np
import pytest
from scipy import stats

import hlcore
from hlcore import Arm, Design, Dose, Model
from hlcore.data._rows import take_rows

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("kind", ["occasions", "classes", "both"]),
    pytest.mark.filterwarnings("ignore::hlcore.HlcoreWarning"),
]
DOSES = [Dose(100), Dose(100, time=6)]
DESIGN = Design(
    arms={
        k: Arm(16, doses=DOSES, schedule={"period": [[0, 1], [6, 2]]}) for k in ("placebo", "drug")
    },
    visits=[1, 3, 5, 7, 9, 11],
)


def model_with(kind):
    rate = {"value": 0.2, "tau": 0.25, "effects": {"drug": {"covariate": "arm == 'drug'"}}}
    if kind != "classes":
        rate["kappa"] = 0.2
    if kind != "occasions":
        rate["effects"]["quick"] = {"covariate": "fast", "value": 1.3}
    return Model(
        equations="d/dt(A) = -k * A",
        parameters={"k": rate},
        observations={"y": {"predict": "A", "transform": "log", "sigma": 0.15, "lower_limit": 3}},
        data={"occasion": "period"},
        classes={} if kind == "occasions" else {"fast": 0.4},
    )


@functools.cache
def fit_with(kind, method="laplace"):
    model = model_with(kind)
    if method == "bayes" and kind != "occasions":
        # Otherwise one wide population, with no class, is a second peak.
        model = model.with_priors({"tau_k": "lognormal(-1.4, 0.2)"})
    return hlcore.fit(model, hlcore.simulate(model, DESIGN, seed=1), method, seed=1)


@pytest.mark.parametrize("method", ["hlik", "laplace", "saem", "bayes"])
def test_after_every_method(kind, method, tmp_path):
    if method == "hlik" and kind != "occasions":
        with pytest.raises(hlcore.InputError, match="classes"):
            fit_with(kind, method)
        return
    fit, truth = fit_with(kind, method), model_with(kind).values
    assert fit.converged
    for name in fit.estimates.keys() - {"sigma_y"}:
        assert abs(fit.estimates[name] - truth[name]) < 3.5 * fit.std_errors[name]

    fit.save(tmp_path / "f.hlfit")
    loaded = hlcore.load(tmp_path / "f.hlfit")
    assert loaded.summary() == fit.summary() and "class_draw" not in fit.summary()
    assert loaded.predictions().equals(fit.predictions()) and not fit.trends()

    residuals = hlcore.residuals(fit, 200)
    assert stats.kstest(residuals["npde"], "norm").pvalue > 0.002
    assert 0.5 < residuals["iwres"].std() < 1.2 and 0.7 < residuals["cwres"].std() < 1.3
    check = hlcore.vpc(fit, simulations=60).dropna()
    assert check["observed"].between(check["lower"], check["upper"]).mean() > 0.7

    rates = fit.subjects()["k"].to_numpy()
    early = hlcore.endpoints(fit, "area(A)", until=5, draws=40)
    assert np.median(np.abs(early["estimate"] * rates / (-100 * np.expm1(-5 * rates)) - 1)) < 0.03
    assert len(hlcore.endpoints(fit, "area(A)", per="arm", draws=20)) == 3
    for how in ({"covariates": {"arm": "drug"}, "doses": DOSES}, {"subject": fit.data.ids[0]}):
        rows = hlcore.predict(fit, [1, 8], draws=50, **how)
        assert rows["estimate"].between(rows["lower"], rows["upper"]).all()

    quickest = np.flatnonzero((fit.data.subject == rates.argmax()) & (fit.data.time <= 3))
    forecast = hlcore.forecast(fit, take_rows(fit.data, quickest), [4], draws=200)
    assert forecast["upper"].max() < 100 * np.exp(-2.5 * rates.max())


def test_the_likelihoods_agree(kind):
    laplace, sampled = fit_with(kind), fit_with(kind, "saem")
    assert hlcore.importance_loglik(laplace, seed=1).loglik == pytest.approx(
        sampled.loglik, abs=0.5
    )
    assert hlcore.evaluate(laplace.model, laplace.data, "laplace").loglik == pytest.approx(
        laplace.loglik, abs=1e-3
    )


@pytest.mark.parametrize("method", ["laplace", "saem"])
def test_profiles(kind, method):
    fit, name = fit_with(kind, method), "share_fast" if kind == "classes" else "kappa_k"
    (width,) = hlcore.profile_intervals(fit, [name]).eval("(upper - lower) / 3.92")
    assert width == pytest.approx(fit.std_errors[name], rel=0.4)


def test_bootstraps_studies_and_the_report(kind, tmp_path):
    fit = fit_with(kind)
    assert hlcore.bootstrap(fit, 3, seed=1).corrected.n_converged == 3
    assert hlcore.resample_subjects(fit, 4, workers=1)["std_error"].notna().all()
    study = hlcore.Study(
        truth=model_with(kind), design=DESIGN, replicas=2, method="laplace", seed=1
    )
    assert set(hlcore.run_study(study, workers=1)["verdict"]) == {"converged"}
    if kind == "occasions":
        expected = hlcore.design_precision(model_with(kind), DESIGN)["std_error"]["kappa_k"]
        assert expected == pytest.approx(fit.std_errors["kappa_k"], rel=0.4)
    else:
        with pytest.raises(hlcore.InputError, match="classes"):
            hlcore.design_precision(model_with(kind), DESIGN)
    again = hlcore.read_data(fit.data.to_frame(), fit.model)
    assert hlcore.evaluate(fit.model, again, "laplace").loglik == pytest.approx(
        fit.loglik, abs=1e-3
    )
    assert "Warning" not in hlcore.check_data(fit.model, fit.data)
    hlcore.write_report(fit, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "could not be drawn" not in page and "class_draw" not in page
