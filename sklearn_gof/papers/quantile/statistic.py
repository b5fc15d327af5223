"""The test of Dai, Song and Yang (2024)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.adapters import unwrap
from ...core.bootstrap import bootstrap_pvalue, multiplier_for, smallest_pvalue, variance_lost
from ...core.fitted import Projection, QuantileModel, kernel_covariates, with_weighted_fit
from ...core.inputs import column_positions
from ...core.kernels import KernelSpec, standardized
from ...core.numerics import Array, memory_budget, require_memory
from ...core.result import SpecificationResult
from ...core.settings import Settings
from ...exceptions import NothingToTest, warn
from .quadratic_form import QuantileScores, exact_matrices, norms, sketched_matrices

# Identical rows have different rank scores, so here it is rows that count, not distinct rows.
_EXACT_ROWS = 3_000


@dataclass(frozen=True)
class QuantileOptions:
    """The arguments that are the quantile test's own."""

    kernel: str = "projection"
    bandwidth: str | float = "median"
    norm: str = "frobenius"
    gradient: Any = True
    project: bool = True


def _check_data(model: QuantileModel) -> None:
    sample, claim = model.sample, model.claim
    n, extreme = len(sample), min(model.quantiles.min(), 1 - model.quantiles.max())
    if n * extreme < 1 - 1e-9:
        raise ValueError(
            f"Too few rows for the extreme levels: with {n} rows, none is expected beyond the "
            f"level {extreme:g} from the end. Use {np.ceil(10 / extreme):.0f} rows or more, or "
            "narrow quantile_range."
        )
    if model.parametric and n * extreme < model.form.gradients[0].shape[1]:
        warn(
            f"Only {n * extreme:.1f} rows are expected beyond the most extreme level, fewer "
            "than the model has parameters, so the p-value is rough. Narrow quantile_range."
        )
    if model.parametric and claim.penalised:
        warn(
            "The quantile model has a penalty that does not fade as the rows grow "
            "(QuantileRegressor's default is alpha=1.0), so the test may reject a right form. "
            "Set alpha=0."
        )
    counts = np.unique(sample.y, return_counts=True)[1]
    if counts @ (counts - 1.0) > 0.03 * n * (n - 1):
        warn(
            f"y has heavy ties ({counts.size} distinct values in {n} rows), and the theory "
            "needs a continuous outcome. Add uniform noise of the size of its rounding, or "
            "test a model of the mean."
        )


def _gradient_weights(model: QuantileModel, gradient_option: Any, standardize: bool) -> list[Array]:
    """The weights a_i at each level. A linear model's levels share one array."""
    n_rows, n_params = model.form.gradients[0].shape
    whole = isinstance(gradient_option, bool | np.bool_)
    if (whole and not gradient_option) or not model.parametric:
        return [np.ones((n_rows, 1))] * len(model.form.gradients)
    chosen = np.arange(n_params) if whole else _gradient_columns(model, gradient_option)
    made: dict[int, Array] = {}
    for gradient in model.form.gradients:
        if id(gradient) not in made:
            weights = gradient[:][:, chosen]
            if standardize:  # centring removes the constant, so one is put back
                weights = standardized(weights)
                weights = np.column_stack([np.ones(n_rows), weights[:, weights.any(axis=0)]])
            made[id(gradient)] = weights
    width = max(weights.shape[1] for weights in made.values())
    made = {k: np.pad(v, ((0, 0), (0, width - v.shape[1]))) for k, v in made.items()}
    return [made[id(gradient)] for gradient in model.form.gradients]


def _gradient_columns(model: QuantileModel, columns: Any) -> Array:
    chain = unwrap(model.estimator)
    if chain.claim.form != "linear":
        n_params = model.form.gradients[0].shape[1]
        return np.array(column_positions(np.empty((0, n_params)), columns, "gradient"))
    inner = chain.transform(model.sample.X)
    chosen = np.isin(
        chain.adapter.design_sources(inner), column_positions(inner, columns, "gradient")
    )
    return np.flatnonzero([True] * chain.claim.intercept + chosen.tolist())


def _levels(model: QuantileModel, weights: list[Array], project: bool) -> QuantileScores:
    sample = model.sample
    projections = []
    sizes = {id(a): np.einsum("ij,ij->i", a, a)[None] for a in weights}
    for t, a in enumerate(weights):
        instruments = model.form.instruments and [model.form.instruments[t]]
        precision = sizes[id(a)]
        if not project:  # the estimator's own influence function: equation (60)
            precision = None if instruments else 1 / model.density[t, None]
        projections.append(
            Projection(
                [model.form.scores[t]],
                sample.unit_weights,
                precision,
                instruments,
                share=len(weights),
            )
        )
    return QuantileScores(model.residuals * sample.unit_weights, weights, projections)


def quantile_test(model: Any, settings: Settings, options: QuantileOptions) -> SpecificationResult:
    """The Cramer-von Mises statistic over all levels, with the evidence in each band of them."""
    _check_data(given := model)
    model = with_weighted_fit(model) if settings.standardize else model
    sample = model.sample
    n, n_levels, spectral = len(sample), model.quantiles.size, options.norm == "spectral"
    spec = KernelSpec(kernel_covariates(model, settings), options.kernel, options.bandwidth)
    if settings.method == "exact":
        require_memory(48.0 * n * n, f"The exact test on {n:,} rows", "Use method='sketch'")
    affordable = n <= _EXACT_ROWS and 48 * n * n <= memory_budget()
    exact = spec.is_exact(model.dependence.method(settings.method)) and (
        affordable or settings.method == "exact"
    )

    weights = _gradient_weights(model, options.gradient, settings.standardize)
    levels = _levels(model, weights, options.project)
    if all(p.absorbs(spec.covariates.groups.labels) for p in levels.projections):
        raise NothingToTest("The model is saturated: it has a parameter for each distinct row.")
    model.require_errors()
    model.warn_if_small(levels.projections[0].rank)
    # Bare multipliers, one for each row at every level. The data are the multiplier 1.
    name = multiplier_for(model, settings) if settings.standardize else settings.multiplier
    draws = model.dependence.multipliers(np.ones((1, n)), settings.seed, name)
    keeps_diagonal = settings.standardize and options.project and model.dependence.is_random_sample

    n_weights = levels.weights[0].shape[1]
    if exact:
        values = exact_matrices(
            levels, spec.exact(settings.n_jobs), draws, settings, spectral, keeps_diagonal
        )
    else:
        per_level = -(-2 * settings.sketch_size // (n_levels * max(2, min(n_weights, 4))))
        kernel = spec.sketch(per_level * n_levels, settings.seed)
        values = sketched_matrices(levels, kernel, draws, settings, spectral)
    if options.project and not model.dependence.has_independent_rows:
        values[..., 1:] *= variance_lost(model)  # the draws lie along the last axis
    sizes = np.array([band.size for band in levels.bands])
    by_band = norms(values / n / sizes[:, None], n_weights, spectral)
    result = SpecificationResult.from_draws(
        norms(values.sum(axis=1) / n / n_levels, n_weights, spectral),
        computation="exact" if exact else "sketch",
    )
    details = {"quantiles": model.quantiles, "refitted": model is not given}
    return replace(result, details={**details, **_by_level(by_band, sizes)})


def _by_level(by_band: Array, sizes: Array) -> dict[str, Array]:
    alone = np.array([bootstrap_pvalue(values[0], values[1:]) for values in by_band])
    smallest = smallest_pvalue(by_band.T)[1:]
    adjusted = [max(p, bootstrap_pvalue(-np.log(p), smallest)) for p in alone]
    return {
        "level_statistics": np.repeat(by_band[:, 0], sizes),
        "level_pvalues": np.repeat(alone, sizes),
        "level_adjusted_pvalues": np.repeat(adjusted, sizes),
    }
