"""For whom a model's predictions are off, and by how much.

The regions that are tried depend on X and the predictions alone, and every draw is searched in
full, so the distribution of the largest t statistic is known.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..core.bootstrap import Bootstrap, at_least, bootstrap_pvalue
from ..core.fitted import (
    FittedModel,
    as_given,
    is_harmless,
    misses,
    prediction_columns,
    prediction_recipes,
    with_variance_model,
)
from ..core.numerics import Array, run_tasks
from ..core.result import SpecificationResult
from ..core.settings import Settings
from ..core.terms import BinnedTable
from .grids import Cells, Grid, all_grids
from .region import CheckedRows, Region
from .region_sums import GridScan, RegionSums

#: The share of the rows from which a region is covered by the bound.
BOUNDED_SHARE = 0.05
# What is taken off |t| by the number of conditions, so that more of alpha goes to the rules that
# are hardest to find.
_HANDICAP = (0.6, 0.5, 0.0)
# With fewer rows, fine cells would only add to the price of the search.
_FINE_FROM = 2000


def with_predictions(model: FittedModel, table: BinnedTable) -> BinnedTable:
    """The table followed by the predictions, unless they vary by rounding alone."""
    named = prediction_columns(model).items()
    return table.without_lags().with_derived(
        {k: v for k, v in named if np.ptp(v) > 1e-10 * np.abs(v).max()}
    )


def as_given_bootstrap(model: FittedModel, table: BinnedTable, settings: Settings) -> Bootstrap:
    """The draws of a model's errors as they stand. A black box's scan has the same ones."""
    model = with_variance_model(as_given(model), table, settings.seed)
    observed = model.projection.project(model.weighted_residuals)
    return Bootstrap.around(model, replace(settings, standardize=True), model.projection, observed)


@dataclass(frozen=True, eq=False)
class RegionSearch:
    """Every region's bias, and for each number of conditions the largest |t| in each draw.

    Biases are in ``unit``, one for each output.
    """

    model: FittedModel
    table: BinnedTable
    scans: list[GridScan]
    largest: Array
    unit: Array

    @classmethod
    def of(cls, model: FittedModel, table: BinnedTable, settings: Settings) -> "RegionSearch":
        """A black box's regions are its findings, so more time is spent on them."""
        table = with_predictions(model, table)
        fine = model.is_black_box and model.sample.size >= _FINE_FROM
        bootstrap = as_given_bootstrap(model, table, settings)
        index = np.column_stack([*prediction_columns(model).values(), model.form.index[:, -1]])
        grids = [(grid,) for grid in all_grids(table, index, len(model.residuals), fine)]
        results = run_tasks(
            RegionSums(bootstrap, table), grids, len(grids), settings.n_jobs, local=True
        )
        scans, largest = [], np.zeros((3, settings.n_bootstrap))
        for (own, drawn), (grid,) in zip(results, grids, strict=True):
            scans += own
            np.maximum(largest[grid.order], drawn, out=largest[grid.order])
        unit = np.divide(1, bootstrap.unit, out=0 * bootstrap.unit, where=bootstrap.unit > 0)
        return cls(model, table, scans, largest, unit[:, 0])

    @classmethod
    def restored(
        cls, model: FittedModel, table: BinnedTable, scans: list[Any], largest: Array, unit: Array
    ) -> "RegionSearch":
        """The search that a report of format 2 or 3 had run, from which its findings came."""
        table, own = with_predictions(model, table), []
        for which, merged, sets, figures in scans:
            cells = tuple(Cells(table.columns[j], m) for j, m in zip(which, merged, strict=True))
            own.append(GridScan(Grid(which, cells, sets), *figures))
        return cls(model, table, own, largest, unit)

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

    def critical(self, alpha: float) -> Array:
        """The |t| that rules of one, two and three conditions must pass."""
        result = SpecificationResult.from_draws(self.statistics)
        common = result.with_least_pvalue(self.model.dependence.least_pvalue).critical_value(alpha)
        return common + self.allowance - self.allowance.max()

    def least_bias(self, alpha: float) -> float:
        """Some region is off by at least this, with confidence 1 - alpha."""
        critical = self.critical(alpha)
        lows = (
            self.unit[s.output] * np.max(np.abs(s.bias) - critical[s.grid.order] * s.error)
            for s in self.scans
        )
        return float(max([0.0, *lows]))

    def bias_bound(self, alpha: float) -> float:
        """No large region is off by more. It is enough that the worst one's own interval holds,
        so the bound need not pay for the search.
        """
        z = ndtri(1 - alpha / 2)
        highs = [
            self.unit[s.output] * (np.abs(s.bias) + z * s.outer_error)[large].max()
            for s in self.scans
            if (large := s.share >= BOUNDED_SHARE - 1e-7).any()
        ]
        return float(max(highs, default=np.inf))

    def _candidates(self, critical: Array) -> list[tuple[GridScan, int]]:
        """The few best regions of each grid that pass, best first.

        Each further condition must earn its allowance.
        """
        found = []
        for scan in self.scans:
            passing, grid = np.flatnonzero(scan.t > critical[scan.grid.order]), scan.grid
            merits = scan.merits(passing)
            # A rule on the user's own columns is easier to act on than one on the prediction.
            merits *= 0.85 if any(cells.column.is_derived for cells in grid.cells) else 1.0
            merits -= self.allowance[grid.order] ** 2 * bool(grid.which)
            later = is_harmless(self.model, scan.bias[passing])
            found += [
                (later[k], -merits[k], scan, passing[k]) for k in np.lexsort((-merits, later))[:4]
            ]
        return [each[2:] for each in sorted(found, key=lambda each: each[:2])[:150]]

    def _distinct(self, critical: Array) -> Iterator[tuple[GridScan, int, Array]]:
        """A region is kept if it still passes without the rows of those before it."""
        predicted, observed = self.model.predicted_and_observed
        weights = self.model.sample.unit_weights
        left, centred = np.ones(weights.size, dtype=bool), as_given(self.model).parametric
        for scan, k in self._candidates(critical):
            inside = scan.grid.mask(scan.regions[k], self.table.codes)
            if (mass := weights @ (inside & left)) >= 0.5 * (weights @ inside):
                errors = weights * (observed[scan.output] - predicted[scan.output])
                bias = errors @ (inside & left) / mass - centred * (errors @ left) / (
                    weights @ left
                )
                error = self.unit[scan.output] * scan.error[k] * np.sqrt(weights @ inside / mass)
                if left.all() or bias * np.sign(scan.bias[k]) > critical[scan.grid.order] * error:
                    left &= ~inside
                    yield scan, k, inside

    def regions(self, alpha: float) -> list[Region]:
        """Up to five distinct regions whose bias is beyond chance, by the loss that each causes."""
        found = [
            self._region(*each, alpha) for each in islice(self._distinct(self.critical(alpha)), 5)
        ]
        return sorted(
            found, key=lambda r: (is_harmless(self.model, np.array(r.bias)), -r.share * r.bias**2)
        )

    def clearest(self, alpha: float) -> list[Region]:
        """The clearest region, however unclear."""
        return [self._region(*each, alpha) for each in islice(self._distinct(np.zeros(3)), 1)]

    def gain(self, region: Region) -> float:
        """The share of the squared error that shifting the region's predictions would remove."""
        errors = np.subtract(*self.model.predicted_and_observed)
        return (
            region.share
            * region.bias**2
            / float(np.mean(self.model.sample.unit_weights * (errors**2).sum(axis=0)))
        )

    def _region(self, scan: GridScan, k: int, inside: Array, alpha: float) -> Region:
        term, t, order = scan.grid.term(scan.regions[k]), scan.output, scan.grid.order
        weights = self.model.sample.unit_weights * inside
        share, weights = weights.mean(), weights / weights.sum()
        predicted, observed = (float(v[t] @ weights) for v in self.model.predicted_and_observed)
        bias, width = observed - predicted, self.critical(alpha)[order] * self.unit[t]
        down, up = (scan.error[k], scan.outer_error[k])[:: 1 if bias > 0 else -1]
        beyond, model = scan.t[k] - self.allowance[order] + self.allowance.max(), self.model
        return Region(
            " and ".join(condition.label for condition in term.factors) or "all rows",
            tuple(condition.feature.name for condition in term.factors),
            float(share),
            predicted,
            observed,
            bias,
            (float(bias - width * down), float(bias + width * up)),
            at_least(bootstrap_pvalue(beyond, self.statistics[1:]), model.dependence.least_pvalue),
            float(scan.t[k]),
            self.model.outputs[t],
            *misses(self.model, weights),
            term,
            CheckedRows.of(model.estimator, model.sample, term, prediction_recipes(model)),
            len(model.residuals) > 1,
        )
