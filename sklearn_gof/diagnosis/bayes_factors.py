"""The Bayes factor of a term against the model, in the data and in every draw.

Let a term's scores have principal directions with statistics z, and with shares d of its prior
variance. If the fault has the expected noncentrality s, then with a = s d,

    log Bayes factor = sum(z^2 a / (1 + a) - log(1 + a)) / 2.

That is averaged over a few sizes s. By the Neyman-Pearson lemma, the prior-weighted mean of these
factors has the greatest average power against the catalogue. The draws calibrate it, so the level
does not depend on the prior.
"""

import numpy as np
from scipy.special import logsumexp

from ..core.numerics import Array

#: The noncentralities, or sizes, over which the verdict averages: faint, detectable and plain.
SIZES = np.array([3.0, 10.0, 40.0])
#: The sizes over which terms are ranked. Among small ones alone, a gross fault would go to the
#: term that spreads its prior most evenly, and not to the one that fits it best.
RANKING_SIZES = np.array([3.0, 10.0, 40.0, 300.0, 3e3, 1e5])
#: A term with less than this share of its variance left after projection is in the model. The
#: same share of its strongest direction marks a direction that is rounding noise.
ALREADY_MODELLED = 1e-3
# Single and double precision hold sums of Bayes factors whose logs are up to these.
_LARGEST_SINGLE, _LARGEST_DOUBLE = 60.0, 650.0


def principal_directions(covariances: Array, unprojected: Array) -> tuple[Array, Array]:
    """The directions (n_terms, width, width), each of unit variance, and their shares d.

    ``unprojected`` holds each term's variance before projection. A term that the model contains
    already gets shares of zero.
    """
    if covariances.shape[1] == 1:
        variances, axes = covariances[:, 0].astype(float), np.ones(covariances.shape)
    else:
        variances, axes = np.linalg.eigh(covariances.astype(float))
    is_new = variances.sum(axis=1) > ALREADY_MODELLED * unprojected
    is_used = (variances > ALREADY_MODELLED * variances[:, -1:]) & is_new[:, None]
    variances = np.where(is_used, variances, 0.0)
    scales = np.where(is_used, variances, np.inf) ** -0.5
    shares = variances / variances.sum(axis=1, keepdims=True).clip(min=1e-300)
    return (axes * scales[:, None]).transpose(0, 2, 1), shares


def _by_size(shares: Array, squares: Array, sizes: Array) -> Array:
    """The module's formula at each size, of shape (n_terms, n_sizes, n_vectors)."""
    signal = sizes[:, None] * shares[:, None]
    slopes = (signal / (1 + signal) / 2).astype(squares.dtype)
    logs = slopes * squares if shares.shape[1] == 1 else slopes @ squares
    logs -= (np.log1p(signal).sum(axis=2, keepdims=True) / 2).astype(squares.dtype)
    return logs


def log_bayes_factors(shares: Array, squares: Array, sizes: Array = SIZES) -> Array:
    """For one set of squared statistics (n_terms, width), however large they are."""
    logs = _by_size(shares, squares.astype(float)[:, :, None], sizes)[:, :, 0]
    largest = logs.max(axis=1)
    return largest + np.log(np.exp(logs - largest[:, None]).mean(axis=1))


def bayes_factors(shares: Array, squares: Array) -> Array:
    """For the draws' squared statistics (n_terms, width, n_draws). It is (n_terms, n_draws)."""
    logs = _by_size(shares, squares, SIZES)
    if logs.max(initial=0) > _LARGEST_SINGLE:  # a very rare event was drawn
        logs = np.minimum(logs.astype(float), _LARGEST_DOUBLE)
    return np.exp(logs, out=logs).mean(axis=1)


def log_factors_of_chi_square(totals: Array, n_directions: float, sizes: Array = SIZES) -> Array:
    """For statistics that are chi-square under the model, and a fault that is spread evenly."""
    signal = sizes[:, None] / n_directions
    logs = signal / (1 + signal) * totals - n_directions * np.log1p(signal)
    return logsumexp(logs / 2, axis=0, b=1 / sizes.size)


def as_chi_square(values: Array, n_directions: float) -> Array:
    """A statistic of the data and the draws, given the mean and the variance of a chi-square."""
    spread = values[1:].std() or np.inf
    return n_directions + (values - values[1:].mean()) / spread * np.sqrt(2 * n_directions)
