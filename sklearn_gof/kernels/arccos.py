"""The polynomial that both paths of the projection kernel use."""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

# arccos(a) = sqrt(1 - a) * polynomial(a) on [0, 1], to 5e-9. Unlike the library function this
# has no branch, so it vectorises on any processor.
ARCCOS_POLYNOMIAL = tuple(
    Chebyshev.interpolate(lambda a: np.arccos(a) / np.sqrt(1 - a), 8, domain=[0, 1])
    .convert(kind=Polynomial)
    .coef.tolist()
)
