"""Whether residuals (n_outputs, n_rows) are shared within levels, or alike in time or space."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..numerics import Array
from .places import Places
from .timeline import Timeline


class Evidence(NamedTuple):
    """The log of a p-value for independence, the correlation within a level or at lag one, and
    the size of the clearest one.
    """

    log_pvalue: float = 0.0
    correlation: float = 0.0
    largest: float = 0.0


def sharing(errors: Array, labels: Array, trimmed: float = 0.0) -> Evidence:
    """The products of residuals within levels, less this share of the levels that have most.

    Their variance is the larger of its robust estimate and that under equal variances, and the
    p-value comes from the chi-square distribution with their skewness (Pearson, 1959).
    """
    sizes, errors = np.bincount(labels).clip(min=1), errors - errors.mean(axis=1, keepdims=True)
    first, second, fourth = (
        np.array([np.bincount(labels, e**k) for e in errors]) for k in (1, 2, 4)
    )
    products, variances = (first**2 - second) / sizes, np.mean(errors**2, axis=1, keepdims=True)
    spread = np.maximum((second**2 - fourth) / sizes**2, variances**2 * (1 - 1 / sizes)).sum(axis=0)
    kept = np.argsort(products.sum(axis=0))[: sizes.size - int(np.ceil(trimmed * sizes.size))]
    if sizes.max() < 2 or not (spread := spread[kept]).any():
        return Evidence()
    spread, scale = spread / spread.max(), spread.max()
    # The outputs may move together, so their standard deviations are added.
    z = products[:, kept].sum() / np.sqrt(2 * len(errors) * spread.sum() * scale)
    df = spread.sum() ** 3 / np.sum(spread**1.5) ** 2
    log = max(stats.chi2.logsf(df + z * np.sqrt(2 * df), df), -745.0)
    correlation = products.sum() / (variances.sum() * np.sum(sizes - 1))
    return Evidence(float(log), float(correlation), float(correlation))


def serial_correlation(errors: Array, timeline: Timeline) -> Evidence:
    """The largest autocorrelation, by Bonferroni's bound with a third of the level for lag one, and
    a third for the first eight lags together, in which a weak and long memory shows.
    """
    if timeline.depth.max() < 3 or not errors.any():
        return Evidence()

    errors = errors - errors.mean(axis=1, keepdims=True)
    values = timeline.means(errors) * np.sqrt(timeline.sizes)
    products, squares = timeline.lagged_products(values), np.mean(values**2, axis=0)[None]
    n_pairs = timeline.lagged_products(np.ones(squares.shape)).round().clip(min=1)
    variances = np.maximum(timeline.lagged_products(squares), n_pairs * squares.mean() ** 2)
    variances *= len(values) ** 2
    pooled = (weights := 0.75 ** np.arange(products[:8].size)) @ products[:8]
    pooled = np.log(3) + special.log_ndtr(-pooled / np.sqrt(weights**2 @ variances[:8] + 1e-300))
    logs = np.log(6) + special.log_ndtr(-np.abs(products) / np.sqrt(variances + 1e-300))
    logs[1:] += np.log(logs.size)
    means, later = timeline.means(errors), np.flatnonzero(timeline.depth)
    now, then = means[:, later], means[:, later - 1]
    lag_one = 2 * np.sum(now * then) / (np.sum(now**2 + then**2) + 1e-300)
    largest = np.abs(products / n_pairs)[logs.argmin()] / (len(values) * squares.mean() + 1e-300)
    return Evidence(min(float(logs.min()), float(pooled), 0.0), float(lag_one), float(largest))


def nearness(errors: Array, places: Places) -> Evidence:
    """The products of each place's residual with those of its three nearest earlier places."""
    errors = errors - errors.mean(axis=1, keepdims=True)
    values, near = places.means(errors) * np.sqrt(places.sizes), places.nearest_earlier(3)
    if not (values.any() and (n_pairs := np.sum(near >= 0))):
        return Evidence()
    products, variance = values * np.sum(values[:, near] * (near >= 0), axis=2), np.mean(values**2)
    spread = max(np.sum(products.sum(axis=0) ** 2), n_pairs * (len(values) * variance) ** 2)
    correlation = float(products.sum() / (n_pairs * len(values) * variance))
    log = float(special.log_ndtr(-products.sum() / np.sqrt(spread)))
    return Evidence(log, correlation, correlation)
