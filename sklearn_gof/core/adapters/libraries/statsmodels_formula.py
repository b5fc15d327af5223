"""The formula of a statsmodels model, as patsy or formulaic parsed it."""

from typing import Any

import numpy as np

from ...inputs import as_pandas, row_labels, same
from ...numerics import Array
from ..claim import CHANGED
from ..formulas import Side, formulaic_side, formulaic_sides, patsy_side, patsy_sides


def design_spec(model: Any) -> Any:
    """What makes the model's columns from a frame, or None if it has no formula."""
    return getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)


def _is_formulaic(model: Any) -> bool:
    return hasattr(design_spec(model), "get_model_matrix")


def sides(model: Any) -> tuple[Side, Side]:
    """The left and the right. Both are empty if there is no formula."""
    if (formula := getattr(model, "formula", None)) is None:
        return Side(), Side()
    return (formulaic_sides if _is_formulaic(model) else patsy_sides)(str(formula))


def column_factors(model: Any) -> dict[str, Side]:
    """For each column of the formula's design, the factors that it is made of."""
    spec, side = design_spec(model), formulaic_side if _is_formulaic(model) else patsy_side
    slices = spec.term_slices.items()
    return {name: side([term]) for term, own in slices for name in spec.column_names[own]}


def used_rows(model: Any) -> Array:
    """The positions of a model's rows in what it was given. A frame may since have been sorted."""
    data, n_rows = model.data, len(model.endog)
    frame: Any = getattr(data, "frame", None)
    labels = getattr(data, "row_labels", None)
    dropped = np.array(getattr(data, "missing_row_idx", None) or [], dtype=int)
    if (index := row_labels(frame)) is not None and labels is not None and index.is_unique:
        if ((found := index.get_indexer(labels)) >= 0).all():
            return found
    elif index is not None and len(index) > n_rows + dropped.size:  # a GEE keeps no record
        own = [name for side in sides(model) for name in side.variables(frame)]
        dropped = np.flatnonzero(frame[own].isna().any(axis=1))
    if frame is not None and len(as_pandas(frame)) != n_rows + dropped.size:
        raise ValueError(CHANGED.format("its rows"))
    return np.delete(np.arange(n_rows + dropped.size), dropped)


def evaluated(model: Any, X: Any, names: list[str] | None = None) -> Array:
    """The formula's columns for the rows of a frame, with NaN where a value is missing.

    A model that has no rows must be told their ``names``.
    """
    spec, X = design_spec(model), X.reset_index(drop=True)
    try:
        if _is_formulaic(model):
            design = spec.get_model_matrix(X)
        else:
            from patsy import build_design_matrices

            (design,) = build_design_matrices([spec], X, return_type="dataframe")
    except Exception as error:
        raise ValueError(f"The formula cannot be applied to these rows: {error}") from error
    # Ordered and Cox models drop the intercept, and ``drop_cols`` drops any column.
    names = names or list(model.data.orig_exog.columns)
    if design.shape[1] > len(names):
        design = design[names]
    return design.reindex(X.index).to_numpy(dtype=float)


def verify_frame(model: Any, frame: Any, used: Array) -> None:
    """A result refers to the user's own frame, which may have been changed since the fit."""
    try:
        again = evaluated(model, frame)[used]
    except ValueError as error:
        if sides(model)[1].names(frame) <= set(frame) | {"np"}:
            raise ValueError(CHANGED.format("its columns")) from error
        return  # a value from outside the frame is gone, and the stored columns serve
    for name, now, then in zip(model.data.orig_exog, again.T, model.exog.T, strict=False):
        if not same(now, then):
            raise ValueError(CHANGED.format(f"its column {name}"))
