"""The pass over every term, in the data and in every draw."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from ..calibration import (
    Bootstrap,
    HazardSums,
    Studentiser,
    bootstrap_pvalue,
    log_pvalue,
    smallest_pvalue,
)
from ..dependence import Dependence
from ..exceptions import NothingToTest
from ..fitted import FOLLOW_UP, ErrorModel, FittedModel, whitened
from ..inputs import generator
from ..numerics import Array, memory_budget, run_tasks
from ..settings import Settings
from ..terms import (
    SHARES,
    Batch,
    BinnedTable,
    SearchSpace,
    all_batches,
    factor_batches,
)

# The strongest sets of columns that are kept, of each family and of all.
_KEPT = 60
# A Cox model's shares of alpha: for a steady drift in time, and for any other change.
_FOR_HAZARDS = {"drift": 1.5, "changes": 0.75}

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
    model, table = model.with_weighted_fit(), table.without_lags()
    model = (whitened(model, errors) if errors else model).for_search(table, settings.seed)
    return Bootstrap.of(model, settings, model.projection, labels).shared(table.inclusion_floor)


def scan(bootstrap: Bootstrap, table: BinnedTable, only: frozenset[str] | None = None) -> Scan:
    """Every term of the table's columns, or of those named in ``only``."""
    space = replace(bootstrap.model.search_space(table), only=only)
    sums, n_jobs = bootstrap.sums, bootstrap.settings.n_jobs
    studentise, outputs = Studentiser(bootstrap), range(len(sums.observed))
    # A batch's features on the pilot rows, and its sums in every draw, stay near the cache.
    cells = min(2**21, memory_budget() / 64)
    batches = all_batches(space, max(1, int(cells / max(sums.n_pilot, sums.n_draws))))
    # Many rows are shared out within each batch, and otherwise the batches are.
    by_rows = not isinstance(sums.pilot, slice) and len(batches) < 8

    def largest(batch: Batch) -> tuple[Array, Array]:
        each = sums(batch.features, outputs, n_jobs if by_rows else 1)
        beside_lags = batch.family == "time" and bootstrap.model.sample.horizon is not None
        observed, drawn = zip(*(studentise(own, beside_lags) for own in each), strict=True)
        return np.max(observed, axis=0), np.max(drawn, axis=0)

    workers = 1 if by_rows or sums.n_pilot < 500 else n_jobs
    results = run_tasks(
        largest,
        [(batch,) for batch in batches],
        len(batches),
        workers,
        local=True,
        label="searching terms",
    )
    others = {"categories": {}, "repeats": {}, "cycles": _cycles(space, bootstrap)}
    for j, shared in _sharing(space, bootstrap).items():
        others["repeats" if space.table.columns[j].levels is None else "categories"][j] = shared
    return _collected(space, batches, results, others, bootstrap.model.dependence)


def scan_hazards(
    model: Any, table: BinnedTable, settings: Settings, only: frozenset[str] | None = None
) -> Scan:
    """The same for a Cox model, with each column times functions of the events' ranks in time."""
    space = replace(model.search_space(table.without_time()), only=only)
    sums, times = HazardSums(model, settings), model.hazards.sets.times
    batches = all_batches(
        space, width := max(4, 2**21 // max(len(model.sample), settings.n_bootstrap))
    )
    u = stats.rankdata(times) / times.size - 0.5
    changes = np.array(
        [
            u**2,
            *(u > cut for cut in (-0.25, 0, 0.25)),
            *(np.abs(u - c) < 0.2 for c in (-0.15, 0, 0.15)),
        ]
    )
    functions = {
        name: g - g.mean(axis=1, keepdims=True)
        for name, g in (("drift", u[None]), ("changes", changes))
    }
    batches += [batch for name in functions for batch in factor_batches(space, name, width)]
    tasks = [(b, functions.get(b.family, sums.ones[None])) for b in batches]
    workers = settings.n_jobs if len(model.sample) > 2000 else 1
    results = run_tasks(
        lambda b, g: sums(b.features.matrix(), g),
        tasks,
        len(tasks),
        workers,
        local=True,
        label="searching terms",
    )
    found = _collected(space, batches, results, {}, model.dependence)
    if not found.components:
        raise NothingToTest("No column varies within the risk sets.")
    timed = [
        (size, family, (*names, FOLLOW_UP) if family in functions else names)
        for size, family, names in found.found
    ]
    shares = {
        name: (found.components[name][0], share)
        for name, share in _FOR_HAZARDS.items()
        if name in found.components
    }
    return replace(found, found=timed, components={**found.components, **shares})


def _collected(
    space: SearchSpace,
    batches: list[Batch],
    results: Iterable[tuple[Array, Array]],
    others: dict[str, dict[int, Array]],
    dependence: Dependence,
) -> Scan:
    """From each batch's sizes, and the statistics of whole columns."""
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
    components = {name: (values, SHARES.get(name, 1.0)) for name, values in statistics.items()}
    return Scan(components, found, space.complete, dependence)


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
