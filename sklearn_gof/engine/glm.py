"""Unpenalised fits of a linear form: to another design, or to many outcomes at once."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse, special
from sklearn.exceptions import ConvergenceWarning

from ..adapters import Link, train
from ..inputs import Sample
from ..kernels import tied
from ..models import LogitRegression, Whitening
from ..moments import IndexScores, LinearForm, Moments, compute_moments
from ..numerics import Array

_MAX_STEPS = 50
_TINY = 1e-12


@dataclass(frozen=True)
class Likelihood:
    """A link with a variance function: that of two classes, or mean^power (1 + overdispersion
    mean).
    """

    link: Link
    binomial: bool = False
    power: float = 0.0
    overdispersion: float = 0.0

    @classmethod
    def of(cls, moments: Moments) -> "Likelihood | None":
        """That of a model with one linear index and one prediction, if it is one."""
        form = moments.form
        if form is None or form.function is None or len(moments.fitted) > 1 or moments.instruments:
            return None
        binomial = moments.classes is not None or moments.shares
        return cls(form.function, binomial, moments.power, moments.overdispersion)

    def mean(self, index: Array) -> Array:
        """The predictions for indices of any shape."""
        return self.link.mean(index.reshape(-1, 1)).reshape(index.shape)

    def slope(self, index: Array) -> Array:
        """Their derivative."""
        return self.link.slope(index.reshape(-1, 1)).reshape(index.shape)

    def variance(self, mean: Array) -> Array:
        """The variance, up to a constant."""
        if self.binomial:
            return np.maximum(mean * (1 - mean), _TINY)
        return np.maximum(np.abs(mean), 1e-100) ** self.power * (1 + self.overdispersion * mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        """Each row's loss: its squared error, or twice its shortfall in log-likelihood."""
        power, size = self.power, 1 / (self.overdispersion or np.inf)
        if self.binomial:
            mean = np.where(np.abs(mean - 0.5) <= 0.5, mean.clip(1e-15, 1 - 1e-15), np.nan)
            return 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean))
        if power == 0:
            return (y - mean) ** 2
        if self.overdispersion:
            return 2 * (special.rel_entr(y, mean) - special.rel_entr(y + size, mean + size))
        if power == 1:
            return 2 * special.kl_div(y, mean)
        if power == 2:
            return 2 * (np.log(mean / np.where(y > 0, y, 1.0)) + y / mean - 1)
        own = np.maximum(y, 0) ** (2 - power) / ((1 - power) * (2 - power))
        return 2 * (own - y * mean ** (1 - power) / (1 - power) + mean ** (2 - power) / (2 - power))

    @np.errstate(all="ignore")
    def fit(
        self, solve: Callable[[Array, Array], Array], y: Array, weights: Array, index: Array
    ) -> Array:
        """The best indices for outcomes (n_fits, n_rows), by scoring steps from ``index``.

        ``solve(working weights, scores)`` gives the weighted least-squares step in the index.
        """
        index = np.array(np.broadcast_to(index, y.shape))
        loss, active = self.deviance(y, self.mean(index)) @ weights, np.arange(len(y))
        for _ in range(_MAX_STEPS):
            mean, slope = self.mean(index[active]), self.slope(index[active])
            ratio = weights * slope / self.variance(mean)
            scores = ratio * (y[active] - mean)
            step = solve(ratio * slope, scores)
            moving = np.einsum("ij,ij->i", step, scores) > 1e-13 * loss[active] + 1e-300
            active, step = active[moving], step[moving]
            waiting, before = np.arange(active.size), loss[active]
            for _ in range(20):
                if not waiting.size:
                    break
                which = active[waiting]
                trial = index[which] + step[waiting]
                new = self.deviance(y[which], self.mean(trial)) @ weights
                better = new <= loss[which]
                index[which[better]], loss[which[better]] = trial[better], new[better]
                waiting = waiting[~better]
                step[waiting] /= 2
            active = active[before - loss[active] > 1e-11 * before]
            if not active.size:
                break
        return index


def solve_on(basis: Array, weights: Array, scores: Array) -> Array:
    """For each row of ``weights`` and ``scores``, B (B'WB)^-1 B's on a well conditioned basis B."""
    p = basis.shape[1]
    if len(weights) > p and basis.size * p <= 2**24:  # one product serves every fit
        grams = (weights @ (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)).reshape(
            -1, p, p
        )
    else:
        grams = np.array([basis.T @ (basis * w[:, None]) for w in weights])
    grams += np.eye(p) * (1e-13 * np.einsum("bii->b", grams) + 1e-300)[:, None, None]
    return np.linalg.solve(grams, (scores @ basis)[:, :, None])[:, :, 0] @ basis.T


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
        slope, variance = likelihood.slope(moments.index.T), likelihood.variance(q)
    elif moments.classes is not None:
        slope = variance = np.maximum(q * (1 - q), _TINY)
    else:
        variance = np.ones(q.shape) if moments.precision is None else 1 / moments.precision
        slope = np.abs(q) if moments.power else 1.0
    return weights * slope**2 / variance, weights * slope * moments.residuals / variance
