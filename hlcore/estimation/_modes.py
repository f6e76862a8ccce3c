"""Each subject's mode at given population values, and the guard against a lesser one."""

import math

import numpy as np

from hlcore._arrays import Array, chi_square_z
from hlcore._findings import Finding, finding
from hlcore.estimation._marquardt import LONGEST_STEP
from hlcore.estimation._state import State
from hlcore.kernel._core import climb

_RESTART_DECREMENT, _RESTART_ITERATIONS = 0.01, 30  # enough to rank modes, not to polish them
# A wide start may be very stiff, and is then given up after so many steps between two rows.
_REMOTE_ITERATIONS, _REMOTE_STEPS, _MOST_HOPS, _HOPPERS = 80, 150, 5, 12
# From u = 0 a well-measured subject is far away. It ends with less than a fit's tolerance to gain.
_SETTLING_ITERATIONS, _SETTLED_DECREMENT = 200, 1e-9
# What a restart must gain, and how far in SDs it must move, to be more than the same mode again.
_CLEARLY_BETTER, _CLEARLY_ELSEWHERE = 0.05, 0.1
_NOISE = 0.1  # in a log-likelihood, as a share of the integrator's tolerance
_USUAL_ITERATIONS = 3  # by which the kernel judges whether to wake threads


def find_modes(state: State, target: float, iterations: int, *, is_scored: bool = True) -> None:
    """Marquardt steps for each subject (src_c/modes.c), until its decrement is below `target`.
    Unless the state `is_scored`, it is evaluated on the way, so that slow subjects hold up none."""
    problem, jobs = state.problem, state.damping.size
    if not is_scored:
        state.make_room()
    order = np.arange(jobs) if state.climbed is None else np.argsort(-state.climbed, axis=None)
    state.u, state.damping = state.u.copy(), state.damping.copy()
    state.climbed = np.empty(state.damping.shape, np.int32)
    subjects = problem.kernel.subjects if state.subjects is None else state.subjects
    settings = is_scored, target, iterations, LONGEST_STEP, _NOISE * state.rtol
    problem.kernel.run(
        climb,
        (state, subjects, order, settings),
        jobs * min(iterations, _USUAL_ITERATIONS),
        True,
        measured=problem.measured,
        rtol=state.rtol,
    )


def at_best_modes(state: State) -> State:
    """The same population values at the full tolerance, with every subject at its highest mode."""
    state = state.evaluated()
    find_modes(state, _RESTART_DECREMENT, _SETTLING_ITERATIONS)
    if (u := better_modes(state, everyone=True)) is not None:
        state = state.evaluated(u=u)
    state = state.undamped().evaluated(exact=True, rtol=state.problem.rtol)
    find_modes(state, _SETTLED_DECREMENT, _SETTLING_ITERATIONS)
    return state


def better_modes(state: State, everyone: bool, is_brief: bool = False) -> Array | None:
    """Restarts subjects from several points. Returns new u if any of them has a higher mode."""
    problem, u = state.problem, state.u[0]
    if not problem.r:
        return None
    is_suspect = everyone | (misfit_z(state) > problem.tuning.modes.suspicious_z)
    if not (everyone or is_brief):
        is_suspect |= _nonlinearity(state) > problem.tuning.modes.suspicious_gap
    if not len(suspects := np.flatnonzero(is_suspect)):
        return None
    axes = problem.tuning.modes.restart_distance * np.eye(problem.r)
    if everyone:  # the first step from further out can leap over a narrow mode
        axes = np.vstack([axes, axes / 2])
    rivals = restarted(state, suspects, np.vstack([np.zeros(problem.r), axes, -axes])[:, None])
    best, columns = rivals.terms.argmax(axis=0), np.arange(len(suspects))
    higher = rivals.terms[best, columns] > state.terms[0, suspects] + _CLEARLY_BETTER
    higher &= np.abs(rivals.u[best, columns] - u[suspects]).max(axis=1) > _CLEARLY_ELSEWHERE
    if not higher.any():
        return None
    u = u.copy()
    u[suspects[higher]] = rivals.u[best, columns][higher]
    return u[None]


def restarted(
    state: State, subjects: Array, starts: Array, iterations: int = _RESTART_ITERATIONS
) -> State:
    """These subjects' modes from each of `starts` [starts, subjects or 1, r], as groups."""
    problem = state.problem
    rivals = State.at(
        problem,
        np.repeat(state.theta, len(starts), axis=0),
        state.loading[0, problem.random_locals],
        np.broadcast_to(starts, (len(starts), len(subjects), problem.r)).copy(),
        np.repeat(state.replica, len(starts)),
        subjects,
    )
    find_modes(rivals, _RESTART_DECREMENT, iterations, is_scored=False)
    return rivals


def remote_modes(state: State, generator: np.random.Generator) -> Array:
    """[subjects, r]: u, but with the worst-fitted subjects at any peak that holds far more mass.
    Wide starts find its region, and hops from the best so far go on for as long as they gain."""
    tuning, u, z = state.problem.tuning.modes, state.u[0].copy(), misfit_z(state)
    worst = np.argsort(-np.nan_to_num(z))[: tuning.worst_subjects * math.ceil(len(z) / 1000)]
    worst, count = worst[z[worst] > tuning.suspicious_z], tuning.remote_starts
    problem = state.problem.on(
        state.problem.kernel.impatient(_REMOTE_STEPS), state.problem.measured
    )
    centres, spread = np.zeros((1, *u[worst].shape)), tuning.remote_spread
    for hop in range(_MOST_HOPS if count else 0):
        if not len(worst):
            break
        starts = centres[np.arange(count) % len(centres)]
        starts += spread * generator.standard_normal(starts.shape)
        starts[0] = before = u[worst]
        rivals = restarted(state.changed(problem=problem), worst, starts, _REMOTE_ITERATIONS)
        u[worst], best = heaviest(rivals, before), np.argsort(-rivals.log_masses(), axis=0)
        goes_on = (u[worst] != before).any(axis=1) | (not hop)
        centres = np.take_along_axis(rivals.u, best[:_HOPPERS, :, None], axis=0)[:, goes_on]
        worst, count, spread = worst[goes_on], tuning.hops, tuning.hop_spread
    return u


def heaviest(rivals: State, u: Array) -> Array:
    """Each subject's peak with the most mass, or else `u`, where the first group started."""
    mass = rivals.log_masses()
    winner, subjects = mass.argmax(axis=0), np.arange(len(u))
    peak = rivals.u[winner, subjects]
    is_better = (mass[winner, subjects] > mass[0] + 1) & np.isfinite(rivals.loglik[0])
    is_better &= np.abs(peak - rivals.u[0]).max(axis=1) > _CLEARLY_ELSEWHERE
    return np.where(is_better[:, None], peak, u)


def misfit_z(state: State) -> Array:
    """How improbable each subject's residuals and random effects are, as a normal deviate."""
    problem, distance = state.problem, np.einsum("nr,nr->n", state.u[0], state.u[0])
    counts = np.maximum(problem.kernel.observation_counts, 1)
    return np.maximum(
        chi_square_z(state.misfit[0] + counts + distance, counts), chi_square_z(distance, problem.r)
    )


def _nonlinearity(state: State) -> Array:
    """The gap between each subject's Hessian and its information, relative to the latter."""
    loading = state.loading[0]
    linear, observed = (
        loading.T @ matrix[0] @ loading for matrix in (state.information, state.curvature())
    )
    ridge = 1 + 1e-13 * np.einsum("nrr->n", linear)  # lest rounding leave it singular
    gap = np.linalg.solve(linear + ridge[:, None, None] * np.eye(len(loading.T)), observed - linear)
    return np.sqrt(np.abs(np.einsum("nab,nba->n", gap, gap)))


def describe_moves(state: State, u: Array) -> Finding:
    moved = [
        state.problem.kernel.data.ids[k] for k in np.flatnonzero((u != state.u)[0].any(axis=1))
    ]
    return finding("higher_mode", subjects=moved)
