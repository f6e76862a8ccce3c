"""Cells to numbers: decimal commas, thousands separators, `<50` and the words for undetected."""

import numbers
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hlcore._arrays import Array
from hlcore.data._table import Table

_BOUND = re.compile(r"(<=?|>=?|≤|≥)\s*(.*)", re.S)
_LIMIT_WORDS = ("lod", "llod", "loq", "lloq", "uloq", "ldl")
_SIDE_OF_WORD = dict.fromkeys(
    ("nd", "blq", "bloq", "bql", "blod", "bdl", "tnd", "neg", "negative", "undetectable",
     "undetected", "notdetected", "targetnotdetected"),
    1,
) | dict.fromkeys(("alq", "aloq"), -1)  # fmt: skip
_BLANK_GROUPS = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_MISSING_CODES = [-9, -88, -99, -888, -999, -8888, -9999, -99999]


class Reading(NamedTuple):
    value: Array  # NaN where missing, bad, or a word with no number
    side: Array  # 1 for `<50` or ND, -1 for `>750000`, else 0
    is_text: Array
    is_ambiguous: Array


def _spelled(cell: str) -> tuple[int, str]:
    """A cell's side of a limit, and what is left of it in plain characters."""
    side = 0
    if bound := _BOUND.fullmatch(cell):
        side, cell = 1 if bound[1][0] in "<≤" else -1, bound[2]
    word = re.sub(r"[\s._]", "", cell.casefold())
    if (side and word in _LIMIT_WORDS) or (not side and word in _SIDE_OF_WORD):
        return side or _SIDE_OF_WORD[word], ""
    return side, _BLANK_GROUPS.sub("", cell).replace("\u2212", "-") or "?"


def _meanings(text: str) -> dict[str, float]:
    """The number that the text stands for under each decimal mark that allows it."""
    return {
        mark: float(text.replace("." if mark == "," else ",", "").replace(",", "."))
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(text)
    }


def _shown_marks(meanings: Iterable[dict[str, float]]) -> list[str]:
    return [next(iter(options)) for options in meanings if len(options) == 1]


class NumberReader:
    """Reads 1,234 by the decimal mark that is stated, or that its column or else its file shows."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table, self._decimal = table, decimal

    def numbers(self, column: str, rows: Array | bool = True) -> Array:
        """A column of plain numbers. Anything else on the marked rows is recorded as a fault."""
        reading = self.read(column)
        self.report(column, reading._replace(is_text=reading.is_text | (reading.side != 0)), rows)
        return (
            np.where(reading.side == 0, reading.value, np.nan)
            if reading.side.any()
            else reading.value
        )

    def report(self, column: str, reading: Reading, rows: Array | bool) -> None:
        self.table.fault(
            reading.is_text & rows,
            column,
            "is not a number. If it means missing, list it in [data] missing.",
        )
        self.table.fault(
            reading.is_ambiguous & rows,
            column,
            'could hold a decimal mark or a thousands separator. Set [data] decimal to "." or ",".',
        )

    def read(self, column: str) -> Reading:
        cells = self.table.cells(column)
        if cells.dtype.kind in "fiub" and not self.table.missing:
            value = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
            infinite = np.isinf(value)
            value[infinite] = np.nan
            return Reading(
                value, np.zeros(len(value), np.int8), infinite, np.zeros(len(value), bool)
            )
        codes, distinct = self.table.distinct(column)
        key = "numbers", column, self._decimal, self.table.id_column
        reading = self.table.once(key, lambda: self._read_distinct(distinct))
        missing = (np.nan, 0, False, False)
        return Reading(
            *(
                np.append(a, np.array(b, a.dtype))[codes]
                for a, b in zip(reading, missing, strict=True)
            )
        )

    def _read_distinct(self, cells: list[Any]) -> Reading:
        count = len(cells)
        value = np.array(
            [cell if isinstance(cell, numbers.Number | np.bool_) else np.nan for cell in cells],
            dtype=float,
        )
        side, ambiguous, is_word = (
            np.zeros(count, np.int8),
            np.zeros(count, bool),
            np.zeros(count, bool),
        )
        texts = {k: cell for k, cell in enumerate(cells) if isinstance(cell, str)}
        if not self._points_are_doubtful(texts.values()):
            # The usual case, at the library's speed: only what it cannot read is looked at below.
            plain = pd.to_numeric(pd.Series(list(texts.values()), dtype=object), errors="coerce")
            value[list(texts)] = plain.to_numpy(dtype=float)
            texts = {k: texts[k] for k in np.flatnonzero(np.isnan(value)).tolist() if k in texts}
            mark: str | None = "."
        else:
            mark = self._decimal
        meanings = {}
        for k, cell in texts.items():
            side[k], text = _spelled(cell)
            is_word[k], meanings[k] = not text, _meanings(text)
        mark = mark or self._infer_mark(_shown_marks(meanings.values()))
        for k, options in meanings.items():
            if mark is not None:
                value[k] = options.get(mark, np.nan)
            elif len(set(options.values())) == 1:
                value[k] = options["."]
            else:
                ambiguous[k] = bool(options)
        value[np.isinf(value)] = np.nan
        return Reading(value, side, np.isnan(value) & ~is_word & ~ambiguous, ambiguous)

    def _points_are_doubtful(self, texts: Iterable[str]) -> bool:
        if self._decimal is not None:
            return self._decimal == ","
        if self.table.may_group_with_points:
            return True
        texts = list(texts)
        if any("," in text or text.count(".") > 1 for text in texts):
            return True
        return all(len(_meanings(text)) != 1 for text in texts) and "," in self._marks_in_file()

    def _infer_mark(self, shown: list[str]) -> str | None:
        if shown:
            return max(".,", key=shown.count)
        marks = self._marks_in_file()
        return next(iter(marks)) if len(marks) == 1 else None

    def _marks_in_file(self) -> set[str]:
        return self.table.once(("marks", self.table.id_column), lambda: _marks_in(self.table))


def _marks_in(table: Table) -> set[str]:
    marks = set()
    for position, name in enumerate(table.names):
        sample = table.frame.iloc[:10_000, position].dropna()
        if sample.dtype.kind == "f":
            if table.line_word == "line" and (sample % 1 != 0).any():
                marks.add(".")
        elif name != table.id_column:
            texts = {cell.strip() for cell in sample.tolist() if isinstance(cell, str)}
            marks.update(_shown_marks(_meanings(_spelled(k)[1]) for k in texts))
    return marks


def missing_codes(values: Array) -> list[str]:
    """Those such as -99 that stand far below all the other values."""
    if not len(coded := values[values <= -9]):
        return []
    coded = np.unique(coded[np.isin(coded, _MISSING_CODES)])
    least = np.nanmin(values[~np.isin(values, coded)], initial=0)
    return [f"{code:.0f}" for code in coded if code < 3 * least]
