"""Cox's partial likelihood, by one sort and running sums.

Each event has a *slot*: the rows at risk just before it, with chances in proportion to their
hazards. Under Efron's rule for ties, the j-th of d tied events takes j / d of each of them away.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..numerics import Array
from .newton import Maximum, maximize


def _adder(labels: Array, size: int, values: Array) -> Any:
    return sparse.csr_matrix((values, (labels, np.arange(labels.size))), (size, labels.size))


def _scaled(matrix: Any, factors: Array) -> Any:
    """A sparse matrix with each column multiplied by its factor."""
    matrix = matrix.tocsr()
    entries = matrix.data * factors[matrix.indices], matrix.indices, matrix.indptr
    return sparse.csr_matrix(entries, matrix.shape)


class RiskSets:
    """Who is at risk at each event. Row i is so at the distinct event times ``first[i]:last[i]``.

    Attributes
    ----------
    events : ndarray
        The row of each slot, by stratum and time.
    times, mass : ndarray
        Each slot's time, and the mean weight of the events that tie with it.
    """

    def __init__(self, event: Array, spells: Array, weights: Array, ties: str) -> None:
        distinct, ranks = np.unique(spells[:, :2], return_inverse=True)
        start, stop = ranks.reshape(-1, 2).T + spells[:, 2].astype(np.int64) * distinct.size
        events = np.flatnonzero((event > 0) & (weights > 0))
        self.events, self.weights = events[np.argsort(stop[events], kind="stable")], weights
        keys, self.key, counts = np.unique(
            stop[self.events], return_inverse=True, return_counts=True
        )
        self.first, self.last = (np.searchsorted(keys, ends, "right") for ends in (start, stop))
        self.times, self.tied = (
            spells[self.events, 1],
            _adder(self.key, keys.size, np.ones(events.size)),
        )
        self.counts = counts[self.key]
        self.mass = self.over_ties(weights[self.events]) / self.counts
        order = np.arange(events.size) - np.searchsorted(self.key, self.key)
        self.gone = order / self.counts * (ties == "efron")
        ones = np.ones(event.size)
        self.changes = _adder(self.last, keys.size + 1, ones) - _adder(
            self.first, keys.size + 1, ones
        )

    def over_ties(self, values: Array) -> Array:
        """For each slot, the sum of these over the slots of its time."""
        return (self.tied @ values)[self.key] if self.counts.max() > 1 else values

    def totals(self, values: Array, risks: Array) -> Array:
        """For each slot, the sum of risks times values (n_rows, m) over its rows."""
        changes = (_scaled(self.changes, risks) @ values)[:0:-1]
        totals = np.cumsum(changes, axis=0, out=changes)[::-1]
        if self.counts.max() == 1:
            return totals
        tied = _scaled(self.tied, risks[self.events]) @ values[self.events]
        return totals[self.key] - self.gone[:, None] * tied[self.key]

    def spread(self, values: Array) -> Array:
        """For each row, the sum of the slots' values over those that it is in."""
        sums = self.changes.T @ np.append(0.0, np.cumsum(self.tied @ values))
        sums[self.events] -= self.over_ties(self.gone * values)
        return sums


class Hazards:
    """The risk sets under one linear index. A function ``g`` of time has a value for each slot."""

    def __init__(self, sets: RiskSets, index: Array) -> None:
        self.sets, self.index = sets, index - index.max()
        self.risks = sets.weights * np.exp(self.index)
        self.sizes = sets.totals(np.ones((index.size, 1)), self.risks)[:, 0].clip(min=1e-300)

    @property
    def log_likelihood(self) -> float:
        """The log of the partial likelihood."""
        sets = self.sets
        return float(
            (sets.weights * self.index)[sets.events].sum() - sets.mass @ np.log(self.sizes)
        )

    def means(self, features: Array) -> Array:
        """Those of features (n_rows, m) in each slot."""
        return self.sets.totals(features, self.risks) / self.sizes[:, None]

    def expected(self, g: Array | float = 1.0) -> Array:
        """Each row's weighted integral of g over its cumulative hazard."""
        return self.sets.spread(g * self.sets.mass / self.sizes) * self.risks

    def residuals(self, g: Array | float = 1.0) -> Array:
        """Each row's weighted integral of g over its martingale. A term's sum is f' times these."""
        residuals, events = -self.expected(g), self.sets.events
        residuals[events] += g * self.sets.weights[events]
        return residuals

    def information(self, first: Array, second: Array, g: Array | float = 1.0) -> Array:
        """The sum over the slots of g times the covariance of two sets of features."""
        means = self.means(first)
        between = (means.T * (g * self.sets.mass)) @ (
            means if second is first else self.means(second)
        )
        return (first.T * self.expected(g)) @ second - between

    def score_residuals(self, g: Array, adder: Any) -> Callable[[Array, Array], Array]:
        """A function of features and their slots' means. It gives each row's part in the sums of g
        times the features, added up by the sparse matrix ``adder``.
        """
        sets, steps = self.sets, g * self.sets.mass / self.sizes
        own, each_step = _scaled(adder, self.residuals(g)), _scaled(sets.tied, steps)
        at_risk = (_scaled(adder, self.risks) @ sets.changes[1:].T).tocsr()
        # What a row loses at its own event: the mean, and by Efron's rule its share of the steps.
        losses = [(sets.weights[sets.events] / sets.counts, g)]
        losses += [(self.risks[sets.events], sets.gone * steps)] * bool(sets.gone.any())
        factors = [
            (_scaled(adder[:, sets.events], rows) @ sets.tied.T, _scaled(sets.tied, slots))
            for rows, slots in losses
        ]

        def parts(features: Array, means: Array) -> Array:
            running = each_step @ means
            lost = sum(left @ (right @ means) for left, right in factors)
            return own @ features + at_risk @ np.cumsum(running, axis=0, out=running) - lost

        return parts

    @cached_property
    def chances(self) -> Array:
        """Of each row in each slot. This alone takes rows times events, so is for small samples."""
        sets = self.sets
        inside = 1.0 * ((sets.first <= sets.key[:, None]) & (sets.key[:, None] < sets.last))
        inside[:, sets.events] -= sets.gone[:, None] * (sets.key[:, None] == sets.key)
        return inside * self.risks / self.sizes[:, None]


def fit_hazards(
    sets: RiskSets, basis: Array, offset: Array | float, start: Array | None = None
) -> Maximum:
    """The coefficients of well scaled columns that maximise the partial likelihood."""
    total = sets.mass.sum()

    def objective(theta: Array, _: Array) -> tuple[Array, Array, Array]:
        hazards = Hazards(sets, basis @ theta[0] + offset)
        hessian = -hazards.information(basis, basis) / total - 1e-10 * np.eye(basis.shape[1])
        return (
            np.array([hazards.log_likelihood / total]),
            (hazards.residuals() @ basis / total)[None],
            hessian[None],
        )

    return maximize(objective, np.zeros((1, basis.shape[1])) if start is None else start[None])
