"""Rows in space: their places, blocks of neighbouring places, and a filter of their errors.

The errors are taken as a Matern field plus noise of each row's own. Each place is regressed on its
nearest earlier places in a fixed random order (Vecchia, 1988), which leaves them uncorrelated.
"""

from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..inputs import generator
from ..numerics import Array, blocks
from .timeline import Cells, Filter

_NEIGHBOURS = 10
# The fields are compared, and the blocks are sized, on this many places.
_STUDIED = 600
# The shares of the variance that are tried for each row's own noise, the least first.
_NUGGETS = 0.01, 0.1, 0.35, 0.7


class Field(NamedTuple):
    """A covariance in space. ``nugget`` is the share of the variance that is each row's own."""

    reach: float
    nugget: float
    is_smooth: bool

    def covariance(self, distances: Array) -> Array:
        """That of two different rows, with the Matern smoothness 3/2, or else 1/2."""
        scaled = distances / self.reach
        return (1 - self.nugget) * np.exp(-scaled) * (1 + scaled * self.is_smooth)


class Places(Cells):
    """A cell holds the rows at one point. Their order does not depend on that of the rows."""

    def __init__(self, coords: Array) -> None:
        points, labels = np.unique(coords, axis=0, return_inverse=True)
        order = generator(0, "places").permutation(len(points))
        super().__init__(np.argsort(order)[labels.ravel()])
        self.points = points[order] - points.mean(axis=0)
        self.points /= np.abs(self.points).max() or 1.0
        self._filters: dict[Field, Filter] = {}

    def nearest_earlier(self, count: int) -> Array:
        """So many of each place's nearest earlier ones, the nearest first, filled up with -1."""
        found, low = np.full((len(self.points), count), -1), 1
        while low < len(self.points):
            own = np.arange(low, high := min(2 * low, len(self.points)))
            near = KDTree(self.points[:high]).query(self.points[own], 3 * count)[1]
            first = np.argsort(near >= own[:, None], axis=1, kind="stable")[:, :count]
            near = np.take_along_axis(near, first, 1)
            found[own], low = np.where(near < own[:, None], near, -1), high
        return found

    @cached_property
    def earlier(self) -> Array:
        """Those on which each place is regressed."""
        return self.nearest_earlier(_NEIGHBOURS)

    def _whitener(self, field: Field, cells: Array) -> Any:
        """These cells' rows of the matrix that leaves each mean only the noise of its own rows."""
        members = np.column_stack([cells, self.earlier[cells]])
        points, known = self.points[members], members >= 0
        x, y = (own[:, :, None] - own[:, None] for own in np.moveaxis(points, 2, 0))
        covariance = field.covariance(np.hypot(x, y)) * (known[:, :, None] & known[:, None])
        noise = field.nugget / self.sizes[members]
        covariance += noise[:, :, None] * np.eye(_NEIGHBOURS + 1)
        slopes = np.linalg.solve(covariance[:, 1:, 1:], covariance[:, 1:, :1])[:, :, 0]
        left = covariance[:, 0, 0] - np.sum(slopes * covariance[:, 0, 1:], axis=1)
        entries = np.column_stack([np.ones(cells.size), -slopes])
        entries *= np.sqrt(noise[:, 0] / left)[:, None]
        starts = np.append(0, known.sum(axis=1).cumsum())
        shape = cells.size, len(self.points)
        return sparse.csr_matrix((entries[known], members[known], starts), shape)

    @cached_property
    def _trials(self) -> tuple[Array, dict[Field, tuple[Any, float]]]:
        """The studied cells; and for each field, their whitener and its log determinant.

        The reach runs from the spacing of the places to the width of their map.
        """
        cells = np.unique(np.linspace(0, len(self.points) - 1, _STUDIED).astype(int))
        gaps = self.points[cells[1:]] - self.points[self.earlier[cells[1:], 0]]
        reaches = np.geomspace(np.median(np.hypot(*gaps.T)) / 2, 1, 6)
        fields = (Field(*own) for own in product(reaches, _NUGGETS, (False, True)))
        matrices = {field: self._whitener(field, cells) for field in fields}
        return cells, {f: (m, np.log(m.data[m.indptr[:-1]]).sum()) for f, m in matrices.items()}

    def likeliest(self, errors: Array) -> Field | None:
        """The field that suits errors (k, n_rows) by Akaike's criterion, if any beats none."""
        (cells, trials), means = self._trials, self.means(errors)
        sizes = self.sizes[cells]
        within = self.means((errors - means[:, self.labels]) ** 2)[:, cells].sum(axis=0) @ sizes

        def deviance(innovations: Array, log_determinant: float) -> float:
            squares = within + np.sum(innovations**2, axis=1) @ sizes
            return len(errors) * (sizes.sum() * np.log(squares + 1e-300) - 2 * log_determinant)

        each = {f: deviance(m @ means.T, log) + 4 for f, (m, log) in trials.items()}
        best = min(each, key=each.__getitem__)
        return best if each[best] < deviance(means[:, cells].T, 0.0) else None

    def filter(self, field: Field) -> Filter:
        """What whitens errors of this field."""
        if field not in self._filters:
            cells = np.arange(len(self.points))
            parts = [self._whitener(field, cells[own]) for own in blocks(cells.size, 2**12)]
            self._filters[field] = Filter(self, sparse.vstack(parts, "csr"), np.ones(1), 2)
        return self._filters[field]

    @cached_property
    def _leaves(self) -> tuple[Array, int]:
        """Each place's leaf in a tree that halves every block across its length; and its depth."""
        leaves, depth = np.zeros(len(self.points), int), (len(self.points) - 1).bit_length()
        for _ in range(depth):
            sizes = np.bincount(leaves).clip(min=1)
            x, y = (v - (np.bincount(leaves, v) / sizes)[leaves] for v in self.points.T)
            is_wide = (np.bincount(leaves, x**2) >= np.bincount(leaves, y**2))[leaves]
            order = np.lexsort((np.where(is_wide, y, x), np.where(is_wide, x, y), leaves))
            ranks = np.argsort(order) - np.searchsorted(leaves[order], leaves)
            leaves = 2 * leaves + (2 * ranks >= sizes[leaves])
        return leaves, depth

    def blocks(self, depth: int) -> Array:
        """Each row's block, after so many halvings of the map."""
        leaves, most = self._leaves
        return np.unique(leaves >> max(most - depth, 0), return_inverse=True)[1][self.labels]

    def depth_for(self, field: Field | None, missed: float) -> int:
        """The most halvings that leave at most this share of a sum's variance between blocks."""
        (leaves, most), some = self._leaves, slice(_STUDIED)
        if field is None:
            return most
        points, sizes = self.points[some], self.sizes[some]
        between: Array = field.covariance(cdist(points, points)) * np.outer(sizes, sizes)
        own = between.trace() + field.nugget * sizes.sum()
        between = between * (1 - np.eye(sizes.size)) * len(self.points) / sizes.size
        parted = leaves[some, None] ^ leaves[some]
        # Two leaves are in different blocks if they differ in one of their first binary digits.
        lost = np.bincount(np.frexp(parted.ravel())[1], between.ravel(), most + 1)[:0:-1].cumsum()
        return int(np.sum(lost <= missed * (own + between.sum())))
