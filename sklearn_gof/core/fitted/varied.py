"""What a model predicts when one of its columns is changed."""

from typing import Any

import numpy as np
from scipy import sparse

from ..adapters import Chain, GivenPredictions, predictions, unwrap
from ..inputs import as_text, column_names, read_column, recombined
from ..numerics import Array, blocks, dense
from .forms import Prediction, predict
from .model import FittedModel

# Whether a model uses a column is tried on so many rows.
_TRIED = 100


def predictions_along(
    estimator: Any, X: Any, position: int, donors: Array, rows: Array
) -> Prediction:
    """Those of each of the rows, given in turn each donor's value in one column."""
    table = recombined(X, np.tile(rows, donors.size), {position: np.repeat(donors, rows.size)})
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
    names, adapter = column_names(model.sample.X), unwrap(model.estimator).adapter
    if model.is_black_box or name not in names or adapter.hides_use_of(name):
        return False
    return not moved_columns(model.estimator, model.sample.X, [names.index(name)], False).any()


def used_columns(model: FittedModel) -> list[int]:
    """Those of X that the model is given, even if it gives them a coefficient of zero."""
    chain, names = unwrap(model.estimator), column_names(model.sample.X)
    positions = list(range(len(names)))
    if not chain.steps and not chain.adapter.is_foreign:
        return [j for j in positions if j not in model.sample.identifiers]
    hidden = [j for j in positions if chain.adapter.hides_use_of(names[j])]
    others = [j for j in positions if j not in hidden]
    is_used: Any = moved_columns(model.estimator, model.sample.X, others).any(axis=1)
    return sorted(hidden + [j for j, flag in zip(others, is_used, strict=True) if flag])


def moved_columns(estimator: Any, X: Any, positions: list[int], of_design: bool = True) -> Array:
    """Which of a model's own columns change when each of these columns of X is put out of step with
    the others, of shape (len(positions), n_columns). Without ``of_design``, or if it
    has none, they are its predictions.
    """
    chain, moved = unwrap(estimator), []
    for part in blocks(len(positions), 8 * _TRIED * max(X.shape[1], 1000)):
        some = positions[part]
        rows = [_spread_over(X, position) for position in some]
        whole, donors = np.concatenate(rows), {}
        for k, position in enumerate(some):
            donors[position] = np.concatenate([*rows[:k], np.roll(rows[k], 1), *rows[k + 1 :]])
        before, after = (
            _inputs(chain, recombined(X, whole, each), of_design) for each in ({}, donors)
        )
        differences = abs(after - before) - 1e-12 * abs(before) > 0
        adder = sparse.kron(sparse.eye(len(some)), np.ones((1, _TRIED)))
        moved.append(dense(adder @ differences) > 0)
    return np.vstack(moved) if moved else np.empty((0, 0), dtype=bool)


def _spread_over(X: Any, position: int) -> Array:
    """Some rows, in random order, that have a column's extremes and its rarer levels."""
    values, categorical = read_column(X, position)
    distinct = np.unique(as_text(values) if categorical else values, return_index=True)[1]
    rows = distinct[np.linspace(0, distinct.size - 1, _TRIED // 2).round().astype(int)]
    rng = np.random.default_rng(0)
    return rng.permutation(np.append(rows, rng.integers(values.size, size=_TRIED // 2)))


def _inputs(chain: Chain, X: Any, of_design: bool) -> Any:
    inner = chain.transform(X)
    if of_design and chain.claim.form == "linear":
        return chain.adapter.design(inner)
    return predictions(chain.adapter, inner)
