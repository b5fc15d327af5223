"""A statsmodels result with its rows taken out, which can still print its summary and predict."""

import pickle
from typing import Any

import numpy as np

from ...inputs import as_pandas, is_frame, read_column
from ...numerics import Array
from .statsmodels_arrays import detached
from .statsmodels_formula import design_spec, evaluated


def stripped(result: Any, names: list[str] | None) -> Any:
    """A copy with no rows, or None if it would then predict or print otherwise.

    statsmodels stores a formula as text, and reads it again from a frame. So that frame, which has
    the columns in ``names``, is replaced by one that has only each category's levels. A formula
    that learns from its rows, as a spline does its knots, cannot be stored so.
    """
    copy = detached(result, names)
    data, n_rows = copy.model.data, len(result.model.endog)
    frame, columns = getattr(data, "frame", None), list(getattr(data.orig_exog, "columns", ()))
    summary = _figures(copy)  # its figures are kept from here on
    data.column_names, data.n_columns = columns, result.model.exog.shape[1]
    copy.remove_data()
    _drop_rows(copy, n_rows)
    if frame is not None:
        data.frame = _skeleton(frame, " ".join(columns))
    try:
        again = pickle.loads(pickle.dumps(copy))
        is_same = _figures(again) == summary
        if frame is not None:
            before, after = (rowless_design(each, frame) for each in (copy, again))
            is_same &= np.allclose(before, after, equal_nan=True)
    except (ValueError, KeyError, TypeError, AttributeError):  # it needs its rows
        return None
    return copy if is_same else None


def _figures(result: Any) -> list[str]:
    """The lines of its summary, less those with the time at which that was made."""
    lines = str(result.summary()).splitlines()
    return [line for line in lines if "Time:" not in line and "Date:" not in line]


def _drop_rows(result: Any, n_rows: int) -> None:
    """``remove_data`` leaves some values by row, such as weights, clusters and the labels."""
    inner = getattr(result, "_results", result)
    data, options = inner.model.data, getattr(inner, "cov_kwds", None) or {}
    for owner in (vars(inner), inner._cache, options, vars(inner.model), vars(data), data._cache):
        for name, value in owner.items():
            if n_rows in getattr(value, "shape", ()) or name == "missing_row_idx":
                owner[name] = None


def _skeleton(frame: Any, design_names: str) -> Any:
    """Each category's levels side by side, with ones for the numbers."""
    levels = {}
    for j, name in enumerate(frame.columns):
        is_category = read_column(frame, j).categorical or f"C({name}" in design_names
        is_category = is_category or frame[name].nunique() <= 2
        levels[name] = frame[name].dropna().drop_duplicates().sort_values() if is_category else None
    size = max([2, *(len(each) for each in levels.values() if each is not None)])
    skeleton = frame.iloc[[0] * size].reset_index(drop=True)
    for name, each in levels.items():
        skeleton[name] = 1.0 if each is None else each.iloc[np.arange(size) % len(each)].array
    return skeleton


def rowless_design(result: Any, X: Any) -> Array:
    """The columns of such a result for the rows of a table, less the constant."""
    model = result.model
    names, constant = model.data.column_names, model.data.const_idx
    if design_spec(model) is not None:
        design = evaluated(model, as_pandas(X), names)
    else:
        if is_frame(X) and names:  # a repair's added columns are the last, under safe names
            frame = as_pandas(X)
            known = [name for j, name in enumerate(names) if j != constant and name in frame]
            n_added = len(names) - len(known) - (constant is not None)
            X = frame[[*known, *frame.columns[frame.shape[1] - n_added :]]]
        design = np.asarray(X, dtype=float)
        constant = constant if design.shape[1] == model.data.n_columns else None
    return design if constant is None else np.delete(design, constant, axis=1)
