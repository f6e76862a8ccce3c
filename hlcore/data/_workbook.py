"""An xlsx workbook to a Table. openpyxl parses."""

import io
import warnings
import zipfile
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from hlcore._errors import DataError, listed, suggestion
from hlcore.data._delimited import HEADER_SEARCH_LINES
from hlcore.data._roles import header_score
from hlcore.data._table import Table, header_names
from hlcore.model._data_format import DataFormat

MAX_UNPACKED_BYTES = 256 << 20
MAX_WORKBOOK_CELLS = 20_000_000


def read_workbook(content: bytes, settings: DataFormat) -> Table:
    try:
        import openpyxl
    except ImportError:
        raise DataError("Reading xlsx needs openpyxl: install hlcore's xlsx extra.") from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise DataError(
                    f"The workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} "
                    "MiB. Save the sheet as CSV."
                )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return _read_sheet(*_find_sheet(book, settings))
    except DataError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise DataError(f"The file is not a readable xlsx workbook: {error}") from None


def _find_sheet(book: Any, settings: DataFormat) -> tuple[Any, int, list[str]]:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if settings.sheet is not None:
        if settings.sheet not in sheets:
            raise DataError(
                f"There is no sheet {settings.sheet!r}. {suggestion(settings.sheet, sheets)}"
            )
        sheets = {settings.sheet: sheets[settings.sheet]}
    headers = []
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some programs state them wrongly
        rows = [
            header_names(row)
            for row in islice(sheet.iter_rows(values_only=True), HEADER_SEARCH_LINES)
        ]
        ranks = [(header_score(row, settings), sum(map(bool, row))) for row in rows]
        if ranks:
            index = ranks.index(max(ranks))
            headers.append((ranks[index], sheet, index, rows[index]))
    if not headers:
        raise DataError("The workbook is empty.")
    if len(rivals := [sheet.title for rank, sheet, _, _ in headers if rank[0] >= 2]) > 1:
        raise DataError(
            f"Each of the sheets {listed(map(repr, rivals))} could hold the data. Choose with "
            f'sheet = "{rivals[0]}" under [data].'
        )
    return max(headers, key=lambda header: header[0])[1:]


def _read_sheet(sheet: Any, header_index: int, names: list[str]) -> Table:
    rows = []
    for row in sheet.iter_rows(min_row=header_index + 2, max_col=len(names), values_only=True):
        rows.append(row)
        if len(rows) * len(names) > MAX_WORKBOOK_CELLS:
            raise DataError(
                f"The sheet is past the limit of {MAX_WORKBOOK_CELLS:,} cells. Save it as CSV."
            )
    frame = pd.DataFrame(rows, columns=range(len(names))).infer_objects()
    return Table(frame, names, np.arange(len(rows)) + header_index + 2, "row")
