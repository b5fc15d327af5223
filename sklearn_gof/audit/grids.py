"""The regions that are searched: every rule of up to three conditions, from a fixed set."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..core.inputs import round_between
from ..core.numerics import Array, blocks
from ..core.terms.bins import MISSING, BinnedColumn, BinnedTable
from ..core.terms.indicators import LevelSet, Missing, Range, Value
from ..core.terms.term import NamedBasis, Term

# By the number of conditions: the most columns, and the most classes or targets.
_COLUMNS, _OUTPUTS = (1000, 40, 12), (np.inf, 12, 4)


@dataclass(frozen=True)
class Cells:
    """A column's bins merged into a few cells.

    ``of_bin`` gives each bin's cell. Missing numbers come last, as do a category's rare levels.
    """

    column: BinnedColumn
    of_bin: Array

    @classmethod
    def of(cls, column: BinnedColumn, most: int) -> "Cells":
        """At most this many cells of about equal size, and one more for missing numbers."""
        bins = np.arange(256)
        if column.levels is not None:
            return cls(column, np.minimum(bins, min(most, column.n_bins) - 1))
        below, edges = column.counts[: column.n_bins].cumsum(), bins[: column.n_bins - 1]
        if column.n_bins > most:
            wanted = below[-1] * np.arange(1, most)[:, None] / most
            edges = np.unique(np.abs(below[:-1] - wanted).argmin(axis=1))
        of_bin = np.searchsorted(edges, bins)
        of_bin[MISSING] += column.counts[MISSING] > 0
        return cls(column, of_bin)

    @property
    def size(self) -> int:
        """The number of cells."""
        return int(self.of_bin.max()) + 1

    def sets(self, most: int) -> Array:
        """The sets of cells (m, size) that one condition can pick, richer where ``most`` allows."""
        size, numbers = self.size, np.arange(self.size)
        if self.column.levels is not None:
            if 2**size - 2 <= most:
                return (np.arange(1, 2**size - 1)[:, None] >> numbers) % 2 == 1
            alone = np.eye(size, dtype=bool)[: size - (self.column.levels.size > size)]
            return np.vstack([alone, ~alone]) if 2 * size <= most else alone
        known = size - bool(self.column.counts[MISSING])
        first, last = np.triu_indices(known)
        wanted = (first == 0) | (last == known - 1) | (first.size <= most)
        wanted &= last - first + 1 < size
        ranges = (first[wanted, None] <= numbers) & (numbers <= last[wanted, None])
        return np.vstack([ranges, (numbers == known)[None][: known < size]])

    def condition(self, chosen: Array) -> NamedBasis:
        """The indicator of some cells."""
        column, feature, inside = self.column, self.column.feature, chosen[self.of_bin]
        if column.levels is not None:
            inside = inside[np.arange(column.levels.size).clip(max=MISSING - 1)]
            negated = bool(inside.sum() > max(inside.size / 2, 2))
            return LevelSet(
                feature, tuple(sorted(column.levels[inside != negated].tolist())), negated
            )
        bins = np.flatnonzero(inside[: column.n_bins])
        if not bins.size:
            return Missing(feature)
        if column.lows[bins[0]] == column.highs[bins[-1]] and not column.is_derived:
            return Value(feature, float(column.lows[bins[0]]))

        def edge(k: int) -> float:
            return round_between(column.highs[k - 1], column.lows[k], feature.type)

        low = edge(bins[0]) if bins[0] else -np.inf
        return Range(feature, low, edge(bins[-1] + 1) if bins[-1] < column.n_bins - 1 else np.inf)


@dataclass(frozen=True)
class Grid:
    """The regions on some columns: each takes one of the ``sets`` of each one's ``cells``."""

    which: tuple[int, ...]
    cells: tuple[Cells, ...]
    sets: tuple[Array, ...]

    @property
    def order(self) -> int:
        """The number of conditions, less one."""
        return max(len(self.which) - 1, 0)

    @property
    def n_cells(self) -> int:
        """The number of combinations of the columns' cells."""
        return int(np.prod([cells.size for cells in self.cells]))

    @property
    def steps(self) -> Array:
        """What each bin of each column adds to a row's cell number, of shape (3, 256)."""
        steps, stride = np.zeros((3, 256), dtype=np.int32), self.n_cells
        for k, cells in enumerate(self.cells):
            stride //= cells.size
            steps[k] = stride * cells.of_bin
        return steps

    def add_up(self, sums: Array) -> Iterator[Array]:
        """Sums by region from sums by cell (n_cells, m), in parts that stay in the cache."""
        width, matrices = sums.shape[1], [sets.astype(sums.dtype) for sets in self.sets]
        if not matrices:
            yield sums.copy()
            return
        first = matrices[0] @ sums.reshape(matrices[0].shape[1], -1)
        size = width * np.prod([len(sets) for sets in matrices[1:]])
        for some in blocks(len(first), 4 * size, 2**19):
            part, done = first[some], some.stop - some.start
            for sets in matrices[1:]:
                part, done = sets @ part.reshape(done, sets.shape[1], -1), done * len(sets)
            yield part.reshape(-1, width)

    def _chosen(self, region: int) -> list[Array]:
        """One region's set of cells in each column."""
        places = np.unravel_index(region, [len(sets) for sets in self.sets]) if self.sets else ()
        return [sets[k] for sets, k in zip(self.sets, places, strict=True)]

    def term(self, region: int) -> Term:
        """The product of its conditions. With none, the region is all rows."""
        return Term(tuple(map(Cells.condition, self.cells, self._chosen(region))), kept=(-1,))

    def mask(self, region: int, codes: Array) -> Array:
        """Its rows."""
        inside = np.ones(len(codes), dtype=bool)
        for j, cells, chosen in zip(self.which, self.cells, self._chosen(region), strict=True):
            inside &= chosen[cells.of_bin].take(codes[:, j])
        return inside


def all_grids(table: BinnedTable, index: Array, n_outputs: int, fine: bool) -> Iterator[Grid]:
    """Triples take most of the time, so cut a number into sixths, or with ``fine`` into tenths."""
    columns = table.columns
    ranked = table.nearest_first(range(len(columns)), [c.scores for c in columns], index).tolist()
    yield Grid((), (), ())
    for j, column in enumerate(columns):
        if column.levels is not None and column.n_bins > 10:  # any one level
            yield Grid((j,), (each := Cells.of(column, MISSING),), (each.sets(0),))
    for order in (k for k in range(3) if n_outputs <= _OUTPUTS[k]):
        n_levels, n_ranges = (10, 8, 8)[order], (20, 10, 10 if fine else 6)[order]
        for which in combinations(sorted(ranked[: _COLUMNS[order]]), order + 1):
            named = [columns[j].levels is not None for j in which]
            n_sets = ((1022, 254, 30) if sum(named) < 2 else (0, 62, 16))[order]
            pairs = list(zip(which, named, strict=True))
            cells = [Cells.of(columns[j], n_levels if own else n_ranges) for j, own in pairs]
            sets = [
                c.sets(n_sets * (own or not order)) for c, own in zip(cells, named, strict=True)
            ]
            yield Grid(which, tuple(cells), tuple(sets))
