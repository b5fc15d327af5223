"""For whom a model's predictions are off, and by how much."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from ..adapters import GivenPredictions
from ..engine import Outcomes, Problem, RegionSearch, Scan, Settings
from ..inputs import as_table, column_names, column_type, fingerprint, read_column, read_offset
from ..kernels import Columns, Condition
from ..moments import QuantileMoments, predict
from ..numerics import Array
from .levels import level_names

_MAX_REGIONS = 5
# The strongest regions of each grid, and of all, from which the distinct ones are picked.
_PER_GRID, _CANDIDATES = 4, 150
# With more classes or targets, rules are not made on the predictions.
_NAMED_PREDICTIONS = 3
# A rule on the user's own columns is easier to act on, so one on the prediction counts for less.
_ON_PREDICTION = 0.85


def _bounds(problem: Problem) -> Array | None:
    return problem.estimator.bounds if isinstance(problem.estimator, GivenPredictions) else None


def _named(values: Array, problem: Problem) -> dict[str, Array]:
    """Predictions (n_rows, k) as the variables that rules can be made on."""
    if _bounds(problem) is not None:
        with np.errstate(invalid="ignore"):
            both = {
                "interval's middle": values.mean(axis=1),
                "interval's width": np.ptp(values, axis=1),
            }
        return {name: v for name, v in both.items() if np.isfinite(v).all()}
    if isinstance(problem.moments, QuantileMoments):
        return {"prediction": values[:, values.shape[1] // 2]}
    names = level_names(problem)
    if len(names) == 1:
        return {"prediction": values[:, -1]}
    pairs = zip(names, values.T, strict=True)
    return {f"prediction for {name}": v for name, v in pairs if len(names) <= _NAMED_PREDICTIONS}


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
    _conditions: tuple[Condition, ...] = field(repr=False)
    _problem: Problem = field(repr=False)

    def mask(self, X: Any, predictions: Any = None, *, offset: Any = None) -> Array:
        """Which rows of a table are in the region.

        A rule on the prediction asks the model for it, with ``offset`` if it has one. After
        :func:`check_predictions` there is no model, so other rows need their ``predictions``.
        """
        X, known = as_table(X), column_names(self._problem.sample.X)
        inside, names = np.ones(X.shape[0], dtype=bool), column_names(X)
        for condition in self._conditions:
            if condition.position is None:
                values = _named(self._predictions(X, predictions, offset), self._problem)[
                    condition.name
                ]
            elif condition.name in names:
                values = read_column(X, names.index(condition.name)).values
            elif not hasattr(X, "columns") and len(names) == len(known):
                values = read_column(X, condition.position).values
            else:
                raise ValueError(
                    f"X has no column {condition.name!r}. Pass a table like the one checked."
                )
            inside &= condition.holds(values)
        return inside

    def _predictions(self, X: Any, predictions: Any, offset: Any) -> Array:
        estimator, sample = self._problem.estimator, self._problem.sample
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


@dataclass(frozen=True, eq=False)
class Audit:
    """The search for regions in one model's predictions, as they are."""

    problem: Problem
    settings: Settings

    @cached_property
    def _table(self) -> tuple[Any, Any]:
        return self.problem.conditioning(self.settings)

    @cached_property
    def _predictions(self) -> dict[str, Array]:
        moments, values = self.problem.moments, _bounds(self.problem)
        if moments.exogenous is not None:  # it depends on the row's own error
            return {}
        if values is None:
            values = moments.index if isinstance(moments, QuantileMoments) else moments.fitted.T
        named = _named(values, self.problem)
        # The width of constant-width intervals varies by rounding alone.
        return {name: v for name, v in named.items() if np.ptp(v) > 1e-6 * np.abs(v).max()}

    @cached_property
    def columns(self) -> Columns:
        """The user's columns and the predictions, in bins."""
        return Columns.of(
            *self._table, self._predictions, self.problem.sample.counts, self.settings.n_jobs
        )

    @cached_property
    def outcomes(self) -> Outcomes:
        """What was predicted and observed."""
        return Outcomes.of(
            self.problem.moments, self.problem.sample, self.columns, self.settings.seed
        )

    @cached_property
    def search(self) -> RegionSearch:
        """Every region's bias."""
        index = np.column_stack([*self._predictions.values(), self.problem.moments.index[:, -1]])
        centred = _bounds(self.problem) is not None
        return RegionSearch.of(
            self.outcomes,
            self.problem.sample,
            self.columns,
            index,
            self.settings,
            centred,
            centred or not self.problem.moments.parametric,
        )

    def _candidates(self, limits: Array) -> list[tuple[Scan, int]]:
        """The regions that pass, best first. Each further condition must earn its place."""
        found, intervals = [], _bounds(self.problem) is not None
        for scan in self.search.scans:
            t, charge = scan.t, self.search.allowance[scan.grid.order] ** 2 * bool(scan.grid.which)
            passing = np.flatnonzero(t > limits[scan.grid.order])
            # Too much coverage in one place mirrors too little in another, which matters more.
            later = intervals & (scan.bias > 0)
            own = all(cells.variable.position is not None for cells in scan.grid.cells)
            for k in passing[np.lexsort((-t[passing], later[passing]))[:_PER_GRID]]:
                merit = t[k] ** 2 * (1 if own else _ON_PREDICTION) - charge
                found.append((later[k], -merit, scan, k))
        return [each[2:] for each in sorted(found, key=lambda each: each[:2])[:_CANDIDATES]]

    def _distinct(self, critical: Array) -> Iterator[tuple[Scan, int, Array]]:
        """A region is kept if it still passes without the rows of those before it."""
        sample, outcomes = self.problem.sample, self.outcomes
        left, weights = np.ones(len(sample), dtype=bool), sample.unit_weights
        for scan, k in self._candidates(critical):
            inside = scan.grid.mask(scan.regions[k], self.columns.codes)
            new = inside & left
            if (mass := weights @ new) >= 0.5 * (weights @ inside):
                unit = self.search.unit[scan.level]
                error = unit * scan.error[k] * np.sqrt(weights @ inside / mass)
                bias = outcomes.errors[scan.level] @ new / mass
                if _bounds(self.problem) is not None:  # against the coverage of the rows left
                    bias -= outcomes.errors[scan.level] @ left / (weights @ left)
                if left.all() or bias * np.sign(scan.bias[k]) > critical[scan.grid.order] * error:
                    left &= ~inside
                    yield scan, k, inside

    def regions(self, alpha: float) -> list[Region]:
        """A few distinct regions whose bias is beyond chance, by the loss that each causes."""
        found = islice(self._distinct(self.search.critical(alpha)), _MAX_REGIONS)
        regions = [self._region(*each, alpha) for each in found]
        return sorted(
            regions, key=lambda r: (r.below is not None and r.bias > 0, -r.share * r.bias**2)
        )

    def best_lead(self, alpha: float) -> list[Region]:
        """The clearest region, however unclear."""
        return [self._region(*each, alpha) for each in islice(self._distinct(np.zeros(3)), 1)]

    def _region(self, scan: Scan, k: int, inside: Array, alpha: float) -> Region:
        grid, table, t = scan.grid, self._table[0], scan.level
        conditions = []
        for cells, chosen in zip(grid.cells, grid.chosen(scan.regions[k]), strict=True):
            position = cells.variable.position
            conditions.append(
                cells.condition(
                    chosen, "number" if position is None else column_type(table, position)
                )
            )
        weights = self.problem.sample.unit_weights * inside
        share, weights = weights.mean(), weights / weights.sum()
        predicted, observed = (
            float(v[t] @ weights) for v in (self.outcomes.predicted, self.outcomes.observed)
        )
        bias, width = (
            observed - predicted,
            self.search.critical(alpha)[grid.order] * self.search.unit[t],
        )
        down, up = (scan.error[k], scan.outer_error[k])[:: 1 if bias > 0 else -1]
        below = above = None
        if (bounds := _bounds(self.problem)) is not None:
            y = self.problem.estimator.outcome
            below, above = float(weights @ (y < bounds[:, 0])), float(weights @ (y > bounds[:, 1]))
        return Region(
            " and ".join(map(str, conditions)) or "all rows",
            tuple(condition.name for condition in conditions),
            float(share),
            predicted,
            observed,
            bias,
            (float(bias - width * down), float(bias + width * up)),
            self.search.pvalue(scan.t[k], grid.order),
            float(scan.t[k]),
            level_names(self.problem)[t],
            below,
            above,
            tuple(conditions),
            self.problem,
        )
