"""Columns whose whole effect must rise, or fall."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from ..core.adapters import unwrap
from ..core.fitted import FittedModel, LinearForm, can_vary, predictions_along
from ..core.inputs import column_positions
from ..core.numerics import Array, blocks
from ..core.terms import Feature, Missing, Term
from ..diagnosis.variables import Variable
from .fitting import Plan, Repaired, fit_repaired

# An effect is read at this many of a column's values, for so many rows and for the worst ones.
_VALUES, _ROWS = 200, 20
# The worst are found by reading every row at this many.
_COARSE = 9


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
    """A model's index at each of a column's ``values``, for the rows in which it is least likely to
    go in the direction ``sign``, and for a few others.
    """

    def __init__(self, estimator: Any, model: FittedModel, position: int, sign: int) -> None:
        table, X = model.sample.columns, model.sample.X
        feature = Feature.of(table, position, table.columns[position])
        self.variable, self.sign = Variable(feature, table.read(position)), sign
        values = self.variable.values
        known = np.flatnonzero(~np.isnan(values))
        known = known[np.argsort(values[known])]

        def heights(donors: Array, rows: Array) -> Array:
            fitted, form = predictions_along(estimator, X, position, donors, rows)
            if not isinstance(form, LinearForm):
                return fitted[0].reshape(donors.size, -1)
            index = form.index[:, :1]
            return (index * np.sign(form.link.slope(index[:1]) or 1.0)).reshape(donors.size, -1)

        # Only the model's own products make the effect differ between rows. Every row is read at a
        # few values, to find those where it is worst.
        coarse = known[np.linspace(0, known.size - 1, _COARSE).astype(int)]
        parts = (
            np.arange(X.shape[0])[rows]
            for rows in blocks(X.shape[0], 8 * _COARSE * model.form.n_params)
        )
        rises = sign * np.diff(np.hstack([heights(coarse, rows) for rows in parts]), axis=0)
        spread = np.linspace(0, X.shape[0] - 1, _ROWS).astype(int)
        rows = np.concatenate([spread, rises.argmin(axis=1), rises.argmax(axis=1)])

        ranks = np.linspace(0, known.size - 1, _VALUES).astype(int)
        near = np.searchsorted(values[known], self.variable.knots).clip(max=known.size - 1)
        donors = np.concatenate([known[ranks], known[near], coarse])
        self.values, first = np.unique(values[donors], return_index=True)
        self.heights = heights(donors[first], rows)

    @property
    def holds(self) -> bool:
        """Whether it never moves against its direction, beyond rounding."""
        rises = self.sign * np.diff(self.heights, axis=0)
        return bool((rises >= -1e-9 * np.abs(self.heights).max()).all())

    def nearest(self) -> list[Term]:
        """The nearest shape to its mean that does hold."""
        mean = self.heights[:, :_ROWS].mean(axis=1)
        return nearest_monotone(self.variable, self.values, mean, self.sign)


def nearest_monotone(variable: Variable, values: Array, heights: Array, sign: int) -> list[Term]:
    """The spline that goes one way and is nearest to these heights, by isotonic regression.

    There is none if that is level.
    """
    at_knots: Array = np.interp(variable.knots, values, heights)
    mass = np.bincount(np.searchsorted(variable.knots, variable.distinct), variable.counts) + 0.5
    shape = isotonic_regression(at_knots, weights=mass, increasing=sign > 0).x
    if np.ptp(shape) <= 1e-9 * np.abs(heights).max():
        return []
    return [Term((variable.shaped(shape - np.average(shape, weights=mass)),), (0,))]


def check_kept(repaired: Repaired, start: FittedModel, signs: dict[int, int]) -> None:
    """Refuse a repair in which a column that no term may touch goes against its direction."""
    for position, sign in signs.items():
        effect = Effect(repaired.predictor, start, position, sign)
        if not effect.holds:
            raise ValueError(
                f"The model's own terms in {effect.variable.feature.name} go against monotone, and "
                "keep= forbids a change to them. Take it out of one of the two."
            )


def fit_monotone(
    start: FittedModel, plan: Plan, repaired: Repaired, signs: dict[int, int]
) -> tuple[Repaired, Plan]:
    """A column whose effect goes the wrong way somewhere gets the nearest shape that does not, in
    place of its terms and the model's own. If that comes out reversed, it gets no effect.
    """
    can_replace = not unwrap(start.estimator).adapter.refits_itself
    while True:
        effects = {j: Effect(repaired.predictor, start, j, sign) for j, sign in signs.items()}
        position = next((j for j, effect in effects.items() if not effect.holds), None)
        if position is None:
            return repaired, plan
        others = tuple(
            term
            for term in plan.terms
            if term.factors[0].feature.position != position or isinstance(term.factors[0], Missing)
        )
        if can_replace and position not in plan.replaced:
            terms = (*others, *effects[position].nearest())
            plan = plan._replace(terms=terms, replaced=(*plan.replaced, position))
        elif others != plan.terms:
            plan = plan._replace(terms=others)
        else:
            raise ValueError(
                f"The model's own terms in {effects[position].variable.feature.name} go against "
                "monotone, and a repair cannot take them out. Drop them from the model, and repair "
                "that."
            )
        repaired = fit_repaired(start, plan)
