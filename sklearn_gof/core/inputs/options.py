"""Checks on arguments, and random streams."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any
from zlib import crc32

import numpy as np
from sklearn.utils import check_random_state


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    choices = list(choices)
    if not (value is None or isinstance(value, str | bool | np.bool_)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_integer(name: str, value: Any, minimum: int) -> None:
    """Raise unless ``value`` is a whole number, ``minimum`` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")


def check_real(name: str, value: Any, low: float, high: float = np.inf) -> None:
    """Raise unless ``low < value < high``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ValueError(f"{name} must be a number in ({low:g}, {high:g}); got {value!r}.")


def draw_seed(random_state: Any) -> int:
    """Reduce any form of ``random_state`` to one integer, from which every stream derives."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is None:
        return int(np.random.default_rng().integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))


def generator(seed: int, purpose: str, *keys: int) -> np.random.Generator:
    """A stream that is independent of those for other purposes, and of the user's own."""
    return np.random.default_rng([seed, crc32(purpose.encode()), *keys])
