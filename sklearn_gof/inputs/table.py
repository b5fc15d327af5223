"""Rows and columns of arrays, sparse matrices, and pandas and polars frames."""

import datetime
import sys
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from ..numerics import Array, Rows

_TYPES = {
    "duration": ("timedelta", "duration"),
    "date": ("date", "period", "timestamp"),
    "flag": ("bool",),
    "category": ("categor", "enum"),
    "text": ("str", "<u"),
}


def _is_frame(X: Any, library: str) -> bool:
    return library in sys.modules and isinstance(X, sys.modules[library].DataFrame)


def as_table(X: Any) -> Any:
    """A frame, CSR matrix or 2-D array, in double precision. ``X`` is never changed."""
    if type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2 and X.size:
        return X
    if _is_frame(X, "pandas") or _is_frame(X, "polars"):
        if 0 in X.shape:
            raise ValueError(f"X is empty: its shape is {X.shape}. Pass at least one column.")
        if len(set(X.columns)) < X.shape[1]:
            raise ValueError("X has repeated column names. Give each column its own name.")
        kinds = zip(X.columns, X.dtypes, strict=True)
        single = [name for name, kind in kinds if str(kind).lower() in ("float16", "float32")]
        if not single:
            return X
        if _is_frame(X, "pandas"):
            return X.astype(dict.fromkeys(single, "float64"))
        return X.cast(dict.fromkeys(single, sys.modules["polars"].Float64))
    if sparse.issparse(X):
        return check_array(X, accept_sparse="csr", dtype=np.float64, ensure_all_finite=False)
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float), np.nan)
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        X = np.asarray(X, dtype=object)  # or NumPy turns the numbers into text too
    X = check_array(X, dtype=None, ensure_all_finite=False)
    return X.astype(np.float64, copy=False) if X.dtype.kind == "f" else X


def column_names(X: Any) -> list[str]:
    """The user's names, or x0, x1, ... where there are none."""
    if hasattr(X, "columns"):
        return [str(name) for name in X.columns]
    return [f"x{j}" for j in range(X.shape[1])]


def column_positions(X: Any, columns: Any, argument: str) -> list[int]:
    """Positions of columns given as names, positions, a mask or a slice."""
    names = column_names(X)
    if isinstance(columns, slice):
        return list(range(len(names)))[columns]
    columns = [columns] if isinstance(columns, str | Integral) else list(columns)
    if len(columns) == len(names) and all(isinstance(c, bool | np.bool_) for c in columns):
        return np.flatnonzero(columns).tolist()
    positions = []
    for column in columns:
        if isinstance(column, str) and column in names:
            positions.append(names.index(column))
        elif isinstance(column, int | np.integer) and -len(names) <= column < len(names):
            positions.append(int(column) % len(names))
        else:
            raise ValueError(
                f"{argument} names {column!r}, which is not a column of X. Use a position below "
                f"{len(names)} or one of {names[:20]}."
            )
    return list(dict.fromkeys(positions))


def take_rows(X: Any, rows: Rows) -> Any:
    """Rows by position, whatever the frame's index."""
    return X.iloc[rows] if _is_frame(X, "pandas") else X[rows]


def take_columns(X: Any, positions: list[int]) -> Any:
    """Columns by position."""
    return X.iloc[:, positions] if _is_frame(X, "pandas") else X[:, positions]


def roll_column(X: Any, position: int) -> Any:
    """A copy in which one column has moved down a row, and so is out of step with the rest."""
    rows = np.roll(np.arange(X.shape[0]), 1)
    if _is_frame(X, "polars"):
        return X.with_columns(X.to_series(position).gather(rows))
    if _is_frame(X, "pandas"):
        X = X.copy()
        X[X.columns[position]] = X.iloc[rows, position].array
        return X
    if sparse.issparse(X):
        parts = [X[:, :position], X[rows][:, [position]], X[:, position + 1 :]]
        return sparse.hstack(parts, format="csr")
    X = X.copy()
    X[:, position] = X[rows, position]
    return X


class Column(NamedTuple):
    """Floats with NaN where missing, or, if ``categorical``, text with None where missing."""

    values: Array
    categorical: bool


def read_column(X: Any, position: int) -> Column:
    """One column as numbers or as categories. Dates and durations become days."""
    if sparse.issparse(X):
        return Column(X[:, [position]].toarray().ravel(), False)
    if _is_frame(X, "pandas"):
        series = X.iloc[:, position]
        categorical = str(series.dtype) == "category"
        if series.dtype.kind in "biuf" and not categorical:
            return Column(series.to_numpy(dtype=float, na_value=np.nan), False)
        if str(series.dtype).startswith(("datetime64", "timestamp")) and series.dt.tz is not None:
            series = series.dt.tz_convert(None)
        if str(series.dtype).startswith("period"):
            series = series.dt.to_timestamp()
        if categorical:  # by codes, or one NaN would turn the label 2 into 2.0
            labels = np.append(
                series.cat.categories.to_numpy(dtype=object).astype(str), np.array(None)
            )
            return Column(labels[series.cat.codes.to_numpy()], True)
        values = np.asarray(series)
        if values.dtype.kind not in "mM":
            values = np.where(series.isna(), np.array(None), series.to_numpy(dtype=object))
        return _interpret(values)
    return _interpret(
        X.to_series(position).to_numpy() if _is_frame(X, "polars") else X[:, position]
    )


def _interpret(values: Array) -> Column:
    if values.dtype.kind in "biuf":
        return Column(values.astype(float, copy=False), False)
    if values.dtype.kind in "mM":
        elapsed = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
        return Column(elapsed / np.timedelta64(1, "D"), False)
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported. Split it into real and imaginary columns.")
    missing = missing_objects(values)
    kinds = set(map(type, values[~missing]))
    values = np.where(missing, np.array(None), values)
    if all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
        return Column(values.astype(float), False)
    if all(issubclass(kind, datetime.date) for kind in kinds):
        return _interpret(values.astype("datetime64[us]"))
    if any(issubclass(kind, dict | list | set | np.ndarray) for kind in kinds):
        raise TypeError(
            "Each cell of the X argument must be a string, a date or a real number, not a "
            "container. Expand that column, or leave it out with covariates=."
        )
    return Column(np.where(missing, np.array(None), values.astype(str)), True)


def missing_objects(values: Array) -> Array:
    """Where an array of objects holds None, NaN or one of pandas' markers."""
    markers = ("NoneType", "NAType", "NaTType")
    if set(map(type, values)) <= {str}:
        return np.zeros(len(values), dtype=bool)
    flags = [type(v).__name__ in markers or (isinstance(v, Real) and v != v) for v in values]
    return np.array(flags, dtype=bool)


def is_missing(values: Array) -> Array:
    """Where an array holds NaN, None or one of pandas' markers."""
    if values.dtype.kind == "O":
        return missing_objects(values.ravel()).reshape(values.shape)
    return values != values


def is_numeric(X: Any) -> bool:
    """Whether every column is stored as numbers or booleans."""
    if _is_frame(X, "pandas"):
        return all(kind.kind in "biuf" for kind in X.dtypes)
    if _is_frame(X, "polars"):
        return all(kind.is_numeric() or str(kind) == "Boolean" for kind in X.dtypes)
    return bool(X.dtype.kind in "biuf")


def label_types(X: Any) -> set[str]:
    """Which of "category" (a frame's own type) and "text" the table's columns hold."""
    if is_numeric(X):
        return set()
    kinds = [str(kind) for kind in X.dtypes] if _is_frame(X, "pandas") else [""] * X.shape[1]
    return {
        "category" if kind == "category" else "text"
        for j, kind in enumerate(kinds)
        if read_column(X, j).categorical
    }


def column_type(X: Any, position: int) -> str:
    """How the user has a column: "number", "flag", "date", "duration", "text" or "category"."""
    if is_numeric(X) and not hasattr(X, "columns"):
        return "number"
    column = take_columns(X, [position])
    stored = str(list(column.dtypes)[0] if hasattr(X, "columns") else column.dtype).lower()
    if stored == "object":
        values = np.asarray(column)[:, 0]
        stored = type(next(iter(values[~missing_objects(values)]), 0)).__name__.lower()
    for kind, starts in _TYPES.items():
        if stored.startswith(starts):
            return kind
    return "number"


def _frame_dtype(X: Any, position: int) -> Any:
    return list(take_columns(X, [position]).dtypes)[0] if hasattr(X, "columns") else None


def column_zone(X: Any, position: int) -> datetime.tzinfo | None:
    """The time zone of a frame's column of dates, if it has one."""
    kind = _frame_dtype(X, position)
    kind = getattr(kind, "pyarrow_dtype", kind)
    zone = getattr(kind, "tz", None) or getattr(kind, "time_zone", None)
    return ZoneInfo(zone) if isinstance(zone, str) else zone


def column_order(X: Any, position: int) -> list[str]:
    """The levels of a frame's ordered categorical or enum, in order. Other columns have none."""
    kind = _frame_dtype(X, position)
    is_ordered = getattr(kind, "ordered", _is_frame(X, "polars") and type(kind).__name__ == "Enum")
    return list(map(str, getattr(kind, "categories", ()))) if is_ordered else []


def show_value(value: float, kind: str, zone: datetime.tzinfo | None = None) -> str:
    """A number from ``read_column`` as the user would write it."""
    if zone is not None:
        epoch = datetime.datetime.fromtimestamp(0, datetime.timezone.utc)
        return str((epoch + datetime.timedelta(seconds=round(value * 86_400))).astimezone(zone))
    if kind == "date":
        moment = np.datetime64(round(value * 86_400), "s")
        return (
            str(moment.astype("datetime64[D]"))
            if value == round(value)
            else str(moment).replace("T", " ")
        )
    if kind == "flag":
        return str(bool(value))
    text = (
        np.format_float_positional(value, 14, fractional=False, trim="-")
        if 1e-6 < abs(value) < 1e15
        else f"{value:g}"
    )
    return f"{text} days" if kind == "duration" else text


def round_between(low: float, high: float, kind: str = "number") -> float:
    """A short number that is at least ``low`` and below ``high``."""
    if low == round(low) and (kind == "date" or high - low <= 1):
        return float(low)
    start = 0 if kind == "date" else -int(np.log10(max(abs(low), abs(high)))) - 1
    for digits in range(start, start + 17):
        if low <= (value := round(float(low + high) / 2, digits)) < high:
            return value + 0.0
    return float(low)
