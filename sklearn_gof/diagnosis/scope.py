"""Which terms may be added to a model."""

from collections.abc import Collection
from typing import NamedTuple

from ..core.terms import Term


class Scope(NamedTuple):
    """The terms that are allowed. By default, all are.

    Attributes
    ----------
    positions : frozenset of int, or None
        The columns that terms may be made of. With None, the next two limits are not used, and
        a term may also be a curve of the model's own index, or change over a Cox model's follow-up.
    alone : frozenset of int
        Those that enter no product.
    max_order : int
        The most columns in one term.
    may_change_link : bool
    """

    positions: frozenset[int] | None = None
    alone: frozenset[int] = frozenset()
    max_order: int = 3
    may_change_link: bool = True

    def allows(self, positions: Collection[int | None]) -> bool:
        """Whether a term may be made of these columns. The model's index has no position."""
        if self.positions is None:
            return True
        if not positions or not self.positions.issuperset(positions):
            return False
        is_free = len(positions) == 1 or self.alone.isdisjoint(positions)
        return is_free and len(positions) <= self.max_order


def positions_of(term: Term) -> tuple[int | None, ...]:
    """Those of a term's columns, in order."""
    return tuple(sorted((factor.feature.position for factor in term.factors), key=lambda j: j or 0))
