"""The search over starts. A marginal method's are rough, and only the best one is finished."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array
from hlcore._errors import ModelError
from hlcore._findings import Finding, finding
from hlcore._random import stream
from hlcore.estimation._estimator import Run
from hlcore.estimation._monitor import Callback, Monitor
from hlcore.estimation._optimum import Optimum, Rough
from hlcore.estimation._plateau import (
    limits_reached,
    scan_plateaus,
    way_off_plateau,
    with_vanished_errors,
)
from hlcore.estimation._problem import Problem
from hlcore.estimation._start import feasible_start
from hlcore.estimation.methods._settings import Settings
from hlcore.model._model import compiled

_SAME_MAXIMUM, _SAME_ROUGH_MAXIMUM = 0.01, 0.25  # in log-likelihood


class Attempt(NamedTuple):
    optimum: Optimum
    run: Run


class Search:
    def __init__(
        self, problem: Problem, settings: Settings, seed: int, callback: Callback | None
    ) -> None:
        self.problem, self.settings, self.seed, self.callback = problem, settings, seed, callback
        self.attempts: list[Attempt] = []
        self._tuning = problem.tuning.search
        self._first_effort, self._starts, self._cut_short = problem.kernel.effort, 1, False

    @property
    def stopped(self) -> bool:
        return self.attempts[-1].run.monitor.stopped

    def from_given_start(self) -> None:
        problem = self.problem
        optimum, run = self._attempt(problem.start, self.callback)
        if (
            optimum.converged
            or not run.monitor.may_continue
            or self.settings.max_iterations is not None
        ):
            return
        theta, moved = way_off_plateau(optimum, scan_plateaus(problem, optimum))
        with suppress(ModelError):
            if moved:
                theta = np.where(problem.is_error, problem.start, theta)
                again, run = self._attempt(theta, self.callback)
                caution = finding("restarted_off_plateau", estimates=moved)
                self.attempts[-1] = Attempt(again.noting([caution]), run)
            elif optimum.rough is None:
                self._attempt(
                    _second_start(problem, optimum), self.callback, self._tuning.cautious_damping
                )

    def from_random_starts(self) -> None:
        while self._starts < self.settings.starts and not self.stopped:
            self._from_random_start(
                self.seed, self.problem.start, self._tuning.start_spread, self.callback
            )

    def while_in_doubt(self) -> None:
        """Its starts are always the same, so that the fit is repeatable without a seed. They are
        brief, and the callback does not hear of them."""
        if self.problem.model.classes:  # whose labels the given start settles
            return
        tuning, least = self._tuning, self._searches_called_for(self.attempts[0].optimum)
        while least > 1 and self._starts < tuning.most and not self.stopped:
            top = _highest(self.attempts).optimum.height
            agreeing = sum(each.optimum.height > top - tuning.close_race for each in self.attempts)
            spent = (self.problem.kernel.effort - self._first_effort) * (1 + 1 / len(self.attempts))
            if agreeing >= tuning.agreeing and (self._starts >= least or spent > tuning.effort):
                return
            most = tuning.most_effort if least == tuning.several else tuning.effort
            if (self.attempts[-1].optimum.rough or Rough()).is_costly or spent > most:
                self._cut_short = least == tuning.several
                return
            around_best, spread = tuning.turns[(self._starts - 1) % len(tuning.turns)]
            centre = self._best_theta() if around_best else self.problem.start
            self._from_random_start(0, centre, spread, None)

    def best(self) -> Attempt:
        chosen, stopped = _highest(self.attempts), self.stopped
        cautions = self._about_starts(chosen)
        higher = max(each.optimum.height for each in self.attempts)
        if chosen.optimum.rough is not None:
            chosen = self._finished(chosen)
            higher = chosen.optimum.height
        optimum, run = chosen
        if optimum.converged and higher > optimum.height + _SAME_MAXIMUM:
            cautions.insert(0, finding("local_maximum", higher=higher))
        run.monitor.stopped |= stopped
        return Attempt(optimum.noting(cautions), run)

    def _finished(self, attempt: Attempt) -> Attempt:
        rough, run = attempt
        run.monitor.callback = self.callback
        others = tuple(each.optimum for each in self.attempts)
        try:
            optimum = self.settings.estimator.finish(
                rough, self.problem, run._replace(to_beat=-np.inf, others=others)
            )
        except np.linalg.LinAlgError:
            optimum = Optimum.without_derivatives(
                rough.names, rough.values, rough.loglik, rough.position, finding("no_curvature")
            )
        return Attempt(self._marked(optimum, rough.cautions), run)

    def _attempt(self, theta: Array, callback: Callback | None, damping: float = 0.0) -> Attempt:
        problem, monitor = self.problem, Monitor(self.settings.iteration_limit, callback)
        state, cautions = feasible_start(problem, theta, compiled(problem.model).cholesky_factor())
        state.damping += damping
        rough = [each.optimum.height for each in self.attempts if each.optimum.rough]
        run = Run(monitor, self.settings.starts > 1, self.seed, max(rough, default=-np.inf))
        optimum = self.settings.estimator.maximise(state, run)
        self.attempts.append(Attempt(self._marked(optimum, cautions), run))
        return self.attempts[-1]

    def _marked(self, optimum: Optimum, earlier: Sequence[Finding]) -> Optimum:
        """With the cautions from before it was found, and unless it is rough, its boundaries."""
        optimum = replace(optimum, cautions=(*earlier, *optimum.cautions))
        if optimum.rough is not None or optimum.posterior is not None:
            return optimum
        optimum = with_vanished_errors(optimum, self.problem.model)
        if not optimum.is_near_maximum or optimum.trouble:
            return optimum
        scans = scan_plateaus(self.problem, optimum)
        return optimum.noting(limits_reached(self.problem, optimum, scans))

    def _from_random_start(
        self, seed: int, centre: Array, spread: float, callback: Callback | None
    ) -> None:
        problem = self.problem
        shift = stream(seed, "start", self._starts).normal(0, spread, len(problem.start))
        self._starts += 1
        # A start may have no feasible neighbour, which the count of starts then shows.
        with suppress(ModelError, np.linalg.LinAlgError):
            self._attempt(centre + shift * problem.size * ~problem.is_error, callback)

    def _best_theta(self) -> Array:
        """Error terms, and values that were lost on a plateau, go back to their start."""
        problem, optimum = self.problem, _highest(self.attempts).optimum
        is_lost = np.isin(problem.names, optimum.unidentified)
        return np.where(is_lost | problem.is_error, problem.start, optimum.position.theta)

    def _searches_called_for(self, optimum: Optimum) -> int:
        problem, q = self.problem, len(self.problem.names)
        spread = optimum.derivatives.std_errors[:q]
        travelled = np.abs(optimum.position.theta - problem.start)
        if optimum.is_unbounded or (optimum.rough is None and optimum.converged):
            return 1
        is_shaky = (spread > self._tuning.vague * problem.size) | (
            travelled > self._tuning.far * problem.size
        )
        if not optimum.converged or (is_shaky & problem.theta_has_unit & ~problem.is_error).any():
            return self._tuning.several
        if self.settings.estimator.samples:  # its chains find the subjects' modes themselves
            return 1
        switching = compiled(problem.model).system.switching_names()
        has_corners = any(k in switching for k in (*problem.model.random_effects, *problem.names))
        return self._tuning.few if has_corners or (optimum.rough and optimum.rough.moves) else 1

    def _agreeing(self, best: Attempt) -> int:
        return sum(_agree(each, best) for each in self.attempts)

    def _about_starts(self, best: Attempt) -> list[Finding]:
        heights = [
            each.optimum.height
            for each in self.attempts
            if _is_at_maximum(each.optimum) or (each.optimum.rough and _agree(each, best))
        ]
        lesser = [
            height for height in heights if height < best.optimum.height - _SAME_ROUGH_MAXIMUM
        ]
        cautions = []
        counts = {
            "starts": self._starts,
            "converged": len(heights),
            "agreeing": self._agreeing(best),
        }
        if lesser and self._starts > 1:
            gap = 2 * (best.optimum.height - max(lesser))
            cautions.append(finding("lesser_optima", (), (), gap=gap, **counts))
        elif self.settings.starts > 1:
            cautions.append(finding("starts_agree", (), (), **counts))
        if self._cut_short:
            cautions.append(finding("search_cut_short"))
        return cautions


def _highest(attempts: list[Attempt]) -> Attempt:
    """The first that is at the top, if possible among those at a maximum."""
    top = max(each.optimum.height for each in attempts)
    maxima = [each for each in attempts if _is_at_maximum(each.optimum)]
    if any(each.optimum.rough for each in attempts):  # one that is short of it may still get there
        maxima = [each for each in maxima if each.optimum.height > top - _SAME_ROUGH_MAXIMUM]
    return next(
        (each for each in maxima if each.optimum.height > top - _SAME_MAXIMUM),
        max(maxima or attempts, key=lambda each: each.optimum.height),
    )


def _agree(attempt: Attempt, best: Attempt) -> bool:
    gap = abs(attempt.optimum.height - best.optimum.height)
    if attempt.optimum.rough is not None:
        return gap < _SAME_ROUGH_MAXIMUM
    return attempt.optimum.converged and gap < _SAME_MAXIMUM


def _is_at_maximum(optimum: Optimum) -> bool:
    """A rough optimum has not been checked for flat directions yet."""
    return optimum.converged if optimum.rough is None else optimum.is_at_rest


def _second_start(problem: Problem, optimum: Optimum) -> Array:
    """While the other values are far off, one can drift onto a plateau, such as that of a perfect
    drug, and never return. It starts again beside the others' estimates."""
    lost = np.isin(problem.names, optimum.unidentified)
    if not lost.any() or optimum.trouble:
        return problem.start
    return np.where(lost | problem.is_error, problem.start, optimum.values[: len(lost)])
