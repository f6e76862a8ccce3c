"""The joint density of the population values and all random effects, with no funnel in it.

Suppose that a subject's log-likelihood were h'x - x'Kx / 2 in its locals x = t + A u. Given the
population values, u would then be normal, with the precision C = I + A'KA = RR'. So with S = R'^-1

    u = S (y + z),   y = S' w,   w = A'(h - K t)

makes z standard normal, whatever the population values are (after Kleppe, 2019). That is the
centred form for a well-measured subject, and the uncentred one for a poorly measured one. K and h
only guide: the log density of z is exactly l(x) - |u|² / 2 - log det R.

With g the gradient of l, and a bar for the log density's gradient by each quantity:

    z̄ = S'(A'g - u),   w̄ = S z̄,   t̄ = g - K A w̄,   Ā = g u' + (h - K t) w̄' + K A S P S',

where P is symmetric, with the lower triangle of -((y + z) z̄' + z̄ y' + I) (Murray, 2016).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array, applied
from hlcore.estimation._problem import Problem
from hlcore.estimation.posterior._population import Population, Values
from hlcore.estimation.sampling._response import with_jumps_held
from hlcore.kernel._transport import Guide, Placed


class Point(NamedTuple):
    """By chain. A position is the population's coordinates, and then each subject's z."""

    position: Array
    log_density: Array
    gradient: Array
    # What the kernel answered, by chain and subject, so that other moves need not ask again.
    loglik: Array
    by_locals: Array
    information: Array

    @property
    def answers(self) -> list[Array]:
        """By subject and then chain, as the kernel gives them."""
        return [k.swapaxes(0, 1) for k in (self.loglik, self.by_locals, self.information)]


def guide_of(problem: Problem, locals: Array, gradient: Array, information: Array) -> Guide:
    """From each subject's mean locals, gradient and information, at which z is then about 0."""
    information = np.ascontiguousarray(with_jumps_held(problem, information))
    pull = gradient + applied(information, locals[:, : problem.k])
    local_of = np.ascontiguousarray(problem.local_of, np.int32)
    return Guide(local_of, problem.design, problem.offset, information, pull)


class JointDensity:
    def __init__(self, population: Population, guide: Guide) -> None:
        self.population, self.problem, self.guide = population, population.problem, guide
        self.p = len(population.names)

    def place(self, position: Array) -> tuple[Values, Placed]:
        problem, values = self.problem, self.population.at(position[:, : self.p])
        z = position[:, self.p :].reshape(len(position), problem.n, problem.r)
        return values, self._placed(values.theta, problem.loading(values.factor), z)

    def position_of(self, coordinates: Array, u: Array) -> Array:
        """With u [subjects, chains, r]."""
        position = np.hstack([coordinates, np.zeros((len(coordinates), u[:, 0].size))])
        position[:, self.p :] = self.place(position)[1].z_of(u).reshape(len(coordinates), -1)
        return position

    def same_as(self, point: Point, other: "JointDensity") -> Point:
        """The point with the population values and effects that `point` has under `other`."""
        return self(self.position_of(point.position[:, : self.p], other.place(point.position)[1].u))

    def __call__(self, position: Array) -> Point:
        values, placed = self.place(position)
        return self.point(position, values, placed, *self._answers(placed.locals))

    def _placed(self, theta: Array, loading: Array, z: Array) -> Placed:
        return self.guide.place(theta, loading, z)

    def _pulled_back(self, placed: Placed, by_locals: Array) -> Sequence[Array]:
        return self.guide.pull_back(placed, by_locals)

    def _answers(self, locals: Array) -> Sequence[Array]:
        problem, shape = self.problem, locals.shape[:2]
        subjects = np.repeat(problem.kernel.subjects, shape[1])
        batch = problem.kernel.score(locals, problem.measured, subjects, rtol=problem.search_rtol)
        answers = batch.loglik, batch.gradient, batch.information
        return [k.reshape(*shape, *k.shape[1:]) for k in answers]

    def point(
        self,
        position: Array,
        values: Values,
        placed: Placed,
        loglik: Array,
        by_locals: Array,
        information: Array,
    ) -> Point:
        """From the kernel's answers [subjects, chains, ...]."""
        by_theta, by_loading, by_z = self._pulled_back(placed, by_locals)
        by_factor = by_loading[:, self.problem.random_locals]
        gradient = np.hstack(
            [self.population.gradient(values, by_theta, by_factor), by_z.reshape(len(position), -1)]
        )
        height = values.log_prior + (loglik + placed.log_weight).sum(axis=0)
        return Point(
            position,
            np.where(np.isfinite(height + gradient.sum(axis=1)), height, -np.inf),
            gradient,
            *(k.swapaxes(0, 1) for k in (loglik, by_locals, information)),
        )
