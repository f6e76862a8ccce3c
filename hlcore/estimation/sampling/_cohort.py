"""The subjects' chains, with the running means by which they respond to the population values."""

import numpy as np

from hlcore._arrays import Array
from hlcore.estimation._modes import remote_modes
from hlcore.estimation._state import State
from hlcore.estimation.marginal._variances import Variances
from hlcore.estimation.sampling._chains import Chains
from hlcore.estimation.sampling._response import Response, firmness
from hlcore.estimation.sampling._target import Target
from hlcore.kernel._core import iterate

_LEARNING_RATE = 0.2  # of the running means, so that they span a few dozen draws


class Cohort:
    """src_c/cohort.c writes into its arrays, which are those of hl_iteration in src_c/hlcore.h."""

    def __init__(
        self, target: Target, u: Array, variances: Variances, generator: np.random.Generator
    ) -> None:
        self.chains, self.variances, problem = (
            Chains(target, u, generator),
            variances,
            target.problem,
        )
        (n, chains, r), k, p = u.shape, problem.k, len(problem.names) + len(variances.rows)
        self.information, self.gradient = np.zeros((n, k, k)), np.zeros((n, k))
        self.firmness, self.axis_sizes = firmness(problem), np.full((r, n), 2.0)
        self.scores, self.trusted = np.empty((n, chains, p)), np.empty((n, chains))
        self.rough_logliks, self.effort, self._roams = np.empty(n), 0.0, 0
        self._run(target, 1, -1, 1.0)
        self.gradient[:] = 0  # as there was no information yet to steady it

    def iterate(self, target: Target | None, learns: bool) -> None:
        """Given a target, the chains roam by moves that need no gradient, and then go to it."""
        chains, learning_rate = self.chains, _LEARNING_RATE if learns else 0.0
        if target is None:
            self._run(chains.target, 1, -1, learning_rate)
            return
        chains.leap_between_classes()
        # Draws from the population take turns with walks along each axis.
        self._roams += 1
        axis = -1 if self._roams % 2 else self._roams // 2 % target.problem.r
        self._run(target, 2 + target.problem.tuning.sampler.walks, axis, learning_rate)

    def _run(self, target: Target, moves: int, axis: int, learning_rate: float) -> None:
        chains = self.chains
        draws = chains.generator.standard_normal((moves, *chains.u.shape))
        slack = chains.generator.standard_exponential(draws.shape[:-1])
        self.effort += target.run(
            iterate, slack.size, self, target, axis, draws, slack, learning_rate
        )
        chains.target = target

    def response(self, target: Target) -> Response:
        return Response(target, self.variances, self.information.copy(), self.gradient.copy())

    def seek_peaks(self) -> bool:
        """Random walks miss a narrow peak. Half the chains go to any that `remote_modes` finds.
        Returns whether there was one."""
        chains, target = self.chains, self.chains.target
        problem, best = target.problem, chains.best
        state = State.at(problem, target.theta[None], target.factor, best[None])
        peak = remote_modes(state.evaluated(), chains.generator)
        if (has_moved := (peak != best).any(axis=1)).any():
            chains.u[has_moved, ::2] = peak[has_moved, None]
            chains.differentiate()
        return bool(has_moved.any())
