"""Sums by cell and by block in one compiled pass. Imported only when it is needed."""

from ..numerics import Array, compiled


@compiled
def cell_sums(
    bins: Array,
    which: Array,
    steps: Array,
    blocks: Array,
    known: Array,
    scale: Array,
    by_cell: Array,
    table: Array,
) -> None:
    """Add each row's ``known`` to its cell, and its ``scale`` to its block's entry for that cell.

    A row's cell is the sum of ``steps`` at its bins in the three variables ``which``.
    """
    first, second, third = bins[which[0]], bins[which[1]], bins[which[2]]
    for i in range(blocks.size):
        cell = steps[0, first[i]] + steps[1, second[i]] + steps[2, third[i]]
        for k in range(known.shape[1]):
            by_cell[cell, k] += known[i, k]
        table[blocks[i], cell] += scale[i]
