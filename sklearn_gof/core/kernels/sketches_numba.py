"""Block sums of half-space indicators in one compiled pass. Imported only when it is needed."""

from functools import partial

import numpy as np

from ..numerics import Array, compiled

# Features in a tile, whose directions stay in the first-level cache, and columns in one sweep.
_TILE, _SWEEP = 256, 5


def half_space_sums(
    points: Array, directions: Array, edges: Array, vectors: Array, starts: Array
) -> Array:
    """Sums of each vector over the rows of each block that are in each half-space."""
    extra, size = -len(directions) % _SWEEP, edges.size
    padding = -size % _TILE
    tiles = np.pad(directions, ((0, extra), (0, padding))).reshape(
        len(directions) + extra, -1, _TILE
    )
    out = np.empty((len(vectors), starts.size - 1, size + padding), dtype=np.float32)
    _loop(
        np.ascontiguousarray(np.pad(points, ((0, 0), (0, extra)))),
        np.ascontiguousarray(tiles.transpose(1, 0, 2)),
        np.pad(edges, (0, padding)).reshape(-1, _TILE),
        np.ascontiguousarray(vectors, dtype=float),
        starts.astype(np.int64),
        out,
    )
    return out[:, :, :size]


# Products are added in order, as BLAS adds them, so that a row on an edge falls the same way.
@partial(compiled, fastmath={"contract"})
def _loop(
    points: Array, tiles: Array, edges: Array, vectors: Array, starts: Array, out: Array
) -> None:
    first, second = np.zeros(_TILE), np.zeros(_TILE)
    totals = np.zeros((len(vectors), _TILE))
    for block in range(starts.size - 1):
        stop = starts[block + 1]
        for tile in range(len(tiles)):
            directions, edge = tiles[tile], edges[tile]
            totals[:] = 0.0
            for i in range(starts[block], stop, 2):  # two rows share each direction's load
                j = min(i + 1, stop - 1)
                for c in range(0, points.shape[1], _SWEEP):
                    a0 = points[i, c]
                    a1 = points[i, c + 1]
                    a2 = points[i, c + 2]
                    a3 = points[i, c + 3]
                    a4 = points[i, c + 4]
                    b0 = points[j, c]
                    b1 = points[j, c + 1]
                    b2 = points[j, c + 2]
                    b3 = points[j, c + 3]
                    b4 = points[j, c + 4]
                    d0 = directions[c]
                    d1 = directions[c + 1]
                    d2 = directions[c + 2]
                    d3 = directions[c + 3]
                    d4 = directions[c + 4]
                    for f in range(_TILE):
                        u, v = (first[f], second[f]) if c else (0.0, 0.0)
                        first[f] = (
                            u + a0 * d0[f] + a1 * d1[f] + a2 * d2[f] + a3 * d3[f] + a4 * d4[f]
                        )
                        second[f] = (
                            v + b0 * d0[f] + b1 * d1[f] + b2 * d2[f] + b3 * d3[f] + b4 * d4[f]
                        )
                for k in range(len(vectors)):
                    u, v, total = vectors[k, i], vectors[k, j] if j > i else 0.0, totals[k]
                    for f in range(_TILE):
                        total[f] += (u if first[f] <= edge[f] else 0.0) + (
                            v if second[f] <= edge[f] else 0.0
                        )
            for k in range(len(vectors)):
                for f in range(_TILE):
                    out[k, block, tile * _TILE + f] = totals[k, f]
