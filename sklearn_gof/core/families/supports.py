"""The values that an outcome can take."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..numerics import Array


class Support(NamedTuple):
    """Words for one value of the outcome, and a function that says which values qualify."""

    words: str
    contains: Callable[[Array], Array]


def _is_count(y: Array) -> Array:
    return (y >= 0) & (np.abs(y - y.round()) <= 1e-6)


def _is_positive(y: Array) -> Array:
    return y > 0


def _is_non_negative(y: Array) -> Array:
    return y >= 0


REAL = Support("any number", np.isfinite)
COUNT = Support("a whole number, 0 or more", _is_count)
POSITIVE = Support("a positive number", _is_positive)
NON_NEGATIVE = Support("0 or a positive number", _is_non_negative)
