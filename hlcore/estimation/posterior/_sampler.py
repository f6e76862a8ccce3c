"""The chains of a posterior. Each iteration moves everything at once along a Hamiltonian path, and
then each subject on its own, which can leave a sharp bend or reach another peak."""

import functools
import math
from collections.abc import Callable

import numpy as np

from hlcore._arrays import Array, applied
from hlcore.estimation._problem import Problem
from hlcore.estimation.posterior._density import JointDensity, Point, guide_of
from hlcore.estimation.posterior._given_classes import GivenClasses
from hlcore.estimation.posterior._hamiltonian import Metric, Outcome, hamiltonian_step
from hlcore.estimation.posterior._labels import Labels, class_chances
from hlcore.estimation.posterior._population import Values
from hlcore.estimation.sampling._chains import Chains
from hlcore.estimation.sampling._target import Target
from hlcore.kernel._transport import Placed


class ChainTargets(Target):
    """Every subject's likelihood, where each chain has population values of its own."""

    def __init__(self, problem: Problem, placed: Placed) -> None:
        self.problem, self.subjects, self.loading = problem, problem.kernel.subjects, placed.loading
        self._placed = placed
        self.typical = self.locals(0 * placed.u)

    def locals(self, u: Array) -> Array:
        locals = self._placed.locals.copy()
        locals[..., : self.problem.k] += applied(self.loading, u - self._placed.u)
        return locals


class PosteriorSampler:
    def __init__(
        self,
        density: JointDensity,
        point: Point,
        metric: Metric,
        generator: np.random.Generator,
        labels: Labels | None = None,
    ) -> None:
        self.density, self.point, self.metric, self.generator = density, point, metric, generator
        self.problem, self.tuning = density.problem, density.problem.tuning.posterior
        self.step_size, self.path_length = self.tuning.first_step, self.tuning.path_length
        self.values, self.placed = density.place(point.position)
        self.subjects, self._leaps, self._labels = None, False, labels
        self.is_slow = False
        if self.problem.r:
            self.subjects = Chains(
                ChainTargets(self.problem, self.placed), self.placed.u, generator
            )

    def iterate(self) -> Outcome:
        # Random sizes and lengths, lest a path return to its start, or never enter a narrow place.
        tuning, generator = self.tuning, self.generator
        length = self.path_length * generator.uniform(0.5, 1.5)
        steps = min(math.ceil(length / self.step_size), tuning.most_steps)
        size = self.step_size * generator.uniform(*tuning.jitter, (len(self.point.position), 1))
        density, start = self._with_classes_drawn()
        point, outcome = hamiltonian_step(density, start, self.metric, size, steps, generator)
        if density is not self.density:
            point = self.density.same_as(point, density)
        self._go_to(point, *self.density.place(point.position))
        if self.subjects is not None:
            self._move_subjects(self.subjects)
        return outcome

    def _with_classes_drawn(self) -> tuple[JointDensity, Point]:
        if self.subjects is None or (leaps := self.subjects.class_leaps) is None:
            return self.density, self.point
        bounds = class_chances(self.problem, self.placed.locals).cumsum(axis=-1)[..., :-1]
        classes = (self.generator.random((*bounds.shape[:2], 1)) > bounds).sum(axis=-1)
        guides = [guide_of(self.problem, *(k.mean(axis=1) for k in at)) for at in leaps.at_anchors]
        density = GivenClasses(self.density, guides, classes)
        return density, density.same_as(self.point, self.density)

    def _go_to(self, point: Point, values: Values, placed: Placed) -> None:
        """A chain stays where it is if the move would swap its classes' labels."""
        if self._labels and (stays := self._labels.are_swapped(placed.locals)).any():
            stays &= ~self._labels.are_swapped(self.placed.locals)  # as one may start so
            for new, old in zip(point, self.point, strict=True):
                new[stays] = old[stays]
            values, placed = self.density.place(point.position)
        self.point, self.values, self.placed = point, values, placed

    def _move_subjects(self, chains: Chains) -> None:
        """The moves that leap take turns with the one that follows a ridge. Where the chains are
        slow, it is the subjects that hold them back, so every iteration then has both."""
        point, placed, density = self.point, self.placed, self.density
        chains.target, chains.u = ChainTargets(self.problem, placed), placed.u.copy()
        chains.loglik, chains.gradient, chains.information = (k.copy() for k in point.answers)
        self._leaps = not self._leaps
        moves: list[Callable[[], None]] = []
        if self._leaps or self.is_slow:
            moves += [lambda: self._leap(chains)]
        if not self._leaps or self.is_slow:
            moves += [chains.langevin_step] * (self.tuning.ridge_steps if self.is_slow else 1)
        for move in self._ordered(moves):
            move()
        position, z = point.position.copy(), placed.z_of(chains.u)
        position[:, density.p :] = z.reshape(len(position), -1)
        placed = density.guide.place(placed.theta, placed.loading, z)
        answers = chains.loglik, chains.gradient, chains.information
        self._go_to(density.point(position, self.values, placed, *answers), self.values, placed)

    def _leap(self, chains: Chains) -> None:
        walk = functools.partial(chains.walk, self.placed.spread)
        for move in self._ordered(
            [chains.propose_from_population, chains.leap_between_classes, walk]
        ):
            move()
        chains.differentiate()

    def _ordered(self, moves: list[Callable[[], None]]) -> list[Callable[[], None]]:
        """`_go_to` may take a sweep back as a whole, which is exact only if it is reversible."""
        return moves[::-1] if self._labels and self.generator.random() < 0.5 else moves
