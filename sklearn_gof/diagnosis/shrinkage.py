"""The ridge fit of uncorrelated columns, whose one prior variance the data set."""

from typing import NamedTuple

import numpy as np

from ..core.numerics import Array

#: What a degree of freedom costs in deviance. It is above the AIC's 2, to favour named terms.
PER_DEGREE = 3.0
# The prior variances that are tried, as the noncentrality that each expects.
_SCALES = np.logspace(0, 9, 28)


class Fit(NamedTuple):
    """Coefficients, the sum of squares that they explain over the dispersion, and their
    effective degrees of freedom.

    A penalised fit also has ``evidence``, which is twice the log of its Bayes factor.
    """

    coefficients: Array
    explained: float
    n_free: float
    evidence: float = 0.0


def deviance_change(explained: Array | float, n_rows: float) -> Array:
    """That from explaining so much, if the dispersion is estimated again from what is left."""
    return n_rows * np.log1p(-np.minimum(np.divide(explained, n_rows), 1 - 1e-4))


def shrunken(scores: Array, variances: Array, n_rows: float) -> Fit:
    """The fit of columns whose scores have these variances, at the greatest marginal likelihood."""
    if not variances.any():
        return Fit(0 * scores, 0.0, 0.0)
    estimates = np.divide(scores, variances, out=0 * scores, where=variances > 0)
    signal = _SCALES[:, None] * variances / variances.sum()
    kept = signal / (1 + signal)
    evidence = -deviance_change(kept @ (scores * estimates), n_rows) - np.log1p(signal).sum(axis=1)
    kept = kept[evidence.argmax()]
    explained = np.sum(kept * (2 - kept) * scores * estimates)
    return Fit(kept * estimates, float(explained), float(kept.sum()), float(evidence.max()))
