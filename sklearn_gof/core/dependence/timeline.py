"""The order of the rows in time, and the linear filters that follow it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, sparse

from ..numerics import Array

#: The longest lag that is looked at: over a year of days.
LONGEST_LAG = 400


class Cells:
    """Rows in numbered cells, none of them empty."""

    def __init__(self, labels: Array) -> None:
        self.labels, self.sizes = labels, np.bincount(labels)
        self.are_the_rows = np.array_equal(labels, np.arange(labels.size))

    def means(self, values: Array) -> Array:
        """Of values (k, n_rows), in each cell."""
        if self.are_the_rows:
            return values
        return np.array([np.bincount(self.labels, own) for own in values]) / self.sizes

    @cached_property
    def matrices(self) -> tuple[Any, Any]:
        """The sparse matrix that gives rows their cell's value, and the one that takes means."""
        spread = sparse.csr_matrix(
            (np.ones(self.labels.size), self.labels, np.arange(self.labels.size + 1))
        )
        return spread, (sparse.diags(1 / self.sizes) @ spread.T).tocsr()


class Timeline(Cells):
    """A cell holds the rows of one series at one time. Cells are sorted by series, then by time.

    Attributes
    ----------
    depth : ndarray
        The number of earlier cells in each one's series.
    steps : ndarray
        Each one's time in units of the usual spacing, with the series placed far apart.
    """

    def __init__(self, time: Array, series: Array | None = None) -> None:
        distinct, places = np.unique(time, return_inverse=True)
        keys, labels = np.unique(
            places + (0 if series is None else series * distinct.size), return_inverse=True
        )
        super().__init__(labels)
        owner, gaps = keys // distinct.size, np.diff(distinct[keys % distinct.size])
        self.depth = np.arange(keys.size) - np.searchsorted(owner, owner)
        inside, far = self.depth[1:] > 0, min(LONGEST_LAG, self.depth.max()) + 1
        gaps = np.rint(gaps / np.median(gaps[inside])) if inside.any() else gaps
        self.steps = np.append(
            0, np.where(inside, gaps.clip(1, far), far).astype(np.int64).cumsum()
        )

    def earlier(self, lag: int, least: int = 1) -> Array:
        """The latest cell that is ``lag`` steps, and ``least`` cells, before each, or -1."""
        own = np.arange(self.depth.size)
        found = np.minimum(np.searchsorted(self.steps, self.steps - lag, "right") - 1, own - least)
        return np.where(found >= own - self.depth, found, -1)

    def lagged_products(self, values: Array) -> Array:
        """The sums of v_t v_(t-k) over cells' values (k, n_cells), for lags from 1 to a third of
        the longest series. Of a very long one, the start is enough.
        """
        n_lags, kept = min(LONGEST_LAG, self.depth.max() // 3), self.steps < 2**18
        grid = np.zeros(
            (len(values), fft.next_fast_len(int(self.steps[kept][-1]) + n_lags + 1, True))
        )
        grid[:, self.steps[kept]] = values[:, kept]
        power = np.sum(np.abs(fft.rfft(grid)) ** 2, axis=0)
        return fft.irfft(power, grid.shape[1])[1 : n_lags + 1]


@dataclass(frozen=True, eq=False)
class Filter:
    """L = I - E (I - W) M, which leaves errors uncorrelated.

    M takes the means of the cells, W whitens them, and E hands the change back to the rows.

    Attributes
    ----------
    matrix : sparse matrix
        W, which is triangular.
    polynomial : ndarray
        For a series, the coefficients of its autoregression, from 1 at lag 0.
    forward : bool
        Whether it uses later errors in place of earlier ones.
    """

    cells: Cells
    matrix: Any
    polynomial: Array
    n_params: int
    forward: bool = False

    @cached_property
    def _factors(self) -> tuple[Any, Any]:
        spread, means = self.cells.matrices
        return spread, ((sparse.identity(self.matrix.shape[0]) - self.matrix) @ means).tocsr()

    @cached_property
    def _single(self) -> Any:
        return self.matrix.copy().astype(np.float32)

    def __call__(self, values: Array, transposed: bool = False) -> Array:
        """L, or L', times values (n_rows, m), in their own precision."""
        if self.cells.are_the_rows:
            matrix = self._single if values.dtype == np.float32 else self.matrix
            return (matrix.T if transposed else matrix) @ values
        outer, inner = (factor.astype(values.dtype, copy=False) for factor in self._factors)
        return values - (inner.T @ (outer.T @ values) if transposed else outer @ (inner @ values))

    def between(self, left: Any, right: Any) -> Any:
        """left L right, for sparse matrices whose product alone is sparse."""
        outer, inner = self._factors
        return left @ right - (left @ outer) @ (inner @ right)

    def excess(self, innovations: Array) -> float:
        """The variance of a rough function's sum, over what uncorrelated innovations would give.

        It is near 1 unless the errors have no autoregression, as a moving sum has none.
        """
        sizes = np.ravel(self.matrix.power(2).sum(axis=1))[self.cells.labels]
        return float(np.sum(self(innovations.T, True) ** 2) / np.sum(innovations**2 @ sizes))

    def deviance(self, errors: Array) -> float:
        """Akaike's criterion for normal errors (k, n_rows), less a constant."""
        spread = np.log(np.mean(self(errors.T) ** 2) + 1e-300)
        return float(
            errors.size * spread
            - 2 * len(errors) * np.log(self.matrix.diagonal()).sum()
            + 2 * self.n_params
        )
