"""Type aliases."""

from typing import Any, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]
Rows = slice | Array


class RowSource(Protocol):
    """A matrix that hands out dense blocks of rows, whether or not it is stored whole."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: Any, /) -> Any: ...
