"""The pass over every term, in the data and in every draw."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.bootstrap import (
    Bootstrap,
    HazardSums,
    RowSums,
    bootstrap_pvalue,
    log_pvalue,
    smallest_pvalue,
)
from ..core.dependence import Dependence
from ..core.fitted import (
    FOLLOW_UP,
    ErrorModel,
    FittedModel,
    for_search,
    whitened,
    with_weighted_fit,
)
from ..core.inputs import generator
from ..core.numerics import Array, run_tasks
from ..core.settings import Settings
from ..core.terms import SHARES, Batch, BinnedTable, SearchSpace, all_batches, factor_batches
from ..exceptions import NothingToTest

# The strongest sets of columns that are kept, of each family and of all.
_KEPT = 60

#: Statistics of the data and the draws by name, each with its share of alpha.
Components = dict[str, tuple[Array, float]]


class Peak(NamedTuple):
    """The strongest evidence about some columns. ``features`` is empty for the model's index.

    ``evidence`` is minus the log of its family's p-value over that family's share.
    """

    evidence: float
    statistic: float
    features: tuple[str, ...]


@dataclass(frozen=True)
class Scan:
    """Each family's largest |t| in the data and the draws, and the best (|t|, family, columns).

    ``complete`` is whether every column and pair was covered. ``dependence`` is that of the draws,
    which a filter can make weaker than the model's.
    """

    components: Components
    found: list[tuple[float, str, tuple[str, ...]]]
    complete: bool
    dependence: Dependence

    @cached_property
    def _null(self) -> Array:
        values, shares = zip(*self.components.values(), strict=True)
        return smallest_pvalue(np.column_stack(values), shares)[1:]

    def peaks(self, later: "Scan | None" = None) -> list[Peak]:
        """The strongest first. Those of a later scan are judged by this one's draws."""
        best: dict[tuple[str, ...], Peak] = {}
        for statistic, family, names in (later or self).found:
            if family in self.components:
                values, share = self.components[family]
                peak = Peak(np.log(share) - log_pvalue(statistic, values[1:]), statistic, names)
                best[names] = max(peak, best.get(names, peak))
        return sorted(best.values(), key=lambda peak: peak[:2], reverse=True)[:_KEPT]

    def family_pvalue(self, family: str) -> float:
        """That of one family's strongest term, allowing for the others."""
        values, share = self.components[family]
        return self.pvalue(Peak(np.log(share) - log_pvalue(values[0], values[1:]), values[0], ()))

    def pvalue(self, peak: Peak) -> float:
        """The share of draws in which any term of any family does as well."""
        return bootstrap_pvalue(peak.evidence, self._null)


def search_bootstrap(
    model: FittedModel,
    table: BinnedTable,
    settings: Settings,
    errors: ErrorModel | None,
    labels: Array | None = None,
) -> Bootstrap:
    """The draws that every part of a search shares."""
    model, table = with_weighted_fit(model), table.without_lags()
    model = for_search(whitened(model, errors) if errors else model, table, settings.seed)
    return Bootstrap.of(model, settings, model.projection, labels).shared(table.inclusion_floor)


def scan(
    sums: RowSums | HazardSums, table: BinnedTable, only: frozenset[str] | None = None
) -> Scan:
    """Every term of the table's columns, or of those named in ``only``."""
    space = replace(sums.model.search_space(table), only=only)
    batches = all_batches(space, sums.width)
    batches += [batch for name in sums.in_time for batch in factor_batches(space, name, sums.width)]
    workers, within = sums.workers(len(batches))

    def largest(batch: Batch) -> tuple[Array, Array]:
        observed, drawn = zip(*(own.studentised() for own in sums(batch, within)), strict=True)
        return np.max(observed, axis=0), np.max(drawn, axis=0)

    tasks = [(batch,) for batch in batches]
    results = run_tasks(largest, tasks, len(tasks), workers, local=True, label="searching terms")
    others = _whole_columns(space, sums.bootstrap) if isinstance(sums, RowSums) else {}
    statistics, found = _collected(space, batches, results, others)
    if sums.in_time and not statistics:
        raise NothingToTest("No column varies within the risk sets.")
    found = [
        (t, of, (*names, FOLLOW_UP) if of in sums.in_time else names) for t, of, names in found
    ]
    shares = SHARES | sums.in_time
    components = {name: (values, shares.get(name, 1.0)) for name, values in statistics.items()}
    return Scan(components, found, space.complete, sums.model.dependence)


def _collected(
    space: SearchSpace,
    batches: list[Batch],
    results: Iterable[tuple[Array, Array]],
    others: dict[str, dict[int, Array]],
) -> tuple[dict[str, Array], list[tuple[float, str, tuple[str, ...]]]]:
    """Each family's largest |t| in the data and the draws, and its strongest sets of columns."""
    statistics: dict[str, Array] = {}
    best: dict[str, dict[tuple[int, ...], float]] = {}
    for batch, (observed, drawn) in zip(batches, results, strict=True):
        if drawn.any():
            own = np.append(observed.max(), drawn).astype(float)
            statistics[batch.family] = np.maximum(statistics.get(batch.family, 0.0), own)
            sizes, single = best.setdefault(batch.family, {}), batch.columns.shape[1] == 1
            for j in np.argsort(-observed, kind="stable")[: None if single else _KEPT]:
                columns = tuple(batch.columns[j].tolist())
                sizes[columns] = max(sizes.get(columns, 0.0), float(observed[j]))
    for family, each in others.items():
        if each:
            statistics[family] = np.max(list(each.values()), axis=0)
            best[family] = {(j,): float(values[0]) for j, values in each.items()}
    found = [
        (size, family, space.names(columns))
        for family, sizes in best.items()
        for columns, size in sorted(sizes.items(), key=lambda item: -item[1])[:_KEPT]
        if size > 0
    ]
    return statistics, found


def _whole_columns(space: SearchSpace, bootstrap: Bootstrap) -> dict[str, dict[int, Array]]:
    """The statistics that are not one term's sum, by family and column."""
    families = {"categories": {}, "repeats": {}, "cycles": _cycles(space, bootstrap)}
    for j, shared in _sharing(space, bootstrap).items():
        families["repeats" if space.table.columns[j].levels is None else "categories"][j] = shared
    return families


def _sharing(space: SearchSpace, bootstrap: Bootstrap) -> dict[int, Array]:
    """For each category of four levels or more, and each number that repeats, whether rows of one
    value share their residuals.

    The statistic is put on the scale of |t|.
    """
    statistics, copies = {}, bootstrap.model.sample.copies
    for j, column in enumerate(space.table.columns) if space.design is None else ():
        labels = column.labels
        if labels is None or labels.max() < 3 or not space.wanted[j]:
            continue
        if column.is_derived or column.feature.role not in ("", "identifier"):
            continue
        if bootstrap.projection.absorbs(labels):
            continue
        total = np.zeros(1 + bootstrap.settings.n_bootstrap)
        for t, (variance, of_square) in enumerate(zip(*bootstrap.null_variance, strict=True)):
            # The typical square of a large residual is added, so that no one row decides a level.
            floor = of_square.sum() / max(variance.sum(), 1e-300) + 1e-300
            divisors = np.bincount(labels, variance) + floor
            total += bootstrap.sums.cross_products(t, labels, divisors, copies)
        statistics[j] = -special.ndtri_exp(-smallest_pvalue(total[:, None]) - np.log(2))
    return statistics


def _cycles(space: SearchSpace, bootstrap: Bootstrap) -> dict[int, Array]:
    """For each time or evenly spread number, its periodogram's peak, on the scale of |t|.

    The peak's p-value is known, so that of a draw is uniform.
    """
    statistics, settings = {}, bootstrap.settings
    rng, model = generator(settings.seed, "cycles"), bootstrap.model
    residuals = model.weighted_residuals if bootstrap.projection.is_filtered else bootstrap.observed
    for j, column in enumerate(space.table.columns):
        if column.periodogram and space.wanted[j] and space.in_focus[j]:
            outputs = residuals[: model.n_free, None]
            log = min(column.periodogram.peak(own)[1] for own in outputs) + np.log(len(outputs))
            logs = np.append(min(log, 0.0), -rng.standard_exponential(settings.n_bootstrap))
            statistics[j] = -special.ndtri_exp(logs - np.log(2))
    return statistics
