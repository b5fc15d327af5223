"""Kernel matrices kept for the next candidate in a search, which sees the same rows."""

from collections import OrderedDict
from collections.abc import Callable
from hashlib import blake2b
from threading import Lock

import numpy as np

from ..numerics import Array, memory_budget

_MAX_ENTRIES = 64
_matrices: OrderedDict[tuple[str, bytes], Array] = OrderedDict()
_lock = Lock()


def cached_matrix(name: str, points: Array, counts: Array, build: Callable[[], Array]) -> Array:
    """The stored matrix for these points, or a new one. The least recently used go first."""
    digest = blake2b(np.ascontiguousarray(points).tobytes() + counts.tobytes()).digest()
    key = (f"{name} {points.shape}", digest)
    with _lock:
        matrix = _matrices.pop(key, None)
    if matrix is None:
        matrix = build()
        matrix.flags.writeable = False
    with _lock:
        _matrices[key] = matrix
        while _matrices and (
            len(_matrices) > _MAX_ENTRIES
            or sum(held.nbytes for held in _matrices.values()) > memory_budget() / 4
        ):
            _matrices.popitem(last=False)
    return matrix


def clear_kernel_cache() -> None:
    """Free the kernel matrices kept between fits (at most a quarter of ``working_memory``)."""
    with _lock:
        _matrices.clear()
