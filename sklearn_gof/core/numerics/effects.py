"""Weighted least squares on many sparse columns, such as the indicators of fixed effects."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from .arrays import Array

# Up to this many columns beside the largest category, their system is solved as a dense one.
_DENSE_UP_TO = 4000
# From this many levels a category's indicators are worth treating as sparse.
_MANY_LEVELS = 100


class Effects:
    """For columns Z and weights W, ``solve(b)`` is (Z'WZ)^- Z'b, and ``fit(b)`` is Z times that.

    No two of the first ``n_disjoint`` columns share a row, so they are eliminated by division.
    """

    def __init__(self, columns: Any, weights: Array, n_disjoint: int) -> None:
        self.columns, self.split = sparse.csr_matrix(columns), n_disjoint
        gram = (self.columns.T @ self.columns.multiply(weights[:, None])).tocsr()
        self.totals = gram.diagonal() + 1e-300
        cross = gram[:n_disjoint, n_disjoint:]
        self.shares = (sparse.diags(1 / self.totals[:n_disjoint]) @ cross).tocsr()
        # The slight ridge settles the columns that repeat each other.
        ridge = sparse.diags(1e-10 * self.totals[n_disjoint:])
        self.rest = gram[n_disjoint:, n_disjoint:] - cross.T @ self.shares + ridge

    @cached_property
    def _solver(self) -> Any:
        if self.rest.shape[0] > _DENSE_UP_TO:
            return splu(self.rest.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
        factors, pivots = linalg.lu_factor(self.rest.toarray())
        # SciPy shifts the pivots in place while it solves, so threads cannot share them.
        return lambda values: linalg.lu_solve((factors, pivots.copy()), values, check_finite=False)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solver"}

    def columns_as(self, dtype: Any) -> Any:
        """Z, in the precision of what it is to multiply."""
        return self._single if dtype == np.float32 else self.columns

    @cached_property
    def _single(self) -> Any:
        return self.columns.astype(np.float32)

    def solve(self, values: Array) -> Array:
        """The coefficients, for values of shape (n_rows,) or (n_rows, m)."""
        sums = self.columns_as(values.dtype).T @ values
        first = (sums[: self.split].T / self.totals[: self.split]).T
        if not self.rest.shape[0]:
            return first
        rest = self._solver(sums[self.split :] - self.shares.T @ sums[: self.split])
        return np.concatenate([first - self.shares @ rest, rest])

    def fit(self, values: Array) -> Array:
        """The fitted values."""
        return self.columns @ self.solve(values)


def indicator_sets(design: Any) -> list[slice]:
    """The long runs of columns that hold only 0 and 1, and never two ones in a row."""
    if design.shape[1] < _MANY_LEVELS:
        return []
    design, runs, start = sparse.csr_matrix(design), [], 0
    stored, (n_rows, n_columns) = design.data != 0, design.shape
    rows, columns = np.repeat(np.arange(n_rows), np.diff(design.indptr)), design.indices
    binary = np.bincount(columns, stored & (design.data != 1), n_columns) == 0
    kept = np.flatnonzero(stored & binary[columns])
    kept = kept if design.has_sorted_indices else kept[np.lexsort((columns[kept], rows[kept]))]
    # For each column, the last one before it with which it shares a row.
    meets, same = np.full(n_columns, -1), np.diff(rows[kept]) == 0
    np.maximum.at(meets, columns[kept[1:]][same], columns[kept[:-1]][same])
    for j, (own, last) in enumerate(
        zip([*binary.tolist(), False], [*meets.tolist(), 0], strict=True)
    ):
        if not own or last >= start:
            runs += [slice(start, j)] * (j - start >= _MANY_LEVELS)
            start = j + (not own)
    return runs
