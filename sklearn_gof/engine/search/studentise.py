"""From a term's sums to t statistics that the data and the draws share a law of."""

from dataclasses import dataclass

import numpy as np

from ...bootstrap import LevelSums, MultiplierDraws, OutcomeDraws, Summer
from ...inputs import Sample
from ...moments import Moments, QuantileMoments
from ...numerics import Array
from ..resampling import Resampling
from ..small_samples import FROM_MODEL, event_noise

# A term with less than this share of its variance left after projection is in the model.
_ALREADY_MODELLED = 0.01
# The move towards the model's variance is held to so many standard errors, in case it is wrong.
_MOST_ERRORS = 2.0
# Against signs, whose sums have short tails, the usual share rejects too seldom in the stress
# study.
_FROM_MODEL_WITH_SIGNS = 0.4


@dataclass(frozen=True)
class Noise:
    """The model's variance of each residual and of its square, by level and row."""

    variance: Array
    of_square: Array

    @classmethod
    def of(
        cls, moments: Moments, sample: Sample, resampling: Resampling, spread: Array | float = 1.0
    ) -> "Noise":
        """On the scale of the draws. ``spread`` multiplies a regressor's variance function."""
        weights, squares = sample.unit_weights, resampling.multipliers.scale**2
        if moments.classes is None and not isinstance(moments, QuantileMoments):
            shape = (
                weights**2
                / sample.copies
                * spread
                / (1.0 if moments.precision is None else moments.precision)
            )
            variance = shape * (
                squares.sum(axis=1, keepdims=True) / shape.sum(axis=-1, keepdims=True)
            )
            kurtosis = (squares**2).sum(axis=1) / (variance**2).sum(axis=1).clip(min=1e-300)
            return cls(variance, variance**2 * np.maximum(kurtosis - 1, 2.0)[:, None])
        variance, jump = event_noise(moments, sample)
        unit = (resampling.unit * np.ones(len(variance)))[:, None] ** 2
        return cls(variance * unit, variance * (jump * unit) ** 2)


class Studentiser:
    """Measures each term against its own spread among the draws."""

    def __init__(self, summer: Summer, noise: Noise) -> None:
        self.summer = summer
        self.variance, self.of_square = (
            (values[:, summer.pilot] * summer.pilot_weights).astype(np.float32)
            for values in (noise.variance, noise.of_square)
        )

    def __call__(self, sums: LevelSums) -> tuple[Array, Array]:
        """The data's |t| for each term, and each draw's largest."""
        squares = np.square(values := sums.whole(), out=values)
        n_draws, drawn = sums.n_draws, squares[1:].sum(axis=0)
        seen = drawn / n_draws
        whole = self.variance[sums.level] @ np.square(sums.pilot)
        variance = self._variance(sums, seen, whole)
        free = (seen > 0) & (variance > _ALREADY_MODELLED * whole)
        # Each vector is measured against all the others, so the data and the draws are alike.
        squares[1:] *= np.divide(1, drawn + squares[0], out=np.zeros_like(drawn), where=free)
        share = squares[1:].max(axis=1).clip(max=1 - 1e-6)
        observed = np.divide(squares[0], variance, out=np.zeros_like(drawn), where=free)
        return np.sqrt(observed), np.sqrt(n_draws * share / (1 - share))

    def _variance(self, sums: LevelSums, seen: Array, whole: Array) -> Array:
        """The variance for the data. Outcomes drawn from the model already have its skewness."""
        summer, t = self.summer, sums.level
        if isinstance(summer.draws, OutcomeDraws):
            return seen
        features, left_over = sums.pilot, np.ones(1)
        if summer.projection is not None and summer.rank:
            left, right = summer.pilot_factors(t)
            loadings = left @ features if sums.loadings is None else sums.loadings
            if summer.projection.is_coupled:
                explained = np.square(loadings).sum(axis=0)
                total = (
                    summer.projection.class_variance(t, summer.pilot) * summer.pilot_weights
                ) @ np.square(features)
                left_over = (1 - explained / total.clip(min=1e-30)).clip(0, 1)
            else:
                features = features - right @ loadings
        squares = np.square(features)
        expected = self.variance[t] @ squares * left_over
        limit = (
            _MOST_ERRORS * np.sqrt(self.of_square[t] @ np.square(squares, out=squares)) * left_over
        )
        signs = (
            isinstance(summer.draws, MultiplierDraws) and summer.draws.multiplier == "rademacher"
        )
        move = ((_FROM_MODEL_WITH_SIGNS if signs else FROM_MODEL) * (expected - seen)).clip(
            -limit, limit
        )
        return np.where(expected > _ALREADY_MODELLED * whole, seen + move, 0.0)
