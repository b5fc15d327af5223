"""The pieces that one column offers for mending a model."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..inputs import Column, as_text, round_between
from ..kernels import MIN_ROWS, Piece
from ..numerics import Array

# The inner knots of the splines that are tried, each needing this many rows for each coefficient.
_KNOTS = (0, 2, 5, 9, 16)
_ROWS_PER_KNOT = 20
# Tails beyond these quantiles are cut off if they more than double the range.
_TAIL = 0.005
_MAX_LEVELS, _PAIRED_LEVELS, _PAIRED_SHARE = 300, 8, 0.02


def _short(value: float, spread: float) -> float:
    """The value to a thousandth of the spread, for names and formulas."""
    return round(float(value), 3 - int(np.floor(np.log10(spread))))


class Menu:
    """One column's values, and the pieces made from it. The model's index has position -1."""

    def __init__(self, name: str, position: int, kind: str, column: Column) -> None:
        self.values, self.categorical = column
        self.plain = Piece(name, position, kind, "levels" if self.categorical else "line")
        self._outputs: dict[Piece, Array] = {}
        if self.categorical:
            levels, first, counts = np.unique(
                as_text(self.values), return_index=True, return_counts=True
            )
            order = np.lexsort((first, -counts))[1:]  # the commonest is the baseline
            self.levels, self.counts = levels[order].tolist(), counts[order]
            return
        self.known = np.sort(self.values[~np.isnan(self.values)])
        self.distinct = np.unique(self.known)
        if self.distinct.size:
            low, high = np.quantile(self.known, [_TAIL, 1 - _TAIL], method="nearest")
            if not 0 < 2 * (high - low) < np.ptp(self.known):
                low, high = self.known[[0, -1]]
            fill = float(np.median(self.known)) if self.known.size < self.values.size else None
            self.plain = replace(self.plain, limits=(float(low), float(high)), fill=fill)

    def output(self, piece: Piece) -> Array:
        """A piece's outputs on these rows."""
        if piece not in self._outputs:
            self._outputs[piece] = piece.matrix(self.values)
        return self._outputs[piece]

    @cached_property
    def order(self) -> Array:
        """The rows by value."""
        return np.argsort(np.nan_to_num(self.values, nan=self.plain.fill or 0.0), kind="stable")

    def spline(self, n_knots: int) -> Piece | None:
        """A cubic spline with knots at quantiles, if the column has the values and rows for it."""
        if self.categorical or self.distinct.size < n_knots + 4:
            return None
        if n_knots and self.known.size < _ROWS_PER_KNOT * (n_knots + 3):
            return None
        low, high = self.plain.limits
        inner = self.known[(self.known > low) & (self.known < high)]
        if inner.size <= n_knots:
            return None
        knots = {
            _short(q, high - low)
            for q in np.quantile(inner, np.arange(1, n_knots + 1) / (n_knots + 1))
        }
        return replace(
            self.plain, shape="spline", points=tuple(sorted(k for k in knots if low < k < high))
        )

    @cached_property
    def singles(self) -> list[Piece]:
        """Every piece that can stand alone, but for a step, which the residuals place."""
        plain = self.plain
        if self.categorical:
            levels = [v for v, count in zip(self.levels, self.counts, strict=True) if count > 1]
            return [replace(plain, points=tuple(sorted(levels[:_MAX_LEVELS])))] if levels else []
        pieces = [replace(plain, shape="missing")] * (plain.fill is not None)
        if self.distinct.size < 2:
            return pieces
        shapes, low = ["line"], plain.limits[0]
        if self.distinct.size > 2 and plain.position >= 0:
            shapes += ["square"]
            if plain.type in ("number", "duration") and low >= 0:
                shapes += ["log", "sqrt", "inverse"] if low > 0 else ["log1p", "sqrt"]
            values, counts = np.unique(self.known, return_counts=True)
            common = (counts >= MIN_ROWS) & ((values == 0) | (counts > 5 * np.median(counts)))
            for value in values[common][np.argsort(-counts[common], kind="stable")[:3]]:
                pieces.append(replace(plain, shape="equals", points=(float(value),)))
        splines = [self.spline(k) for k in _KNOTS[: None if plain.position >= 0 else 2]]
        return [
            *(replace(plain, shape=s) for s in shapes),
            *pieces,
            *dict.fromkeys(filter(None, splines)),
        ]

    @cached_property
    def factor(self) -> Piece | None:
        """The piece that stands for the column in a product."""
        if not self.categorical:
            return self.plain if self.distinct.size > 1 else None
        least = max(2 * MIN_ROWS, _PAIRED_SHARE * self.values.size)
        levels = [v for v, count in zip(self.levels, self.counts, strict=True) if count >= least]
        return (
            replace(self.plain, points=tuple(sorted(levels[:_PAIRED_LEVELS]))) if levels else None
        )

    def step(self, strengths: Array) -> Piece | None:
        """The best step, given the strength of one after each row in ``order``."""
        ordered = np.nan_to_num(self.values, nan=self.plain.fill or 0.0)[self.order]
        allowed = np.flatnonzero(np.diff(ordered) > 0)
        allowed = allowed[(allowed >= MIN_ROWS - 1) & (allowed < ordered.size - MIN_ROWS)]
        if not allowed.size:
            return None
        best = allowed[strengths[allowed].argmax()]
        edge = round_between(ordered[best], ordered[best + 1], self.plain.type)
        return replace(self.plain, shape="step", points=(edge,))
