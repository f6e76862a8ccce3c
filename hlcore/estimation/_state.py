"""A point of the h-likelihood with the kernel's answers there, for one or more groups at once.

A group is a whole trial: the data, a bootstrap replica, or the data at other parameter values.
"""

from dataclasses import dataclass, replace

import numpy as np

from hlcore._arrays import Array
from hlcore.estimation._problem import Problem
from hlcore.kernel._arrow import Eliminated, eliminate
from hlcore.kernel._kernel import Batch

_ANSWERS = ("loglik", "misfit", "gradient", "information", "hessian", "information_slope")
_BY_GROUP = ("theta", "loading", "replica", "u", "locals", "damping", "correction", *_ANSWERS)


@dataclass(eq=False)
class State:
    problem: Problem
    theta: Array  # [groups, q]
    loading: Array  # [groups, k, r]
    replica: Array  # [groups]
    u: Array  # [groups, subjects, r]
    damping: Array  # [groups, subjects]: Marquardt's factor
    rtol: float
    exact: bool = False  # whether Hessians are differenced, or left at Gauss-Newton
    with_slope: bool = False
    correction: Array | None = None  # a nearby point's Hessian minus its information
    subjects: Array | None = None  # where not all

    locals: Array = None  # type: ignore[assignment]
    loglik: Array = None  # type: ignore[assignment]
    misfit: Array = None  # type: ignore[assignment]
    gradient: Array = None  # type: ignore[assignment]
    information: Array = None  # type: ignore[assignment]
    hessian: Array = None  # type: ignore[assignment]
    information_slope: Array = None  # type: ignore[assignment]

    @staticmethod
    def at(
        problem: Problem,
        theta: Array,
        factor: Array,
        u: Array | None = None,
        replica: Array | None = None,
        subjects: Array | None = None,
    ) -> "State":
        """A state that is still to be evaluated, at the search tolerance."""
        groups, n = len(theta), problem.n if subjects is None else len(subjects)
        loading = problem.loading(np.broadcast_to(factor, (groups, problem.r, problem.r)))
        u = np.zeros((groups, n, problem.r)) if u is None else u
        replica = np.zeros(groups, dtype=np.int32) if replica is None else replica
        return State(
            problem,
            theta,
            loading,
            replica,
            u,
            np.zeros((groups, n)),
            problem.search_rtol,
            subjects=subjects,
        )

    @property
    def curvature(self) -> Array:
        if self.exact:
            return self.hessian
        return self.information if self.correction is None else self.information + self.correction

    @property
    def terms(self) -> Array:
        """Each subject's h-log-likelihood, less the prior's constant; -inf where it failed."""
        return self.loglik - 0.5 * np.einsum("gnr,gnr->gn", self.u, self.u)

    def evaluated(self, **changes: object) -> "State":
        """A new state with these fields changed, and the kernel's answers there."""
        state = replace(self, **changes)  # type: ignore[arg-type]
        state.locals = state._locals_at(state.u)
        groups, n = state.damping.shape
        batch = state.score(
            state.locals, np.repeat(np.arange(groups), n), np.tile(np.arange(n), groups)
        )
        for name in _ANSWERS:
            answer = getattr(batch, name)
            setattr(
                state,
                name,
                None if answer is None else answer.reshape(groups, n, *answer.shape[1:]),
            )
        return state

    def try_modes(self, chosen: Array, u: Array, least: Array) -> Array:
        """Moves each chosen subject to `u` if its term there exceeds `least`. Returns the terms."""
        group, subject = np.nonzero(chosen)
        locals = self.locals[chosen]
        locals[:, : self.problem.k] += np.einsum(
            "jkr,jr->jk", self.loading[group], u - self.u[chosen]
        )
        batch = self.score(locals, group, subject)
        terms = batch.loglik - 0.5 * np.einsum("jr,jr->j", u, u)
        better = terms > least
        index = group[better], subject[better]
        self.u = self.u.copy()
        self.u[index], self.locals[index] = u[better], locals[better]
        for name in _ANSWERS:
            if (answer := getattr(batch, name)) is not None:
                getattr(self, name)[index] = answer[better]
        return terms

    def score(self, locals: Array, group: Array, subject: Array) -> Batch:
        batch = self.problem.kernel.score(
            locals,
            self.problem.measured,
            subject if self.subjects is None else self.subjects[subject],
            self.replica[group],
            order=2 if self.exact else 1,
            with_slope=self.exact and self.with_slope,
            rtol=self.rtol,
        )
        batch.loglik[batch.status != 0] = -np.inf
        return batch

    def ridge(self) -> Array | None:
        """What damping adds to the diagonal of each subject's curvature.

        It acts on the subjects' own parameters, where the nonlinearity is, and not on the prior,
        which is exactly quadratic. That is Marquardt's method in the paper's a = theta + b.
        """
        if not self.damping.any():
            return None
        diagonal = np.einsum("gnkk->gnk", self.information)
        return self.damping[..., None] * (diagonal + self.problem.has_unit)

    def eliminated(
        self, moving: Array | slice = slice(None), *, damped: bool = True, with_u: bool = True
    ) -> Eliminated:
        """The Newton system for the `moving` part of theta, with u eliminated or else held."""
        design = (
            self.problem.design if self.subjects is None else self.problem.design[self.subjects]
        )
        effects = slice(None if with_u else 0)
        return eliminate(
            self.problem.local_of[moving],
            design[:, moving],
            self.loading[..., effects],
            self.u[..., effects],
            self.gradient,
            self.curvature,
            self.ridge() if damped else None,
        )

    def select(self, groups: Array) -> "State":
        parts = {
            name: value[groups] for name in _BY_GROUP if (value := getattr(self, name)) is not None
        }
        return replace(self, **parts)

    def adopt(self, other: "State", groups: Array) -> None:
        """Takes over the marked groups of a state that was derived from this one."""
        for name in ("theta", "u", "locals", *_ANSWERS):
            mine, theirs = getattr(self, name), getattr(other, name)
            if theirs is not None and not groups.all():
                theirs[~groups] = mine[~groups]
            setattr(self, name, theirs)

    def _locals_at(self, u: Array) -> Array:
        subjects = slice(None) if self.subjects is None else self.subjects
        return self.problem.locals(self.theta, u, self.loading, subjects)
