"""Fits of a design that is kept sparse, because one of its categories has very many levels."""

from typing import Any

import numpy as np
from scipy import sparse

from ..core.numerics import Array, Effects, indicator_sets


class ManyLevels:
    """Weighted least squares on such a design, with the largest category eliminated by division."""

    def __init__(self, design: Any, intercept: bool) -> None:
        is_largest = np.zeros(design.shape[1], dtype=bool)
        is_largest[max(indicator_sets(design), key=lambda run: run.stop - run.start)] = True
        self.order = np.argsort(~is_largest, kind="stable")
        self.n_largest, self.intercept = int(is_largest.sum()), intercept
        ones = np.ones((design.shape[0], int(intercept)))
        self.columns = sparse.hstack([design[:, self.order], ones], format="csr")

    def solve(self, scores: Array, weights: Array) -> Array:
        """A scoring step in the index, for one row of scores and of working weights."""
        return Effects(self.columns, weights[0], self.n_largest).fit(scores[0])[None]

    def regress(self, y: Array, weights: Array) -> tuple[Array, Array]:
        """The intercept and the slopes, for y of shape (n_rows,) or (n_rows, n_targets)."""
        effects = Effects(self.columns, weights, self.n_largest)
        theta = np.zeros((self.columns.shape[1], *y.shape[1:]))
        for _ in range(3):  # the normal equations lose half the digits, which these win back
            theta += effects.solve(((y - self.columns @ theta).T * weights).T)
        slopes = np.empty_like(theta[: self.order.size])
        slopes[self.order] = theta[: self.order.size]
        return theta[self.order.size :].sum(axis=0), slopes.T
