"""Markov chains of the random effects given the data, several for each subject.

The target is exp h(u), with h(u) = l(x) - |u|²/2 and x = design theta + Z L u. src_c/chains.c
makes the moves.
"""

import numpy as np

from hlcore._arrays import Array, squared
from hlcore.estimation.sampling._class_leaps import ClassLeaps
from hlcore.estimation.sampling._target import Target
from hlcore.kernel._core import move_chains
from hlcore.kernel.equations._codes import MOVES

_FAR_BEHIND = 12.0  # in h, beyond r: no chain in equilibrium falls this far below another
_TOLERANCES = np.array([3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5])


def loosest_tolerance(target: Target, u: Array, allowed: float) -> float:
    """At which the log-likelihoods at these points are, in root mean square, within `allowed`."""
    tightest = target.problem.rtol
    exact = target.score(u, rtol=tightest).loglik
    for rtol in _TOLERANCES[tightest < _TOLERANCES]:
        error = (target.score(u, rtol=rtol).loglik - exact)[np.isfinite(exact)]
        if error @ error <= allowed**2 * len(error):
            return float(rtol)
    return tightest


class Chains:
    """`u` and the kernel's answers are [subjects, chains, ...]. Step sizes are by subject."""

    def __init__(self, target: Target, u: Array, generator: np.random.Generator) -> None:
        self.target, self.u, self.generator, self.adapts = target, u.copy(), generator, True
        n, _, r = u.shape
        self.walk_size, self.langevin_size = np.full(n, 2 / np.sqrt(r)), np.full(n, 0.5)
        self.far_behind = _FAR_BEHIND + r
        self.class_leaps = ClassLeaps(target, u) if target.problem.model.classes else None
        self.differentiate()

    @property
    def heights(self) -> Array:
        return self.loglik - 0.5 * squared(self.u)

    @property
    def best(self) -> Array:
        """[subjects, r]: the u of each one's highest chain."""
        return self.u[np.arange(len(self.u)), self.heights.argmax(axis=1)]

    def differentiate(self) -> None:
        batch = self.target.score(self.u, order=1)
        self.loglik, self.gradient = batch.loglik, batch.gradient
        self.information = batch.information

    def propose_from_population(self) -> None:
        self._move("from_population")

    def leap_between_classes(self) -> None:
        if (leaps := self.class_leaps) is not None:
            leaps.shape(self.target, self.adapts)
            u = leaps.draw(self.generator)
            self._move("to_given", u, leaps.log_density(self.u) - leaps.log_density(u))

    def walk(self, spread: Array) -> None:
        """`spread` times a standard normal has its shape, for each subject and loading."""
        self._move("walk", shape=spread, size=self.walk_size)

    def langevin_step(self) -> None:
        """Expects `differentiate`, and keeps it current."""
        self._move("langevin", size=self.langevin_size)

    def _move(
        self,
        kind: str,
        u: Array | None = None,
        hastings: Array | float = 0.0,
        shape: Array | None = None,
        size: Array | None = None,
    ) -> None:
        """As hl_move in src_c/hlcore.h. `hastings` is the log density of the way back from a given
        `u`, less that of the way there."""
        draws = self.generator.standard_normal(self.u.shape) if u is None else u
        slack = self.generator.standard_exponential(self.loglik.shape) + hastings
        self.target.run(move_chains, slack.size, self, MOVES.index(kind), draws, slack, shape, size)
