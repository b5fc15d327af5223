"""Keeps a test about a model's form when its coefficients are far from the best ones.

Projection removes the effect of an estimate to first order only. A strong penalty, class weights
or an unfinished fit go beyond that, and would get a right form rejected.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..bootstrap import Projection
from ..exceptions import warn
from ..inputs import Sample
from ..moments import Moments
from ..result import SpecificationResult
from .glm import refit
from .problem import Problem
from .wide import narrowed

_NEARLY_THERE = 0.01


def likelihood_projection(moments: Moments, sample: Sample) -> Projection:
    """One scoring step of the model's own estimator: nothing, if that is already solved."""
    return Projection(
        moments.scores,
        sample.unit_weights,
        moments.precision,
        moments.instruments,
        joint=moments.classes is not None and not moments.separate,
    )


def distance_from_maximum(moments: Moments, sample: Sample, projection: Projection) -> float:
    """The score statistic of the estimate, over a value that sampling error seldom reaches."""
    weights = sample.unit_weights
    residuals, precision = moments.residuals * weights, moments.precision
    scale = np.divide(1.0 if precision is None else precision, weights + (weights == 0))
    left_over = projection.project(residuals)
    dispersion = 1.0 if moments.classes is not None else np.mean(scale * left_over**2)
    limit = (projection.rank + 4 * np.sqrt(2 * projection.rank)) * len(sample) / sample.size
    return float(np.sum(scale * (residuals - left_over) ** 2) / max(dispersion * limit, 1e-300))


def at_least_squares(moments: Moments, sample: Sample, projection: Projection) -> Moments:
    """A linear model's moments with the least-squares fitted values, whatever its own are."""
    if moments.classes is not None:
        return moments
    weights, steps = sample.unit_weights, np.empty(moments.fitted.shape)
    for t, residuals in enumerate(moments.residuals * weights):
        steps[t] = projection.fitted_part(t, residuals) / (weights + (weights == 0))
    fitted = moments.fitted + steps
    return replace(moments, fitted=fitted, residuals=moments.residuals - steps, index=fitted.T)


def at_best_fit(moments: Moments, sample: Sample) -> Moments:
    """The moments as they are, or, if the estimate is far off, those of the same form refitted."""
    if moments.linear or not moments.parametric or moments.instruments is not None:
        return moments
    # Rows predicted with certainty have no scores, so being wrong about one goes unmeasured.
    overconfident = moments.classes is not None and np.abs(moments.residuals).max() > 1 - 1e-10
    distance = distance_from_maximum(moments, sample, likelihood_projection(moments, sample))
    # Projecting on each class's own coefficients does not cancel an error in the others'.
    if (distance <= (_NEARLY_THERE if moments.separate else 1) and not overconfident) or not np.abs(
        moments.residuals
    ).max() > 1e-9:
        return moments
    form = moments.form
    refitted = (
        None
        if form is None or sparse.issparse(form.design)
        else refit(moments, sample, form.design)
    )
    if refitted is None and distance > 5:
        warn(
            "The model's coefficients are far from the best ones for these rows, which can get "
            "a right form rejected. Refit it to them, with a weaker penalty."
        )
    return refitted or moments


def best_of_form(problem: Problem, eager: bool = False) -> Problem:
    """The problem at the best fit of the model's form, narrowed first if it is too wide.

    ``eager`` narrows where that is only faster or steadier, which the papers' tests must not.
    """
    narrow = narrowed(problem, eager)
    if narrow is not problem:
        return narrow
    return replace(problem, moments=at_best_fit(problem.moments, problem.sample))


def of_form(
    run: Callable[[Problem], SpecificationResult], problem: Problem, eager: bool = False
) -> SpecificationResult:
    """Run a test at the best fit of the model's form, and record whether that took a refit."""
    best = best_of_form(problem, eager)
    result = run(best)
    result.details["refitted"] = best.moments is not problem.moments
    return result
