"""The numbers behind the pictures of a distribution, with bands that allow for its estimates."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..core.inputs import is_whole
from ..core.numerics import Array, Rows
from ..core.result import SpecificationResult
from .statistic import DistributionCheck, jump


def _half_widths(sums: list[Array], alpha: float) -> Array:
    """A band that holds all the sums at once. It does not close where their spread vanishes."""
    values = np.hstack(sums)
    shape = np.sqrt(np.mean(values[1:] ** 2, axis=0) + 1)
    largest = SpecificationResult.from_draws(np.abs(values / shape).max(axis=1))
    return largest.critical_value(alpha) * shape


def rootogram(check: DistributionCheck, alpha: float, n_bars: int = 50) -> tuple[Array, ...]:
    """Each bar's largest value, its observed and expected rows, and the band's half-width."""
    low, high = np.quantile(check.y, [0.002, 0.995], method="nearest")
    edges = np.linspace(low, max(high, low + 1e-9), n_bars)
    if is_whole(check.y):
        step = max(1, np.ceil((high - low) / n_bars))
        edges = np.arange(low, high + 2 * step, step)
    limits = np.concatenate([[-np.inf], edges[:-1], [np.inf]])

    def chances(distribution: Any, n_rows: int) -> Iterator[Array]:
        below = np.zeros(n_rows)
        for edge in edges[:-1]:
            yield (upper := distribution.cdf(np.full(n_rows, edge))) - below
            below = upper
        yield 1 - below

    def functions(distribution: Any, rows: Rows, y: Array) -> Iterator[Array]:
        for k, chance in enumerate(chances(distribution, y.shape[1])):
            yield ((y > limits[k]) & (y <= limits[k + 1])) - chance

    band = _half_widths(check.simulation().sums(functions, [None] * edges.size), alpha)
    expected = [
        c @ check.weights for c in chances(check.distribution.at(slice(None)), check.y.size)
    ]
    observed = np.bincount(np.searchsorted(edges[:-1], check.y), check.weights, edges.size)
    return edges, observed, np.array(expected), band


def quantile_residual_band(check: DistributionCheck, alpha: float) -> tuple[Array, ...]:
    """Some residuals, the normal quantile of the share of rows below each, and a band for it."""
    n = check.y.size
    residuals = np.linspace(-1, 1, 41) * min(-ndtri(0.5 / n), 3.5)
    shares = ndtr(residuals)

    def functions(distribution: Any, rows: Rows, y: Array) -> Iterator[Array]:
        upper, mass = jump(distribution, y)
        return (((t - upper) / np.maximum(mass, 1e-300) + 1).clip(0, 1) - t for t in shares)

    sums = check.simulation().sums(functions, [None] * shares.size)
    seen, band = np.array([s[0, 0] for s in sums]) / n, _half_widths(sums, alpha) / n
    return residuals, *(ndtri((shares + v).clip(0.2 / n, 1 - 0.2 / n)) for v in (seen, -band, band))
