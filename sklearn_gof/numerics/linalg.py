"""The rank-revealing decomposition behind every fit and projection."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .arrays import Array
from .resources import blocks

#: Singular values of a column-scaled matrix below this share of the largest are rounding noise.
RANK_TOLERANCE = 1e-9


def row_blocks(n_rows: int, n_columns: int) -> list[slice]:
    """Blocks of rows that stay in the cache, yet are taller than they are wide."""
    return blocks(n_rows, 8 * n_columns, max(2**16, 32 * n_columns**2))


def orthonormalizer(parts: Iterable[Array], n_columns: int) -> Array:
    """A matrix T for which AT is an orthonormal basis of A's columns, given A by blocks of rows.

    It comes from a QR decomposition, never from A'A, and does not depend on the columns' units.
    """
    triangle: Any = np.empty((0, n_columns))
    if n_columns == 0:
        return triangle
    for part in parts:
        triangle = np.linalg.qr(np.vstack([triangle, part]), mode="r")
    norms = np.linalg.norm(triangle, axis=0)
    norms[norms == 0] = np.inf
    _, values, directions = np.linalg.svd(triangle / norms, full_matrices=False)
    keep = values > RANK_TOLERANCE * values[0]
    return directions[keep].T / values[keep] / norms[:, None]
