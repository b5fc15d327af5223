"""Fits of a generalised linear model, to one outcome or to many at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..numerics import Array, last_result
from .family import Family
from .links import Link
from .newton import Solver, maximize, weighted_products


def by_element(function: Callable[[Array], Array], values: Array) -> Array:
    """A link's function of an array of any shape. A library's own link takes one column."""
    return function(values.reshape(-1, 1)).reshape(values.shape)


@np.errstate(all="ignore")
def fit_index(
    family: Family, link: Link, solve: Solver, y: Array, weights: Array, start: Array
) -> Array:
    """The linear index of least deviance for each outcome (n_fits, n_rows), by Fisher scoring.

    ``solve(scores, working weights)`` gives the weighted least-squares step in the index, so the
    design may be dense or sparse. ``start`` is the offset plus an index in the design's span.
    """
    start = np.broadcast_to(start, y.shape)
    # The optimiser's tolerances are for a log-likelihood of about one.
    unit = np.abs(family.deviance(y, by_element(link.mean, start))) @ weights

    def objective(index: Array, which: Array) -> tuple[Array, Array, Array]:
        mean, slope = by_element(link.mean, index), by_element(link.slope, index)
        ratio = weights * slope / family.variance(mean) / unit[which, None]
        value = -family.deviance(y[which], mean) @ weights / unit[which] / 2
        return value, ratio * (y[which] - mean), ratio * slope

    return maximize(objective, start, 50, solve, precision=1e-13).theta


@np.errstate(all="ignore")
def fit_ridge(
    family: Family,
    link: Link,
    design: Array,
    y: Array,
    weights: Array,
    offset: Array | float,
    penalties: Array,
    start: Array,
) -> list[Array]:
    """For each row of penalties, the coefficients that minimise the weighted deviance plus the sum
    of penalties x squares.
    """
    gram_at = last_result(lambda w: (rooted := design * np.sqrt(w)[:, None]).T @ rooted)

    def fit(ridge: Array) -> Array:
        def loss(theta: Array) -> Any:
            mean = by_element(link.mean, design @ theta + offset)
            return family.deviance(y, mean) @ weights + theta @ ridge @ theta

        theta, value = start, loss(start)
        for _ in range(50):
            index = design @ theta + offset
            mean, slope = by_element(link.mean, index), by_element(link.slope, index)
            ratio = weights * slope / family.variance(mean)
            gram = gram_at(ratio * slope) + ridge
            gram += np.diag(1e-11 * gram.diagonal() + 1e-300)  # settles columns that repeat
            step = np.linalg.solve(gram, (ratio * (y - mean)) @ design - ridge @ theta)
            for _ in range(30):
                if (new := loss(theta + step)) <= value:
                    break
                step /= 2
            else:
                break
            theta, value, gain = theta + step, new, value - new
            if gain <= 1e-11 * value:
                break
        return theta

    return [fit(np.diag(each)) for each in penalties]


def solve_on(basis: Array, scores: Array, weights: Array) -> Array:
    """For each row s of ``scores`` and W of ``weights``, B (B'WB)^-1 B's on a basis B."""
    grams = weighted_products(basis, basis, weights)
    grams += np.eye(basis.shape[1]) * (1e-13 * np.einsum("bii->b", grams) + 1e-300)[:, None, None]
    return np.linalg.solve(grams, (scores @ basis)[:, :, None])[:, :, 0] @ basis.T
