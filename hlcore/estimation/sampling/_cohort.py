"""The subjects' chains, with the running means by which they respond to the population values."""

import numpy as np

from hlcore._arrays import Array, squared
from hlcore.estimation._modes import remote_modes
from hlcore.estimation._state import State
from hlcore.estimation.marginal._variances import Variances
from hlcore.estimation.sampling._chains import Chains
from hlcore.estimation.sampling._response import Response
from hlcore.estimation.sampling._target import Target
from hlcore.kernel._normals import local_normals

_MEMORY = 0.8  # of the running means, so that they span a few dozen draws
_MOST_INFORMATION = 1e9  # of one draw, in large changes: more leaves the rest to rounding


class Cohort:
    def __init__(
        self, target: Target, u: Array, variances: Variances, generator: np.random.Generator
    ) -> None:
        self.chains = chains = Chains(target, u, generator)
        chains.replace(np.isinf(chains.loglik))
        self._information = self._bounded_information()
        self._roams = 0
        self.response = Response(target, variances, self._information, 0 * chains.gradient[:, 0])
        self.scores()
        self.learn()

    def roam(self, values: tuple[Array, Array] | None) -> None:
        """The moves that need no gradient, and then on to any new theta and factor. They come
        first, so that one gradient serves all that follows."""
        chains, old, tuning = self.chains, self.response, self.chains.target.problem.tuning.sampler
        root, spread = old.root, old.spread
        if chains.target.problem.jumps:  # the chains themselves must still move
            root, spread, *_ = local_normals(
                self._information, chains.target.loading, old.gradient, chains.u[:, 0]
            )
        self._roams += 1
        if self._roams % 2:
            chains.propose_from_population()
        else:
            chains.walk_one_coordinate(squared(root))
        chains.leap_between_classes()
        for _ in range(tuning.walks):
            chains.walk(spread)
        if values is None:
            chains.differentiate()
        else:
            self.move_to(*values)

    def scores(self) -> Array:
        """Of the present draws. It notes each one's steadied gradient, and the share of it that is
        trusted, which is small far from equilibrium."""
        chains, target = self.chains, self.chains.target
        self._steadied, scores = self.response.scored(chains.u, chains.gradient)
        size = squared(self._steadied @ target.loading) / (squared(chains.u) + chains.u.shape[2])
        excess = np.maximum(size / target.problem.tuning.sampler.wild, 1)
        self.trusted = np.isfinite(chains.loglik) / np.sqrt(excess)
        return scores * self.trusted[..., None]

    def move_to(self, theta: Array, factor: Array) -> None:
        old, self.response = self.response, self.response.at(theta, factor)
        self.chains.follow(self.response.target, old.carried(self.chains.u, self.response))

    def learn(self) -> None:
        """Updates the running means. They must not yet know the draws whose scores they steady."""
        chains, old = self.chains, self.response
        gradient = np.einsum("nck,nc->nk", self._steadied, self.trusted) / chains.u.shape[1]
        self._information += (1 - _MEMORY) * (self._bounded_information() - self._information)
        self.response = Response(
            chains.target,
            old.variances,
            self._information.copy(),
            _MEMORY * old.gradient + (1 - _MEMORY) * gradient,
        )

    def _bounded_information(self) -> Array:
        chains = self.chains
        size = np.einsum("nckk,k->nc", chains.information, chains.target.problem.local_size**2)
        share = 1 / np.maximum(size / _MOST_INFORMATION, 1)
        return np.einsum("ncab,nc->nab", chains.information, share) / share.shape[1]

    def drop_stragglers(self) -> None:
        heights = self.chains.heights
        least = heights.max(axis=1, keepdims=True) - self.chains.far_behind
        self.chains.replace(heights < least)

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
