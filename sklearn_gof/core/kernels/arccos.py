"""The polynomials that the paths of the projection kernel share."""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial


def _polynomial(degree: int) -> tuple[float, ...]:
    """arccos(a) / sqrt(1 - a) on [0, 1]. Unlike the library's arccos it has no branch, so it
    vectorises on any processor.
    """
    series = Chebyshev.interpolate(lambda a: np.arccos(a) / np.sqrt(1 - a), degree, domain=[0, 1])
    return tuple(np.real(series.convert(kind=Polynomial).coef).astype(float).tolist())


#: Good to 5e-9, and to the rounding of single precision.
ARCCOS_POLYNOMIAL, SHORT_ARCCOS_POLYNOMIAL = _polynomial(8), _polynomial(6)
