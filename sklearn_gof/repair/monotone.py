"""Columns whose whole effect must rise, or fall."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from ..core.fitted import FittedModel, LinearForm, can_vary, predictions_along
from ..core.inputs import column_positions
from ..core.numerics import Array
from ..core.terms import Feature, Shape, Term
from ..diagnosis.variables import Variable, rounded

# An effect is read at this many of a column's values, for so many rows.
_VALUES, _ROWS = 200, 20


def read_monotone(monotone: Any, model: FittedModel) -> dict[int, int]:
    """The direction for each position in X."""
    if monotone is None:
        return {}
    if not isinstance(monotone, Mapping) or not all(v in (1, -1) for v in monotone.values()):
        raise ValueError(f"monotone must map columns to 1 (rises) or -1 (falls); got {monotone!r}.")
    if monotone and len(model.fitted) > 1:
        raise ValueError("monotone needs a model with one prediction for each row. Leave it out.")
    X = model.sample.X
    signs = {column_positions(X, name, "monotone")[0]: sign for name, sign in monotone.items()}
    for j, name in zip(signs, monotone, strict=False):
        if model.sample.columns.read(j).categorical or not can_vary(model, j):
            raise ValueError(
                f"monotone names {name!r}, which is no number that this model can predict for "
                "other values of. Leave it out."
            )
    return signs


class Effect:
    """A model's index for a few rows, at each of a column's ``values``."""

    def __init__(self, estimator: Any, model: FittedModel, position: int) -> None:
        table, X = model.sample.columns, model.sample.X
        self.variable = own = Variable(
            Feature.of(table, position, table.columns[position]), table.read(position)
        )
        known = np.flatnonzero(~np.isnan(own.values))
        known = known[np.argsort(own.values[known])]
        ranks = np.linspace(0, known.size - 1, _VALUES).astype(int)
        near = np.searchsorted(own.values[known], own.knots).clip(max=known.size - 1)
        self.values, first = np.unique(
            own.values[known[places := np.append(ranks, near)]], return_index=True
        )
        rows = np.linspace(0, X.shape[0] - 1, _ROWS).astype(int)
        fitted, form = predictions_along(estimator, X, position, known[places[first]], rows)
        index = form.index[:, 0] if isinstance(form, LinearForm) else fitted[0]
        self.heights = index.reshape(self.values.size, -1)

    def goes(self, sign: int) -> bool:
        """Whether it never moves against this direction, beyond rounding."""
        return bool(
            (sign * np.diff(self.heights, axis=0) >= -1e-9 * np.abs(self.heights).max()).all()
        )

    def nearest(self, sign: int) -> list[Term]:
        """The nearest shape that does, by isotonic regression. There is none if that is level."""
        own = self.variable
        heights: Array = np.interp(own.knots, self.values, self.heights.mean(axis=1))
        mass = np.bincount(np.searchsorted(own.knots, own.distinct), own.counts) + 0.5
        heights = isotonic_regression(heights, weights=mass, increasing=sign > 0).x
        heights = heights - np.average(heights, weights=mass)
        if np.ptp(heights) <= 1e-9 * np.abs(self.heights).max():
            return []
        return [Term((Shape(own.feature, tuple(own.knots.tolist()), rounded(heights)),), (0,))]
