"""The marginal likelihood of a model with hidden classes. Each class has its own mode."""

from dataclasses import dataclass

import numpy as np

from hlcore._arrays import Array
from hlcore.estimation._modes import better_modes, find_modes
from hlcore.estimation._problem import Problem
from hlcore.estimation._state import ANSWERS, State
from hlcore.estimation.marginal._likelihood import MODE_DECREMENT, Marginal, Point
from hlcore.estimation.marginal._quadrature import Grid

_NEGLIGIBLE = 15.0  # in log-likelihood, below the subject's likeliest class


def marginal_of(problem: Problem, linearised: bool, grid: Grid | None = None) -> Marginal:
    return (OverClasses if problem.model.classes else Marginal)(problem, linearised, grid)


@dataclass(eq=False)
class PointOverClasses(Point):
    """Its state and its mode are those of each subject's likeliest class."""

    parts: list[Point]
    weights: Array  # [classes, groups, subjects]: the probability of each


class _InOneClass(Marginal):
    """A subject may have no mode in a class that is far from its values. It then has a
    log-likelihood of -inf, and `state.misfit` keeps how high it came."""

    def at_modes(self, psi: Array, state: State) -> Point:
        system = state.eliminated(slice(0), damped=False)
        lost, heights = ~(system.own_gain < MODE_DECREMENT) | np.isinf(state.loglik), state.terms
        if lost.any():
            for name in ("gradient", "information", "hessian", "information_slope"):
                if (answer := getattr(state, name)) is not None:
                    answer[lost] = 0
            state.u = np.where(lost[..., None], 0.0, state.u)
        point = super().at_modes(psi, state)
        lost |= ~np.isfinite(point.logliks + point.scores.sum(axis=-1))
        point.logliks[lost], point.scores[lost] = -np.inf, 0
        point.state = state.changed(misfit=np.where(lost, heights, state.misfit))
        return point

    def _require(self, sound: Array) -> None:
        """Left to the sum over the classes."""


class OverClasses(Marginal):
    """Starts `u` are [classes, groups, subjects, r], or without the first axis a hint for all."""

    def __init__(self, problem: Problem, linearised: bool, grid: Grid | None = None) -> None:
        super().__init__(problem, linearised, grid)
        self._parts = [
            _InOneClass(problem.of_class(k), linearised, grid)
            for k in problem.kernel.class_positions
        ]

    def evaluate(
        self, psi: Array, u: Array, rtol: float, accuracy: float, near: Point | None = None
    ) -> Point:
        starts = u if u.ndim == 4 else [_best_start(part, psi, u) for part in self._parts]
        nears = near.parts if isinstance(near, PointOverClasses) else [None] * len(starts)
        return self._summed(
            [
                part.evaluate(psi, start, rtol, accuracy, own)
                for part, start, own in zip(self._parts, starts, nears, strict=True)
            ]
        )

    def at_modes(self, psi: Array, state: State) -> Point:
        return self.evaluate(psi, state.u, state.rtol, 1e-5)

    def beside(self, point: Point, psi: Array, rtol: float) -> Point:
        return self._summed([part.beside(own, psi, rtol) for part, own in self._paired(point)])

    def predicted_modes(self, point: Point, psi: Array) -> Array:
        return np.array([part.predicted_modes(own, psi) for part, own in self._paired(point)])

    def higher_modes(self, point: Point, everyone: bool, is_brief: bool) -> Array | None:
        modes = np.array([own.state.u for _, own in self._paired(point)])
        starts = modes.copy()
        for start, (_, own) in zip(starts, self._paired(point), strict=True):
            if (higher := better_modes(own.state, everyone, is_brief)) is not None:
                terms = own.state.changed(exact=False).evaluated(u=higher).terms
                matters = terms > point.state.terms - _NEGLIGIBLE
                start[matters] = higher[matters]
        return None if np.array_equal(starts, modes) else starts

    def _paired(self, point: Point) -> list[tuple[_InOneClass, Point]]:
        assert isinstance(point, PointOverClasses)
        return list(zip(self._parts, point.parts, strict=True))

    def _summed(self, parts: list[Point]) -> Point:
        logliks = np.array([part.logliks for part in parts])
        total, best = np.logaddexp.reduce(logliks, axis=0), logliks.argmax(axis=0)
        weights, index = np.exp(logliks - total), (best, *np.indices(best.shape))

        def likeliest(values: list[Array]) -> Array:
            return np.array(values)[index]

        names = [k for k in ("u", "locals", *ANSWERS) if getattr(parts[0].state, k) is not None]
        state = parts[0].state.changed(
            problem=self.problem,
            **{k: likeliest([getattr(p.state, k) for p in parts]) for k in names},
        )
        reached = np.where(np.isinf(logliks), [part.state.misfit for part in parts], -np.inf)
        self._require(np.isfinite(total) & ~(reached > state.terms - _NEGLIGIBLE).any(axis=0))
        return PointOverClasses(
            parts[0].psi,
            state,
            likeliest([part.mode for part in parts]),
            likeliest([part.covariance for part in parts]),
            total,
            np.einsum("cgn,cgnp->gnp", weights, np.array([part.scores for part in parts])),
            parts,
            weights,
        )


def _best_start(part: Marginal, psi: Array, u: Array) -> Array:
    """The higher of the modes that are reached from `u` and from 0."""
    state = part.state_at(np.vstack([psi, psi]), np.vstack([u, 0 * u]), part.problem.search_rtol)
    find_modes(state := state.evaluated(), 0.01, 100)
    given, central = state.terms.reshape(2, len(psi), -1)
    return np.where((central > given)[..., None], state.u[len(psi) :], state.u[: len(psi)])
