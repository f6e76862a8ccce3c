"""A point of the h-likelihood with the kernel's answers there, for one or more groups at once.

A group is a whole trial: the data, a bootstrap replica, or the data at other parameter values.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from hlcore._arrays import Array, applied
from hlcore.estimation._problem import Problem
from hlcore.kernel._arrow import Eliminated, eliminate
from hlcore.kernel._batch import Batch
from hlcore.kernel._normals import peak_normals

Index: TypeAlias = tuple[Array, ...]  # groups and subjects

ANSWERS = ("loglik", "misfit", "gradient", "information", "hessian", "information_slope")
_BY_GROUP = (
    "theta",
    "loading",
    "replica",
    "u",
    "locals",
    "damping",
    "correction",
    "climbed",
    *ANSWERS,
)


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
    climbed: Array | None = None  # [groups, subjects]: the steps of the last climb here or nearby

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
        loading = problem.loading(factor + np.zeros((groups, 1, 1)))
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

    def curvature(self) -> Array:
        if self.exact:
            return self.hessian
        return self.information if self.correction is None else self.information + self.correction

    @property
    def terms(self) -> Array:
        """Each subject's h-log-likelihood, less the prior's constant; -inf where it failed."""
        return self.loglik - 0.5 * np.einsum("gnr,gnr->gn", self.u, self.u)

    def log_masses(self) -> Array:
        """The log of each subject's integral over u, were its peak normal and centred here."""
        log_det = peak_normals(self.information, self.loading).log_det
        # The determinant is at least 1, unless rounding has swamped it.
        return np.where(log_det > -1e-9, self.terms - log_det, -np.inf)

    def changed(self, **changes: object) -> "State":
        state = object.__new__(State)  # several times quicker than copy or dataclasses.replace
        vars(state).update(vars(self), **changes)
        return state

    def undamped(self) -> "State":
        return self.changed(damping=np.zeros_like(self.damping))

    def evaluated(self, **changes: object) -> "State":
        """A new state with these fields changed, and the kernel's answers there."""
        state = self.changed(**changes)
        state.locals = state._locals()
        groups, n = state.damping.shape
        batch = state.score(state.locals, *np.divmod(np.arange(groups * n, dtype=np.int32), n))
        for name in ANSWERS:
            answer = getattr(batch, name)
            setattr(
                state,
                name,
                None if answer is None else answer.reshape(groups, n, *answer.shape[1:]),
            )
        return state

    def make_room(self) -> None:
        """For the answers, which the kernel is about to write."""
        shape, k = self.damping.shape, self.problem.k
        self.locals, self.loglik, self.misfit = self._locals(), np.empty(shape), np.empty(shape)
        self.gradient, self.information = np.empty((*shape, k)), np.empty((*shape, k, k))
        self.hessian = self.information_slope = None  # type: ignore[assignment]
        if self.exact:
            self.hessian = np.empty((*shape, k, k))
        if self.exact and self.with_slope:
            self.information_slope = np.empty((*shape, k, k, k))

    def _locals(self) -> Array:
        subjects = slice(None) if self.subjects is None else self.subjects
        return self.problem.locals(self.theta, self.u, self.loading, subjects)

    def try_modes(self, index: Index, u: Array) -> None:
        """Moves each of these subjects to `u`, if it can be solved there."""
        group, subject = index
        locals = self.locals[index]
        locals[:, : self.problem.k] += applied(self.loading[group], u - self.u[index])
        batch = self.score(locals, group, subject)
        solved = np.isfinite(batch.loglik)
        index = group[solved], subject[solved]
        self.u = self.u.copy()
        self.u[index], self.locals[index] = u[solved], locals[solved]
        for name in ANSWERS:
            if (answer := getattr(batch, name)) is not None:
                getattr(self, name)[index] = answer[solved]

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

    def eliminated(
        self, moving: Array | slice = slice(None), *, damped: bool = True, with_u: bool = True
    ) -> Eliminated:
        """The Newton system for the `moving` part of theta, with u eliminated or else held."""
        design = (
            self.problem.design if self.subjects is None else self.problem.design[self.subjects]
        )
        system = eliminate(
            self,
            self.problem.local_of[moving],
            design[:, moving],
            damped=damped,
            with_u=with_u,
            threads=self.problem.kernel.threads,
        )
        if self.problem.has_prior:
            prior = self.problem.prior
            system.schur[:] += np.diag(prior.precision[moving])
            system.reduced_gradient[:] += prior.gradient(self.theta)[:, moving]
        return system

    def select(self, groups: Array) -> "State":
        parts = {
            name: value[groups] for name in _BY_GROUP if (value := getattr(self, name)) is not None
        }
        return self.changed(**parts)

    def adopt(self, other: "State", groups: Array) -> None:
        """Takes over the marked groups of a state that was derived from this one."""
        keeps_some = not groups.all()
        for name in ("theta", "u", "locals", *ANSWERS):
            mine, theirs = getattr(self, name), getattr(other, name)
            if theirs is not None and keeps_some:
                theirs[~groups] = mine[~groups]
            setattr(self, name, theirs)
