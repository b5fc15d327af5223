"""numba, where it is installed and allowed. Every compiled loop has a NumPy twin."""

import os
from functools import cache
from importlib.util import find_spec
from typing import Any


@cache
def _installed() -> bool:
    if find_spec("numba") is None:
        return False
    try:
        import numba  # noqa: F401
    except ImportError:  # built for another NumPy
        return False
    return True


def use_numba() -> bool:
    """Whether to take the compiled path."""
    return not os.environ.get("SKLEARN_GOF_NO_NUMBA") and _installed()


def compiled(function: Any, fastmath: Any = True) -> Any:
    """The function compiled, and cached on disk if some folder can be written."""
    from numba import njit

    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)
