"""The inner loop of the projection kernel, compiled. Imported only when it is needed."""

import math

import numpy as np

from ..numerics import Array, compiled
from .arccos import ARCCOS_POLYNOMIAL, SHORT_ARCCOS_POLYNOMIAL

C0, C1, C2, C3, C4, C5, C6, C7, C8 = np.array(ARCCOS_POLYNOMIAL, dtype=np.float32)
S0, S1, S2, S3, S4, S5, S6 = np.array(SHORT_ARCCOS_POLYNOMIAL, dtype=np.float32)
RIGHT_ANGLE = np.float32(math.pi / 2)


UNSET = 9.0  # beyond any mean of arcsines
# In single precision an angle is good to 3e-6 if its cosine is this far from 1.
SAFE_GAP = np.float32(1e-3)


@compiled
def _arcsine(gap: np.float32) -> np.float32:
    """arcsin(1 - gap)."""
    a = np.float32(1) - gap
    b = a * a
    low = (C0 + C1 * a) + b * (C2 + C3 * a)
    high = (C4 + C5 * a) + b * ((C6 + C7 * a) + b * C8)
    return RIGHT_ANGLE - np.sqrt(gap) * (low + b * b * high)


@compiled
def arcsine_sums(squared: Array, inverse: Array, mass: Array, start: int, out: Array) -> None:
    """Fill ``out[i - start, j]``, for j < i, with the weighted sum of arcsin(cosine at r)."""
    stop, weights = start + out.shape[0], mass.astype(np.float32)
    gaps = np.empty(mass.size, dtype=np.float32)
    for j in range(stop):
        squared_j, inverse_j = squared[j], inverse[j]
        for i in range(max(start, j + 1), stop):
            if out[i - start, j] != UNSET:
                continue
            squared_i, inverse_i, side = squared[i], inverse[i], squared[i, j]
            # Two loops, so that the second has the vector width of single precision.
            for r in range(mass.size):
                cosine = 0.5 * (squared_i[r] + squared_j[r] - side) * inverse_i[r] * inverse_j[r]
                gaps[r] = math.copysign(max(1.0 - abs(cosine), 1e-30), cosine)  # keeps its sign
            total = np.float32(0)
            for r in range(mass.size):
                total += weights[r] * math.copysign(_arcsine(abs(gaps[r])), gaps[r])
            out[i - start, j] = total


@compiled
def quick_sums(squared: Array, inverse: Array, weights: Array, start: int, out: Array) -> None:
    """The same in single precision, leaving the pairs that are nearly in line with some point."""
    stop = start + out.shape[0]
    for j in range(stop):
        squared_j, inverse_j = squared[j], inverse[j]
        for i in range(max(start, j + 1), stop):
            squared_i, inverse_i, side = squared[i], inverse[i], squared[j, i]
            total, unsafe = np.float32(0), False
            for r in range(weights.size):
                cosine = (squared_i[r] + squared_j[r] - side) * inverse_i[r] * inverse_j[r]
                a = abs(cosine)
                gap = np.float32(1) - a
                value = S0 + a * (S1 + a * (S2 + a * (S3 + a * (S4 + a * (S5 + a * S6)))))
                unsafe |= gap < SAFE_GAP
                total += weights[r] * math.copysign(RIGHT_ANGLE - np.sqrt(gap) * value, cosine)
            if not unsafe:
                out[i - start, j] = total
