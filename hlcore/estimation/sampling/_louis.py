"""Averages over the smoothing iterations: the score, its Monte Carlo error, and the information.

By Louis (1982), the observed information is the conditional mean of the complete data's, less the
conditional variance of their score. The complete data are those of `_response.py`, for which that
variance is small.
"""

from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array, covariance_root, transposed
from hlcore.estimation._curvature import Basis, Curvature, invert
from hlcore.estimation.marginal._likelihood import Marginal
from hlcore.estimation.sampling._cohort import Cohort
from hlcore.estimation.sampling._controls import Regression
from hlcore.kernel._threads import crew_at_hand

# A Hessian costs several iterations, so one in so many takes them, of some of the chains.
_BATCH = 4
_SLOPES_FROM = 8  # iterations, before which a regression on the variates is mostly noise
_MOST_EFFECTS = 4  # with more, the variates are too many for the draws, and add to the noise
# As shares of the linearised information: the noise at which it counts as much as the draws do, the
# least curvature that is believed, and a noise worth a note.
_EVEN_WEIGHT, _LEAST_CURVATURE, _NOISY = 0.1, 0.03, 0.3
_OVERSTATED = 2.0  # a curvature that shrinkage raises so many times is worth the note too


class Sampled(NamedTuple):
    curvature: Curvature
    is_noisy: bool
    # The inverse with no shrinkage. Along a ridge that the linearised model does not see, noise in
    # the score moves the estimates this far, however small their standard errors come out.
    pliancy: Array


class Tally:
    """A subject's chains are independent, so their differences show the Monte Carlo error however
    slowly they mix."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort, self._centre = cohort, cohort.chains.u.mean(axis=1)
        problem = cohort.chains.target.problem  # where the likelihood jumps, their mean is not 0
        self._has_variates = problem.r <= _MOST_EFFECTS and not problem.jumps
        self._response = cohort.response(cohort.chains.target)
        n, chains, p = cohort.scores.shape
        variates = self._has_variates * problem.r * (problem.r + 3) // 2
        self._regression = Regression(n, chains, p + p * (p + 1) // 2, variates)
        self._slopes: Array | None = None
        self.path: list[Array] = []
        self._draws: list[Array] = []
        self._scores: Array = np.zeros(())  # [subjects, chains, p], summed over the iterations

    def add(self, psi: Array) -> Array:
        """Takes in the chains' present draws, and returns each subject's mean score."""
        cohort, chains = self._cohort, self._cohort.chains
        if self._response.target is not chains.target:
            self._response = cohort.response(chains.target)
        scores, count = cohort.scores, len(self.path)
        # Slopes from these very draws would bias each subject a little, and a score adds that up.
        if self._has_variates and count >= _SLOPES_FROM and not count % _BATCH:
            self._slopes = self._regression.slopes(count, slice(scores.shape[2]))
        variates = self._response.view.tally(
            crew_at_hand(), cohort, self._curvature(), self._centre, self._regression
        )
        if self._slopes is not None:
            scores = scores - variates @ self._slopes
        self._scores = self._scores + scores
        self.path.append(psi)
        self._draws.append(chains.u.copy())
        return scores.sum(axis=1) / scores.shape[1]

    @property
    def scores(self) -> Array:
        return self._scores.mean(axis=1) / len(self.path)

    def draws(self) -> Array:
        """[subjects, draws, r]"""
        return np.concatenate(self._draws, axis=1)

    def noise(self) -> Array:
        """R, with R'R the Monte Carlo covariance of the score."""
        return _deviations(self._scores / len(self.path))

    def information(self) -> Array:
        """[subjects, chains, p, p]"""
        scores = self._scores / len(self.path)
        # A chain's score times the others', so that the product has no part of their noise.
        others = (scores.sum(axis=1, keepdims=True) - scores) / (scores.shape[1] - 1)
        crossed = scores[..., None] * others[..., None, :]
        # Minus the complete data's Hessian, less its score's square.
        p, uncentred = scores.shape[2], np.empty(crossed.shape)
        lower = self._regression.means(len(self.path), slice(p, None))
        rows, columns = np.tril_indices(p)
        uncentred[..., rows, columns] = uncentred[..., columns, rows] = lower
        return uncentred + 0.5 * (crossed + transposed(crossed))

    def _curvature(self) -> Array:
        """The information. What a Hessian adds to it counts for all that were passed over too."""
        chains, (batch, place) = self._cohort.chains, divmod(len(self.path), _BATCH)
        if place != _BATCH // 2:
            return chains.information
        # Without variates, more of them would not lessen the noise.
        stride = min(2 if self._has_variates else 4, chains.u.shape[1])
        some, curvature = slice(batch % stride, None, stride), chains.information.copy()
        exact = chains.target.score(chains.u[:, some], order=2)
        curvature[:, some] += stride * _BATCH * (exact.hessian - exact.information)
        return curvature


def sampled_curvature(information: Array, basis: Basis, prior_precision: Array) -> Sampled:
    """From each chain's `information`. In `basis` the linearised information is the identity, and
    each eigenvalue is shrunk towards 1 by its noise, as under a normal prior."""
    directions, of_theta = basis.directions, basis.directions[: len(prior_precision)]
    by_chain = np.nan_to_num(directions.T @ information @ directions)
    total = by_chain.mean(axis=1).sum(axis=0) + (of_theta.T * prior_precision) @ of_theta
    sampled, vectors = np.linalg.eigh(total)
    noise = np.sqrt(((_deviations(by_chain) @ vectors) ** 2).sum(axis=(0, 1)))
    values = 1 + (sampled - 1) / (1 + (noise / _EVEN_WEIGHT) ** 2)
    values = np.where(values > _LEAST_CURVATURE, values, 1.0)
    is_noisy = (noise > _NOISY) | (values > _OVERSTATED * sampled)
    unshrunk = np.maximum(sampled, np.maximum(noise, _LEAST_CURVATURE))
    return Sampled(
        invert(basis, (vectors * values) @ vectors.T),
        bool(is_noisy.any()),
        (directions @ vectors / unshrunk) @ (directions @ vectors).T,
    )


def _deviations(by_chain: Array) -> Array:
    """From [subjects, chains, ...], a row for each chain. Their squares add up to the variance of
    the sum over the subjects of their means."""
    n, count, *shape = by_chain.shape
    centred = by_chain - by_chain.mean(axis=1, keepdims=True)
    return centred.reshape(n * count, *shape) / np.sqrt(count * (count - 1))


def within_complete_data(curvature: Curvature, marginal: Marginal, psi: Array) -> Curvature:
    """No entry of L is known better than if every random effect had been seen, though noise may say
    so. It would then be off by L A, where A is lower triangular and its entries are independent,
    with variances of 1 / 2n on the diagonal and 1 / n below it."""
    q, n, variances = marginal.q, marginal.problem.n, marginal.variances
    rows, columns = variances.rows, variances.columns
    root = variances.factor(psi[q:])[np.ix_(rows, rows)] * (columns[:, None] == columns)
    seen = n * variances.ties.sum(axis=0)
    floor = (root / np.where(rows == columns, 2 * seen, seen)) @ root.T
    inverse = curvature.inverse.copy()
    # The part of the floor that exceeds the covariance, in units that make their sum the identity.
    unit = covariance_root(floor + inverse[q:, q:])
    whitening = np.linalg.pinv(unit)
    excess, directions = np.linalg.eigh(whitening @ (floor - inverse[q:, q:]) @ whitening.T)
    inverse[q:, q:] += (unit @ directions * np.maximum(excess, 0)) @ (unit @ directions).T
    return curvature._replace(inverse=inverse)
