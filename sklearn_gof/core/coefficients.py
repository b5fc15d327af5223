"""Whether a model's coefficients, as they are, are the best ones for its form."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..exceptions import quietly
from .bootstrap import BlockSums, smallest_pvalue
from .fitted import FittedModel, LinearForm, at_few_outputs, searched
from .inputs import generator
from .numerics import Array, blocks
from .result import SpecificationResult
from .settings import Settings

# Coefficients are clearly off when their p-value is below this.
_CLEARLY = 0.05


def coefficient_evidence(model: FittedModel) -> float:
    """Zero, or, if the coefficients are clearly off on these rows, the log of their p-value over
    the level at which that begins.

    A penalty shrinks the index towards a constant. So the test is that of the calibration slope
    (Cox, 1958), and the score statistic of all the coefficients shares its level. Both allow for an
    estimate from as many other rows, which doubles a variance.
    """
    model = at_few_outputs(model)
    form = model.form
    plain = isinstance(form, LinearForm) and form.refittable and form.exogenous is None
    if not plain or model.claim.random_effects:
        return 0.0
    with quietly():
        best = searched(model)
    noise = best.weighted_residuals
    noise = best.projection.project(noise) if best.form.is_linear else noise
    precision = 1.0 if model.precision is None else model.precision
    logs = []
    # The step to the best fit is the best of as many directions as there are coefficients.
    step = model.weighted_residuals - noise
    along = _stretched(model) * precision
    n_params = best.projection.rank + best.projection.n_absorbed
    for direction, df in ((along, 1), (model.sample.unweighted(step) * precision, n_params)):
        parts = model.dependence.unit_sums(np.sum(direction * noise, axis=0))
        total = np.sum(direction * model.weighted_residuals)
        expected = np.sum(direction**2 * model.null_variance(noise**2)[0]) * (len(noise) == 1)
        rounding = np.sum((1e-9 * direction * model.fitted) ** 2) + 1e-300
        statistic = total**2 / (2 * np.maximum(parts @ parts, expected) + rounding)
        logs.append(
            SpecificationResult.from_reference(
                min(statistic, 1e12), ("chi2", max(df, 1))
            ).log_pvalue
        )
    return min(0.0, min(logs) + np.log(2 / _CLEARLY))


def _stretched(model: FittedModel) -> Array:
    """How the predictions move when the index, less any offset, is stretched about its mean."""
    form: Any = model.form
    index = form.index - (0.0 if model.sample.offset is None else model.sample.offset[:, None])
    if index.shape[1] > 1 and model.n_free < len(model.fitted):
        index = index - np.average(index, axis=0, weights=model.sample.unit_weights)
        return model.fitted * (index.T - np.sum(model.fitted * index.T, axis=0))
    slope = model.slope
    weights = (
        model.sample.unit_weights * slope**2 * (1.0 if model.precision is None else model.precision)
    )
    means = np.sum(weights * index.T, axis=1, keepdims=True) / (
        weights.sum(axis=1, keepdims=True) + 1e-300
    )
    return slope * (index.T - means)


def _coefficient_test(
    model: FittedModel, best: FittedModel, settings: Settings
) -> SpecificationResult:
    """The size of the scoring step from the model to the best fit of its form."""
    projection, n_rows, noise = best.projection, len(best.sample), best.weighted_residuals
    noise = projection.project(noise) if best.form.is_linear else noise
    draws = best.dependence.multipliers(noise, settings.seed, "normal")
    parts = blocks(n_rows, 8 * projection.rank)
    steps = projection.pool(
        [
            np.sum([errors[rows] @ projection.factors(t, rows)[1] for rows in parts], axis=0)
            for t, errors in enumerate(model.weighted_residuals)
        ]
    )
    rng, values = generator(settings.seed, "coefficients"), np.zeros(1 + settings.n_bootstrap)
    by_block = BlockSums(noise, draws, projection, 1).steps
    for step, spread, size in zip(steps, by_block, np.abs(model.fitted).max(axis=1), strict=False):
        # Coefficients that were estimated on as many other rows carry as much error again.
        variances = 2 * np.linalg.svd(spread.astype(float), compute_uv=False) ** 2
        variances += (1e-9 * size) ** 2 * n_rows + 1e-300  # an exact fit leaves rounding noise
        drawn = sum(v * rng.chisquare(1, settings.n_bootstrap) for v in variances)
        values += np.append(step @ step, drawn) / variances.sum()
    return SpecificationResult.from_draws(values)


def as_fitted(
    form: SpecificationResult, model: FittedModel, best: FittedModel, settings: Settings
) -> SpecificationResult:
    """The test of the ``form`` joined with that of the coefficients: both must be right.

    The coefficients get a quarter of alpha, since a real fault in them is seldom marginal.
    """
    joined = coefficients = _coefficient_test(model, best, settings)
    if form.null_distribution is not None:
        both = [
            np.append(r.statistic, np.asarray(r.null_distribution)) for r in (form, coefficients)
        ]
        joined = SpecificationResult.from_draws(
            smallest_pvalue(np.column_stack(both), (0.75, 0.25))
        )
    least = model.dependence.least_pvalue
    coefficients = coefficients.with_least_pvalue(least)
    return replace(
        joined.with_least_pvalue(least),
        n_samples=form.n_samples,
        method="Test of the model as fitted",
        null_hypothesis=form.null_hypothesis.replace(
            "for some value of its parameters", "with its parameters as they are"
        ),
        computation=form.computation,
        details={"component_pvalues": {"form": form.pvalue, "coefficients": coefficients.pvalue}},
    )
