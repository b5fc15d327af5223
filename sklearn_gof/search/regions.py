"""For whom a model's predictions are off, and by how much.

The regions that are tried depend on X and the predictions alone, and every draw is searched in
full, so the distribution of the largest t statistic is known.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..adapters import GivenPredictions
from ..calibration import Bootstrap, bootstrap_pvalue
from ..fitted import FittedModel, predict
from ..inputs import as_table, column_names, fingerprint, read_column, read_offset
from ..numerics import Array, run_tasks
from ..result import SpecificationResult
from ..settings import Settings
from ..terms import BinnedTable, Term, all_grids
from .region_sums import GridScan, RegionSums

#: The share of the rows from which a region is covered by the bound.
BOUNDED_SHARE = 0.05
# What is taken off |t| by the number of conditions, so that more of alpha goes to the rules that
# are hardest to find.
_HANDICAP = (0.6, 0.5, 0.0)
# With fewer rows, fine cells would only add to the price of the search.
_FINE_FROM = 2000


@dataclass(frozen=True, eq=False)
class Region:
    """Rows for which the predictions are off.

    Attributes
    ----------
    rule : str
        Up to three conditions.
    features : tuple of str
        The columns in it, and "prediction" if it uses that.
    share : float
        Of the rows, weighted.
    predicted, observed : float
        The means in the region. For a quantile they are its level and the share of y at or below
        it. For intervals they are the coverage over all rows, and in the region.
    bias : float
        ``observed - predicted``.
    interval : (float, float)
        For the bias. It holds for all the searched regions at once.
    pvalue : float
        Adjusted for the search.
    statistic : float
        The size of the t statistic.
    level : object
        The class, the quantile level or the target's position that it is about.
    below, above : float or None
        For intervals, the shares of the region's outcomes that miss on each side.
    """

    rule: str
    features: tuple[str, ...]
    share: float
    predicted: float
    observed: float
    bias: float
    interval: tuple[float, float]
    pvalue: float
    statistic: float
    level: Any
    below: float | None
    above: float | None
    _term: Term = field(repr=False)
    _model: FittedModel = field(repr=False)

    def mask(self, X: Any, predictions: Any = None, *, offset: Any = None) -> Array:
        """Which rows of a table are in the region.

        A rule on the prediction asks the model for it, with ``offset`` if it has one. After
        :func:`check_predictions` there is no model, so other rows need their ``predictions``.
        """
        X, known = as_table(X), column_names(self._model.sample.X)
        inside, names = np.ones(X.shape[0], dtype=bool), column_names(X)
        for condition in self._term.factors:
            name, position = condition.feature.name, condition.feature.position
            if position is None:
                values = self._model.prediction_columns(self._predictions(X, predictions, offset))[
                    name
                ]
            elif name in names or (not hasattr(X, "columns") and len(names) == len(known)):
                values = read_column(X, names.index(name) if name in names else position).values
            elif position >= len(known) and fingerprint(X) == fingerprint(self._model.sample.X):
                values = self._model.sample.columns.read(position).values  # the time
            else:
                raise ValueError(f"X has no column {name!r}. Pass a table like the one checked.")
            inside &= condition.matrix(values)[:, 0] > 0
        return inside

    def _predictions(self, X: Any, predictions: Any, offset: Any) -> Array:
        estimator, sample = self._model.estimator, self._model.sample
        if predictions is not None:
            return np.asarray(predictions, dtype=float).reshape(X.shape[0], -1)
        given = isinstance(estimator, GivenPredictions)
        if not given and (offset is not None or sample.offset is None):
            return predict(estimator, X, read_offset(offset, X.shape[0])).fitted.T
        if given and X.shape[0] == len(estimator.rows) and fingerprint(X) == estimator.table:
            return estimator.rows
        raise ValueError(
            "This rule uses the prediction, which is not known for these rows. Pass "
            + ("their predictions too." if given else "their offset too.")
        )

    @property
    def term(self) -> Term:
        """The product of its conditions' indicators."""
        return self._term

    @property
    def output(self) -> Any:
        """``level``, or None if the model has no other."""
        return self.level if len(self._model.residuals) > 1 else None


def with_predictions(model: FittedModel, table: BinnedTable) -> BinnedTable:
    """The table followed by the predictions, unless they vary by rounding alone."""
    named = model.prediction_columns().items()
    return table.without_lags().with_derived(
        {k: v for k, v in named if np.ptp(v) > 1e-6 * np.abs(v).max()}
    )


def as_given_bootstrap(model: FittedModel, table: BinnedTable, settings: Settings) -> Bootstrap:
    """The draws of a model's errors as they stand. A black box's scan has the same ones."""
    model = model.as_given().with_variance_model(table, settings.seed)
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
        index = np.column_stack([*model.prediction_columns().values(), model.form.index[:, -1]])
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
        common = SpecificationResult.from_draws(self.statistics).critical_value(alpha)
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
            later = self.model.is_harmless(scan.bias[passing])
            found += [
                (later[k], -merits[k], scan, passing[k]) for k in np.lexsort((-merits, later))[:4]
            ]
        return [each[2:] for each in sorted(found, key=lambda each: each[:2])[:150]]

    def _distinct(self, critical: Array) -> Iterator[tuple[GridScan, int, Array]]:
        """A region is kept if it still passes without the rows of those before it."""
        predicted, observed = self.model.predicted_and_observed
        weights = self.model.sample.unit_weights
        left, centred = np.ones(weights.size, dtype=bool), self.model.as_given().parametric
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
            found, key=lambda r: (self.model.is_harmless(np.array(r.bias)), -r.share * r.bias**2)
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
        beyond = scan.t[k] - self.allowance[order] + self.allowance.max()
        return Region(
            " and ".join(condition.label for condition in term.factors) or "all rows",
            tuple(condition.feature.name for condition in term.factors),
            float(share),
            predicted,
            observed,
            bias,
            (float(bias - width * down), float(bias + width * up)),
            bootstrap_pvalue(beyond, self.statistics[1:]),
            float(scan.t[k]),
            self.model.outputs[t],
            *self.model.misses(weights),
            term,
            self.model,
        )
