"""The variances of the random effects, as the free entries of their Cholesky factor.

The entries are unconstrained, and the likelihood is even in each column. A tau of 0 and a
correlation of ±1 are therefore ordinary points, at which Newton's method converges as anywhere.
"""

from itertools import combinations_with_replacement

import numpy as np

from hlcore._arrays import Array, squared
from hlcore.model._model import Model, compiled


class Variances:
    """An entry fills one cell of the factor, or for a kappa one for each occasion. `rows` and
    `columns` give each entry's first cell."""

    def __init__(self, model: Model) -> None:
        effects, quantities = model.random_effects, compiled(model).quantities
        self._start_factor = compiled(model).cholesky_factor()
        spreads = {k: own for k, own in compiled(model).spreads.items() if not quantities[k].fixed}
        self.taus = {name: own[0] for name, own in spreads.items()}
        self.pairs = {
            name: tuple(map(effects.index, pair)) for name, pair in compiled(model).pairs.items()
        }
        linked = {frozenset(pair) for pair in self.pairs.values()}
        entries = [
            (row, column)
            for column, row in combinations_with_replacement(self.taus.values(), 2)
            if row == column or {row, column} in linked
        ]
        self.rows, self.columns = np.array(entries, dtype=int).reshape(-1, 2).T
        cells = [(*cell, entry) for entry, cell in enumerate(entries)]
        cells += [(k, k, entries.index((j, j))) for j, *later in spreads.values() for k in later]
        self.cells = np.array(cells, np.int32).reshape(-1, 3)  # hl_cell in src_c/hlcore.h
        self.cell_rows, self.cell_columns, self.entry_of = self.cells.T.astype(int)
        self.ties = np.eye(len(entries))[self.entry_of]  # [cells, entries]
        self.names = [*self.taus, *self.pairs]
        self._tau_rows = np.array([*self.taus.values()], int)
        self._pair_rows = np.array([*self.pairs.values()], int).reshape(-1, 2).T
        self.start = self._start_factor[self.rows, self.columns]

    def factor(self, entries: Array) -> Array:
        """[..., entries] -> [..., r, r]"""
        factor = np.zeros((*entries.shape[:-1], 1, 1)) + self._start_factor
        factor[..., self.cell_rows, self.cell_columns] = entries[..., self.entry_of]
        return factor

    def by_entries(self, by_cells: Array) -> Array:
        """Derivatives [..., cells] -> [..., entries]"""
        return by_cells @ self.ties if len(self.ties) > len(self.rows) else by_cells

    def values(self, entries: Array) -> Array:
        """The taus and correlations."""
        tau, _, correlations = self._normalised(entries)
        return np.concatenate([tau[self._tau_rows], correlations])

    def _normalised(self, entries: Array) -> tuple[Array, Array, Array]:
        """The length of each row of the factor, its direction, and the pairs' correlations."""
        factor, (a, b) = self.factor(entries), self._pair_rows
        tau = np.maximum(np.sqrt(squared(factor)), 1e-150)
        unit = factor / tau[:, None]
        return tau, unit, (unit @ unit.T)[a, b].clip(-1, 1)

    def reported(self, entries: Array) -> tuple[Array, Array]:
        """Those values, and their derivatives by the entries."""
        (tau, unit, correlations), (a, b) = self._normalised(entries), self._pair_rows

        def in_rows(rows: Array, derivatives: Array) -> Array:
            return (self.rows == rows[:, None]) * derivatives[:, self.columns]

        by_a, by_b = (
            in_rows(i, (unit[j] - correlations[:, None] * unit[i]) / tau[i, None])
            for i, j in ((a, b), (b, a))
        )
        taus = self._tau_rows
        jacobian = np.concatenate([in_rows(taus, unit[taus]), by_a + by_b])
        return np.concatenate([tau[taus], correlations]), jacobian
