"""The search over regions: every rule of up to three conditions from a fixed menu.

The menu depends on X and the predictions alone, and every draw is searched in full, so the largest
t statistic has a known law. Rows are summed into cells first, and cells into regions.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ..bootstrap import ROW_DRAWS_UP_TO, Blocks, OutcomeDraws, RowSummer, bootstrap_pvalue
from ..inputs import Sample
from ..kernels import Cells, Columns, standardized
from ..numerics import Array, blocks, require_memory, run_tasks
from ..result import SpecificationResult
from .outcomes import Outcomes
from .settings import Settings

#: The share of the rows from which a region is covered by the bound.
BOUNDED_SHARE = 0.05
# By the number of conditions: a number's cells, the most columns, and a region's least share.
_CELLS, _COLUMNS, _LEAST_SHARE = (20, 10, 10), (1000, 40, 12), (0.002, 0.01, 0.05)
# Likewise, the most classes or targets, and what is taken off |t| so that more of the level goes
# to the rules that are hardest to find.
_LEVELS, _HANDICAP = (np.inf, 12, 4), (0.6, 0.5, 0.0)
_LEAST_ROWS = 20
# Triples take most of the time. Fine cells pay only where the regions are the findings.
_COARSE_CELLS, _FINE_FROM = 6, 2000
_N_BLOCKS = 1024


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

    def labels(self, by_variable: Array) -> Array:
        """Each row's cell, from the bins (n_variables, n_rows)."""
        labels = np.zeros(by_variable.shape[1], dtype=np.int32)
        for j, cells in zip(self.which, self.cells, strict=True):
            labels *= cells.size
            labels += cells.of_bin.astype(np.uint8).take(by_variable[j])
        return labels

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


def _grids(columns: Columns, index: Array, n_levels: int, fine: bool) -> Iterator[Grid]:
    """Where not every pair or triple can be tried, the columns nearest the prediction come first."""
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


@dataclass(frozen=True)
class Scan:
    """One level on one grid: each searched region's number, share of the rows, and bias.

    ``error`` is the standard error of a bias near zero. ``outer_error`` is that of one far from it.
    """

    grid: Grid
    level: int
    regions: Array
    share: Array
    bias: Array
    error: Array
    outer_error: Array

    @property
    def t(self) -> Array:
        """The size of each t statistic."""
        return np.abs(self.bias) / self.error


class _Scanner:
    """Holds the draws: of each row if rows are few and independent, and otherwise of blocks."""

    def __init__(
        self, outcomes: Outcomes, sample: Sample, columns: Columns, n_draws: int, centred: bool
    ) -> None:
        self.outcomes, self.centred, self.clustered = outcomes, centred, sample.groups is not None
        self.by_variable, n_rows = np.ascontiguousarray(columns.codes.T), len(sample)
        self.starts, self.ones = np.arange(n_rows + 1, dtype=np.int32), np.ones(n_rows, np.float32)
        repeats = np.ones(n_rows) if sample.counts is None else sample.counts
        self.known = np.column_stack(
            [repeats, sample.unit_weights, *outcomes.errors, *outcomes.variance, *outcomes.squares]
        )
        require_memory(
            4e4 * n_draws, f"A search for regions in {n_draws:,} draws", "Lower n_bootstrap"
        )
        self.blocks, self.exact = None, False
        if (
            n_rows <= ROW_DRAWS_UP_TO
            and not self.clustered
            and RowSummer.fits(outcomes.errors, n_draws)
        ):
            parts = blocks(n_draws, 8 * outcomes.errors.size, 2**23)
            drawn = np.concatenate([outcomes.draws.by_draw(p) for p in parts], 1, dtype=np.float32)
            self.noise = np.ascontiguousarray(drawn.transpose(0, 2, 1))
            self.exact = isinstance(outcomes.draws, OutcomeDraws)
        else:
            self.blocks = Blocks(sample.units, outcomes.draws.seed, _N_BLOCKS)
            self.noise = outcomes.multipliers.bare(self.blocks.size, slice(0, n_draws)).T

    def __call__(self, grid: Grid) -> tuple[list[Scan], Array]:
        """The grid at each level, and each draw's largest |t|."""
        labels, n_cells = grid.labels(self.by_variable), int(np.prod([c.size for c in grid.cells]))
        adder = sparse.csc_matrix((self.ones, labels, self.starts), shape=(n_cells, labels.size))
        by_cell = adder @ self.known
        sums = np.vstack(list(grid.add_up(by_cell)))
        share = sums[:, 1] / labels.size
        kept = (sums[:, 0] >= _LEAST_ROWS) & (share >= _LEAST_SHARE[grid.order])
        kept &= share <= (1 - _LEAST_SHARE[grid.order] if grid.which or self.centred else 2)
        regions, scans, largest = np.flatnonzero(kept), [], np.zeros(self.noise.shape[-1])
        mass, share = sums[kept, 1], share[kept]
        by_level = sums[kept, 2:].T.reshape(3, len(self.outcomes.errors), regions.size)
        for t, (total, model, own) in enumerate(
            by_level.transpose(1, 0, 2) if regions.size else ()
        ):
            drawn = self._by_cell(t, adder, labels, n_cells)
            if self.centred:
                drawn -= np.outer(by_cell[:, 1] / labels.size, drawn.sum(axis=0)).astype(np.float32)
                model, own = model * (1 - share), own * (1 - share)
            known = (
                (model if self.exact else own) if self.blocks is None else total**2 * self.clustered
            )
            top, seen = self._largest(grid.add_up(drawn), kept, known)
            largest, own = np.maximum(largest, top), seen if self.clustered else own
            # Under skewed noise either variance alone gives too large a t, on opposite sides.
            outer = np.maximum(own, model).clip(min=1e-30)
            inner = model.clip(min=1e-12) if self.exact else outer
            arrays = (
                a.astype(np.float32)
                for a in (share, total / mass, inner**0.5 / mass, outer**0.5 / mass)
            )
            scans.append(Scan(grid, t, regions.astype(np.int32), *arrays))
        return scans, largest

    def _largest(self, parts: Iterator[Array], kept: Array, known: Array) -> tuple[Array, Array]:
        """Each draw's largest |t|, and each region's variance among the draws of blocks.

        ``known`` is the variance of the draws of rows, or the data's own square.
        """
        n_draws, start = self.noise.shape[-1], 0
        divisors, top = np.full(kept.size, np.inf), np.zeros(n_draws, dtype=np.float32)
        divisors[kept] = known
        for squares in parts:
            own, start = divisors[start : start + len(squares)], start + len(squares)
            np.square(squares, out=squares)
            if self.blocks is not None:  # each vector is measured against all the others
                own += squares.sum(axis=1)
            squares *= (1 / np.maximum(own, 1e-20)).astype(np.float32)[:, None]
            np.maximum(top, squares.max(axis=0), out=top)
        if self.blocks is not None:
            top = n_draws * top / np.maximum(1 - top, 1e-6)
        return np.sqrt(top), (divisors[kept] - known) / n_draws

    def _by_cell(self, level: int, adder: sparse.csc_matrix, labels: Array, n_cells: int) -> Array:
        if self.blocks is None:
            return adder @ self.noise[level]
        size, scale = self.blocks.size, self.outcomes.multipliers.scale[level]
        table = np.bincount(labels * size + self.blocks.labels, scale, n_cells * size)
        return table.reshape(n_cells, size).astype(np.float32) @ self.noise


@dataclass(frozen=True)
class RegionSearch:
    """Every region's bias, and for each number of conditions the largest |t| in each draw.

    Biases are in ``unit``, one for each level.
    """

    scans: list[Scan]
    largest: Array
    unit: Array

    @classmethod
    def of(
        cls,
        outcomes: Outcomes,
        sample: Sample,
        columns: Columns,
        index: Array,
        settings: Settings,
        centred: bool,
        fine: bool,
    ) -> "RegionSearch":
        """With ``centred``, the predictions are one constant, estimated from these rows.

        ``fine`` spends more time on rules of three conditions.
        """
        unit = np.sqrt(np.maximum(outcomes.variance.mean(axis=1), outcomes.squares.mean(axis=1)))
        unit = (
            np.ones(unit.size) if isinstance(outcomes.draws, OutcomeDraws) else unit + (unit == 0)
        )
        scanner = _Scanner(outcomes.divided(unit), sample, columns, settings.n_bootstrap, centred)
        grids = list(
            _grids(columns, index, len(outcomes.errors), fine and sample.size >= _FINE_FROM)
        )
        scans, largest = [], np.zeros((3, settings.n_bootstrap))
        results = run_tasks(scanner, [(g,) for g in grids], len(grids), settings.n_jobs, local=True)
        for (own, drawn), grid in zip(results, grids, strict=True):
            scans += own
            np.maximum(largest[grid.order], drawn, out=largest[grid.order])
        return cls(scans, largest, unit)

    @cached_property
    def allowance(self) -> Array:
        """What chance alone gives rules of one, two and three conditions."""
        return np.quantile(self.largest, 0.9, axis=1) + _HANDICAP

    @cached_property
    def statistics(self) -> Array:
        """The largest |t| beyond its allowance, in the data and then in each draw."""
        floor = -self.allowance.max()
        data = max((s.t.max() - self.allowance[s.grid.order] for s in self.scans), default=floor)
        drawn = np.where(self.largest > 0, self.largest - self.allowance[:, None], floor)
        return np.append(data, drawn.max(axis=0)) - floor

    def pvalue(self, t: float, order: int) -> float:
        """The share of draws in which any region does as well."""
        return bootstrap_pvalue(
            t - self.allowance[order] + self.allowance.max(), self.statistics[1:]
        )

    def critical(self, alpha: float) -> Array:
        """The |t| that rules of one, two and three conditions must pass."""
        common = SpecificationResult.from_draws(self.statistics).critical_value(alpha)
        return common + self.allowance - self.allowance.max()

    def least_bias(self, alpha: float) -> float:
        """Some region is off by at least this, with confidence 1 - alpha."""
        critical = self.critical(alpha)
        lows = (
            self.unit[s.level] * np.max(np.abs(s.bias) - critical[s.grid.order] * s.error)
            for s in self.scans
        )
        return float(max([0.0, *lows]))

    def bias_bound(self, alpha: float) -> float:
        """No large region is off by more. It is enough that the worst one's own interval holds,
        so the bound need not pay for the search.
        """
        z = ndtri(1 - alpha / 2)
        highs = [
            self.unit[s.level] * (np.abs(s.bias) + z * s.outer_error)[large].max()
            for s in self.scans
            if (large := s.share >= BOUNDED_SHARE - 1e-7).any()
        ]
        return float(max(highs, default=np.inf))
