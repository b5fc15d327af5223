"""How far the fitted mean is from the true one.

For any function g, E[e g] / sqrt(E[g^2]) is at most the root-mean-square gap, by the
Cauchy-Schwarz inequality, and equals it when g is the gap. So g is learnt from the residuals of
some rows and the ratio is measured on the others.
"""

import numpy as np
from scipy.special import ndtri

from ..inputs import Sample, generator
from ..kernels import Covariates, Directions, KernelSpec, standardized
from ..numerics import Array, memory_budget, orthonormalizer

_FOLDS = 5
# More rows would narrow the interval little: it is already under 1% of the residuals' size.
_MAX_ROWS = 100_000
_MAX_TERMS = 20
_N_WAVES = 128


def estimate_misfit(
    residuals: Array, covariates: Covariates, index: Array, sample: Sample, seed: int, alpha: float
) -> tuple[float, float, tuple[float, float]]:
    """The estimate, its standard error, and an interval. Levels are averaged."""
    rng, n = generator(seed, "misfit"), len(sample)
    n_terms = 13 * min(covariates.columns.shape[1], 100) + 300  # at most
    n_used = min(n, _MAX_ROWS, max(1000, int(memory_budget() / 3 / (8 * n_terms))))
    rows = np.sort(rng.choice(n, n_used, replace=False))
    sample, residuals = sample.take(rows), residuals[:, rows]
    columns = covariates.columns[rows]
    units = sample.units
    folds = (rng.permutation(units.max() + 1) % _FOLDS)[units]
    weights = sample.unit_weights

    learner = _GapLearner(
        Covariates(columns, columns, covariates.sources), index[rows], weights, folds, seed
    )
    gaps = np.array([learner.cross_fit(level) for level in residuals])
    products, squares = (weights * np.mean(gaps * other, axis=0) for other in (residuals, gaps))
    if not squares.any():
        return 0.0, 0.0, (0.0, 0.0)
    size = np.sqrt(squares.mean())
    terms = sample.cluster_sums((products - products.mean()) / size / rows.size)
    # Each pair of folds meets twice, once on each side, which doubles the variance of a true
    # model's estimate. Under a false model this is cautious.
    error = float(np.sqrt(2 * np.sum(terms**2)))
    estimate, margin = max(float(products.mean() / size), 0.0), ndtri(1 - alpha / 2) * error
    return estimate, error, (max(float(estimate - margin), 0.0), float(estimate + margin))


class _GapLearner:
    """Picks the few named directions that stand out, then smooths what they leave."""

    def __init__(
        self, covariates: Covariates, index: Array, weights: Array, folds: Array, seed: int
    ) -> None:
        directions = Directions(covariates, index)
        self.covariates, self.weights, self.folds, self.seed = covariates, weights, folds, seed
        lines = standardized(covariates.columns[:, :100])
        lines = np.column_stack([np.ones(len(lines)), lines])
        basis = lines @ orthonormalizer([lines], lines.shape[1])
        curves = directions.features.matrix().astype(float)
        curves -= basis @ (basis.T @ curves)
        self.matrix = np.hstack([lines, curves])
        spread = np.sqrt(np.einsum("ij,ij->j", self.matrix, self.matrix) / len(lines))
        self.matrix /= np.where(spread > 1e-4, spread, np.inf)
        self.names = [(), *((name,) for name in covariates.sources[:100])]
        self.names += [term.features for term in directions.terms]
        self.grams = self._training_grams(self.matrix)
        self.waves: dict[frozenset[str], tuple[Array, list[Array]]] = {}

    def _training_grams(self, matrix: Array) -> list[Array]:
        parts = [
            matrix[self.folds == f] * np.sqrt(self.weights[self.folds == f, None])
            for f in range(_FOLDS)
        ]
        own = np.array([part.T @ part for part in parts])
        return list(own.sum(axis=0) - own)

    def _waves(self, names: frozenset[str]) -> tuple[Array, list[Array]]:
        """Smooth functions of the named columns."""
        if names not in self.waves:
            chosen = [j for j, name in enumerate(self.covariates.sources) if name in names]
            points = standardized(self.covariates.columns[:, chosen]).clip(-4, 4)
            spec = KernelSpec(Covariates.of(points), "gaussian", 0.7 * np.sqrt(len(chosen)))
            matrix = spec.sketch(_N_WAVES, self.seed).features.matrix().astype(float)
            self.waves[names] = matrix, self._training_grams(matrix)
        return self.waves[names]

    def cross_fit(self, residuals: Array) -> Array:
        """For each row, the gap as learnt from the other folds."""
        gap = np.zeros(residuals.size)
        for fold, gram in enumerate(self.grams):
            weights = self.weights * (self.folds != fold)
            noise = np.sum((weights * residuals) ** 2) / max(weights.sum(), 1e-300)
            if noise == 0:
                continue
            chosen, coefficients = _forward(gram, (weights * residuals) @ self.matrix, noise)
            fitted = self.matrix[:, chosen] @ coefficients
            names = list(dict.fromkeys(name for j in chosen for name in self.names[j]))
            stages = [(self.matrix, self.grams)]
            stages += [self._waves(frozenset(names[:3]))] if names else []
            for matrix, grams in reversed(stages):
                left_over = weights * (residuals - fitted)
                fitted += matrix @ _ridge(grams[fold], left_over @ matrix, noise)
            gap[self.folds == fold] = fitted[self.folds == fold]
        return gap


def _forward(gram: Array, target: Array, noise: float) -> tuple[list[int], Array]:
    """Forward selection: the best term, then others while their gain is beyond chance."""
    chosen: list[int] = []
    sizes, left_over, swept = gram.diagonal().copy(), target.copy(), np.empty((0, target.size))
    for _ in range(_MAX_TERMS):
        usable = sizes > 1e-6 * gram.diagonal().max()
        gains = np.divide(left_over**2, sizes, out=np.zeros(sizes.size), where=usable)
        best = int(gains.argmax())
        if gains[best] <= bool(chosen) * 1.8 * np.log(target.size + 1) * noise:
            break
        row = (gram[best] - swept[:, best] @ swept) / np.sqrt(sizes[best])
        left_over -= row * left_over[best] / np.sqrt(sizes[best])
        sizes, swept = sizes - row**2, np.vstack([swept, row])
        chosen.append(best)
    return chosen, np.linalg.solve(gram[np.ix_(chosen, chosen)], target[chosen])


def _ridge(gram: Array, target: Array, noise: float) -> Array:
    """Ridge coefficients, with the penalty that maximises the marginal likelihood."""
    values, vectors = np.linalg.eigh(gram)
    values, along = values.clip(min=0.0), target @ vectors
    penalties = values[-1] * np.logspace(-4, 5, 28)[:, None] + 1e-300
    evidence = np.sum(
        along**2 / (values + penalties) / noise - np.log1p(values / penalties), axis=1
    )
    return vectors @ (along / (values + penalties[evidence.argmax()]))
