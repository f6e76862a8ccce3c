"""Maximum marginal likelihood, started from a rough h-likelihood fit."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hlcore._arrays import Array
from hlcore._findings import Finding, finding
from hlcore.estimation._curvature import Curvature, invert, names_where, whiten
from hlcore.estimation._estimator import Run
from hlcore.estimation._modes import at_best_modes, better_modes, describe_moves
from hlcore.estimation._monitor import Monitor
from hlcore.estimation._optimum import TOLERANCE, Derivatives, Optimum, Rough
from hlcore.estimation._state import State
from hlcore.estimation.hlik._hybrid import record, search
from hlcore.estimation.marginal._boundary import with_boundaries
from hlcore.estimation.marginal._classes import PointOverClasses, marginal_of
from hlcore.estimation.marginal._likelihood import Marginal, NoModeError, Point
from hlcore.estimation.marginal._observed import observed_curvature
from hlcore.estimation.marginal._quasi_newton import QuasiNewton
from hlcore.estimation.marginal._width import Peak
from hlcore.model._distribution import ERROR_KINDS
from hlcore.model._model import compiled

# The h-likelihood's maximum is biased, so there is no use in coming closer to it than this.
_ROUGH_ITERATIONS, _ROUGH_DECREMENT = 40, 3.0
_HANDOVER_DECREMENT = 0.1  # FOCEI's maximum is about this far from Laplace's anyway
_NOTICEABLE = 0.05  # of log-likelihood, withheld from a flat peak
_NEAR = 3e-6  # for each subject, the decrement within which a Hessian gives the standard errors
_HESSIAN_TIGHTENING = 30  # of the search's tolerance, which gives standard errors to three digits
# Each subject's error adds to the decrement, and must leave room below the target of the stage.
_SEARCH_MODE_DECREMENT, _FINAL_MODE_DECREMENT = 1e-5, 1e-8
_ROUNDING = 1e-12  # of a variance
_NEWTON_ROUNDS = 5  # one is usual; each saddle that is left behind costs another


def _first_estimates(state: State, run: Run) -> State:
    """From the evaluated start, a rough h-likelihood fit."""
    monitor, budget = run.monitor, run.monitor.max_iterations
    record(monitor, "start", state)
    at_start, afterwards = state.problem.tuning.search.least_error_shares
    state = _with_fitting_errors(state, at_start)
    monitor.max_iterations = min(_ROUGH_ITERATIONS, budget // 2)
    # Error terms stay put: with few values a subject, the h-likelihood would drive them to 0.
    search(state, "hybrid", _ROUGH_DECREMENT, monitor, ~state.problem.is_error)
    monitor.max_iterations = budget
    return _with_fitting_errors(state, afterwards, np.inf)


def _ascend_with_restarts(
    ascent: QuasiNewton, target: float, phase: str, run: Run
) -> list[Finding]:
    """Returns the moves of subjects to higher modes."""
    marginal, rtol, moves = ascent.marginal, ascent.marginal.problem.search_rtol, []
    ascent.run(target, rtol, phase, run.to_beat)
    for _ in range(marginal.problem.tuning.modes.rounds):
        state = ascent.point.state
        if (
            not run.monitor.may_continue
            or (u := marginal.higher_modes(ascent.point, run.every_mode, run.is_brief)) is None
        ):
            break
        try:
            ascent.point = marginal.evaluate(ascent.point.psi, u, rtol, _SEARCH_MODE_DECREMENT)
        except NoModeError:  # the higher point is on a corner or an edge
            break
        moves += [describe_moves(state, u)] if u.shape == state.u.shape else []
        ascent.run(target, rtol, phase, run.to_beat)
    return moves


def _scouted(state: State, run: Run) -> Optimum:
    """FOCEI is the smoothest far from the maximum, so it starts every method."""
    marginal, u, moves = marginal_of(state.problem, True), state.u, []
    psi = np.append(state.theta, marginal.variances.start)[None]
    # A subject in a lesser mode must leave it before tau shrinks around the others.
    if (
        run.monitor.may_continue
        and (higher := better_modes(state, run.every_mode, run.is_brief)) is not None
    ):
        moves, u = [describe_moves(state, higher)], higher
    try:
        point = marginal.evaluate(psi, u, state.problem.search_rtol, _SEARCH_MODE_DECREMENT)
    except NoModeError as error:
        return _unfinished(marginal, psi[0], u[0], error.args)
    ascent = QuasiNewton(marginal, point, run.monitor)
    moves += _ascend_with_restarts(ascent, _HANDOVER_DECREMENT, "focei", run)
    basis = whiten(marginal.expected_information(ascent.point), marginal.least_information)
    optimum = _describe(marginal, ascent.point, invert(basis, np.eye(basis.directions.shape[1])))
    derivatives = optimum.derivatives._replace(
        decrement=min(optimum.derivatives.decrement, ascent.decrement),
        allowance=2 * ascent.enough,
    )
    return replace(optimum, derivatives=derivatives, rough=Rough(ascent.inverse, tuple(moves)))


def scout(state: State, run: Run) -> Optimum:
    """A rough optimum, unless some subject has no mode."""
    return _scouted(_first_estimates(state, run), run)


def scout_briefly(state: State, run: Run) -> Optimum:
    """A rough optimum, as the start of a method that needs neither a good one nor any mode."""
    problem, kernel, monitor = state.problem, state.problem.kernel, run.monitor
    limit = kernel.effort + problem.tuning.search.scouting_effort
    state = _first_estimates(state, run)
    if kernel.effort > limit or problem.jumps:
        marginal = marginal_of(problem, True)
        psi = np.append(state.theta, marginal.variances.start)
        return replace(_unfinished(marginal, psi, state.u[0], ()), rough=Rough(is_costly=True))
    monitor.is_spent = lambda: kernel.effort > limit
    optimum = _scouted(state, run._replace(is_brief=True))
    monitor.is_spent = None
    return replace(
        optimum, rough=(optimum.rough or Rough())._replace(is_costly=kernel.effort > limit)
    )


def maximise_marginal(marginal: Marginal, rough: Optimum, phase: str, run: Run) -> Optimum:
    """From what `scout` found."""
    assert rough.rough is not None and rough.state is not None
    problem, moves = marginal.problem, list(rough.rough.moves)
    psi, u, near = marginal.psi_at(rough.position), rough.position.u[None], _NEAR * problem.n
    try:
        point = (
            marginal.at_modes(psi, rough.state)
            if marginal.linearised
            else marginal.evaluate(psi, u, problem.search_rtol, _SEARCH_MODE_DECREMENT)
        )
    except NoModeError as error:
        return _unfinished(marginal, psi[0], u[0], error.args)
    ascent = QuasiNewton(marginal, point, run.monitor)
    ascent.inverse = rough.rough.inverse
    if marginal.linearised:
        ascent.run(near, problem.search_rtol, phase)
    else:
        moves += _ascend_with_restarts(ascent, near, phase, run)
    optimum = _finish(ascent)
    return optimum.noting([*dict.fromkeys(moves), *_flat_peaks(marginal, ascent.point)])


def _with_fitting_errors(state: State, least: float, most: float = 1.0) -> State:
    """Brings each observable's error within these shares of its residuals' spread. One that is far
    too small makes every peak a needle, in which the searches stick. One that is far too large
    hides the differences between subjects, and their taus are lost before it has come down."""
    problem, theta = state.problem, state.theta.copy()
    owners = np.array([compiled(problem.model).quantities[name].owner for name in problem.names])
    is_error, is_sigma = np.isin(problem.kinds, ERROR_KINDS), problem.kinds == "sigma"

    def spread(terms: Array) -> float:
        """Over the error, by one step of scoring in its variance."""
        own = problem.local_of[terms]
        gradient, information = state.gradient[0][:, own], state.information[0][:, own][..., own]
        return math.sqrt(max(1 + 2 * gradient.sum() / (information.sum() or np.inf), _ROUNDING))

    for owner in np.unique(owners[is_error]):
        both, sigma = is_error & (owners == owner), is_sigma & (owners == owner)
        theta[0, both] += math.log(min(most * spread(both), 1))
        theta[0, sigma] += math.log(max(least * spread(sigma), 1))
    return state if (theta == state.theta).all() else state.undamped().evaluated(theta=theta)


def seek_higher_modes(ascent: QuasiNewton) -> None:
    """Climbs on from a point that was found otherwise, whose subjects may be in lesser modes."""
    run = Run(ascent.monitor, every_mode=True, seed=0)
    _ascend_with_restarts(ascent, _NEAR * ascent.marginal.problem.n, "newton", run)


def maximise_from(marginal: Marginal, point: Point, monitor: Monitor) -> Optimum:
    """The maximum of this very objective, from a point near it."""
    ascent = QuasiNewton(marginal, point, monitor)
    ascent.record("start")
    seek_higher_modes(ascent)
    return _finish(ascent)


def evaluate_marginal(state: State, marginal: Marginal) -> Optimum:
    problem = state.problem
    psi, u = np.append(state.theta, marginal.variances.start)[None], at_best_modes(state).u
    try:
        point = marginal.evaluate(psi, u, problem.rtol, _FINAL_MODE_DECREMENT)
    except NoModeError as error:
        return _unfinished(marginal, psi[0], u[0], error.args)
    optimum = Optimum.without_derivatives(
        marginal.names,
        marginal.reported(psi[0])[0],
        float(point.logliks.sum()),
        marginal.position_of(psi[0], point.mode[0]),
        None,
    )
    return optimum.noting(_flat_peaks(marginal, point))


def _flat_peaks(marginal: Marginal, point: Point) -> list[Finding]:
    if marginal.linearised:
        return []
    if isinstance(point, PointOverClasses):
        withheld = np.nan_to_num([Peak(part.state).withheld for part in point.parts])
        withheld = (point.weights * withheld).sum(axis=0)
    else:
        withheld = Peak(point.state).withheld
    ids = names_where(marginal.problem.kernel.data.ids, withheld[0] > _NOTICEABLE)
    return [finding("flat_peak", ids)] if ids else []


def _unfinished(marginal: Marginal, psi: Array, u: Array, subjects: Sequence[str]) -> Optimum:
    """The last point that was reached, for want of anything better."""
    trouble = finding("no_mode", subjects=subjects)
    return Optimum.without_derivatives(
        marginal.names, marginal.reported(psi)[0], np.nan, marginal.position_of(psi, u), trouble
    )


def _finish(ascent: QuasiNewton) -> Optimum:
    """Newton's method at the full tolerance, until its Hessian is from near enough the maximum."""
    marginal, problem = ascent.marginal, ascent.marginal.problem
    rtol = max(problem.rtol, problem.search_rtol / _HESSIAN_TIGHTENING)
    for _ in range(_NEWTON_ROUNDS):
        curvature, gradient = observed_curvature(marginal, ascent.point, rtol)
        ascent.inverse, step = curvature.inverse, curvature.inverse @ gradient
        origin = ascent.point
        is_near = gradient @ step < 3 * _NEAR * problem.n
        psi = origin.psi + step * (is_near and ascent.monitor.may_continue)
        with suppress(NoModeError):
            ascent.point = marginal.evaluate(
                psi,
                marginal.predicted_modes(origin, psi),
                problem.rtol,
                _FINAL_MODE_DECREMENT,
                origin,
            )
        if not ascent.monitor.may_continue:
            break
        ascent.record("newton")
        gradient = ascent.objective(ascent.point)[1]
        is_near &= gradient @ curvature.inverse @ gradient < 3 * _NEAR * problem.n
        # At a saddle, such as a tau of 0 that should grow, the gradient gives no lead.
        escaped = any(
            ascent.move(sign * way, problem.rtol)
            for way in curvature.singular.T[:1]
            for sign in (0.5, -0.5)
        )
        if escaped:
            ascent.inverse = None
        ascent.run(0.5 * TOLERANCE, problem.rtol, "newton")
        if is_near and not escaped:
            break
        rtol = problem.rtol
    optimum = _describe(marginal, ascent.point, curvature)
    return with_boundaries(optimum, marginal, ascent.point.psi[0])


def _describe(marginal: Marginal, point: Point, curvature: Curvature) -> Optimum:
    gradient = marginal.with_prior(point.psi, point.scores)[0]
    step = curvature.inverse @ gradient
    values, jacobian = marginal.reported(point.psi[0])
    derivatives = Derivatives(jacobian, point.scores[0], curvature, step, float(gradient @ step))
    position, loglik = marginal.position_of(point.psi[0], point.mode[0]), float(point.logliks.sum())
    return Optimum(marginal.names, values, loglik, position, derivatives, point.state)
