"""How far the fitted mean is from the true one.

For any function g, E[e g] / sqrt(E[g^2]) is at most the root-mean-square gap, by the
Cauchy-Schwarz inequality, and equals it when g is the gap. So g is learnt from the residuals of
some rows and the ratio is measured on the others.
"""

import numpy as np
from scipy.special import ndtri

from ..fitted import Regression, select_columns
from ..inputs import generator
from ..numerics import Array, memory_budget, orthonormalizer, run_tasks
from ..settings import Settings
from ..terms import Batch, SearchSpace, all_batches, curves
from .diagnosis import Diagnosis

_FOLDS = 5
# More rows would narrow the interval little: it is already about 1% of the residuals' size.
_MAX_ROWS = 60_000
# About the largest squared t among some hundreds of terms that do not matter.
_BEYOND_CHANCE = 12.0


def estimate_misfit(diagnosis: Diagnosis, alpha: float) -> tuple[float, float, tuple[float, float]]:
    """The estimate, its standard error, and an interval. Up to eight outputs are averaged."""
    settings, rng = diagnosis.settings, generator(diagnosis.settings.seed, "misfit")
    whole = diagnosis.model.at_few_outputs()
    model = whole.subsample(int(np.clip(memory_budget() / 16_000, 1000, _MAX_ROWS)), rng)
    residuals = model.residuals[np.unique(np.linspace(0, len(model.residuals) - 1, 8).astype(int))]
    unit = 2.0 ** np.frexp(np.abs(residuals).max())[1]  # the learner works in single precision
    residuals, weights = residuals / unit, model.sample.unit_weights
    space = model.search_space(diagnosis.table if model is whole else model.binned(settings))
    learner = _GapLearner(space, residuals, weights, model.dependence.folds(_FOLDS, rng), settings)
    gaps = np.array([learner.cross_fit(output) for output in residuals])

    products, squares = (weights * np.mean(gaps * other, axis=0) for other in (residuals, gaps))
    if not squares.any():
        return 0.0, 0.0, (0.0, 0.0)
    size = np.sqrt(squares.mean()) / unit
    terms = model.dependence.unit_sums((products - products.mean()) / size / weights.size)
    # Each pair of folds meets twice, once on each side, which doubles the variance of a true
    # model's estimate. Under a false model this is cautious.
    error = float(np.sqrt(2 * np.sum(terms**2)))
    estimate, margin = max(float(products.mean() / size), 0.0), ndtri(1 - alpha / 2) * error
    return estimate, error, (max(float(estimate - margin), 0.0), float(estimate + margin))


def _strongest(
    space: SearchSpace, weighted: Array, n_jobs: int | None
) -> tuple[Array, list[tuple[int, ...]], Array]:
    """Of the scan's terms, the forty most correlated with each fold's residuals (k, folds, n_rows).

    Returns their values (n_rows, m), their columns, and which folds chose each (folds, m).
    """
    n_rows, flat = weighted.shape[2], weighted.reshape(-1, weighted.shape[2]).astype(np.float32)

    def strengths(terms: Batch) -> Array:
        matrix = terms.features.matrix()
        sizes = np.einsum("ij,ij->j", matrix, matrix).clip(min=1e-30)
        return np.square(flat @ matrix).reshape(*weighted.shape[:2], -1).sum(axis=0) / sizes

    batches = all_batches(space, max(16, 2**22 // n_rows))
    if not batches:
        return np.empty((n_rows, 0)), [], np.empty((_FOLDS, 0), dtype=bool)
    table = np.hstack(
        list(run_tasks(strengths, [(b,) for b in batches], len(batches), n_jobs, local=True))
    )
    chosen = table >= np.sort(table, axis=1)[:, -40:][:, :1] * (1 - 1e-4)
    parts = np.split(chosen.any(axis=0), np.cumsum([len(terms.columns) for terms in batches])[:-1])
    kept = [(terms, part) for terms, part in zip(batches, parts, strict=True) if part.any()]
    sources = [tuple(among) for terms, part in kept for among in terms.columns[part].tolist()]
    return (
        np.hstack([t.features.matrix()[:, part] for t, part in kept]),
        sources,
        chosen[:, chosen.any(axis=0)],
    )


class _GapLearner:
    """Picks the few terms of the search that stand out, then smooths what they leave."""

    def __init__(
        self, space: SearchSpace, residuals: Array, weights: Array, folds: Array, settings: Settings
    ) -> None:
        self.table = space.table
        self.weights = weights
        self.folds = folds
        self.seed = settings.seed
        columns, n_rows = space.table.columns, weights.size
        training = (folds != np.arange(_FOLDS)[:, None]) * weights
        strong, sources, chosen = _strongest(space, residuals[:, None] * training, settings.n_jobs)
        ordered = [j for j, v in enumerate(columns) if v.is_ordered and not v.is_derived][:100]
        lines = self.table.look_up(ordered, [columns[j].line for j in ordered]).T
        lines = np.column_stack([np.ones(n_rows), lines])
        tables = [(j, table) for j, v in enumerate(columns[:30]) for table in curves(v)[1:3]]
        smooth = self.table.look_up([j for j, _ in tables], [table for _, table in tables]).T
        basis = lines @ orthonormalizer([lines], lines.shape[1])
        bends = np.hstack([smooth, strong], dtype=float)
        if 4 * basis.shape[1] < n_rows:
            bends -= basis @ (basis.T @ bends)
        self.matrix = np.hstack([lines, bends])
        spread = np.sqrt(np.einsum("ij,ij->j", self.matrix, self.matrix) / n_rows)
        self.matrix /= np.where(spread > 1e-2, spread, np.inf)
        self.sources = [(), *((j,) for j in ordered), *((j,) for j, _ in tables), *sources]
        self.n_fixed = lines.shape[1] + smooth.shape[1]
        self.allowed = np.hstack([np.ones((_FOLDS, self.n_fixed), dtype=bool), chosen])
        self.grams = self._training_grams(self.matrix)
        self.waves: dict[frozenset[int], tuple[Array, list[Array]]] = {}

    def _training_grams(self, matrix: Array) -> list[Array]:
        parts = [
            matrix[self.folds == f] * np.sqrt(self.weights[self.folds == f, None])
            for f in range(_FOLDS)
        ]
        own = np.array([part.T @ part for part in parts])
        return list(own.sum(axis=0) - own)

    def _waves(self, among: frozenset[int]) -> tuple[Array, list[Array]]:
        """Smooth functions of these columns."""
        if among not in self.waves:
            chosen = sorted(among)
            points = self.table.look_up(chosen, [self.table.columns[j].scores for j in chosen]).T
            rng = generator(self.seed, "waves")
            # A column's sign, such as which of two levels comes first, must not matter.
            signs = np.where(np.mean(points**3, axis=0) < 0, -1, 1)
            phases = (
                points * signs @ rng.normal(0, 1 / (0.7 * np.sqrt(len(chosen))), (len(chosen), 48))
            )
            phases = phases.astype(np.float32)
            matrix = np.hstack([np.cos(phases), np.sin(phases)], dtype=float)
            self.waves[among] = matrix, self._training_grams(matrix)
        return self.waves[among]

    def cross_fit(self, residuals: Array) -> Array:
        """For each row, the gap as learnt from the other folds."""
        gap = np.zeros(residuals.size)
        columns = self.table.columns
        fixed = slice(self.n_fixed)
        for fold, gram in enumerate(self.grams):
            weights = self.weights * (self.folds != fold)
            noise = np.sum((weights * residuals) ** 2) / max(weights.sum(), 1e-300)
            if noise == 0:
                continue
            chosen, coefficients = _forward(
                gram, (weights * residuals) @ self.matrix, noise, self.allowed[fold]
            )
            fitted = self.matrix[:, chosen] @ coefficients
            among = list(
                dict.fromkeys(j for t in chosen for j in self.sources[t] if columns[j].is_ordered)
            )
            stages = [(self.matrix[:, fixed], gram[fixed, fixed])]
            if among:
                matrix, grams = self._waves(frozenset(among[:3]))
                stages.insert(0, (matrix, grams[fold]))
            for matrix, own in stages:
                fitted += matrix @ _ridge(own, (weights * (residuals - fitted)) @ matrix, noise)
            for labels in (v.labels for v in columns if v.labels is not None):
                sizes, sums = (np.bincount(labels, weights * v) for v in (1, residuals - fitted))
                fitted += (sums / (sizes + _penalty(sizes, sums, noise)))[labels]
            gap[self.folds == fold] = fitted[self.folds == fold]
        return gap


def _forward(gram: Array, target: Array, noise: float, allowed: Array) -> tuple[Array, Array]:
    """The best term and up to 19 more that are beyond chance, with their coefficients.

    A regression on the root of the Gram matrix is the same one, on few rows.
    """
    values, vectors = np.linalg.eigh(gram[np.ix_(allowed, allowed)])
    kept = values > 1e-9 * values[-1]
    root = (vectors[:, kept] * np.sqrt(values[kept])).T
    y = target[allowed] @ vectors[:, kept] / np.sqrt(values[kept])
    root[:, gram.diagonal()[allowed] == 0] = 0.0
    chosen = select_columns(Regression.of(y, noise), root, _BEYOND_CHANCE, 20, least=1)[0]
    return np.flatnonzero(allowed)[chosen], np.linalg.lstsq(root[:, chosen], y, rcond=None)[0]


def _penalty(sizes: Array, along: Array, noise: float) -> float:
    """The ridge penalty that maximises the marginal likelihood, for orthogonal columns."""
    penalties = sizes.max() * np.logspace(-4, 5, 28)[:, None] + 1e-300
    evidence = np.sum(along**2 / (sizes + penalties) / noise - np.log1p(sizes / penalties), axis=1)
    return float(penalties[evidence.argmax(), 0])


def _ridge(gram: Array, target: Array, noise: float) -> Array:
    values, vectors = np.linalg.eigh(gram)
    values, along = values.clip(min=0.0), target @ vectors
    return vectors @ (along / (values + _penalty(values, along, noise)))
