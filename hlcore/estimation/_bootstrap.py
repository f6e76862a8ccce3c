"""The parametric bootstrap correction of the bias: section 3.2 of the paper."""

import threading
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hlcore import _checks as check
from hlcore._arrays import Array
from hlcore._errors import ModelError, warn
from hlcore._progress import progress_bar
from hlcore._random import Seed, as_seed, stream
from hlcore.estimation._curvature import is_determined
from hlcore.estimation._marquardt import propose, solve_reduced, take
from hlcore.estimation._maximise import maximise
from hlcore.estimation._monitor import Callback, Progress
from hlcore.estimation._problem import Problem
from hlcore.estimation._result import Correction, Fit
from hlcore.estimation._resume import problem_of, require_converged, state_of
from hlcore.estimation._state import State
from hlcore.kernel._kernel import Measured
from hlcore.kernel._threads import Poll, map_in_threads
from hlcore.simulation._simulate import Replicas, Simulator

_JOBS_IN_BATCH = 1000  # enough to drown Python's overhead, and few enough to stay in the cache
_REPLICA_TOLERANCE = 2e-3  # a decrement; the step that it belongs to is still taken
_BATCH_ITERATIONS = 60
_WORRYING_FAILURES = 0.1


class _Outcome(NamedTuple):
    samples: Array
    failures: dict[int, str]
    redraws: int


class _StoppedError(Exception):
    pass


def bootstrap(
    fit: Fit,
    replicas: int = 200,
    *,
    seed: Seed = None,
    threads: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Fit:
    """A copy of the fit whose `corrected` holds the bias-corrected estimates.

    Each replica keeps the visits and covariates, draws new random effects and errors from the fit,
    is censored at the same limits, and is fitted in the same way. Failed replicas are counted.
    """
    require_converged(fit, "The bootstrap")
    check.whole(replicas, "The number of replicas", 1)
    problem = problem_of(fit, threads)
    corrected = correct(fit, problem, replicas, as_seed(seed), callback, progress)
    warn_of_failures(corrected)
    return corrected


def warn_of_failures(fit: Fit) -> None:
    if (
        fit.corrected
        and len(fit.corrected.failures) > _WORRYING_FAILURES * fit.corrected.n_replicas
    ):
        warn(fit.corrected.notes[-1])


def correct(
    fit: Fit,
    problem: Problem,
    count: int,
    seed: int,
    callback: Callback | None = None,
    progress: bool = False,
) -> Fit:
    """`problem` is that of the fitted model."""
    is_batched = fit.method == "hlik" and fit.settings.starts == 1 and not fit.at_boundary
    size = max(_JOBS_IN_BATCH // problem.n, 1) if is_batched else 1
    batches = [range(first, min(first + size, count)) for first in range(0, count, size)]
    simulator = Simulator(problem.kernel, fit.model)
    if is_batched and not _search_tolerance_suffices(fit, problem):
        problem.search_rtol = problem.rtol
    caller, finished = threading.get_ident(), list[int]()

    with progress_bar(progress, "bootstrap", count) as advance:

        def run(numbers: range, poll: Poll) -> _Outcome:
            kernel = problem.kernel.for_one_thread(poll) if len(batches) > 1 else problem.kernel
            outcome = _run_batch(
                fit,
                problem.on(kernel, problem.measured),
                simulator.on(kernel),
                numbers,
                seed,
                is_batched,
            )
            finished.append(len(numbers))
            advance(len(numbers))
            if (
                callback
                and threading.get_ident() == caller
                and callback(Progress("bootstrap", sum(finished), fit.loglik, fit.estimates))
            ):
                raise _StoppedError
            return outcome

        try:
            outcomes = map_in_threads(run, batches, problem.kernel.threads)
        except _StoppedError:
            return replace(
                fit,
                notes=(
                    *fit.notes,
                    "The callback stopped the bootstrap, so there is no correction.",
                ),
            )

    samples = np.concatenate([outcome.samples for outcome in outcomes])
    failures = {number: cause for outcome in outcomes for number, cause in outcome.failures.items()}
    good = np.delete(samples, list(failures), axis=0)
    notes = list(simulator.limits.notes)
    if failures:
        first = min(failures)
        notes.append(
            f"{len(failures)} of {count} bootstrap replicas failed, and the correction leaves them out. "
            f"In simulated replica {first}, for example: {failures[first].removeprefix('Not converged. ')}"
        )
    estimates = errors = dict.fromkeys(fit.estimates, np.nan)
    if len(good):
        estimates = {
            name: _corrected(fit, name, column)
            for name, column in zip(fit.estimates, good.T, strict=True)
        }
        errors = {
            name: error * (1 + 1 / len(good)) ** 0.5 for name, error in fit.std_errors.items()
        }
    redraws = sum(outcome.redraws for outcome in outcomes)
    return replace(
        fit, corrected=Correction(estimates, errors, samples, failures, redraws, seed, tuple(notes))
    )


def _corrected(fit: Fit, name: str, samples: Array) -> float:
    samples = samples[~np.isnan(samples)]  # a correlation is undefined where a tau is 0
    if name in fit.at_boundary or not len(samples):
        return fit.estimates[name]
    bounds = {"parameter": (-np.inf, np.inf), "effect": (-np.inf, np.inf), "corr": (-1, 1)}
    return float(
        np.clip(
            2 * fit.estimates[name] - samples.mean(),
            *bounds.get(fit.model._quantities[name].kind, (0, np.inf)),
        )
    )


def _search_tolerance_suffices(fit: Fit, problem: Problem) -> bool:
    """Whether the fit is still a maximum under the search's looser integration."""
    state = state_of(fit, problem)
    return bool(
        np.isfinite(state.loglik).all()
        and propose(state).decrement[0] < 0.1 * _REPLICA_TOLERANCE * max(problem.n / 100, 1)
    )


def _run_batch(
    fit: Fit, problem: Problem, simulator: Simulator, numbers: range, seed: int, is_batched: bool
) -> _Outcome:
    samples, failures = np.full((len(numbers), len(fit.estimates)), np.nan), {}
    try:
        drawn = simulator.draw([stream(seed, "bootstrap", number) for number in numbers])
    except ModelError as error:
        return _Outcome(samples, dict.fromkeys(numbers, str(error)), 0)
    pending = np.ones(len(numbers), dtype=bool)
    if is_batched:
        pending = _fit_together(problem.on(problem.kernel, drawn.measured), drawn, samples)
    value, censored, far_end = drawn.measured
    for index in np.flatnonzero(pending).tolist():
        alone = problem.on(
            problem.kernel, Measured(value[index, None], censored[index, None], far_end)
        )
        try:
            optimum, _ = maximise(alone, fit.settings, seed)
        except ModelError as error:
            failures[numbers[index]] = str(error)
            continue
        if optimum.converged:
            samples[index] = optimum.values
        else:
            failures[numbers[index]] = optimum.verdict()
    return _Outcome(samples, failures, int(drawn.redraws.sum()))


def _fit_together(problem: Problem, drawn: Replicas, samples: Array) -> Array:
    """Gauss-Newton on all replicas at once, from the truth. Returns those that need a full fit."""
    count = len(samples)
    thetas = np.tile(problem.start, (count, 1))
    state = State.at(
        problem, thetas, problem.model._cholesky_factor(), drawn.u, np.arange(count, dtype=np.int32)
    ).evaluated()
    state = state.select(np.isfinite(state.loglik).all(axis=1))
    pending = np.ones(count, dtype=bool)
    tolerance = _REPLICA_TOLERANCE * max(problem.n / 100, 1)
    for _ in range(_BATCH_ITERATIONS):
        if not len(state.replica):
            break
        step = propose(state)
        if (resting := step.decrement < tolerance).any():
            done = resting & _is_at_maximum(state, resting, tolerance)
            samples[state.replica[done]] = problem.reported((state.theta + step.theta)[done])
            pending[state.replica[done]] = False
            state, step = state.select(~resting), step._make(part[~resting] for part in step)
        if len(state.replica):
            take(state, step)
    return pending


def _is_at_maximum(state: State, groups: Array, tolerance: float) -> Array:
    """Damping alone can make a step look small, and a runaway comes to rest on a plateau."""
    system, least = state.select(groups).eliminated(damped=False), state.problem.least_information()
    step, _ = solve_reduced(system.schur, system.reduced_gradient, least)
    decrement = system.own_gain.sum(axis=1) + (step * system.reduced_gradient).sum(axis=1)
    verdict = groups.copy()
    verdict[groups] = (decrement < 100 * tolerance) & is_determined(system.schur, 100 * least)
    return verdict
