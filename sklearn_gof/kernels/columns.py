"""The user's columns by name, cut into fine bins by rank, for the searches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ..inputs import as_text, column_names, column_positions, read_column
from ..numerics import Array, Rows, memory_budget, run_tasks
from .processes import tied

#: The bin of a missing number. The others are numbered from 0, in order.
MISSING = 255
MAX_COLUMNS = 1000
#: A term or a region needs this many rows on each side, so that no few rows decide it.
MIN_ROWS = 10
_CLIP = 2.5
_SLOTS = 2**16


@dataclass(frozen=True, eq=False)
class Variable:
    """One column, or one of the model's indices, which has no ``position`` in X.

    Attributes
    ----------
    counts : ndarray of shape (256,)
        The rows in each bin. A category's bins are its levels, commonest first.
    lows, highs : ndarray
        A number's least and greatest value in each bin.
    levels, labels : ndarray or None
        A category's levels, commonest first, and each row's place among them.
    """

    name: str
    position: int | None
    counts: Array
    lows: Array
    highs: Array
    levels: Array | None = None
    labels: Array | None = None

    @property
    def n_bins(self) -> int:
        """The number of bins, that of missing numbers aside."""
        return int(np.count_nonzero(self.counts[:MISSING]))

    @property
    def is_ordered(self) -> bool:
        """Whether the bins have an order, as any two do."""
        return self.levels is None or self.levels.size <= 2

    def scaled(self, table: Array) -> Array:
        """Values for each bin (m, n_bins) with mean 0 and variance 1, and 0 where missing."""
        shares = self.counts[: table.shape[-1]] / max(self.counts[: table.shape[-1]].sum(), 1)
        table = table - (table @ shares)[..., None]
        spread = np.sqrt(table**2 @ shares)[..., None]
        out = np.zeros((*table.shape[:-1], 256))
        out[..., : table.shape[-1]] = table / np.where(spread > 0, spread, 1.0)
        return out

    @cached_property
    def ranks(self) -> Array:
        """The share of the known values below the middle of each bin."""
        counts = self.counts[: self.n_bins]
        return (counts.cumsum() - counts / 2) / max(counts.sum(), 1)

    @cached_property
    def scores(self) -> Array:
        """Each bin's rank on the normal scale, which neither units nor outliers can change."""
        return self.scaled(ndtri(self.ranks).clip(-_CLIP, _CLIP))

    @cached_property
    def values(self) -> Array:
        """Each bin's middle value, standardised."""
        return self.scaled((self.lows - self.lows[:1]) / 2 + (self.highs - self.lows[:1]) / 2)

    def indicators(self, bins: Array) -> Array:
        """Standardised indicators (m, 256) of those sets of bins (m, 256) that have enough rows."""
        inside, total = bins @ self.counts, self.counts.sum()
        least = min(MIN_ROWS, total / 4)
        return self.scaled(bins[(inside >= least) & (total - inside >= least)] * 1.0)


def _places(edges: Array, values: Array) -> Array:
    """``np.searchsorted``, but only for the values that share a slot of a fine grid with an
    edge.
    """
    with np.errstate(all="ignore"):
        step = (edges[-1] - edges[0]) / _SLOTS if edges.size else 0.0
        if values.size < _SLOTS or not 1e-300 < step < np.inf:
            return np.searchsorted(edges, values)
        slots, own = (
            np.fmin(np.fmax((v - edges[0]) / step + 1, 0), _SLOTS + 1).astype(np.intp)
            for v in (values, edges)
        )
    table = np.searchsorted(own, np.arange(_SLOTS + 2)).astype(np.int16)
    table[own] = -1
    places = table.take(slots)
    unsure = np.flatnonzero(places < 0)
    places[unsure] = np.searchsorted(edges, values[unsure])
    return places


def _bin_numbers(
    name: str, position: int | None, values: Array, repeats: Array | None
) -> tuple[Variable, Array]:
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
    codes = np.where(known, _places(highs, values), MISSING).astype(np.uint8)
    return Variable(name, position, np.bincount(codes, repeats, 256) * 1.0, lows, highs), codes


def _bin_levels(
    name: str, position: int, values: Array, repeats: Array | None
) -> tuple[Variable, Array]:
    levels, first, labels = np.unique(as_text(values), return_index=True, return_inverse=True)
    order = np.lexsort((first, -np.bincount(labels, repeats)))  # whatever the levels are called
    labels = np.argsort(order)[labels]
    codes = np.minimum(labels, MISSING - 1).astype(np.uint8)
    ends = np.arange(codes.max() + 1.0)
    counts = np.bincount(codes, repeats, 256) * 1.0
    return Variable(name, position, counts, ends, ends, levels[order], labels), codes


@dataclass(frozen=True)
class Columns:
    """Variables, and each row's bin in each, of shape (n_rows, n_variables).

    ``complete`` is whether no column had to be left out.
    """

    variables: list[Variable]
    codes: Array
    complete: bool = True

    @classmethod
    def of(
        cls,
        X: Any,
        chosen: Any,
        indices: dict[str, Array],
        repeats: Array | None = None,
        n_jobs: int | None = None,
    ) -> "Columns":
        """The chosen columns of X that vary, and then the named indices."""
        names, n_rows = column_names(X), X.shape[0]
        positions = column_positions(X, slice(None) if chosen is None else chosen, "covariates")
        most = int(min(MAX_COLUMNS, max(50, memory_budget() / 8 / n_rows)))
        complete = len(positions) <= most
        if sparse.issparse(X):
            X = X.tocsc()
            fullest = np.argsort(-np.diff(X.indptr)[positions], kind="stable")
            positions = np.sort(np.array(positions)[fullest[:most]]).tolist()

        def binned(name: str, j: int | None) -> tuple[Variable, Array]:
            if j is None:
                return _bin_numbers(name, None, tied(indices[name][:, None])[:, 0], repeats)
            values, categorical = read_column(X, j)
            return (_bin_levels if categorical else _bin_numbers)(name, j, values, repeats)

        tasks = [*((names[j], j) for j in positions[:most]), *((name, None) for name in indices)]
        parts = run_tasks(binned, tasks, len(tasks), n_jobs if n_rows > 50_000 else 1, local=True)
        kept = [part for part in parts if np.count_nonzero(part[0].counts) > 1]
        codes = np.array([codes for _, codes in kept], dtype=np.uint8).reshape(-1, n_rows)
        return cls([variable for variable, _ in kept], np.ascontiguousarray(codes.T), complete)

    def take(self, rows: Rows) -> "Columns":
        """The same bins on some of the rows."""
        variables = [
            v if v.labels is None else replace(v, labels=v.labels[rows]) for v in self.variables
        ]
        return replace(self, variables=variables, codes=self.codes[rows])

    def look_up(
        self, which: Sequence[int], tables: Sequence[Array], rows: Rows = slice(None)
    ) -> Array:
        """For some variables, a value for each bin as a value for each row: (len(which),
        n_rows).
        """
        return look_up(
            np.asarray(which, dtype=int),
            np.reshape(tables, (-1, 256)).astype(np.float32),
            self.codes[rows],
        )

    def rarity(self) -> Array:
        """For each row, the chance with which a sample must hold it to see its rarest bin."""
        chances = np.zeros(len(self.codes), dtype=np.float32)
        for j, variable in enumerate(self.variables):
            wanted = MIN_ROWS / np.maximum(variable.counts, 1)
            if wanted[variable.counts > 0].max() > 4 * MISSING * MIN_ROWS / variable.counts.sum():
                np.maximum(chances, wanted[self.codes[:, j]], out=chances)
        return chances


def look_up(which: Array, tables: Array, codes: Array) -> Array:
    """Row t of the result is ``tables[t]`` at the bins of variable ``which[t]``."""
    out = np.empty((which.size, len(codes)), dtype=np.float32)
    for t, j in enumerate(which):
        tables[t].take(codes[:, j], out=out[t], mode="wrap")
    return out
