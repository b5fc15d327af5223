"""Named directions in which a model may be wrong: a column, a pair of columns, or the link."""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from ..numerics import Array
from .covariates import Covariates, standardized
from .sketches import FeatureMap

_MAX_COLUMNS = 100
_MAX_PAIRED_COLUMNS = 24
# Scores are clipped, and steps keep some rows on each side, so that no few rows decide a term.
_CLIP = 2.5
_MIN_ROWS = 10


class Term(NamedTuple):
    """One feature. ``shape`` is line, square, cube, step, product or link."""

    features: tuple[str, ...]
    shape: str
    #: For a step, the share of rows below it.
    position: float | None = None


def _normal_scores(column: Array) -> Array:
    """Ranks on the normal scale, which neither units nor outliers can change."""
    scores = ndtri((rankdata(column) - 0.5) / column.size).clip(-_CLIP, _CLIP)
    return standardized(scores[:, None])[:, 0]


class Directions:
    """Simple features of the columns and of the model's index, each with its name.

    Attributes
    ----------
    terms : list of Term
    features : FeatureMap
        One feature for each term.
    complete : bool
        Whether every column and pair was included. With many columns, those most correlated
        with the index are.
    """

    def __init__(self, covariates: Covariates, index: Array) -> None:
        columns, (n_rows, n_columns) = covariates.columns, covariates.columns.shape
        ranking = np.arange(n_columns)
        if n_columns > _MAX_PAIRED_COLUMNS:
            strength = np.abs(standardized(index).T @ standardized(columns)).max(axis=0)
            ranking = np.argsort(-strength, kind="stable")
        chosen = np.sort(ranking[:_MAX_COLUMNS])
        self.complete = n_columns <= _MAX_PAIRED_COLUMNS and not covariates.reduced

        # The last column is 1, so that every polynomial term is a product of three columns.
        scores = np.ones((n_rows, chosen.size + index.shape[1] + 1), dtype=np.float32, order="F")
        products: list[tuple[Term, tuple[int, int, int]]] = []
        steps: list[tuple[Term, int, float, float]] = []
        paired = []
        for j, column in enumerate([*(columns[:, c] for c in chosen), *index.T]):
            scores[:, j] = _normal_scores(column)
            values, counts = np.unique(scores[:, j], return_counts=True)
            if n_rows - counts.max() < min(_MIN_ROWS, n_rows / 4):
                continue
            powers = [(j, -1, -1), (j, j, -1), (j, j, j)][: values.size - 1]
            if j >= chosen.size:
                # An index that is nearly one column says nothing more, and the column is plainer.
                if np.abs(scores[:, j] @ scores[:, : chosen.size]).max() < 0.95 * n_rows:
                    products += [(Term((), "link"), power) for power in powers]
                continue
            name = (covariates.sources[chosen[j]],)
            shapes = zip(("line", "square", "cube"), powers, strict=False)
            products += [(Term(name, shape), power) for shape, power in shapes]
            steps += [(Term(name, "step", step[1]), j, *step) for step in _steps(values, counts)]
            if chosen[j] in ranking[:_MAX_PAIRED_COLUMNS]:
                paired.append((name, j))
        for (first, i), (second, j) in combinations(paired, 2):
            if first != second:
                products.append((Term(first + second, "product"), (i, j, -1)))

        self.terms = [term for term, _ in products] + [step[0] for step in steps]
        factors = np.array([power for _, power in products], dtype=int).reshape(-1, 3).T
        positions, edges, shares = np.array([step[1:] for step in steps]).reshape(-1, 3).T
        function = partial(
            _evaluate, factors, positions.astype(int), edges.astype("f4"), shares.astype("f4")
        )
        self.features = FeatureMap(function, (scores,), len(self.terms))


def _steps(values: Array, counts: Array) -> list[tuple[float, float]]:
    """Edges near the deciles, each with the share of rows at or below it."""
    if values.size < 3:
        return []
    below = np.cumsum(counts)
    positions = np.unique(np.searchsorted(below, below[-1] * np.arange(1, 10) / 10))
    usable = [p for p in positions if _MIN_ROWS <= below[p] <= below[-1] - _MIN_ROWS]
    return [(values[p], below[p] / below[-1]) for p in usable]


def _evaluate(
    factors: Array, positions: Array, edges: Array, shares: Array, scores: Array
) -> Array:
    by_column = np.ascontiguousarray(scores.T)
    products = by_column[factors[0]] * by_column[factors[1]] * by_column[factors[2]]
    steps: Array = (by_column[positions] <= edges[:, None]) - shares[:, None]
    return np.vstack([products, steps]).T
