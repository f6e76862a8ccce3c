"""One Marquardt step on the arrow-shaped system (Marquardt, J. SIAM 11, 1963)."""

from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array, applied
from hlcore.estimation._state import State
from hlcore.kernel._core import judge_step, raised_damping, solve_definite

_DAMPING_RAISES = 16  # from the least damping to the most
LONGEST_STEP = 3.0  # on a log or logit scale, beyond which no quadratic model holds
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
    return solve_definite(schur, gradient, _RIDGE_ON_DIAGONAL, _RIDGE_ON_FLOOR * least)


def propose(
    state: State, moving: Array | slice = slice(None), *, with_u: bool = True, common: bool = False
) -> Step:
    """The damped Newton step. Raises the damping until the system is positive definite."""
    least = state.problem.least_information[moving]
    for _ in range(_DAMPING_RAISES):
        system = state.eliminated(moving, with_u=with_u)
        step, definite = solve_reduced(system.schur, system.reduced_gradient, least)
        decrement = system.own_gain.sum(axis=1) + (step * system.reduced_gradient).sum(axis=1)
        if (definite & ~np.isnan(decrement)).all():
            break
        indefinite = np.isnan(system.own_gain)
        has_bad_block = indefinite.any(axis=1)
        everyone = has_bad_block | ~definite if common else ~has_bad_block & ~definite
        state.damping = raised_damping(state.damping, indefinite | everyone[:, None])
    theta = np.zeros(state.theta.shape)
    theta[:, moving] = step
    u = system.own_step - applied(system.response, step[:, None, :]) if with_u else 0 * state.u
    return Step(theta, u, decrement)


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

    gain = np.zeros(len(theta))
    if problem.has_prior:
        gain += problem.prior.log_density(trial.theta) - problem.prior.log_density(state.theta)
    state.damping = judge_step(state, trial, SMALL_GAIN, common, gain)
    state.adopt(trial, gained := gain > 0)
    return gained


def _shortened(state: State, step: Step) -> tuple[Array, Array]:
    problem, theta, has_unit = state.problem, step.theta, state.problem.theta_has_unit
    if not state.exact:
        # Scoring is linear in a variance, so this is the whole way to the best one, and no further.
        log_sd = 0.5 * np.log(np.maximum(1 + 2 * theta, _LEAST_VARIANCE_RATIO))
        theta, has_unit = np.where(problem.is_error, log_sd, theta), has_unit & ~problem.is_error
    longest = (np.abs(theta / problem.size) * has_unit).max(axis=1, initial=LONGEST_STEP)
    share = LONGEST_STEP / longest
    return theta * share[:, None], step.u * share[:, None, None]


def _rescue(state: State, trial: State) -> None:
    """A subject that the step takes out of the feasible region goes a shorter way on its own."""
    problem = state.problem
    for attempt in range(problem.tuning.modes.rescues if problem.r else 0):
        failed = np.isinf(trial.loglik).nonzero()
        if not len(failed[0]):
            return
        overshoot = (trial.locals[failed] - state.locals[failed])[:, : problem.k]
        back = applied(np.linalg.pinv(state.loading)[failed[0]], overshoot) * (
            1 - _RESCUE_SHARE ** (attempt + 1)
        )
        trial.try_modes(failed, trial.u[failed] - back)
