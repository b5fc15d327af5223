"""A model that is a link of linear indices."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ..adapters import TWO_CLASS_SOFTMAX, Adapter, Softmax
from ..numerics import Array
from .scores import IndexScores

# A model whose projection would take more operations than this is tested on held-out rows.
_MAX_OPERATIONS = 4e11


@dataclass(frozen=True)
class LinearForm:
    """A model's design, its linear indices (n, m), each level's scores, and predictions (n, k).

    ``link`` is "identity", "log", "logit" or another name.
    """

    design: Any
    intercept: bool
    link: str
    index: Array
    scores: list[IndexScores]
    fitted: Array = field(default_factory=lambda: np.empty(0))


@np.errstate(over="ignore", invalid="ignore")
def linear_form(
    adapter: Adapter, X: Any, fitted: Array, offset: Array | None = None
) -> LinearForm | None:
    """The claimed form that reproduces the predictions ``fitted`` (n, k), if one does."""
    claim, design = adapter.claim, adapter.design(X)
    coef, intercept = adapter.coefficients()
    if coef.shape[1] != design.shape[1]:
        return None
    n_indices = 1 if claim.predicts == "quantiles" else len(coef)
    n_rows, n_params = design.shape[0], n_indices * (coef.shape[1] + 1)
    decomposing = 10 * n_params * min(n_rows, n_params) ** 2
    if (
        fitted.shape[1] * max(n_rows * n_params * min(n_rows, n_params), decomposing)
        > _MAX_OPERATIONS
    ):
        return None
    # einsum adds each row up in the same order, so identical rows get identical indices.
    index = design @ coef.T if sparse.issparse(design) else np.einsum("ij,kj->ik", design, coef)
    index += intercept
    # Single precision inside the model, and cancellation against a large intercept.
    tolerance = 1e-5 * max(np.abs(fitted).max(), 1e-300) + 1e-13 * np.abs(intercept).max()
    for link in claim.links:
        values = link.values(index)
        if values.shape == fitted.shape and np.abs(values - fitted).max() <= tolerance:
            if offset is not None:
                if isinstance(link, Softmax) or link is TWO_CLASS_SOFTMAX:
                    raise ValueError(
                        "An offset needs two classes. With more, make it a column of X."
                    )
                index += offset[:, None]
                values = link.values(index)
                if not np.isfinite(values).all():
                    raise ValueError(
                        "With this offset the predictions overflow. For an exposure, pass its log."
                    )
            scores = [IndexScores(s, design, claim.intercept) for s in link.slopes(index)]
            return LinearForm(design, claim.intercept, link.name, index, scores, values)
    return None
