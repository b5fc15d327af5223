"""Readable conditions on one column, and the fixed menus of them that regions are made from."""

from dataclasses import dataclass, replace

import numpy as np

from ..inputs import as_text, round_between, show_value
from ..numerics import Array
from .columns import MISSING, Variable


@dataclass(frozen=True)
class Condition:
    """``low < x <= high``, or that x is missing, or that it is (or is not) among ``levels``.

    The prediction has no ``position``. ``only`` is the one value that the range holds, if so.
    """

    name: str
    position: int | None
    type: str = "number"
    low: float = -np.inf
    high: float = np.inf
    only: float | None = None
    missing: bool = False
    levels: tuple[str, ...] | None = None
    negated: bool = False

    def holds(self, values: Array) -> Array:
        """For a column as ``read_column`` gives it."""
        if self.levels is not None:
            return np.isin(as_text(values), self.levels) != self.negated
        if self.only is not None:
            return values == self.only
        return np.isnan(values) if self.missing else (values > self.low) & (values <= self.high)

    def __str__(self) -> str:
        name, (low, high) = self.name, (self._show(v) for v in (self.low, self.high))
        if self.missing or self.levels == ("(missing)",):
            return f"{name} is {'not ' * self.negated}missing"
        if self.levels is not None and len(self.levels) == 1:
            return f"{name} {'!=' if self.negated else '='} {self.levels[0]}"
        if self.levels is not None:
            return f"{name} {'not ' * self.negated}in {{{', '.join(self.levels)}}}"
        if self.only is not None:
            return f"{name} = {self._show(self.only)}"
        if low and high:
            return f"{low} < {name} <= {high}"
        return (
            f"{name} > {low}" if low else f"{name} <= {high}" if high else f"{name} is not missing"
        )

    def _show(self, value: float) -> str:
        return show_value(value, self.type) if np.isfinite(value) else ""


@dataclass(frozen=True)
class Cells:
    """A variable's bins merged into a few cells.

    ``of_bin`` gives each bin's cell. Missing numbers come last, as do a category's rare levels.
    """

    variable: Variable
    of_bin: Array

    @classmethod
    def of(cls, variable: Variable, most: int) -> "Cells":
        """At most this many cells of about equal size, and one more for missing numbers."""
        bins = np.arange(256)
        if variable.levels is not None:
            return cls(variable, np.minimum(bins, min(most, variable.n_bins) - 1))
        below, edges = variable.counts[: variable.n_bins].cumsum(), bins[: variable.n_bins - 1]
        if variable.n_bins > most:
            wanted = below[-1] * np.arange(1, most)[:, None] / most
            edges = np.unique(np.abs(below[:-1] - wanted).argmin(axis=1))
        of_bin = np.searchsorted(edges, bins)
        of_bin[MISSING] += variable.counts[MISSING] > 0
        return cls(variable, of_bin)

    @property
    def size(self) -> int:
        """The number of cells."""
        return int(self.of_bin.max()) + 1

    def sets(self, most: int) -> Array:
        """The sets of cells (m, size) that one condition can pick, richer where ``most`` allows."""
        size, numbers = self.size, np.arange(self.size)
        if self.variable.levels is not None:
            if 2**size - 2 <= most:
                return (np.arange(1, 2**size - 1)[:, None] >> numbers) % 2 == 1
            alone = np.eye(size, dtype=bool)[: size - (self.variable.levels.size > size)]
            return np.vstack([alone, ~alone]) if 2 * size <= most else alone
        known = size - bool(self.variable.counts[MISSING])
        first, last = np.triu_indices(known)
        wanted = (first == 0) | (last == known - 1) | (first.size <= most)
        wanted &= last - first + 1 < size
        ranges = (first[wanted, None] <= numbers) & (numbers <= last[wanted, None])
        return np.vstack([ranges, (numbers == known)[None][: known < size]])

    def condition(self, chosen: Array, kind: str) -> Condition:
        """Some cells in words. ``kind`` is how the user has the column."""
        variable = self.variable
        plain, inside = Condition(variable.name, variable.position, kind), chosen[self.of_bin]
        if variable.levels is not None:
            inside = inside[np.arange(variable.levels.size).clip(max=MISSING - 1)]
            negated = bool(inside.sum() > max(inside.size / 2, 2))
            levels = sorted(variable.levels[inside != negated].tolist())
            return replace(plain, levels=tuple(levels), negated=negated)
        bins = np.flatnonzero(inside[: variable.n_bins])
        if not bins.size:
            return replace(plain, missing=True)
        first, last, lows, highs = bins[0], bins[-1], variable.lows, variable.highs
        if lows[first] == highs[last] and variable.position is not None:
            return replace(plain, only=float(lows[first]))
        if first > 0:
            plain = replace(plain, low=round_between(highs[first - 1], lows[first], kind))
        if last < variable.n_bins - 1:
            plain = replace(plain, high=round_between(highs[last], lows[last + 1], kind))
        return plain
