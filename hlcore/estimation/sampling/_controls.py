"""Control variates that the chains' gradients give for nothing (Mira, Solgi and Imparato, 2013).

For a smooth field P(u), div P + P' grad h has mean 0 under exp h. The fields of degree 0 and 1 give
variates z that explain all of any quadratic in u, where the distribution is normal. The mean of
f - z' beta is then that of f, with far less noise, if beta is the regression of f on z.
"""

import numpy as np

from hlcore._arrays import Array, transposed

_LEAST_SQUARES = 1e-6  # so that a subject whose chains never move has a regression too


class Regression:
    """Of some values on the variates, within each subject. A draw's row is its variates and then
    its values. src_c/tally.c forms the rows, and adds them to these sums."""

    def __init__(self, subjects: int, chains: int, values: int, variates: int) -> None:
        self.sums = np.zeros((subjects, chains, variates + values))
        self.products = np.zeros((subjects, variates, variates + values))  # variates by rows

    def slopes(self, draws: int, chosen: slice) -> Array:
        """[subjects, variates, chosen values], once each chain has so many draws."""
        return np.linalg.solve(*self._centred(draws, chosen))

    def means(self, draws: int, chosen: slice) -> Array:
        """Each chain's, less its variates times the slopes. Those are too many to be formed."""
        (squares, products), count = self._centred(draws, chosen), self.products.shape[1]
        weights = transposed(np.linalg.solve(squares, transposed(self.sums[..., :count])))
        return (self.sums[..., count:][..., chosen] - weights @ products) / draws

    def _centred(self, draws: int, chosen: slice) -> tuple[Array, Array]:
        """The variates' squares, with a ridge that grows with their number for each draw, and
        their products with the chosen values."""
        count, in_all = self.products.shape[1], draws * self.sums.shape[1]
        totals = self.sums.sum(axis=1, keepdims=True)
        mean = transposed(totals[..., :count]) / in_all
        squares = self.products[..., :count] - mean * totals[..., :count]
        products = self.products[..., count:][..., chosen] - mean * totals[..., count:][..., chosen]
        return squares + (count / in_all * squares + _LEAST_SQUARES) * np.eye(count), products
