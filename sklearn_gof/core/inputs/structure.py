"""Reading ``groups``, ``time`` and ``coords``: as values, or as names of columns of X."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..numerics import Array
from .columns import AddedColumn, Columns
from .table import (
    column_as_stored,
    column_names,
    is_frame,
    is_missing,
    row_labels,
    take_columns,
    take_rows,
)


def names_in(argument: Any) -> list[str]:
    """The names of columns that an argument consists of, if it does."""
    names = list(argument) if isinstance(argument, list | tuple) else [argument]
    return names if len(names) <= 2 and all(isinstance(name, str) for name in names) else []


def _named(X: Any, name: str, argument: str) -> Any:
    """A table of the one column, or level of a pandas index, that has this name."""
    if name in (names := column_names(X)):
        return take_columns(X, [names.index(name)])
    if (index := row_labels(X)) is not None and name in index.names:
        return index.get_level_values(name).to_frame(index=False)
    raise ValueError(
        f"{argument} names {name!r}, which is not a column of X. Pass its values, or one of "
        f"{names[:20]}."
    )


def columns_holding(X: Any, values: Array) -> list[int]:
    """The positions of the columns of a frame that are these values."""

    def holds(j: int, rows: slice) -> bool:
        own = column_as_stored(X, j)[rows]
        return not is_missing(own).any() and own.tolist() == values[rows].tolist()

    if not is_frame(X):
        return []
    return [j for j in range(X.shape[1]) if holds(j, slice(50)) and holds(j, slice(None))]


def cluster_codes(labels: Array) -> Array:
    """Clusters numbered by first appearance, so that their names do not matter."""
    labels = labels.astype(str) if labels.dtype.kind == "O" else labels
    _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]


def crossing(first: Array, second: Array) -> Array:
    """Codes for the rows that share both clusters."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def check_length(name: str, values: Array, n_rows: int) -> None:
    """Raise unless there is an entry for each row."""
    if values.ndim == 0 or len(values) != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_rows} rows and {name} has length "
            f"{len(np.atleast_1d(values))}. Pass one entry of {name} for each row."
        )


def read_groups(groups: Any, X: Any) -> dict[str, Any]:
    """The fields of a ``Sample`` that clusters set.

    Two-way clusters have two columns of codes, the coarser first; one that nests is dropped. A
    column of X that holds the labels is not searched.
    """
    n_rows, names = X.shape[0], names_in(groups)
    if names:
        groups = [np.asarray(_named(X, name, "groups"))[:, 0] for name in names]
    pair = isinstance(groups, tuple | list) and len(groups) <= 2 and np.ndim(groups[0]) == 1
    labels = (
        np.array(groups, dtype=object if len(groups) == 2 else None).T
        if pair
        else np.asarray(groups)
    )
    check_length("groups", labels, n_rows)
    if labels.ndim > 2 or labels.size > 2 * n_rows or is_missing(labels).any():
        raise ValueError(
            "groups must hold one cluster label a row, or two for two-way clusters, with none "
            "missing."
        )
    given, own = labels.reshape(n_rows, -1).T, column_names(X)
    held = [own.index(name) for name in names if name in own]
    held = held or [j for way in given for j in columns_holding(X, way)]
    names = names or [own[j] for j in held] or names_in(getattr(groups, "name", None))
    ways = sorted(map(cluster_codes, given), key=np.max)
    nested = len(ways) == 1 or crossing(*ways).max() == ways[1].max()
    codes = ways[0] if nested else np.column_stack(ways)
    return dict(groups=codes, groups_name=" and ".join(names) or None, excluded=tuple(held))


def read_time(time: Any, X: Any) -> tuple[AddedColumn, int | None]:
    """The times as numbers, dates in days, and the position of the column of X that holds them."""
    names = column_names(X)
    if isinstance(time, str):
        table, name = _named(X, time, "time"), time
    else:
        check_length("time", np.asarray(time), X.shape[0])
        table = (
            time.to_frame()
            if hasattr(time, "to_frame")
            else np.asarray(time).reshape(X.shape[0], -1)
        )
        name = next(iter(names_in(getattr(time, "name", None))), "") or "time"
    columns = Columns(table)
    values, categorical = columns.read(0)
    if categorical or table.shape[1] > 1:
        raise ValueError(
            "time must hold one number, date or period a row, not text or categories. Convert it, "
            "with pandas.to_datetime for example."
        )
    if not np.isfinite(values).all():
        raise ValueError("time has missing or infinite values. Correct or drop those rows.")
    if np.ptp(values) == 0:
        raise ValueError("time is the same in every row, so there is no series. Leave it out.")
    own = columns.describe(0)
    column = AddedColumn(name, values, "time", own["type"], own["zone"])
    if isinstance(time, str) and name in names:
        return column, names.index(name)
    head = Columns(take_rows(X, slice(50)))
    for j in range(X.shape[1]) if X.shape[1] <= 1000 else ():
        if np.array_equal(head.read(j).values, values[:50]) and np.array_equal(
            Columns(X).read(j).values, values
        ):
            return replace(column, name=names[j]), j
    return replace(column, name=name + " (time)" * (name in names)), None


def read_coords(coords: Any, X: Any) -> tuple[Array, tuple[str, ...]]:
    """Each row's place, of shape (n_rows, 2), and the names of the two columns if they have any."""
    if names := names_in(coords):
        coords = [np.asarray(_named(X, name, "coords"))[:, 0] for name in names]
    names = names or names_in(list(getattr(coords, "columns", ())))
    is_pair = isinstance(coords, tuple | list) and len(coords) == 2
    try:
        values = np.array(np.column_stack(coords) if is_pair else coords, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("coords must hold numbers, such as a latitude and a longitude.") from None
    if values.ndim != 2 or values.shape[1] != 2:
        raise ValueError(
            f"coords must be two columns, or their names; got shape {values.shape}. For places "
            "along one line, pass time=."
        )
    check_length("coords", values, X.shape[0])
    if not np.isfinite(values).all():
        raise ValueError("coords has missing or infinite values. Correct or drop those rows.")
    if not np.ptp(values, axis=0).any():
        raise ValueError("coords is the same in every row, so there is no map. Leave it out.")
    return values, tuple(names)
