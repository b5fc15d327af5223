"""The adaptive tests: the smallest p-value among several, calibrated on shared draws."""

from dataclasses import replace

import numpy as np

from ..kernels import CumulativeKernel, Kernel, KernelSpec, RowGroups, tied
from ..moments import QuantileMoments
from ..result import SpecificationResult
from .best_fit import at_least_squares, likelihood_projection
from .problem import Problem
from .quantile import QuantileOptions, quantile_test
from .resampling import KernelReader, Resampling
from .search import Search
from .settings import Settings

# The points at which a sketch evaluates the process along the fitted values.
_FITTED_POINTS = 64


def omnibus(problem: Problem, settings: Settings) -> SpecificationResult:
    """Kernels and the search, for a model of the mean or of probabilities."""
    moments, sample = problem.moments, problem.sample
    covariates = problem.covariates(settings)
    projection = likelihood_projection(moments, sample)
    if moments.linear and moments.instruments is None:
        moments = at_least_squares(moments, sample, projection)
    resampling = Resampling.of(
        settings, moments, sample, projection, covariates.groups.labels, always_correct=True
    )
    specs = [KernelSpec(covariates, name) for name in ("projection", "gaussian")]
    exact = all([spec.is_exact(settings.method) for spec in specs])
    # A smooth kernel needs fewer features than indicators do.
    sizes = settings.sketch_size, -(-settings.sketch_size // 4)
    kernels: list[Kernel] = [
        spec.exact(settings.n_jobs) if exact else spec.sketch(size, settings.seed)
        for spec, size in zip(specs, sizes, strict=True)
    ]
    levels = np.eye(len(moments.residuals))
    readers = [resampling.reader(kernel, levels.sum(axis=0)) for kernel in kernels]
    # An endogenous regressor's fitted value is not a valid weight; its index is.
    along = moments.fitted.T if moments.exogenous is None else moments.index
    for level, values in zip(levels, tied(along).T, strict=True):
        process = CumulativeKernel(RowGroups(values[:, None], sample.counts), both_ways=True)
        readers.append(KernelReader(process if exact else process.sketch(_FITTED_POINTS), level))
    search = Search(covariates, moments, sample, resampling, exact)

    half_spaces, gaussian, *fitted, searched = resampling.run([*readers, search])
    kernel_statistics = {
        "projection": half_spaces,
        "fitted": np.sum(fitted, axis=0),
        "gaussian": gaussian,
    }
    # Where the predictions are constant, say, a component is rounding noise.
    floor = 1e-10 * gaussian.max()
    return search.result(
        searched, {name: v for name, v in kernel_statistics.items() if v.max() >= floor}
    )


def quantile_omnibus(problem: Problem, settings: Settings) -> SpecificationResult:
    """The quantile test joined with the search: alone, it is weak against one wrong column."""
    result = quantile_test(problem, settings, QuantileOptions())
    assert isinstance(problem.moments, QuantileMoments) and result.null_distribution is not None
    moments, sample = problem.moments.at_few_levels(), problem.sample
    projection = likelihood_projection(moments, sample)
    resampling = Resampling.of(settings, moments, sample, projection, None, always_correct=True)
    exact = result.computation == "exact"
    search = Search(problem.covariates(settings), moments, sample, resampling, exact)
    own = {"quantile": np.append(result.statistic, result.null_distribution)}
    joined = search.result(resampling.run([search])[0], own)
    return replace(joined, details={**result.details, **joined.details})
