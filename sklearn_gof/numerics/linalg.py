"""The rank-revealing decomposition behind every fit and projection."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .arrays import Array
from .resources import blocks

#: Singular values of a column-scaled matrix below this share of the largest are rounding noise.
RANK_TOLERANCE = 1e-9
# From this many rows, A'A is several times faster than a QR decomposition.
_TALL = 2048


def row_blocks(n_rows: int, n_columns: int) -> list[slice]:
    """Blocks of rows that stay in the cache, yet are taller than they are wide."""
    size = 2**20 if n_rows >= 8 * _TALL else 2**16
    return blocks(n_rows, 8 * n_columns, max(size, 32 * n_columns**2))


def _shortened(part: Array) -> Array:
    """A square matrix with the same A'A, if A is tall and conditioned well enough to form that."""
    if len(part) < max(_TALL, 4 * part.shape[1]):
        return part
    gram = part.T @ part
    norms = np.sqrt(gram.diagonal())
    if not (np.isfinite(gram).all() and norms.min() > 1e-100):
        return part
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    return (vectors * np.sqrt(values)).T * norms if values[0] > 1e-4 * values[-1] else part


def orthonormalizer(parts: Iterable[Array], n_columns: int) -> Array:
    """A matrix T for which AT is an orthonormal basis of A's columns, given A by blocks of rows.

    It reveals the rank by a QR decomposition, and does not depend on the columns' units.
    """
    triangle: Any = np.empty((0, n_columns))
    if n_columns == 0:
        return triangle
    for part in parts:
        triangle = np.linalg.qr(np.vstack([triangle, _shortened(part)]), mode="r")
    norms = np.linalg.norm(triangle, axis=0)
    norms[norms == 0] = np.inf
    _, values, directions = np.linalg.svd(triangle / norms, full_matrices=False)
    keep = values > RANK_TOLERANCE * values[0]
    return directions[keep].T / values[keep] / norms[:, None]
