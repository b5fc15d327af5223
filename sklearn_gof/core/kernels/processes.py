"""Residual processes indexed by fitted values: Sant'Anna and Song (2019)."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import expit

from ..numerics import Array
from .operators import Kernel, RowGroups
from .pairwise import below
from .sketches import FeatureMap, SketchKernel, at_or_below

#: Weights w(q, u), as functions of the product qu.
SMOOTH_WEIGHTS: dict[str, Callable[[Array], Array]] = {
    "exp": np.exp,
    "logistic": lambda qu: expit(qu - 1),
    "sin": np.sin,
    "sincos": lambda qu: np.sin(qu) + np.cos(qu),
}

# On [0, 1] this many Chebyshev polynomials give every smooth weight to rounding error.
_N_POLYNOMIALS = 14


def tied(values: Array) -> Array:
    """Make equal the values in each column that differ by rounding alone.

    A matrix product can give identical rows fitted values that differ in the last bits.
    """
    result = np.empty(values.shape)
    for j, column in enumerate(values.T):
        order = np.argsort(column)
        ordered = column[order]
        tolerance = 1e-12 * (np.abs(ordered[1:]) + np.median(np.abs(ordered)))
        new = np.concatenate([[True], np.diff(ordered) > tolerance])
        result[order, j] = ordered[new][np.cumsum(new) - 1]
    return result


class Process(Kernel):
    """A kernel that is the mean square of a process, each point of which has a ``mass``."""

    mass: Array

    def process(self, block: Array) -> Array:
        """The process of each vector, at each point."""
        raise NotImplementedError

    def quadratic(self, block: Array) -> Array:
        """v'Kv for each vector v."""
        values = self.process(block)
        return np.square(values, out=values) @ self.mass


class CumulativeKernel(Process):
    """Sums of residuals up to each value of one variable, in linear time.

    With ``both_ways``, the mean of that and the sums down to each value, which is the projection
    kernel in one dimension.
    """

    def __init__(self, groups: RowGroups, both_ways: bool = False) -> None:
        self.groups, self.both_ways = groups, both_ways
        mass = groups.counts / groups.counts.sum()
        self._above, self._below = np.cumsum(mass[::-1])[::-1], np.cumsum(mass)
        self.mass = np.tile(mass / 2, 2) if both_ways else mass

    def process(self, block: Array) -> Array:
        """The process of each vector, at each distinct value."""
        sums = self.groups.collapse(block)
        upward = np.cumsum(sums, axis=1)
        return np.hstack([upward, upward[:, -1:] - upward + sums]) if self.both_ways else upward

    def entries(self, rows: Array, columns: Array) -> Array:
        """A block of K."""
        a, b = self.groups.labels[rows, None], self.groups.labels[columns]
        upward = self._above[np.maximum(a, b)]
        return (upward + self._below[np.minimum(a, b)]) / 2 if self.both_ways else upward

    def apply(self, block: Array) -> Array:
        """vK for each vector v."""
        weighted, size = self.process(block) * self.mass, self.groups.size
        result = np.cumsum(weighted[:, size - 1 :: -1], axis=1)[:, ::-1]
        if self.both_ways:
            result = result + np.cumsum(weighted[:, size:], axis=1)
        return result[:, self.groups.labels]

    def sketch(self, size: int) -> SketchKernel:
        """The upward process at evenly spaced quantiles only."""
        edges = self.groups.labels[self.groups.spread(size), None]
        function = partial(at_or_below, edges.T)
        return SketchKernel(
            self.groups, FeatureMap(function, (self.groups.labels[:, None],), len(edges))
        )


class FactoredProcess(Process):
    """The process vAB at each distinct row, where A has few columns, or B is absent."""

    def __init__(self, groups: RowGroups, left: Array, right: Array | None = None) -> None:
        self.groups, self._left, self._right = groups, left, right
        self.mass = groups.counts / groups.counts.sum()

    def process(self, block: Array) -> Array:
        """The process of each vector, at each distinct row."""
        sums = self.groups.collapse(block) @ self._left
        return sums if self._right is None else sums @ self._right


def smooth_process(groups: RowGroups, fitted: Array, weight: str) -> Process:
    """The process with weights w(q_i, u), for u among the fitted probabilities q."""
    values = fitted[groups.first]
    nodes = chebyshev.chebpts1(_N_POLYNOMIALS)
    at_nodes = SMOOTH_WEIGHTS[weight](np.outer((nodes + 1) / 2, values))
    coefficients = np.linalg.solve(chebyshev.chebvander(nodes, _N_POLYNOMIALS - 1), at_nodes)
    basis = chebyshev.chebvander(2 * values - 1, _N_POLYNOMIALS - 1)
    return FactoredProcess(groups, basis, coefficients)


def orthant_process(groups: RowGroups, points: Array) -> Process:
    """Sums of residuals over the rows at or below each row, in every coordinate."""
    distinct = points[groups.first]
    return FactoredProcess(groups, below(distinct, distinct).astype(float))
