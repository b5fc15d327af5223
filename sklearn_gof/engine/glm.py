"""Unpenalised fits of a linear form: to another design, or to many outcomes at once."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from ..adapters import train
from ..families import BINOMIAL, FAMILIES, Family, Link, by_element, fit_index, solve_on
from ..inputs import Sample
from ..kernels import tied
from ..models import LogitRegression, Whitening
from ..moments import IndexScores, LinearForm, Moments, compute_moments
from ..numerics import Array

_TINY = 1e-12


@dataclass(frozen=True)
class Likelihood:
    """A link with a variance function: that of two classes, or mean^power (1 + overdispersion
    mean).
    """

    link: Link
    family: Family

    @classmethod
    def of(cls, moments: Moments) -> "Likelihood | None":
        """That of a model with one linear index and one prediction, if it is one."""
        form = moments.form
        if form is None or form.function is None or len(moments.fitted) > 1 or moments.instruments:
            return None
        binomial = moments.classes is not None or moments.shares
        return cls(
            form.function,
            BINOMIAL
            if binomial
            else replace(
                FAMILIES["tweedie"], power=moments.power, overdispersion=moments.overdispersion
            ),
        )

    def mean(self, index: Array) -> Array:
        """The predictions for indices of any shape."""
        return by_element(self.link.mean, index)

    def slope(self, index: Array) -> Array:
        """Their derivative."""
        return by_element(self.link.slope, index)

    def fit(self, solve: Any, y: Array, weights: Array, index: Array) -> Array:
        """The best indices for outcomes (n_fits, n_rows), from ``index``."""
        return fit_index(self.family, self.link, solve, y, weights, index)


def dense(design: Any) -> Array:
    """A design as an array."""
    return design.toarray() if sparse.issparse(design) else design


def neutral_index(likelihood: Likelihood, moments: Moments, sample: Sample) -> Array:
    """An index to start from that lies in the span of any design with the model's intercept."""
    assert moments.form is not None and moments.target is not None
    offset = np.zeros(len(sample)) if sample.offset is None else sample.offset
    if not moments.form.intercept:
        return offset
    inverse, mean = (
        likelihood.link.inverse,
        np.average(moments.target[0], weights=sample.unit_weights),
    )
    with np.errstate(all="ignore"):
        level = np.nan if inverse is None else float(inverse(np.array([mean]))[0])
    return offset + (
        level - offset.mean() if np.isfinite(level) else np.mean(moments.index[:, 0] - offset)
    )


def at_index(
    likelihood: Likelihood, moments: Moments, index: Array, design: Any, intercept: bool
) -> Moments:
    """The model's moments at another index, with the scores of this design."""
    assert moments.target is not None
    index = tied(index[:, None])
    fitted, scores = (
        likelihood.mean(index),
        [IndexScores(likelihood.slope(index), design, intercept)],
    )
    form = LinearForm(design, intercept, likelihood.link.name, index, scores, likelihood.link)
    residuals = moments.target - fitted.T
    return replace(
        moments,
        fitted=fitted.T,
        residuals=residuals,
        index=index,
        form=form,
        gradients=scores,
        scores=[scores[0].centred()],
    )


def refit(
    moments: Moments, sample: Sample, design: Array, start: Array | None = None
) -> Moments | None:
    """The moments of the model's form fitted to this design with no penalty, if it can be.

    ``start`` is an index in the design's span.
    """
    form, weights = moments.form, sample.unit_weights
    if form is None or moments.instruments is not None or moments.target is None:
        return None
    if likelihood := Likelihood.of(moments):
        basis = Whitening(design, weights, form.intercept).basis
        start = neutral_index(likelihood, moments, sample) if start is None else start
        if basis.size:
            start = likelihood.fit(partial(solve_on, basis), moments.target, weights, start)[0]
        return at_index(likelihood, moments, start, design, form.intercept)
    if moments.classes is None or form.link != "logit" or not moments.target.any(axis=1).all():
        return None
    inner = replace(sample, X=design if design.size else np.zeros((len(sample), 1)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # separation has a warning of its own
        model = train(LogitRegression(form.intercept), inner)
    return replace(
        compute_moments(model, inner), subject=moments.subject, refitted=(model, inner.X)
    )


def working_terms(moments: Moments, sample: Sample) -> tuple[Array, Array]:
    """For each level and row, the information about a shift of its index, and the score for it.

    A model with no linear index is shifted on the scale of its predictions.
    """
    weights, q, likelihood = sample.unit_weights, moments.fitted, Likelihood.of(moments)
    slope: Any = 1.0
    if likelihood is not None:
        slope, variance = likelihood.slope(moments.index.T), likelihood.family.variance(q)
    elif moments.classes is not None:
        slope = variance = np.maximum(q * (1 - q), _TINY)
    else:
        variance = np.ones(q.shape) if moments.precision is None else 1 / moments.precision
        slope = np.abs(q) if moments.power else 1.0
    return weights * slope**2 / variance, weights * slope * moments.residuals / variance
