"""Markov chains of the random effects given the data, several for each subject.

The target is exp h(u), with h(u) = l(x) - |u|²/2 and x = design theta + Z L u. src_c/chains.c
makes the moves.
"""

import numpy as np

from hlcore._arrays import Array, applied, squared, transposed
from hlcore.estimation.sampling._class_leaps import ClassLeaps
from hlcore.estimation.sampling._target import Target
from hlcore.kernel._core import move_chains

_WALK_ACCEPTANCE, _COORDINATE_ACCEPTANCE, _LANGEVIN_ACCEPTANCE = 0.3, 0.4, 0.5
_ADAPTATION = 0.4  # the change in a log step size, for each unit of acceptance off its target
_FAR_BEHIND = 12.0  # in h, beyond r: no chain in equilibrium falls this far below another
_TOLERANCES = np.array([3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5])
_EFFORT_OF_AN_ITERATION = 3  # over that of one gradient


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
        self._walk_size, self._langevin_size = np.full(n, 2 / np.sqrt(r)), np.full(n, 0.5)
        self._coordinate_size, self._next_coordinate = np.full((n, r), 2.0), 0
        self.far_behind, self.effort = _FAR_BEHIND + r, 0.0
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
        self.effort += _EFFORT_OF_AN_ITERATION * batch.effort
        self.loglik, self.gradient, self.information = (
            batch.loglik,
            batch.gradient,
            batch.information,
        )

    def follow(self, target: Target, u: Array) -> None:
        """To other population values, and to `u`. A chain that this throws off a curved ridge tries
        keeping its own parameters instead. One that is left infeasible joins its best sibling."""
        before, old_target, old_u = self.heights, self.target, self.u
        self.target, self.u = target, u
        self.differentiate()
        if len(thrown := np.flatnonzero((self.heights < before - self.far_behind).any(axis=1))):
            kept = old_target.locals(old_u)[thrown] - target.typical[thrown, None]
            u = kept[..., target.problem.random_locals] @ np.linalg.pinv(target.factor).T
            there = target.of(thrown).score(u, order=1)
            is_better = there.loglik - 0.5 * squared(u) > self.heights[thrown] + self.far_behind
            subject, chain = np.nonzero(is_better)
            self.u[thrown[subject], chain] = u[is_better]
            for name in ("loglik", "gradient", "information"):
                getattr(self, name)[thrown[subject], chain] = getattr(there, name)[is_better]
        self.replace(np.isinf(self.loglik))

    def replace(self, lost: Array) -> None:
        if not lost.any():
            return
        subject, chain = np.nonzero(lost)
        best = self.heights.argmax(axis=1)[subject]
        for values in (self.u, self.loglik, self.gradient, self.information):
            values[subject, chain] = values[subject, best]

    def propose_from_population(self) -> None:
        u = self.generator.standard_normal(self.u.shape)
        self._metropolis(u, 0.5 * (squared(u) - squared(self.u)))

    def leap_between_classes(self) -> None:
        if (leaps := self.class_leaps) is not None:
            leaps.shape(self.target, self.adapts)
            u = leaps.draw(self.generator)
            self._metropolis(u, leaps.log_density(self.u) - leaps.log_density(u))

    def walk(self, spread: Array) -> None:
        """A random walk, where `spread` times a standard normal has its shape. It is
        [subjects, r, r], or has one for each chain."""
        noise = self.generator.standard_normal(self.u.shape)
        steps = noise @ transposed(spread) if spread.ndim == 3 else applied(spread, noise)
        accepted = self._metropolis(self.u + self._walk_size[:, None, None] * steps)
        self._adapt(self._walk_size, accepted, _WALK_ACCEPTANCE)

    def walk_one_coordinate(self, precision: Array) -> None:
        """`precision` [subjects, r] is the diagonal of C."""
        axis = self._next_coordinate = (self._next_coordinate + 1) % self.u.shape[2]
        size, u = self._coordinate_size[:, axis], self.u.copy()
        reach = size / np.sqrt(precision[:, axis])
        u[..., axis] += reach[:, None] * self.generator.standard_normal(u.shape[:2])
        self._adapt(size, self._metropolis(u), _COORDINATE_ACCEPTANCE)

    def langevin_step(self) -> None:
        """Expects `differentiate`, and keeps it current."""
        noise = self.generator.standard_normal(self.u.shape)
        accepted = self._metropolis(noise, share=self._langevin_size)
        self._adapt(self._langevin_size, accepted, _LANGEVIN_ACCEPTANCE)
        self._langevin_size.clip(1e-4, 1, out=self._langevin_size)

    def _metropolis(
        self, proposal: Array, hastings: Array | None = None, share: Array | None = None
    ) -> Array:
        """Which chains have moved. The arguments are those of hl_move in src_c/hlcore.h."""
        problem, shape = self.target.problem, self.loglik.shape
        slack, accepted = self.generator.standard_exponential(shape), np.empty(shape, bool)
        # Far out in a tail the way back is so unlikely that no climb would pass.
        least = -self.far_behind if self.adapts else -np.inf
        problem.kernel.run(
            move_chains,
            (self, proposal, hastings, share, least, slack, accepted),
            accepted.size,
            share is not None,
            measured=problem.measured,
            rtol=problem.search_rtol,
        )
        return accepted

    def _adapt(self, size: Array, accepted: Array, wanted: float) -> None:
        if self.adapts:
            size *= np.exp(_ADAPTATION * (accepted.sum(axis=1) / accepted.shape[1] - wanted))
