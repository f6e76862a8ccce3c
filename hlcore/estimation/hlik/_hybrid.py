"""The search for the h-likelihood's maximum: section 5 of the paper."""

from collections.abc import Callable

import numpy as np

from hlcore._arrays import Array
from hlcore.estimation._marquardt import propose, solve_reduced, take
from hlcore.estimation._modes import find_modes
from hlcore.estimation._monitor import Monitor
from hlcore.estimation._state import State

ALGORITHMS = ("hybrid", "patient", "global")
# Gauss-Newton converges linearly where residuals are large. Once it is this near the target, and
# four steps leave more than this share of the decrement, true Hessians are the quicker way.
_CRAWL_REACH, _CRAWL_SHARE = 1e3, 0.3
HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)


def h_loglik(state: State) -> float:
    """The first group's h-log-likelihood, with every constant."""
    problem = state.problem
    diagonal = state.loading[0, problem.random_locals].diagonal()
    return float(
        state.terms[0].sum() - problem.n * (np.log(np.abs(diagonal)) + HALF_LOG_TWO_PI).sum()
    )


def record(monitor: Monitor, phase: str, state: State) -> None:
    problem, theta = state.problem, state.theta[0].copy()

    def estimates() -> dict[str, float]:
        return dict(zip(problem.names, problem.reported(theta).tolist(), strict=True))

    monitor.record(phase, h_loglik(state), estimates)


def search(
    state: State, algorithm: str, target: float, monitor: Monitor, moving: Array | None = None
) -> None:
    """Iterates until a global step promises less than `target` / 2. Only `moving` theta changes.

    With finite-difference Hessians this is the paper's algorithm, with one damping factor for the
    global step. With Gauss-Newton blocks each subject has its own.
    """
    moving = np.ones(len(state.problem.names), dtype=bool) if moving is None else moving
    if algorithm != "global" and state.problem.r:
        sweep, first_damping = _patient_sweep(state, moving), state.damping.copy()
        while monitor.may_continue:
            sweep()
            record(monitor, "patient", state)
            if algorithm == "patient":
                if propose(state, moving).decrement[0] < target:
                    return
            # Gauss-Newton blocks are always definite.
            elif not state.exact or _blocks_are_definite(state, moving):
                break
        state.damping = first_damping
    ascend(state, target, monitor, "global", moving, common=state.exact)


def ascend(
    state: State,
    target: float,
    monitor: Monitor,
    phase: str,
    moving: Array | slice = slice(None),
    *,
    common: bool = False,
) -> None:
    """Global Marquardt steps. Gauss-Newton ones end early where they have slowed to a crawl."""
    recent: list[float] = []
    while monitor.may_continue:
        step = propose(state, moving, common=common)
        recent.append(step.decrement[0])
        if (
            not state.exact
            and len(recent) > state.problem.tuning.modes.crawl_patience
            and _CRAWL_SHARE * recent[-5] < recent[-1] < _CRAWL_REACH * target
        ):
            return
        if not recent[-1] >= target:
            return
        take(state, step, common=common)
        record(monitor, phase, state)


def _shared(state: State, moving: Array) -> Array:
    """The paper's beta: the moving coefficients that are not the mean of a random effect. A mean
    with a prior is no longer the subjects' average, so it counts too."""
    problem = state.problem
    is_mean = np.array([name in problem.model.random_effects for name in problem.names], dtype=bool)
    return moving & (~is_mean | (problem.prior.precision > 0))


def _blocks_are_definite(state: State, moving: Array) -> bool:
    if np.isnan(state.eliminated(slice(0), damped=False).own_gain).any():
        return False
    shared = _shared(state, moving)
    block = state.eliminated(shared, damped=False, with_u=False)
    least = state.problem.least_information[shared]
    _, definite = solve_reduced(block.schur, block.reduced_gradient, least)
    return bool(definite[0])


def _patient_sweep(state: State, moving: Array) -> Callable[[], None]:
    """One iteration of the patient-by-patient algorithm: the subjects, their means, then beta."""
    problem, shared = state.problem, _shared(state, moving)
    factor = state.loading[0, problem.random_locals]
    effects = problem.model.random_effects
    is_free = np.array(
        [
            name in problem.names and (moving & ~shared)[problem.names.index(name)]
            for name in effects
        ]
    )
    means = [problem.names.index(name) for name, free in zip(effects, is_free, strict=True) if free]
    # The shifts of u that the free means can absorb, leaving each subject's parameters in place.
    absorbed = np.eye(problem.r)
    if not is_free.all():
        absorbed -= np.linalg.pinv(factor[~is_free]) @ factor[~is_free]
    shared_damping = state.damping.copy()

    def sweep() -> None:
        nonlocal shared_damping
        find_modes(state, 0.0, 1)
        shift = absorbed @ state.u[0].mean(axis=0)
        state.u, state.theta = state.u - shift, state.theta.copy()
        state.theta[0, means] += (factor @ shift)[is_free]
        if shared.any():
            own_damping, state.damping = state.damping, shared_damping
            take(state, propose(state, shared, with_u=False, common=True), common=True)
            shared_damping, state.damping = state.damping, own_damping

    return sweep
