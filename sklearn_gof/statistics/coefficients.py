"""Whether a model's coefficients, as they are, are the best ones for its form."""

from dataclasses import replace

import numpy as np

from ..calibration import BlockSums, smallest_pvalue
from ..fitted import FittedModel
from ..inputs import generator
from ..numerics import blocks
from ..result import SpecificationResult
from ..settings import Settings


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
    return replace(
        joined,
        n_samples=form.n_samples,
        method="Test of the model as fitted",
        null_hypothesis=form.null_hypothesis.replace(
            "for some value of its parameters", "with its parameters as they are"
        ),
        computation=form.computation,
        details={"component_pvalues": {"form": form.pvalue, "coefficients": coefficients.pvalue}},
    )
