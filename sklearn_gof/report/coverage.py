"""How often prediction intervals cover the outcome, over all rows."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..adapters import GivenPredictions
from ..inputs import Sample

# Split-conformal intervals miss their level by the luck of their calibration rows. The verdict
# allows for as few as this, so only a gross miss counts against them.
_CALIBRATION_ROWS = 100


@dataclass(frozen=True)
class Coverage:
    """The intervals' coverage over all rows.

    Attributes
    ----------
    nominal, observed : float
    interval : (float, float)
        For the observed coverage.
    below, above : float
        The shares of the outcomes that miss on each side.
    statistic, pvalue : float
        For a miss beyond the luck of these rows and of 100 calibration rows.
    """

    nominal: float
    observed: float
    interval: tuple[float, float]
    below: float
    above: float
    statistic: float
    pvalue: float

    @classmethod
    def of(cls, model: GivenPredictions, sample: Sample, alpha: float) -> "Coverage":
        """Wilson's interval, at the number of independent rows that the sample is worth."""
        assert model.bounds is not None and model.outcome is not None
        nominal, weights = float(model.claim.levels), sample.unit_weights / len(sample)
        below, above = (
            weights @ (model.outcome < model.bounds[:, 0]),
            weights @ (model.outcome > model.bounds[:, 1]),
        )
        rate, z = float(model.values[0, 1]), ndtri(1 - alpha / 2)
        variance = np.sum(sample.cluster_sums(weights * (sample.y - rate)) ** 2)
        n = rate * (1 - rate) / variance if variance > 1e-20 else sample.size
        centre, margin = n * rate + z**2 / 2, z * np.sqrt(n * rate * (1 - rate) + z**2 / 4)
        low, high = (centre - margin) / (n + z**2), (centre + margin) / (n + z**2)
        # On the arcsine scale a share's variance does not depend on it.
        miss = 2 * abs(np.arcsin(np.sqrt(min(rate, 1))) - np.arcsin(np.sqrt(nominal)))
        statistic = float(miss / np.sqrt(1 / n + 1 / _CALIBRATION_ROWS))
        return cls(
            nominal,
            rate,
            (float(low), float(high)),
            float(below),
            float(above),
            statistic,
            float(2 * ndtr(-statistic)),
        )
