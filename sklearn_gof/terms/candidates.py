"""The readable basis functions of one column, among which forward selection chooses."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..inputs import Column, as_text, round_between
from ..numerics import Array
from .bins import MIN_ROWS
from .curves import Spline, Transform
from .cycles import Periodogram
from .indicators import Levels, Missing, Range, Value
from .scanned import PAIRED_LEVELS
from .term import Feature, NamedBasis

# The numbers of inner knots that are tried.
_KNOTS = (0, 2, 5, 9, 16)
_MAX_LEVELS = 300


class Candidates:
    """One column's values, and the basis functions that suit them."""

    def __init__(self, feature: Feature, column: Column) -> None:
        self.values, self.categorical = column
        self.feature = replace(feature, fill=None)
        self._matrices: dict[NamedBasis, Array] = {}
        if self.categorical:
            levels, first, counts = np.unique(
                as_text(self.values), return_index=True, return_counts=True
            )
            order = np.lexsort((first, -counts))[1:]  # the commonest is the baseline
            self.levels, self.counts = levels[order].tolist(), counts[order]
            return
        self.known = np.sort(self.values[~np.isnan(self.values)])
        self.distinct, self.counts = np.unique(self.known, return_counts=True)
        if self.distinct.size:
            # The outer half percent is cut off if it more than doubles the range.
            low, high = np.quantile(self.known, [0.005, 0.995], method="nearest")
            if not 0 < 2 * (high - low) < np.ptp(self.known):
                low, high = self.known[[0, -1]]
            fill = float(np.median(self.known)) if self.known.size < self.values.size else None
            limits = float(low), float(high)
            self.feature = replace(
                feature, limits=limits, fill=fill, typical=float(np.median(self.known))
            )

    def matrix(self, basis: NamedBasis) -> Array:
        """A basis on these rows."""
        if basis not in self._matrices:
            self._matrices[basis] = basis.matrix(self.values)
        return self._matrices[basis]

    def splines(self, knots: tuple[int, ...]) -> list[NamedBasis]:
        """Those of the splines, with knots at quantiles, that have 20 rows for each coefficient."""
        low, high = self.feature.limits
        inner, made = self.known[(self.known > low) & (self.known < high)], []
        for k in knots:
            if (
                self.distinct.size >= k + 4
                and inner.size > k
                and self.known.size >= 20 * (k + 3) * (k > 0)
            ):
                digits = 3 - int(np.floor(np.log10(high - low)))  # enough for names and formulas
                places = np.quantile(inner, np.arange(1, k + 1) / (k + 1)).tolist()
                rounded = sorted({round(place, digits) for place in places})
                made.append(Spline(self.feature, tuple(v for v in rounded if low < v < high)))
        return list(dict.fromkeys(made))

    def _value(self, value: float) -> Value:
        """With as few digits as tell it from every other value, by a wide margin."""
        gap = np.abs(self.distinct[self.distinct != value] - value).min()
        tolerance = float(10.0 ** np.floor(np.log10(gap / 100)))
        rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
        short = next(r for r in rounded if abs(r - value) < tolerance)
        return Value(self.feature, short, tolerance * (short != value))

    def _common_levels(self, least_rows: float, most: int) -> list[NamedBasis]:
        levels = self.levels[: min(np.sum(self.counts >= least_rows), most)]
        return [Levels(self.feature, tuple(sorted(levels)))] if levels else []

    @cached_property
    def singles(self) -> list[NamedBasis]:
        """Every basis that can stand alone, but for a step, which the residuals place."""
        feature, own = self.feature, self.feature.position is not None
        if self.categorical:
            return self._common_levels(2, _MAX_LEVELS)
        indicators: list[NamedBasis] = [Missing(feature)] * (feature.fill is not None)
        if self.distinct.size < 2:
            return indicators
        if feature.is_linear_only:
            return [Transform(feature)]
        shapes, counts = ["line"], self.counts
        if feature.role == "time":
            return [Transform(feature), Transform(feature, "square"), *self.splines(_KNOTS)]
        if self.distinct.size > 2 and own:
            shapes += ["square"]
            if feature.type in ("number", "duration") and feature.limits[0] >= 0:
                shapes += ["log", "sqrt", "inverse"] if feature.limits[0] else ["log1p", "sqrt"]
            spike = (counts >= MIN_ROWS) & ((self.distinct == 0) | (counts > 5 * np.median(counts)))
            values = self.distinct[spike][np.argsort(-counts[spike], kind="stable")[:3]]
            indicators += [self._value(value) for value in values.tolist()]
        transforms = [Transform(feature, shape) for shape in shapes]
        return [*transforms, *indicators, *self.splines(_KNOTS if own else _KNOTS[:2])]

    @cached_property
    def factors(self) -> list[NamedBasis]:
        """The basis that stands for the column in a product, if there is one."""
        if self.categorical:
            return self._common_levels(max(2 * MIN_ROWS, self.values.size / 50), PAIRED_LEVELS)
        usable = self.distinct.size > 1 and not self.feature.is_linear_only
        return [Transform(self.feature)] if usable else []

    @property
    def breaks(self) -> list[NamedBasis]:
        """For the time, steps at which an effect may change, and a log for one that fades."""
        if self.feature.role != "time":
            return []
        edges = np.unique(np.quantile(self.known, np.arange(2, 19) / 20, method="lower"))
        steps: list[NamedBasis] = [
            Range(self.feature, low=edge) for edge in edges[edges < self.known[-1]].tolist()
        ]
        return steps + [Transform(self.feature, "log")] * bool(
            0 < 4 * self.known[0] < self.known[-1]
        )

    @cached_property
    def periodogram(self) -> Periodogram | None:
        """For a column that may hold a cycle."""
        return Periodogram.of(self.feature, self.values) if self.can_step else None

    @cached_property
    def order(self) -> Array:
        """The rows by value."""
        return np.argsort(self.feature.filled(self.values), kind="stable")

    @property
    def can_step(self) -> bool:
        """Whether a step is another thing than the column's line."""
        own = self.feature.position is not None and not self.feature.is_linear_only
        return own and not self.categorical and self.distinct.size > 2

    def best_step(self, gains: Array) -> list[NamedBasis]:
        """The best step, if any is allowed, given the gain of one after each row in ``order``."""
        ordered = self.feature.filled(self.values)[self.order]
        allowed = np.flatnonzero(np.diff(ordered) > 0)
        allowed = allowed[(allowed >= MIN_ROWS - 1) & (allowed < ordered.size - MIN_ROWS)]
        if not allowed.size:
            return []
        best = allowed[gains[allowed].argmax()]
        edge = round_between(ordered[best], ordered[best + 1], self.feature.type)
        return [Range(self.feature, low=edge)]
