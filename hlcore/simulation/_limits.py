"""The limits at which simulated values are censored, on every row."""

from typing import NamedTuple

import numpy as np

from hlcore._arrays import Array
from hlcore.data._binding import declared_limits
from hlcore.data._dataset import Dataset
from hlcore.model._model import Model


class Limits(NamedTuple):
    """By row, in the data's units, and NaN where there is none."""

    lower: Array
    upper: Array
    notes: tuple[str, ...]


def assay_limits(model: Model, data: Dataset) -> Limits:
    """A censored row keeps its own limit. Any other takes its known one, else the declared one,
    else the commonest among the observable's censored rows that would not have censored it."""
    sides, notes = [], []
    for side, sign in (("lower_limit", 1), ("upper_limit", -1)):
        limit = declared_limits(model, data.observable, side)
        if (known := getattr(data, side)) is not None:
            limit = np.where(np.isnan(known), limit, sign * np.fmax(sign * known, sign * limit))
        flagged = data.censored == sign
        limit[flagged] = data.value[flagged]
        for position in np.unique(data.observable[flagged]):
            mine = data.observable == position
            seen, counts = np.unique(data.value[mine & flagged], return_counts=True)
            if len(seen) > 1 and np.isnan(limit[mine]).any():
                notes.append(
                    f"The censored values of {data.observables[position]!r} have different limits "
                    f"and no {side} is declared. In simulations each keeps its own, and every "
                    "other row takes the commonest that would not have censored it."
                )
            for candidate in seen[np.argsort(-counts, kind="stable")][:100]:
                limit[mine & np.isnan(limit) & (sign * data.value >= sign * candidate)] = candidate
            limit[mine & np.isnan(limit)] = sign * np.min(sign * seen)
        sides.append(limit)
    return Limits(sides[0], sides[1], tuple(notes))
