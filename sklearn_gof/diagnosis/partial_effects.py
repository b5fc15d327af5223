"""A column's effect in the model and in the data: the numbers behind a partial residual plot.

The model's effect is the mean of its own predictions, with the column set to each value in turn.
The data's adds the gap between the additive fit and the model along that column. The fit always
has a curve in it, and refits the model's coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..core.fitted import (
    FittedModel,
    can_vary,
    capped_rows,
    default_output,
    drawn_along,
    has_link_scale,
    prediction_columns,
    predictions_along,
    predicts_what_is_drawn,
    working_scale,
)
from ..core.inputs import Column, Sample, generator
from ..core.numerics import Array
from ..core.terms import MIN_ROWS, Cycle, Feature, NamedBasis, Transform
from ..storage import Stored, stored_tuple
from .additive.axis import EffectAxis, Groups, clearer_axis, parts_of
from .additive.gaps import Curves, Gaps
from .diagnosis import Diagnosis
from .variables import Variable

# The gap is found in this many of the largest groups of rows, and drawn in the clearest of them.
_GROUPS, _CURVES = 12, 4
# The model's predictions are averaged over this many rows.
_AVERAGED = 100


@stored_tuple
class EffectCurve(NamedTuple):
    """The two effects at some ``places``, among the rows that ``label`` names.

    ``band`` is the half-width of a simultaneous posterior band around the data's.
    """

    label: str
    places: Array
    model: Array
    data: Array
    band: Array


@dataclass(frozen=True)
class PartialEffect(Stored):
    """Curves along one column.

    Attributes
    ----------
    levels : list of str or None
        A category's levels, which the curves' places number.
    cycle : Cycle or None
        That into one of whose periods the column is folded.
    means : (places, gaps)
        For a single curve, the gap in bins of the column.
    along : {"column", "within", "product"}
        The column itself, its distance from its group's mean, or three columns' product.
    density : (edges, shares) or None
        The share of the rows in each of some bins of the places.
    """

    feature: Feature
    levels: list[str] | None
    cycle: Cycle | None
    curves: list[EffectCurve]
    means: tuple[Array, Array]
    output: int
    along: str = "column"
    density: tuple[Array, Array] | None = None

    def without_rows(self) -> "PartialEffect":
        """The curves on a grid, in place of the rows' own values.

        The bins of a time may each be one row, so their means are left out.
        """
        if self.levels is not None:
            return self
        curves = []
        for label, places, *lines in self.curves:
            even = np.linspace(places[0], places[-1], 300)
            ratios = np.geomspace(places[0], places[-1], 100) if places[0] > 0 else even
            grid = np.union1d(even, ratios)
            curves.append(EffectCurve(label, grid, *(np.interp(grid, places, v) for v in lines)))
        places, gaps = (v[: 0 if self.feature.role == "time" else None] for v in self.means)
        places = grid[np.abs(grid[:, None] - places).argmin(axis=0)]
        return replace(self, curves=curves, means=(places, gaps))


def partial_effect(
    model: FittedModel,
    subject: Diagnosis,
    factors: Sequence[NamedBasis],
    output: int | None,
    alpha: float,
) -> PartialEffect:
    """The user's model beside the additive fit, along the finest of a term's columns, in parts of
    the others. With no factor, it is along the index. With no ``output``, it is for the one whose
    gap is clearest, with a band that allows for that choice.
    """
    catalogue, taken = subject.capped_catalogue, capped_rows(subject.best)
    best = catalogue.model
    shown = default_output(best) if output is None else output
    index = working_scale(best)[0][shown]

    def read(feature: Feature) -> Column:
        if feature.position is not None:
            return catalogue.source.read(feature.position)
        along_index = index if np.ptp(index) else drawn_along(best, shown)
        return Column(prediction_columns(best).get(feature.name, along_index), False)

    factors = factors or [Transform(Feature("the index", None))]
    columns, along = [read(factor.feature) for factor in factors], "column"
    free = output is None and all(f.feature.position is not None for f in factors)
    if clearer := clearer_axis(factors, columns, catalogue.source):
        along, feature, values = clearer
        factors, columns = [Transform(replace(feature, position=None))], [Column(values, False)]
    fineness = [
        (not f.is_indicator, f.is_curved, 0 if c.categorical else np.unique(c.values).size)
        for f, c in zip(factors, columns, strict=True)
    ]
    first = fineness.index(max(fineness))
    factor, orders = factors[first], [catalogue.source.order(f.feature.position) for f in factors]
    position = factor.feature.position
    variable = (
        Variable(factor.feature, columns[first])
        if position is None
        else catalogue.variable_at(position)
    )
    axis = EffectAxis.of(factor, variable, 40 if len(factors) == 1 else 10, orders[first])
    others = [own for k, own in enumerate(zip(factors, columns, orders, strict=True)) if k != first]
    groups, splitting = _groups(axis, others), [f.feature.position for f, _, _ in others]

    drawn, level = Curves(axis, factor, groups), alpha
    if free:
        shown, level = (
            int(drawn.explained_shares(best.weighted_residuals).argmax()),
            alpha / len(best.outputs),
        )
    # A curve along the prediction is the whole picture, so its fit has no other terms.
    fit = subject.additive_fit(shown, has_terms=position is not None)
    gaps = Gaps(fit, axis, drawn, groups, splitting, level)
    model_index = working_scale(model)[0][shown][taken]
    curves = []
    for k in sorted(np.argsort(gaps.reach)[-_CURVES:]):
        (label, rows), points = groups[k], gaps.points[k]
        effect, gap = np.zeros(points.size), gaps.gaps[k]
        if along != "product":
            effect = _model_effect(model, best.sample, model_index, gaps, k, shown, rows)
        # The fit starts from the best coefficients, and not the user's.
        if has_link_scale(model) == has_link_scale(best):
            gap = gap + gaps.along(working_scale(best)[0][shown] - model_index, k)
        curves.append(EffectCurve(label, axis.places[points], effect, effect + gap, gaps.bands[k]))
    means = np.empty(0), np.empty(0)
    if not others and axis.levels is None:
        places, left = gaps.binned_residuals(groups[0][1])
        means = places, left + np.interp(places, curves[0].places, curves[0].data - curves[0].model)
    feature = clearer[1] if clearer else factor.feature
    density = _density(axis, best.sample.unit_weights)
    return PartialEffect(feature, axis.levels, axis.cycle, curves, means, shown, along, density)


def _model_effect(
    model: FittedModel,
    sample: Sample,
    index: Array,
    gaps: Gaps,
    group: int,
    output: int,
    rows: Array,
) -> Array:
    """At a group's points. ``index`` is the model's own on the ``sample`` of these ``rows``.

    Where the model cannot predict for changed rows, it is read from an additive regression.
    """
    position, points = gaps.axis.variable.feature.position, gaps.points[group]
    if position is None and gaps.axis.variable.feature.name == "the index":
        return gaps.axis.places[points] if np.ptp(index) else index[points]
    if has_link_scale(model) and sample.offset is not None:
        index = index - sample.offset
    if not (
        can_vary(model, position) and predicts_what_is_drawn(model) and gaps.axis.cycle is None
    ):
        return gaps.along(index, group)
    some = np.sort(generator(0, "effects").permutation(rows)[:_AVERAGED])
    fitted, form = predictions_along(model.estimator, sample.X, position or 0, points, some)
    values = form.index[:, 0] if has_link_scale(model) else fitted[output]
    curve = values.reshape(points.size, -1).mean(axis=1)
    # The rows that are averaged stand for all, in what the other columns add to the curve.
    rest = index - np.interp(np.nan_to_num(gaps.axis.places), gaps.axis.places[points], curve)
    return (
        curve
        + np.average(rest[rows], weights=sample.unit_weights[rows] + 1e-300)
        - rest[some].mean()
    )


def _density(axis: EffectAxis, weights: Array) -> tuple[Array, Array]:
    """In thirty even bins, or in even ratios where a long tail is drawn on a log scale."""
    known = ~np.isnan(axis.places)
    places, edges = axis.places[known], np.arange(len(axis.levels or ()) + 1) - 0.5
    if axis.levels is None:
        low, middle, high = np.quantile(places, [0, 0.5, 1])
        is_long = (
            low > 0 and high > max(30 * low, 6 * middle) and axis.variable.feature.type != "date"
        )
        edges = (np.geomspace if is_long else np.linspace)(low, high, 31)
    return edges, np.histogram(places, edges, weights=weights[known])[0] / weights.sum()


def _groups(axis: EffectAxis, others: list[tuple[NamedBasis, Column, list[str]]]) -> Groups:
    """The rows that are drawn, in parts of the other columns. Any of a category's levels may hold
    the fault, so it gets more parts than a number does.
    """
    splits = (
        parts_of(factor, column, _GROUPS if column.categorical else _CURVES - len(others), order)
        for factor, column, order in others
    )
    groups = []
    for parts in product(*splits):
        rows = np.flatnonzero(np.all([~np.isnan(axis.places), *(own for _, own in parts)], axis=0))
        groups += [(", ".join(name for name, _ in parts), rows)] * int(rows.size >= MIN_ROWS // 2)
    if not groups:
        raise ValueError("Too few rows have a value in these columns. Choose other features.")
    return [groups[k] for k in sorted(np.argsort([-rows.size for _, rows in groups])[:_GROUPS])]
