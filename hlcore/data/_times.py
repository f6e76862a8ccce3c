"""The time column, which holds numbers or dates. Day and month are never guessed."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from hlcore._arrays import Array
from hlcore._errors import DataError, listed
from hlcore.data._numbers import NumberReader
from hlcore.data._roles import folded, named_column
from hlcore.data._table import Table, cell_text
from hlcore.model._data_format import DataFormat

_SECONDS = {"minute": 60, "hour": 3600, "day": 86400, "week": 7 * 86400, "year": 365.25 * 86400}
_UNITS = _SECONDS | {"min": 60, "h": 3600, "hr": 3600, "d": 86400, "wk": 7 * 86400}
_DATE = re.compile(
    r"\d{1,4}([-/.] ?)\d{1,2}\1\d{1,4}(?![\d.,])|.*\b\d{0,2}[A-Za-z]{3}.*\d\d", re.ASCII
)
_ORDERS = ("%d/%m/", "%m/%d/", "%d/%b/", "%d/%B/", "%b/%d/", "%B/%d/")
_FORMATS = ("%Y/%m/%d", *(order + year for order in _ORDERS for year in ("%Y", "%y")), "%y/%m/%d")
_CLOCK = re.compile(r"[ T]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([AaPp][Mm])?$")


def read_times(reader: NumberReader, column: str, subject: Array, settings: DataFormat) -> Array:
    """Each row's time, from its subject's baseline where there are dates or one is named."""
    table = reader.table
    is_dated = settings.date_format is not None or _holds_dates(table, column)
    if not is_dated and folded(column).endswith("date"):
        raise DataError(
            f"Column {column!r} holds numbers, not dates. If they are like 20240131, set [data] "
            'date_format = "%Y%m%d". If they are Excel\'s day numbers, format them as dates. If '
            "they are times, rename the column."
        )
    first = table.cells(column).dropna().head(1).tolist()
    if not is_dated and first and re.fullmatch(r"(.* days? )?\d+:\d\d.*", cell_text(first[0])):
        raise DataError(
            f"Column {column!r} holds clock times or durations, such as {cell_text(first[0])!r}. "
            "Give the elapsed time as a number, or the date and the time together in one column."
        )
    columns = [column]
    if settings.baseline is not None:
        columns.append(named_column(settings.baseline, table.names, "[data] baseline"))
    clocks = (
        _seconds(table, columns, settings) if is_dated else [reader.numbers(k) for k in columns]
    )
    if not is_dated and settings.baseline is None:
        return clocks[0]

    by_subject = pd.Series(clocks[-1]).groupby(subject)
    origin = by_subject.transform("min").to_numpy()
    if settings.baseline is not None:
        table.fault(clocks[1] > origin, columns[1], "differs from the subject's other baselines.")
        table.fault(
            np.isnan(origin) & table.is_blank(columns[1]),
            columns[1],
            "leaves the subject no baseline.",
        )
    if not is_dated:
        return clocks[0] - origin
    unit = (settings.time_unit or "day").casefold().removesuffix("s")
    if unit not in _UNITS:
        raise DataError(
            f"Dates cannot be counted in {settings.time_unit!r}, only in: {listed(_SECONDS)}."
        )
    start = f"column {columns[1]!r}" if columns[1:] else "each subject's first row"
    table.notes.append(f"Dates in {column!r} are counted in units of one {unit} from {start}.")
    return (clocks[0] - origin) / _UNITS[unit]


def _holds_dates(table: Table, column: str) -> bool:
    cells = table.cells(column)
    if cells.dtype.kind in "fiubM":
        return bool(cells.dtype.kind == "M")
    sample = cells.dropna().iloc[:200].tolist()
    dates = [
        isinstance(cell, datetime.date) or bool(_DATE.match(cell_text(cell))) for cell in sample
    ]
    return 2 * sum(dates) > len(dates) and not np.isnan(_by_any_format(sample)).all()


def _seconds(table: Table, columns: list[str], settings: DataFormat) -> list[Array]:
    """The columns share one format, so that either may settle the order of day and month."""
    found = [table.distinct(column) for column in columns]
    cells = [cell for _, distinct in found for cell in distinct]
    if settings.date_format is not None:
        try:
            seconds = _in_seconds(
                pd.Series([_typed(cell) for cell in cells], dtype=object), settings.date_format
            )
        except (ValueError, re.error) as error:
            raise DataError(f"[data] date_format is not a format: {error}") from None
    else:
        seconds = _unambiguous(cells, columns[0])
    result, start = [], 0
    for column, (codes, distinct) in zip(columns, found, strict=True):
        result.append(np.append(seconds[start : start + len(distinct)], np.nan)[codes])
        table.fault(np.isnan(result[-1]) & (codes >= 0), column, "is not a date like the others.")
        start += len(distinct)
    return result


def _unambiguous(cells: list[Any], column: str) -> Array:
    readings = _by_any_format(cells)
    if not any(re.match(r"\d\d-\d\d?-", cell_text(cell)) for cell in cells):
        readings = readings[:-1]  # a short year comes first only between hyphens
    counts = np.isfinite(readings).sum(axis=1)
    best, *rivals = np.flatnonzero(counts == counts.max())
    for rival in rivals:
        if len(differing := np.flatnonzero(np.abs(readings[rival] - readings[best]) > 0)):
            example = cell_text(cells[differing[0]])
            mark = next((character for character in example if not character.isalnum()), "/")
            first, second = (_FORMATS[k].replace("/", mark) for k in (best, rival))
            raise DataError(
                f"In column {column!r}, dates such as {example!r} have more than one reading. "
                f'Under [data], set date_format = "{first}" or "{second}".'
            )
    return readings[best]


def _typed(cell: Any) -> Any:
    return cell if isinstance(cell, datetime.date) else cell_text(cell)


def _in_seconds(cells: pd.Series, layout: str) -> Array:
    stamps = pd.to_datetime(cells, format=layout, errors="coerce", utc=True)
    return (stamps - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(dtype=float, copy=True)


def _by_any_format(cells: list[Any]) -> Array:
    """Seconds since 1970 under each of `_FORMATS`, whatever the punctuation, or NaN."""
    typed = [_typed(cell) for cell in cells]
    # Real dates and ISO 8601 have one meaning, beside any format.
    is_plain = [
        not isinstance(cell, str) or bool(re.match(r"\d{4}-\d\d-\d\d", cell)) for cell in typed
    ]
    plain = _in_seconds(
        pd.Series(typed, dtype=object).where(np.array(is_plain, dtype=bool)), "ISO8601"
    )
    days, clock = [""] * len(cells), np.zeros(len(cells))
    for position in np.flatnonzero(np.isnan(plain)):
        cell = str(typed[position])
        if time := _CLOCK.search(cell):
            hour = int(time[1]) % 12 + 12 * (time[4].lower() == "pm") if time[4] else int(time[1])
            clock[position] = 3600 * hour + 60 * int(time[2]) + float(time[3] or 0)
            cell = cell[: time.start()]
        days[position] = "/".join(re.findall(r"\d+|[^\W\d]+", cell))
    written = pd.Series(days, dtype=object)
    return np.fmax([_in_seconds(written, layout) + clock for layout in _FORMATS], plain)
