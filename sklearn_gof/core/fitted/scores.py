"""Scores of index models, kept in factors so that large ones need not be stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ...storage import Stored
from ..numerics import Array, Rows, RowSource, require_memory


@dataclass(frozen=True)
class IndexScores(Stored):
    """Row i is the Kronecker product of ``slopes[i]`` with ``(1, design[i] - origin)``.

    ``slopes`` holds the derivative of the prediction with respect to each linear index.
    """

    slopes: RowSource
    design: Any
    intercept: bool
    origin: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """(n_rows, n_params)."""
        return self.slopes.shape[0], self.slopes.shape[1] * (self.design.shape[1] + self.intercept)

    def __getitem__(self, rows: Rows) -> Array:
        design, slopes = self.design[rows], self.slopes[rows]
        design = design.toarray() if sparse.issparse(design) else design
        if slopes.shape[1] == 1 and not self.intercept and self.origin is None:
            return design * slopes
        full = np.ones((len(design), design.shape[1] + self.intercept))
        np.subtract(
            design, 0.0 if self.origin is None else self.origin, out=full[:, int(self.intercept) :]
        )
        if slopes.shape[1] == 1:
            return np.multiply(full, slopes, out=full)
        return (slopes[:, :, None] * full[:, None, :]).reshape(len(design), self.shape[1])

    def take(self, rows: Array) -> "IndexScores":
        """The scores of some rows, still in factors."""
        slopes = self.slopes.take(rows, 0) if hasattr(self.slopes, "take") else self.slopes[rows]
        return replace(self, slopes=slopes, design=self.design[rows])

    def centred(self) -> "IndexScores":
        """The same span, with no column so far from zero that it passes for the intercept."""
        if not self.intercept or sparse.issparse(self.design) or not self.design.size:
            return self
        return replace(self, origin=np.median(self.design[:99], axis=0))


def score_array(scores: Sequence[RowSource]) -> Any:
    """Scores as users see them: (n, n_params), or (n, k, n_params) with k residuals a row.

    A large sparse design with one residual a row gives a sparse matrix.
    """
    if len(scores) > 1:
        n_bytes = 8.0 * len(scores) * scores[0].shape[0] * scores[0].shape[1]
        require_memory(n_bytes, "The array of scores", "Call compute_scores on fewer rows")
        return np.stack([output[:] for output in scores], axis=1)
    only = scores[0]
    if isinstance(only, IndexScores) and sparse.issparse(only.design):
        ones = [np.ones((only.shape[0], 1))] if only.intercept else []
        return sparse.hstack([*ones, only.design], format="csr").multiply(only.slopes[:]).tocsr()
    return np.array(only[:])
