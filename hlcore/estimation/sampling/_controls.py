"""Control variates that the chains' gradients give for nothing (Mira, Solgi and Imparato, 2013).

For a smooth field P(u), div P + P' grad h has mean 0 under exp h. The fields of degree 0 and 1 give
variates z that explain all of any quadratic in u, where the distribution is normal. The mean of
f - z' beta is then that of f, with far less noise, if beta is the regression of f on z.
"""

from functools import cache

import numpy as np

from hlcore._arrays import Array, transposed
from hlcore.kernel._core import add_products
from hlcore.kernel._threads import crew_at_hand

_pairs = cache(np.triu_indices)
_LEAST_SQUARES = 1e-6  # so that a subject whose chains never move has a regression too


def control_variates(centred: Array, slope: Array) -> Array:
    """[..., variates], from u less a fixed centre, and the gradient of h by that."""
    a, b = _pairs(centred.shape[-1])
    second = 0.5 * (centred[..., a] * slope[..., b] + centred[..., b] * slope[..., a]) + (a == b)
    return np.concatenate([slope, second], axis=-1)


class Regression:
    """Of some values on the variates, within each subject. Draws are [subjects, chains, ...]."""

    def __init__(self, subjects: int, chains: int, values: int, variates: int) -> None:
        self._count = 0
        self._values = np.zeros((subjects, chains, values))
        self._variates = np.zeros((subjects, chains, variates))
        self._squares = np.zeros((subjects, variates, variates))
        self._products = np.zeros((subjects, variates, values))

    def add(self, values: Array, variates: Array) -> None:
        self._count += 1
        self._values += values
        self._variates += variates
        add_products(crew_at_hand(), self._squares, variates, variates)
        add_products(crew_at_hand(), self._products, variates, values)

    def slopes(self) -> Array:
        """[subjects, variates, values]"""
        mean, squares = self._centred_squares()
        return np.linalg.solve(squares, self._products - mean * self._values.sum(axis=1)[:, None])

    def means(self) -> Array:
        """Each chain's, less its variates times the slopes. Those are too many to be formed."""
        mean, squares = self._centred_squares()
        weights = transposed(np.linalg.solve(squares, transposed(self._variates)))
        explained = weights @ self._products - weights @ mean * self._values.sum(axis=1)[:, None]
        return (self._values - explained) / self._count

    def _centred_squares(self) -> tuple[Array, Array]:
        """The variates' mean too. The ridge grows with the variates for each draw."""
        _, chains, count = self._variates.shape
        draws = self._count * chains
        mean = self._variates.sum(axis=1)[..., None] / draws
        squares = self._squares - draws * mean * transposed(mean)
        return mean, squares + (count / draws * squares + _LEAST_SQUARES) * np.eye(count)
