"""Python's end of the R package.

What reticulate converts depends on its version and on those of NumPy and pandas. So only lists,
numbers and text cross, as dicts with a `kind` that says how to build the value again.
"""

import math
import pydoc
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

# R's working folder comes first on the path, and a checkout in it would hide the installed package.
_whole_path, sys.path = sys.path, [folder for folder in sys.path if folder]
try:
    import hlcore
finally:
    sys.path = _whole_path

_LARGEST_WHOLE = 2**53  # that a double holds exactly
_LARGEST_R_INTEGER = 2**31 - 1
_SECONDS_A_DAY = 86_400
_ERROR_CODES = {
    hlcore.DataError: "data_error",
    hlcore.ModelError: "model_error",
    hlcore.InputError: "input_error",
}


def call(function: Callable[..., Any], arguments: list[Any], names: list[str]) -> dict[str, Any]:
    """The result or the error, and the warnings. An argument whose name is "" is positional."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hlcore.HlcoreWarning)
        try:
            pairs = [(name, from_r(each)) for name, each in zip(names, arguments, strict=True)]
            result = function(*(v for k, v in pairs if not k), **{k: v for k, v in pairs if k})
            answer = {"result": to_r(result)}
        except Exception as error:
            code = _ERROR_CODES.get(type(error), "python_error")
            kind = f"{type(error).__name__}: " if code == "python_error" else ""
            answer = {"error": {"code": code, "message": f"{kind}{error}"}}
    answer["warnings"] = [
        {"code": getattr(each.message, "code", "python_warning"), "message": str(each.message)}
        for each in caught
    ]
    return answer


def member(owner: Any, name: str) -> Any:
    if name.startswith("_") or not hasattr(owner, name):
        raise hlcore.InputError(f"{getattr(owner, '__name__', 'This object')} has no {name!r}.")
    return getattr(owner, name)


def members(owner: Any) -> list[str]:
    return [name for name in getattr(owner, "__all__", dir(owner)) if not name.startswith("_")]


def described(value: Any) -> str:
    if callable(value):
        return pydoc.plain(pydoc.render_doc(value, title="%s"))
    return str(value)


def from_r(sent: Mapping[str, Any]) -> Any:
    match sent["kind"]:
        case "object":
            return sent["value"]
        case "list":
            items = [from_r(each) for each in sent["items"]]
            return _named(items, sent["names"])
        case "frame":
            columns = [_series(each) for each in sent["columns"]]
            frame = pd.DataFrame(dict(enumerate(columns))).set_axis(sent["names"], axis=1)
            frame.index = pd.Index(sent["row_names"])
            frame.attrs = from_r(sent["attrs"]) or {}
            return frame.set_index(sent["index"]) if sent["index"] else frame
    items = [_plain(cell) for cell in _series(sent).tolist()]
    return items[0] if sent["is_scalar"] else _named(items, sent["names"])


def _named(items: list[Any], names: list[str] | None) -> Any:
    return items if names is None else dict(zip(names, items, strict=True))


def _plain(cell: Any) -> Any:
    """R writes 1 for both kinds of number, and an int does wherever a float is asked for."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) <= _LARGEST_WHOLE:
        return int(cell)
    return None if pd.isna(cell) else cell


def _series(sent: Mapping[str, Any]) -> pd.Series:
    kind, values = sent["kind"], pd.Series(sent["values"], dtype=object)
    is_missing = np.array(sent["is_missing"], dtype=bool)
    if kind == "factor":
        codes = np.where(is_missing, -1, values.to_numpy(int) - 1)
        return pd.Series(pd.Categorical.from_codes(codes, sent["levels"], sent["ordered"]))
    if kind == "character":
        return values.mask(is_missing, None)
    if kind in ("integer", "logical"):
        return values.astype("Int64" if kind == "integer" else "boolean").mask(is_missing)
    numbers = values.astype(float).mask(is_missing)
    if kind == "date":
        return pd.to_datetime(numbers, unit="D")
    if kind == "time":
        return pd.to_datetime(numbers, unit="s", utc=True).dt.tz_convert(sent["zone"])
    return pd.to_timedelta(numbers, unit="s") if kind == "duration" else numbers


def to_r(value: Any) -> dict[str, Any]:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None:
        return {"kind": "null"}
    if _is_cell(value):
        return _vector(pd.Series([value]))
    if isinstance(value, pd.DataFrame):
        return _frame(value)
    if (figure := _figure_of(value)) is not None:
        return {"kind": "figure", "value": figure}
    if isinstance(value, np.ndarray):
        shape = list(value.shape) if value.ndim > 1 else None
        return _vector(pd.Series(value.ravel(order="F"))) | {"shape": shape}
    if isinstance(value, Mapping | pd.Series):
        return _collection([v for _, v in value.items()]) | {"names": list(map(str, value.keys()))}
    if isinstance(value, list | tuple):
        return _collection(list(value))
    kind = "function" if callable(value) else "object"
    return {"kind": kind, "value": value, "class": type(value).__name__.lower()}


def _is_cell(value: Any) -> bool:
    return isinstance(value, str | int | float | np.generic)


def _collection(items: list[Any]) -> dict[str, Any]:
    """A vector where R can hold the items in one, and else a list."""
    kinds = {(isinstance(item, str), isinstance(item, bool)) for item in items}
    if len(kinds) == 1 and all(map(_is_cell, items)):
        return _vector(pd.Series(items))
    return {"kind": "list", "items": [to_r(item) for item in items]}


def _frame(frame: pd.DataFrame) -> dict[str, Any]:
    index = [name for name in frame.index.names if name and name not in frame.columns]
    has_labels = not index and frame.index.dtype.kind not in "iu"
    flat = frame.reset_index(index) if index else frame
    return {
        "kind": "frame",
        "columns": [_vector(column) for _, column in flat.items()],
        "column_names": [str(name) for name in flat.columns],
        "row_names": [str(label) for label in frame.index] if has_labels else None,
        "index": index,
        "attrs": to_r(frame.attrs or None),
    }


def _vector(cells: pd.Series) -> dict[str, Any]:
    kind, values, facts = _as_r_holds(cells.infer_objects())
    return {"kind": kind, "values": values, "is_missing": cells.isna().tolist(), **facts}


def _as_r_holds(cells: pd.Series) -> tuple[str, list[Any], dict[str, Any]]:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        levels = [str(level) for level in cells.cat.categories]
        facts = {"levels": levels, "ordered": bool(cells.cat.ordered)}
        return "factor", (cells.cat.codes.astype(int) + 1).tolist(), facts
    if cells.dtype.kind == "m":
        return "duration", cells.dt.total_seconds().tolist(), {}
    if cells.dtype.kind == "M":
        seconds = (cells - pd.Timestamp(0, tz=cells.dt.tz)).dt.total_seconds()
        if cells.dt.tz is None and not (seconds % _SECONDS_A_DAY > 0).any():
            return "date", (seconds / _SECONDS_A_DAY).tolist(), {}
        return "time", seconds.tolist(), {"zone": str(cells.dt.tz or "UTC")}
    held = pd.api.types.infer_dtype(cells)
    if held in ("boolean", "empty"):
        return "logical", cells.astype("boolean").fillna(False).tolist(), {}
    if held in ("integer", "floating", "mixed-integer-float"):
        numbers = cells.to_numpy(float, na_value=math.nan)
        if held != "integer" or not (np.abs(numbers) > _LARGEST_WHOLE).any():
            is_integer = held == "integer" and not (np.abs(numbers) > _LARGEST_R_INTEGER).any()
            return "integer" if is_integer else "double", numbers.tolist(), {}
    texts = [", ".join(map(str, k)) if isinstance(k, list | tuple) else str(k) for k in cells]
    return "character", texts, {}


def _figure_of(value: Any) -> Any:
    first = value.flat[0] if isinstance(value, np.ndarray) and value.size else value
    return first.figure if type(first).__module__.startswith("matplotlib") else None


def write_pixels(figure: Any, path: str, width: float, height: float, dpi: float) -> list[int]:
    """Draws at this size in inches, as bytes of red, green, blue and opacity. Gives the shape."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    sys.modules["matplotlib.pyplot"].close(figure)
    # A small device shows the whole figure smaller, as its text would otherwise overlap.
    scale = max(1, *(figure.get_size_inches() / (width, height)))
    figure.set_size_inches(width * scale, height * scale)
    figure.set_dpi(dpi / scale)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())
    pixels.tofile(path)
    return list(pixels.shape[:2])
