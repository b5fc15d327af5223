"""Whether the user's columns are those that a fitted model kept."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy.stats import rankdata

from ..numerics import Array
from .structure import cluster_codes
from .table import is_frame


def same(a: Array, b: Array) -> bool:
    """Whether two columns agree, up to single precision."""
    if a.shape != b.shape:
        return False
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        return bool(np.allclose(a, b, rtol=1e-6, atol=1e-9 * np.abs(b * 1.0).max(initial=0)))
    return bool((a.astype(str) == b.astype(str)).all())


def recodes(a: Array, b: Array, labels: bool) -> bool:
    """Whether one is the other under new labels, or (if they are no labels) on a new scale."""
    if a.shape != b.shape or a.ndim > 1:
        return False
    if labels:
        a, b = cluster_codes(a), cluster_codes(b)
        return bool((a == b).all())
    if not (a.dtype.kind in "biuf" and b.dtype.kind in "biuf"):
        return False
    ranks = rankdata(b)
    return any((rankdata(sign * a) == ranks).all() for sign in (1.0, -1.0))


def as_pandas(table: Any) -> Any:
    """Any frame, a mapping or an array as a pandas frame."""
    import pandas

    if is_frame(table) and not isinstance(table, pandas.DataFrame | pandas.Series):
        table = nw.from_native(table).to_dict(as_series=False)
    return table if isinstance(table, pandas.DataFrame) else pandas.DataFrame(table)


def with_columns(frame: Any, columns: dict[Any, Any]) -> Any:
    """A pandas frame with these columns too, whatever their names."""
    frame = frame.copy(deep=False) if columns else frame
    for name, values in columns.items():
        frame[name] = values
    return frame
