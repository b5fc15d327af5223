"""Kernels that are a formula in two rows. Each takes two matrices and returns a new one."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import pdist

from ..numerics import Array


def _squared_distances(A: Array, B: Array) -> Array:
    # Two further columns let one product add the norms as well.
    left = np.column_stack([-2 * A, np.einsum("ij,ij->i", A, A), np.ones(len(A))])
    right = np.column_stack([B, np.ones(len(B)), np.einsum("ij,ij->i", B, B)])
    squared = left @ right.T
    return np.abs(squared, out=squared)  # rounding can leave a zero slightly negative


def gaussian(A: Array, B: Array) -> Array:
    """exp(-d^2 / 2)."""
    values = _squared_distances(A, B)
    values *= -0.5
    np.maximum(values, -200.0, out=values)  # underflow is slow
    return np.exp(values, out=values)


def laplace(A: Array, B: Array) -> Array:
    """1 / (1 + d^2): equation (28) of Dai, Song and Yang (2024)."""
    values = _squared_distances(A, B)
    values += 1.0
    return np.reciprocal(values, out=values)


def negative_distance(A: Array, B: Array) -> Array:
    """-d, which is positive definite only on vectors that sum to zero."""
    values = _squared_distances(A, B)
    return np.negative(np.sqrt(values, out=values), out=values)


def anchored_distance(A: Array, B: Array) -> Array:
    """|a| + |b| - d: the same as -d on vectors that sum to zero, and positive on all."""
    values = negative_distance(A, B)
    values += np.linalg.norm(A, axis=1)[:, None]
    values += np.linalg.norm(B, axis=1)
    return values


def below(A: Array, B: Array) -> Array:
    """Whether each row of A is at or below each row of B in every coordinate."""
    result = np.ones((len(A), len(B)), dtype=bool)
    for a, b in zip(A.T, np.ascontiguousarray(B.T), strict=True):
        result &= a[:, None] <= b
    return result


def checked(function: Callable[[Array, Array], Array], A: Array, B: Array) -> Array:
    """A user's kernel, with its output checked."""
    values = np.array(function(A, B), dtype=float)
    if values.shape != (len(A), len(B)) or not np.isfinite(values).all():
        raise ValueError(
            "A callable kernel must take two matrices A and B and return finite values of shape "
            f"(len(A), len(B)); got shape {values.shape} for {len(A)} and {len(B)} rows."
        )
    return values


def median_distance(points: Array) -> float:
    """The median among pairs that differ, so that a 99:1 column does not make it zero."""
    distances = pdist(points)
    distances = distances[distances > 0]
    return float(np.median(distances)) if distances.size else 1.0
