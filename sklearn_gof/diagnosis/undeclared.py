"""Dependence that the user has not declared, and that is no function of the columns.

That leaves a series along a date, a series along the order of the rows, and copies of rows. What
the rows of one label share is an ordinary term, and so is a surface in two coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from ..core.dependence import Evidence, Timeline, serial_correlation, sharing
from ..core.fitted import (
    FittedModel,
    binned_columns,
    conditioning_of,
    has_free_variance,
    precision_weighted,
    standardised_residuals,
)
from ..core.inputs import Columns, Sample, as_text, read_column, row_labels
from ..core.numerics import Array
from ..core.settings import Settings
from ..core.terms import BinnedTable, has_long_tail
from ..exceptions import quietly
from .path import Path, Step

# Dependence that so many consecutive rows do not show is too weak to matter.
_MOST_ROWS = 10_000
# With fewer times than this, the shocks that the rows of one time share cannot be judged.
_LEAST_TIMES = 32
#: A smaller correlation hardly moves a test's level.
MATERIAL = 0.15


class Found(NamedTuple):
    """Some dependence, the column that it follows, and what declares it in a sample."""

    kind: str
    evidence: Evidence
    column: str | None
    declare: Callable[[Sample], Sample]


def _in_order(sample: Sample) -> Sample:
    """A series along the rows. Their order is not in X, so no trend is sought in it."""
    return replace(sample, time=sample.positions * 1.0)


def _by_index(sample: Sample) -> Sample:
    return replace(sample, time=read_column(sample.X.index.to_frame(), 0).values)


def _by_distinct_row(positions: list[int], sample: Sample) -> Sample:
    codes = np.zeros(len(sample), dtype=int)
    for values, is_text in map(partial(read_column, sample.X), positions):
        levels = np.unique(as_text(values) if is_text else values, return_inverse=True)[1]
        codes = np.unique(codes * (levels.max() + 1) + levels, return_inverse=True)[1]
        if codes.max() + 1 == codes.size:
            break
    return replace(sample, groups=codes)


def _could_be_the_time(values: Array) -> bool:
    """Whether a column mostly moves from row to row, and all but ranks the rows."""
    moves = np.mean(np.diff(values) != 0) > 0.5
    return bool(moves and abs(stats.spearmanr(values, np.arange(values.size)).statistic) > 0.99)


def cyclic_columns(table: BinnedTable, runs: Array) -> list[str]:
    """The names of the numbers whose means differ less between runs than those of shuffled rows."""
    sizes, names = np.bincount(runs), []
    for place, column in enumerate(table.columns):
        scores = column.scores[table.codes[:, place]]
        between = np.sum(np.bincount(runs, scores - scores.mean()) ** 2 / sizes)
        if column.is_ordered and between < (sizes.size - 1) * scores.var():
            names.append(column.feature.name)
    return names


@dataclass(frozen=True, eq=False)
class Inspection:
    """A look at a model's residuals. Its tests have this ``level``, or thrice it for dates."""

    whole: FittedModel
    settings: Settings
    level: float

    @cached_property
    def first_rows(self) -> FittedModel:
        """The model on as many consecutive rows as are looked at."""
        is_short = len(self.whole.sample) <= _MOST_ROWS
        return self.whole if is_short else self.whole.take(np.arange(_MOST_ROWS))

    @cached_property
    def _model(self) -> FittedModel:
        """The same, weighted by the rows' precision if the noisiest could hide the others."""
        model = self.first_rows
        if has_free_variance(model) and has_long_tail(np.abs(standardised_residuals(model))):
            table = binned_columns(model, self.settings).without_lags()
            return precision_weighted(model, table, self.settings.seed)
        return model

    @cached_property
    def _scaled(self) -> Array:
        """The scaled residuals; or zeros, if the rows are few or the fit is exact."""
        model = self._model
        errors = standardised_residuals(model)[:8]
        is_exact = np.std(model.residuals) <= 1e-9 * np.std(model.target)
        if is_exact or len(self.whole.sample) < 30:
            return 0 * errors
        return errors / np.abs(errors).max(initial=1e-300)

    @cached_property
    def _errors(self) -> Array:
        """The same, or zeros if the rows have counts, whose copies are neighbours."""
        sample = self.whole.sample
        is_repeated = sample.size > len(sample) or not np.diff(sample.positions).all()
        return self._scaled * (not is_repeated)

    @cached_property
    def _positions(self) -> list[int]:
        """Those of the columns of X that are searched."""
        X, positions = conditioning_of(self._model, self.settings.covariates)
        return positions if X is self._model.sample.X and not sparse.issparse(X) else []

    def after(self, steps: list[Step]) -> "Inspection":
        """A look at what these steps leave."""
        path = Path(self.first_rows, self.settings)
        with quietly():  # a warning would be about our working model
            for step in steps:
                path.take(step)
        return replace(self, whole=path.model)

    def may_have_clusters(self) -> bool:
        """Whether the rows of some label share their residuals, as a missing curve also does."""
        if not self._positions or not self._errors.any():
            return False
        columns = binned_columns(self._model, self.settings).columns
        labels = [column.labels for column in columns if column.labels is not None]
        evidence = (sharing(self._errors, each) for each in labels)
        return any(each.log_pvalue <= np.log(self.level / len(labels)) for each in evidence)

    def declared_series(self) -> Evidence:
        """The evidence of serial errors along the time that the rows have."""
        return self._in_time(Timeline(np.asarray(self._model.sample.time)))

    def copies(self) -> Found | None:
        """Rows that agree in X, if they are many, always agree in y too, and that is no chance."""
        sample = self._model.sample
        if not self._positions or not self._scaled.any():
            return None
        declare = partial(_by_distinct_row, self._positions)
        codes = np.asarray(declare(sample).groups)
        first = np.unique(codes, return_index=True)[1]
        if first.size > 0.95 * codes.size or (sample.y != sample.y[first[codes]]).any():
            return None
        # Classes and counts can agree by chance, where measurements cannot.
        evidence, n_values = sharing(self._scaled, codes), np.unique(sample.y).size
        is_clear = 2 * n_values > first.size or evidence.log_pvalue <= np.log(self.level)
        return Found("repeat", evidence, None, declare) if is_clear else None

    def dated_series(self) -> Found | None:
        """Serial errors along a date in X, or in its index."""
        X = self.whole.sample.X
        table, orders = Columns(X), dict[str | None, Callable[[Sample], Sample]]()
        for j in self._positions:
            if table.describe(j)["type"] == "date" and np.isfinite(table.read(j).values).all():
                orders[table.columns[j]] = partial(Sample.with_time, time=table.columns[j])
        index = row_labels(X)
        if index is not None and Columns(index[:1].to_frame()).describe(0)["type"] == "date":
            orders["the index"] = _by_index
        return self._clearest(orders, 3 * self.level)

    def undated_series(self) -> Found | None:
        """Serial errors along the rows, unless those were sorted by y."""
        found = self._clearest({None: _in_order}, self.level)
        return None if found is None or self._is_sorted_by_outcome() else found

    def _is_sorted_by_outcome(self) -> bool:
        """Whether y only rises, or only falls, while the columns that seldom change stay as they
        are. A table that has some column in the order of its rows may be a series all the same.
        """
        sample = self._model.sample
        ranks = np.unique(sample.y.reshape(len(sample), -1)[:, 0], return_inverse=True)[1]
        steps, are_alike = np.sign(np.diff(ranks)), np.ones(len(sample) - 1, dtype=bool)
        for values, is_text in map(partial(read_column, sample.X), self._positions):
            if not is_text and _could_be_the_time(values):
                return False
            stays = values[1:] == values[:-1]
            if stays.mean() >= 0.5:
                are_alike &= stays
        if np.abs(steps).mean() < 0.02:  # files of one class each were stacked
            return True
        return any(
            np.abs(some).sum() >= 10 and abs(some.sum()) >= 0.8 * np.abs(some).sum()
            for some in (steps, steps[are_alike])
        )

    def _clearest(
        self, orders: dict[str | None, Callable[[Sample], Sample]], level: float
    ) -> Found | None:
        """The order in which the residuals are most clearly correlated, if there is one."""
        sample, found = self._model.sample, []
        # A table of survival times is often sorted by them, and its residuals then are too.
        if sample.spells is not None or not self._errors.any():
            return None
        for name, declare in orders.items():
            time = np.asarray(declare(sample).time)
            if not (np.isfinite(time).all() and np.ptp(time)):
                continue
            evidence = self._in_time(Timeline(time))
            log_pvalue = evidence.log_pvalue + np.log(len(orders))
            if log_pvalue <= np.log(level):
                found.append(
                    Found("serial", evidence._replace(log_pvalue=log_pvalue), name, declare)
                )
        return min(found, key=lambda each: each.evidence, default=None)

    def _in_time(self, timeline: Timeline) -> Evidence:
        """The evidence of serial correlation, or of a shock that the rows of one time share."""
        # Clipped at the first and last percentiles, so that a few outliers cannot decide.
        errors = self._errors.clip(*np.quantile(self._errors, [0.01, 0.99], axis=1, keepdims=True))
        serial = serial_correlation(errors, timeline)
        if timeline.sizes.size == timeline.labels.size or timeline.sizes.size < _LEAST_TIMES:
            return serial
        best = min(serial, sharing(errors, timeline.labels, 0.01))
        return Evidence(min(best.log_pvalue + np.log(2), 0.0), serial.correlation, best.largest)
