"""Dependence that the user has not declared, and whole numbers that are only labels.

A missing curve also makes neighbours' residuals agree, in a sorted table or within a level. So
whatever passes a quick screen is tested again on what the clearest terms leave.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, stats

from ..dependence import Evidence, Timeline, dependence_of, serial_correlation, sharing
from ..fitted import FittedModel, Regression, select_columns
from ..inputs import (
    Columns,
    Sample,
    as_text,
    column_names,
    generator,
    is_frame,
    is_whole,
    read_column,
    row_labels,
)
from ..numerics import Array
from ..settings import Settings
from ..terms import BinnedTable, has_long_tail, strongest_terms

# Dependence that so many consecutive rows do not show is too weak to matter.
_MOST_ROWS = 20_000
# A category with fewer levels is a column to add, and too few clusters to allow for.
_LEAST_LEVELS = 8
# Joined to "id" in lower case only after one of these, since "paid" and "lipid" are quantities.
_UNITS = "case|child|class|cluster|family|firm|group|hh|household|person|school|site|student|user"
_NAMED = re.compile(
    r"(?i:(^|[\W_])(id|ident|identifier)$|^id([\W_]|(code|no|num)$)|^rownames$"
    rf"|^(subj(ect)?|patient|participant)(id)?$|({_UNITS})id$)|[a-z](ID|Id)$"
)


class Found(NamedTuple):
    """Some dependence, the column that it follows, and what declares it in a sample."""

    kind: str
    evidence: Evidence
    column: str | None
    declare: Callable[[Sample], Sample]


def _in_order(source: str | None, sample: Sample) -> Sample:
    """A series along the rows or their index. Neither is in X, so no trend is sought in them."""
    if source is None:
        return replace(sample, time=sample.positions * 1.0)
    return replace(sample, time=read_column(sample.X.index.to_frame(), 0).values)


def _in_clusters(name: str, sample: Sample) -> Sample:
    position = column_names(sample.X).index(name)
    clustered = sample.with_groups(as_text(read_column(sample.X, position).values))
    return replace(clustered, random_effects=True, excluded=(*sample.excluded, position))


def _is_sorted(values: Array, within: Array | bool = True) -> bool:
    steps = np.diff(values) * within
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


@dataclass(frozen=True, eq=False)
class Inspection:
    """A look at a model's first rows. Clusters are sought at ``level``, a series at thrice it."""

    whole: FittedModel
    settings: Settings
    level: float

    @cached_property
    def model(self) -> FittedModel:
        """Those rows, weighted by their precision if the noisiest could hide the others."""
        model = self.whole.at_few_outputs()
        model = model if len(model.sample) <= _MOST_ROWS else model.take(np.arange(_MOST_ROWS))
        if not (model.has_free_variance and has_long_tail(np.abs(model.standardised_residuals))):
            return model
        return model.for_search(model.binned(self.settings).without_lags(), self.settings.seed)

    @cached_property
    def _errors(self) -> Array:
        """None of them, if rows are repeated or the fit is exact."""
        sample, errors = self.whole.sample, self.model.standardised_residuals[:8]
        repeated = sample.size > len(sample) or not np.diff(sample.positions).all()
        if (
            same := np.isclose(np.diff(errors), 0, atol=1e-12 * errors.std()).all(axis=0)
        ).mean() > 0.05:  # a table of counts, written out
            same = same & np.all([v[1:] == v[:-1] for v, _ in self._columns.values()], axis=0)
            repeated |= same.mean() > 0.05
        exact = np.std(self.model.residuals) <= 1e-9 * np.std(self.model.target)
        return 0 * errors if repeated or exact else errors / np.abs(errors).max(initial=1e-300)

    @cached_property
    def _columns(self) -> dict[int, tuple[Array, bool]]:
        X, positions = self.model.conditioning(self.settings.covariates)
        if X is not self.model.sample.X or sparse.issparse(X):
            return {}
        return {
            j: read_column(X, j) for j in positions[:200] if j not in self.model.sample.excluded
        }

    @cached_property
    def _levels(self) -> dict[int, Array]:
        """Each row's level, in the columns of text or whole numbers."""
        found = {}
        for j, (values, text) in self._columns.items():
            if text or (is_whole(values[:20]) and is_whole(values) and self._type(j) == "number"):
                found[j] = np.unique(as_text(values) if text else values, return_inverse=True)[1]
        return {j: labels for j, labels in found.items() if labels.max() + 1 >= _LEAST_LEVELS}

    def _type(self, position: int) -> str:
        return Columns(self.model.sample.X).describe(position)["type"]

    def _cleaned(
        self, most: int, without: tuple[int, ...] = (), inflation: float = 1.0
    ) -> list[Regression]:
        """Each output's regression, with the clearest terms of all columns but these.

        A term must be clear even if dependence multiplies its variance by ``inflation``.
        """
        model, regression = self.model, self.model.regression
        columns, positions = model.searched_columns(self.settings.covariates)
        table = BinnedTable.of(columns, [j for j in positions if j not in without][:50])
        scores = regression.errors * regression.roots
        parts = [strongest_terms(model.search_space(table), scores)]
        for grid in (column.periodogram for column in table.columns):
            if grid and grid.peak(scores[-1:])[1] < np.log(self.level):
                values = columns.read(grid.feature.position or 0).values
                parts += [cycle.matrix(np.nan_to_num(values)) for cycle in grid.cycles(scores)]
        candidates, each = np.hstack(parts), map(regression.of_output, range(len(self._errors)))
        candidates = np.column_stack([candidates, np.ones(len(candidates))])
        return [
            select_columns(
                own, candidates, (2 * np.log(candidates.shape[1]) + 6) * inflation, most
            )[1]
            for own in each
        ]

    @cached_property
    def named_identifiers(self) -> list[int]:
        """The whole numbers whose name says that they are labels."""
        names = column_names(self.model.sample.X)
        return [j for j in self._levels if not self._columns[j][1] and _NAMED.search(names[j])]

    def is_unique(self, position: int) -> bool:
        """Whether most of a column's levels have one row."""
        return bool(2 * self._levels[position].max() >= len(self.model.sample))

    @cached_property
    def shared_levels(self) -> dict[int, Evidence]:
        """The labels in many of whose levels the rows share residuals, clearest first."""
        found, limit = {}, np.log(self.level / max(len(self._levels), 1))
        for j, labels in self._levels.items():
            if (raw := sharing(self._errors, labels)).log_pvalue > limit or self._has_order(j):
                continue
            # Any function of a column that is constant within the levels is one of the levels.
            errors = np.vstack(
                [
                    r.errors
                    for r in self._cleaned(min(labels.max() // 4, 8), (j,) * self._columns[j][1])
                ]
            )
            # A few levels that stand out are those levels' own fault.
            if sharing(errors, labels).log_pvalue <= limit and sharing(
                errors, labels, 0.1
            ).log_pvalue <= np.log(0.2):
                found[j] = raw._replace(log_pvalue=raw.log_pvalue + np.log(len(self._levels)))
        return dict(sorted(found.items(), key=lambda item: item[1]))

    def _has_order(self, position: int) -> bool:
        """Whether the numbers nearly rank y, or neighbours or a short cycle have like effects."""
        (values, text), labels = self._columns[position], self._levels[position]
        if text or position in self.named_identifiers:
            return False
        numbers = [
            np.nan_to_num(v, posinf=0, neginf=0) for v, text in self._columns.values() if not text
        ]
        design = np.column_stack(
            [v - v.mean() for v in (values, *(v for v in numbers if not np.array_equal(v, values)))]
        )
        design /= np.linalg.norm(design, axis=0) + 1e-300
        target, errors = self.model.target[-1], self.model.residuals[-1]
        if abs(stats.spearmanr(labels, target).statistic) > 0.9:
            return True
        line = design[:, 0] * np.linalg.lstsq(design, target - target.mean(), rcond=None)[0][0]
        for own in errors, errors - design[:, 0] * (design[:, 0] @ errors) + line:
            effects = np.bincount(labels, own - own.mean()) / np.sqrt(np.bincount(labels))
            effects = stats.rankdata(effects) - (effects.size + 1) / 2  # so that no far one decides
            lags = [1, *range(2, min(effects.size // 4, 25))]
            if any(effects[k:] @ effects[:-k] > 0.5 * effects @ effects for k in lags):
                return True
        return False

    def _orders(self) -> Iterator[tuple[str | None, Callable[[Sample], Sample]]]:
        """Dates in X or in its index, and then the order of the rows, unless that is y's."""
        sample, dated = self.model.sample, False
        dates: list[Any] = [
            (column_names(sample.X)[j], values)
            for j, (values, text) in self._columns.items()
            if not text and is_frame(sample.X) and self._type(j) == "date"
        ]
        if (labels := row_labels(sample.X)) is not None and Columns(
            index := labels.to_frame()
        ).describe(0)["type"] == "date":
            dates.append((None, read_column(index, 0).values))
        for name, values in dates[:3]:
            whole = self.whole.sample
            declare = partial(Sample.with_time, time=name) if name else partial(_in_order, "index")
            own = (
                read_column(whole.X, column_names(whole.X).index(name)).values
                if name
                else declare(whole).time
            )
            if np.isfinite(np.asarray(own)).all() and np.ptp(values):
                dated |= _is_sorted(values) and bool(np.diff(values).all())
                yield name or "the index", declare
        if not dated and (self._has_sorted_column or not self._is_sorted_by_y):
            yield None, partial(_in_order, None)

    @cached_property
    def _has_sorted_column(self) -> bool:
        """One that could be the time: a category that the table is sorted by first could not,
        and nor could an identifier.
        """
        columns = (own for j, own in self._columns.items() if j not in self.named_identifiers)
        numbers = (values for values, text in columns if not text)
        return any(_is_sorted(v) and np.mean(np.diff(v) != 0) > 0.5 for v in numbers)

    @property
    def _is_sorted_by_y(self) -> bool:
        """In all the rows, or within the long runs of some column."""
        y = self.model.sample.y.reshape(len(self.model.sample), -1)[:, 0]
        if y.dtype.kind not in "biuf":  # labels may be in any order, so they count as first seen
            first, codes = np.unique(y, return_index=True, return_inverse=True)[1:]
            y = first[codes]
        runs = (values[1:] == values[:-1] for values, _ in self._columns.values())
        return _is_sorted(y * 1.0) or any(
            same.mean() > 0.75 and _is_sorted(y * 1.0, same) for same in runs
        )

    @cached_property
    def series(self) -> Found | None:
        """The order in which the residuals are most clearly correlated, if there is one."""
        # A table of survival times is often sorted by them, and its residuals then are too.
        orders, found = list(self._orders()) if self.model.sample.spells is None else [], []
        for name, declare in orders:
            timeline = Timeline(np.asarray(declare(self.model.sample).time))
            limit = np.log(3 * self.level / len(orders))
            if (raw := self._in_time(self._errors, timeline)).log_pvalue > limit:
                continue
            memory = np.clip(raw.correlation, 0, 0.6)
            fits = self._cleaned(20, inflation=(1 + memory) / (1 - memory))
            signs = generator(0, "dependence").choice([-1.0, 1.0], (len(self.model.sample), 16))
            noise = signs * fits[-1].errors.T
            noise = fits[-1].off_design(fits[-1].sweep(noise) if fits[-1].sweep else noise, 0).T
            # Slow waves along a sorted column are functions of that column.
            columns = (v for v, text in self._columns.values() if not text)
            along = name not in (None, "the index") or any(
                map(_is_sorted, (*columns, self.model.form.index[:, 0]))
            )
            errors = np.vstack([fit.errors for fit in fits])
            if (log := self._in_time(errors, timeline, noise, along / 12).log_pvalue) <= limit:
                found.append(
                    Found(
                        "serial",
                        raw._replace(log_pvalue=log + np.log(len(orders))),
                        name,
                        declare,
                    )
                )
        return min(found, key=lambda each: each.evidence, default=None)

    @staticmethod
    def _in_time(errors: Array, timeline: Timeline, *options: Any) -> Evidence:
        """Rows of one time may also share a shock."""
        serial = serial_correlation(errors, timeline, *options)
        if timeline.sizes.size == timeline.labels.size or timeline.sizes.size < 4 * _LEAST_LEVELS:
            return serial
        best = min(serial, sharing(errors, timeline.labels, 0.01))
        return Evidence(min(best.log_pvalue + np.log(2), 0.0), serial.correlation, best.largest)

    def undeclared(self) -> Found | None:
        """Clusters or a series. If both show, the one under which the residuals are likelier."""
        sample, names = self.model.sample, column_names(self.model.sample.X)
        if len(sample) < 30 or not self._errors.any():
            return None
        series = self.series
        if (first := next(iter(self.shared_levels.items()), None)) is None:
            return series
        clusters = Found(
            "cluster", first[1], names[first[0]], partial(_in_clusters, names[first[0]])
        )
        if series is None:
            return clusters

        def deviance(declared: Sample) -> float:
            errors = self._errors - self._errors.mean(axis=1, keepdims=True)
            fitted = dependence_of(declared).filter(errors)
            return fitted.deviance(errors) if fitted else np.inf

        shared = clusters.declare(sample)
        within = series.declare(replace(shared, random_effects=False))
        # Where a series only happens to be cut into levels, it carries on across their ends.
        across = deviance(series.declare(sample))
        return clusters if min(deviance(shared), deviance(within)) < across else series
