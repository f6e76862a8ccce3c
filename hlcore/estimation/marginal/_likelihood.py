"""The marginal log-likelihood by FOCEI, Laplace or quadrature, with each subject's exact score.

With x = design theta + Z u for a subject's locals, h(u) = l(x) - |u|²/2, and C = I + Z' K Z,

    L = h(mode) - log det(C) / 2,

where K is the information (FOCEI) or minus the Hessian (Laplace), as in `_width.py`. Quadrature
replaces h(mode) by the log of a weighted sum. The score follows the mode by implicit
differentiation, so that the outer objective is never differenced. src_c/peaks.c works it out.
"""

from dataclasses import dataclass

import numpy as np

from hlcore._arrays import Array, applied, transposed
from hlcore.estimation._modes import better_modes, find_modes
from hlcore.estimation._optimum import Position
from hlcore.estimation._problem import Problem, information_floor
from hlcore.estimation._start import move_into_region
from hlcore.estimation._state import State
from hlcore.estimation.marginal._quadrature import Grid, integrate
from hlcore.estimation.marginal._variances import Variances
from hlcore.estimation.marginal._width import Peak, by_information
from hlcore.kernel._arrow import Eliminated
from hlcore.kernel._core import linearise, score_peaks
from hlcore.kernel._normals import peak_normals
from hlcore.kernel._threads import crew_at_hand

# Gauss-Newton steps cost a fraction of Newton's, and from a predicted mode a few are enough.
_GAUSS_NEWTON_ITERATIONS, _NEWTON_ITERATIONS = 8, 40
# The Newton step that is left is taken to first order, which holds up to about this decrement.
MODE_DECREMENT = 0.1
_LONGEST_MODE_SHIFT = 2.0  # in SDs of a random effect, beyond which a linear prediction misleads
_LEAST_RESIDUAL_SHARE = 0.01  # of the degrees of freedom, so that an error term stays in the step


@dataclass(eq=False)
class Point:
    """Evaluations at one or more values of psi: theta, then the Cholesky entries."""

    psi: Array  # [groups, p]
    state: State
    mode: Array  # [groups, subjects, r]
    covariance: Array  # of u given the data, by the exact Hessian
    logliks: Array  # [groups, subjects]
    scores: Array  # [groups, subjects, p]


class NoModeError(Exception):
    """The subjects that are its arguments have no proper mode at the values that were tried."""


class Marginal:
    def __init__(self, problem: Problem, linearised: bool, grid: Grid | None = None) -> None:
        """K is the information if it is `linearised`, and else the Hessian."""
        self.problem, self.linearised, self.grid = problem, linearised, grid
        self.variances = Variances(problem.model)
        self.q = len(problem.names)
        self.names = problem.names + self.variances.names
        self.errors = np.flatnonzero(problem.is_error)
        entry_locals = np.array(problem.random_locals, dtype=int)[self.variances.rows]
        # For each of psi: a large change, and the information below which the data say nothing.
        self.sizes = np.concatenate([problem.size, problem.local_size[entry_locals]])
        has_unit = problem.has_unit[np.append(problem.local_of, entry_locals)]
        self.least_information = information_floor(has_unit, self.sizes)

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

    def estimates(self, psi: Array) -> dict[str, float]:
        values = self.problem.reported(psi[: self.q]), self.variances.values(psi[self.q :])
        return dict(zip(self.names, np.concatenate(values).tolist(), strict=True))

    def with_prior(self, psi: Array, scores: Array) -> Array:
        """The gradient of what is maximised, from each subject's score."""
        gradient = scores.sum(axis=-2)
        gradient[..., : self.q] += self.problem.prior.gradient(psi[..., : self.q])
        return gradient

    def height(self, point: Point) -> float:
        """What is maximised: the log-likelihood with the priors."""
        return float(point.logliks.sum() + self.problem.prior.log_density(point.psi[0, : self.q]))

    def evaluate(
        self, psi: Array, u: Array, rtol: float, accuracy: float, near: Point | None = None
    ) -> Point:
        """Seeks the modes from `u` until each one's decrement is below `accuracy`. Raises
        NoModeError where a subject has none."""
        state = self.state_at(psi, u, rtol)
        if near is not None:
            state.correction = near.state.hessian - near.state.information
            state.climbed = near.state.climbed
        find_modes(state, accuracy, _GAUSS_NEWTON_ITERATIONS, is_scored=False)
        if not np.isfinite(state.loglik).all():
            move_into_region(state)
            self._require(np.isfinite(state.loglik))
            find_modes(state, accuracy, _GAUSS_NEWTON_ITERATIONS)
        state = state.undamped().changed(exact=True, correction=None)
        find_modes(state, accuracy, _NEWTON_ITERATIONS, is_scored=False)
        return self.at_modes(psi, state)

    def beside(self, point: Point, psi: Array, rtol: float) -> Point:
        """At values so near the point's that the predicted modes serve."""
        state = self.state_at(psi, self.predicted_modes(point, psi), rtol)
        return self.at_modes(psi, state.evaluated(exact=True))

    def higher_modes(self, point: Point, everyone: bool, is_brief: bool) -> Array | None:
        """Starts for `evaluate`, if some subject has a higher mode."""
        return better_modes(point.state, everyone, is_brief)

    def state_at(self, psi: Array, u: Array, rtol: float) -> State:
        """Still to be evaluated."""
        state = State.at(self.problem, psi[:, : self.q], self.variances.factor(psi[:, self.q :]), u)
        state.rtol, state.with_slope = rtol, self.linearised
        return state

    def at_modes(self, psi: Array, state: State) -> Point:
        """From a state with exact Hessians, whose subjects are all but at their modes."""
        system = state.eliminated(slice(0), damped=False)
        # NaN fails too: unsolved, or not at a maximum.
        self._require(system.own_gain < MODE_DECREMENT)
        try:
            return self._integrated(psi, state, system)
        except np.linalg.LinAlgError:  # definite in exact arithmetic, so rounding has swamped it
            raise NoModeError(
                self.problem.kernel.data.ids[np.abs(state.hessian).max(axis=(0, 2, 3)).argmax()]
            ) from None

    def _integrated(self, psi: Array, state: State, system: Eliminated) -> Point:
        # The Newton step that is left is taken to first order, which squares the modes' error.
        shift = applied(state.loading[:, None], system.own_step)
        mode, gradient = state.u + system.own_step, state.gradient - applied(state.hessian, shift)
        height, integral = state.terms + 0.5 * system.own_gain, None
        normals = peak_normals(state.hessian, state.loading)
        self._require(np.isfinite(normals.log_det))  # which rounding alone can spoil
        if self.linearised:
            width = by_information(state, shift)
        else:
            peak = Peak(state, normals)
            if self.grid is None:
                width = peak.width(shift)
            else:
                integral = integrate(state, mode, peak.narrowed_scale, self.grid)
                height, width = integral.log_value, peak.width_of_grid(integral)
        covariance, logliks = normals.covariance, height - 0.5 * width.log_det
        scores = score_peaks(
            crew_at_hand(), state, self.variances, mode, gradient, covariance, width, integral
        )
        self._require(np.isfinite(scores.sum(axis=2)))
        return Point(psi, state, mode, covariance, logliks, scores)

    def _require(self, sound: Array) -> None:
        if not sound.all():
            raise NoModeError(
                *(self.problem.kernel.data.ids[k] for k in np.flatnonzero(~sound.all(axis=0)))
            )

    def predicted_modes(self, point: Point, psi: Array) -> Array:
        """The modes at nearby values of psi, to first order."""
        state = point.state
        loading = self.problem.loading(self.variances.factor(psi[:, self.q :]))
        moved = self.problem.locals(
            psi[:, : self.q], np.repeat(point.mode, len(psi), axis=0), loading, slice(None)
        )
        moved -= self.problem.locals(state.theta, point.mode, state.loading, slice(None))
        h_gradient = np.einsum("gkr,nk->gnr", loading - state.loading, state.gradient[0])
        h_gradient -= applied(
            transposed(state.hessian @ state.loading[:, None]), moved[..., : self.problem.k]
        )
        step = applied(point.covariance, h_gradient)
        longest = np.abs(step).max(axis=-1, keepdims=True, initial=0)
        return point.mode + step / np.maximum(longest / _LONGEST_MODE_SHIFT, 1)

    def expected_information(self, point: Point) -> Array:
        """That of the model linearised at the modes. It steers the search, and sets its scale."""
        state = point.state
        return self.linearised_information(
            state.loading[0], state.information[0], state.gradient[0], point.scores[0]
        )

    def linearised_information(
        self, loading: Array, curvature: Array, gradient: Array, scores: Array
    ) -> Array:
        """From each subject's information, its gradient by the locals, and its score by psi."""
        problem, q, errors = self.problem, self.q, self.errors
        information, by_omega, revealed = linearise(
            problem, self.variances, loading, curvature, gradient
        )
        information[:q, :q] += np.diag(problem.prior.precision)
        information[q:, q:] += self._towards_zero(by_omega)
        # The random effects use up some of the residuals' degrees of freedom.
        residual_share = 1 - revealed / len(problem.kernel.schedule.output)
        kept = np.ones(len(information))
        kept[errors] = max(residual_share, _LEAST_RESIDUAL_SHARE) ** 0.5
        information *= kept[:, None] * kept
        information[errors, errors] += np.maximum(-scores.sum(axis=0)[errors], 0)
        return information

    def _towards_zero(self, by_omega: Array) -> Array:
        """Fisher's information vanishes with a variance. The curvature that the gradient by
        Omega = L L' gives the entries of L then takes its place."""
        variances, sizes = self.variances, self.problem.local_size[self.problem.random_locals]
        rows, columns, scale = variances.cell_rows, variances.cell_columns, sizes[:, None] * sizes
        values, vectors = np.linalg.eigh(by_omega * scale)
        shrinking = (vectors * np.maximum(values, 0)) @ vectors.T / scale
        by_cells = shrinking[rows[:, None], rows] * (columns[:, None] == columns)
        return variances.ties.T @ by_cells @ variances.ties

    def psi_at(self, position: Position) -> Array:
        """[1, p]"""
        entries = position.factor[self.variances.rows, self.variances.columns]
        return np.concatenate([position.theta, entries])[None]

    def position_of(self, psi: Array, u: Array) -> Position:
        factor = self.variances.factor(psi[self.q :])
        return Position(psi[: self.q], factor, u)
