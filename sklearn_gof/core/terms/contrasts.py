"""A few plain functions of each column, for models of the variance and quick screens."""

from collections.abc import Iterator

import numpy as np

from ..numerics import Array
from .bins import MIN_ROWS, MISSING, BinnedColumn, BinnedTable
from .curves import Powers
from .indicators import Levels, Missing, Range
from .term import Basis

#: A category's commonest levels: so many are tried alone, and so many in products.
SCANNED_LEVELS, PAIRED_LEVELS = 30, 8
#: Products of three are taken among this many columns.
TRIPLED = 24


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


def simple_features(table: BinnedTable) -> Iterator[Array]:
    """Each column's simple contrasts (n_rows, m), and the products of the first ones' scores."""
    for j, column in enumerate(table.columns):
        contrasts = simple_contrasts(column)
        if len(contrasts):
            yield table.look_up([j] * len(contrasts), contrasts).T
    paired = [j for j, c in enumerate(table.columns) if c.is_ordered and not c.feature.role]
    scores = table.look_up(paired[:TRIPLED], [table.columns[j].scores for j in paired[:TRIPLED]])
    for k in range(1, len(scores)):
        yield (scores[:k] * scores[k]).T
