"""Means under inverse-probability weights, and their influence functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bootstrap import Projection
from ..inputs import Sample, check_real
from ..moments import Moments
from ..numerics import Array
from .best_fit import likelihood_projection


@dataclass(frozen=True)
class Weighting:
    """Each class's probabilities and indicators (n_classes, n_rows), and the rows kept."""

    moments: Moments
    sample: Sample
    projection: Projection
    probabilities: Array
    chosen: Array
    kept: Array

    @classmethod
    def of(cls, moments: Moments, sample: Sample, trim: Any) -> "Weighting":
        """Keep the rows in which every class has a probability of at least ``trim``."""
        assert moments.classes is not None
        q = moments.fitted
        q, chosen = (
            np.vstack([1 - q, q]) if len(q) == 1 else q,
            sample.y == moments.classes[:, None],
        )
        if trim:
            check_real("trim", trim, 0, 1 / len(q))
        kept = q.min(axis=0) >= (trim or 0.0)
        if (q[chosen & kept] < 1e-12).any():
            raise ValueError(
                "A row's own class has a fitted probability of zero, so its weight is infinite. "
                "Pass trim=0.01, say."
            )
        return cls(moments, sample, likelihood_projection(moments, sample), q, chosen, kept)

    def mean(
        self, values: Array, level: int, target: int | None = None
    ) -> tuple[Array, Array, Array]:
        """The normalised weighted mean of ``values`` (m, n_rows) among one class.

        The class is reweighted to look like everyone, or like the class ``target``.

        Returns
        -------
        The means (m,); the influence of each row on them (m, n_rows), allowing for the estimated
        probabilities; and how they would move in one scoring step (m,).
        """
        q, rows = np.maximum(self.probabilities, 1e-300), self.chosen[level] & self.kept
        weights = np.zeros(q.shape[1])
        weights[rows] = (1.0 if target is None else q[target, rows]) / q[level, rows]
        weights *= self.sample.unit_weights
        if not weights.any():
            raise ValueError("A class has no rows left to weight. Lower trim, or use more rows.")
        weights /= weights.sum()
        means = values @ weights
        terms = (values - means[:, None]) * weights

        # The derivative of the means with respect to each probability, per unit of weight.
        slopes = np.zeros((len(q), *values.shape))
        scaled = np.divide(
            terms, self.sample.unit_weights, out=np.zeros(terms.shape), where=weights > 0
        )
        slopes[level] -= scaled / q[level]
        if target is not None:
            slopes[target] += scaled / q[target]
        if len(self.moments.fitted) == 1:
            slopes = slopes[1:] - slopes[:1]
        through_fit = slopes - self.projection.adjoint(slopes.copy())
        residuals = self.moments.residuals * self.sample.unit_weights
        estimated = np.einsum("tmi,ti->mi", through_fit, residuals)
        return means, terms + estimated, estimated.sum(axis=1)

    def covariance(self, influence: Array) -> Array:
        """The variance of estimates with these influences, robust to clusters."""
        sample = self.sample
        shares = (1 if sample.counts is None else sample.counts) / sample.size
        terms = sample.cluster_sums((influence - influence.sum(axis=1, keepdims=True) * shares).T)
        return terms.T @ terms
