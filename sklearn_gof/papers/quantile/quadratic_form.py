"""The quantile statistic as a quadratic form in the multipliers.

At quantile t, equation (21) of Dai, Song and Yang (2024) comes to a_i (P_t (V r_t))_i: the gradient
weights a_i times a weighted least-squares residual of the multiplied rank scores. So each entry
of the matrix (20) is V'MV for one n x n matrix M, however many quantiles there are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, islice
from typing import Any

import numpy as np

from ...core.bootstrap import BlockSums, over_draws
from ...core.dependence import MultiplierDraws
from ...core.fitted import Projection
from ...core.kernels import FeatureMap, Kernel, SketchKernel, quadratic_form
from ...core.numerics import Array, blocks, run_tasks
from ...core.settings import Settings

# The evidence by quantile is given for at most this many bands of neighbouring quantiles.
MAX_BANDS = 9


@dataclass(frozen=True)
class QuantileScores:
    """For each quantile: weighted rank scores, gradient weights (n, n_weights), and a projection.

    Quantiles whose gradient weights are the same share one array.
    """

    residuals: Array
    weights: Sequence[Array]
    projections: Sequence[Projection]

    @property
    def bands(self) -> list[Array]:
        """The quantiles in each band."""
        n_quantiles = len(self.residuals)
        return np.array_split(np.arange(n_quantiles), min(n_quantiles, MAX_BANDS))

    def entries(self, spectral: bool) -> list[list[tuple[int, int]]]:
        """The entries of (20) that are needed, as lists of those to be added together."""
        components = range(self.weights[0].shape[1])
        if spectral:
            return [[pair] for pair in combinations_with_replacement(components, 2)]
        return [[(c, c) for c in components]]


def exact_matrices(
    quantiles: QuantileScores,
    kernel: Kernel,
    draws: MultiplierDraws,
    settings: Settings,
    spectral: bool,
    keeps_diagonal: bool,
) -> Array:
    """The needed entries, of shape (n_entries, n_bands, 1 + n_draws), summed within bands."""
    n_rows = quantiles.residuals.shape[1]
    K = kernel.entries(np.arange(n_rows), np.arange(n_rows))
    shape = len(quantiles.entries(spectral)), len(quantiles.bands)
    forms, values = _band_forms(quantiles, K, spectral), list[Array]()
    # As many forms as fit share one making of the multipliers.
    for some in blocks(shape[0] * shape[1], 4 * K.size, 2**26):
        held, ends = list[Array](), []
        for form in islice(forms, some.stop - some.start):
            # Each row's product with itself is fixed in the data, so is not to vary among draws.
            ends.append((form.sum(), form.trace() * keeps_diagonal))
            np.fill_diagonal(form, form.diagonal() * (not keeps_diagonal))
            half = form.astype(np.float32) / 2  # ample for draws, and twice as fast
            held.append(half + half.T)
        drawn = over_draws(
            partial(_quadratics, held),
            draws.scale,
            draws,
            None,
            settings.n_bootstrap,
            settings.n_jobs,
        )
        values += [
            np.append(whole, own[1:] + fixed)
            for own, (whole, fixed) in zip(drawn, ends, strict=True)
        ]
    return np.reshape(values, (*shape, -1))


def _band_forms(quantiles: QuantileScores, K: Array, spectral: bool) -> Iterator[Array]:
    """The matrix M of each entry, and within that of each band."""
    for pairs in quantiles.entries(spectral):
        first, second = np.array(pairs).T
        shared: Any = None
        for band in quantiles.bands:
            form = np.zeros(K.shape)
            linear = all(quantiles.weights[t] is quantiles.weights[band[0]] for t in band)
            for run in [band] if linear else band[:, None]:
                if quantiles.weights[run[0]] is not shared:
                    shared = quantiles.weights[run[0]]
                    weighted = shared[:, first] @ shared[:, second].T
                    weighted += weighted.T
                    weighted *= K / 2
                form += _form(quantiles, run, weighted)
            yield form


def _form(quantiles: QuantileScores, run: Array, K: Array) -> Array:
    """A matrix M with V'MV the sum over these quantiles of (P(Vr))' K P(Vr)."""
    residuals = quantiles.residuals[run]
    form = residuals.T @ residuals
    form *= K
    factors = [quantiles.projections[t].factors(0, slice(None)) for t in run]
    smoothed = K @ np.hstack([left for left, _ in factors])
    steps, corrections, start = [], [], 0
    for r, (left, right) in zip(residuals, factors, strict=True):
        own, start = smoothed[:, start : start + left.shape[1]], start + left.shape[1]
        steps.append(r[:, None] * right)
        corrections.append(steps[-1] @ (left.T @ own) - 2 * r[:, None] * own)
    form += np.hstack(corrections) @ np.hstack(steps).T
    return form


def _quadratics(forms: list[Array], block: Array) -> list[Array]:
    multipliers = block[0].astype(np.float32)
    return [quadratic_form(form, multipliers) for form in forms]


def sketched_matrices(
    quantiles: QuantileScores,
    kernel: SketchKernel,
    draws: MultiplierDraws,
    settings: Settings,
    spectral: bool,
) -> Array:
    """The same from random features. Each serves one quantile and every gradient weight."""
    n_quantiles, n_weights = len(quantiles.residuals), quantiles.weights[0].shape[1]
    per_level, n_draws = kernel.features.n_features // n_quantiles, settings.n_bootstrap

    def at_level(t: int) -> Array:
        residuals, projection = quantiles.residuals[[t]], quantiles.projections[t]
        base = kernel.features.part(slice(t * per_level, (t + 1) * per_level))
        features = FeatureMap(
            _weighted, (base, quantiles.weights[t]), n_weights * per_level, _weighted_sums
        )
        summation = BlockSums(
            projection.project(residuals), draws.of(residuals), projection, n_draws
        )
        sums = next(summation(features, [0], 1)).whole().reshape(-1, n_weights, per_level)
        return np.array(
            [
                sum(np.mean(sums[:, c] * sums[:, d], axis=1, dtype=float) for c, d in pairs)
                for pairs in quantiles.entries(spectral)
            ]
        )

    tasks = [(t,) for t in range(n_quantiles)]
    results = run_tasks(at_level, tasks, n_quantiles, settings.n_jobs)
    return np.stack([sum(islice(results, band.size)) for band in quantiles.bands], axis=1)


def _weighted(base: FeatureMap, weights: Array) -> Array:
    product = weights.astype(np.float32)[:, :, None] * base.matrix()[:, None, :]
    return product.reshape(len(weights), -1)


def _weighted_sums(vectors: Array, starts: Array, base: FeatureMap, weights: Array) -> Array:
    """The weights go with the few vectors, not with the many features."""
    both = vectors.astype(np.float32)[:, None, :] * np.ascontiguousarray(weights.T, np.float32)
    sums = base.block_sums(both.reshape(-1, len(weights)), starts)
    sums = sums.reshape(len(vectors), weights.shape[1], starts.size - 1, -1)
    return sums.transpose(0, 2, 1, 3).reshape(len(vectors), starts.size - 1, -1)


def norms(values: Array, n_weights: int, spectral: bool) -> Array:
    """The trace, or the largest eigenvalue, from the entries along the first axis."""
    if not spectral:
        return values[0]
    matrices = np.zeros((*values.shape[1:], n_weights, n_weights))
    rows, columns = np.triu_indices(n_weights)
    matrices[..., columns, rows] = np.moveaxis(values, 0, -1)
    return np.linalg.eigvalsh(matrices)[..., -1]
