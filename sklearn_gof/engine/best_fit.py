"""Keeps a test about a model's form when its coefficients are far from the best ones.

Projection removes the effect of an estimate to first order only. A strong penalty, class weights
or an unfinished fit go beyond that, and would get a right form rejected.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import TweedieRegressor

from ..adapters import train
from ..bootstrap import Projection
from ..exceptions import warn
from ..inputs import Sample
from ..models import LogitRegression, Whitening
from ..moments import Moments, compute_moments
from ..result import SpecificationResult
from .problem import Problem


def likelihood_projection(moments: Moments, sample: Sample) -> Projection:
    """One scoring step of the model's own estimator: nothing, if that is already solved."""
    return Projection(
        moments.scores,
        sample.unit_weights,
        moments.precision,
        moments.instruments,
        joint=moments.classes is not None,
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
    if (distance <= 1 and not overconfident) or not np.abs(moments.residuals).max() > 1e-9:
        return moments
    form = moments.form
    every_class = moments.classes is None or np.unique(sample.y).size == moments.classes.size
    refittable = "logit" if moments.classes is not None else "log"
    if form is None or form.link != refittable or sparse.issparse(form.design) or not every_class:
        if distance > 5:
            warn(
                "The model's coefficients are far from the best ones for these rows, which can get "
                "a right form rejected. Refit it to them, with a weaker penalty."
            )
        return moments
    model: Any = LogitRegression(form.intercept)
    design, y = form.design, sample.y
    if form.link == "log":
        options = {"solver": "newton-cholesky", "tol": 1e-10, "fit_intercept": form.intercept}
        model = TweedieRegressor(power=moments.power, link="log", alpha=0, **options)
        design = Whitening(design, sample.unit_weights, form.intercept).basis[:, form.intercept :]
        assert moments.target is not None
        y = moments.target[0]
    refitted = compute_moments(train(model, inner := replace(sample, X=design, y=y)), inner)
    return replace(refitted, subject=moments.subject, refitted=(model, design))


def of_form(run: Callable[[Problem], SpecificationResult], problem: Problem) -> SpecificationResult:
    """Run a test at the best fit of the model's form, and record whether that took a refit."""
    moments = at_best_fit(problem.moments, problem.sample)
    result = run(replace(problem, moments=moments))
    result.details["refitted"] = moments is not problem.moments
    return result
