"""One column, and the functions of it that a term may use."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..core.fitted import FittedModel
from ..core.inputs import Column, as_text, round_between
from ..core.kernels import tied
from ..core.numerics import Array
from ..core.terms import (
    MIN_ROWS,
    BinnedColumn,
    Feature,
    Lookup,
    Missing,
    NamedBasis,
    Periodogram,
    Range,
    Shape,
    Surface,
    Term,
    Transform,
    Value,
)
from .bases import MOST_LEVELS

# A curve has at most this many knots.
_KNOTS = 48
#: A trend has polynomials of so many degrees, from the second on.
DEGREES = 8
#: A surface that a reader is shown keeps the parts that are at least this share of the largest.
VISIBLE = 0.02


def rounded(values: Array) -> tuple[float, ...]:
    """To six digits of the largest, which keeps a formula short."""
    digits = 5 - int(np.floor(np.log10(np.abs(values).max() or 1.0)))
    return tuple(round(value, digits) + 0.0 for value in values.tolist())


def polynomials(feature: Feature, values: Array, lowest: int) -> Array:
    """Legendre's over the column's range, from this degree on, each a third of the last in size."""
    scale = np.interp(feature.filled(values), feature.limits, (-1, 1))
    own = np.polynomial.legendre.legvander(scale, DEGREES + 1)[:, lowest:]
    return own / 3.0 ** np.arange(own.shape[1])


class Variable:
    """A column's values on the rows of a fit.

    Attributes
    ----------
    distinct, counts, codes : ndarray
        Its values, or a category's labels, in order; the rows of each; and each row's place among
        them. A missing number counts as the median.
    """

    def __init__(
        self, feature: Feature, column: Column, binned: BinnedColumn | None = None
    ) -> None:
        self._binned, self.feature = binned, replace(feature, fill=None)
        self.values, self.categorical = column
        if self.categorical:
            filled = as_text(self.values)
        else:
            known = self.values[~np.isnan(self.values)]
            middle = float(np.median(known)) if known.size else 0.0
            limits = float(known.min(initial=middle)), float(known.max(initial=middle))
            fill = middle if known.size < self.values.size else None
            self.feature = replace(feature, limits=limits, fill=fill, typical=middle)
            filled = self.feature.filled(self.values)
        self.distinct, self.codes, self.counts = np.unique(
            filled, return_inverse=True, return_counts=True
        )

    @property
    def binned(self) -> BinnedColumn:
        """The column in bins."""
        return self._binned or BinnedColumn.of_numbers(self.feature, self.values)

    @property
    def bins_of_levels(self) -> Array:
        """The bin of each of a category's ``distinct`` labels."""
        order = np.argsort(np.asarray(self.binned.levels))
        return np.minimum(order, self.binned.n_bins - 1)

    @cached_property
    def centred_values(self) -> Array:
        """A number's values less their mean, with any gaps filled."""
        filled = self.distinct[self.codes]
        return filled - filled.mean()

    def between_knots(self, heights: Array, values: Array) -> Array:
        """At some values, the linear splines that have these heights (n_knots, m) at the knots."""
        place = np.interp(self.feature.filled(values), self.knots, np.arange(self.knots.size))
        left = place.astype(int)
        rises = np.diff(heights, axis=0, append=heights[-1:])
        return heights[left] + rises[left] * (place - left)[:, None]

    @cached_property
    def _scale(self) -> Array:
        """Three quarters of each value's mid-rank and one of its size, from 0 to 1. A curve on
        this scale follows the bulk of a skewed column, and still has some room for its tail.
        """
        ranks = self.counts.cumsum() - self.counts / 2
        scaled = [(v - v[0]) / (v[-1] - v[0] or 1.0) for v in (ranks, self.distinct)]
        return 0.75 * scaled[0] + 0.25 * scaled[1]

    @cached_property
    def knots(self) -> Array:
        """Evenly spread on that scale, and with few digits."""
        if self.distinct.size <= _KNOTS:
            return self.distinct
        places = np.interp(np.linspace(0, 1, _KNOTS), self._scale, self.distinct)
        digits = 1 - np.floor(np.log10(np.gradient(places).clip(min=1e-300))).astype(int)
        inner = list(map(round, places[1:-1].tolist(), digits[1:-1].tolist()))
        return np.unique(np.clip([places[0], *inner, places[-1]], *self.feature.limits))

    @property
    def has_many_levels(self) -> bool:
        """Whether it is a category with more levels than its basis tells apart."""
        return self.categorical and self.distinct.size > MOST_LEVELS

    @property
    def missing(self) -> list[Term]:
        """The indicator that a number is missing, if it ever is."""
        return [Term((each,)) for each in self.indicators if isinstance(each, Missing)]

    @property
    def bends(self) -> bool:
        """Whether a curve is another thing than its line."""
        return not (self.categorical or self.feature.is_linear_only) and self.distinct.size > 2

    def measured(self, shape: str) -> Transform:
        """From a round origin if it is far from zero, and in a power of ten if that is extreme."""
        (low, high), origin = self.feature.limits, 0.0
        if shape != "inverse" and min(abs(low), abs(high)) > 5 * (high - low):
            origin = round_between(
                0.6 * low + 0.4 * high, 0.4 * low + 0.6 * high, self.feature.type
            )
        power = np.floor(np.log10(max(abs(low - origin), abs(high - origin))))
        return Transform(self.feature, shape, origin, 1.0 if -2 <= power < 3 else float(10**power))

    @cached_property
    def transforms(self) -> list[Transform]:
        """The simple curves that suit its values."""
        feature, made = self.feature, [self.measured("square")]
        if feature.role != "time" and feature.type in ("number", "duration"):
            low = feature.limits[0]
            shapes = ["log" if low else "log1p", "sqrt"] * (low >= 0)
            made += [Transform(feature, shape) for shape in shapes]
            made += [self.measured("inverse")] if low > 0 else []
        return made

    @cached_property
    def indicators(self) -> list[NamedBasis]:
        """For a missing number, for zero, and for values that are far commoner than the rest."""
        counts, made = self.counts, list[NamedBasis]()
        if self.feature.fill is not None and not self.feature.is_linear_only:
            made.append(Missing(self.feature))
            counts = np.bincount(self.codes, ~np.isnan(self.values))
        if self.bends and not self.feature.role:
            spike = (counts >= MIN_ROWS) & ((self.distinct == 0) | (counts > 5 * np.median(counts)))
            values = self.distinct[spike][np.argsort(-counts[spike], kind="stable")[:3]]
            made += map(self._value, values.tolist())
        return made

    def _value(self, value: float) -> Value:
        """With as few digits as tell it from every other value, by a wide margin."""
        gap = np.abs(self.distinct[self.distinct != value] - value).min()
        tolerance = float(10.0 ** np.floor(np.log10(gap / 100)))
        shorter = (float(f"{value:.{digits}g}") for digits in range(1, 18))
        short = next(r for r in shorter if abs(r - value) < tolerance)
        return Value(self.feature, short, tolerance * (short != value))

    @cached_property
    def periodogram(self) -> Periodogram | None:
        """For a column that may hold a cycle."""
        return Periodogram.of(self.feature, self.values)

    def best_steps(
        self, scores: Array, information: Array, beside_line: bool = True, count: int = 1
    ) -> list[NamedBasis]:
        """The steps with the largest score statistics beside a line, of those with enough rows."""
        sums, mass = (np.bincount(self.codes, v) for v in (scores, information))
        total = mass.sum()
        line = self.distinct - self.distinct @ mass / total
        line *= beside_line / (np.sqrt(line**2 @ mass) + 1e-300)
        sums = sums - mass * (sums.sum() / total + line * (line @ sums))
        sizes = (below := mass.cumsum()) * (1 - below / total) - np.cumsum(line * mass) ** 2
        rows = self.counts.cumsum()
        allowed = (np.minimum(rows, rows[-1] - rows) >= MIN_ROWS) & (sizes > 1e-9 * total)
        statistics = sums.cumsum()[allowed] ** 2 / sizes[allowed]
        best = np.flatnonzero(allowed)[np.argsort(-statistics, kind="stable")[:count]]
        edges = (
            round_between(self.distinct[k], self.distinct[k + 1], self.feature.type) for k in best
        )
        return [Range(self.feature, low=edge) for edge in edges]

    def shaped(self, heights: Array) -> NamedBasis:
        """One function with such heights."""
        if not self.categorical:
            return Shape(self.feature, tuple(self.knots.tolist()), rounded(heights))
        return self.looked_up(heights)

    def looked_up(self, effects: Array) -> Lookup:
        """An effect for each value and then for any other. None of one row is written down."""
        labels = self.distinct.astype(str)
        common = (order := np.argsort(labels))[self.counts[order] > 1]
        *own, other = rounded(effects[np.append(common, -1)])
        return Lookup(self.feature, tuple(labels[common].tolist()), tuple(own), other)


def surface_term(variables: list[Variable], grid: Array, tolerance: float) -> Surface:
    """A function of two columns, given at their knots or levels, as a sum of products of curves.

    It keeps the products that are at least ``tolerance`` times the size of the largest.
    """
    left, sizes, right = np.linalg.svd(grid, full_matrices=False)
    factors, *others = (
        (variables[0].shaped(left[:, k] * sizes[k]), variables[1].shaped(right[k]))
        for k in np.flatnonzero(sizes >= tolerance * sizes[0])
    )
    return Surface(factors, others=tuple(others))


def index_of(model: FittedModel) -> Array:
    """The model's index, or the contrast of its last with its first."""
    index = model.indices if model.form.index.shape[1] == 1 else model.form.within_index
    return tied(index[:, -1:] - index[:, :1] * (index.shape[1] > 1))[:, 0]


def index_variable(model: FittedModel) -> Variable:
    """That index, as a column."""
    return Variable(Feature("the index", None), Column(index_of(model), False))
