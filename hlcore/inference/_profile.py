"""Profile-likelihood intervals.

A value is not fixed but held near a target by a quadratic penalty. Wherever it comes to rest, the
others are at their best for it, so the point lies on its profile. That serves taus inside a block
and correlations too, which are no coordinates of the optimizer.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hlcore import _checks as check
from hlcore._errors import InputError
from hlcore._findings import finding, warn
from hlcore.estimation._monitor import Monitor
from hlcore.estimation.marginal._likelihood import Marginal, NoModeError, Point
from hlcore.estimation.marginal._maximum import seek_higher_modes
from hlcore.estimation.marginal._quasi_newton import Penalty, QuasiNewton
from hlcore.model._distribution import SHAPES
from hlcore.model._model import compiled
from hlcore.results._fit import Fit, objective_of, require_maximum
from hlcore.results._record import is_likelihood, may_be_outdated
from hlcore.results._spreads import RANGES
from hlcore.results._uncertainty import normal_quantile

_PENALTY_WEIGHT = 30.0  # times the profile's own curvature: firm, yet well conditioned
_ATTEMPTS = 25  # three or four are usual; the rest follow a flat profile out to its edge
_ROOT_TOLERANCE = 0.01  # in the signed root of the deviance, before a last Newton step
_NEAR_EDGE, _UNBOUNDED = 2e-3, 1e3  # a share of the room, and standard errors: both mean "no end"


def profile_intervals(
    fit: Fit,
    names: str | Sequence[str] | None = None,
    level: float = 0.95,
    *,
    threads: int | None = None,
) -> pd.DataFrame:
    """Find the values that a likelihood-ratio test does not reject.

    Parameters
    ----------
    fit : Fit
        A converged fit by a marginal method, or one with no random effect.
    names : str or list of str, optional
        The estimates to profile. If left out, all are.
    level : float, default 0.95
        The probability of each interval.
    threads : int, optional
        The number of threads. If left out, the CPUs that the process may use, capped by
        OMP_NUM_THREADS.

    Returns
    -------
    DataFrame
        One row for each name, on the scale of `Fit.estimates`.

        - `estimate`: The estimate.
        - `lower`, `upper`: The ends. One is the edge of the range where the likelihood never falls
          far enough, and NaN, with a warning, where the search fails.
    """
    require_maximum(fit, "A profile")
    if not is_likelihood(fit):
        raise InputError(
            'A profile needs a likelihood, which an h-likelihood is not. Fit with method="laplace".'
        )
    wanted = [names] if isinstance(names, str) else list(fit.estimates if names is None else names)
    for name in wanted:
        check.choice(name, "estimate", fit.estimates)
    quantile = normal_quantile(level)
    objective = objective_of(fit, threads)
    marginal = objective.likelihood()
    top = objective.point(marginal)
    # SAEM's kept draws have a maximum of their own close by, as may a fit by an earlier release.
    ascent = QuasiNewton(marginal, top, Monitor(100))
    if may_be_outdated(fit):
        seek_higher_modes(ascent)
    ascent.run(1e-5, marginal.problem.rtol, "profile")
    top = ascent.point
    rows = []
    for name in wanted:
        ends = [_profile_end(marginal, top, fit, name, side * quantile) for side in (-1, 1)]
        if np.isnan(ends).any():
            warn(finding("profile_lost", estimates=[name]))
        rows.append((fit.estimates[name], *ends))
    return pd.DataFrame(
        rows, index=pd.Index(wanted, name="name"), columns=["estimate", "lower", "upper"]
    )


def _profile_end(marginal: Marginal, top: Point, fit: Fit, name: str, quantile: float) -> float:
    """Where the signed root of the deviance reaches `quantile`."""
    estimate, side = fit.estimates[name], math.copysign(1, quantile)
    kind = compiled(fit.model).quantities[name].kind
    edge = RANGES.get(kind, (-math.inf, math.inf))[side > 0]
    if kind in SHAPES and name in fit.at_boundary:  # from where no slope leads back
        return edge if side > 0 else math.nan
    if estimate == edge or math.isnan(estimate):
        return edge
    position, goal, scale = marginal.names.index(name), abs(quantile), fit.std_errors[name]
    if not scale > 0:
        scale = 0.1 * marginal.sizes[min(position, top.psi.size - 1)]
    start = _off_the_boundary(marginal, top, fit, scale) if fit.at_boundary else top

    # Newton's method on the distance from the estimate, kept within a bracket.
    room = abs(edge - estimate)
    inside, outside, distance, slope = 0.0, room, goal * scale, goal / scale
    for _ in range(_ATTEMPTS):
        if not inside < distance < min(outside, inside + 0.9 * (room - inside)):
            distance = inside + 0.6 * (outside - inside)
        weight = _PENALTY_WEIGHT * (goal / min(distance, 5 * (room - distance))) ** 2
        aim = distance + min(slope / weight, 0.3 * distance)  # the profile pulls back by this
        ascent = QuasiNewton(
            marginal, start, Monitor(100), Penalty(position, estimate + side * aim, weight)
        )
        ascent.run(1e-6, marginal.problem.rtol, "profile")
        reached = side * (marginal.reported(ascent.point.psi[0])[0][position] - estimate)
        root = math.sqrt(max(2 * (marginal.height(top) - marginal.height(ascent.point)), 1e-12))
        # At rest, the penalty's slope balances the profile's.
        slope = max(weight * (aim - reached), 1e-12 / scale)
        distance = reached + (goal - root) * root / slope
        if abs(root - goal) < _ROOT_TOLERANCE and abs(distance - reached) < 0.05 * reached:
            return estimate + side * min(distance, room)
        if root > goal:
            outside = reached
        elif room - reached < _NEAR_EDGE * room or reached > _UNBOUNDED * scale:
            return edge
        else:
            inside, start = max(reached, inside), ascent.point
        distance, slope = min(distance, 3 * max(reached, scale)), slope * min(goal / root, 3)
    return math.nan


def _off_the_boundary(marginal: Marginal, top: Point, fit: Fit, scale: float) -> Point:
    """At a boundary the gradient vanishes by symmetry, so a search must start a little inside."""
    psi, q, variances = top.psi.copy(), marginal.q, marginal.variances
    least = 0.02 * marginal.sizes[q:]
    on_diagonal = variances.rows == variances.columns
    psi[0, q:] = np.where(
        on_diagonal, np.copysign(np.maximum(np.abs(psi[0, q:]), least), psi[0, q:]), psi[0, q:]
    )
    for position, name in enumerate(marginal.problem.names):
        if name in fit.at_boundary and marginal.problem.kinds[position] not in SHAPES:
            psi[0, position] = np.log(0.1 * scale)
    try:
        return marginal.evaluate(psi, top.mode, marginal.problem.rtol, 1e-6)
    except NoModeError:
        return top
