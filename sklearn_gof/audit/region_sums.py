"""Each region's sum and its variance. Rows are summed into cells first, and cells into regions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..core.bootstrap import BlockSums, Bootstrap
from ..core.inputs import generator
from ..core.numerics import Array, require_memory, use_numba
from ..core.terms import MIN_ROWS, BinnedTable
from .grids import Grid

# A region's least share of the rows, by its number of conditions.
_LEAST_SHARE = (0.002, 0.01, 0.05)
# With more rows, the compiled loop repays its start.
_COMPILE_FROM = 50_000


@dataclass(frozen=True)
class GridScan:
    """One output on one grid: each searched region's number, share of the rows, and bias.

    ``error`` is the standard error of a bias near zero. ``outer_error`` is that of one far from it.
    ``explained`` is the share of the region's squared error that its bias accounts for.
    """

    grid: Grid
    output: int
    regions: Array
    share: Array
    bias: Array
    error: Array
    outer_error: Array
    explained: Array

    @property
    def t(self) -> Array:
        """The size of each t statistic."""
        return np.abs(self.bias) / self.error

    def merits(self, chosen: Array) -> Array:
        """What some regions are ranked by: the likelihood ratio statistic of a shift.

        The variance in t includes the region's own bias, so t cannot exceed the root of the number
        of rows, and a diluted region can have the larger one.
        """
        explained = self.explained[chosen].clip(1e-6, 1 - 1e-6)
        return self.t[chosen] ** 2 * -np.log1p(-explained) / explained


class RegionSums:
    """Scans grids, on the draws of a bootstrap that projects off nothing, or off a constant."""

    def __init__(self, bootstrap: Bootstrap, table: BinnedTable) -> None:
        model, sums, n_draws = bootstrap.model, bootstrap.sums, bootstrap.settings.n_bootstrap
        require_memory(
            4e4 * n_draws, f"A search for regions in {n_draws:,} draws", "Lower n_bootstrap"
        )
        self.dependence, self.centred = model.dependence, bootstrap.projection.rank > 0
        (predicted, observed), n_rows = model.predicted_and_observed, len(model.sample)
        weights, squares = model.sample.unit_weights, bootstrap.squares * bootstrap.unit**2
        errors = (observed - predicted) * weights * bootstrap.unit
        # Simulated outcomes have the model's variance. A block's multiplier serves every output.
        self.simulated = not isinstance(sums, BlockSums)
        outputs = range(len(errors) if self.simulated else 1)
        self.noise = [np.ascontiguousarray(sums.noise(t, slice(0, n_draws)).T) for t in outputs]
        order, self.starts, scales = np.arange(n_rows), np.arange(n_rows + 1), np.ones(errors.shape)
        if isinstance(sums, BlockSums):  # by block, so that a block's sums stay in the cache
            order, self.starts, scales = sums.blocks.order, sums.blocks.starts, sums.draws.scale
        self.n_rows = n_rows
        self.blocks = np.repeat(np.arange(self.starts.size - 1), np.diff(self.starts))
        self.bins = np.ascontiguousarray(table.codes.take(order, 0).T)
        variance = bootstrap.null_variance[0]
        known = [
            np.broadcast_to(model.sample.copies, n_rows),
            weights,
            *errors,
            *squares,
            *variance,
        ]
        self.n_known, self.correlation = len(known), self.dependence.correlation(errors, variance)
        if self.correlation.any():
            # Drawn like the residuals, these have a sum's variance under perfect correlation.
            signs = generator(sums.draws.seed, "units").choice([-1, 1], self.dependence.n_units)
            scales = np.vstack([scales, np.sqrt(variance) * signs[self.dependence.units]])
        self.rows = np.column_stack([v.astype(np.float32).take(order) for v in (*known, *scales)])
        self.rows[:, : self.n_known] *= n_rows / order.size  # a row may be in several blocks

    def __call__(self, grid: Grid) -> tuple[list[GridScan], Array]:
        """The grid at each output, and each draw's largest |t|."""
        by_cell, table = self._by_cell(grid)
        sums, least = np.vstack(list(grid.add_up(by_cell))), _LEAST_SHARE[grid.order]
        share = sums[:, 1] / self.n_rows
        kept = (sums[:, 0] >= 2 * MIN_ROWS) & (share >= least - 1e-7)
        kept &= share <= (1 - least if grid.which or self.centred else 2)
        regions, scans, largest = np.flatnonzero(kept), [], np.zeros(self.noise[0].shape[1])
        mass, share = sums[kept, 1], share[kept]
        by_output = sums[kept, 2:].T.reshape(3, self.correlation.size, regions.size)
        for t, (total, own, expected) in (
            enumerate(zip(*by_output, strict=True)) if regions.size else ()
        ):
            explained = total**2 / (own * sums[kept, 0]).clip(min=1e-30)
            if correlation := self.correlation[t]:
                alike = grid.add_up(table(self.correlation.size + t) @ self.noise[0][:, :128])
                alike = np.concatenate([np.mean(part**2, axis=1) for part in alike])[kept]
                expected = (1 - correlation) * expected + correlation * alike
            drawn = table(t) @ self.noise[t % len(self.noise)]
            if self.centred:
                drawn -= np.outer(by_cell[:, 1] / self.n_rows, drawn.sum(axis=0)).astype(np.float32)
                own, expected = own * (1 - share), expected * (1 - share)
            parts = self._studentised(grid.add_up(drawn), kept, own, expected)
            tops, *variances = zip(*parts, strict=True)
            largest = np.max([largest, *tops], axis=0)
            errors = (np.concatenate(v).clip(min=1e-12) ** 0.5 / mass for v in variances)
            arrays = (
                values.astype(np.float32) for values in (share, total / mass, *errors, explained)
            )
            scans.append(GridScan(grid, t, regions.astype(np.int32), *arrays))
        return scans, largest

    def _studentised(
        self, parts: Iterator[Array], kept: Array, own: Array, expected: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """For each part of the regions, each draw's largest |t|, and the variances of the kept
        regions' sums near zero and far from it.

        A draw of multipliers is measured against the other draws, since its exact variance would
        take as long again.
        """
        n_draws, start, first = self.noise[0].shape[1], 0, 0
        for drawn in parts:
            chosen, start = kept[start : start + len(drawn)], start + len(drawn)
            if not chosen.any():
                continue
            drawn = drawn if chosen.all() else drawn[chosen]
            some, first = slice(first, first + len(drawn)), first + len(drawn)
            of_draws = (
                expected[some] if self.simulated else np.einsum("ij,ij->i", drawn, drawn) / n_draws
            )
            # Among so many regions, skewed noise makes either variance alone too small somewhere.
            outer = np.maximum(self.dependence.variance(own[some], of_draws), expected[some])
            near, divisors = of_draws if self.simulated else outer, of_draws.astype(np.float32)
            free = (near > 0) & (divisors > 0)
            drawn *= np.where(free, divisors, np.inf)[:, None] ** -0.5
            top = np.abs(drawn, out=drawn).max(axis=0)
            if not self.simulated:  # so that the draw has no part in its own variance
                top *= np.sqrt((n_draws - 1) / np.maximum(n_draws - top**2, 1e-6 * n_draws))
            yield top, near, outer

    def _by_cell(self, grid: Grid) -> tuple[Array, Callable[[int], Any]]:
        """The sums of what is known of each row, and what sums a scale by cell and block."""
        n_rows, shape = len(self.rows), (grid.n_cells, self.starts.size - 1)
        scales = self.rows[:, self.n_known :].T
        if n_rows > _COMPILE_FROM and len(scales) == 1 and grid.which and use_numba():
            from .regions_numba import cell_sums

            by_cell, sums = np.zeros((shape[0], self.n_known)), np.zeros(shape[::-1], np.float32)
            cell_sums(
                self.bins,
                np.resize(grid.which, 3),
                grid.steps,
                self.starts,
                self.rows,
                by_cell,
                sums,
            )
            return by_cell, lambda t: sums.T
        cells = np.zeros(n_rows, dtype=np.int32)
        for j, steps in zip(grid.which, grid.steps, strict=False):
            cells += steps.take(self.bins[j])
        adder = sparse.csc_matrix(
            (np.ones(n_rows), cells, np.arange(n_rows + 1)), (shape[0], n_rows)
        )

        def table(t: int) -> Any:
            if 20 * n_rows < shape[0] * shape[1]:  # a dense product is that much faster by entry
                return sparse.csc_matrix((scales[t], cells, self.starts), shape)
            sums = np.bincount(self.blocks * shape[0] + cells, scales[t], shape[0] * shape[1])
            return sums.reshape(shape[::-1]).T.astype(np.float32)

        return (adder @ self.rows)[:, : self.n_known], table
