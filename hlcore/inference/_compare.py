"""Fits side by side, with likelihood-ratio tests between the nested ones."""

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hlcore import _checks as check
from hlcore._arrays import Array
from hlcore._errors import InputError
from hlcore.data._rows import observed_rows
from hlcore.estimation._monitor import Monitor
from hlcore.estimation._small_sample import Reference
from hlcore.estimation.marginal._maximum import maximise_from
from hlcore.inference._leave_one_out import UNITS, ranked
from hlcore.model._distribution import SHAPES, TERMS
from hlcore.model._model import compiled
from hlcore.model._observation import Observation, distribution_of, further_expressions
from hlcore.model._parts import link_of
from hlcore.results._fit import Fit, objective_of, require_convergence
from hlcore.results._record import is_likelihood, may_be_outdated
from hlcore.results._uncertainty import Uncertainty

_SLACK = 0.01  # log-likelihoods this close differ by the integrator's error alone


def compare(fits: Sequence[Fit] | Mapping[str, Fit], by: str = "value") -> pd.DataFrame:
    """Compare marginal-likelihood fits, or posteriors, of the same data.

    Each fit is tested against the largest other that is nested in it: the same equations and
    predictions, with some estimates left out or fixed. Where that adds one tau, whose null value is
    a boundary, the reference is the equal mixture of two chi-squares (Stram and Lee, 1994).
    Posteriors are ranked by `leave_one_out`.

    Parameters
    ----------
    fits : list or dict of Fit
        Two or more converged fits by one approximation. The keys of a dict name them.
    by : {"value", "subject"}, default "value"
        For posteriors, what is left out.

    Returns
    -------
    DataFrame
        One row for each fit.

        - `method`, `n_estimates`, `loglik`, `aic`, `bic`: What the fit has.
        - `against`: The fit that it is tested against, if any.
        - `statistic`, `df`, `p_value`: The likelihood-ratio test.
        - `note`: What qualifies the test.
        - `residual_df`: The degrees of freedom of the F distribution that allows for the number of
          subjects. They are infinite where the reference is chi-square.

        Posteriors come best first, with `method`, `n_estimates`, `note` and these.

        - `elpd`, `std_error`, `n_effective`: The log predictive density of all that was left out,
          its error, and the effective number of parameters.
        - `gap`, `gap_error`: How far it is behind the best.
        - `unreliable`: How many values or subjects could not be left out reliably.

    Raises
    ------
    InputError
        For h-likelihoods, fits that did not converge, and fits of different data or by different
        approximations.
    """
    if not isinstance(fits, Mapping | list | tuple) or len(fits) < 2:
        raise InputError("compare takes a list, or a dict by name, of two or more fits.")
    named = (
        dict(fits)
        if isinstance(fits, Mapping)
        else {f"fit {k}": fit for k, fit in enumerate(fits, 1)}
    )
    check_comparable(named)
    check.choice(by, "unit", UNITS)
    if next(iter(named.values())).settings.estimator.gives_posterior:
        return ranked(named, by)
    named = {name: on_todays_objective(fit) for name, fit in named.items()}
    rows = []
    for fit in named.values():
        row = {
            "method": fit.method,
            "n_estimates": len(fit.estimates),
            "loglik": fit.loglik,
            "aic": fit.aic,
            "bic": fit.bic,
        }
        row |= {
            "against": None,
            "statistic": math.nan,
            "df": math.nan,
            "p_value": math.nan,
            "note": "",
            "residual_df": math.nan,
        }
        if nested := [name for name, other in named.items() if _is_nested(other, fit)]:
            against = max(nested, key=lambda name: len(named[name].estimates))
            row |= {"against": against, **_likelihood_ratio(named[against], fit)}
        rows.append(row)
    return pd.DataFrame(rows, index=pd.Index(list(named), name="fit"))


def check_comparable(named: Mapping[str, Fit]) -> None:
    (first_name, first), approximations = next(iter(named.items())), set()
    for name, fit in named.items():
        require_convergence(fit, f"A comparison with {name}")
        if fit.settings.estimator.gives_posterior != first.settings.estimator.gives_posterior:
            raise InputError(
                f"Of {first_name} and {name}, one is a posterior and one a maximum. Refit them "
                "with one method."
            )
        if not is_likelihood(fit):
            raise InputError(
                f"{name} is an h-likelihood, whose value depends on the penalty and says nothing "
                'about which model is better. Fit with method="laplace", "focei", "agq" or "saem".'
            )
        if fit.model.observations.keys() == first.model.observations.keys():
            for observable, observation in fit.model.observations.items():
                other = first.model.observations[observable]
                if observation.transform != other.transform:
                    raise InputError(
                        f"{first_name} and {name} transform {observable!r} differently, so their "
                        "likelihoods are of different values."
                    )
                if _measure(observation) != _measure(other):
                    raise InputError(
                        f"{first_name} and {name} take {observable!r} as different kinds of "
                        "outcome, and a density cannot be compared with a probability."
                    )
        if not _same_observations(first, fit):
            raise InputError(
                f"{first_name} and {name} are fits of different data, or of data censored "
                "differently."
            )
        if fit.model.random_effects:  # with none, every method is exact
            approximations.add(fit.settings.estimator.approximation)
    if len(approximations) > 1:
        raise InputError(
            f"The fits use different approximations ({', '.join(sorted(approximations))}). Refit "
            "them with one."
        )


def _measure(observation: Observation) -> tuple[str, bool]:
    return distribution_of(observation).family, observation.after_column is None


def on_todays_objective(fit: Fit) -> Fit:
    """The gap to an earlier release's objective would count as evidence."""
    if not may_be_outdated(fit):
        return fit
    objective = objective_of(fit)
    marginal, monitor = objective.likelihood(), Monitor(fit.settings.iteration_limit)
    with np.errstate(all="ignore"):
        point = objective.point(marginal)
        if abs(point.logliks.sum() - fit.loglik) < _SLACK:
            return fit
        optimum = maximise_from(marginal, point, monitor)
    if not optimum.is_near_maximum:
        raise InputError(f"A fit by hlcore {fit.version} is at no maximum now. Fit it again.")
    return replace(fit, loglik=optimum.loglik)


def _same_observations(a: Fit, b: Fit) -> bool:
    def sorted_rows(fit: Fit) -> Array:
        data, rows = fit.data, observed_rows(fit.data)
        by_name = np.argsort(np.argsort(data.observables))
        far_end = data.value if data.far_end is None else data.far_end
        far_end = np.where(np.isnan(far_end), data.value, far_end)
        columns = (by_name[data.observable], data.time, data.value, data.censored, far_end)
        table = np.array([column[rows] for column in columns])
        return table[:, np.lexsort(table)]

    if (
        sorted(a.data.observables) != sorted(b.data.observables)
        or a.data.n_observations != b.data.n_observations
    ):
        return False
    return a.data.n_subjects == b.data.n_subjects and np.allclose(
        sorted_rows(a), sorted_rows(b), rtol=1e-12, atol=0
    )


def _is_nested(small: Fit, large: Fit) -> bool:
    def structure(fit: Fit) -> object:
        model = fit.model
        predictions = {
            name: ("".join(str((o.predict, further_expressions(o))).split()), o.repeated, o.levels)
            for name, o in model.observations.items()
        }
        links = {name: link_of(parameter) for name, parameter in model.parameters.items()}
        system = model.builtin, "".join((model.equations or "").split()), model.start, model.doses
        return system, model.data.interpolate, predictions, links

    def effects(fit: Fit) -> dict[str, object]:
        parameters = fit.model.parameters.items()
        return {
            name: (owner, e.covariate, e.treatment)
            for owner, p in parameters
            for name, e in p.effects.items()
        }

    held = {
        name: value for name, value in large.model.values.items() if name not in large.estimates
    }
    return (
        small.estimates.keys() < large.estimates.keys()
        and structure(small) == structure(large)
        and all(
            _is_case_of(o, large.model.observations[name])
            for name, o in small.model.observations.items()
        )
        and effects(small).items() <= effects(large).items()
        and small.model.values.keys() <= large.model.values.keys()
        and all(small.model.values.get(name, 0.0) == value for name, value in held.items())
    )


def _is_case_of(small: Observation, large: Observation) -> bool:
    """The normal is a limit of Student's t, and Poisson's of the negative binomial."""
    has_both = small.sigma is not None and small.proportional is not None
    return isinstance(distribution_of(large), type(distribution_of(small))) and (
        not has_both or small.combine == large.combine
    )


def _likelihood_ratio(small: Fit, large: Fit) -> dict[str, Any]:
    added = large.estimates.keys() - small.estimates.keys()
    statistic, df = 2 * (large.loglik - small.loglik), len(added)
    noise = 2 * math.hypot(small.loglik_error, large.loglik_error)
    if statistic < -2 * _SLACK - 4 * noise:
        return {
            "statistic": statistic,
            "df": df,
            "note": "the larger model fits worse, so it is at a lesser maximum",
        }
    statistic = max(statistic, 0.0)
    reference = reference_of_ratio(large, added)
    p_value, note = p_value_of_ratio(statistic, df, reference), ""
    from_zero = [
        k
        for k in added - small.model.values.keys()
        if compiled(large.model).quantities[k].kind in ("tau", *TERMS)
    ]
    if len(from_zero) == 1:
        fewer = p_value_of_ratio(statistic, df - 1, reference) if df > 1 else float(statistic == 0)
        edge = "infinity" if compiled(large.model).quantities[from_zero[0]].kind in SHAPES else 0
        p_value, note = (
            0.5 * (p_value + fewer),
            f"mixture of chi-squares, as {from_zero[0]} = {edge} is a boundary",
        )
    elif from_zero:
        note = "conservative, as several variances are tested at their boundary"
    notes = [note, f"the statistic's Monte Carlo error is {noise:.2g}" * bool(noise)]
    if compiled(small.model).penalties or compiled(large.model).penalties:
        notes.append(
            "with priors neither fit maximises its likelihood, so the test is only a guide"
        )
    note = "; ".join(filter(None, notes))
    return {
        "statistic": statistic,
        "df": df,
        "p_value": p_value,
        "note": note,
        "residual_df": reference.df,
    }


def reference_of_ratio(large: Fit, added: Set[str]) -> Reference:
    """Of the coefficients that are tested, or else of the correlations. The test of a variance
    rejects too seldom already, as maximum likelihood understates it."""
    uncertainty = Uncertainty(large, corrected=False)
    is_added = np.isin(uncertainty.names, list(added))
    if (tested := is_added & uncertainty.is_coefficient).any():
        return uncertainty.joint_reference(np.eye(len(tested))[tested], by_information=True)
    if added <= compiled(large.model).pairs.keys():
        df = min(uncertainty.reference_of(name).df for name in added)
        return Reference(df, math.sqrt(1 + 2 / df))  # each pair's mean and slope cost one apiece
    return Reference()


def p_value_of_ratio(statistic: float, count: int, reference: Reference) -> float:
    """In a linear model of n values, LR = n log(1 + count F / df), and widening² is n / df."""
    if reference.df < math.inf:
        n = reference.df * reference.widening**2
        statistic = n * math.expm1(min(statistic / n, 700))
    return reference.p_value(statistic, count)
