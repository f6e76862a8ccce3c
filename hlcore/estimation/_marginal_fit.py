"""Maximum marginal likelihood, started from a rough h-likelihood fit."""

import numpy as np

from hlcore._arrays import Array, applied
from hlcore._errors import ModelError
from hlcore.estimation._boundary import mark_boundaries
from hlcore.estimation._curvature import Curvature, invert, whiten
from hlcore.estimation._hybrid import record, search
from hlcore.estimation._marginal import Marginal, Point
from hlcore.estimation._modes import MODE_ROUNDS, better_modes, describe_moves
from hlcore.estimation._monitor import Monitor
from hlcore.estimation._optimum import TOLERANCE, Optimum
from hlcore.estimation._problem import Problem
from hlcore.estimation._quadrature import gauss_hermite
from hlcore.estimation._quasi_newton import Climb
from hlcore.estimation._state import State

_ROUGH_ITERATIONS = 40
_NEAR = 3e-4  # the decrement within which a Hessian gives the standard errors
_DIFFERENCE = 0.005  # in standard errors
_NEWTON_ROUNDS = 5
_JOBS_AT_ONCE = 20_000


def marginal_for(problem: Problem, method: str, nodes: int | None) -> Marginal:
    grid = gauss_hermite(nodes, problem.r) if nodes and nodes > 1 and problem.r else None
    return Marginal(problem, method == "focei", grid)


def first_point(
    marginal: Marginal, psi: Array, u: Array, rtol: float, near: Point | None = None
) -> Point:
    point = marginal.evaluate(psi, u, rtol, 1e-6, near)
    if point is None:
        raise ModelError(
            "The marginal likelihood cannot be evaluated here, because some subject has no proper mode. "
            'Try starting from the estimates of method="hlik", or from smaller values of tau.'
        )
    return point


def maximise_marginal(
    state: State, method: str, nodes: int | None, every_mode: bool, monitor: Monitor
) -> Optimum:
    """`state` is the evaluated start."""
    problem = state.problem
    marginal = marginal_for(problem, method, nodes)
    record(monitor, "start", state)
    # Error terms stay put: with few values a subject, the h-likelihood would drive them to 0.
    budget, monitor.max_iterations = (
        monitor.max_iterations,
        min(_ROUGH_ITERATIONS, monitor.max_iterations // 2),
    )
    search(state, "hybrid", 1.0, monitor, ~problem.is_error)
    monitor.max_iterations = budget

    psi = np.concatenate([state.theta[0], marginal.variances.start])[None]
    # Each approximation starts the next. FOCEI's is the smoothest far from the maximum.
    stages = [("focei", Marginal(problem, True))]
    if method != "focei":
        stages += [("laplace", Marginal(problem, False))] + [("agq", marginal)] * (
            marginal.grid is not None
        )
    climb, notes = None, []
    for phase, stage in stages:
        if climb is None:
            climb = Climb(stage, first_point(stage, psi, state.u, problem.search_rtol), monitor)
        else:
            climb.marginal = stage
            climb.point = first_point(
                stage, climb.point.psi, climb.point.mode, problem.search_rtol, climb.point
            )
        climb.run(_NEAR if stage is stages[-1][1] else 0.1, problem.search_rtol, phase)
        for _ in range(MODE_ROUNDS if phase != "agq" else 0):
            if (
                not monitor.may_continue
                or (u := better_modes(climb.point.state, every_mode)) is None
            ):
                break
            notes.append(describe_moves(climb.point.state, u))
            climb.point = first_point(stage, climb.point.psi, u, problem.search_rtol)
            climb.run(_NEAR, problem.search_rtol, phase)
    assert climb is not None

    curvature = _finish(climb)
    optimum = _describe(climb.marginal, climb.point, curvature)
    optimum.notes += dict.fromkeys(notes)
    return optimum


def _finish(climb: Climb) -> Curvature:
    """Newton's method at the full tolerance, until its Hessian is from near enough the maximum."""
    marginal, problem = climb.marginal, climb.marginal.problem
    rtol = max(problem.rtol, problem.search_rtol / 30)
    for _ in range(_NEWTON_ROUNDS):
        curvature, gradient = _observed_curvature(marginal, climb.point, rtol)
        climb.inverse, step = curvature.inverse, curvature.inverse @ gradient
        origin = climb.point
        is_near = gradient @ step < 10 * _NEAR
        psi = origin.psi + step * (is_near and climb.monitor.may_continue)
        climb.point = (
            marginal.evaluate(
                psi, marginal.predicted_modes(origin, psi), problem.rtol, 1e-8, origin
            )
            or origin
        )
        if not climb.monitor.may_continue:
            break
        climb.record("newton")
        gradient = climb.objective(climb.point)[1]
        is_near &= gradient @ curvature.inverse @ gradient < 10 * _NEAR
        # At a saddle, such as a tau of 0 that should grow, the gradient gives no lead.
        escaped = any(
            climb.move(sign * way, problem.rtol)
            for way in curvature.singular.T[:1]
            for sign in (0.5, -0.5)
        )
        if escaped:
            climb.inverse = None
        climb.run(0.5 * TOLERANCE, problem.rtol, "newton")
        if is_near and not escaped:
            break
        rtol = problem.rtol
    return curvature


def _observed_curvature(marginal: Marginal, point: Point, rtol: float) -> tuple[Curvature, Array]:
    """Differences of the exact score, along directions that are each a standard error long."""
    basis = whiten(marginal.expected_information(point), marginal.least_information())
    psis = point.psi + _DIFFERENCE * np.vstack([np.zeros(point.psi.shape), basis.directions.T])
    size = max(_JOBS_AT_ONCE // marginal.problem.n, 1)
    gradients = []
    for first in range(0, len(psis), size):
        psi = psis[first : first + size]
        shifted = marginal.evaluate(psi, marginal.predicted_modes(point, psi), rtol, None)
        gradients.append(
            np.full(psi.shape, np.nan) if shifted is None else shifted.scores.sum(axis=1)
        )
    gradient, *others = np.concatenate(gradients)
    observed = (
        (gradient - np.reshape(others, (len(others), len(gradient))))
        @ basis.directions
        / _DIFFERENCE
    )
    return invert(basis, observed), np.nan_to_num(gradient)


def _describe(marginal: Marginal, point: Point, curvature: Curvature) -> Optimum:
    gradient = point.scores[0].sum(axis=0)
    step = curvature.inverse @ gradient
    values, jacobian = marginal.reported(point.psi[0])
    factor = marginal.variances.factor(point.psi[0, marginal.q :])
    optimum = Optimum(
        names=marginal.names,
        values=values,
        jacobian=jacobian,
        loglik=float(point.logliks.sum()),
        random_effects=applied(factor, point.mode[0]),
        scores=point.scores[0],
        curvature=curvature,
        decrement=float(gradient @ step),
        step=step,
    )
    mark_boundaries(optimum, marginal, point.psi[0])
    return optimum
