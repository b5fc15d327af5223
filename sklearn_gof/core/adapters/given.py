"""Predictions from any source, as a model that knows only the rows that they are for."""

from dataclasses import dataclass

from ...storage import Stored
from ..numerics import Array
from .claim import Claim


@dataclass(frozen=True, eq=False)
class GivenPredictions(Stored):
    """Stands where a fitted estimator would.

    Attributes
    ----------
    claim : Claim
        What the predictions are.
    values : ndarray
        One row for each row that is tested. For intervals, the chances of a miss and of a hit.
    rows, table : ndarray, str
        The predictions as the user gave them, and the fingerprint of their X.
    classes_ : ndarray or None
    """

    claim: Claim
    values: Array
    rows: Array
    table: str
    classes_: Array | None = None
