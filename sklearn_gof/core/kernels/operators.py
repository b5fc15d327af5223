"""Kernels as operators on blocks of residual vectors, of shape (n_vectors, n_rows)."""

from collections.abc import Callable

import numpy as np

from ..numerics import Array, blocks, run_tasks

_PANEL = 192
_TILE = 256  # a square of doubles this size stays in the second-level cache


class RowGroups:
    """The distinct rows of a matrix, numbered in lexicographic order.

    A kernel is the same on identical rows, so their residuals can be added up first. ``repeats``
    is how many rows each one stands for, and ``counts`` how many each group does.
    """

    def __init__(self, points: Array, repeats: Array | None = None) -> None:
        labels = np.unique(points[:, 0], return_inverse=True)[1]
        for column in points.T[1:]:
            if labels.max() + 1 == len(points):
                break
            values, codes = np.unique(column, return_inverse=True)
            labels = np.unique(labels * values.size + codes, return_inverse=True)[1]
        self.labels = labels
        self._repeats, sizes = repeats, np.bincount(labels)
        self.counts = sizes if repeats is None else np.bincount(labels, repeats)
        self.size = sizes.size
        if self.size == labels.size:  # no sort is needed to invert a permutation
            self._order = np.empty_like(labels)
            self._order[labels] = np.arange(labels.size)
        else:
            self._order = np.argsort(labels, kind="stable")
        self._starts = np.cumsum(sizes) - sizes
        self._sorted = bool((np.diff(labels) >= 0).all())
        #: The position of one row from each group.
        self.first = self._order[self._starts]

    def collapse(self, block: Array) -> Array:
        """Sums within groups, along the last axis. May be ``block`` itself."""
        if not self._sorted:
            block = block.take(self._order, axis=-1)
        if self.size == self.labels.size:
            return block
        return np.add.reduceat(block, self._starts, axis=-1)

    def spread(self, size: int) -> Array:
        """Positions of up to ``size`` rows, evenly spaced and the same in any row order."""
        n_rows = int(self.counts.sum())
        size = min(size, n_rows)
        places = ((np.arange(size) + 0.5) * n_rows / size).astype(int)
        if self._repeats is not None:
            places = np.searchsorted(self._repeats[self._order].cumsum(), places, "right")
        return self._order[places]


class Kernel:
    """A symmetric n x n matrix K, which need not be stored."""

    groups: RowGroups

    def entries(self, rows: Array, columns: Array) -> Array:
        """A block of K."""
        raise NotImplementedError

    def apply(self, block: Array) -> Array:
        """vK for each vector v."""
        return self._apply_among(block, np.arange(block.shape[1]))

    def quadratic(self, block: Array) -> Array:
        """v'Kv for each vector v."""
        return np.einsum("ij,ij->i", self.apply(block), block)

    def diagonal(self) -> Array:
        """The entries K_ii."""
        parts = np.array_split(self.groups.first, -(-self.groups.size // 64))
        return np.concatenate([self.entries(rows, rows).diagonal() for rows in parts])[
            self.groups.labels
        ]

    def _apply_among(self, block: Array, rows: Array) -> Array:
        """vK for the part of K that lies among ``rows``."""
        parts = blocks(rows.size, 8 * rows.size)
        return np.hstack([block @ self.entries(rows, rows[part]) for part in parts])

    def apply_between(self, block: Array, clusters: Array | None) -> Array:
        """vK without the pairs from the same cluster, or without the diagonal."""
        n_rows = block.shape[1]
        clusters = np.arange(n_rows) if clusters is None else clusters
        order = np.argsort(clusters, kind="stable")
        ends = np.cumsum(np.bincount(clusters))
        result, start = self.apply(block), 0
        while start < n_rows:
            # Small clusters are packed into one masked block; a large one goes alone.
            first, last = np.searchsorted(ends, [start, start + _TILE // 2], side="right")
            stop = ends[max(first, last - 1)]
            rows = order[start:stop]
            if last - first > 1:
                same = clusters[rows, None] == clusters[rows]
                result[:, rows] -= block[:, rows] @ (self.entries(rows, rows) * same)
            else:
                result[:, rows] -= self._apply_among(block[:, rows], rows)
            start = stop
        return result


class MatrixKernel(Kernel):
    """A kernel held as a matrix over the distinct rows."""

    def __init__(self, groups: RowGroups, matrix: Array) -> None:
        self.groups, self.matrix = groups, matrix

    def entries(self, rows: Array, columns: Array) -> Array:
        """A block of K."""
        return self.matrix[np.ix_(self.groups.labels[rows], self.groups.labels[columns])]

    def apply(self, block: Array) -> Array:
        """vK for each vector v."""
        return (self.groups.collapse(block) @ self.matrix)[:, self.groups.labels]

    def quadratic(self, block: Array) -> Array:
        """v'Kv for each vector v."""
        return quadratic_form(self.matrix, self.groups.collapse(block))


def quadratic_form(matrix: Array, block: Array) -> Array:
    """v'Mv for each vector v. The matrix is symmetric, so half of it will do."""
    total = np.zeros(len(block))
    for start in range(0, len(matrix), _PANEL):
        panel = slice(start, start + _PANEL)
        product = block[:, :start] @ matrix[:start, panel]
        product += product + block[:, panel] @ matrix[panel, panel]
        total += np.einsum("ij,ij->i", product, block[:, panel])
    return total


class TiledKernel(Kernel):
    """A kernel computed a tile at a time and never stored, so memory is linear in the rows."""

    def __init__(
        self,
        groups: RowGroups,
        points: Array,
        pairwise: Callable[[Array, Array], Array],
        n_jobs: int | None = None,
    ) -> None:
        self.groups, self.points, self.pairwise, self.n_jobs = groups, points, pairwise, n_jobs

    def entries(self, rows: Array, columns: Array) -> Array:
        """A block of K."""
        return self.pairwise(self.points[rows], self.points[columns])

    def apply(self, block: Array) -> Array:
        """vK for each vector v."""
        sums, points = self.groups.collapse(block), self.points[self.groups.first]
        starts = range(0, len(points), _TILE)
        n_tasks = 1 if len(starts) < 8 else 8
        tasks = [(self.pairwise, points, sums, starts[j::n_tasks]) for j in range(n_tasks)]
        total = np.sum(list(run_tasks(_apply_tiles, tasks, n_tasks, self.n_jobs)), axis=0)
        return total[:, self.groups.labels]


def _apply_tiles(
    pairwise: Callable[[Array, Array], Array], points: Array, block: Array, starts: range
) -> Array:
    result = np.zeros(block.shape)
    for start in starts:
        rows = slice(start, start + _TILE)
        for other in range(0, start + 1, _TILE):
            columns = slice(other, other + _TILE)
            tile = pairwise(points[rows], points[columns])
            result[:, columns] += block[:, rows] @ tile
            if other != start:
                result[:, rows] += block[:, columns] @ tile.T
    return result
