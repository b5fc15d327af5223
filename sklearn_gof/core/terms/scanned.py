"""The families of terms that the scan tries. A new family is one entry in ``_FAMILIES``."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..kernels import FeatureMap
from ..numerics import Array
from .bins import MIN_ROWS, MISSING, BinnedColumn, BinnedTable, look_up
from .curves import Powers, Waves
from .indicators import Levels, Missing, Range, Value
from .term import Basis

#: A category's commonest levels: so many are tried alone, and so many in products.
SCANNED_LEVELS, PAIRED_LEVELS = 30, 8
#: Triples are taken among this many factors.
TRIPLED = 24
# Pairs are taken among as many factors as keep their work to that of reading so many cells.
_PAIR_CELLS = 1e10
# Two columns that are correlated beyond this say the same.
_ALIKE = 0.95


@dataclass(frozen=True)
class Batch:
    """Some terms of one family. Row j of ``columns`` numbers the columns that term j is made of."""

    family: str
    columns: Array
    features: FeatureMap


@dataclass(frozen=True)
class SearchSpace:
    """The columns that are scanned, followed by the model's indices.

    Attributes
    ----------
    index : ndarray of shape (n_rows, n_indices)
        Where not every pair or triple can be tried, the columns nearest this come first.
    n_params : int
        The model's. Each adds to the work of a term.
    selected, design : matrices or None
        For a sparse model, the columns of its design that clearly matter, and all of them.
    only : set of str, or None
        The names of the columns to keep to.
    """

    table: BinnedTable
    index: Array
    n_params: int
    selected: Array | None = None
    design: Any = None
    only: frozenset[str] | None = None

    @cached_property
    def wanted(self) -> Array:
        """Whether each column is scanned at all."""
        columns, only = self.table.columns, self.only
        return np.array([only is None or c.is_derived or c.feature.name in only for c in columns])

    def _correlations(self, other: Any) -> Array:
        lines = [column.line * (not column.is_derived) for column in self.table.columns]
        return self.table.correlations(range(len(lines)), lines, other)

    @cached_property
    def in_focus(self) -> Array:
        """Whether each column is in the main families. A sparse model's others get less weight."""
        inside = np.array([self.selected is None or c.is_derived for c in self.table.columns])
        if self.selected is not None and inside.size:
            inside[self._correlations(self.selected).argmax(axis=0)] = True
            # A column whose effect bends may not be selected, though its neighbours are.
            inside[np.argsort(-self._correlations(self.index).max(axis=1))[:7]] = True
        return inside

    @cached_property
    def has_line(self) -> Array:
        """Whether each column's line is in a sparse model, though no projection removes it."""
        if self.design is None:
            return np.zeros(len(self.table.columns), dtype=bool)
        return self._correlations(self.design).max(axis=1) > _ALIKE

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """What products are made of, nearest the index first: each one's column and table."""
        own = [
            (j, c)
            for j, c in enumerate(self.table.columns)
            if not c.is_derived and c.feature.role in ("", "identifier")
        ]
        pairs = [(j, table) for j, column in own for table in _factors(column)]
        which, tables = [j for j, _ in pairs], [table for _, table in pairs]
        order = self.table.nearest_first(which, tables, self.index)
        return np.array(which, dtype=int)[order], np.reshape(tables, (-1, 256))[order]

    @property
    def n_paired(self) -> int:
        """How many factors pairs can be taken among. A term is read on every row; and is projected,
        and summed in each draw, by matrix products that are some twenty times faster by the cell.
        """
        n_rows = len(self.index)
        products = 2 * min(n_rows, 10_000) * self.n_params + 1000 * min(n_rows, 1000)
        return max(TRIPLED, int(np.sqrt(2 * _PAIR_CELLS / (n_rows + products / 20))))

    @cached_property
    def is_unpaired(self) -> Array:
        """Whether each column is beyond those, in a table that is so wide."""
        which, numbers = self.factors[0], np.arange(len(self.table.columns))
        return np.isin(numbers, which) & ~np.isin(numbers, which[: self.n_paired])

    @property
    def complete(self) -> bool:
        """Whether every column and every pair is covered."""
        return self.table.complete and self.factors[0].size <= self.n_paired

    def names(self, columns: Iterable[int]) -> tuple[str, ...]:
        """The user's names for some columns. One of the model's indices has none."""
        own = (self.table.columns[j] for j in columns)
        return tuple(column.feature.name for column in own if not column.is_derived)

    def repeats_a_column(self, j: int) -> bool:
        """Whether column j is an index that says no more than one column, which is plainer."""
        if not (column := self.table.columns[j]).is_derived:
            return False
        scores = self.table.look_up([j], [column.scores]).T
        return bool(self.table.correlations(*self.factors, scores).max(initial=0) > _ALIKE)


def _levels(column: BinnedColumn, most: int, least_share: float = 0.0) -> Array:
    assert column.levels is not None
    n_common = np.sum(column.counts[:most] >= max(least_share * column.counts.sum(), 1))
    return column.tabulate([Levels(column.feature, tuple(column.levels[:n_common]))])


def _powers(column: BinnedColumn, degree: int) -> list[Basis]:
    """Powers of the normal scores, unless nearly every row has one value."""
    known, scores = column.counts[:MISSING], column.scores[: column.n_bins]
    if known.sum() - known.max() < min(MIN_ROWS, column.counts.sum() / 4):
        return []
    return [Powers(column.feature, column.middles, scores, min(column.n_bins - 1, degree))]


def _cuts(column: BinnedColumn, n_parts: int) -> list[float]:
    """The values that cut a number into about equal parts."""
    below = column.counts[: column.n_bins].cumsum()
    bins = np.unique(np.searchsorted(below, below[-1] * np.arange(1, n_parts) / n_parts))
    return column.highs[bins[bins < column.n_bins - 1]].tolist()


def _factors(column: BinnedColumn) -> Array:
    """A number's normal scores, or a category's common levels. Each needs 1% of the rows."""
    if not column.is_ordered:
        return _levels(column, PAIRED_LEVELS, 0.01)
    varies = column.counts.max() <= 0.99 * column.counts.sum()
    return column.tabulate(_powers(column, 1) * int(varies))


def simple_contrasts(column: BinnedColumn) -> Array:
    """A number's normal scores and their square, or a category's commonest levels."""
    if not column.is_ordered:
        return _levels(column, PAIRED_LEVELS)
    return column.tabulate(_powers(column, 2))


def spread_contrasts(column: BinnedColumn) -> Array:
    """A number's normal scores and its upper half, or a category's commonest levels."""
    if not column.is_ordered:
        return _levels(column, PAIRED_LEVELS)
    middle = column.highs[: max(1, np.sum(column.ranks < 0.5))][-1:].tolist()
    half = [Range(column.feature, low=cut) for cut in middle] if column.levels is None else []
    return column.tabulate(_powers(column, 1) + half * (column.n_bins > 2))


def curves(column: BinnedColumn) -> Array:
    """Three powers of the normal scores, a step at each decile and the gaps; or each level."""
    if not column.is_ordered:
        return _levels(column, SCANNED_LEVELS)
    if column.feature.is_linear_only or column.feature.role == "time":
        return np.empty((0, 256))
    bases = _powers(column, 3) + [Missing(column.feature)] * bool(column.counts[MISSING])
    if column.n_bins > 2 and not column.is_derived:
        bases += [Range(column.feature, high=cut) for cut in _cuts(column, 10)]
    return column.tabulate(bases)


def _squares(column: BinnedColumn) -> Array:
    """The commonest fault: the square of a number's normal scores, and of its own values."""
    if not column.is_ordered or column.feature.role or column.is_derived:
        return np.empty((0, 256))
    if not (bases := _powers(column, 2)) or column.n_bins < 3:
        return np.empty((0, 256))
    own = Powers(column.feature, column.middles, column.line[: column.n_bins].clip(-4, 4), 2)
    return column.tabulate([*bases, own])[1::2]


def _detail(column: BinnedColumn) -> Array:
    """Values with 2% of the rows; and, among over a dozen values, sixteen bands and waves."""
    feature, counts = column.feature, column.counts[: column.n_bins]
    if not column.is_ordered or column.is_derived or column.n_bins < 4 or feature.role:
        return np.empty((0, 256))
    common = (counts >= counts.sum() / 50) & (column.lows == column.highs)
    bases: list[Basis] = [Value(feature, value) for value in column.lows[common].tolist()]
    if column.n_bins > 12:
        cuts = _cuts(column, 16)
        bases += map(partial(Range, feature), [-np.inf, *cuts], [*cuts, np.inf])
        # A wave in a skewed column's own values would be spent on its tail.
        even = np.average(column.line * column.scores, weights=column.counts) > 0.9
        scale = column.line[: column.n_bins] if even else ndtri(column.ranks)
        # In radians for each standard deviation. Slower waves are the curves' work, and from 14
        # cycles on, a periodogram's peak has enough neighbours to be judged by.
        fastest = 13.0 if column.periodogram is None else 25.0
        bases.append(Waves(feature, column.middles, scale, np.arange(3.0, fastest)))
    return column.tabulate(bases)


def _trends(column: BinnedColumn) -> Array:
    """For the time: a cubic trend, slow waves, and a break at each of forty places."""
    feature, line = column.feature, column.line[: column.n_bins]
    if feature.role != "time":
        return np.empty((0, 256))
    bases: list[Basis] = [Powers(feature, column.middles, line, min(column.n_bins - 1, 3))]
    bases += [Range(feature, high=cut) for cut in _cuts(column, 40)]
    if column.n_bins > 12:
        bases.append(Waves(feature, column.middles, line, np.arange(3.0, 10.0)))
    return column.tabulate(bases)


def _lines(column: BinnedColumn) -> Array:
    """A lag, or a cluster's mean. Past errors enter by their normal scores, for heavy tails."""
    own = column.scores if column.feature.role == "error" else column.line
    return own[None][: int(column.feature.is_linear_only)]


def _gather(which: list[int], tables: list[Array], codes: Array) -> Array:
    return np.hstack([t.take(codes[:, j], axis=0) for j, t in zip(which, tables, strict=True)])


def _within_columns(
    make: Callable[[BinnedColumn], Array], focused: bool, space: SearchSpace, width: int
) -> Iterator[tuple[Array, FeatureMap]]:
    parts = []
    for j, column in enumerate(space.table.columns):
        if (
            (space.in_focus[j] or bool(column.feature.role)) != focused
            or not space.wanted[j]
            or space.repeats_a_column(j)
            or (make is _detail and space.is_unpaired[j])
        ):
            continue
        table = make(column)
        if space.design is not None and (space.has_line[j] or not column.is_ordered):
            shares = column.counts / column.counts.sum()
            table = table - np.outer(table @ (shares * column.line), column.line)
            table = table[(table**2 @ shares > 1 - _ALIKE) & column.is_ordered]
        parts += [
            (j, np.ascontiguousarray(table[low : low + width].T, np.float32))
            for low in range(0, len(table), width)
        ]
    sizes = np.array([table.shape[1] for _, table in parts], dtype=int)
    batches = (sizes.cumsum() - sizes) // max(1, width - sizes.max(initial=0))
    for batch in np.unique(batches):
        chosen = np.flatnonzero(batches == batch)
        which, tables = [parts[i][0] for i in chosen], [parts[i][1] for i in chosen]
        columns = np.repeat(which, sizes[chosen])[:, None]
        function = partial(_gather, which, tables)
        yield columns, FeatureMap(function, (space.table.codes,), len(columns))


def _multiply(which: Array, tables: Array, factors: Array, codes: Array) -> Array:
    values = look_up(which, tables, codes)
    product = values[factors[0]]
    for others in factors[1:]:
        product *= values[others]
    return product.T


def _products(
    order: int, focused: bool, space: SearchSpace, width: int
) -> Iterator[tuple[Array, FeatureMap]]:
    if not focused and space.in_focus.all():
        return
    which, tables = space.factors
    kept = np.flatnonzero((space.in_focus[which] | (not focused)) & space.wanted[which])
    kept = kept[: space.n_paired if order == 2 else TRIPLED]
    kept = kept[np.argsort(which[kept], kind="stable")]
    which, tables = which[kept], tables[kept]
    if order == 2:
        sets = np.column_stack(np.triu_indices(which.size, 1))
        sets = sets[np.lexsort((sets[:, 1] // 32, sets[:, 0] // 32))]  # so a batch uses few factors
    else:
        sets = np.array(list(combinations(range(which.size), order)), dtype=int).reshape(-1, order)
    distinct = (np.diff(which[sets], axis=1) > 0).all(axis=1)
    sets = sets[distinct & (space.in_focus[which[sets]].all(axis=1) == focused)]
    yield from _in_batches(space, which, tables, sets, width)


def _in_batches(
    space: SearchSpace, which: Array, tables: Array, sets: Array, width: int
) -> Iterator[tuple[Array, FeatureMap]]:
    """The product of each row of ``sets``, which numbers the factors."""
    for low in range(0, len(sets), width):
        batch = sets[low : low + width]
        used, factors = np.unique(batch.T, return_inverse=True)
        own = tables[used].astype(np.float32)
        function = partial(_multiply, which[used], own, factors.reshape(batch.shape[1], -1))
        yield np.sort(which[batch]), FeatureMap(function, (space.table.codes,), len(batch))


def _changes(space: SearchSpace, width: int) -> Iterator[tuple[Array, FeatureMap]]:
    """Each factor times the time, and times a step at each of its quartiles."""
    for j, column in enumerate(space.table.columns):
        if column.feature.role != "time":
            continue
        steps = [Range(column.feature, high=cut) for cut in _cuts(column, 4)]
        own = np.vstack([column.line, column.tabulate(steps)])
        which, tables = (each[space.wanted[space.factors[0]]] for each in space.factors)
        pairs = np.array(
            list(product(range(len(own), len(own) + which.size), range(len(own)))), dtype=int
        )
        which, tables = np.append(np.full(len(own), j), which), np.vstack([own, tables])
        yield from _in_batches(space, which, tables, pairs, width)


# Each family's share of alpha, and what yields its terms, at most ``width`` at a time. Rarer
# faults get less, which costs them little, and keeps the power against the common ones.
_FAMILIES: dict[str, tuple[float, Callable[..., Iterator[tuple[Array, FeatureMap]]]]] = {
    "columns": (1.0, partial(_within_columns, curves, True)),
    "pairs": (1.0, partial(_products, 2, True)),
    "squares": (1.0, partial(_within_columns, _squares, True)),
    "triples": (0.25, partial(_products, 3, True)),
    "detail": (0.25, partial(_within_columns, _detail, True)),
    "time": (0.5, partial(_within_columns, _trends, True)),
    "changes": (0.25, _changes),
    "lags": (2.0, partial(_within_columns, _lines, True)),
    "other columns": (0.25, partial(_within_columns, curves, False)),
    "other pairs": (0.25, partial(_products, 2, False)),
}
SHARES = {name: share for name, (share, _) in _FAMILIES.items()}
SHARES |= {"repeats": 0.25, "cycles": 0.25}


def all_batches(space: SearchSpace, width: int) -> list[Batch]:
    """Every term, in batches of at most ``width``. None is evaluated yet."""
    return [
        Batch(name, columns, features)
        for name, (_, make) in _FAMILIES.items()
        if space.table.columns
        for columns, features in make(space, width)
    ]


def factor_batches(space: SearchSpace, family: str, width: int) -> list[Batch]:
    """Each factor alone, for a family in which something else multiplies it."""
    which, tables = (each[space.wanted[space.factors[0]]] for each in space.factors)
    sets = np.arange(which.size)[:, None]
    return [Batch(family, *each) for each in _in_batches(space, which, tables, sets, width)]


def simple_features(space: SearchSpace, width: int) -> Iterator[FeatureMap]:
    """Each column's simple contrasts, and the products of the factors nearest the index."""
    which, tables = (each[:TRIPLED] for each in space.factors)
    pairs = np.column_stack(np.triu_indices(which.size, 1))
    pairs = pairs[which[pairs[:, 0]] != which[pairs[:, 1]]]
    yield from (own for _, own in _within_columns(simple_contrasts, True, space, width))
    yield from (own for _, own in _in_batches(space, which, tables, pairs, width))
