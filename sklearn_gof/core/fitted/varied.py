"""What a model predicts when one of its columns is changed."""

from typing import Any

import numpy as np

from ..adapters import GivenPredictions, predictions, unwrap
from ..inputs import column_names, mixed_rows, read_column, take_rows
from ..numerics import Array
from .forms import Prediction, predict
from .model import FittedModel


def predictions_along(
    estimator: Any, X: Any, position: int, donors: Array, rows: Array
) -> Prediction:
    """Those of each of the rows, given in turn each donor's value in one column."""
    table = mixed_rows(X, np.tile(rows, donors.size), position, np.repeat(donors, rows.size))
    return predict(estimator, table)


def can_vary(model: FittedModel, position: int | None) -> bool:
    """Whether the model predicts for rows in which this column has been changed."""
    adapter, X = unwrap(model.estimator).adapter, model.sample.X
    if isinstance(model.estimator, GivenPredictions):
        return False
    if position is None or position >= X.shape[1] or adapter.knows_own_rows_only:
        return False
    return not adapter.hides_use_of(column_names(X)[position])


def ignores(model: FittedModel, name: str) -> bool:
    """Whether putting this column out of step with the others moves no prediction."""
    X, names, chain = model.sample.X, column_names(model.sample.X), unwrap(model.estimator)
    if model.is_black_box or name not in names or chain.adapter.hides_use_of(name):
        return False
    values, categorical = read_column(X, position := names.index(name))
    order = np.argsort(values.astype(str) if categorical else values)
    rows = np.random.default_rng(0).permutation(
        order[np.linspace(0, order.size - 1, 200).astype(int)]
    )
    before, after = (
        predictions(chain.adapter, chain.transform(table))
        for table in (take_rows(X, rows), mixed_rows(X, rows, position, np.roll(rows, 1)))
    )
    return np.allclose(before, after, rtol=1e-12, atol=0.0)
