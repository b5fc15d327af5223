"""Cox's partial likelihood, by one sort and running sums.

Each event has a *slot*: the rows at risk just before it, with chances in proportion to their
hazards. Under Efron's rule for ties, the j-th of d tied events takes j / d of each of them away.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..numerics import Array
from .newton import Maximum, maximize


def _adder(labels: Array, size: int, values: Array) -> Any:
    return sparse.csr_matrix((values, (labels, np.arange(labels.size))), (size, labels.size))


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

    def totals(self, values: Array) -> Array:
        """For each slot, the sum of values (n_rows, m) over its rows."""
        totals = np.cumsum((self.changes @ values)[:0:-1], axis=0)[::-1][self.key]
        return (
            totals - self.gone[:, None] * self.over_ties(values[self.events])
            if self.gone.any()
            else totals
        )

    def spread(self, values: Array) -> Array:
        """The transpose: for each row, the sum of values (n_slots, m) over its slots."""
        running = np.vstack([np.zeros(values.shape[1]), np.cumsum(self.tied @ values, axis=0)])
        sums = self.changes.T @ running
        if self.gone.any():
            sums[self.events] -= self.over_ties(self.gone[:, None] * values)
        return sums


class Hazards:
    """The risk sets under one linear index. A function ``g`` of time has a value for each slot."""

    def __init__(self, sets: RiskSets, index: Array) -> None:
        self.sets, self.index = sets, index - index.max()
        self.risks = sets.weights * np.exp(self.index)
        self.sizes = sets.totals(self.risks[:, None])[:, 0].clip(min=1e-300)

    @property
    def log_likelihood(self) -> float:
        """The log of the partial likelihood."""
        sets = self.sets
        return float(
            (sets.weights * self.index)[sets.events].sum() - sets.mass @ np.log(self.sizes)
        )

    def means(self, features: Array) -> Array:
        """Those of features (n_rows, m) in each slot."""
        return self.sets.totals(features * self.risks[:, None]) / self.sizes[:, None]

    def _shared_out(self, values: Array) -> Array:
        return (
            self.sets.spread(values * (self.sets.mass / self.sizes)[:, None]) * self.risks[:, None]
        )

    def expected(self, g: Array | float = 1.0) -> Array:
        """Each row's weighted integral of g over its cumulative hazard."""
        return self._shared_out((g + np.zeros(self.sizes.size))[:, None])[:, 0]

    def residuals(self, g: Array | float = 1.0) -> Array:
        """Each row's weighted integral of g over its martingale. A term's sum is f' times these."""
        residuals, events = -self.expected(g), self.sets.events
        residuals[events] += g * self.sets.weights[events]
        return residuals

    def information(self, first: Array, second: Array, g: Array | float = 1.0) -> Array:
        """The sum over the slots of g times the covariance of two sets of features."""
        between = (self.means(first).T * (g * self.sets.mass)) @ self.means(second)
        return (first.T * self.expected(g)) @ second - between

    def score_residuals(self, features: Array, means: Array, g: Array) -> Array:
        """Each row's part in the sums of g times these features, whose slots' means are given."""
        sets, means = self.sets, means * g[:, None]
        parts = features * self.residuals(g)[:, None] + self._shared_out(means)
        parts[sets.events] -= (
            sets.over_ties(means) * (sets.weights[sets.events] / sets.counts)[:, None]
        )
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
