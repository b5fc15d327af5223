"""Rows and columns of arrays, sparse matrices, and any frame that narwhals reads."""

import datetime
from copy import copy
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ..numerics import Array, Rows

# How a column of objects or of an array is stored, by the start of the name of its type.
_TYPES = {
    "duration": ("timedelta",),
    "date": ("date", "period", "timestamp"),
    "flag": ("bool",),
    "text": ("str", "<u"),
}
_FRAME_TYPES = {
    nw.Duration: "duration",
    nw.Date: "date",
    nw.Datetime: "date",
    nw.Boolean: "flag",
    nw.Categorical: "category",
    nw.Enum: "category",
    nw.String: "text",
}


def is_frame(X: Any) -> bool:
    """Whether the table is a data frame, and so has named columns."""
    if isinstance(X, np.ndarray):
        return False
    return nw.dependencies.is_pandas_dataframe(X) or nw.dependencies.is_into_dataframe(X)


def _frame(X: Any) -> Any:
    return nw.from_native(X, eager_only=True)


def _series(X: Any, position: int) -> Any:
    if nw.dependencies.is_pandas_dataframe(X):  # to wrap the frame is to look at all its columns
        return nw.from_native(X.iloc[:, position], series_only=True)
    return _frame(X)[:, position]


def _plain_numbers(X: Any, position: int) -> Array | None:
    """A pandas column that NumPy stores as numbers, which is read five times faster unwrapped."""
    is_pandas = not isinstance(X, np.ndarray) and nw.dependencies.is_pandas_dataframe(X)
    series: Any = X[X.columns[position]] if is_pandas else None
    stored = getattr(series, "dtype", None)
    return series.to_numpy() if isinstance(stored, np.dtype) and stored.kind in "iuf" else None


def row_labels(X: Any) -> Any:
    """The index of a frame or a series, or None if it has none."""
    own = nw.from_native(X, eager_only=True, allow_series=True, pass_through=True)
    return None if own is X else nw.maybe_get_index(own)


def without_index(X: Any) -> Any:
    """The table with its rows numbered from zero."""
    return nw.maybe_reset_index(_frame(X)).to_native() if is_frame(X) else X


def as_table(X: Any) -> Any:
    """A frame, CSR matrix or 2-D array, in double precision. ``X`` is never changed."""
    if type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2 and X.size:
        return X
    if nw.dependencies.is_polars_lazyframe(X):
        raise TypeError("X is a polars LazyFrame, which has no rows yet. Pass X.collect().")
    if is_frame(X) and _is_in_order(X):
        return X
    if is_frame(X):
        if 0 in X.shape:
            lacking = "columns" if X.shape[0] else "rows"
            raise ValueError(f"X is empty: it has no {lacking}. Check how it was selected.")
        try:
            frame = _frame(X)
        except nw.exceptions.DuplicateError:
            raise ValueError(
                "X has repeated column names. Give each column its own name."
            ) from None
        single = [n for n, kind in frame.schema.items() if kind.is_float() and kind != nw.Float64]
        doubled = (frame.get_column(name).cast(nw.Float64) for name in single)
        return frame.with_columns(doubled).to_native() if single else X
    if sparse.issparse(X):
        return check_array(X, accept_sparse="csr", dtype=np.float64, ensure_all_finite=False)
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float), np.nan)
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        X = np.asarray(X, dtype=object)  # or NumPy turns the numbers into text too
    X = check_array(X, dtype=None, ensure_all_finite=False)
    return X.astype(np.float64, copy=False) if X.dtype.kind == "f" else X


def _is_in_order(X: Any) -> bool:
    """Whether it is a pandas frame that ``as_table`` would not change, as is seen far faster so."""
    if not (nw.dependencies.is_pandas_dataframe(X) and X.size and X.columns.is_unique):
        return False
    return all(kind.kind != "f" or kind == np.float64 for kind in X.dtypes.tolist())


def check_columns(estimator: Any, X: Any) -> None:
    """Raise or warn unless a table has the columns that an estimator was fitted to.

    scikit-learn's own check costs more than a row's prediction, so it is left to name the fault.
    """
    names = getattr(estimator, "feature_names_in_", None)
    is_same = column_labels(X) == ([] if names is None else names.tolist())
    if not (is_same and X.shape[1] == getattr(estimator, "n_features_in_", None)):
        validate_data(estimator, X, skip_check_array=True, reset=False)


def copy_of(X: Any) -> Any:
    """A table that shares nothing with this one which could be changed in place."""
    return _frame(X).clone().to_native() if is_frame(X) else copy(X)


def is_reordered(values: Any, X: Any) -> bool:
    """Whether a series or a frame has the index of X in another order."""
    index, wanted = row_labels(values), row_labels(X)
    if index is None or wanted is None or len(index) != len(wanted) or index.equals(wanted):
        return False
    return bool(index.isin(wanted).all() and wanted.isin(index).all())


def identifier_columns(X: Any, positions: list[int], counts: Array) -> list[int]:
    """Those of these columns that hold text which differs in most rows.

    ``counts`` is the number of rows that each stands for.
    """
    if is_numeric(X):
        return []
    if not counts.all():
        X = take_rows(X, np.flatnonzero(counts))
    found = []
    for j in positions:
        if column_type(X, j) in ("text", "category"):
            n_levels = _series(X, j).n_unique() if is_frame(X) else len(set(X[:, j]))
            if identifies_rows(n_levels, counts.sum()):
                found.append(j)
    return found


def identifies_rows(n_levels: int, n_rows: float) -> bool:
    """Whether labels with so many levels are identifiers or free text, and no category."""
    return n_levels > max(20, n_rows / 2)


def column_names(X: Any) -> list[str]:
    """The user's names, or x0, x1, ... where there are none."""
    if is_frame(X):
        return list(map(str, column_labels(X)))
    names = getattr(X, "columns", None)  # ``Columns`` has them
    return names or [f"x{j}" for j in range(X.shape[1])]


def column_labels(X: Any) -> list[Any]:
    """A frame's own labels, which need not be text. Other tables have none."""
    if isinstance(X, np.ndarray):
        return []
    if nw.dependencies.is_pandas_dataframe(X):
        return X.columns.tolist()
    return _frame(X).columns if is_frame(X) else []


def column_positions(X: Any, columns: Any, argument: str) -> list[int]:
    """Positions of columns given as labels, positions, a mask or a slice.

    An integer is a label if some column has it. Otherwise it is a position, unless the frame has
    integer labels that could be taken for other positions.
    """
    names = column_names(X)
    if isinstance(columns, slice):
        return list(range(len(names)))[columns]
    if isinstance(columns, Positions):
        return list(columns)
    columns = [columns] if isinstance(columns, str | Integral) else list(columns)
    if len(columns) == len(names) and all(isinstance(c, bool | np.bool_) for c in columns):
        return np.flatnonzero(columns).tolist()
    by_name = {name: j for j, name in enumerate(names)}
    by_integer = _integer_labels(X)
    takes_positions = all(j == label or label >= len(names) for label, j in by_integer.items())
    positions = []
    for column in columns:
        is_integer = isinstance(column, int | np.integer)
        if isinstance(column, str) and column in by_name:
            positions.append(by_name[column])
        elif is_integer and column in by_integer:
            positions.append(by_integer[column])
        elif is_integer and takes_positions and -len(names) <= column < len(names):
            positions.append(int(column) % len(names))
        else:
            choices = f"a position below {len(names)} or " if takes_positions else ""
            raise ValueError(
                f"{argument} names {column!r}, which is not a column of X. Use {choices}one of "
                f"{column_labels(X)[:20] or names[:20]}."
            )
    return list(dict.fromkeys(positions))


class Positions(list[int]):
    """Columns that we have chosen by position, and that must not be read as labels."""


def _integer_labels(X: Any) -> dict[int, int]:
    """The position of each column whose label is an integer."""
    labels = column_labels(getattr(X, "X", X) if not is_frame(X) else X)  # ``Columns`` wraps one
    return {int(label): j for j, label in enumerate(labels) if isinstance(label, int | np.integer)}


def labels_as_names(X: Any, argument: Any) -> Any:
    """``groups``, ``time`` or ``coords``, with a frame's integer labels written as text."""
    labels = list(argument) if isinstance(argument, list | tuple) else [argument]
    by_integer = _integer_labels(X)
    if len(labels) > 2 or not any(np.ndim(each) == 0 and each in by_integer for each in labels):
        return argument
    names = [str(label) for label in labels]
    return names if isinstance(argument, list | tuple) else names[0]


def take_rows(X: Any, rows: Rows) -> Any:
    """Rows by position, whatever the frame's index."""
    return _frame(X)[np.arange(X.shape[0])[rows], :].to_native() if is_frame(X) else X[rows]


def take_columns(X: Any, positions: list[int]) -> Any:
    """Columns by position."""
    return _frame(X)[:, positions].to_native() if is_frame(X) else X[:, positions]


def with_series(X: Any, columns: list[Any]) -> Any:
    """A frame with these columns in place of those of the same names, by position."""
    frame = nw.maybe_reset_index(_frame(X)).with_columns(map(nw.maybe_reset_index, columns))
    index = row_labels(X)
    return frame.to_native() if index is None else frame.to_native().set_axis(index)


def blanked(X: Any, positions: list[int]) -> Any:
    """A copy in which these columns hold one empty value. Text stays text, and numbers numbers."""
    if not positions:
        return X
    if sparse.issparse(X):
        X = X @ sparse.diags(1.0 - np.isin(np.arange(X.shape[1]), positions), format="csr")
        X.eliminate_zeros()
        return X
    empty = {"text": "", "category": "", "flag": False, "number": 0}
    empty |= {"date": datetime.datetime(1970, 1, 1), "duration": datetime.timedelta(0)}
    values = {j: empty[column_type(X, j)] for j in positions}
    if not is_frame(X):
        X = X.copy()
        X[:, positions] = np.array([list(values.values())], dtype=object)
        return X
    frame, first = _frame(X), np.zeros(X.shape[0], dtype=int)
    columns = [
        nw.new_series(frame.columns[j], [value], backend=frame.implementation)[first]
        for j, value in values.items()
    ]
    return with_series(X, columns)


class Column(NamedTuple):
    """Floats with NaN where missing, or, if ``categorical``, text with None where missing."""

    values: Array
    categorical: bool


def read_column(X: Any, position: int) -> Column:
    """One column as numbers or as categories. Dates and durations become days."""
    if sparse.issparse(X):
        return Column(X[:, [position]].toarray().ravel(), False)
    if not is_frame(X):
        return _interpret(X[:, position])
    if (plain := _plain_numbers(X, position)) is not None:
        return _interpret(plain)
    series = _series(X, position)
    kind = series.dtype
    if kind.is_numeric() or kind == nw.Boolean:
        return _interpret((series if kind == nw.Float64 else series.cast(nw.Float64)).to_numpy())
    if kind in (nw.Categorical, nw.Enum):  # a gap among the labels would turn 2 into 2.0
        labels, known = np.full(len(series), None), ~series.is_null().to_numpy()
        labels[known] = list(map(str, series.drop_nulls().to_list()))
        return Column(labels, True)
    if _stored_as(series).startswith("period"):
        return _interpret(np.asarray(series.to_native().dt.to_timestamp()))
    return _interpret(series.to_numpy())


def column_as_stored(X: Any, position: int) -> Array:
    """One column of a frame, with its values as they are."""
    return _series(X, position).to_numpy()


def holds_periods(X: Any, position: int) -> bool:
    """Whether a column is of pandas' periods, for which narwhals has no type."""
    return is_frame(X) and _stored_as(_series(X, position)).startswith("period")


def _stored_as(series: Any) -> str:
    return str(getattr(series.to_native(), "dtype", "")).lower()


def _interpret(values: Array) -> Column:
    if values.dtype.kind in "biuf":
        return Column(values.astype(float, copy=False), False)
    if values.dtype.kind in "mM":
        elapsed = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
        return Column(elapsed / np.timedelta64(1, "D"), False)
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported. Split it into real and imaginary columns.")
    if set(map(type, values)) == {str}:
        return Column(values, True)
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
    if not is_frame(X):
        return bool(X.dtype.kind in "biuf")
    kinds = enumerate(_frame(X).schema.values())
    return all(
        kind.is_numeric() or kind == nw.Boolean or _stored_as(_series(X, j)).startswith("sparse")
        for j, kind in kinds
    )


def check_magnitudes(X: Any) -> None:
    """Raise if the square of some column would overflow, or round to zero."""
    if is_frame(X):
        floats = [j for j, kind in enumerate(_frame(X).schema.values()) if kind.is_float()]
        values = _frame(X)[:, floats].to_numpy() if floats else np.zeros((1, 0))
    elif X.dtype.kind == "f":
        floats, values = list(range(X.shape[1])), X
    else:
        return
    if sparse.issparse(values):
        sizes = np.ravel(abs(values).max(axis=0).toarray())
    else:
        sizes = np.fmax(np.fmax.reduce(values, axis=0), -np.fmin.reduce(values, axis=0))
    for j in np.flatnonzero((sizes > 0) & (sizes < 1e-150) | (sizes > 1e150) & (sizes < np.inf)):
        raise ValueError(
            f"The column {column_names(X)[floats[j]]!r} reaches {sizes[j]:.0e}, so its square "
            "cannot be computed. Change its units."
        )


def label_types(X: Any) -> set[str]:
    """Which of "category" and "text" the columns hold. Libraries read only pandas' categories."""
    if is_numeric(X):
        return set()
    return {
        "category" if is_frame(X) and _stored_as(_series(X, j)) == "category" else "text"
        for j in range(X.shape[1])
        if read_column(X, j).categorical
    }


def column_type(X: Any, position: int) -> str:
    """How the user has a column: "number", "flag", "date", "duration", "text" or "category"."""
    if _plain_numbers(X, position) is not None:
        return "number"
    if is_frame(X):
        series = _series(X, position)
        if (kind := series.dtype.base_type()) not in (nw.Object, nw.Unknown):
            return _FRAME_TYPES.get(kind, "number")
        values = series.to_numpy()
    elif is_numeric(X):
        return "number"
    else:
        values = X[:, position]
    stored = str(values.dtype).lower()
    if stored == "object":
        stored = type(next(iter(values[~missing_objects(values)]), 0)).__name__.lower()
    return next((kind for kind, starts in _TYPES.items() if stored.startswith(starts)), "number")


def could_overflow(X: Any, position: int) -> bool:
    """Whether a formula must make a column of a pandas frame a float before it takes powers."""
    if not nw.dependencies.is_pandas_dataframe(X):
        return False
    if (values := _plain_numbers(X, position)) is None:
        return True
    return values.dtype != float and not (values.dtype == np.int64 and np.abs(values).max() < 2**20)


def column_zone(X: Any, position: int) -> datetime.tzinfo | None:
    """The time zone of a frame's column of dates, if it has one."""
    if not is_frame(X) or not getattr((series := _series(X, position)).dtype, "time_zone", None):
        return None
    return next((moment.tzinfo for moment in series.drop_nulls().head(1).to_list()), None)


def column_order(X: Any, position: int) -> list[str]:
    """The levels of a frame's ordered categorical or enum, in order. Other columns have none."""
    kind = _series(X, position).dtype if is_frame(X) else None
    return list(map(str, kind.categories)) if isinstance(kind, nw.Enum) else []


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
