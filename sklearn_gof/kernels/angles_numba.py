"""The inner loop of the projection kernel, compiled. Imported only when it is needed."""

import math

import numpy as np

from ..numerics import Array, compiled
from .arccos import ARCCOS_POLYNOMIAL

C0, C1, C2, C3, C4, C5, C6, C7, C8 = np.array(ARCCOS_POLYNOMIAL, dtype=np.float32)
RIGHT_ANGLE = np.float32(math.pi / 2)


@compiled
def arcsine_sums(squared: Array, inverse: Array, mass: Array, start: int, out: Array) -> None:
    """Fill ``out[i - start, j]``, for j < i, with the weighted sum of arcsin(cosine at r)."""
    stop, weights = start + out.shape[0], mass.astype(np.float32)
    gaps = np.empty(mass.size, dtype=np.float32)
    for j in range(stop):
        squared_j, inverse_j = squared[j], inverse[j]
        for i in range(max(start, j + 1), stop):
            squared_i, inverse_i, side = squared[i], inverse[i], squared[i, j]
            # Two loops, so that the second has the vector width of single precision.
            for r in range(mass.size):
                cosine = 0.5 * (squared_i[r] + squared_j[r] - side) * inverse_i[r] * inverse_j[r]
                gaps[r] = math.copysign(max(1.0 - abs(cosine), 1e-30), cosine)  # keeps its sign
            total = np.float32(0)
            for r in range(mass.size):
                gap = abs(gaps[r])
                a = np.float32(1) - gap
                b = a * a
                low = (C0 + C1 * a) + b * (C2 + C3 * a)
                high = (C4 + C5 * a) + b * ((C6 + C7 * a) + b * C8)
                arcsine = RIGHT_ANGLE - math.sqrt(gap) * (low + b * b * high)
                total += weights[r] * math.copysign(arcsine, gaps[r])
            out[i - start, j] = total
