"""Copies of a table in which some columns have other values."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from ..numerics import Array
from .table import column_type, is_frame, read_column, take_rows, with_series

_MICROSECONDS_IN_A_DAY = 86_400_000_000


def with_numbers(X: Any, numbers: Mapping[int, Array]) -> Any:
    """The table with these numbers in the columns at these positions. Dates are given in days."""
    if not numbers:
        return X
    if sparse.issparse(X):
        edited = X.tolil()
        for position, values in numbers.items():
            edited[:, position] = values[:, None]
        return edited.tocsr()
    if not is_frame(X):
        edited = X.astype(object if X.dtype.kind == "O" else float)
        for position, values in numbers.items():
            edited[:, position] = _as_stored(values, column_type(X, position))
        return edited
    frame = nw.from_native(X, eager_only=True)
    return with_series(
        X, [_like(frame[:, j], each, column_type(X, j)) for j, each in numbers.items()]
    )


def _as_stored(values: Array, kind: str) -> Array:
    if kind not in ("date", "duration"):
        return values
    elapsed = np.rint(values * _MICROSECONDS_IN_A_DAY).astype("timedelta64[us]")
    return elapsed if kind == "duration" else np.datetime64(0, "us") + elapsed


def _like(series: Any, values: Array, kind: str) -> Any:
    """A series of these values, with the name and the type of this one where they allow that."""
    new = nw.new_series(series.name, _as_stored(values, kind), backend=series.implementation)
    if zone := getattr(series.dtype, "time_zone", None):
        return new.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
    if series.dtype.is_integer() or series.dtype == nw.Boolean:
        return new.cast(series.dtype) if (values == np.round(values)).all() else new
    return new.fill_nan(None) if series.dtype.is_float() and series.null_count() else new


def clipped(X: Any, limits: Mapping[int, tuple[float, float]]) -> Any:
    """The table with the columns at these positions held within their limits.

    It is X itself if no value lies beyond them.
    """
    numbers = {}
    for position, (low, high) in limits.items():
        values = read_column(X, position).values
        if ((values < low) | (values > high)).any():
            numbers[position] = values.clip(low, high)
    return with_numbers(X, numbers)


def recombined(X: Any, rows: Array, donors: Mapping[int, Array]) -> Any:
    """A table of these rows, in which some columns have the values of their donors' rows."""
    some = take_rows(X, rows)
    if sparse.issparse(X):
        return with_numbers(some, {j: read_column(X, j).values[d] for j, d in donors.items()})
    if not is_frame(X):
        for position, donor in donors.items():
            some[:, position] = X[donor, position]
        return some
    frame = nw.from_native(X, eager_only=True)
    columns = [frame[:, j][donor] for j, donor in donors.items()]
    return with_series(some, columns)
