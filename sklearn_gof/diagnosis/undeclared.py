"""Dependence that the user has not declared.

A missing curve also makes neighbours' residuals agree, in a sorted table or within a level. So
whatever passes a quick screen is tested again on what the reference fit leaves.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, stats

from ..core.dependence import (
    Evidence,
    Places,
    Timeline,
    dependence_of,
    nearness,
    serial_correlation,
    sharing,
)
from ..core.fitted import (
    binned_columns,
    conditioning_of,
    for_search,
    has_free_variance,
    standardised_residuals,
)
from ..core.inputs import Columns, Sample, as_text, column_names, read_column, row_labels
from ..core.numerics import Array
from ..core.terms import has_long_tail
from .diagnosis import Diagnosis
from .reference import PenalisedFit, Scope, Variable

# Dependence that so many consecutive rows do not show is too weak to matter.
_MOST_ROWS = 10_000
# A category with fewer levels is a column to add, and too few clusters to allow for.
_LEAST_LEVELS = 8
# Coordinates are sought among this many columns, those of the reference fit first.
_MOST_COORDINATES = 5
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


def _in_clusters(position: int, sample: Sample) -> Sample:
    clustered = sample.with_groups(as_text(read_column(sample.X, position).values))
    return replace(clustered, random_effects=True, excluded=(*sample.excluded, position))


def _by_distinct_row(positions: list[int], sample: Sample) -> Sample:
    codes = np.zeros(len(sample), dtype=int)
    for values, text in map(partial(read_column, sample.X), positions):
        own = np.unique(as_text(values) if text else values, return_inverse=True)[1]
        codes = np.unique(codes * (own.max() + 1) + own, return_inverse=True)[1]
        if codes.max() + 1 == codes.size:
            break
    return replace(sample, groups=codes)


def _leading_fit(subject: Diagnosis) -> PenalisedFit:
    """The reference fit of the output whose residuals lean most."""
    reference = subject.row_reference
    return reference.fit(reference.catalogue.leaning_outputs(1)[0], Scope())


def _is_sorted(values: Array) -> bool:
    """Whether nine steps in ten go one way, or there are hardly any, as in stacked files."""
    steps = np.sign(np.diff(values))
    return bool(abs(steps.sum()) >= 0.8 * np.abs(steps).sum() or np.abs(steps).mean() < 0.02)


def _could_be_the_time(values: Array) -> bool:
    """Whether a column mostly moves from row to row, and all but ranks the rows."""
    moves = np.mean(np.diff(values) != 0) > 0.5
    return bool(moves and abs(stats.spearmanr(values, np.arange(values.size)).statistic) > 0.99)


def _could_be_a_coordinate(column: Variable) -> bool:
    is_number = column.feature.type == "number" and not column.categorical
    is_fine = column.distinct.size**2 >= column.codes.size
    return is_number and is_fine and column.feature.fill is None


@dataclass(frozen=True, eq=False)
class Inspection:
    """A look at a model's rows. Dependence is sought at ``level``, or along dates at thrice it."""

    whole: Diagnosis
    level: float
    _allowing: dict[Any, Diagnosis] = field(default_factory=dict)

    @cached_property
    def _subject(self) -> Diagnosis:
        """The first rows, weighted by their precision if the noisiest could hide the others."""
        model, settings = self.whole.best, self.whole.settings
        model = model if len(model.sample) <= _MOST_ROWS else model.take(np.arange(_MOST_ROWS))
        if has_free_variance(model) and has_long_tail(np.abs(standardised_residuals(model))):
            model = for_search(model, binned_columns(model, settings).without_lags(), settings.seed)
        return self.whole if model is self.whole.best else Diagnosis(model, settings)

    @property
    def _sample(self) -> Sample:
        return self._subject.best.sample

    @cached_property
    def _errors(self) -> Array:
        """The scaled residuals; or zeros, if the rows are few or repeated, or the fit is exact."""
        model, sample = self._subject.best, self.whole.model.sample
        errors = standardised_residuals(model)[:8]
        repeated = sample.size > len(sample) or not np.diff(sample.positions).all()
        exact = np.std(model.residuals) <= 1e-9 * np.std(model.target)
        is_blank = repeated or exact or len(sample) < 30
        return 0 * errors if is_blank else errors / np.abs(errors).max(initial=1e-300)

    @cached_property
    def _fit(self) -> PenalisedFit:
        return _leading_fit(self._subject)

    def _declared(self, subject: Diagnosis, declare: Callable[[Sample], Sample]) -> Diagnosis:
        """Kept, so that a reference fit which has confirmed a series also serves its test."""
        if (key := (subject, declare)) not in self._allowing:
            model = replace(subject.model, sample=declare(subject.model.sample))
            self._allowing[key] = Diagnosis(model, subject.settings)
        return self._allowing[key]

    def allowing(self, found: Found) -> Diagnosis:
        """That of all the rows, with this dependence declared."""
        return self._declared(self.whole, found.declare)

    def _searched(self) -> list[int]:
        X, positions = conditioning_of(self._subject.best, self.whole.settings.covariates)
        return positions if X is self._sample.X and not sparse.issparse(X) else []

    @cached_property
    def copies(self) -> Found | None:
        """Rows that agree in X, if they are many, always agree in y too, and that is no chance."""
        if not (positions := self._searched()) or not self._errors.any():
            return None
        declare = partial(_by_distinct_row, positions)
        codes = np.asarray(declare(self._sample).groups)
        first = np.unique(codes, return_index=True)[1]
        if first.size > 0.95 * codes.size or (self._sample.y != self._sample.y[first[codes]]).any():
            return None
        # Classes and counts can agree by chance, where measurements cannot.
        evidence, n_values = sharing(self._errors, codes), np.unique(self._sample.y).size
        is_clear = 2 * n_values > first.size or evidence.log_pvalue <= np.log(self.level)
        return Found("repeat", evidence, None, declare) if is_clear else None

    def clusters(self) -> Found | None:
        """The column whose values the rows most clearly share their errors by.

        It must have an effect for each value in the reference fit, so that no curve explains them.
        """
        positions, table, names = (
            self._searched(),
            self._subject.table,
            column_names(self._sample.X),
        )
        screened, catalogue = {}, self._subject.row_reference.catalogue
        for j in (c.feature.position for c in table.columns if c.n_bins >= _LEAST_LEVELS):
            if j in positions and catalogue.repeats(j) and self._errors.any():
                screened[j] = sharing(self._errors, catalogue[j].codes)

        def clearest(item: tuple[int, Evidence]) -> tuple[float, bool]:
            """Of two columns that part the rows alike, text or whole numbers are the label."""
            return round(item[1].log_pvalue, 6), not catalogue[item[0]].is_label_like

        for j, raw in sorted(screened.items(), key=clearest):
            raw = raw._replace(log_pvalue=raw.log_pvalue + np.log(len(screened)))
            if raw.log_pvalue > np.log(self.level):
                break
            errors, codes = self._fit.errors_with_labels(j), catalogue[j].codes
            if errors is None or sharing(errors[None], codes).log_pvalue > np.log(self.level):
                continue
            # A few levels that stand out are those levels' own fault.
            if sharing(errors[None], codes, 0.1).log_pvalue <= np.log(0.2):
                return Found("cluster", raw, names[j], partial(_in_clusters, j))
        return None

    def places(self) -> tuple[tuple[str, ...], Evidence] | None:
        """Two columns over which a random field is clearly likelier than the reference fit's terms.

        Coordinates have many values and about the same spread, and each adds to the other: rows
        that are near in one alone, or in the prediction, are far less alike. A smooth surface with
        hardly any noise is a missing term, even where the reference fit cannot quite follow it.
        """
        if not self._errors.any():
            return None
        fit, screened = _leading_fit(self.whole), []  # the findings need this fit too
        catalogue, searched = fit.catalogue, self._searched()
        used = [j for each in fit.active for j in each.place]
        numbers = [
            j
            for j in dict.fromkeys([*used, *catalogue.positions])
            if j in searched and _could_be_a_coordinate(catalogue[j])
        ]
        for pair in map(sorted, combinations(numbers[:_MOST_COORDINATES], 2)):
            coords = np.column_stack([catalogue[j].values for j in pair])
            spreads = coords.std(axis=0)
            if set(pair).isdisjoint(used) or spreads.max() > 4 * spreads.min():
                continue
            errors, deviance = fit.errors_with_terms(pair)
            clipped = self._winsorised(errors[None])
            evidence = nearness(clipped, places := Places(coords))
            if evidence.log_pvalue > np.log(self.level) or evidence.largest < MATERIAL:
                continue
            lines = *coords.T, fit.response.index
            alone = (serial_correlation(clipped, Timeline(own)).correlation for own in lines)
            if 2 * evidence.largest > 3 * max(alone):
                screened.append((evidence, pair, places, errors[None], deviance))
        if screened:
            evidence, pair, places, errors, deviance = min(screened, key=lambda each: each[0])
            likeliest = places.likeliest(errors)
            if not likeliest or likeliest.is_a_surface:
                return None
            if places.filter(likeliest).deviance(errors) < deviance + np.log(self.level):
                return tuple(catalogue[j].feature.name for j in pair), evidence
        return None

    def dated_series(self) -> Found | None:
        """Serial errors along a date in X, or in its index."""
        X, orders = self.whole.model.sample.X, dict[str | None, Callable[[Sample], Sample]]()
        table = Columns(X)
        for j in self._searched() if X is self.whole.best.sample.X else ():
            if table.describe(j)["type"] == "date":
                orders[table.columns[j]] = partial(Sample.with_time, time=table.columns[j])
        if (index := row_labels(X)) is not None and Columns(index.to_frame()).describe(0)[
            "type"
        ] == "date":
            orders["the index"] = _by_index
        dates = {n: read_column(X, table.columns.index(n)) for n in orders if n in table.columns}
        known = {
            n: f for n, f in orders.items() if n not in dates or np.isfinite(dates[n].values).all()
        }
        return self._series(known)

    def undated_series(self) -> Found | None:
        """Serial errors along the rows, unless those are in the order of y, and of no column."""
        y, X = self._sample.y.reshape(len(self._sample), -1)[:, 0], self._sample.X
        if _is_sorted(np.unique(y, return_inverse=True)[1]):
            numbers = (v for v, text in map(partial(read_column, X), self._searched()) if not text)
            if not any(map(_could_be_the_time, numbers)):
                return None
        return self._series({None: _in_order})

    def _series(self, orders: dict[str | None, Callable[[Sample], Sample]]) -> Found | None:
        """The order in which the residuals are most clearly correlated, if there is one."""
        found, limit = [], np.log(self.level * (1 if None in orders else 3) / max(len(orders), 1))
        # A table of survival times is often sorted by them, and its residuals then are too.
        for name, declare in orders.items() if self._sample.spells is None else ():
            time = np.asarray(declare(self._sample).time)
            if not (np.isfinite(time).all() and np.ptp(time)):
                continue
            if (raw := self._in_time(self._errors, timeline := Timeline(time))).log_pvalue > limit:
                continue
            # A curve and serial correlation can each mimic the other, so the likelier is taken.
            fit = _leading_fit(self._declared(self._subject, declare))
            errors = np.asarray(fit.errors_with_labels(None))
            if (log := self._in_time(errors[None], timeline).log_pvalue) <= limit:
                raw = raw._replace(log_pvalue=log + np.log(len(orders)))
                found.append(Found("serial", raw, name, declare))
        return min(found, key=lambda each: each.evidence, default=None)

    @staticmethod
    def _winsorised(errors: Array) -> Array:
        """Clipped at the first and last percentiles, so that a few outliers cannot decide."""
        return errors.clip(*np.quantile(errors, [0.01, 0.99], axis=1, keepdims=True))

    def _in_time(self, errors: Array, timeline: Timeline) -> Evidence:
        """The evidence of serial correlation, or of a shock that the rows of one time share."""
        errors = self._winsorised(errors)
        serial = serial_correlation(errors, timeline)
        if timeline.sizes.size == timeline.labels.size or timeline.sizes.size < 4 * _LEAST_LEVELS:
            return serial
        best = min(serial, sharing(errors, timeline.labels, 0.01))
        return Evidence(min(best.log_pvalue + np.log(2), 0.0), serial.correlation, best.largest)

    def likelier(self, series: Found | None) -> Found | None:
        """This series or any clusters: that under which the residuals are the likelier."""
        if (clusters := self.clusters()) is None or series is None:
            return clusters or series

        def deviance(declared: Sample) -> float:
            errors = self._errors - self._errors.mean(axis=1, keepdims=True)
            fitted = dependence_of(declared).filter(errors)
            return fitted.deviance(errors) if fitted else np.inf

        shared = clusters.declare(self._sample)
        within = series.declare(replace(shared, random_effects=False))
        # Where a series only happens to be cut into levels, it carries on across their ends.
        across = deviance(series.declare(self._sample))
        return clusters if min(deviance(shared), deviance(within)) < across else series
