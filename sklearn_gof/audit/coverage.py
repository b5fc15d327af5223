"""How often prediction intervals cover the outcome, over all rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..core.inputs import Sample
from ..core.numerics import Array
from ..storage import Stored

# Split-conformal intervals miss their level by the luck of their calibration rows. The verdict
# allows for as few as this, so only a gross miss counts against them.
_CALIBRATION_ROWS = 100


@dataclass(frozen=True)
class Coverage(Stored):
    """The intervals' coverage over all rows.

    Attributes
    ----------
    nominal, observed : float
    interval : (float, float)
        For the observed coverage.
    below, above : float
        The shares of the outcomes that miss on each side.
    statistic, pvalue : float
        For a miss beyond the luck of these rows and of 100 calibration rows. The p-value is
        doubled, since this miss has half of the verdict's level.
    """

    nominal: float
    observed: float
    interval: tuple[float, float]
    below: float
    above: float
    statistic: float
    pvalue: float

    @classmethod
    def of(cls, model: Any, sample: Sample, alpha: float) -> "Coverage":
        """Wilson's interval, at the number of independent rows that the sample is worth."""
        nominal, weights = model.nominal, sample.unit_weights / len(sample)
        rate, z = float(model.fitted[0, 0]), ndtri(1 - alpha / 2)
        variance = np.sum(model.dependence.unit_sums(weights * model.residuals[0]) ** 2)
        n = rate * (1 - rate) / variance if variance > 1e-20 else sample.size
        centre, margin = n * rate + z**2 / 2, z * np.sqrt(n * rate * (1 - rate) + z**2 / 4)
        low, high = (centre - margin) / (n + z**2), (centre + margin) / (n + z**2)
        # On the arcsine scale a share's variance does not depend on it.
        miss = 2 * abs(np.arcsin(np.sqrt(min(rate, 1))) - np.arcsin(np.sqrt(nominal)))
        statistic = float(miss / np.sqrt(1 / n + 1 / _CALIBRATION_ROWS))
        pvalue = min(float(2 * 2 * ndtr(-statistic)), 1.0)
        below, above = model.misses(weights)
        return cls(nominal, rate, (float(low), float(high)), below, above, statistic, pvalue)

    def beside_draws(self, n_draws: int, rng: np.random.Generator) -> Array:
        """The statistic, and then evenly spaced quantiles of its null distribution, shuffled."""
        return np.append(self.statistic, -ndtri((rng.permutation(n_draws) + 0.5) / n_draws / 2))
