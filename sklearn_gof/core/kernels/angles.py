"""The exact projection kernel: Lemma 2.1 of Escanciano, Sant'Anna and Song (2025).

Entry (i, j) is the chance that x_i and x_j both lie in a half-space whose edge passes through
a random row x_r in a random direction: the mean over r of (pi - angle at x_r) / (2 pi). In terms
of the cosine c of that angle, a term is 1/4 + arcsin(c) / (2 pi).

The cosine and its distance from 1 need double precision. The arcsine is taken in single precision,
which is twice as fast; its rounding errors average out over r.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ..numerics import Array, run_tasks, use_numba
from .arccos import ARCCOS_POLYNOMIAL

_STRIP = 48
# With this many columns three points are seldom in line, and single precision serves for most
# pairs, unless the distances differ by more than this factor.
_QUICK_COLUMNS, _QUICK_RANGE = 5, 200


def projection_matrix(points: Array, counts: Array, n_jobs: int | None = None) -> Array:
    """The kernel among distinct points, each of which stands for ``counts`` rows."""
    n_points, mass = len(points), counts / counts.sum()
    squared = cdist(points, points, "sqeuclidean")
    squared /= squared.max() or 1.0
    inverse = np.sqrt(squared)
    np.divide(1.0, inverse, out=inverse, where=inverse > 0)

    # The last strips are the longest, so they start first.
    starts = range(0, n_points, _STRIP)[::-1]
    compiled = use_numba()
    single = None
    if compiled and points.shape[1] >= _QUICK_COLUMNS and inverse.max() <= _QUICK_RANGE:
        single = tuple(a.astype(np.float32) for a in (squared, inverse * np.sqrt(0.5), mass))
    tasks = [(compiled, squared, inverse, mass, single, start) for start in starts]
    matrix = np.empty((n_points, n_points))
    strips = run_tasks(_strip, tasks, len(tasks), n_jobs if n_points > 256 else 1)
    for strip, start in zip(strips, starts, strict=True):
        stop = start + len(strip)
        corner = np.tril(strip[:, start:], -1)
        strip[:, start:] = corner + corner.T
        matrix[start:stop, :stop], matrix[:stop, start:stop] = strip, strip.T

    # Where x_r is x_i or x_j the cosine above is 0, giving 1/4, and the true term is 1/2.
    matrix /= 2 * np.pi
    matrix += (0.25 + 0.25 * mass)[:, None]
    matrix += 0.25 * mass
    np.fill_diagonal(matrix, 0.5 + 0.5 * mass)
    return matrix


def _strip(
    compiled: bool,
    squared: Array,
    inverse: Array,
    mass: Array,
    single: tuple[Array, ...] | None,
    start: int,
) -> Array:
    """The weighted sum over r of arcsin(cosine), for some rows i and every j up to them."""
    stop = min(start + _STRIP, len(mass))
    strip = np.zeros((stop - start, stop))
    if compiled:
        from .angles_numba import UNSET, arcsine_sums, quick_sums

        strip[:] = UNSET
        if single is not None:
            quick_sums(*single, start, strip)
        arcsine_sums(squared, inverse, mass, start, strip)
    else:
        _arcsine_sums(squared, inverse, mass, start, strip)
    return strip


def _arcsine_sums(squared: Array, inverse: Array, mass: Array, start: int, out: Array) -> None:
    """The NumPy path, on tiles that stay in the cache."""
    height = max(1, 2**15 // len(mass))
    weights = mass.astype(np.float32)
    coefficients = np.array(ARCCOS_POLYNOMIAL[::-1], dtype=np.float32)
    for i in range(start, start + len(out)):
        half_inverse = 0.5 * inverse[i]
        for low in range(0, i, height):
            tile = slice(low, min(low + height, i))
            cosine = squared[tile] + squared[i]
            cosine -= squared[i, tile, None]
            cosine *= inverse[tile]
            cosine *= half_inverse
            signed = cosine.astype(np.float32)
            np.abs(cosine, out=cosine)
            gap = np.subtract(1.0, cosine, out=cosine).astype(np.float32)
            size = np.abs(signed).clip(max=1.0)
            value = size * coefficients[0]
            for coefficient in coefficients[1:-1]:
                value += coefficient
                value *= size
            value += coefficients[-1]
            value *= np.sqrt(gap.clip(min=0.0, out=gap), out=gap)
            np.subtract(np.float32(np.pi / 2), value, out=value)
            value *= np.sign(signed, out=signed)
            out[i - start, tile] = value @ weights
