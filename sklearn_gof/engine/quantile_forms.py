"""The quantile statistic as a quadratic form in the multipliers.

At level t, equation (21) of Dai, Song and Yang (2024) comes to a_i (P_t (V r_t))_i: the gradient
weights a_i times a weighted least-squares residual of the multiplied rank scores. So each entry
of the matrix (20) is V'MV for one n x n matrix M, however many levels there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..bootstrap import Projection, feature_sums, over_draws
from ..kernels import FeatureMap, Kernel, SketchKernel
from ..numerics import Array, Rows, blocks
from .resampling import Resampling

# The evidence by level is given for at most this many bands of neighbouring levels.
MAX_BANDS = 9


@dataclass(frozen=True)
class Levels:
    """For each level: weighted rank scores, gradient weights (n, n_weights), and a projection.

    Levels whose gradient weights are the same share one array.
    """

    residuals: Array
    weights: Sequence[Array]
    projections: Sequence[Projection]

    @property
    def bands(self) -> list[Array]:
        """The levels in each band."""
        n_levels = len(self.residuals)
        return np.array_split(np.arange(n_levels), min(n_levels, MAX_BANDS))

    def entries(self, spectral: bool) -> list[list[tuple[int, int]]]:
        """The entries of (20) that are needed, as lists of those to be added together."""
        components = range(self.weights[0].shape[1])
        if spectral:
            return [[pair] for pair in combinations_with_replacement(components, 2)]
        return [[(c, c) for c in components]]


def exact_matrices(levels: Levels, kernel: Kernel, bootstrap: Resampling, spectral: bool) -> Array:
    """The needed entries, of shape (n_entries, n_bands, 1 + n_draws), summed within bands."""
    n_rows = levels.residuals.shape[1]
    K = kernel.entries(np.arange(n_rows), np.arange(n_rows))
    values = np.zeros(
        (len(entries := levels.entries(spectral)), len(levels.bands), 1 + bootstrap.n_draws)
    )
    for e, pairs in enumerate(entries):
        first, second = np.array(pairs).T
        shared: Any = None
        for b, band in enumerate(levels.bands):
            form = np.zeros(K.shape)
            linear = all(levels.weights[t] is levels.weights[band[0]] for t in band)
            for run in [band] if linear else band[:, None]:
                if levels.weights[run[0]] is not shared:
                    shared = levels.weights[run[0]]
                    weighted = shared[:, first] @ shared[:, second].T
                    weighted += weighted.T
                    weighted *= K / 2
                form += _form(levels, run, weighted)
            (values[e, b],) = over_draws(
                partial(_quadratic, form.astype(np.float32)),  # ample for draws, and twice as fast
                bootstrap.observed,
                bootstrap.draws,
                None,
                bootstrap.n_draws,
                bootstrap.n_jobs,
                bootstrap.verbose,
            )
            values[e, b, 0] = form.sum()
    return values


def _form(levels: Levels, run: Array, K: Array) -> Array:
    """A matrix M with V'MV the sum over these levels of (P(Vr))' K P(Vr)."""
    residuals = levels.residuals[run]
    form = residuals.T @ residuals
    form *= K
    factors = [levels.projections[t].factors(0, slice(None)) for t in run]
    smoothed = K @ np.hstack([left for left, _ in factors])
    steps, corrections, start = [], [], 0
    for r, (left, right) in zip(residuals, factors, strict=True):
        own, start = smoothed[:, start : start + left.shape[1]], start + left.shape[1]
        steps.append(r[:, None] * right)
        corrections.append(steps[-1] @ (left.T @ own) - 2 * r[:, None] * own)
    form += np.hstack(corrections) @ np.hstack(steps).T
    return form


def _quadratic(form: Array, block: Array) -> list[Array]:
    multipliers = block[0].astype(form.dtype)
    return [np.einsum("ij,ij->i", multipliers @ form, multipliers)]


@dataclass(frozen=True)
class _LevelRows:
    """Each level's rank scores, gradient weights and right factor, for some rows."""

    levels: Levels

    def __getitem__(self, rows: Rows) -> Array:
        parts = zip(
            self.levels.residuals, self.levels.weights, self.levels.projections, strict=True
        )
        width = max(projection.rank for projection in self.levels.projections)
        stacked = []
        for residuals, weights, projection in parts:
            right = projection.factors(0, rows)[1]
            padding = np.zeros((len(right), width - right.shape[1]))
            both = np.hstack([weights[rows], right, padding]) * residuals[rows, None]
            stacked.append(both.astype(np.float32))
        return np.stack(stacked, axis=1)


def sketched_matrices(
    levels: Levels, kernel: SketchKernel, bootstrap: Resampling, spectral: bool
) -> Array:
    """The same from random features, each of which serves one level and every gradient weight."""
    (n_levels, n_rows), n_weights = levels.residuals.shape, levels.weights[0].shape[1]
    per_level = kernel.features.n_features // n_levels
    width = max(projection.rank for projection in levels.projections)

    # The first pass finds what the projection takes from each feature.
    loadings = np.zeros((n_levels, width, n_weights * per_level))
    for rows in blocks(n_rows, 4 * kernel.features.n_features):
        features = kernel.features.take(rows).matrix().reshape(-1, n_levels, per_level)
        for t, projection in enumerate(levels.projections):
            left = projection.factors(0, rows)[0]
            both = (left[:, :, None] * levels.weights[t][rows, None, :]).reshape(len(left), -1)
            loadings[t, : left.shape[1]] += (both.T @ features[:, t]).reshape(-1, loadings.shape[2])

    function = partial(_projected_features, loadings.astype(np.float32), n_weights)
    projected = FeatureMap(
        function, (kernel.features, _LevelRows(levels)), n_levels * n_weights * per_level
    )
    sums = feature_sums(
        projected,
        bootstrap.observed,
        bootstrap.draws,
        None,
        bootstrap.n_draws,
        bootstrap.n_jobs,
        bootstrap.verbose,
    )[0].reshape(-1, n_levels, n_weights, per_level)
    by_level = [
        sum(np.mean(sums[:, :, c] * sums[:, :, d], axis=2) for c, d in pairs)
        for pairs in levels.entries(spectral)
    ]
    return np.stack([np.array(by_level)[:, :, band].sum(axis=2) for band in levels.bands], axis=1)


def _projected_features(
    loadings: Array, n_weights: int, features: FeatureMap, rows: Array
) -> Array:
    n_rows, n_levels, _ = rows.shape
    base = features.matrix().reshape(n_rows, n_levels, 1, -1)
    values = (rows[:, :, :n_weights, None] * base).reshape(n_rows, n_levels, -1)
    values -= (rows[:, :, n_weights:].transpose(1, 0, 2) @ loadings).transpose(1, 0, 2)
    return values.reshape(n_rows, -1)


def norms(values: Array, n_weights: int, spectral: bool) -> Array:
    """The trace, or the largest eigenvalue, from the entries along the first axis."""
    if not spectral:
        return values[0]
    matrices = np.zeros((*values.shape[1:], n_weights, n_weights))
    rows, columns = np.triu_indices(n_weights)
    matrices[..., columns, rows] = np.moveaxis(values, 0, -1)
    return np.linalg.eigvalsh(matrices)[..., -1]
