"""Stochastic approximation EM (Delyon, Lavielle and Moulines, 1999), with a scoring step for M.

Each iteration moves the chains, averages their scores, and takes

    psi += gain × information^-1 × score.

The gain is constant while psi explores, until it stops drifting. Then it falls, and psi is
averaged (Polyak and Juditsky, 1992).
"""

from functools import partial

import numpy as np

from hlcore._arrays import Array, finite
from hlcore.estimation._curvature import whiten
from hlcore.estimation._monitor import Monitor
from hlcore.estimation.marginal._quasi_newton import shortened, step_within_reach
from hlcore.estimation.sampling._louis import Tally
from hlcore.estimation.sampling._sampler import Sampler

_SLOWEST_COOLING = 0.05  # a share of each tau and error term


class Saem:
    def __init__(self, sampler: Sampler, monitor: Monitor) -> None:
        self.sampler, self.monitor, self.marginal = sampler, monitor, sampler.marginal
        self._sizes, self._errors = self.marginal.sizes, self.marginal.errors
        self._scores, self._tuning = sampler.iterate(), sampler.problem.tuning.sampler
        self._reach = self._tuning.longest_step * self._sizes

    def explore(self) -> None:
        sampler, velocity = self.sampler, np.zeros_like(self.sampler.psi)
        means, quiet, searches = [sampler.psi], 0, self._tuning.peak_searches
        for window in range(self._tuning.most_windows):
            if window == 1 or quiet >= self._tuning.quiet_windows:
                searches -= 1
                if searches >= 0 and sampler.cohort.seek_peaks():
                    quiet = 0
                elif window > 1:
                    return
            path = []
            for number in range(window * self._tuning.window, (window + 1) * self._tuning.window):
                if not self.monitor.may_continue:
                    return
                pull = self._tuning.gain * self._scoring_step()
                velocity = shortened(self._tuning.momentum * velocity + pull, self._reach)
                if number < self._tuning.cooling:
                    velocity = self._cooled(velocity)
                self._advance(velocity, None)
                path.append(sampler.psi)
            means.append(np.mean(path, axis=0))
            is_quiet = window > 0 and self._drift(means) < self._tuning.drift * sampler.leniency
            quiet = quiet + 1 if is_quiet else 0

    def smooth(self, iterations: int, tally: Tally) -> None:
        for _ in range(iterations):
            if not self.monitor.may_continue:
                return
            if len(tally.path) % self._tuning.draws_in_step:
                self._scores = self._scores + self.sampler.iterate(roams=False, tally=tally)
                self._record("smoothing")
                continue
            gain = self._tuning.gain / (1 + len(tally.path) / 10) ** 0.6
            self._scores = self._scores / (self._tuning.draws_in_step if tally.path else 1)
            step = gain * self._scoring_step(len(tally.path) % self._tuning.window > 0)
            self._advance(shortened(step, self._reach), tally)

    def _advance(self, step: Array, tally: Tally | None) -> None:
        sampler = self.sampler
        self._scores = sampler.iterate(sampler.psi + step, exploring=tally is None, tally=tally)
        self._record("exploring" if tally is None else "smoothing")

    def _record(self, phase: str) -> None:
        loglik = float(self.sampler.cohort.rough_logliks.sum())
        self.monitor.record(phase, loglik, partial(self.marginal.estimates, self.sampler.psi))

    def _scoring_step(self, is_settled: bool = False) -> Array:
        """Once psi has settled, the last information serves."""
        gradient = self.marginal.with_prior(self.sampler.psi, self._scores)
        if not is_settled:
            information = self.sampler.steering_information(self._scores)
            # Scoring overshoots a log SD that is far too small, whose curvature is this much more.
            information[self._errors, self._errors] += np.maximum(gradient[self._errors], 0)
            self._information = information + np.diag(self._tuning.ridge / self._sizes**2)
            directions = whiten(self._information, self.marginal.least_information).directions
            self._inverse = directions @ directions.T
        return step_within_reach(self._inverse, finite(gradient), self._sizes, self._reach)

    def _cooled(self, step: Array) -> Array:
        """Simulated annealing: wide taus and error terms keep the chains roaming at first."""
        variances, step = self.marginal.variances, step.copy()
        entries = self.marginal.q + np.flatnonzero(variances.rows == variances.columns)
        diagonal = self.sampler.psi[entries]
        step[self._errors] = np.maximum(step[self._errors], -_SLOWEST_COOLING)
        step[entries] = diagonal * np.maximum(step[entries] / diagonal, -_SLOWEST_COOLING)
        return step

    def _drift(self, means: list[Array]) -> float:
        """What a window gains. The product of two successive moves leaves out their noise."""
        earlier, later = np.diff(means[-3:], axis=0)
        return (
            float(earlier @ self._information @ later)
            * (1 - self._tuning.momentum)
            / (self._tuning.gain * self._tuning.window)
        )
