"""Any source to a Table. A file is known by its first bytes, whatever its name."""

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hlcore._errors import DataError, listed
from hlcore._files import FilePath, read_bytes
from hlcore.data._delimited import read_delimited
from hlcore.data._frames import as_pandas, table_from_frame
from hlcore.data._table import Table
from hlcore.data._workbook import read_workbook
from hlcore.model._data_format import DataFormat

MAX_FILE_BYTES = 1 << 30

_Reader = Callable[[io.BytesIO], Any]


def _by_readstat(function: str, stream: io.BytesIO) -> pd.DataFrame:
    import pyreadstat

    options = (
        {"apply_value_formats": True, "formats_as_category": False} if "sav" in function else {}
    )
    return getattr(pyreadstat, function)(stream, **options)[0]


def _from_r(stream: io.BytesIO) -> pd.DataFrame:
    """The one data frame that a file of R holds. Nothing in it is run."""
    import rdata

    def dates(days: Any, _: object) -> Any:
        return pd.to_datetime(np.ma.filled(days.astype(float), np.nan), unit="D")

    def moments(seconds: Any, _: object) -> Any:
        return pd.to_datetime(np.ma.filled(seconds.astype(float), np.nan), unit="s")

    makers = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates, "POSIXct": moments}
    with warnings.catch_warnings(action="ignore"):  # of classes that it has no match for
        found = rdata.conversion.convert(rdata.parser.parse_data(stream.getvalue()), makers)
    objects = found if isinstance(found, dict) else {"": found}
    frames = {str(name): k for name, k in objects.items() if isinstance(k, pd.DataFrame)}
    if len(frames) != 1:
        held = f"several data frames, {listed(frames)}" if frames else "no data frame"
        raise ValueError(f"it holds {held}. Save one with saveRDS.")
    return next(iter(frames.values())).reset_index(drop=True)


_R_FILE = rb"RD[XA]\d\n|X\n\x00\x00"
# By its first bytes: a file's kind, its reader, and the extra that this needs.
_READABLE: dict[bytes, tuple[str, _Reader, str]] = {
    rb"PAR1\x15|PAR1.*\x00": ("parquet", pd.read_parquet, "arrow"),
    rb"ARROW1\x00|FEA1": ("Arrow", pd.read_feather, "arrow"),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": ("Stata", pd.read_stata, ""),
    rb"\x00{12}\xc2\xea\x81\x60": ("SAS", partial(_by_readstat, "read_sas7bdat"), ""),
    rb"HEADER RECORD\*{7}LIB": ("SAS transport", partial(_by_readstat, "read_xport"), ""),
    rb"\$FL[23]": ("SPSS", partial(_by_readstat, "read_sav"), ""),
    _R_FILE: ("R", _from_r, "rdata"),
}
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_EXPORT = "Export the table as CSV, or pass a DataFrame."
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old or a protected Excel file. Save it as xlsx or CSV.",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": (
        "compressed. Unpack it, or pass a DataFrame."
    ),
    rb"\x89HDF": f"an HDF5 file. {_EXPORT}",
    rb"MATLAB \d": f"a MATLAB file. {_EXPORT}",
    rb"SQLite format 3": f"an SQLite database. {_EXPORT}",
    rb"\x93NUMPY": f"a NumPy file. {_EXPORT}",
    rb"\x80[\x02-\x05]": f"a Python pickle, which is never opened, as it can run code. {_EXPORT}",
    rb"%PDF-": f"a PDF document, not text. {_EXPORT}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*": "an image, not text or a table.",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis": "an OpenDocument file. Save it as xlsx.",
}


class KeptFile(os.PathLike[str]):
    """A file that many models will read. It is parsed once for each way of reading it."""

    def __init__(self, path: FilePath) -> None:
        self._path, self._tables = os.fspath(path), dict[str, Table]()

    def __fspath__(self) -> str:
        return self._path

    def table(self, settings: DataFormat, check_header: Callable[[list[str]], object]) -> Table:
        if (key := repr(settings)) not in self._tables:
            self._tables[key] = open_table(self._path, settings, check_header)
        return self._tables[key].twin()


def open_table(
    source: Any, settings: DataFormat, check_header: Callable[[list[str]], object] = len
) -> Table:
    """`check_header` may raise for a text file's header, which explains more than its rows."""
    if isinstance(source, KeptFile):
        return source.table(settings, check_header)
    if (frame := as_pandas(source)) is not None:
        return table_from_frame(frame)
    content = _unpacked_if_of_r(read_bytes(source, MAX_FILE_BYTES, DataError), source)
    head = content[:128]
    for signature, (kind, read, extra) in _READABLE.items():
        if re.match(signature, head, re.S):
            return table_from_frame(_read_binary(content, f"The {kind} file {source}", read, extra))
    for signature, what in _UNREADABLE.items():
        if re.match(signature, head, re.S):
            raise DataError(f"{source} is {what}")
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, settings)
    return read_delimited(content, settings, check_header)


def _unpacked_if_of_r(content: bytes, source: object) -> bytes:
    """R compresses what it saves."""
    for opener in (opener for start, opener in _OPENERS.items() if content.startswith(start)):
        with (
            suppress(OSError, EOFError, lzma.LZMAError, zlib.error),
            opener(io.BytesIO(content)) as stream,
        ):
            if re.match(_R_FILE, head := stream.read(8)):
                content = head + stream.read(MAX_FILE_BYTES)
    if len(content) > MAX_FILE_BYTES:
        raise DataError(f"{source} unpacks to more than {MAX_FILE_BYTES >> 30} GiB.")
    return content


def _read_binary(content: bytes, description: str, read: _Reader, extra: str) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # from the arithmetic on a damaged file
            return read(io.BytesIO(content))
    except ImportError as error:
        cure = f"install hlcore's {extra} extra" if extra else str(error)
        raise DataError(f"{description} needs another package: {cure}.") from None
    except Exception as error:  # these readers let through whatever a damaged file leads to
        raise DataError(f"{description} cannot be read: {error}") from None
