"""The rank-revealing decomposition behind every fit and projection."""

from collections.abc import Callable, Iterable
from threading import Lock
from typing import Any

import numpy as np
from scipy import linalg

from .arrays import Array
from .resources import blas_pools, blocks

#: Directions of a column-scaled matrix below this share of the largest are rounding noise.
RANK_TOLERANCE = 1e-9
# From this many rows, A'A is several times faster than a QR decomposition.
_TALL = 4096
# A limit on BLAS holds for the whole process, so two threads could restore each other's.
_LIMITING = Lock()


def row_blocks(n_rows: int, n_columns: int) -> list[slice]:
    """Blocks of rows that stay in the cache, yet are taller than they are wide."""
    size = 2**20 if n_rows >= _TALL else 2**16
    return blocks(n_rows, 8 * n_columns, max(size, 32 * n_columns**2))


def inverse_lower(triangle: Array) -> Array:
    """The inverse of a lower triangular matrix, on one thread.

    SciPy's wheels bring a BLAS of their own, whose threads spin after each call. In a loop they
    take the cores from those of NumPy's, which can make a fit four times as slow.
    """
    if not triangle.size:
        return triangle
    with _LIMITING, blas_pools().limit(limits=1):
        return linalg.lapack.dtrtri(triangle.T, lower=False)[0].T


def orthonormalizer(parts: Iterable[Array], n_columns: int) -> Array:
    """A matrix T for which AT is an orthonormal basis of A's columns, given A by blocks of rows.

    It comes from a complete orthogonal decomposition, which reveals the rank and, unlike a singular
    value decomposition, cannot fail to converge. It does not depend on the columns' units.
    """
    triangle: Any = np.empty((0, n_columns))
    if n_columns == 0:
        return triangle
    for part in parts:
        triangle = np.linalg.qr(np.vstack([triangle, part]), mode="r")
    norms = np.linalg.norm(triangle, axis=0)
    norms[norms == 0] = np.inf
    pivoted, order = linalg.qr(triangle / norms, mode="r", pivoting=True, check_finite=False)
    sizes = np.abs(pivoted.diagonal())
    kept = pivoted[: np.count_nonzero(sizes > RANK_TOLERANCE * sizes[0]), np.argsort(order)]
    directions, factor = np.linalg.qr(kept.T)
    return directions @ np.linalg.inv(factor.T) / norms[:, None]


def orthonormalizer_of(parts: Callable[[], Iterable[Array]], n_rows: int, n_columns: int) -> Array:
    """The same, and faster for many rows, if the blocks can be made twice.

    A'A loses half the digits. Where that matters, it only serves to precondition a second pass.
    """
    if n_rows < max(_TALL, 2 * n_columns) or not n_columns:
        return orthonormalizer(parts(), n_columns)
    with np.errstate(all="ignore"):
        gram: Any = sum(part.T @ part for part in parts())
    norms = np.sqrt(gram.diagonal())
    if not (np.isfinite(gram).all() and norms.any() and norms[norms > 0].min() > 1e-100):
        return orthonormalizer(parts(), n_columns)
    used, norms = norms > 0, np.where(norms > 0, norms, 1.0)
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    sizes = np.sqrt(values.clip(min=1e-12 * values[-1]))
    root, inverse = (vectors * sizes).T * norms, vectors / sizes / norms[:, None]
    if values[0] >= 1e-4 * values[-1]:
        return inverse
    values, vectors = np.linalg.eigh(sum((a := part @ inverse).T @ a for part in parts()))
    root = (vectors * np.sqrt(values.clip(min=0))).T @ root
    return orthonormalizer([root * used], n_columns)
