"""How a model's linear indices (n_rows, m) become its predictions (n_rows, k)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit, softmax

from ..numerics import Array, RowSource


@dataclass(frozen=True)
class Link:
    """One prediction from each index. ``slope`` is the derivative of ``mean``."""

    name: str
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    inverse: Callable[[Array], Array] | None = None

    def values(self, index: Array) -> Array:
        """The predictions."""
        return self.mean(index)

    def slopes(self, index: Array) -> list[RowSource]:
        """For each prediction, its derivative with respect to the indices that it depends on."""
        return [column[:, None] for column in self.slope(index).T]


@dataclass(frozen=True)
class _ClassSlopes:
    """One class's row of the softmax's Jacobian. All k rows at once would take n k^2 numbers."""

    q: Array
    level: int
    inner: Array | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.q.shape

    def take(self, rows: Array, axis: int) -> "_ClassSlopes":
        return _ClassSlopes(
            self.q[rows], self.level, None if self.inner is None else self.inner[rows]
        )

    def __getitem__(self, rows: Any) -> Array:
        q = self.q[rows]
        slopes = q[:, [self.level]] * ((np.arange(q.shape[1]) == self.level) - q)
        return slopes if self.inner is None else slopes * self.inner[rows]


@dataclass(frozen=True)
class Softmax(Link):
    """Class probabilities: the softmax of ``mean`` of the indices."""

    def values(self, index: Array) -> Array:
        """The probabilities."""
        return softmax(self.mean(index), axis=1)

    def slopes(self, index: Array) -> list[RowSource]:
        """For each class, its derivative with respect to every index."""
        q, inner = self.values(index), None if self.name == "logit" else self.slope(index)
        return [_ClassSlopes(q, level, inner) for level in range(q.shape[1])]


def _logistic_density(index: Array) -> Array:
    return expit(index) * expit(-index)


def _doubled(function: Callable[[Array], Array], factor: float, index: Array) -> Array:
    return factor * function(2 * index)


def _complement(index: Array) -> Array:
    return expit(-index)


IDENTITY = Link("identity", np.positive, np.ones_like, np.positive)
LOG = Link("log", np.exp, np.exp, np.log)
LOGIT = Link("logit", expit, _logistic_density, logit)
TWO_CLASS_SOFTMAX = Link(
    "logit", partial(_doubled, expit, 1.0), partial(_doubled, _logistic_density, 2.0)
)
SOFTMAX = Softmax("logit", np.positive, np.ones_like)
ONE_VERSUS_REST = Softmax("other", log_expit, _complement)
