"""The added terms in SQL."""

from collections.abc import Callable
from itertools import combinations, product

import numpy as np

from ...core.terms import (
    Cycle,
    Feature,
    Levels,
    LevelSet,
    Lookup,
    Missing,
    NamedBasis,
    Range,
    Shape,
    Surface,
    Term,
    Transform,
    Value,
)
from .expressions import ByLevel, Column, Unwritable, clip, indicator, number, total

_TRANSFORMS = {
    "line": "{}",
    "log": "LN({})",
    "log1p": "LN(1e0 + {})",
    "sqrt": "SQRT({})",
    "inverse": "(1e0 / {})",
    "square": "POWER({}, 2)",
    "cube": "POWER({}, 3)",
}


def term_columns(term: Term, read: Callable[[Feature], Column]) -> list[str]:
    """Each of a term's columns."""

    def functions(factor: NamedBasis) -> list[str]:
        return _functions(factor, read(factor.feature))

    if isinstance(term, Surface):
        pairs = term.factors, *term.others
        return [total([f"{functions(f)[0]} * {functions(g)[0]}" for f, g in pairs])]
    parts = list(map(functions, term.factors))
    subsets = (some for size in range(len(parts)) for some in combinations(parts, size + 1))
    columns = [f"({' * '.join(each)})" for some in subsets for each in product(*some)]
    return columns if term.kept is None else [columns[k] for k in term.kept]


def _filled(feature: Feature, column: Column) -> str:
    fill = feature.typical if feature.fill is None else feature.fill
    return column.number if fill is None else f"COALESCE({column.number}, {number(fill)})"


def _by_level(feature: Feature, column: Column, effects: dict[str, float], other: float) -> str:
    """A number has its gaps filled first."""
    effects = dict(effects)
    missing = effects.pop("(missing)", other)
    if feature.typical is not None:
        column = Column(_filled(feature, column))
    key, levels = column.compared_with(effects)
    return ByLevel(key, tuple(levels), dict(enumerate(effects.values())), missing, other).number


def _functions(factor: NamedBasis, column: Column) -> list[str]:
    feature, value = factor.feature, _filled(factor.feature, column)
    match factor:
        case Transform(shape=shape, origin=origin, unit=unit):
            measured = f"(({clip(value, *feature.limits)} - {number(origin)}) / {number(unit)})"
            return [_TRANSFORMS[shape].format(measured)]
        case Shape(knots=knots, heights=heights):
            return [_spline(value, np.array(knots), np.array(heights))]
        case Range(low=low, high=high):
            ends = [(">", low), ("<=", high)]
            tests = [f"{value} {sign} {number(end)}" for sign, end in ends if np.isfinite(end)]
            return [indicator(" AND ".join(tests))]
        case Value():
            return [
                indicator(f"ABS({value} - {number(factor.value)}) <= {number(factor.tolerance)}")
            ]
        case Missing():
            return [indicator(f"{column.number} IS NULL")]
        case LevelSet(levels=levels, negated=negated):
            return [_by_level(feature, column, dict.fromkeys(levels, 1.0 - negated), 1.0 * negated)]
        case Levels(levels=levels):
            return [_by_level(feature, column, {level: 1.0}, 0.0) for level in levels]
        case Lookup(levels=levels, effects=effects, other=other):
            return [_by_level(feature, column, dict(zip(levels, effects, strict=True)), other)]
        case Cycle(local=False):
            rates = 2 * np.pi / factor.period * np.arange(1, factor.harmonics + 1)
            return [f"{f}({value} * {number(rate)})" for rate in rates for f in ("SIN", "COS")]
    raise Unwritable(f"the term {factor.label}")


def _spline(value: str, knots: np.ndarray, heights: np.ndarray) -> str:
    """Its pieces are found by halving, so that a row meets few comparisons."""

    def between(first: int, last: int) -> str:
        """Piece k lies between the knots k - 1 and k. The first and the last are level."""
        if first < last:
            middle = (first + last) // 2
            below, above = between(first, middle), between(middle + 1, last)
            return f"CASE WHEN {value} <= {number(knots[middle])} THEN {below} ELSE {above} END"
        if first in (0, knots.size):
            return number(heights[min(first, knots.size - 1)])
        slope = (heights[first] - heights[first - 1]) / (knots[first] - knots[first - 1])
        return f"{number(heights[first])} + {number(slope)} * ({value} - {number(knots[first])})"

    return f"({between(0, knots.size)})"
