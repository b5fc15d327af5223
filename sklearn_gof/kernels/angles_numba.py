"""The inner loop of the projection kernel, compiled. Imported only when it is needed."""

import math

from numba import njit

from .._typing import Array
from .angles import ARCCOS_POLYNOMIAL

C0, C1, C2, C3, C4, C5, C6, C7, C8 = ARCCOS_POLYNOMIAL


@njit(nogil=True, fastmath=True, cache=True, error_model="numpy")
def arcsine_sums(squared: Array, inverse: Array, mass: Array, start: int, out: Array) -> None:
    """Fill ``out[i - start, j]``, for j < i, with the weighted sum of arcsin(cosine at r)."""
    stop = start + out.shape[0]
    for j in range(stop):
        squared_j, inverse_j = squared[j], inverse[j]
        for i in range(max(start, j + 1), stop):
            squared_i, inverse_i, side = squared[i], inverse[i], squared[i, j]
            total = 0.0
            for r in range(mass.size):
                cosine = 0.5 * (squared_i[r] + squared_j[r] - side) * inverse_i[r] * inverse_j[r]
                a = min(abs(cosine), 1.0)
                b = a * a
                low = (C0 + C1 * a) + b * (C2 + C3 * a)
                high = (C4 + C5 * a) + b * ((C6 + C7 * a) + b * C8)
                arcsine = 0.5 * math.pi - math.sqrt(1.0 - a) * (low + b * b * high)
                total += mass[r] * math.copysign(arcsine, cosine)
            out[i - start, j] = total
