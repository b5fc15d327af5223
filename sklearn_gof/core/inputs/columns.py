"""The columns that are searched: those of X, and any that the rows' dependence adds."""

from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any, Literal

import numpy as np

from ...storage import Stored
from ..numerics import Array, Rows
from .table import (
    Column,
    column_labels,
    column_names,
    column_order,
    column_type,
    column_zone,
    could_overflow,
    is_frame,
    read_column,
)

#: What a column is for, if it is no ordinary one. A "lag" is of y, and an "error" a past residual.
#: A "blank" one was emptied when a report that did not use it was stored.
Role = Literal["", "time", "identifier", "lag", "error", "group mean", "blank"]


def lag_name(name: str, lag: int) -> str:
    """That of a lagged column."""
    return f"{name} (lag {lag})"


@dataclass(frozen=True, eq=False)
class AddedColumn(Stored):
    """Numbers that X lacks. ``source`` is the lag, or the name of the column that is averaged."""

    name: str
    values: Array
    role: Role
    type: str = "number"
    zone: tzinfo | None = None
    source: int | str | None = None

    def take(self, rows: Rows) -> "AddedColumn":
        """On some of the rows."""
        return replace(self, values=self.values[rows])


@dataclass(frozen=True, eq=False)
class Columns:
    """A table followed by the ``added`` columns. ``roles`` holds those of its own by position."""

    X: Any
    added: tuple[AddedColumn, ...] = ()
    roles: dict[int, Role] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """Their names, as a frame has them."""
        return column_names(self.X) + [column.name for column in self.added]

    def read(self, position: int) -> Column:
        """One column. The numbers of an identifier are labels."""
        if position >= self.X.shape[1]:
            return Column(self.added[position - self.X.shape[1]].values.astype(float), False)
        if self.roles.get(position) == "blank":
            raise ValueError(
                f"The report did not use the column {self.columns[position]!r}, so was stored "
                "without it. Run the check again on the rows."
            )
        column = read_column(self.X, position)
        if self.roles.get(position) == "identifier" and not column.categorical:
            return Column(np.where(np.isnan(column.values), np.array(None), column.values), True)
        return column

    def order(self, position: int | None) -> list[str]:
        """A column's levels in the order that the user gave them, if any."""
        is_own = position is not None and position < self.X.shape[1]
        return column_order(self.X, position or 0) if is_own else []

    def describe(self, position: int) -> dict[str, Any]:
        """A column's type, time zone, role and source."""
        if position >= self.X.shape[1]:
            own = self.added[position - self.X.shape[1]]
            return dict(type=own.type, zone=own.zone, role=own.role, source=own.source)
        kind = column_type(self.X, position)
        zone = column_zone(self.X, position) if kind == "date" else None
        own = dict[str, Any](type=kind, zone=zone, role=self.roles.get(position, ""))
        if is_frame(self.X):
            label = column_labels(self.X)[position]
            own["label"] = None if isinstance(label, str) else label
            own["cast"] = kind in ("number", "flag") and could_overflow(self.X, position)
        return own
