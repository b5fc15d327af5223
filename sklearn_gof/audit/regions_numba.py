"""Sums by cell and by block in one compiled pass. Imported only when it is needed."""

from numba import uint64

from ..core.numerics import Array, compiled


@compiled
def cell_sums(
    bins: Array,
    which: Array,
    steps: Array,
    starts: Array,
    rows: Array,
    by_cell: Array,
    table: Array,
) -> None:
    """Add each row's first five values to its cell, and its sixth to its block's entry for that.

    The rows come block by block, from ``starts``. A row's cell is the sum of ``steps`` at its bins
    in the three columns ``which``.
    """
    first, second, third = bins[which[0]], bins[which[1]], bins[which[2]]
    for block in range(starts.size - 1):
        entries = table[block]
        for i in range(uint64(starts[block]), uint64(starts[block + 1])):
            cell = uint64(steps[0, first[i]] + steps[1, second[i]] + steps[2, third[i]])
            for k in range(5):
                by_cell[cell, k] += rows[i, k]
            entries[cell] += rows[i, 5]
