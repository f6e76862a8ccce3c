"""One Marquardt step on the arrow-shaped system (Marquardt, J. SIAM 11, 1963)."""

from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array, applied
from hlcore.estimation._state import State
from hlcore.kernel._arrow import adapted_damping, judge_step, solve_definite

_DAMPING_RAISES = 16  # from the least damping to the most
LONGEST_STEP = 3.0  # on a log or logit scale, beyond which no quadratic model holds
# Shortfalls, as shares of the promised gain, at which damping goes up and down.
_POOR_SHORTFALL, _GOOD_SHORTFALL = 0.6, 0.1
# A subject that a step makes infeasible keeps this share of its move, then the square, and so on.
_RESCUE_SHARE = 0.4
# Of the diagonal and of the least information: below what the verdict counts, above rounding.
_RIDGE_ON_DIAGONAL, _RIDGE_ON_FLOOR = 1e-10, 1e-4
_LEAST_VARIANCE_RATIO = 0.1  # in one step, as a variance that falls faster overshoots
SMALL_GAIN = 0.02  # below this, the integrator's noise can rival a difference of two values


class Step(NamedTuple):
    theta: Array
    u: Array
    decrement: Array  # gradient times step, by group: twice the gain that the step promises


def solve_reduced(schur: Array, gradient: Array, least: Array) -> tuple[Array, Array]:
    """The steps in theta, and whether each matrix is positive definite. If not, its step is 0.

    A slight ridge leaves alone the directions of which the data say nothing.
    """
    ridge = _RIDGE_ON_DIAGONAL * np.abs(schur.diagonal(axis1=1, axis2=2)) + _RIDGE_ON_FLOOR * least
    matrices = schur + ridge[:, None] * np.eye(len(least))
    steps, definite = solve_definite(matrices, gradient)
    return np.where(definite[:, None], steps, 0.0), definite


def propose(
    state: State, moving: Array | slice = slice(None), *, with_u: bool = True, common: bool = False
) -> Step:
    """The damped Newton step. Raises the damping until the system is positive definite."""
    least = state.problem.least_information[moving]
    for _ in range(_DAMPING_RAISES):
        system = state.eliminated(moving, with_u=with_u)
        indefinite = np.isnan(system.own_gain)
        step, definite = solve_reduced(system.schur, system.reduced_gradient, least)
        if definite.all() and not indefinite.any():
            break
        has_bad_block = indefinite.any(axis=1)
        indefinite |= ((has_bad_block | ~definite) if common else (~has_bad_block & ~definite))[
            :, None
        ]
        state.damping = adapted_damping(state.damping, indefinite)
    theta = np.zeros(state.theta.shape)
    theta[:, moving] = step
    u = (
        system.own_step - np.einsum("gnrq,gq->gnr", system.response, step)
        if with_u
        else 0 * state.u
    )
    shared = np.einsum("gq,gq->g", step, system.reduced_gradient)
    return Step(theta, u, system.own_gain.sum(axis=1) + shared)


def take(state: State, step: Step, *, common: bool = False) -> Array:
    """Moves the groups for which the step is a gain, adapts the damping, and returns which moved.

    Each subject has its own damping, unless `common`, so that a few whose likelihood is far from
    quadratic do not hold back the rest.
    """
    problem = state.problem
    theta, u = _shortened(state, step)
    trial = state.evaluated(theta=state.theta + theta, u=state.u + u)
    if not common:
        _rescue(state, trial)

    old, new = ((each.locals, each.u, each.loglik, each.gradient) for each in (state, trial))
    promised, shortfall, gains = judge_step(old, new, state.curvature(), state.ridge(), SMALL_GAIN)
    gain = gains.sum(axis=1)
    if problem.has_prior:
        gain += problem.prior.log_density(trial.theta) - problem.prior.log_density(state.theta)
    gained = gain > 0

    if common:
        poor, good = ~gained[:, None], gained[:, None]
    else:
        # Near the top, most shortfalls are slight and of either sign, and cancel in the sum.
        slight = np.where(gained, 2 * promised.mean(axis=1), 0.0)[:, None]
        poor = shortfall > np.maximum(_POOR_SHORTFALL * promised, slight)
        good = gained[:, None] & (shortfall < np.maximum(_GOOD_SHORTFALL * promised, 0.25 * slight))
        poor |= ~(gained | poor.any(axis=1))[:, None]
    state.damping = adapted_damping(state.damping, poor, good)
    state.adopt(trial, gained)
    return gained


def _shortened(state: State, step: Step) -> tuple[Array, Array]:
    problem, theta = state.problem, step.theta.copy()
    if not state.exact:
        # Scoring is linear in a variance, so this is the whole way to the best one, and no further.
        theta[:, problem.is_error] = 0.5 * np.log(
            np.maximum(1 + 2 * theta[:, problem.is_error], _LEAST_VARIANCE_RATIO)
        )
    has_unit = problem.theta_has_unit & ~(problem.is_error & (not state.exact))
    longest = (np.abs(theta / problem.size) * has_unit).max(axis=1, initial=0)
    share = LONGEST_STEP / np.maximum(longest, LONGEST_STEP)
    return theta * share[:, None], step.u * share[:, None, None]


def _rescue(state: State, trial: State) -> None:
    """A subject that the step takes out of the feasible region goes a shorter way on its own."""
    problem = state.problem
    for attempt in range(problem.tuning.modes.rescues if problem.r else 0):
        failed = np.nonzero(np.isinf(trial.loglik))
        if not len(failed[0]):
            return
        overshoot = (trial.locals[failed] - state.locals[failed])[:, : problem.k]
        back = applied(np.linalg.pinv(state.loading)[failed[0]], overshoot) * (
            1 - _RESCUE_SHARE ** (attempt + 1)
        )
        trial.try_modes(failed, trial.u[failed] - back)
