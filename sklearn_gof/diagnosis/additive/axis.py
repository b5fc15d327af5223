"""What an effect is drawn along, and the parts of the rows that get a curve each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.inputs import Column, Columns, as_text, round_between
from ...core.kernels import tied
from ...core.numerics import Array
from ...core.terms import (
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
from ..variables import Variable

# A curve is drawn through this many evenly spaced values, and as many evenly spaced ranks.
_POINTS = 70

#: Sets of rows that get a curve each, with their names.
Groups = list[tuple[str, Array]]


def drawn_basis(feature: Feature, column: Column) -> NamedBasis:
    """What stands for a column of which no particular term is to be drawn."""
    return Levels(feature, ()) if column.categorical else Transform(feature)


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
class EffectAxis:
    """Each row's place, or NaN if it is not drawn, and the ``variable`` that a curve is of."""

    places: Array
    variable: Variable
    levels: list[str] | None = None
    cycle: Cycle | None = None

    @classmethod
    def of(
        cls, factor: NamedBasis, own: Variable, most_levels: int, order: list[str]
    ) -> "EffectAxis":
        values = own.values
        if own.categorical or own.distinct.size <= 2 or isinstance(factor, Missing):
            few = isinstance(factor, LevelSet) and own.distinct.size <= most_levels
            whole = Levels(factor.feature, ()) if few else factor
            parts = parts_of(whole, Column(values, own.categorical), most_levels, order)
            places = np.select([rows for _, rows in parts], np.arange(len(parts)), np.nan)
            return cls(
                places, own, [name.removeprefix(f"{own.feature.name} = ") for name, _ in parts]
            )
        if isinstance(factor, Cycle) and np.ptp(own.distinct) > 4 * factor.period:
            start = own.distinct[0] * (factor.feature.type == "number")
            return cls(
                (factor.clock(values) - start) % factor.period + 0 * values, own, None, factor
            )
        # The outer half percent is not drawn if it more than doubles the range.
        low, high = np.nanquantile(values, [0.005, 0.995], method="nearest")
        drawn = (values >= low) & (values <= high)
        lies_outside = factor.is_indicator and factor.matrix(values[drawn]).std() == 0
        if lies_outside or not 0 < 2 * (high - low) < np.ptp(own.distinct):
            drawn = ~np.isnan(values)
        return cls(np.where(drawn, values, np.nan), own)

    def spread(self, rows: Array, jumps: Array) -> Array:
        """Some of these rows, in order, whose places are spread over the range, with those on
        each side of a jump in these columns.
        """
        places, first = np.unique(self.places[rows], return_index=True)
        even = np.searchsorted(places, np.linspace(places[0], places[-1], _POINTS))
        ranks = np.linspace(0, places.size - 1, _POINTS).astype(int)
        marked = np.flatnonzero(np.diff(jumps[rows[first]], axis=0).any(axis=1))[:_POINTS]
        chosen = np.concatenate([even.clip(max=places.size - 1), ranks, marked, marked + 1])
        return rows[first[np.unique(chosen)]]
