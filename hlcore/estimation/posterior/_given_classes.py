"""The joint density once each subject's class has been drawn, which a Hamiltonian path then holds.

A well-measured subject has a narrow peak in each class, and the peaks move apart as the population
values change. No one guide can follow them all, so each subject takes that of its class.
"""

from collections.abc import Sequence

import numpy as np

from hlcore._arrays import Array
from hlcore.estimation.posterior._density import JointDensity
from hlcore.kernel._transport import Guide, Placed

_BY_CHAIN = 3  # the first fields of `Placed`; the rest are by subject and then chain


class GivenClasses(JointDensity):
    def __init__(self, summed: JointDensity, guides: Sequence[Guide], classes: Array) -> None:
        """With a guide for each class, and `classes` [subjects, chains]."""
        super().__init__(summed.population, summed.guide)
        self._classes = classes
        self._guides = [
            summed.guide._replace(
                information=np.choose(own[:, None, None], [k.information for k in guides]),
                pull=np.choose(own[:, None], [k.pull for k in guides]),
            )
            for own in classes.T
        ]

    def _placed(self, theta: Array, loading: Array, z: Array) -> Placed:
        chains = [
            guide.place(theta[c, None], loading[c, None], z[c, None])
            for c, guide in enumerate(self._guides)
        ]
        fields = enumerate(zip(*chains, strict=True))
        return Placed(*(np.concatenate(parts, int(k >= _BY_CHAIN)) for k, parts in fields))

    def _pulled_back(self, placed: Placed, by_locals: Array) -> Sequence[Array]:
        chains = []
        for c, guide in enumerate(self._guides):
            own = (field.take([c], int(k >= _BY_CHAIN)) for k, field in enumerate(placed))
            chains.append(guide.pull_back(Placed(*own), by_locals[:, [c]]))
        return [np.concatenate(parts) for parts in zip(*chains, strict=True)]

    def _answers(self, locals: Array) -> Sequence[Array]:
        problem, shape, k = self.problem, self._classes.shape, self.problem.k
        loglik, gradient, information = (np.empty((*shape, *tail)) for tail in ((), (k,), (k, k)))
        for position in np.unique(self._classes):
            jobs = np.nonzero(self._classes == position)
            batch = problem.kernel.of_class(position).score(
                locals[jobs], problem.measured, jobs[0], rtol=problem.search_rtol
            )
            problem.kernel.effort += batch.effort
            loglik[jobs], gradient[jobs] = batch.loglik, batch.gradient
            information[jobs] = batch.information
        return loglik, gradient, information
