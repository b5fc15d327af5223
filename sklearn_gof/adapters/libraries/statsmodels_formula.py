"""The formula of a statsmodels model, as patsy or formulaic parsed it."""

from copy import deepcopy
from typing import Any

from ..formulas import Side, as_pandas, formulaic_side, formulaic_sides, patsy_side, patsy_sides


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


def with_columns_only(result: Any, names: list[Any]) -> Any:
    """A copy of a result whose frame, which is the user's whole table, has only these columns."""
    data = result.model.data
    frame = as_pandas(data.frame)
    if set(frame) <= set(names):
        return result
    narrow = object.__new__(type(data))  # a copy would evaluate the formula again
    vars(narrow).update(vars(data), frame=frame[[name for name in frame if name in names]])
    return deepcopy(result, {id(data): narrow})
