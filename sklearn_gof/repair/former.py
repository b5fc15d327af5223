"""The rules by which a repair that was stored in formats 1 to 4 predicts for new rows.

No repair is fitted with them. They are kept so that a stored one predicts as it did.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.numerics import Array, dense
from ..exceptions import quietly
from ..storage import Stored, stored_tuple


class Support(Stored):
    """Where the added columns were seen, given the model's own.

    What the model's columns leave unexplained of the added ones is divided by its leverage, where
    that is above 1.
    """

    means: Array
    intercepts: Array
    slopes: Array
    root: Array

    def hold(self, own: Array, added: Array) -> Array:
        """The added columns, held so."""
        left = added - self.intercepts - (own - self.means) @ self.slopes
        leverage = np.sum((left @ self.root) ** 2, axis=1, keepdims=True)
        return added - left * (1 - 1 / np.maximum(leverage, 1))


class FormerRules(Stored):
    """The limits of some of the model's own columns, by place in its design, and a support."""

    limits: dict[int, tuple[float, float]]
    support: Support | None

    def apply(self, own: Any, added: Array) -> tuple[Any, Array]:
        """Both sets of columns, as the stored model took them."""
        own = own.tocsc(copy=True) if sparse.issparse(own) else own.copy()
        for j, limits in self.limits.items():
            cells = own.data[slice(*own.indptr[j : j + 2])] if sparse.issparse(own) else own[:, j]
            cells.clip(*limits, out=cells)
        return own, added if self.support is None else self.support.hold(dense(own), added)


@stored_tuple
class Bounds(NamedTuple):
    """A range that a mean does not leave, except as far as the model ``start`` does."""

    low: float
    high: float
    start: Any

    def apply(self, predictions: Array, X: Any) -> Array:
        """Predictions for this table, held so."""
        held = predictions.clip(self.low, self.high)
        if self.start is None:
            return held
        with quietly():  # the repaired model has given any warning
            of_start = self.start.predict(X)
        return held + of_start - of_start.clip(self.low, self.high)
