"""What chains and importance samples of the random effects aim at."""

from collections.abc import Callable

import numpy as np

from hlcore._arrays import Array
from hlcore.estimation._problem import Problem
from hlcore.kernel._batch import Batch


class Target:
    """Some subjects' likelihoods at given population values."""

    def __init__(self, problem: Problem, subjects: Array, theta: Array, factor: Array) -> None:
        self.problem, self.subjects, self.theta, self.factor = problem, subjects, theta, factor
        self.loading = problem.loading(factor)
        self.typical = self.locals(np.zeros((len(subjects), problem.r)))

    def of(self, chosen: Array) -> "Target":
        return Target(self.problem, self.subjects[chosen], self.theta, self.factor)

    def run(self, task: Callable[..., None], solves: int, *arguments: object) -> float:
        """As `Kernel.run`."""
        problem = self.problem
        return problem.kernel.run(
            task, arguments, solves, True, measured=problem.measured, rtol=problem.search_rtol
        )

    def locals(self, u: Array) -> Array:
        return self.problem.locals(self.theta[None], u[None], self.loading[None], self.subjects)[0]

    def score(self, u: Array, order: int = 0, rtol: float | None = None) -> Batch:
        """The answers at u [subjects, points, r], in that shape. They are 0 where l is -inf."""
        problem, subjects = self.problem, np.repeat(self.subjects, u.shape[1])
        batch = problem.kernel.score(
            self.locals(u),
            problem.measured,
            subjects,
            order=order,
            rtol=rtol or problem.search_rtol,
        )
        (failed,) = batch.status.nonzero()
        for name in ("loglik", "gradient", "information", "hessian"):
            if (answer := getattr(batch, name)) is not None:
                if len(failed):
                    answer[failed] = -np.inf if name == "loglik" else 0
                setattr(batch, name, answer.reshape(*u.shape[:2], *answer.shape[1:]))
        return batch
