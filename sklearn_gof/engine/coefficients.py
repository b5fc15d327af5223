"""Whether a model's coefficients, as they are, are the best ones for its form."""

from dataclasses import replace
from functools import reduce

import numpy as np

from ..bootstrap import Blocks, smallest_pvalue
from ..inputs import generator
from ..moments import Moments
from ..numerics import Array, blocks
from ..result import SpecificationResult
from .best_fit import likelihood_projection
from .problem import Problem
from .settings import Settings

# Coefficients that were estimated on as many other rows carry as much error as these rows' own.
_ALLOWANCE = 2.0
# The share of the level that goes to the coefficients. A real fault in them is seldom marginal.
_COEFFICIENT_SHARE = 0.25


def coefficient_test(fitted: Moments, best: Problem, settings: Settings) -> SpecificationResult:
    """The size of the scoring step from the model as ``fitted`` to the best fit of its form."""
    moments, sample = best.moments, best.sample
    projection, weights = likelihood_projection(moments, sample), sample.unit_weights
    errors, noise = fitted.residuals * weights, moments.residuals * weights
    noise = (projection.project(noise) if moments.linear else noise) / np.sqrt(sample.copies)
    dealt = Blocks(sample.units, settings.seed)
    steps: list[Array] = []
    for t in range(len(errors)):
        parts = (
            np.vstack([errors[t, rows] @ right, dealt.adder(noise[t, rows], rows) @ right])
            for rows in blocks(len(sample), 8 * projection.rank)
            for right in [projection.factors(t, rows)[1]]
        )
        step = reduce(np.add, parts)
        steps = [steps[0] + step] if projection.joint and t else [*steps, step]
    rng, values = generator(settings.seed, "coefficients"), np.zeros(1 + settings.n_bootstrap)
    for step, size in zip(steps, np.abs(fitted.fitted).max(axis=1), strict=False):
        variances = _ALLOWANCE * np.linalg.svd(step[1:], compute_uv=False) ** 2
        variances += (1e-9 * size) ** 2 * len(sample) + 1e-300  # an exact fit leaves rounding noise
        drawn = sum(v * rng.chisquare(1, settings.n_bootstrap) for v in variances)
        values += np.append(step[0] @ step[0], drawn) / variances.sum()
    return SpecificationResult.from_draws(values)


def as_fitted(form: SpecificationResult, coefficients: SpecificationResult) -> SpecificationResult:
    """The two tests joined: the model as it is fitted is right only if both are."""
    joined, parts = coefficients, {"form": form.pvalue, "coefficients": coefficients.pvalue}
    if form.null_distribution is not None and coefficients.null_distribution is not None:
        both = (
            np.append(form.statistic, form.null_distribution),
            np.append(coefficients.statistic, coefficients.null_distribution),
        )
        shares = 1 - _COEFFICIENT_SHARE, _COEFFICIENT_SHARE
        joined = SpecificationResult.from_draws(smallest_pvalue(np.column_stack(both), shares))
    return replace(
        joined,
        n_samples=form.n_samples,
        method="Test of the model as fitted",
        null_hypothesis=form.null_hypothesis.replace(
            "for some value of its parameters", "with its parameters as they are"
        ),
        computation=form.computation,
        details={"component_pvalues": parts},
    )
