"""Features that are products of tables of binned columns, and their sums over blocks of rows.

The sums never form the features. Those of one column come from the sums within its bins, and those
of several from one matrix product for each block.
"""

from functools import partial

import numpy as np

from ..core.kernels import FeatureMap
from ..core.numerics import Array

# With more vectors to sum against, as for many classes, forming the features once is cheaper.
_FEW_VECTORS = 8


def product_features(tables: Array, owners: Array, factors: Array, codes: Array) -> FeatureMap:
    """The features that each row of ``factors`` (n_features, order) describes.

    A feature is the product of those ``tables``, each at the bins of its column in ``owners``.
    ``codes`` holds the bins, and has the shape (n_rows, n_columns).
    """
    used, places = np.unique(factors, return_inverse=True)
    arguments = tables[used], owners[used], places.reshape(factors.shape).T
    sums = _sums_by_bin if factors.shape[1] == 1 else _sums_by_products
    return FeatureMap(
        partial(_formed, *arguments), (codes,), len(factors), partial(sums, *arguments)
    )


def _runs(owners: Array) -> list[slice]:
    """The stretches of tables that belong to one column."""
    edges = np.flatnonzero(np.diff(owners, prepend=-1, append=-1)).tolist()
    return list(map(slice, edges, edges[1:]))


def _looked_up(tables: Array, owners: Array, codes: Array) -> Array:
    """Each table on each row, of shape (n_tables, n_rows)."""
    values = np.empty((len(tables), len(codes)), dtype=np.float32)
    for run in _runs(owners):
        tables[run].take(codes[:, owners[run.start]], axis=1, out=values[run], mode="wrap")
    return values


def _multiplied(values: Array, factors: Array) -> Array:
    product = values[factors[0]]
    for others in factors[1:]:
        product *= values[others]
    return product


def _formed(tables: Array, owners: Array, factors: Array, codes: Array) -> Array:
    return _multiplied(_looked_up(tables, owners, codes), factors).T


def _sums_by_bin(
    tables: Array, owners: Array, factors: Array, vectors: Array, starts: Array, codes: Array
) -> Array | None:
    """The features times each vector (k, n_rows), summed between ``starts``: (k, n_blocks, m)."""
    if len(vectors) > _FEW_VECTORS:
        return None
    n_blocks = starts.size - 1
    first_cells = np.repeat(256 * np.arange(n_blocks), np.diff(starts))
    sums = np.empty((len(vectors), n_blocks, len(tables)), dtype=np.float32)
    for owner in np.unique(owners):
        cells = first_cells + codes[:, owner]
        by_bin = np.array([np.bincount(cells, vector, 256 * n_blocks) for vector in vectors])
        by_bin = by_bin.reshape(len(vectors), n_blocks, 256).astype(np.float32)
        sums[:, :, owners == owner] = by_bin @ tables[owners == owner].T
    return sums[:, :, factors[0]]


def _sums_by_products(
    tables: Array, owners: Array, factors: Array, vectors: Array, starts: Array, codes: Array
) -> Array | None:
    """The same for features of several columns: the last factor meets the product of the others."""
    if len(vectors) > _FEW_VECTORS:
        return None
    leading, of_leading = np.unique(factors[:-1], axis=1, return_inverse=True)
    last, of_last = np.unique(factors[-1], return_inverse=True)
    of_leading, vectors = of_leading.ravel(), vectors.astype(np.float32)
    sums = np.empty((len(vectors), starts.size - 1, factors.shape[1]), dtype=np.float32)
    values = _looked_up(tables, owners, codes)
    for block, rows in enumerate(map(slice, starts[:-1], starts[1:])):
        inside = values[:, rows]
        products = _multiplied(inside, leading) @ (vectors[:, None, rows] * inside[last]).swapaxes(
            1, 2
        )
        sums[:, block] = products[:, of_leading, of_last]
    return sums
