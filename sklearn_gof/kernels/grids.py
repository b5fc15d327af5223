"""The menu of regions: every rule of up to three conditions that is searched."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..numerics import Array, blocks
from .columns import Columns
from .covariates import standardized
from .rules import Cells

# By the number of conditions: a number's cells, the most columns, and the most classes or targets.
_CELLS, _COLUMNS, _LEVELS = (20, 10, 10), (1000, 40, 12), (np.inf, 12, 4)
# Triples take most of the time, so their cells are coarse unless the regions are the findings.
_COARSE_CELLS = 6


@dataclass(frozen=True)
class Grid:
    """The regions on some variables: each takes one of the ``sets`` of each one's ``cells``."""

    which: tuple[int, ...]
    cells: tuple[Cells, ...]
    sets: tuple[Array, ...]

    @property
    def order(self) -> int:
        """The number of conditions, less one."""
        return max(len(self.which) - 1, 0)

    @property
    def n_cells(self) -> int:
        """The number of combinations of the variables' cells."""
        return int(np.prod([cells.size for cells in self.cells]))

    @property
    def steps(self) -> Array:
        """What each bin of each variable adds to a row's cell number, of shape (3, 256)."""
        steps, stride = np.zeros((3, 256), dtype=np.int32), self.n_cells
        for k, cells in enumerate(self.cells):
            stride //= cells.size
            steps[k] = stride * cells.of_bin
        return steps

    def add_up(self, sums: Array) -> Iterator[Array]:
        """Sums by region from sums by cell (n_cells, m), in parts that stay in the cache."""
        width, menus = sums.shape[1], [sets.astype(sums.dtype) for sets in self.sets]
        if not menus:
            yield sums.copy()
            return
        first = menus[0] @ sums.reshape(menus[0].shape[1], -1)
        size = width * np.prod([len(sets) for sets in menus[1:]])
        for some in blocks(len(first), 4 * size, 2**19):
            part, done = first[some], some.stop - some.start
            for sets in menus[1:]:
                part, done = sets @ part.reshape(done, sets.shape[1], -1), done * len(sets)
            yield part.reshape(-1, width)

    def chosen(self, region: int) -> list[Array]:
        """One region's set of cells in each variable."""
        places = np.unravel_index(region, [len(sets) for sets in self.sets]) if self.sets else ()
        return [sets[k] for sets, k in zip(self.sets, places, strict=True)]

    def mask(self, region: int, codes: Array) -> Array:
        """Its rows."""
        inside = np.ones(len(codes), dtype=bool)
        for j, cells, chosen in zip(self.which, self.cells, self.chosen(region), strict=True):
            inside &= chosen[cells.of_bin].take(codes[:, j])
        return inside


def all_grids(columns: Columns, index: Array, n_levels: int, fine: bool) -> Iterator[Grid]:
    """If not every pair or triple can be tried, columns nearest the prediction come first."""
    variables, rows = columns.variables, slice(None, None, len(index) // 5000 + 1)
    values = columns.look_up(range(len(variables)), [v.scores for v in variables], rows)
    strength = np.abs(values @ standardized(index[rows])).max(axis=1, initial=0)
    ranked = np.argsort(-strength.round(3), kind="stable").tolist()
    yield Grid((), (), ())
    for j, variable in enumerate(variables):
        if variable.levels is not None and variable.n_bins > 10:
            yield Grid((j,), (each := Cells.of(variable, 255),), (each.sets(0),))
    for order in (k for k in range(3) if n_levels <= _LEVELS[k]):
        n_cells, n_ranges = (10, 8, 8)[order], _CELLS[order] if fine or order < 2 else _COARSE_CELLS
        for which in combinations(sorted(ranked[: _COLUMNS[order]]), order + 1):
            named = [variables[j].levels is not None for j in which]
            n_sets = (1022, 254 if sum(named) < 2 else 62, 30 if sum(named) < 2 else 16)[order]
            cells = [
                Cells.of(variables[j], n_cells if own else n_ranges)
                for j, own in zip(which, named, strict=True)
            ]
            sets = [
                c.sets(n_sets if own or not order else 0)
                for c, own in zip(cells, named, strict=True)
            ]
            yield Grid(which, tuple(cells), tuple(sets))
