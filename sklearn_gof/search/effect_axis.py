"""What an effect is drawn along, and the parts of the rows that get a curve each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..inputs import Column, Columns, as_text, round_between
from ..kernels import tied
from ..numerics import Array
from ..terms import (
    Candidates,
    Cycle,
    Feature,
    Levels,
    LevelSet,
    Missing,
    NamedBasis,
    Range,
    Transform,
    Value,
)


def smooth_basis(feature: Feature, column: Column, knots: int = 2) -> NamedBasis:
    """A spline with as many of these knots as the rows allow, or a line, or a category's levels."""
    own = Candidates(feature, column)
    if own.categorical:
        return Levels(feature, tuple(own.levels))
    return [Transform(own.feature), *own.splines((0, min(knots, 2), knots))][-1]


def _in_order(levels: list[str], order: list[str]) -> list[str]:
    """In the column's own order, or by their first number, as in "<25" and "25-29", or as text."""
    if order:
        return sorted(
            levels, key=lambda level: order.index(level) if level in order else len(order)
        )
    found = {level: re.search(r"(?:(?<!\w)-)?\d+(?:\.\d+)?", level) for level in levels}
    numbers = {level: float(match[0]) for level, match in found.items() if match}
    if len(numbers) < len(levels):
        return sorted(levels)
    return sorted(levels, key=lambda level: (numbers[level], not level.startswith("<"), level))


def parts_of(
    factor: NamedBasis, column: Column, most: int, order: list[str]
) -> list[tuple[str, Array]]:
    """A column's rows in a few named parts: a condition and the rest, levels, or quantiles."""
    (values, categorical), feature = column, replace(factor.feature, fill=np.nan)
    if factor.is_indicator and not isinstance(factor, Levels):
        inside, rest = factor.matrix(values)[:, 0] > 0, f"not {factor.label}"
        if isinstance(factor, LevelSet):
            rest = replace(factor, negated=not factor.negated).label
        elif isinstance(factor, Range) and np.isinf([factor.low, factor.high]).sum() == 1:
            ends = (factor.high, np.inf) if np.isinf(factor.low) else (-np.inf, factor.low)
            rest = Range(feature, *ends).label
        elif isinstance(factor, Missing):
            rest = Range(feature).label
        return [(rest, ~inside), (factor.label, inside)]
    conditions: list[NamedBasis]
    if categorical:
        levels, counts = np.unique(as_text(values), return_counts=True)
        common = _in_order(levels[np.argsort(-counts, kind="stable")[: most + 1]].tolist(), order)
        conditions = [LevelSet(feature, (level,)) for level in common]
    elif (distinct := np.unique(values[~np.isnan(values)])).size <= most:
        conditions = [Value(feature, value) for value in distinct.tolist()]
    else:
        cuts = np.searchsorted(distinct, np.nanquantile(values, np.arange(1, most) / most))
        cuts, kind = np.unique(cuts.clip(max=distinct.size - 2)), feature.type
        edges = [-np.inf, *(round_between(distinct[k], distinct[k + 1], kind) for k in cuts)]
        conditions = [
            Range(feature, *ends) for ends in zip(edges, [*edges[1:], np.inf], strict=True)
        ]
    return [(each.label, each.matrix(values)[:, 0] > 0) for each in conditions]


def clearer_axis(
    factors: Sequence[NamedBasis], columns: list[Column], table: Columns
) -> tuple[str, Feature, Array] | None:
    """For the terms that their own columns would hardly show.

    Where a column varies mostly between groups, its slope absorbs the group's mean, and is wrong
    within groups. Halving two numbers of a triple would keep only 40% of its evidence.
    """
    own = factors[0].feature
    if len(factors) == 1 and own.role == "group mean":
        position = table.columns.index(name := str(own.source))
        values = table.read(position).values - columns[0].values
        if values.var() < columns[0].values.var():
            return "within", Feature(name, position), tied(values[:, None])[:, 0]
    if len(factors) == 3 and not any(factor.is_indicator for factor in factors):
        parts = [f.matrix(column.values) for f, column in zip(factors, columns, strict=True)]
        if all(part.shape[1] == 1 for part in parts):
            values = np.prod([part[:, 0] - np.nanmean(part) for part in parts], axis=0)
            return "product", Feature(" * ".join(f.label for f in factors), None), values
    return None


@dataclass(frozen=True)
class Axis:
    """Each row's place, or NaN if it is not drawn, and the functions of a row's value that the
    residuals and the model's index are regressed on.
    """

    places: Array
    values: Array
    levels: list[str] | None = None
    cycle: Cycle | None = None
    of_gap: Sequence[NamedBasis] = ()
    of_model: Sequence[NamedBasis] = ()

    @classmethod
    def of(cls, factor: NamedBasis, column: Column, most_levels: int, order: list[str]) -> "Axis":
        own = Candidates(factor.feature, column)
        if own.categorical or own.distinct.size <= 2 or isinstance(factor, Missing):
            few = isinstance(factor, LevelSet) and len(own.levels) < most_levels
            whole = Levels(factor.feature, ()) if few else factor
            parts = parts_of(whole, column, most_levels, order)
            places = np.select([rows for _, rows in parts], np.arange(len(parts)), np.nan)
            names = [name.removeprefix(f"{factor.feature.name} = ") for name, _ in parts]
            return cls(places, places, names)
        values, line = column.values, Transform(own.feature)
        if isinstance(factor, Cycle) and np.ptp(own.known) > 4 * factor.period:
            folded = (values - own.known[0] * (factor.feature.type == "number")) % factor.period
            return cls(folded, values, None, factor, [factor], [factor])
        low, high = own.feature.limits
        drawn = (values >= low) & (values <= high)
        if factor.is_indicator and (factor.matrix(values[drawn]).std() == 0):
            drawn = ~np.isnan(values)  # the condition lies among the far values
        logs = [f for f in own.singles if isinstance(f, Transform) and "log" in f.shape]
        curves = [line, *logs, smooth_basis(factor.feature, column, 5)]
        of_gap = [factor] if factor.is_indicator else [line, factor]
        return cls(np.where(drawn, values, np.nan), values, None, None, of_gap, curves)

    def matrix(self, bases: Sequence[NamedBasis], rows: Array) -> Array:
        """A constant and these functions, or else the levels' indicators, on some rows."""
        if self.levels is not None:
            return 1.0 * (self.places[rows, None] == np.arange(len(self.levels)))
        return np.hstack([np.ones((rows.size, 1)), *(b.matrix(self.values[rows]) for b in bases)])

    def spread(self, rows: Array) -> Array:
        """Some of these rows, in order, whose places are spread over the range."""
        places, first = np.unique(self.places[rows], return_index=True)
        even = np.searchsorted(places, np.linspace(places[0], places[-1], 150))
        ranks = np.linspace(0, places.size - 1, 150).astype(int)
        marked = np.flatnonzero(np.diff(self.matrix(self.of_gap[:1], rows[first])[:, -1]) ** 2 == 1)
        chosen = np.concatenate([even.clip(max=places.size - 1), ranks, marked, marked + 1])
        return rows[first[np.unique(chosen)]]
