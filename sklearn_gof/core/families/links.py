"""How a model's linear indices (n_rows, m) become its predictions (n_rows, k)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, logit, ndtr, ndtri, softmax

from ...storage import Stored
from ..numerics import Array, RowSource


@dataclass(frozen=True)
class Link(Stored):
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
class OfOneIndex(Stored):
    """A library's function of a vector, as one of a matrix with one column."""

    function: Callable[[Array], Array]

    def __call__(self, index: Array) -> Array:
        return np.asarray(self.function(np.ascontiguousarray(index[:, 0])))[:, None]


@dataclass(frozen=True, kw_only=True)
class SymmetricLink(Link):
    """``mean`` is the distribution function of a symmetric latent error, and ``slope`` its density.

    The logs stay accurate in the tails. ``log_density_slope`` is the log density's derivative.
    """

    log_mean: Callable[[Array], Array]
    log_density: Callable[[Array], Array]
    log_density_slope: Callable[[Array], Array]

    def binary_terms(self, index: Array, sign: Array) -> tuple[Array, Array, Array]:
        """Each row's log-likelihood, and two derivatives, for outcomes coded -1 and 1."""
        z = sign * index
        value = self.log_mean(z)
        ratio = np.exp(self.log_density(z) - value)
        return value, sign * ratio, ratio * (self.log_density_slope(z) - ratio)


@dataclass(frozen=True)
class ClassSlopes(Stored):
    """One class's row of the softmax's Jacobian. All k rows at once would take n k^2 numbers."""

    q: Array
    output: int
    inner: Array | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.q.shape

    def take(self, rows: Array, axis: int) -> "ClassSlopes":
        return ClassSlopes(
            self.q[rows], self.output, None if self.inner is None else self.inner[rows]
        )

    def __getitem__(self, rows: Any) -> Array:
        q = self.q[rows]
        slopes = q[:, [self.output]] * ((np.arange(q.shape[1]) == self.output) - q)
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
        return [ClassSlopes(q, output, inner) for output in range(q.shape[1])]


def _logistic_density(index: Array) -> Array:
    return expit(index) * expit(-index)


def _log_logistic_density(index: Array) -> Array:
    return log_expit(index) + log_expit(-index)


def _log_logistic_slope(index: Array) -> Array:
    return -np.tanh(index / 2)


def _log_normal_density(index: Array) -> Array:
    return -0.5 * (index * index + np.log(2 * np.pi))


def _normal_density(index: Array) -> Array:
    return np.exp(_log_normal_density(index))


def _doubled(function: Callable[[Array], Array], factor: float, index: Array) -> Array:
    return factor * function(2 * index)


def _complement(index: Array) -> Array:
    return expit(-index)


def _cloglog_mean(index: Array) -> Array:
    return -np.expm1(-np.exp(index.clip(max=30)))


def _cloglog_slope(index: Array) -> Array:
    return np.exp(index.clip(max=30) - np.exp(index.clip(max=30)))


def _cloglog(mean: Array) -> Array:
    return np.log(-np.log1p(-mean))


def _loglog_mean(index: Array) -> Array:
    return np.exp(-np.exp(-index.clip(min=-30)))


def _loglog_slope(index: Array) -> Array:
    return _cloglog_slope(-index)


def _loglog(mean: Array) -> Array:
    return -np.log(-np.log(mean))


CLOGLOG = Link("cloglog", _cloglog_mean, _cloglog_slope, _cloglog)
LOGLOG = Link("loglog", _loglog_mean, _loglog_slope, _loglog)
IDENTITY = Link("identity", np.positive, np.ones_like, np.positive)
LOG = Link("log", np.exp, np.exp, np.log)
LOGIT = SymmetricLink(
    "logit",
    expit,
    _logistic_density,
    logit,
    log_mean=log_expit,
    log_density=_log_logistic_density,
    log_density_slope=_log_logistic_slope,
)
PROBIT = SymmetricLink(
    "probit",
    ndtr,
    _normal_density,
    ndtri,
    log_mean=log_ndtr,
    log_density=_log_normal_density,
    log_density_slope=np.negative,
)
#: The links of one index. A library's link of any other name brings its own functions.
LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, LOGLOG)}

TWO_CLASS_SOFTMAX = Link(
    "logit", partial(_doubled, expit, 1.0), partial(_doubled, _logistic_density, 2.0)
)
SOFTMAX = Softmax("logit", np.positive, np.ones_like)
ONE_VERSUS_REST = Softmax("other", log_expit, _complement)
