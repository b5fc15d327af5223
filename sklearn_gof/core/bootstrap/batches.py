"""The bootstrap of any function of the residuals, in batches of draws."""

from collections.abc import Callable

import numpy as np

from ..dependence import Draws
from ..fitted import Projection
from ..numerics import Array, blocks, run_tasks

# Work is cut into tasks without regard to n_jobs, so that n_jobs cannot change a result.
_MAX_TASKS = 16


def over_draws(
    functional: Callable[[Array], list[Array]],
    observed: Array,
    draws: Draws,
    projection: Projection | None,
    n_draws: int,
    n_jobs: int | None = None,
) -> list[Array]:
    """Evaluate ``functional`` on the data (first in each result) and on projected draws.

    It maps residuals of shape (n_outputs, n_vectors, n_rows) to arrays of length n_vectors.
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
    return _join([first, *run_tasks(_evaluate, tasks, len(tasks), n_jobs)])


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
