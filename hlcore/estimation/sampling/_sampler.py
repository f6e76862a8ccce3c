"""The chains at one set of population values, and what SAEM asks of them."""

import numpy as np

from hlcore._arrays import Array, squared
from hlcore._random import stream
from hlcore.estimation._state import State
from hlcore.estimation.marginal._likelihood import Marginal
from hlcore.estimation.sampling._cohort import Cohort
from hlcore.estimation.sampling._louis import Tally
from hlcore.estimation.sampling._response import with_jumps_held
from hlcore.estimation.sampling._target import Target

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
        self.cohort = Cohort(
            self.target_at(psi),
            np.repeat(modes[:, None], self.n_chains, axis=1),
            marginal.variances,
            stream(seed, "chains", 0),
        )
        self.chains = self.cohort.chains

    @property
    def leniency(self) -> float:
        """On the rules for stopping: a costly fit settles for less."""
        tuning = self.problem.tuning.sampler
        effort = self.cohort.effort * min(tuning.large_trial / self.problem.n, 1)
        return 2 ** min(effort / tuning.doubling_effort, 10)

    def target_at(self, psi: Array) -> Target:
        q, problem = self.marginal.q, self.problem
        return Target(
            problem, problem.kernel.subjects, psi[:q], self.marginal.variances.factor(psi[q:])
        )

    def iterate(
        self,
        psi: Array | None = None,
        *,
        exploring: bool = False,
        roams: bool = True,
        tally: Tally | None = None,
    ) -> Array:
        """Goes to `psi` if given, moves the chains, and returns each subject's mean score."""
        cohort, target = self.cohort, self.chains.target if psi is None else self.target_at(psi)
        self.psi, self.chains.adapts = self.psi if psi is None else psi, exploring
        # Means that followed the chains would bias the scores, so they are held while those count.
        cohort.iterate(target if roams else None, learns=tally is None)
        return cohort.scores.sum(axis=1) / self.n_chains if tally is None else tally.add(self.psi)

    def carry(self, draws: Array, origin: Array, psi: Array) -> Array:
        """Goes to `psi`, and returns these draws from `origin` as they would be there."""
        before, after = (self.cohort.response(self.target_at(each)) for each in (origin, psi))
        self.iterate(psi)
        return before.carried(draws, after)

    def are_astray(self, draws: Array) -> bool:
        """Whether some subject's draws are, for the most part, far below its chains."""
        chains, some = self.chains, draws[:, :: -(-draws.shape[1] // self.n_chains)]
        heights = chains.target.score(some).loglik - 0.5 * squared(some)
        gaps = np.median(chains.heights, axis=1) - np.median(heights, axis=1)
        return bool((gaps > chains.far_behind).any())

    def fresh_draws(self, iterations: int) -> Array:
        """[subjects, draws, r], with psi held."""
        draws = []
        for _ in range(iterations):
            self.iterate()
            draws.append(self.chains.u.copy())
        return np.concatenate(draws, axis=1)

    def state(self, u: Array) -> State:
        target = self.chains.target
        return State.at(self.problem, target.theta[None], target.factor, u[None])

    def steering_information(self, scores: Array) -> Array:
        """The marginal information of the model linearised with the running means. Averaging K
        over a curved peak overstates it, so steps err on the short side, as those of EM do."""
        return self._expected(self.cohort.information, scores)

    def linearised_information(self) -> Array:
        """The marginal information of the model linearised at a few chains, averaged over them."""
        by_chain = self.chains.information.swapaxes(0, 1)
        no_scores = np.zeros((1, len(self.psi)))
        return np.mean(
            [self._expected(each, no_scores) for each in by_chain[:_LINEARISED_CHAINS]],
            axis=0,
        )

    def _expected(self, information: Array, scores: Array) -> Array:
        loading, held = self.chains.target.loading, with_jumps_held(self.problem, information)
        return self.marginal.linearised_information(loading, held, self.cohort.gradient, scores)
