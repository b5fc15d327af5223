"""The few rows, if any, that hold most of a model's loss, and the verdict without them."""

from typing import Any, NamedTuple

import numpy as np

from ..core.fitted import has_free_variance, row_scale
from ..core.inputs import row_labels
from ..exceptions import quietly
from .diagnosis import Diagnosis

# "Few" is this share of the rows, but one at least, and at most so many.
_FEW_SHARE, _MOST = 0.01, 10


class Influence(NamedTuple):
    """The rows' labels, their share of the squared errors, and the p-value of the other rows.

    ``pull`` is the share of the others' squared errors that a fit without these rows removes.
    """

    labels: list[Any]
    share: float
    pvalue: float
    pull: float


def influence_of(diagnosis: Diagnosis) -> Influence | None:
    """The fewest rows that hold half of the squared errors, if they are few.

    Such rows inflate every variance, and so can hide a fault of all the others. Errors that the
    model bounds, such as those of classes, cannot. The fit passes through a far row, so each error
    is that of a fit to the other rows.
    """
    model, sample = diagnosis.model, diagnosis.model.sample
    if not has_free_variance(model) or sample.size > len(sample):
        return None
    best = diagnosis.best
    # The leverages are those of the unpenalised fit, so the residuals must be too.
    unpenalised = best.sample.unweighted(best.projection.project(best.weighted_residuals))
    left_out = unpenalised * row_scale(best) / (1 - best.leverage).clip(min=0.01)
    squares = np.sum(left_out**2, axis=0)
    rows = np.argsort(-squares)[: int(np.clip(_FEW_SHARE * len(sample), 1, _MOST))]
    shares = squares[rows].cumsum() / squares.sum()
    if not shares[-1] > 0.5:
        return None
    rows = np.sort(rows[: np.searchsorted(shares, 0.5, "right") + 1])
    with quietly():  # the whole sample has given its warnings
        others = np.delete(np.arange(len(sample)), rows)
        pvalue = Diagnosis(model.take(others), diagnosis.settings).verdict().pvalue
    rest = best.take(others)
    refitted = rest.sample.unweighted(rest.projection.project(rest.weighted_residuals))
    before, after = (np.sum((own * row_scale(rest)) ** 2) for own in (rest.residuals, refitted))
    labels = row_labels(sample.X)
    labels = sample.positions[rows] if labels is None else labels[rows]
    pull = 1 - after / (before + 1e-300)
    return Influence(labels.tolist(), float(shares[rows.size - 1]), pvalue, pull)
