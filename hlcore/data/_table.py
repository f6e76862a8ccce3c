"""Cells as they were found, with where each row came from, and the faults found in them."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from hlcore._arrays import Array
from hlcore._errors import DataError, counted, listed
from hlcore._findings import Finding, warn

Result = TypeVar("Result")

MAX_FAULTS_SHOWN, _CELLS_LOOKED_AT = 20, 1000
MISSING_WORDS = ("", ".", "NA", "N/A", "n/a", "na", "NaN", "nan", "NULL", "null", "#N/A", "<NA>")
_PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff"


def cell_text(cell: Any) -> str:
    """A cell as it would be typed, so that the number 7.0 is "7"."""
    if isinstance(cell, str):
        return cell.strip(_PADDING)
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell)


@dataclass
class Table:
    frame: pd.DataFrame  # its columns are numbered, and `names` names them
    names: list[str]
    lines: Array
    line_word: str = "line"
    missing: tuple[str, ...] = ()
    may_group_with_points: bool = False  # as files with semicolons do: 12.500 for 12500
    has_assumed_code_page: bool = False
    skipped: Counter[str] = field(default_factory=Counter)
    notes: list[Finding] = field(default_factory=list)
    id_column: str | None = None
    unevaluated: dict[str, list[int]] = field(default_factory=dict)  # formulas' rows, by column
    _faults: list[tuple[int, str]] = field(default_factory=list)
    _fault_count: int = 0
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False)  # of these very rows

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def repeated(self) -> set[str]:
        return {name for name, count in Counter(self.names).items() if count > 1}

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def twin(self) -> Self:
        """For another reading, with faults and notes of its own."""
        twin = replace(
            self, skipped=self.skipped.copy(), notes=list(self.notes), _faults=list(self._faults)
        )
        twin._known = self._known
        return twin

    def once(self, key: Hashable, work: Callable[[], Result]) -> Result:
        """What `work` finds in the cells, which is kept for this table and its twins."""
        if (key := (key, self.missing)) not in self._known:
            self._known[key] = work()
        return self._known[key]

    def cells(self, name: str) -> pd.Series:
        if name in self.repeated:
            raise DataError(f"There is more than one column named {name!r}. Rename or remove one.")
        return self.frame.iloc[:, self._positions[name]]

    def distinct(self, name: str) -> tuple[Array, list[Any]]:
        """Each row's position among the column's distinct cells, or -1 where it is missing."""
        return self.once(("distinct", name), lambda: self._factorised(name))

    def _factorised(self, name: str) -> tuple[Array, list[Any]]:
        try:
            codes, found = pd.factorize(self.cells(name))
        except TypeError:  # cells that cannot be hashed, such as lists
            codes, found = pd.factorize(self.cells(name).astype(str))
        cells = [cell.strip(_PADDING) if isinstance(cell, str) else cell for cell in found.tolist()]
        absent = {*MISSING_WORDS, *self.missing}
        numbers = pd.to_numeric(pd.Series(self.missing, dtype=object), errors="coerce").dropna()
        absent.update(numbers.tolist())
        gone = np.array([cell in absent for cell in cells] + [True])
        return (np.where(gone[codes], -1, codes) if gone[:-1].any() else codes), cells

    def labels(self, name: str) -> tuple[Array, list[str]]:
        """Like `distinct`, for the cells as text, in order of first appearance."""
        codes, labels = self.once(("labels", name), lambda: self._labelled(name))
        return codes.copy(), list(labels)

    def _labelled(self, name: str) -> tuple[Array, list[str]]:
        codes, cells = self.distinct(name)
        present = np.zeros(len(cells) + 1, dtype=bool)
        present[codes] = True
        index: dict[str, int] = {}
        merged = [
            index.setdefault(cell_text(cell), len(index)) if found else -1
            for cell, found in zip(cells, present.tolist(), strict=False)
        ]
        return np.array([*merged, -1], dtype=np.int32)[codes], list(index)

    def is_blank(self, name: str) -> Array:
        cells = self.cells(name)
        if cells.dtype.kind in "fiub":
            return cells.isna().to_numpy()
        return self.distinct(name)[0] < 0

    def drop(self, rows: Array, reason: str) -> None:
        if rows.any():
            self.skip(rows, reason)
            self.frame, self.lines = self.frame[~rows], self.lines[~rows]
            self._known = {}

    def skip(self, rows: Array, reason: str) -> None:
        if count := int(np.count_nonzero(rows)):
            self.skipped[reason] += count

    def caution(self, note: Finding) -> None:
        """Warn now, and keep the note for `hlcore check` and the report."""
        self.notes.append(note)
        warn(note)

    def fault(self, rows: Array, column: str, problem: str) -> None:
        """Record that the marked rows' cells are bad, to be reported with all the other causes."""
        if not len(found := np.flatnonzero(rows)):
            return
        self._fault_count += len(found)
        first, lines = found[0], self.lines[found]
        where = f"{self.line_word} {lines[0]}, column {column!r}"
        if self.id_column and not pd.isna(subject := self.cells(self.id_column).iloc[first]):
            where += f" (subject {cell_text(subject)[:60]})"
        shown = [
            "a missing value" if pd.isna(cell) is True else repr(cell_text(cell)[:60])
            for cell in self.cells(column).iloc[found[:_CELLS_LOOKED_AT]]
        ]
        text = f"{where}: {shown[0]} {problem}"
        if len(found) > 1:
            text += (
                f" The same holds for {counted(len(found) - 1, 'other cell')} "
                f"({listed(dict.fromkeys(shown[1:]))}), on {self.line_word} {listed(lines[1:])}."
            )
        self._faults.append((int(lines[0]), text))

    def raise_faults(self) -> None:
        if not self._faults:
            return
        shown = [text for _, text in sorted(self._faults)[:MAX_FAULTS_SHOWN]]
        if len(self._faults) > len(shown):
            shown.append(f"and {counted(len(self._faults) - len(shown), 'more cause')}.")
        raise DataError(
            "\n  ".join([f"The data have {counted(self._fault_count, 'bad cell')}:", *shown])
        )


def header_names(cells: Iterable[Any]) -> list[str]:
    names = [" ".join(cell_text(cell).splitlines()) for cell in cells]
    if names:
        names[0] = names[0].lstrip("#@ ")  # NONMEM files often comment their header out
    return names


def plain_code(label: str) -> str:
    """A code with its spelling evened out, so that 1.0 is 1 and Left is left."""
    try:
        return f"{float(label.replace(',', '.').replace(chr(0x2212), '-')) + 0:.15g}"
    except ValueError:
        return label.casefold()
