"""A repaired statsmodels result, as it is stored: without the rows that it was fitted to."""

from copy import copy
from typing import Any

from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.pipeline import Pipeline

from ..core.adapters import rowless_design, unwrap
from ..core.fitted import FittedModel, LinearForm
from ..core.inputs import as_table
from ..core.numerics import Array
from ..storage import Stored
from .columns import ModelColumns
from .fitting import Repaired
from .preset import with_coefficients


class ResultColumns(Stored, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """The design of a result that has no rows, less its constant.

    Parameters
    ----------
    result : statsmodels result
    names : list of str
        Those of the columns.
    appended : AppendedColumns or None
        The terms and limits, if they were added as columns and not by a formula.
    """

    def __init__(self, result: Any, names: list[str], appended: Any = None) -> None:
        self.result = result
        self.names = names
        self.appended = appended

    def __sklearn_clone__(self) -> "ResultColumns":
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: Any, y: Any = None) -> "ResultColumns":
        """There is nothing to learn."""
        return self

    def transform(self, X: Any) -> Array:
        """The columns."""
        X = as_table(X)
        return rowless_design(
            self.result, X if self.appended is None else self.appended.transform(X)
        )

    def get_feature_names_out(self, input_features: Any = None) -> list[str]:
        """Their names."""
        return self.names


def without_rows(
    start: FittedModel, model: FittedModel, repaired: Repaired
) -> tuple[Any, Repaired] | None:
    """The start's result and the repaired ``model`` with no rows, or None if they need theirs.

    A model of ours with the same coefficients then predicts, since reading a result takes its rows.
    """
    first = unwrap(start.estimator).adapter.without_rows()
    if first is None or not isinstance(model.form, LinearForm) or start.claim.is_censored:
        return None
    steps = unwrap(repaired.predictor).steps
    adapter = unwrap(repaired.predictor).adapter
    if not adapter.is_foreign:  # the whole fit, whose first step reads the start's design
        columns = copy(steps[0])
        if not isinstance(columns.base_, ModelColumns) or columns.base_.index_only:
            return None
        columns.base = columns.base_ = ResultColumns(
            first, unwrap(start.estimator).adapter.design_names() or []
        )
        predictor = Pipeline([("columns", columns), repaired.predictor.steps[-1]])
        return first, Repaired(predictor, predictor)
    result = adapter.without_rows()
    if result is None:
        return None
    appended = copy(steps[0]).set_params(result=None) if steps else None
    columns = ResultColumns(result, adapter.design_names() or [], appended)
    final = with_coefficients(model, model.form.link, *adapter.coefficients(), None)
    return first, Repaired(
        result, Pipeline([("columns", columns), ("model", final)]), repaired.formula
    )
