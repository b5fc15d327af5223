"""What the designs have in common."""

from typing import Any

import numpy as np

from ..core.inputs import check_integer, draw_seed, generator
from ..core.numerics import Array


def start(design: int, n_designs: int, n_samples: int, random_state: Any) -> np.random.Generator:
    """Check the arguments, and return a stream that no test's ``random_state`` shares."""
    if design not in range(1, n_designs + 1):
        raise ValueError(f"The design must be a number from 1 to {n_designs}; got {design!r}.")
    check_integer("n_samples", n_samples, 1)
    return generator(draw_seed(random_state), "dataset")


def correlated_normals(n_samples: int, rng: np.random.Generator) -> Array:
    """Five standard normal columns with correlations 0.25^|i - j|."""
    lags = np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    return rng.standard_normal((n_samples, 5)) @ np.linalg.cholesky(0.25**lags).T
