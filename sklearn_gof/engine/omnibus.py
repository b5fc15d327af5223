"""The adaptive tests: the smallest p-value among several, calibrated on shared draws."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..bootstrap import ROW_DRAWS_UP_TO
from ..kernels import CumulativeKernel, Kernel, KernelSpec, RowGroups, Scope, tied
from ..moments import QuantileMoments
from ..numerics import Array
from ..result import SpecificationResult
from .best_fit import at_least_squares, likelihood_projection
from .precision import MOST_PRECISION, learn_spread
from .problem import Problem
from .quantile import QuantileOptions, quantile_test
from .readers import KernelReader
from .resampling import Resampling
from .search import Evidence, Noise, scope_of, search
from .search.ranking import Components
from .settings import Settings

# The points at which a sketch evaluates the process along the fitted values.
_FITTED_POINTS = 64
# The exact kernel's cost is cubic in the distinct rows, and passes the sketch's about here.
_EXACT_UP_TO = 700
_MANY_ROWS = 200_000
# Among so many columns a kernel sees little, so it gets less of the level.
_MANY_COLUMNS, _WIDE_WEIGHT = 30, 0.3


def _by_cost(settings: Settings, n_distinct: int, n_rows: int) -> Settings:
    if settings.method == "auto" and (n_distinct > _EXACT_UP_TO or n_rows > ROW_DRAWS_UP_TO):
        return replace(settings, method="sketch")
    return settings


@dataclass(frozen=True)
class Prepared:
    """A model at its best fit, with what a search of it needs."""

    problem: Problem
    scope: Scope
    resampling: Resampling
    noise: Noise

    @classmethod
    def of(cls, problem: Problem, settings: Settings, labels: Array | None = None) -> "Prepared":
        """Residuals are weighted by their precision where the noise is uneven."""
        moments, sample = problem.moments, problem.sample
        projection, spread = likelihood_projection(moments, sample), None
        if moments.linear and moments.instruments is None:
            moments = at_least_squares(moments, sample, projection)
            problem = replace(problem, moments=moments)
        scope = scope_of(problem, settings)
        if not isinstance(moments, QuantileMoments) and not problem.absorbed:
            spread = learn_spread(moments, sample, scope.columns, settings.seed)
        if spread is not None:
            precision = np.minimum(1 / spread, MOST_PRECISION)
            sample = replace(
                sample, weights=precision * (1 if sample.weights is None else sample.weights)
            )
            projection = likelihood_projection(moments, sample)
        resampling = Resampling.of(settings, moments, sample, projection, labels, for_omnibus=True)
        noise = Noise.of(moments, sample, resampling, 1.0 if spread is None else spread)
        return cls(problem, scope, resampling, noise)

    @cached_property
    def shared(self) -> Resampling:
        """The draws of every component: signs, unless sums are near normal or are of events."""
        sample = self.problem.sample
        events = self.problem.moments.classes is not None and sample.groups is None
        many = sample.units.max() >= ROW_DRAWS_UP_TO
        return self.resampling if events or many else self.resampling.with_signs()

    def search(self, only: frozenset[tuple[str, ...]] | None = None) -> Evidence:
        """Every term, or those of some places."""
        scope = self.scope if only is None else replace(self.scope, only=only)
        return search(scope, self.shared, self.noise)


def omnibus(
    problem: Problem, settings: Settings, more: Components | None = None
) -> SpecificationResult:
    """Kernels and the search, for a model of the mean or of probabilities."""
    sample, covariates = problem.sample, problem.covariates(settings)
    prepared = Prepared.of(
        problem, settings, covariates.groups.labels if problem.selected is None else None
    )
    moments, resampling, evidence = prepared.problem.moments, prepared.shared, prepared.search()
    method = _by_cost(settings, covariates.groups.size, len(sample)).method
    specs = [KernelSpec(covariates, name) for name in ("projection", "gaussian")]
    exact = all([spec.is_exact(method) for spec in specs])
    # A smooth kernel needs fewer features than indicators do, and among many rows fewer still.
    sizes = (
        settings.sketch_size,
        -(-settings.sketch_size // (4 if len(sample) <= _MANY_ROWS else 16)),
    )
    kernels: list[Kernel] = [
        spec.exact(settings.n_jobs) if exact else spec.sketch(size, settings.seed)
        for spec, size in zip(specs, sizes, strict=True)
    ]
    levels = np.eye(len(moments.residuals))
    readers = [resampling.reader(kernel, levels.sum(axis=0)) for kernel in kernels]
    # An endogenous regressor's fitted value is not a valid weight; its index is. Nor is that of
    # a model with an indicator for every few rows, which follows the row's own outcome.
    along = moments.fitted.T if moments.exogenous is None else moments.index
    for level, values in zip(levels, tied(along).T, strict=True) if not problem.absorbed else ():
        process = CumulativeKernel(RowGroups(values[:, None], sample.counts), both_ways=True)
        readers.append(KernelReader(process if exact else process.sketch(_FITTED_POINTS), level))

    half_spaces, gaussian, *fitted = resampling.run(readers)
    statistics = {"projection": half_spaces, "fitted": np.sum(fitted, axis=0), "gaussian": gaussian}
    # Where the predictions are constant, say, a component is rounding noise.
    floor = 1e-8 * gaussian.max()
    kept = {name: values for name, values in statistics.items() if values.max() >= floor}
    wide = problem.selected is not None or len(prepared.scope.columns.variables) > _MANY_COLUMNS
    own = {name: (values, _WIDE_WEIGHT if wide else 1.0) for name, values in kept.items()}
    return evidence.verdict(own | (more or {}), computation="exact" if exact else "sketch")


def quantile_omnibus(
    problem: Problem, settings: Settings, more: Components | None = None
) -> SpecificationResult:
    """The quantile test joined with the search: alone, it is weak against one wrong column."""
    n_rows = len(problem.sample)
    result = quantile_test(problem, _by_cost(settings, n_rows, n_rows), QuantileOptions())
    assert isinstance(problem.moments, QuantileMoments) and result.null_distribution is not None
    few = replace(problem, moments=problem.moments.at_few_levels())
    own = {"quantile": (np.append(result.statistic, result.null_distribution), 1.0)}
    joined = (
        Prepared.of(few, settings)
        .search()
        .verdict(own | (more or {}), computation=result.computation)
    )
    return replace(joined, details={**result.details, **joined.details})
