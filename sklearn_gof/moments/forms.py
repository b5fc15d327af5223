"""A model that is a link of linear indices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..adapters import Adapter, Claim
from ..families.links import TWO_CLASS_SOFTMAX, Link, Softmax
from ..numerics import Array
from .scores import IndexScores

# A model whose projection would take more operations than this is tested on held-out rows.
_MAX_OPERATIONS = 4e11
# From this many levels a category's indicators are worth projecting out sparsely.
_MANY_LEVELS = 100


@dataclass(frozen=True)
class LinearForm:
    """A model's design, its linear indices (n, m), each level's scores, and predictions (n, k).

    ``link`` is the name of ``function``: "identity", "log", "logit" or another.
    """

    design: Any
    intercept: bool
    link: str
    index: Array
    scores: list[IndexScores]
    function: Link | None = None
    fitted: Array | None = None


def is_too_costly(n_rows: int, n_params: int, n_levels: int = 1) -> bool:
    """Whether a dense projection on so many parameters would take minutes."""
    least = min(n_rows, n_params)
    return n_levels * n_params * least * max(n_rows, 10 * least) > _MAX_OPERATIONS


def indicator_sets(design: Any) -> list[slice]:
    """The long runs of columns that hold only 0 and 1, and never two ones in a row."""
    if design.shape[1] < _MANY_LEVELS:
        return []
    design, runs, start = sparse.csc_matrix(design), [], 0
    owner = np.full(design.shape[0], -1)
    for j in range(design.shape[1] + 1):
        cells = slice(*design.indptr[j : j + 2]) if j < design.shape[1] else None
        binary = cells is not None and np.isin(design.data[cells], (0, 1)).all()
        rows = design.indices[cells][design.data[cells] != 0] if binary else np.empty(0, dtype=int)
        if not binary or (owner[rows] >= start).any():
            runs += [slice(start, j)] * (j - start >= _MANY_LEVELS)
            start = j + (not binary)
        owner[rows] = j
    return runs


def can_narrow(design: Any, claim: Claim) -> bool:
    """Whether a design too wide to project on is mostly indicators, or that of a sparse model."""
    n_rows, n_columns = design.shape
    if claim.influence is not None or claim.predicts == "quantiles":
        return False
    if claim.penalised and 2 * n_columns >= n_rows:
        return True
    n_others = n_columns - sum(run.stop - run.start for run in indicator_sets(design))
    return not is_too_costly(n_rows, n_others + 1)


@np.errstate(over="ignore", invalid="ignore")
def linear_form(
    adapter: Adapter, X: Any, fitted: Array, offset: Array | None = None
) -> LinearForm | None:
    """The claimed form that reproduces the predictions ``fitted`` (n, k), if one does."""
    claim, design = adapter.claim, adapter.design(X)
    coef, intercept = adapter.coefficients()
    if coef.shape[1] != design.shape[1]:
        return None
    if is_too_costly(*design.shape) and not (len(coef) == 1 and can_narrow(design, claim)):
        return None
    # einsum adds each row up in the same order, so identical rows get identical indices.
    plain = sparse.issparse(design) or claim.predicts == "quantiles"
    index = design @ coef.T if plain else np.einsum("ij,kj->ik", design, coef)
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
            return LinearForm(design, claim.intercept, link.name, index, scores, link, values)
    return None
