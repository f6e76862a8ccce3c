"""What a file's columns hold, which every guess of a role rests on."""

from functools import cache

import numpy as np
import pandas as pd

from hlcore._arrays import Array
from hlcore.data._numbers import NumberReader
from hlcore.data._table import Table
from hlcore.model._data_format import DataFormat

_MOSTLY = 0.8  # of a column's cells, which must be numbers for it to hold measurements


class Survey:
    """A table with a row for each visit. `columns` are those that have no role yet."""

    def __init__(self, table: Table, settings: DataFormat) -> None:
        self.table, self.reader = table, NumberReader(table, settings.decimal)
        self._labelled, self._read = cache(table.labels), cache(self.reader.read)
        self.columns = [
            name
            for name in table.names
            if name and name not in table.repeated and name not in settings.ignore
        ]
        self.subject = np.zeros(len(table), dtype=np.int32)
        self.time = np.zeros(len(table), dtype=np.int32)  # as codes

    def take(self, column: str) -> Array:
        self.columns = [name for name in self.columns if name != column]
        return self.codes(column)

    def codes(self, column: str) -> Array:
        return self._labelled(column)[0]

    def labels(self, column: str) -> list[str]:
        return self._labelled(column)[1]

    def values(self, column: str) -> Array:
        return self._read(column).value

    def is_numeric(self, column: str) -> bool:
        count = np.count_nonzero(~np.isnan(self.values(column)))
        return bool(count > _MOSTLY * (count + self._read(column).is_text.sum()))

    def varies_within_subjects(self, column: str) -> bool:
        known = self.codes(column) >= 0
        codes, subject = self.codes(column)[known], self.subject[known]
        one_of_each = np.zeros(len(self.table) + 1, codes.dtype)  # the last is for rows with no id
        one_of_each[subject] = codes
        return bool((one_of_each[subject] != codes).any())

    def repeats(self, column: str) -> float:
        """The share of its cells that stand in an earlier row too."""
        return float(1 - len(self.labels(column)) / max(int(np.sum(self.codes(column) >= 0)), 1))

    def together(self, column: str) -> float:
        """The share of its repeats that follow their like at once."""
        codes = self.codes(column)[self.codes(column) >= 0]
        return float(np.sum(np.diff(codes) == 0) / max(len(codes) - len(self.labels(column)), 1))

    def rises(self, column: str) -> float:
        """The share of its changes within a subject that are upwards."""
        known = ~np.isnan(values := self.values(column))
        steps = pd.Series(values[known]).groupby(self.subject[known]).diff()
        return float((steps > 0).sum() / max((steps.abs() > 0).sum(), 1))

    def is_counter(self, column: str) -> bool:
        """Whole numbers that rise and hardly repeat, as those of rows or samples do."""
        is_whole = not np.nansum(self.values(column) % 1)
        return is_whole and self.repeats(column) < 0.05 and self.rises(column) > 0.9

    def reaches_zero(self, column: str) -> float:
        """The share of subjects that have a 0 in it."""
        return float(pd.Series(self.values(column) == 0).groupby(self.subject).any().mean())

    def shared_visits(self, column: str | None = None) -> float:
        """The share of rows that repeat a subject and a time, and any `column` too."""
        keys = [self.subject, self.time, *([self.codes(column)] if column else [])]
        return float(pd.DataFrame(np.transpose(keys))[self.subject >= 0].duplicated().mean())

    def described(self, column: str) -> str:
        """What a column with no role holds."""
        count = len(self.labels(column))
        if count < 2:
            return "it holds one value" if count else "it is empty"
        if not self.varies_within_subjects(column):
            return f"{count:,} values, constant within subjects, so it could be a covariate"
        if not self.is_numeric(column):
            return f"{count:,} labels that vary within subjects"
        if self.is_counter(column):
            return "it counts rows or samples"
        if self.rises(column) > 0.95 and count > 2:
            return "it rises within subjects, like another clock"
        return f"{count:,} numbers that vary within subjects"
