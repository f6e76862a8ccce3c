"""Runs the chosen estimator from one start or several, and keeps the best."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from hlcore._errors import ModelError
from hlcore._findings import finding
from hlcore.estimation._causes import at_threshold, corner, dominant_subjects, jump
from hlcore.estimation._estimator import Estimator, Run
from hlcore.estimation._monitor import Callback, Monitor
from hlcore.estimation._optimum import Optimum
from hlcore.estimation._problem import Problem
from hlcore.estimation._separation import separation
from hlcore.estimation._start import held_start
from hlcore.estimation.methods._approximation import doubts_of_approximation
from hlcore.estimation.methods._membership import empty_class
from hlcore.estimation.methods._search import Search
from hlcore.estimation.methods._settings import Settings
from hlcore.kernel._threads import helpers_kept


def maximise(
    problem: Problem,
    settings: Settings,
    seed: int,
    callback: Callback | None = None,
    *,
    explores: bool = True,
) -> tuple[Optimum, Monitor]:
    """Without `explores` there is no default search, as for a replica that starts at its truth."""
    estimator, search = settings.estimator, Search(problem, settings, seed, callback)
    problem.prior = estimator.penalty_for(problem)
    with _within_floating_point(), helpers_kept(problem.kernel.threads):
        search.from_given_start()
        search.from_random_starts()
        is_default = settings.starts == 1 and settings.max_iterations is None
        if explores and is_default:
            search.while_in_doubt()
        optimum, (monitor, *_) = search.best()
        if monitor.may_continue and (verdict := empty_class(problem, optimum)):
            return replace(optimum, trouble=verdict), monitor
        if optimum.posterior is not None:  # whose chains give their own verdict
            return optimum.noting(dominant_subjects(problem, optimum)), monitor
        if monitor.may_continue and (verdict := separation(problem, optimum)):
            optimum = replace(optimum, trouble=verdict)
        if verdict := jump(problem, estimator.samples):
            optimum = replace(optimum, trouble=verdict)
        optimum = optimum.noting(dominant_subjects(problem, optimum))
        if not optimum.converged and not optimum.is_unbounded:
            optimum = _explained(problem, estimator, optimum, monitor)
        elif optimum.converged and explores and estimator.integrates and not estimator.samples:
            optimum = optimum.noting(doubts_of_approximation(problem, optimum))
    return optimum, monitor


def _explained(
    problem: Problem, estimator: Estimator, optimum: Optimum, monitor: Monitor
) -> Optimum:
    cause = None if estimator.samples or problem.jumps else corner(problem, optimum)
    optimum = replace(optimum, trouble=monitor.reason_to_stop() or cause or optimum.trouble)
    if monitor.stopped:
        return optimum
    hints = list(filter(None, [at_threshold(problem, optimum)]))
    if problem.r and not estimator.samples and (cause or not optimum.is_at_rest):
        hints.append(finding("try_saem"))
    return replace(optimum, hints=tuple(hints))


def evaluate_at_start(problem: Problem, settings: Settings, seed: int) -> Optimum:
    with _within_floating_point():
        run = Run(Monitor(settings.iteration_limit), True, seed)
        return settings.estimator.evaluate(held_start(problem), run)


@contextmanager
def _within_floating_point() -> Iterator[None]:
    try:
        # A trial step may overflow. It then fails every comparison, and is rejected.
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise ModelError(
            "Some subject's curvature is beyond the range of floating point. The starting values "
            "and the data are many orders of magnitude apart: check the units."
        ) from None
