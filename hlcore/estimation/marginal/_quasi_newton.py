"""Ascends the marginal likelihood: scoring while far from the top, then BFGS."""

from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array, squared
from hlcore.estimation._curvature import whiten
from hlcore.estimation._marquardt import SMALL_GAIN
from hlcore.estimation._monitor import Monitor
from hlcore.estimation.marginal._likelihood import Marginal, NoModeError, Point

_FAR = 10.0  # a decrement above which the curvature changes too fast to be learnt
_OVERSHOOT = 1.2  # a step that was this many times too long corrects the scoring
_RIDGES = 1e-7 * 3.0 ** np.arange(40)
_LONGEST_STEP = 1.5  # on a log or logit scale, beyond which the modes cannot be predicted
_LEAST_TAU_REACH = 0.2  # a tau may double in a step, and move this far besides, so as to leave 0
_BACKTRACKS = 8  # each at least halves the step
_SHORTEN_WITHOUT_MODE = 0.3  # there is then no value to interpolate
# The modes' decrement, as a share of the step's slope and within bounds, so that their error never
# decides a line search.
_MODE_SHARE, _MODE_ACCURACY = 1e-3, (1e-7, 1e-3)
_STEERING_FLOOR = 1e-3  # of the least information: the search follows what the verdict would drop


class Penalty(NamedTuple):
    """weight × (value - target)² / 2 on one reported value, for profiles."""

    position: int
    target: float
    weight: float


class QuasiNewton:
    def __init__(
        self, marginal: Marginal, point: Point, monitor: Monitor, penalty: Penalty | None = None
    ) -> None:
        self.marginal, self.monitor, self.penalty = marginal, monitor, penalty
        self.point = point
        self.inverse: Array | None = None  # of minus the Hessian
        self.decrement, self.enough = np.inf, 0.0  # the last one, and what would have ended the run

    def record(self, phase: str) -> None:
        estimates = partial(self.marginal.estimates, self.point.psi[0])
        self.monitor.record(phase, float(self.point.logliks.sum()), estimates)

    def objective(self, point: Point) -> tuple[float, Array]:
        value, gradient = (
            self.marginal.height(point),
            self.marginal.with_prior(point.psi, point.scores)[0],
        )
        if self.penalty is None:
            return value, gradient
        position, target, weight = self.penalty
        values, jacobian = self.marginal.reported(point.psi[0])
        gap = values[position] - target
        penalised = value - 0.5 * weight * gap**2
        return penalised, gradient - weight * gap * jacobian[position]

    def run(self, target: float, rtol: float, phase: str, to_beat: float = -np.inf) -> None:
        """Iterates until the decrement is below `target`, no step gains, or it is plainly
        losing."""
        overshoots: deque[tuple[Array, Array]] = deque(
            maxlen=self.marginal.problem.tuning.search.overshoots
        )
        height, gradient = self.objective(self.point)
        while True:
            is_fresh = self.inverse is None
            inverse = self._scoring_inverse(gradient) if self.inverse is None else self.inverse
            for pair in overshoots if is_fresh else ():
                inverse = _bfgs(inverse, *pair)
            self.decrement = float(gradient @ inverse @ gradient)
            self.enough = max(
                target, self.marginal.problem.tuning.search.losing * (to_beat - height)
            )
            if self.decrement < self.enough or not self.monitor.may_continue:
                self.inverse = inverse
                return
            before, old_gradient = self.point, gradient
            step = step_within_reach(inverse, gradient, self.marginal.sizes, self._reach())
            if self.move(step, rtol):
                self.record(phase)
                moved = (self.point.psi - before.psi)[0]
                height, gradient = self.objective(self.point)
                gradient_change = old_gradient - gradient
                if self.decrement < _FAR or self.penalty is not None:
                    self.inverse = _bfgs(inverse, moved, gradient_change)
                    continue
                # Scoring zigzags for ever across a valley that its information does not show.
                if moved @ gradient_change > _OVERSHOOT * (moved @ old_gradient):
                    overshoots.append((moved, gradient_change))
            elif is_fresh and not overshoots:
                return
            else:
                overshoots.clear()
            self.inverse = None

    def move(self, step: Array, rtol: float) -> bool:
        """A backtracking line search."""
        marginal, point = self.marginal, self.point
        value, gradient = self.objective(point)
        step = shortened(step, self._reach())
        for _ in range(_BACKTRACKS):
            slope = float(gradient @ step)
            psi = point.psi + step
            accuracy = min(max(_MODE_SHARE * abs(slope), _MODE_ACCURACY[0]), _MODE_ACCURACY[1])
            try:
                trial = marginal.evaluate(
                    psi, marginal.predicted_modes(point, psi), rtol, accuracy, point
                )
            except NoModeError:
                step = _SHORTEN_WITHOUT_MODE * step
                continue
            new_value, new_gradient = self.objective(trial)
            gain, by_trapezoid = new_value - value, 0.5 * (slope + float(new_gradient @ step))
            # The gradients measure a small gain better than two noisy values do.
            if slope < SMALL_GAIN and abs(gain - by_trapezoid) < SMALL_GAIN:
                gain = by_trapezoid
            if gain > 0:
                self.point = trial
                return True
            # To the top of the parabola through both values, within the usual safeguards.
            step = step * float(np.clip(0.5 * slope / (slope - gain + 1e-300), 0.1, 0.5))
        return False

    def _reach(self) -> Array:
        """The longest step in each of psi that can be trusted."""
        marginal, q = self.marginal, self.marginal.q
        problem, sizes = marginal.problem, marginal.sizes
        reach = np.where(problem.theta_has_unit, _LONGEST_STEP * sizes[:q], np.inf)
        taus = np.sqrt(squared(marginal.variances.factor(self.point.psi[0, q:])))
        return np.concatenate([reach, taus[marginal.variances.rows] + _LEAST_TAU_REACH * sizes[q:]])

    def _scoring_inverse(self, gradient: Array) -> Array:
        information = self.marginal.expected_information(self.point)
        # Scoring overshoots a log SD that is far too small, whose true curvature is this much more.
        errors = self.marginal.errors
        information[errors, errors] += np.maximum(gradient[errors], 0)
        if self.penalty is not None:
            held = self.marginal.reported(self.point.psi[0])[1][self.penalty.position]
            information += self.penalty.weight * np.outer(held, held)
        directions = whiten(
            information, _STEERING_FLOOR * self.marginal.least_information
        ).directions
        return directions @ directions.T


def step_within_reach(inverse: Array, gradient: Array, sizes: Array, reach: Array) -> Array:
    """Levenberg's step, with the least ridge that brings it within reach. Shortening the whole of
    Newton's would let one flat direction stall all."""
    step = inverse @ gradient
    if not (np.abs(step) > reach).any():
        return step
    variances, axes = np.linalg.eigh(inverse / np.outer(sizes, sizes))
    shares = 1 / (1 + _RIDGES[:, None] * np.maximum(variances, 0))
    steps = (shares * (step / sizes @ axes)) @ axes.T * sizes
    return steps[min(np.cumprod((np.abs(steps) > reach).any(axis=1)).sum(), len(steps) - 1)]


def shortened(step: Array, reach: Array) -> Array:
    return step / (np.abs(step) / reach).max(initial=1)


def _bfgs(inverse: Array, moved: Array, gradient_change: Array) -> Array:
    """The BFGS update of the inverse, skipped where it would not be definite."""
    curvature = float(moved @ gradient_change)
    if curvature <= 1e-8 * float(gradient_change @ inverse @ gradient_change):
        return inverse
    projector = np.eye(len(moved)) - np.outer(moved, gradient_change) / curvature
    return projector @ inverse @ projector.T + np.outer(moved, moved) / curvature
