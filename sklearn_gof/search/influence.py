"""The few rows, if any, that hold most of a model's loss, and the verdict without them."""

from typing import Any, NamedTuple

import numpy as np

from ..exceptions import quietly
from ..inputs import row_labels
from .diagnosis import Diagnosis

# "Few" is this share of the rows, but one at least, and at most so many.
_FEW_SHARE, _MOST = 0.01, 10


class Influence(NamedTuple):
    """The rows' labels, their share of the squared errors, and the p-value of the other rows."""

    labels: list[Any]
    share: float
    pvalue: float


def influence_of(diagnosis: Diagnosis) -> Influence | None:
    """The fewest rows that hold half of the squared errors, if they are few.

    Such rows inflate every variance, and so can hide a fault of all the others. Errors that the
    model bounds, such as those of classes, cannot.
    """
    model, sample = diagnosis.model, diagnosis.model.sample
    if not model.has_free_variance or sample.size > len(sample):
        return None
    squares = np.sum(diagnosis.best.standardised_residuals**2, axis=0)
    rows = np.argsort(-squares)[: int(np.clip(_FEW_SHARE * len(sample), 1, _MOST))]
    shares = squares[rows].cumsum() / squares.sum()
    if not shares[-1] > 0.5:
        return None
    rows = np.sort(rows[: np.searchsorted(shares, 0.5, "right") + 1])
    with quietly():  # the whole sample has given its warnings
        rest = model.take(np.delete(np.arange(len(sample)), rows))
        pvalue = Diagnosis(rest, diagnosis.settings).verdict().pvalue
    labels = row_labels(sample.X)
    labels = sample.positions[rows] if labels is None else labels[rows]
    return Influence(labels.tolist(), float(shares[rows.size - 1]), pvalue)
