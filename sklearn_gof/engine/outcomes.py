"""What a model predicted for each row and what was observed, with the noise between them."""

from dataclasses import dataclass, replace

import numpy as np

from ..bootstrap import Draws, MultiplierDraws, OutcomeDraws, QuantileDraws
from ..inputs import Sample
from ..kernels import Columns
from ..moments import Moments, QuantileMoments
from ..numerics import Array
from .precision import learn_spread


@dataclass(frozen=True)
class Outcomes:
    """Arrays of shape (n_levels, n_rows), for the model as it is fitted.

    For a quantile, the event is that y is at or below it. ``errors`` is observed - predicted,
    weighted. ``variance`` is what the model expects of its square, and ``squares`` is what it is.
    """

    predicted: Array
    observed: Array
    errors: Array
    variance: Array
    squares: Array
    draws: Draws
    multipliers: MultiplierDraws

    @classmethod
    def of(cls, moments: Moments, sample: Sample, columns: Columns, seed: int) -> "Outcomes":
        """``columns`` are those that a regressor's noise may vary with."""
        quantile, q, weights = (
            isinstance(moments, QuantileMoments),
            moments.fitted,
            sample.unit_weights,
        )
        residuals = -moments.residuals if quantile else moments.residuals
        errors = weights * residuals
        scale, events = errors / np.sqrt(sample.copies), quantile or moments.classes is not None
        variance = np.broadcast_to(weights**2 / sample.copies, q.shape)
        if events:
            variance = variance * q * (1 - q)
        else:
            spread = learn_spread(moments, sample, columns, seed)
            variance = variance * (1.0 if spread is None else spread)
            variance /= 1.0 if moments.precision is None else moments.precision
            variance *= ((scale**2).sum(axis=1) / variance.sum(axis=1))[:, None]
        name = "rademacher" if sample.counts is None else "normal"
        draws: Draws = (multipliers := MultiplierDraws(scale, sample.units, seed, name))
        if events and sample.groups is None and sample.fit_weights is None:
            kind = QuantileDraws if quantile else OutcomeDraws
            draws = kind(np.full(q.shape, -1.0 if quantile else 1.0), sample.units, seed, q)
        return cls(q, q + residuals, errors, variance, scale**2, draws, multipliers)

    def correlation(self, sample: Sample) -> Array:
        """For each level, that of two errors in a cluster. Each row has about the same say."""
        sizes = np.bincount(sample.units).clip(min=1)
        seen, most = (
            (sample.cluster_sums(v.T) ** 2 - sample.cluster_sums(v.T**2))[: sizes.size].T
            @ (1 / sizes)
            for v in (self.errors, np.sqrt(self.variance))
        )
        return np.divide(seen, most, out=np.zeros(seen.shape), where=most > 0).clip(0, 1)

    def divided(self, unit: Array) -> "Outcomes":
        """The noise in a unit for each level, so that its squares fit in single precision."""
        unit = unit[:, None]
        multipliers = replace(self.multipliers, scale=self.multipliers.scale / unit)
        return replace(
            self,
            errors=self.errors / unit,
            variance=self.variance / unit**2,
            squares=self.squares / unit**2,
            draws=self.draws if isinstance(self.draws, OutcomeDraws) else multipliers,
            multipliers=multipliers,
        )
