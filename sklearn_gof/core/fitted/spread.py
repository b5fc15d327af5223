"""How the spread of y about its quantiles changes from row to row, whatever its tails."""

import numpy as np

from ..numerics import Array, orthonormalizer
from ..terms import has_long_tail
from .selection import Regression, select_columns

#: The spread under a long tail has settled after so many passes.
PASSES = 3


def linear_spread(errors: Array, gradient: Array, n_passes: int = 1) -> Array:
    """The size of the errors as a linear function of the gradient, over its median.

    One bandwidth flattens the density where y varies little, and the test then over-rejects.
    Each pass weights the rows by the one before, which a long tail needs.
    """
    sizes, spread = np.abs(errors - np.median(errors)), np.ones(errors.size)
    for _ in range(n_passes):
        design, ratios = np.column_stack([1 / spread, gradient / spread[:, None]]), sizes / spread
        basis = design @ orthonormalizer([design], design.shape[1])
        spread = spread * (basis @ (ratios.clip(max=np.quantile(ratios, 0.95)) @ basis))
        if not (typical := np.median(spread)) > 0:
            return np.ones(errors.size)
        spread = np.maximum(spread / typical, 0.1)
    return spread


def power_spread(errors: Array, gradient: Array, linear: Array) -> Array:
    """The same as a product of powers, of up to four among ``linear`` and the long-tailed columns.

    A line needs a floor to stay positive, and so misses rows that are many times quieter than
    the median one. A regression of the errors' log sizes follows them down.
    """
    sizes = np.abs(errors)
    off_fit = sizes > 1e-9 * np.median(sizes)
    if not off_fit.any():
        return linear
    columns = (own for own in np.abs(gradient.T) if own.any() and has_long_tail(own[own > 0]))
    logs = np.log([linear, *(own.clip(min=own[own > 0].min()) for own in columns)]).T
    logs -= logs[off_fit].mean(axis=0)
    y = np.log(sizes[off_fit])
    y -= y.mean()

    def fitted(chosen: list[int]) -> Array:
        return logs[:, chosen] @ np.linalg.lstsq(logs[off_fit][:, chosen], y, rcond=None)[0]

    start = Regression.of(y, np.var(y - fitted([0])[off_fit]) + 1e-300)
    fit = fitted(select_columns(start, logs[off_fit], 2 * np.log(logs.shape[1]) + 6, 4)[0])
    # Rows that lie on the fit are extrapolated to, though no further than the sizes range.
    return np.exp((fit - np.median(fit)).clip(-np.ptp(y), np.ptp(y)))


def long_tailed_spread(errors: Array, gradient: Array) -> Array | None:
    """The first of those two that has a long tail, if either does."""
    if not has_long_tail(spread := linear_spread(errors, gradient, PASSES)):
        spread = power_spread(errors, gradient, spread)
    return spread if has_long_tail(spread) else None
