"""Keeps each hidden class to the meaning that it had at the start.

Let d be how much likelier a subject is to be in one class than in another, and d° the same at the
start. Swapping the two labels turns the sign of the covariance of d with d°, so the posterior is
confined to where that is positive. Where the labels are arbitrary, that is one of its equal copies.
"""

import numpy as np

from hlcore._arrays import Array
from hlcore.estimation._problem import Problem


def class_chances(problem: Problem, locals: Array) -> Array:
    """[subjects, chains, classes], from `locals` [subjects, chains, locals]."""
    subjects = np.repeat(problem.kernel.subjects, locals.shape[1])
    batch = problem.kernel.score(
        locals, problem.measured, subjects, order=0, rtol=problem.search_rtol
    )
    return batch.class_weights.reshape(*locals.shape[:2], -1)


class Labels:
    def __init__(self, problem: Problem, locals: Array) -> None:
        """`locals` [subjects, locals] are those of the start."""
        self._problem = problem
        first = self._leads(locals[:, None])[:, 0]
        self._first = first - first.mean(axis=0)

    def are_swapped(self, locals: Array) -> Array:
        """By chain, from `locals` [subjects, chains, locals]."""
        return (np.einsum("ncab,nab->cab", self._leads(locals), self._first) < 0).any(axis=(1, 2))

    def _leads(self, locals: Array) -> Array:
        """d, as [subjects, chains, classes, classes]."""
        chances = class_chances(self._problem, locals)
        return chances[..., :, None] - chances[..., None, :]
