"""The sampled likelihood as a smooth function of psi, for profiles.

A fit keeps draws v from each subject's conditional distribution at its estimates. Carried to other
values by the map u(v) of `_response.py`, with Jacobian J, they give

    L(psi) / L(estimates) = mean of exp(h(u(v)) - h°(v)) det J.

The same draws serve every psi, so the noise all but cancels in a difference.
"""

import numpy as np

from hlcore._arrays import Array, squared, transposed
from hlcore._random import stream
from hlcore.estimation._optimum import Position
from hlcore.estimation._problem import Problem
from hlcore.estimation._state import State
from hlcore.estimation.marginal._likelihood import Marginal, Point
from hlcore.estimation.marginal._quadrature import log_sum
from hlcore.estimation.sampling._response import Response
from hlcore.estimation.sampling._target import Target
from hlcore.model._classes import CLASS_DRAW


class Reweighted(Marginal):
    """Its log-likelihood is 0 at the position that it was built from."""

    def __init__(self, problem: Problem, position: Position) -> None:
        super().__init__(problem, linearised=True)
        self._draws = draws = _without_class_codes(problem, position.draws)
        target = Target(problem, np.arange(problem.n), position.theta, position.factor)
        batch = target.score(draws, order=1, rtol=problem.rtol)
        self._heights = batch.loglik - 0.5 * squared(draws)
        information = batch.information.mean(axis=1)
        first = Response(target, self.variances, information, batch.gradient.mean(axis=1))
        gradient = first.scored(draws, batch.gradient).steadied.mean(axis=1)
        self._origin = Response(target, self.variances, information, gradient)

    def evaluate(
        self, psi: Array, u: Array, rtol: float, accuracy: float, near: Point | None = None
    ) -> Point:
        problem, origin, factor = (
            self.problem,
            self._origin,
            self.variances.factor(psi[0, self.q :]),
        )
        response = origin.at(psi[0, : self.q], factor)
        target, draws = response.target, origin.carried(self._draws, response)
        batch = target.score(draws, order=1, rtol=problem.rtol)
        # J = S (I + A' K° A°), where A° is the loading at the origin.
        coupled = origin.information @ origin.target.loading
        mixed = np.eye(problem.r) + target.loading.T @ coupled
        log_det = np.linalg.slogdet(response.covariance @ mixed)[1]
        log_ratios = batch.loglik - 0.5 * squared(draws) - self._heights
        totals, weights = log_sum(np.where(np.isfinite(self._heights), log_ratios, -np.inf))
        self._require(totals[None] > -1e299)

        scores = response.scored(draws, batch.gradient).scores
        # What the map's derivative gains away from its origin.
        rows = np.array(problem.random_locals)[self.variances.cell_rows]
        columns = self.variances.cell_columns
        left_behind = (origin.target.locals(self._draws) - target.locals(draws))[..., : problem.k]
        newton_step = (batch.gradient @ target.loading - draws) @ response.covariance
        by_loading = coupled @ np.linalg.inv(mixed) - transposed(response.gain)
        scores[..., self.q :] += self.variances.by_entries(
            (left_behind @ origin.information)[..., rows] * newton_step[..., columns]
            + by_loading[:, None, rows, columns]
        )

        mean = np.einsum("nd,ndr->nr", weights, draws)[None]
        state = State.at(problem, psi[:, : self.q], factor, mean).changed(
            gradient=origin.gradient[None], information=origin.information[None]
        )
        logliks = totals + log_det - np.log(np.isfinite(self._heights).sum(axis=1))
        total_scores = np.einsum("nd,ndp->np", weights, scores)
        return Point(psi, state, mean, response.covariance[None], logliks[None], total_scores[None])

    def predicted_modes(self, point: Point, psi: Array) -> Array:
        return point.mode


def _without_class_codes(problem: Problem, draws: Array) -> Array:
    """As draws of a likelihood that sums over the classes."""
    if not problem.model.classes:
        return draws
    draws, column = draws.copy(), problem.model.random_effects.index(CLASS_DRAW)
    draws[..., column] = stream(0, "classes").standard_normal(draws.shape[:-1])
    return draws
