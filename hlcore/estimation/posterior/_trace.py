"""Warms a sampler up and runs it, until its draws have converged or its budget is spent.

A slow sampler is tuned again between two looks. Each stretch leaves the posterior as it is, and
they grow geometrically, so the draws converge to it (Chimisov, Łatuszyński and Roberts, 2018).
"""

import math

import numpy as np

from hlcore._arrays import Array, applied
from hlcore._findings import Finding, finding
from hlcore.estimation._monitor import Monitor
from hlcore.estimation._optimum import Posterior
from hlcore.estimation.posterior._convergence import APART, Convergence
from hlcore.estimation.posterior._hamiltonian import Outcome
from hlcore.estimation.posterior._sampler import PosteriorSampler
from hlcore.estimation.posterior._warmup import Window, warm_up

_KEPT, _KEPT_NUMBERS = (200, 800), 2_000_000  # draws of each chain's effects, to bound the memory


class Trace:
    """The draws after the warm-up. Effects are thinned as those grow."""

    def __init__(self, sampler: PosteriorSampler) -> None:
        self.sampler, self.ended_by = sampler, list[Finding]()
        self.values, self.outcomes, self._effects = list[Array](), list[Outcome](), list[Array]()
        self._stride, self._most = 1, np.clip(_KEPT_NUMBERS // (sampler.placed.u.size or 1), *_KEPT)

    def add(self, outcome: Outcome) -> None:
        values, u = self.sampler.values, self.sampler.placed.u
        if len(self.values) % self._stride == 0:
            self._effects.append(applied(values.factor, u).swapaxes(0, 1))
            if len(self._effects) > self._most:
                self._effects, self._stride = self._effects[::2], 2 * self._stride
        self.values.append(values.estimates)
        self.outcomes.append(outcome)

    def convergence(self) -> Convergence:
        return Convergence.of(np.stack(self.values, axis=1))

    def posterior(self) -> Posterior:
        return Posterior(
            np.stack(self.values, axis=1),
            np.transpose([outcome.diverged for outcome in self.outcomes]),
            self._stride * np.arange(len(self._effects)),
            np.stack(self._effects, axis=1),
            {name: str(prior) for name, prior in self.sampler.density.population.priors.items()},
        )


def sample(sampler: PosteriorSampler, monitor: Monitor, wanted: int, effort: float) -> Trace:
    """`effort` is the kernel's. The trace has at least one draw, however soon it is stopped."""
    kernel, tuning, names = sampler.problem.kernel, sampler.tuning, sampler.density.population.names
    monitor.is_spent = lambda: kernel.effort > effort

    def goes_on(phase: str) -> bool:
        means = sampler.values.estimates.mean(axis=0).tolist()
        loglik = float(sampler.point.loglik.sum()) / tuning.chains
        monitor.record(phase, loglik, dict(zip(names, means, strict=True)).copy)
        return monitor.may_continue

    if monitor.may_continue:
        warm_up(sampler, lambda: goes_on("warm-up"))
    trace, length, restarts = Trace(sampler), tuning.first_look, tuning.restarts
    while True:
        window = Window(sampler, length)
        for _ in range(length):
            trace.add(window.iterate())
            if not goes_on("sampling"):
                is_spent = kernel.effort > effort and not monitor.stopped
                reason = finding("work_limit") if is_spent else monitor.reason_to_stop()
                trace.ended_by += filter(None, [reason])
                return trace
        convergence, count = trace.convergence(), len(trace.values)
        if not convergence.falls_short(wanted).any():
            return trace
        least = np.nan_to_num(convergence.effective).min()
        if least < tuning.slow * count * tuning.chains and length >= tuning.first_look:
            window.retune()
        length = math.ceil(count * np.clip(wanted / (least + 1) - 1, *tuning.growth))
        if restarts and not (convergence.r_hat < APART).all():  # the warm-up was too short
            trace, restarts = Trace(sampler), restarts - 1
