"""One column, and the functions of it that a suggestion or the reference fit may use."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.fitted import FittedModel
from ..core.inputs import Column, as_text, is_whole, round_between
from ..core.kernels import tied
from ..core.numerics import Array
from ..core.terms import (
    MIN_ROWS,
    Basis,
    BinnedColumn,
    Feature,
    Lookup,
    Missing,
    NamedBasis,
    Periodogram,
    Range,
    Shape,
    Transform,
    Value,
)

# A curve has at most this many knots, and is a sum of so many cosines; of fewer in a pair.
_KNOTS, _COSINES, _PAIRED_COSINES = 48, 16, 4
#: A trend has polynomials of so many degrees, from the second on.
DEGREES = 8
#: A category of more levels than this is solved as sparse.
MOST_DENSE_LEVELS = _KNOTS


@dataclass(frozen=True)
class Functions(Basis):
    """A block of functions of a column, given by their ``heights`` at its knots or its levels."""

    kind: str
    heights: Array = field(compare=False, repr=False)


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
    centred : bool
        Whether its functions are, as suits a model with a constant.
    """

    def __init__(
        self,
        feature: Feature,
        column: Column,
        centred: bool = True,
        binned: BinnedColumn | None = None,
    ) -> None:
        self._binned = binned
        (self.values, self.categorical), self.centred = column, centred
        self.feature, self._matrices = replace(feature, fill=None), dict[Basis, tuple[Array, Any]]()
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

    def between_knots(self, heights: Array) -> Array:
        """On the rows, the linear splines that have these heights (n_knots, m) at the knots."""
        place = np.interp(self.distinct, self.knots, np.arange(self.knots.size))
        left = np.minimum(place.astype(int), max(self.knots.size - 2, 0))
        right, share = np.minimum(left + 1, self.knots.size - 1), (place - left)[:, None]
        return (heights[left] + (heights[right] - heights[left]) * share)[self.codes]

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

    def _cosines(self, kind: str, most: int) -> Functions:
        orders = np.arange(1, min(most, self.knots.size - 1) + 1)
        scale = np.interp(self.knots, self.distinct, self._scale)
        return Functions(self.feature, kind, np.cos(np.pi * np.outer(scale, orders)) / orders**1.5)

    @cached_property
    def curve(self) -> Functions:
        """Cosines whose sizes fall with their order, so that one penalty makes a smooth curve."""
        return self._cosines("curve", _COSINES)

    @cached_property
    def trend(self) -> Functions:
        """Polynomials whose sizes fall fast with their degree. Cosines are level at both ends, so
        steep growth needs so many of them that a random walk would be as likely.
        """
        return Functions(self.feature, "trend", polynomials(self.feature, self.knots, 2))

    @cached_property
    def smooth(self) -> Functions:
        """The first few of them."""
        return self._cosines("smooth", _PAIRED_COSINES)

    @cached_property
    def labels(self) -> Functions:
        """An effect at each knot, or for each of the commonest levels that have two rows."""
        if not self.categorical:
            return Functions(self.feature, "labels", np.eye(self.knots.size))
        common = np.argsort(-self.counts, kind="stable")[:MOST_DENSE_LEVELS]
        common = np.sort(common[self.counts[common] > 1])[: 1 if self.counts.size == 2 else None]
        return Functions(self.feature, "labels", 1.0 * (np.c_[: self.counts.size] == common))

    @cached_property
    def is_label_like(self) -> bool:
        """Whether its values are text or whole numbers, which new rows can share."""
        return self.categorical or (self.feature.type == "number" and is_whole(self.distinct))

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

    def _standardised(self, basis: Basis) -> tuple[Array, Any]:
        """The functions on the rows, and the mean and the scale that were taken from them."""
        if basis not in self._matrices:
            if not isinstance(basis, Functions):
                matrix = basis.matrix(self.values)
            elif self.categorical or self.knots is self.distinct:
                matrix = basis.heights.T.take(self.codes, axis=1).T
            else:
                each = [np.interp(self.distinct, self.knots, own) for own in basis.heights.T]
                matrix = np.take(each, self.codes, axis=1).T
            matrix = np.subtract(matrix, means := matrix.mean(axis=0) * self.centred, order="F")
            matrix /= (size := np.linalg.norm(matrix) / np.sqrt(len(matrix)) or 1.0)
            self._matrices[basis] = matrix, (means, size)
        return self._matrices[basis]

    def matrix(self, basis: Basis) -> Array:
        """The functions, with mean squares that add up to one."""
        return self._standardised(basis)[0]

    def heights(self, basis: Basis) -> Array:
        """The same at the knots, or for each level and then for any other."""
        means, size = self._standardised(basis)[1]
        own = basis.heights if isinstance(basis, Functions) else basis.matrix(self.knots)
        return ((np.vstack([own, 0 * means]) if self.categorical else own) - means) / size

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


def index_of(model: FittedModel) -> Array:
    """The model's index, or the contrast of its last with its first."""
    index = model.form.within_index
    return tied(index[:, -1:] - index[:, :1] * (index.shape[1] > 1))[:, 0]


def index_variable(model: FittedModel) -> Variable:
    """That index, as a column."""
    return Variable(Feature("the index", None), Column(index_of(model), False))
