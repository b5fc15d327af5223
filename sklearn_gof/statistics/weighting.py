"""Means under inverse-probability weights, and their influence functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..fitted import ClassModel
from ..inputs import check_real
from ..numerics import Array


@dataclass(frozen=True)
class Weighting:
    """Each class's probabilities and indicators (n_classes, n_rows), and the rows kept."""

    model: ClassModel
    probabilities: Array
    chosen: Array
    kept: Array

    @classmethod
    def of(cls, model: Any, trim: Any) -> "Weighting":
        """Keep the rows in which every class has a probability of at least ``trim``."""
        q = model.fitted
        q = np.vstack([1 - q, q]) if len(q) == 1 else q
        chosen = model.sample.y == model.classes[:, None]
        if trim:
            check_real("trim", trim, 0, 1 / len(q))
        kept = q.min(axis=0) >= (trim or 0.0)
        if (q[chosen & kept] < 1e-12).any():
            raise ValueError(
                "A row's own class has a fitted probability of zero, so its weight is infinite. "
                "Pass trim=0.01, say."
            )
        return cls(model, q, chosen, kept)

    def mean(
        self, values: Array, position: int, target: int | None = None
    ) -> tuple[Array, Array, Array]:
        """The normalised weighted mean of ``values`` (m, n_rows) among one class.

        The class is reweighted to look like everyone, or like the class ``target``.

        Returns
        -------
        The means (m,); the influence of each row on them (m, n_rows), allowing for the estimated
        probabilities; and how they would move in one scoring step (m,).
        """
        q, rows = np.maximum(self.probabilities, 1e-300), self.chosen[position] & self.kept
        weights = np.zeros(q.shape[1])
        weights[rows] = (1.0 if target is None else q[target, rows]) / q[position, rows]
        weights *= self.model.sample.unit_weights
        if not weights.any():
            raise ValueError("A class has no rows left to weight. Lower trim, or use more rows.")
        weights /= weights.sum()
        means = values @ weights
        terms = (values - means[:, None]) * weights

        # The derivative of the means with respect to each probability, per unit of weight.
        slopes = np.zeros((len(q), *values.shape))
        scaled = np.divide(
            terms, self.model.sample.unit_weights, out=np.zeros(terms.shape), where=weights > 0
        )
        slopes[position] -= scaled / q[position]
        if target is not None:
            slopes[target] += scaled / q[target]
        if len(self.model.fitted) == 1:
            slopes = slopes[1:] - slopes[:1]
        through_fit = slopes - self.model.projection.adjoint(slopes.copy())
        residuals = self.model.residuals * self.model.sample.unit_weights
        estimated = np.einsum("tmi,ti->mi", through_fit, residuals)
        return means, terms + estimated, estimated.sum(axis=1)

    def covariance(self, influence: Array) -> Array:
        """The variance of estimates with these influences, robust to clusters."""
        sample = self.model.sample
        shares = sample.copies / sample.size
        terms = self.model.dependence.unit_sums(
            (influence - influence.sum(axis=1, keepdims=True) * shares).T
        )
        return terms.T @ terms
