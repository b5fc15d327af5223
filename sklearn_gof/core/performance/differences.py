"""Which of several models cannot be told from the best, given each row's loss under each.

The intervals hold for all pairs at once, so they also hold for the pairs with the model that
happened to come first. The critical value is that of the largest studentised difference, as in the
model confidence set of Hansen, Lunde and Nason (2011) and in Lei (2020).

Between nested models that are nearly equal, the rows' differences shrink with the estimates of the
added coefficients, and understate the variance (Shi, 2015). So that of what one coefficient gains
by chance, a chi-square term, is added.
"""

from typing import NamedTuple

import numpy as np

from ..dependence import dependence_of
from ..inputs import Sample, generator
from ..numerics import Array

_DRAWS = 10_000


class Differences(NamedTuple):
    """Each model's mean loss, that less the least, and the ends of the interval for that."""

    loss: Array
    difference: Array
    low: Array
    high: Array

    @property
    def in_best_set(self) -> Array:
        """Whether each interval reaches zero, up to rounding."""
        return self.low <= 1e-9 * np.abs(self.loss).min()


def loss_differences(
    losses: Array, sample: Sample, alpha: float, seed: int, dispersion: float | None = None
) -> Differences:
    """From the losses (n_models, n_rows) on the rows of this sample.

    ``dispersion`` is the total loss that a useless coefficient gains on average. By default it is
    the mean loss, as for a squared error.
    """
    weights = sample.unit_weights
    means = losses @ weights / weights.size
    gaps = losses - losses[means.argmin()]
    difference = gaps @ weights / weights.size
    gaps = (gaps - difference[:, None]) * weights / weights.size
    varying = gaps[gaps.any(axis=1)]
    if not varying.size:
        return Differences(means, difference, difference, difference)
    dependence = dependence_of(sample).given(lambda: varying / varying.std(axis=1, keepdims=True))
    sums = dependence.unit_sums(gaps.T)
    df = max(dependence.n_units - 1, 1)
    root = np.linalg.qr(sums, mode="r") * np.sqrt(1 + 1 / df)

    rng, largest = generator(seed, "differences"), np.zeros(_DRAWS)
    noise = rng.standard_normal((_DRAWS, len(root)))
    for j in range(1, len(means)):
        pairs = root[:, :j] - root[:, [j]]
        pairs /= np.linalg.norm(pairs, axis=0) + 1e-300
        largest = np.maximum(largest, np.abs(noise @ pairs).max(axis=1))
    largest /= np.sqrt(rng.chisquare(df, _DRAWS) / df)  # the variances are estimated too
    chance = 2 * ((means.min() if dispersion is None else dispersion) / sample.size) ** 2
    errors = np.sqrt(np.sum(root**2, axis=0) + chance * gaps.any(axis=1))
    margin = np.quantile(largest, 1 - alpha) * errors
    return Differences(means, difference, difference - margin, difference + margin)
