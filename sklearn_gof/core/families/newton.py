"""The optimiser that every likelihood model shares. It solves many problems at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..numerics import Array, blocks, row_blocks

#: Takes parameters (b, p) and which problems they belong to. Returns the mean log-likelihood
#: (b,), its gradient (b, p) and its Hessian (b, p, p).
Objective = Callable[[Array, Array], tuple[Array, Array, Array]]
#: Takes the gradients and the objective's third value, and returns the steps.
Solver = Callable[[Array, Array], Array]

# Parameters are on a standardised scale, so these are comparable across problems.
_MAX_STEP = 4.0
_FLAT = 1e-10
_STILL_MOVING = 1e-2


@dataclass(frozen=True)
class Maximum:
    """The outcome for each problem.

    ``unbounded`` marks those whose likelihood levels off as the parameters run away. Their fitted
    values have converged, though their parameters have not.
    """

    theta: Array
    value: Array
    hessian: Array
    converged: Array
    unbounded: Array
    n_iter: int


def maximize(
    objective: Objective,
    start: Array,
    max_iter: int = 100,
    solve: Solver | None = None,
    precision: float = 1e-16,
) -> Maximum:
    """Newton's method, halving steps that do not gain and turning those that point downhill.

    With ``solve``, the objective may give the curvature in any form that this takes. A problem is
    done when its next step would gain less than ``precision``.
    """
    theta = np.array(start, dtype=float)
    n_problems = len(theta)
    converged, unbounded = np.zeros((2, n_problems), dtype=bool)
    n_iter = 0
    with np.errstate(all="ignore"):
        value, gradient, hessian = objective(theta, np.arange(n_problems))
        active = np.flatnonzero(_finite(value, hessian))
        while active.size and n_iter < max_iter:
            n_iter += 1
            step = (solve or _newton_step)(gradient[active], hessian[active])
            gain = np.einsum("ij,ij->i", step, gradient[active])
            length = np.abs(step).max(axis=1, initial=0.0)
            done = gain < np.where(length > _STILL_MOVING, _FLAT, precision)
            reach = np.maximum(_MAX_STEP, np.abs(theta[active]).max(axis=1, initial=0.0))
            step *= np.minimum(1.0, reach / length)[:, None]

            waiting = np.flatnonzero(~done)
            for _ in range(40):
                if not waiting.size:
                    break
                which = active[waiting]
                trial = theta[which] + step[waiting]
                new = objective(trial, which)
                slack = 1e-14 * (1 + np.abs(value[which]))
                better = _finite(new[0], new[2]) & (new[0] >= value[which] - slack)
                for stored, fresh in zip(
                    (theta, value, gradient, hessian), (trial, *new), strict=True
                ):
                    stored[which[better]] = fresh[better]
                waiting = waiting[~better]
                step[waiting] /= 2
            done[waiting] = True  # no step gains anything that rounding lets us see
            finished = done & (gain < 100 * _FLAT)
            converged[active[finished]] = True
            unbounded[active[finished & (length > _STILL_MOVING)]] = True
            active = active[~done]
    return Maximum(theta, value, hessian, converged, unbounded, n_iter)


def _finite(value: Array, hessian: Array) -> Array:
    return np.isfinite(value) & np.isfinite(hessian).reshape(len(value), -1).all(axis=1)


def _newton_step(gradient: Array, hessian: Array) -> Array:
    scale = np.sqrt(np.abs(np.einsum("bii->bi", hessian))) + 1e-30
    curvature = -hessian / scale[:, :, None] / scale[:, None, :] + 1e-12 * np.eye(scale.shape[1])
    try:
        np.linalg.cholesky(curvature)
    except np.linalg.LinAlgError:  # the objective is not concave here, so the step is turned
        values, vectors = np.linalg.eigh(curvature)
        curvature = vectors * np.abs(values).clip(min=1e-12)[:, None] @ vectors.transpose(0, 2, 1)
    return np.linalg.solve(curvature, (gradient / scale)[:, :, None])[:, :, 0] / scale


def weighted_products(A: Array, B: Array, weights: Array) -> Array:
    """A'WB for each row W of ``weights``."""
    if len(weights) > min(A.shape[1], B.shape[1]):  # one matrix product serves every row
        parts = (
            weights[:, rows] @ (A[rows, :, None] * B[rows, None, :]).reshape(len(A[rows]), -1)
            for rows in blocks(len(A), 8 * A.shape[1] * B.shape[1], 2**27)
        )
        return reduce(np.add, parts).reshape(len(weights), A.shape[1], B.shape[1])
    return reduce(np.add, ((weights[:, None, r] * A[r].T) @ B[r] for r in row_blocks(*A.shape)))


def assemble(
    designs: Sequence[Array], first: Sequence[Array], second: Mapping[tuple[int, int], Array]
) -> tuple[Array, Array]:
    """The gradient and Hessian of a likelihood that depends on several linear indices.

    Index a is ``designs[a]`` times its own block of parameters. ``first[a]`` and ``second[a, b]``
    (for a <= b) are the derivatives with respect to the indices, of shape (n_problems, n_rows).
    """
    edges = np.cumsum([0, *(design.shape[1] for design in designs)])
    gradient = np.hstack([slope @ design for slope, design in zip(first, designs, strict=True)])
    hessian = np.zeros((len(gradient), edges[-1], edges[-1]))
    for (a, b), curvature in second.items():
        block = weighted_products(designs[a], designs[b], curvature)
        hessian[:, edges[a] : edges[a + 1], edges[b] : edges[b + 1]] = block
        hessian[:, edges[b] : edges[b + 1], edges[a] : edges[a + 1]] = block.transpose(0, 2, 1)
    return gradient, hessian
