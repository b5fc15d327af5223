"""The search over regions: every rule of up to three conditions from a fixed menu.

The menu depends on X and the predictions alone, and every draw is searched in full, so the largest
t statistic has a known law. Rows are summed into cells first, and cells into regions.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ..bootstrap import ROW_DRAWS_UP_TO, Blocks, OutcomeDraws, RowSummer, bootstrap_pvalue
from ..inputs import Sample, generator
from ..kernels import Columns, Grid, all_grids
from ..numerics import Array, blocks, require_memory, run_tasks, use_numba
from ..result import SpecificationResult
from .outcomes import Outcomes
from .settings import Settings

#: The share of the rows from which a region is covered by the bound.
BOUNDED_SHARE = 0.05
# By the number of conditions: a region's least share, and what is taken off |t| so that more of
# the level goes to the rules that are hardest to find.
_LEAST_SHARE, _HANDICAP = (0.002, 0.01, 0.05), (0.6, 0.5, 0.0)
_LEAST_ROWS = 20
# With fewer rows, fine cells would only add to the search's price.
_FINE_FROM = 2000
_N_BLOCKS = 1024
# The directions in which clusters' sums of standard deviations are measured, if there are more.
_N_PROBES = 128
_COMPILE_FROM = 50_000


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
        self.packed: Array | None = None
        self.blocks, self.exact, self.scales = None, False, outcomes.multipliers.scale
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
            order = self.blocks.order  # a block's sums then stay in the cache
            self.block_of = self.blocks.labels.take(order).astype(np.intp)
            self.by_variable, self.scales = (
                self.by_variable.take(order, 1),
                self.scales.take(order, 1),
            )
            self.known = self.known.take(order, 0)
            if self.clustered:
                rng, size = generator(outcomes.draws.seed, "probes"), self.blocks.size
                signs = rng.choice([-1, 1], sample.units.max() + 1)[sample.units]
                self.spreads = (np.sqrt(outcomes.variance) * signs).take(order, 1)
                self.probes = np.eye(size, dtype=np.float32)
                if size > _N_PROBES:
                    self.probes = (
                        rng.choice(np.array([-1, 1], np.float32), (size, _N_PROBES))
                        / _N_PROBES**0.5
                    )
                self.correlation = outcomes.correlation(sample)
            if len(self.scales) == 1 and n_rows > _COMPILE_FROM and use_numba():
                # Reading the rows takes most of the time, so they are held in single precision.
                self.packed = np.hstack([self.known, self.scales.T], dtype=np.float32)

    def __call__(self, grid: Grid) -> tuple[list[Scan], Array]:
        """The grid at each level, and each draw's largest |t|."""
        by_cell, draws = self._by_cell(grid)
        sums = np.vstack(list(grid.add_up(by_cell)))
        share = sums[:, 1] / len(self.known)
        kept = (sums[:, 0] >= _LEAST_ROWS) & (share >= _LEAST_SHARE[grid.order])
        kept &= share <= (1 - _LEAST_SHARE[grid.order] if grid.which or self.centred else 2)
        regions, scans, largest = np.flatnonzero(kept), [], np.zeros(self.noise.shape[-1])
        mass, share = sums[kept, 1], share[kept]
        by_level = sums[kept, 2:].T.reshape(3, len(self.outcomes.errors), regions.size)
        levels = zip(*by_level, draws, strict=True) if regions.size else ()
        for t, (total, model, own, drawn) in enumerate(levels):
            if self.clustered and (alike := self.correlation[t]):
                model = (1 - alike) * model + alike * self._if_alike(grid, t)[kept]
            if self.centred:
                drawn -= np.outer(by_cell[:, 1] / len(self.known), drawn.sum(axis=0)).astype(
                    np.float32
                )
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

    def _if_alike(self, grid: Grid, level: int) -> Array:
        """Each region's variance if the rows of a cluster were perfectly correlated."""
        table = self._by_block(self._labels(grid), grid.n_cells, self.spreads[level])
        return np.concatenate(
            [np.einsum("ij,ij->i", s, s) for s in grid.add_up(table @ self.probes)]
        )

    def _labels(self, grid: Grid) -> Array:
        labels = np.zeros(len(self.known), dtype=np.int32)
        for j, steps in zip(grid.which, grid.steps, strict=False):
            labels += steps.take(self.by_variable[j])
        return labels

    def _by_block(self, labels: Array, n_cells: int, values: Array) -> Array:
        """Sums of the rows' values, of shape (n_cells, n_blocks)."""
        sums = np.bincount(self.block_of * n_cells + labels, values, len(self.noise) * n_cells)
        return sums.reshape(-1, n_cells).T.astype(np.float32)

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

    def _by_cell(self, grid: Grid) -> tuple[Array, Iterable[Array]]:
        """The sums of what is known of each row, and for each level those of the draws."""
        n_rows, n_cells, scales = len(self.known), grid.n_cells, self.scales
        if self.blocks is not None and self.packed is not None and grid.which:
            from .regions_numba import cell_sums

            by_cell = np.zeros((n_cells, self.known.shape[1]))
            table = np.zeros((self.blocks.size, n_cells), dtype=np.float32)
            which, starts = np.resize(grid.which, 3), self.blocks.starts
            cell_sums(self.by_variable, which, grid.steps, starts, self.packed, by_cell, table)
            return by_cell, [table.T @ self.noise]
        labels = self._labels(grid)
        adder = sparse.csc_matrix((self.ones, labels, self.starts), shape=(n_cells, n_rows))
        if self.blocks is None:
            return adder @ self.known, (adder @ noise for noise in self.noise)
        return adder @ self.known, (self._by_block(labels, n_cells, s) @ self.noise for s in scales)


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
            all_grids(columns, index, len(outcomes.errors), fine and sample.size >= _FINE_FROM)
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
