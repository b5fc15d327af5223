"""The bootstrap of a cumulative residual process, streamed over sorted rows.

Summing along each draw cannot be vectorised. Laid out by rows, one step of the sum adds a whole
vector of draws, and a block stays in the cache.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..dependence import Draws
from ..fitted import Projection
from ..numerics import Array, blocks, run_tasks

_BLOCK = 256
# Within a block, sums run over this many rows at once, as a triangular matrix product.
_RUN = 8


def running_statistics(
    labels: Array,
    draws: Draws,
    projection: Projection,
    n_draws: int,
    supremum: bool,
    n_jobs: int | None = None,
) -> Array:
    """For each draw, the mean square or the largest size of the sums up to each label.

    There must be one output, and one row in each unit.
    """
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    mass = np.zeros(labels.size, dtype=np.float32)
    mass[np.cumsum(counts) - 1] = counts / labels.size  # tied rows count at the last of them
    draws = replace(draws.take(order), units=np.arange(labels.size))
    row_bytes = 8 * (projection.rank + 1)
    chunks = blocks(labels.size, row_bytes, min(2**24, row_bytes * (labels.size // 8 + 1)))

    # The first pass finds each draw's step in the parameters, and its sum over each chunk.
    tasks = ((draws.take(c), *projection.factors(0, order[c]), n_draws) for c in chunks)
    steps, totals, loadings = map(
        np.array, zip(*run_tasks(_totals, tasks, len(chunks), n_jobs), strict=True)
    )
    step = steps.sum(axis=0)
    totals -= loadings @ step
    carries = np.cumsum(totals, axis=0) - totals
    second = (
        (draws.take(c), projection.factors(0, order[c])[0], step, carry, mass[c], supremum)
        for c, carry in zip(chunks, carries, strict=True)
    )
    parts = list(run_tasks(_measure, second, len(chunks), n_jobs))
    return np.max(parts, axis=0) if supremum else np.sum(parts, axis=0)


def _blocks_of(draws: Draws, n_draws: int) -> Iterator[tuple[slice, Array]]:
    for start in range(0, draws.units.size, _BLOCK):
        rows = slice(start, start + _BLOCK)
        yield rows, draws.take(rows).by_row(n_draws)[0].T


def _totals(draws: Draws, left: Array, right: Array, n_draws: int) -> tuple[Array, Array, Array]:
    weights = np.column_stack([right, np.ones(len(right))]).astype(np.float32)
    sums = np.zeros((weights.shape[1], n_draws))
    for rows, block in _blocks_of(draws, n_draws):
        sums += weights[rows].T @ block
    return sums[:-1], sums[-1], left.sum(axis=0)


def _measure(
    draws: Draws, left: Array, step: Array, carry: Array, mass: Array, supremum: bool
) -> Array:
    left, step, result = left.astype(np.float32), step.astype(np.float32), np.zeros(carry.size)
    triangle = np.tri(_RUN, dtype=np.float32)
    earlier = np.tri(_BLOCK // _RUN, k=-1, dtype=np.float32)
    for rows, block in _blocks_of(draws, carry.size):
        size = len(block)
        block -= left[rows] @ step
        if size < _BLOCK:
            block = np.pad(block, ((0, _BLOCK - size), (0, 0)))
        runs = block.reshape(-1, _RUN, carry.size)
        totals = triangle[-1] @ runs
        runs[:, 0] += earlier @ totals + carry.astype(np.float32)
        carry = carry + totals.sum(axis=0)
        process = (triangle @ runs).reshape(_BLOCK, -1)[:size]
        if supremum:
            ends = process[mass[rows] > 0]
            result = np.maximum(result, np.abs(ends, out=ends).max(axis=0, initial=0.0))
        else:
            result += mass[rows] @ np.square(process, out=process)
    return result
