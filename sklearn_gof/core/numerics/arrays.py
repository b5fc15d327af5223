"""Type aliases, and small helpers for arrays."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]
Rows = slice | Array


class RowSource(Protocol):
    """A matrix that hands out dense blocks of rows, whether or not it is stored whole."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: Any, /) -> Any: ...


def dense(matrix: Any) -> Array:
    """The matrix, made an array if it is sparse."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def last_result(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """The function, worked out afresh only when its argument changes.

    The working weights of least squares never do, so its iterations share one factorisation.
    """
    kept: list[Any] = []

    def remembering(values: Array) -> Any:
        if not (kept and np.array_equal(values, kept[0])):
            kept[:] = values.copy(), function(values)
        return kept[1]

    return remembering
