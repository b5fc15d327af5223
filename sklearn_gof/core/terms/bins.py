"""The user's columns, cut into fine bins by rank, so that a function of one is a short table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ..inputs import Columns, as_text, column_names
from ..kernels import standardized, tied
from ..numerics import Array, Rows, memory_budget, run_tasks
from .cycles import Periodogram
from .term import Basis, Feature

#: The bin of a missing number. The others are numbered from 0, in order.
MISSING = 255
# Of a sparse matrix, only so many columns are searched.
_MOST_SPARSE = 1000
#: An indicator needs this many rows on each side, so that no few rows decide it.
MIN_ROWS = 10
# Among fewer values, the steps between them tell as much as labels would.
_LEAST_LABELS = 8
# A size has a long tail if it reaches this many times its median.
_LONG_TAIL = 10


def has_long_tail(sizes: Array) -> bool:
    """Whether the largest is far above the median."""
    return bool(sizes.max() > _LONG_TAIL * np.median(sizes))


@dataclass(frozen=True, eq=False)
class BinnedColumn:
    """One column's bins.

    Attributes
    ----------
    counts : ndarray of shape (256,)
        The rows in each bin. A category's bins are its levels, commonest first.
    lows, highs : ndarray
        A number's least and greatest value in each bin.
    levels, labels : ndarray or None
        A category's levels, commonest first, and each row's place among them. Numbers that repeat
        may be labels too, and have their bins for that.
    periodogram : Periodogram or None
        For a column that is searched for cycles.
    """

    feature: Feature
    counts: Array
    lows: Array
    highs: Array
    levels: Array | None = None
    labels: Array | None = None
    periodogram: Periodogram | None = None

    @classmethod
    def of_numbers(cls, feature: Feature, values: Array) -> "BinnedColumn":
        """The bins of these numbers."""
        return _bin_numbers(feature, values, None)[0]

    @property
    def n_bins(self) -> int:
        """The number of bins, that of missing numbers aside."""
        return self.lows.size

    @property
    def is_ordered(self) -> bool:
        """Whether the bins have an order, as any two do."""
        return self.levels is None or self.levels.size <= 2

    @property
    def is_derived(self) -> bool:
        """Whether it comes from the model, and is no column of X."""
        return self.feature.position is None

    @cached_property
    def middles(self) -> Array:
        """The number that stands for each bin."""
        return np.where(self.lows == self.highs, self.lows, self.lows / 2 + self.highs / 2)

    @cached_property
    def ranks(self) -> Array:
        """The share of the known values below the middle of each bin."""
        counts = self.counts[: self.n_bins]
        return (counts.cumsum() - counts / 2) / max(counts.sum(), 1)

    @cached_property
    def scores(self) -> Array:
        """The table of normal scores, clipped at 2.5, which neither units nor outliers change."""
        return self.standardized(ndtri(self.ranks).clip(-2.5, 2.5))

    @cached_property
    def line(self) -> Array:
        """The table of the column's own values."""
        return self.standardized(self.middles - self.middles[:1])

    @cached_property
    def long_tail(self) -> Array | None:
        """The table of the log of each bin's largest size, level below the median size.

        None unless it has such a tail, which its normal scores cannot show.
        """
        if self.levels is not None or self.n_bins <= 2:
            return None
        sizes = np.maximum(np.abs(self.lows), np.abs(self.highs))
        ratios = np.maximum(sizes / np.median(sizes), 1)
        return self.standardized(np.log(ratios)) if has_long_tail(ratios) else None

    def standardized(self, table: Array) -> Array:
        """Values for the first bins, with mean 0 and variance 1 there, and 0 in the other bins."""
        size = table.shape[-1]
        shares = self.counts[:size] / max(self.counts[:size].sum(), 1)
        table = table - (table @ shares)[..., None]
        spread = np.sqrt(table**2 @ shares)[..., None]
        out = np.zeros((*table.shape[:-1], 256))
        out[..., :size] = table / np.where(spread > 0, spread, 1.0)
        return out

    def tabulate(self, bases: Sequence[Basis]) -> Array:
        """Standardised tables (m, 256) of these functions, less indicators of too few rows."""
        tables = [b.matrix(self.middles).T for b in bases if not b.is_indicator]
        if indicators := [b for b in bases if b.is_indicator]:
            values = np.full(256, np.nan, dtype=float if self.levels is None else object)
            known = self.middles if self.levels is None else self.levels[: self.n_bins]
            values[: self.n_bins] = known
            sets = np.hstack([b.matrix(values) for b in indicators]).T
            inside, total = sets @ self.counts, self.counts.sum()
            tables.append(sets[np.minimum(inside, total - inside) >= min(MIN_ROWS, total / 4)])
        return np.vstack([np.empty((0, 256)), *map(self.standardized, tables)])


def _search_sorted(edges: Array, values: Array, n_slots: int = 2**16) -> Array:
    """``np.searchsorted``, run only on the values that share a slot of a fine grid with an edge."""
    with np.errstate(all="ignore"):
        step = (edges[-1] - edges[0]) / n_slots if edges.size else 0.0
        if values.size < n_slots or not 1e-300 < step < np.inf:
            return np.searchsorted(edges, values)
        slots, own = (
            np.fmin(np.fmax((v - edges[0]) / step + 1, 0), n_slots + 1).astype(np.intp)
            for v in (values, edges)
        )
    table = np.searchsorted(own, np.arange(n_slots + 2)).astype(np.int16)
    table[own] = -1
    places = table.take(slots)
    unsure = np.flatnonzero(places < 0)
    places[unsure] = np.searchsorted(edges, values[unsure])
    return places


def _bin_numbers(
    feature: Feature, values: Array, repeats: Array | None
) -> tuple[BinnedColumn, Array]:
    known = ~np.isnan(values)
    if repeats is None:
        distinct, counts = np.unique(values[known], return_counts=True)
    else:
        distinct, inverse = np.unique(values[known], return_inverse=True)
        counts = np.bincount(inverse, repeats[known])
    last = np.arange(distinct.size)
    if distinct.size > MISSING:  # a common value, which spans bins, is left alone in one
        bins = ((counts.cumsum() - counts / 2) * (MISSING / counts.sum())).astype(np.int16)
        last = np.append(np.flatnonzero(np.diff(bins)), distinct.size - 1)
    highs, lows = distinct[last], distinct[np.append(0, last[:-1] + 1)[: last.size]]
    codes = np.where(known, _search_sorted(highs, values), MISSING).astype(np.uint8)
    labels = codes if _LEAST_LABELS <= distinct.size <= counts.sum() / 2 else None
    sizes = np.bincount(codes, repeats, 256) * 1.0
    return BinnedColumn(feature, sizes, lows, highs, labels=labels), codes


def _bin_levels(
    feature: Feature, values: Array, repeats: Array | None
) -> tuple[BinnedColumn, Array]:
    levels, first, labels = np.unique(as_text(values), return_index=True, return_inverse=True)
    order = np.lexsort((first, -np.bincount(labels, repeats)))  # whatever the levels are called
    labels = np.argsort(order)[labels]
    codes = np.minimum(labels, MISSING - 1).astype(np.uint8)
    ends, counts = np.arange(codes.max() + 1.0), np.bincount(codes, repeats, 256) * 1.0
    return BinnedColumn(feature, counts, ends, ends, levels[order], labels), codes


@dataclass(frozen=True)
class BinnedTable:
    """The columns that vary, and each row's bin in each, of shape (n_rows, n_columns).

    ``repeats`` counts each row's copies. ``complete`` is whether no column had to be left out.
    """

    columns: list[BinnedColumn]
    codes: Array
    repeats: Array | None = None
    complete: bool = True

    @classmethod
    def of(
        cls,
        table: Columns,
        positions: list[int],
        repeats: Array | None = None,
        n_jobs: int | None = None,
    ) -> "BinnedTable":
        """These columns of X. Of a sparse matrix with too many, the fullest are kept."""
        names, (n_rows, width) = column_names(table), table.X.shape
        positions, added = [j for j in positions if j < width], [j for j in positions if j >= width]
        most = int(max(50, memory_budget() / 8 / n_rows))
        most = min(most, _MOST_SPARSE) if sparse.issparse(table.X) else most
        empty = cls([], np.empty((n_rows, 0), np.uint8), repeats, len(positions) <= most)
        if sparse.issparse(table.X):
            table = replace(table, X=table.X.tocsc())
            fullest = np.argsort(-np.diff(table.X.indptr)[positions], kind="stable")
            positions = np.sort(np.array(positions, dtype=int)[fullest[:most]]).tolist()

        def binned(j: int) -> tuple[BinnedColumn, Array]:
            values, categorical = table.read(j)
            feature = Feature.of(table, j, names[j])
            if categorical:
                return _bin_levels(feature, values, repeats)
            column, codes = _bin_numbers(feature, values, repeats)
            grid = None if feature.is_linear_only else Periodogram.of(feature, values)
            return replace(column, periodogram=grid), codes

        tasks, n_jobs = [(j,) for j in positions[:most] + added], n_jobs if n_rows > 50_000 else 1
        return empty._with(
            list(run_tasks(binned, tasks, len(tasks), n_jobs, local=True, label="reading columns"))
        )

    def with_derived(self, named: dict[str, Array]) -> "BinnedTable":
        """The table followed by numbers that come from the model, such as its predictions."""
        return self._with(
            [
                _bin_numbers(Feature(name, None), tied(values[:, None])[:, 0], self.repeats)
                for name, values in named.items()
            ]
        )

    def with_indices(self, indices: Array) -> "BinnedTable":
        """The table followed by a model's linear indices (n_rows, k)."""
        return self.with_derived({f"index {t}": values for t, values in enumerate(indices.T)})

    def of_indices(self, indices: Array) -> "BinnedTable":
        """A table of those indices alone, on the same rows."""
        return replace(self, columns=[], codes=self.codes[:, :0]).with_indices(indices)

    def without_lags(self) -> "BinnedTable":
        """Less the columns that are tried only as straight lines."""
        return self._only([not column.feature.is_linear_only for column in self.columns])

    def _only(self, wanted: list[bool]) -> "BinnedTable":
        kept = np.flatnonzero(wanted)
        if len(kept) == len(self.columns):
            return self
        codes = np.ascontiguousarray(self.codes[:, kept])
        return replace(self, columns=[self.columns[j] for j in kept], codes=codes)

    def _with(self, parts: list[tuple[BinnedColumn, Array]]) -> "BinnedTable":
        kept = [part for part in parts if np.count_nonzero(part[0].counts) > 1]
        codes = np.array([codes for _, codes in kept], np.uint8).reshape(-1, len(self.codes))
        columns = [*self.columns, *(column for column, _ in kept)]
        return replace(
            self, columns=columns, codes=np.ascontiguousarray(np.hstack([self.codes, codes.T]))
        )

    def look_up(self, which: Any, tables: Any, rows: Rows = slice(None)) -> Array:
        """Each table at the bins of its column in ``which``, of shape (len(which), n_rows)."""
        return look_up(
            np.asarray(which, dtype=int),
            np.reshape(tables, (-1, 256)).astype(np.float32),
            self.codes[rows],
        )

    def correlations(self, which: Any, tables: Any, other: Any) -> Array:
        """The size of each table's correlation with each column of ``other``, on some rows."""
        n_rows, width = len(self.codes), max(len(which), other.shape[1])
        rows = slice(None, None, max(n_rows // 20_000, n_rows * width // 2**23) + 1)
        if not other.shape[1]:
            return np.empty((len(which), 0))
        some = other[rows].toarray() if sparse.issparse(other) else other[rows]
        values = self.look_up(which, tables, rows)
        sizes = np.sqrt(np.einsum("ij,ij->i", values, values) * len(some)).clip(min=1e-30)
        return np.abs(values @ standardized(some)) / sizes[:, None]

    def nearest_first(self, which: Any, tables: Any, index: Array) -> Array:
        """Their order by correlation with the model's indices, for when not all can be searched."""
        strength = self.correlations(which, tables, index).max(axis=1, initial=0)
        return np.argsort(-strength.round(6), kind="stable")

    def inclusion_floor(self) -> Array:
        """For each row, the chance of being sampled at which its rarest bin is still seen."""
        chances = np.zeros(len(self.codes), dtype=np.float32)
        for j, column in enumerate(self.columns):
            wanted = MIN_ROWS / np.maximum(column.counts, 1)
            if wanted[column.counts > 0].max() > 4 * MISSING * MIN_ROWS / column.counts.sum():
                np.maximum(chances, wanted[self.codes[:, j]], out=chances)
        return chances


def look_up(which: Array, tables: Array, codes: Array) -> Array:
    """Row t of the result is ``tables[t]`` at the bins of column ``which[t]``."""
    out = np.empty((which.size, len(codes)), dtype=np.float32)
    for t, j in enumerate(which):
        tables[t].take(codes[:, j], out=out[t], mode="wrap")
    return out
