"""An autoregression of the errors: short lags by Burg's recursion, and then seasonal ones."""

import math
from collections.abc import Iterable
from functools import reduce
from operator import matmul
from typing import Any

import numpy as np
from scipy import fft, signal, sparse
from scipy.linalg.blas import drotm

from ..numerics import Array
from .timeline import Filter, Timeline

# The moving-average coefficients that an ARMA(1, 1) is tried with.
_THETAS = np.arange(0.2, 0.85, 0.1)
_MOST_SEASONS = 3


def fit_autoregression(
    timeline: Timeline, errors: Array, forward: bool = False, noisy: bool = False
) -> Filter | None:
    """The filter for errors (k, n_rows) of mean zero, or None if they pass for uncorrelated.

    A season repeats the chance patterns of its first turn, which then pass for short lags. So those
    are fitted again to what each seasonal lag leaves.
    """
    values, size = timeline.means(errors), timeline.depth.size
    seasons, product = list[Any](), np.ones(1)
    while True:
        reflections, n_params = _reflections(values, timeline.depth, noisy)
        polynomials, scales = _levinson(reflections)
        matrix = _banded(timeline, polynomials, scales, forward)
        season = _season(timeline, (matrix @ values.T).T)
        if season is None or len(seasons) == _MOST_SEASONS:
            break
        lag, coefficient, later, earlier = season
        pairs = (earlier, later) if forward else (later, earlier)
        # A cell with no such lag keeps its whole variance, so is scaled down to the others'.
        diagonal = np.full(size, np.sqrt(max(1 - coefficient**2, 1e-6)))
        diagonal[pairs[0]] = 1.0
        shift = sparse.csr_matrix((np.full(later.size, coefficient), pairs), (size, size))
        seasons.insert(0, sparse.diags(diagonal) - shift)
        values = (seasons[0] @ values.T).T
        product = np.convolve(product, np.r_[1, np.zeros(lag - 1), -coefficient])
    if not (n_params := n_params + len(seasons)):
        return None
    matrix, polynomial = reduce(matmul, seasons, matrix), np.convolve(polynomials[-1], product)
    return Filter(timeline, matrix, polynomial, n_params, forward)


def _reflections(values: Array, depth: Array, noisy: bool) -> tuple[Array, int]:
    """The partial autocorrelations that Akaike's criterion picks, and their number of parameters.

    Noise added to a slow process gives a long tail of small lags, which the criterion would cut
    off. So an ARMA(1, 1) is tried too. Classes and counts are ``noisy`` by their nature, and for
    them the longest memory is taken among the fits that the data can hardly tell apart.
    """
    most = int(min(10 * np.log10(depth.size), 30, (depth.max() + 1) // 3))
    best, gain = _burg(values, depth, most)
    if not best.size or most <= 10:
        return best, best.size
    places: Any = np.arange(depth.size) + most * np.cumsum(depth == 0)  # the series lie apart
    spaced = np.zeros((len(values), places[-1] + 1))
    spaced[:, places] = values
    places = slice(most, None) if depth[1:].all() else places
    rivals, total = [], np.vdot(values, values)
    for theta in _THETAS:
        summed = np.ascontiguousarray(signal.lfilter([1.0], [1.0, -theta], spaced)[:, places])
        short, own = _burg(summed, depth, 1)
        own -= 2 * (not noisy) + depth.size * np.log(np.vdot(summed, summed) / total)
        if short.size:
            rivals.append((own, np.append(1, (theta - short[0]) * theta ** np.arange(most))))
    least = max([gain, *(own for own, _ in rivals)]) - 2 * noisy - 1e-9
    near = [(best, best.size)] * int(gain > least)
    near += [(_step_down(polynomial), 2) for own, polynomial in rivals if own > least]
    return max(near, key=lambda rival: np.sum(np.arctanh(rival[0])))


def _burg(values: Array, depth: Array, most: int) -> tuple[Array, float]:
    """Partial autocorrelations up to the best order, and what they gain in the criterion."""
    # The rows lie end to end. ``behind`` is a view that slides one place on at each order.
    ahead, store = values.astype(float, order="C").ravel(), np.append(np.zeros(most), values)
    found, gains = [], [0.0]
    early = np.flatnonzero(depth < most)
    early = early[np.argsort(depth[early], kind="stable")]
    counts = np.searchsorted(depth[early], np.arange(1, most + 1)).tolist()
    early = (early[:, None] + depth.size * np.arange(len(values))).ravel()
    for order, count in enumerate(counts, 1):
        behind, unknown = store[most - order : -order], early[: count * len(values)]
        ahead[unknown] = behind[unknown] = 0
        total = ahead @ ahead + behind @ behind
        found.append(r := min(max(2 * float(ahead @ behind) / (total or 1), -0.999), 0.999))
        gains.append(gains[-1] - (depth.size - count) * math.log1p(-r * r) - 2)
        if order < most:  # each less r times the other, in place and in one pass
            drotm(ahead, behind, [0, 1, -r, -r, 1], overwrite_x=True, overwrite_y=True)
    return np.array(found[: int(np.argmax(gains))]), max(gains)


def _step_down(polynomial: Array) -> Array:
    """The partial autocorrelations of a stationary autoregression."""
    found = []
    while polynomial.size > 1:
        found.append(r := -polynomial[-1])
        polynomial = ((polynomial + r * polynomial[::-1]) / (1 - r**2))[:-1]
    return np.array(found[::-1])


def _levinson(reflections: Array) -> tuple[Array, Array]:
    """Row m of the first is the polynomial of order m, and the second evens out their variances."""
    polynomials = np.zeros((reflections.size + 1,) * 2)
    polynomials[:, 0] = 1
    for m, reflection in enumerate(reflections, 1):
        polynomials[m, 1 : m + 1] = (
            polynomials[m - 1, 1 : m + 1] - reflection * polynomials[m - 1, m - 1 :: -1]
        )
    variances = np.append(1, np.cumprod(1 - reflections**2))
    return polynomials, np.sqrt(variances[-1] / variances)


def _banded(timeline: Timeline, polynomials: Array, scales: Array, forward: bool) -> Any:
    """At the start of a series a cell uses the lags that it has (Prais and Winsten, 1954)."""
    own, depth = np.arange(timeline.depth.size), timeline.depth
    if forward:
        depth = np.searchsorted(own - depth, own - depth, "right") - 1 - own
    orders, lags = np.minimum(depth, scales.size - 1), np.arange(scales.size)
    others = (own[:, None] + (lags if forward else -lags)).clip(0, own.size - 1)
    entries = (
        (polynomials * scales[:, None])[orders].ravel(),
        others.ravel(),
        np.arange(own.size + 1) * lags.size,
    )
    return sparse.csr_matrix(entries, (own.size, own.size))


def _season(timeline: Timeline, values: Array) -> tuple[int, float, Array, Array] | None:
    """A lag whose correlation is beyond chance, that correlation, and its pairs of cells."""
    products, variances = (timeline.lagged_products(v) for v in (values, values**2))
    if not variances.any():
        return None
    squares = products**2 / np.maximum(variances, 1e-9 * variances.max())
    if squares.max() < 2 * np.log(squares.size) + 6:
        return None
    earlier = timeline.earlier(lag := int(squares.argmax()) + 1)
    later = np.flatnonzero((earlier >= 0) & (timeline.steps - timeline.steps[earlier] == lag))
    now, then = values[:, later], values[:, earlier[later]]
    return lag, float(2 * np.sum(now * then) / np.sum(now**2 + then**2)), later, earlier[later]


def _correlation_sizes(polynomial: Array) -> Array:
    """The absolute autocorrelations of an autoregression, from lag 0."""
    response = signal.lfilter([1.0], polynomial, np.eye(1, 2048)[0])
    sizes = np.abs(fft.irfft(np.abs(fft.rfft(response, 4096)) ** 2)[:2048])
    return sizes / sizes[0]


def mean_lag(polynomial: Array) -> float:
    """The lag, averaged over the sizes of the autocorrelations.

    Runs of m rows that are taken as independent miss about this over m of a sum's variance.
    """
    sizes = _correlation_sizes(polynomial)
    return float(2 * sizes @ np.arange(sizes.size) / (2 * sizes.sum() - 1))


def unwhitened_share(fitted: Filter, errors: Array, terms: Iterable[Array], even: bool) -> float:
    """The largest share of the variance of a term's filtered sum that lies between its rows.

    One filter suits every row only if the errors (k, n_rows) are on one scale. Where their true
    scale follows X, a term's products with the innovations keep a part of the earlier errors. That
    part adds up over the errors' whole memory, and with the innovations that it is made of.

    If nothing has made their scale follow X, they are ``even``, and two standard errors are taken
    from each correlation with the past, since chance alone would give the largest about that.
    """
    innovations, cells, largest = fitted(errors.T).T, fitted.cells, 0.0
    gain = np.sqrt(2 * _correlation_sizes(fitted.polynomial).sum() - 1)
    parts = np.stack([_of_length_one(cells.means(v)) for v in (innovations, errors - innovations)])
    chance = even * 2 / np.sqrt(parts.shape[-1])  # two standard errors of a correlation
    for batch in terms:
        batch = batch if fitted.forward else fitted(batch)
        for t, own in enumerate(innovations):
            new, past = np.abs(parts[:, t] @ _of_length_one(cells.means(batch.T * own)).T)
            past = np.maximum(past - chance, 0)
            largest = max(largest, np.max(past**2 * (gain**2 - 1) + 2 * gain * new * past))
    return largest / (1 + largest)


def _of_length_one(rows: Array) -> Array:
    return rows / np.sqrt(np.einsum("ij,ij->i", rows, rows) + 1e-300)[:, None]
