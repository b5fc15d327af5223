"""Type aliases, and a matrix as an array."""

from typing import Any, Protocol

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
