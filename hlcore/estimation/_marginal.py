"""The marginal log-likelihood by FOCEI, Laplace or quadrature, with each subject's exact score.

With x = design theta + Z u for a subject's locals, h(u) = l(x) - |u|²/2, and C = I + Z' K Z,

    L = h(mode) - log det(C) / 2,

where K is the information (FOCEI) or minus the Hessian (Laplace). Quadrature replaces h(mode) by
the log of a weighted sum. The score follows the mode by implicit differentiation, so that the
outer objective is never differenced. All it needs beyond the Hessian block is the derivative of K
by the locals, which costs a few more solves on frozen steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from hlcore._arrays import Array, applied, transposed
from hlcore.estimation._modes import find_modes
from hlcore.estimation._problem import Problem
from hlcore.estimation._quadrature import Grid, Integral, integrate
from hlcore.estimation._start import move_into_region
from hlcore.estimation._state import State
from hlcore.estimation._variances import Variances

_PROBE_DISTANCE = 0.02  # in conditional SDs
_MODE_ITERATIONS = 40


@dataclass(eq=False)
class Point:
    """Evaluations at one or more values of psi: theta, then the Cholesky entries."""

    psi: Array  # [groups, p]
    state: State
    mode: Array  # [groups, subjects, r]
    covariance: Array  # of u given the data, by the exact Hessian
    logliks: Array  # [groups, subjects]
    scores: Array  # [groups, subjects, p]


class Marginal:
    def __init__(self, problem: Problem, uses_information: bool, grid: Grid | None = None) -> None:
        self.problem, self.uses_information, self.grid = problem, uses_information, grid
        self.variances = Variances(problem.model)
        self.q = len(problem.names)
        self.names = problem.names + self.variances.names
        self._entry_locals = np.array(problem.random_locals, dtype=int)[self.variances.rows]

    def reported(self, psi: Array) -> tuple[Array, Array]:
        """Psi on the scale of `Fit.estimates`, and the derivatives of that."""
        q, theta = self.q, self.problem.reported(psi[: self.q])
        variances, by_entries = self.variances.reported(psi[q:])
        jacobian = np.zeros((len(self.names), len(psi)))
        jacobian[:q, :q], jacobian[q:, q:] = (
            np.diag(np.where(self.problem.is_error, theta, 1.0)),
            by_entries,
        )
        return np.concatenate([theta, variances]), jacobian

    def evaluate(
        self, psi: Array, u: Array, rtol: float, accuracy: float | None, near: Point | None = None
    ) -> Point | None:
        """None where some subject has no mode. The modes are sought from `u` until each one's
        decrement is below `accuracy`; None says that they are that close already."""
        state = State.at(self.problem, psi[:, : self.q], self.variances.factor(psi[:, self.q :]), u)
        state.rtol, state.with_slope = rtol, self.uses_information
        if accuracy is not None:
            state.correction = None if near is None else near.state.hessian - near.state.information
            state = state.evaluated()
            if not move_into_region(state):
                return None
            find_modes(state, accuracy, _MODE_ITERATIONS // 5)
        state = state.evaluated(exact=True, correction=None, damping=np.zeros_like(state.damping))
        system = state.eliminated(slice(0), damped=False)
        if accuracy is not None and not (system.own_gain < 10 * accuracy).all():
            find_modes(state, accuracy, _MODE_ITERATIONS)
            system = state.eliminated(slice(0), damped=False)
        if not (system.own_gain < 0.1).all():  # NaN too: failed, or not at a maximum
            return None
        point = self._integrated(psi, state, system.own_step, system.own_gain)
        return point if np.isfinite(point.scores).all() else None

    def _integrated(self, psi: Array, state: State, last_step: Array, last_gain: Array) -> Point:
        loading, identity = state.loading[:, None], np.eye(self.problem.r)
        # The Newton step that is left is taken to first order, which squares the modes' error.
        shift = applied(loading, last_step)
        mode, gradient = state.u + last_step, state.gradient - applied(state.hessian, shift)
        hessian_loading = state.hessian @ loading
        precision = transposed(loading) @ hessian_loading + identity
        covariance = np.linalg.inv(precision)
        curved = hessian_loading
        if self.uses_information:
            curved = (
                state.information + np.einsum("gndab,gnd->gnab", state.information_slope, shift)
            ) @ loading
            precision = transposed(loading) @ curved + identity
            log_det = np.linalg.slogdet(precision)[1]
            weight = 0.5 * np.linalg.inv(precision)
            in_locals = loading @ weight @ transposed(loading)
            third = np.einsum("gndab,gnab->gnd", state.information_slope, in_locals)
            integral = self._at_mode(state, mode, gradient, last_gain)
        else:
            root = np.linalg.cholesky(precision)
            spread = transposed(np.linalg.inv(root))
            log_det = 2 * np.log(np.einsum("gnrr->gnr", root)).sum(axis=-1)
            if self.grid is None:
                integral, axes, lengths = (
                    self._at_mode(state, mode, gradient, last_gain),
                    spread,
                    np.full(mode.shape, 0.5),
                )
            else:
                integral = integrate(state, mode, spread, self.grid)
                # How the grid's shape responds to C, through the derivative of a Cholesky factor.
                response = np.tril(
                    transposed(transposed(spread) @ integral.pull[..., 1:]) + identity
                )
                lengths, rotation = np.linalg.eigh(
                    0.5 * (response + transposed(np.tril(response, -1)))
                )
                axes = spread @ rotation
            weight = (axes * lengths[..., None, :]) @ transposed(axes)
            third = self._third_derivatives(state, loading @ axes, lengths)
            log_det += 2 * np.einsum("gnk,gnk->gn", third, shift) * (self.grid is None)

        adjoint = applied(covariance, integral.pull[..., 0] - applied(transposed(loading), third))
        indirect = -third - applied(hessian_loading, adjoint)
        by_loading = (
            integral.gradient_by_u
            + indirect[..., None] * mode[..., None, :]
            + gradient[..., None] * adjoint[..., None, :]
            - 2 * curved @ weight
        )
        scores = np.concatenate(
            [
                self.problem.by_theta(integral.gradient + indirect),
                by_loading[..., self._entry_locals, self.variances.columns],
            ],
            axis=-1,
        )
        return Point(psi, state, mode, covariance, integral.log_value - 0.5 * log_det, scores)

    @staticmethod
    def _at_mode(state: State, mode: Array, gradient: Array, last_gain: Array) -> Integral:
        outer = gradient[..., None] * mode[..., None, :]
        return Integral(state.terms + 0.5 * last_gain, gradient, outer, np.zeros((*mode.shape, 1)))

    def _third_derivatives(self, state: State, axes: Array, lengths: Array) -> Array:
        """The sum over the axes v of length × v' (dK/dx) v, by second differences of the gradient."""
        problem, (groups, n, k, r) = self.problem, axes.shape
        steps = _PROBE_DISTANCE * transposed(axes).reshape(groups * n, r, k)
        batch = problem.kernel.score(
            state.locals,
            problem.measured,
            np.tile(problem.kernel.subjects, groups),
            probes=np.concatenate([steps, -steps], axis=1),
            rtol=state.rtol,
        )
        bends = (
            2 * batch.gradient[:, None] - batch.probe_gradient[:, :r] - batch.probe_gradient[:, r:]
        )
        return (
            np.einsum("gnrk,gnr->gnk", bends.reshape(groups, n, r, k), lengths) / _PROBE_DISTANCE**2
        )

    def predicted_modes(self, point: Point, psi: Array) -> Array:
        """The modes at nearby values of psi, to first order."""
        state = point.state
        loading = self.problem.loading(self.variances.factor(psi[:, self.q :]))
        moved = self.problem.locals(
            psi[:, : self.q], np.repeat(point.mode, len(psi), axis=0), loading, slice(None)
        )
        moved -= self.problem.locals(state.theta, point.mode, state.loading, slice(None))
        pull = np.einsum("gkr,nk->gnr", loading - state.loading, state.gradient[0])
        pull -= applied(
            transposed(state.hessian @ state.loading[:, None]), moved[..., : self.problem.k]
        )
        step = applied(point.covariance, pull)
        return point.mode + step / np.maximum(
            np.abs(step).max(axis=-1, keepdims=True, initial=0) / 2, 1
        )

    def expected_information(self, point: Point) -> Array:
        """That of the model linearised at the modes. It steers the search, and sets its scale."""
        problem, variances, q = self.problem, self.variances, self.q
        state = replace(point.state, exact=False)
        information = np.zeros((len(point.psi[0]),) * 2)
        information[:q, :q] = state.eliminated(damped=False).schur[0]

        loading, effects = state.loading[0], problem.random_locals
        coupled = state.information[0] @ loading
        shrunk = np.linalg.inv(loading.T @ coupled + np.eye(problem.r))
        coupled = coupled[:, effects]
        cross = coupled @ shrunk
        reduced = state.information[0][:, effects][:, :, effects] - cross @ transposed(coupled)
        a, b = np.ix_(variances.rows, variances.rows), np.ix_(variances.columns, variances.columns)
        mixed = cross[:, variances.rows][:, :, variances.columns]
        fisher = np.einsum(
            "nij,nij->ij", reduced[:, a[0], a[1]], (np.eye(problem.r) - shrunk)[:, b[0], b[1]]
        )
        fisher += np.einsum("nij,nji->ij", mixed, mixed)
        # Fisher's information vanishes with a variance. The pull towards 0 then gives the curvature.
        pulled = state.gradient[0][:, effects]
        values, vectors = np.linalg.eigh(
            reduced.sum(axis=0) - np.einsum("na,nb->ab", pulled, pulled)
        )
        towards_zero = (vectors * np.maximum(values, 0)) @ vectors.T
        information[q:, q:] = fisher + towards_zero[a] * (b[0] == b[1])

        # The random effects use up some of the residuals' degrees of freedom.
        spent = (
            problem.r - np.einsum("nrr->n", shrunk)
        ).sum() / problem.kernel.observation_counts.sum()
        errors = np.flatnonzero(problem.is_error)
        kept = np.ones(len(information))
        kept[errors] = np.sqrt(max(1 - spent, 0.01))
        information *= np.outer(kept, kept)
        information[errors, errors] += np.maximum(-point.scores[0].sum(axis=0)[errors], 0)
        return information

    def sizes(self) -> Array:
        """A large change in each of psi."""
        return np.concatenate([self.problem.size, self.problem.local_size[self._entry_locals]])

    def least_information(self) -> Array:
        entries = np.where(self.problem.has_unit[self._entry_locals], 1e-4, 1e-20)
        return np.concatenate(
            [self.problem.least_information(), entries / self.sizes()[self.q :] ** 2]
        )
