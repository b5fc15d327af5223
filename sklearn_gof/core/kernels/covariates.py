"""The matrix that a test conditions on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..inputs import TableEncoder
from ..numerics import Array
from .operators import RowGroups

# A large sparse matrix is reduced to this many random combinations of its columns, and this
# many of its fullest columns are kept beside them.
_REDUCED_WIDTH = 64


@dataclass(frozen=True)
class Covariates:
    """Encoded columns.

    Attributes
    ----------
    points : ndarray of shape (n_rows, n_dimensions)
        What kernels see.
    columns : ndarray of shape (n_rows, n_columns)
        Columns whose balance is compared; the same as ``points`` unless ``reduced``.
    reduced : bool
        Whether ``points`` are random combinations of a sparse matrix's columns.
    counts : ndarray or None
        How many identical rows each one stands for.
    names : sequence of str
        Those of ``columns``.
    """

    points: Array
    columns: Array
    reduced: bool = False
    counts: Array | None = None
    names: Sequence[str] = ()

    @classmethod
    def of(cls, points: Array, counts: Array | None = None) -> "Covariates":
        """Covariates that are already numbers."""
        return cls(points, points, counts=counts)

    @cached_property
    def groups(self) -> RowGroups:
        """Which rows are identical."""
        return RowGroups(self.points, self.counts)


def standardized(matrix: Array, counts: Array | None = None) -> Array:
    """Columns with mean 0 and standard deviation 1; constant columns become zero."""
    centred = matrix - matrix[0]  # exact for a constant column, and for one far from zero
    centred -= np.average(centred, axis=0, weights=counts)
    weighted = centred if counts is None else centred * (counts / counts.mean())[:, None]
    spread = np.sqrt(np.einsum("ij,ij->j", weighted, centred) / len(centred))
    centred /= np.where(spread > 0, spread, 1.0)
    return centred


def encode_covariates(
    X: Any, positions: list[int], standardize: bool = True, counts: Array | None = None
) -> Covariates:
    """Encode the chosen columns of a table, leaving out those that are constant.

    Every level of a category gets an indicator, so that no result depends on the levels' names.
    """
    encoder = TableEncoder(drop_first=False, allow_missing=True, skip_identifiers=True)
    matrix, names = encoder.named_matrix(X, positions)
    if not matrix.shape[1]:
        raise ValueError(
            "Every column to test against holds text that differs in most rows, like an "
            "identifier. Pass columns that hold numbers or categories."
        )
    if sparse.issparse(matrix):
        return replace(_reduce(matrix, standardize, names), counts=counts)
    varies = np.flatnonzero((matrix != matrix[0]).any(axis=0))
    if varies.size < matrix.shape[1]:
        matrix, names = (v[..., varies if varies.size else [0]] for v in (matrix, names))
    points = standardized(matrix, counts) if standardize else matrix
    return Covariates(points, points, counts=counts, names=names.tolist())


def _reduce(matrix: Any, standardize: bool, names: Array) -> Covariates:
    """Random combinations keep distances roughly, and any function of X gives a valid test."""
    fullest = np.sort(np.argsort(-matrix.getnnz(axis=0), kind="stable")[:_REDUCED_WIDTH])
    columns = matrix[:, fullest].toarray()
    columns = standardized(columns) if standardize else columns
    if matrix.shape[1] <= _REDUCED_WIDTH:
        return Covariates(columns, columns, names=names[fullest].tolist())
    mixing = np.random.default_rng(0).standard_normal((matrix.shape[1], _REDUCED_WIDTH))
    if standardize:
        mean, square = (np.asarray(m.mean(axis=0)).ravel() for m in (matrix, matrix.power(2)))
        variance = square - mean**2
        mixing /= np.sqrt(np.where(variance > 1e-12 * square, variance, np.inf))[:, None]
    points = matrix.sorted_indices() @ mixing / np.sqrt(_REDUCED_WIDTH)
    return Covariates(points - points.mean(axis=0), columns, True, names=names[fullest].tolist())
