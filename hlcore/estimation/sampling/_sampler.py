"""All subjects' chains at one set of population values, shared among threads by cohort."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hlcore._arrays import Array, squared
from hlcore._random import stream
from hlcore.estimation._state import State
from hlcore.estimation.marginal._likelihood import Marginal, Point
from hlcore.estimation.sampling._cohort import Cohort
from hlcore.estimation.sampling._louis import Tally
from hlcore.estimation.sampling._response import with_jumps_held
from hlcore.estimation.sampling._shares import on_each, split
from hlcore.estimation.sampling._target import Target
from hlcore.kernel._kernel import Kernel

Result = TypeVar("Result")

_SUBJECTS_IN_COHORT = 1024  # enough to drown Python's overhead, and bounds the memory of a step
# Chains for each subject, up to so many subjects. With few, an iteration's fixed cost dominates.
_CHAINS = (24, 8), (120, 4), (np.inf, 2)
_LINEARISED_CHAINS = 4
_CLOSED_FORM_COST = 0.4  # of a subject, beside one with equations to solve


class Sampler:
    def __init__(self, marginal: Marginal, psi: Array, modes: Array, seed: int) -> None:
        """`marginal` gives psi its meaning. The chains start at `modes` [subjects, r]."""
        problem = self.problem = marginal.problem
        self.marginal, self.psi, self.seed = marginal, psi, seed
        load = problem.n * (1 if problem.model.states else _CLOSED_FORM_COST)
        self.n_chains = next(count for most, count in _CHAINS if load <= most)
        self.cohorts = [
            Cohort(
                Target(problem.on(problem.kernel, problem.measured), subjects, *self.values()),
                np.repeat(modes[subjects, None], self.n_chains, axis=1),
                marginal.variances,
                stream(seed, "chains", number),
            )
            for number, subjects in enumerate(split(problem.n, _SUBJECTS_IN_COHORT))
        ]

    @property
    def leniency(self) -> float:
        """On the rules for stopping: a costly fit settles for less. Each cohort counts its own
        effort, which threads do not change."""
        return 2 ** min(
            self.cohorts[0].chains.effort / self.problem.tuning.sampler.doubling_effort, 10
        )

    def values(self) -> tuple[Array, Array]:
        """Theta, and the factor L."""
        q = self.marginal.q
        return self.psi[:q], self.marginal.variances.factor(self.psi[q:])

    def each(self, work: Callable[[Cohort], Result]) -> list[Result]:
        def with_kernel(cohort: Cohort, kernel: Kernel) -> Result:
            cohort.chains.target.problem.kernel = kernel
            return work(cohort)

        return on_each(with_kernel, self.cohorts, self.problem.kernel)

    def joined(self, part: Callable[[Cohort], Array]) -> Array:
        return np.concatenate([part(cohort) for cohort in self.cohorts])

    def iterate(
        self,
        psi: Array | None = None,
        *,
        exploring: bool = False,
        roams: bool = True,
        tally: Tally | None = None,
    ) -> Array:
        """Goes to `psi` if given, moves the chains, and returns each subject's mean score."""
        self.psi = self.psi if psi is None else psi
        values = self.values()

        def work(cohort: Cohort) -> Array:
            cohort.chains.adapts = exploring
            if exploring:
                cohort.drop_stragglers()
            if roams:
                cohort.roam(None if psi is None else values)
            scores = cohort.sample()
            # Means that followed the chains would bias their scores, so they are held while those
            # count.
            if tally is not None:
                return tally.of[cohort].add(scores)
            cohort.learn()
            return scores.mean(axis=1)

        if tally is not None:
            tally.path.append(self.psi)
        return np.concatenate(self.each(work))

    def carry(self, draws: Array, origin: Array, psi: Array) -> Array:
        """Goes to `psi`, and returns these draws from `origin` as they would be there."""
        self.psi = origin
        before = self.values()
        self.psi = psi

        def work(cohort: Cohort) -> Array:
            cohort.move_to(*self.values())
            mine = draws[cohort.chains.target.subjects]
            return cohort.response.at(*before).carried(mine, cohort.response)

        return np.concatenate(self.each(work))

    def are_astray(self, draws: Array) -> bool:
        """Whether some subject's draws are, for the most part, far below its chains."""
        some = draws[:, :: -(-draws.shape[1] // self.n_chains)]

        def work(cohort: Cohort) -> bool:
            chains, mine = cohort.chains, some[cohort.chains.target.subjects]
            heights = chains.target.score(mine).loglik - 0.5 * squared(mine)
            gaps = np.median(chains.heights, axis=1) - np.median(heights, axis=1)
            return bool((gaps > chains.far_behind).any())

        return any(self.each(work))

    def fresh_draws(self, iterations: int) -> Array:
        """[subjects, draws, r], with psi held."""
        draws = []
        for _ in range(iterations):
            self.iterate()
            draws.append(self.joined(lambda cohort: cohort.chains.u))
        return np.concatenate(draws, axis=1)

    def state(self, u: Array) -> State:
        theta, factor = self.values()
        return State.at(self.problem, theta[None], factor, u[None])

    def best_draws(self) -> Array:
        return self.joined(
            lambda c: c.chains.u[np.arange(len(c.chains.u)), c.chains.heights.argmax(axis=1)]
        )

    def rough_loglik(self) -> float:
        """For the traces: where a subject's peak is normal, h falls short of its top by r / 2."""
        heights = self.joined(lambda cohort: np.sort(cohort.chains.heights, axis=1))
        middle = heights[:, self.n_chains // 2 - 1 : self.n_chains // 2 + 1].mean(axis=1)
        spread = self.joined(lambda cohort: np.einsum("nrr->nr", cohort.response.spread))
        return float(middle.sum() + 0.5 * spread.size + np.log(spread).sum())

    def steering_information(self, scores: Array) -> Array:
        """The marginal information of the model linearised with the running means. Averaging K
        over a curved peak overstates it, so steps err on the short side, as those of EM do."""
        return self._expected(self.joined(lambda cohort: cohort.response.information), scores)

    def linearised_information(self) -> Array:
        """The marginal information of the model linearised at a few chains, averaged over them."""
        by_chain = self.joined(lambda cohort: cohort.chains.information).swapaxes(0, 1)
        no_scores = np.zeros((1, len(self.psi)))
        return np.mean(
            [
                self._expected(with_jumps_held(self.problem, each), no_scores)
                for each in by_chain[:_LINEARISED_CHAINS]
            ],
            axis=0,
        )

    def _expected(self, information: Array, scores: Array) -> Array:
        state = self.state(np.zeros((self.problem.n, self.problem.r))).changed(
            gradient=self.joined(lambda cohort: cohort.response.gradient)[None],
            information=information[None],
        )
        nothing = np.zeros(0)
        point = Point(self.psi[None], state, nothing, nothing, nothing, scores[None])
        return self.marginal.expected_information(point)
