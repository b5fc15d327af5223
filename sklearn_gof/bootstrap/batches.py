"""The two ways to run a bootstrap in bounded memory: by draws, or by rows."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..numerics import Array, Rows, blocks, run_tasks
from .multipliers import Draws
from .projection import Projection

# Work is cut into tasks without regard to n_jobs, so that n_jobs cannot change a result.
_MAX_TASKS = 16
_BLOCKS_PER_TASK = 16


def over_draws(
    functional: Callable[[Array], list[Array]],
    observed: Array,
    draws: Draws,
    projection: Projection | None,
    n_draws: int,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> list[Array]:
    """Evaluate ``functional`` on the data (first in each result) and on projected draws.

    It maps residuals of shape (n_levels, n_vectors, n_rows) to arrays of length n_vectors.
    """
    # Batches stay in the cache where they can, but must be wide enough for fast products.
    size = 8 * observed.size
    batches = blocks(n_draws, size, min(max(2**20, 128 * size), max(2**23, 4 * size)))
    step = -(-len(batches) // _MAX_TASKS)
    tasks = [
        (functional, draws, projection, batches[start : start + step])
        for start in range(0, len(batches), step)
    ]
    first = functional(observed[:, None, :].copy())
    return _join([first, *run_tasks(_evaluate, tasks, len(tasks), n_jobs, verbose)])


def _join(pieces: list[list[Array]]) -> list[Array]:
    return [np.concatenate(parts) for parts in zip(*pieces, strict=True)]


def _evaluate(
    functional: Callable[[Array], list[Array]],
    draws: Draws,
    projection: Projection | None,
    batches: list[slice],
) -> list[Array]:
    values = []
    for batch in batches:
        block = draws.by_draw(batch)
        values.append(functional(projection.apply(block) if projection else block))
    return _join(values)


class Features(Protocol):
    """Functions of the rows that are evaluated a block at a time."""

    @property
    def n_features(self) -> int: ...

    def take(self, rows: Rows) -> "Features": ...

    def matrix(self) -> Array: ...


def feature_sums(
    features: Features,
    observed: Array,
    draws: Draws,
    projection: Projection | None,
    n_draws: int,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Array:
    """F'u for the data and F'Pu for each draw, of shape (n_levels, 1 + n_draws, n_features).

    One pass over the rows is enough, since F'Pu = F'u - (F'left)(right'u).
    """
    n_levels, n_rows = observed.shape
    order = np.argsort(draws.units, kind="stable")
    rank = projection.rank if projection else 0
    row_bytes = 4 * (features.n_features + n_levels * (n_draws + 4 * _BLOCKS_PER_TASK * rank))
    block_rows = blocks(n_rows, row_bytes, 2**24)[0].stop
    chunks = np.array_split(order, -(-n_rows // (_BLOCKS_PER_TASK * block_rows)))
    tasks = (
        (
            features.take(rows),
            observed[:, rows],
            draws.take(rows),
            [projection.factors(t, rows) for t in range(n_levels)] if projection else [],
            n_draws,
            block_rows,
        )
        for rows in chunks
    )
    results = run_tasks(_accumulate, tasks, len(chunks), n_jobs, verbose)
    sums, steps, loadings = next(results)
    for parts in results:
        for total, part in zip((sums, steps, loadings), parts, strict=True):
            total += part
    if projection:
        for t, step in enumerate(projection.pool(list(steps))):
            sums[t, 1:] -= step @ loadings[t]
    return sums


def _accumulate(
    features: Features,
    observed: Array,
    draws: Draws,
    factors: list[tuple[Array, Array]],
    n_draws: int,
    block_rows: int,
) -> tuple[Array, Array, Array]:
    n_levels, n_rows = observed.shape
    rank = max((left.shape[1] for left, _ in factors), default=0)
    sums = np.zeros((n_levels, 1 + n_draws, features.n_features))
    steps = np.zeros((n_levels, n_draws, rank))
    loadings = np.zeros((n_levels, rank, features.n_features))
    for start in range(0, n_rows, block_rows):
        rows = slice(start, start + block_rows)
        matrix = features.take(rows).matrix()
        for t, block in enumerate(draws.take(rows).by_row(n_draws)):
            sums[t, 0] += observed[t, rows].astype(np.float32) @ matrix
            sums[t, 1:] += block @ matrix
            if factors:
                left, right = (factor[rows].astype(np.float32) for factor in factors[t])
                steps[t, :, : right.shape[1]] += block @ right
                loadings[t, : left.shape[1]] += left.T @ matrix
    return sums, steps, loadings
