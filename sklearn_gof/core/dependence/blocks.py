"""Rows in random blocks, and sums of features within them.

Blocks are independent, so one multiplier for each gives a valid bootstrap. The work over rows,
features and draws is then one pass over rows and features.
"""

from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..inputs import generator
from ..numerics import Array, Rows, run_tasks

# With this many blocks a variance is estimated to 4%, which costs no measurable power.
N_BLOCKS = 1024
# Work is cut into tasks without regard to n_jobs, so that n_jobs cannot change a result.
_TASK_CELLS = 2**25


class Features(Protocol):
    """Functions of the rows that are evaluated some rows at a time."""

    @property
    def n_features(self) -> int: ...

    def take(self, rows: Rows) -> "Features": ...

    def part(self, columns: slice) -> "Features": ...

    def matrix(self) -> Array: ...

    def block_sums(self, vectors: Array, starts: Array) -> Array: ...


class Blocks:
    """Whole units dealt at random into blocks, or each unit alone if they are few."""

    def __init__(self, units: Array, seed: int) -> None:
        n_units = int(units.max()) + 1
        self.size, self.labels = min(n_units, N_BLOCKS), units
        if n_units > N_BLOCKS:
            dealt = generator(seed, "blocks").permutation(n_units) % N_BLOCKS
            self.labels = dealt.astype(np.uint16)[units]
        self.order = np.argsort(self.labels, kind="stable")
        self.starts = np.append(0, np.bincount(self.labels, minlength=self.size).cumsum())

    #: How many blocks each row is in.
    n_ways = 1

    def calibrate(self, sums: Array) -> None:
        """Rescale block sums (n_blocks, m), so that draws from them have the right variance."""

    def adder(self, values: Array, rows: slice = slice(None)) -> Any:
        """The sparse matrix that weights some rows by ``values``, and adds them up by block."""
        labels = self.labels[rows]
        entries = values, labels, np.arange(labels.size + 1)
        return sparse.csc_matrix(entries, shape=(self.size, labels.size))

    def sums(
        self,
        features: Features,
        vectors: Array,
        totalled: Array,
        n_jobs: int | None,
    ) -> tuple[Array, Array]:
        """Sums of the features times each of ``vectors`` by block, as (k, n_blocks, m), and times
        each of ``totalled`` over all rows. Both list the rows in ``order``. A worker gets some
        rows, and returns these.
        """
        n_rows = self.order.size
        step = min(max(_TASK_CELLS // max(features.n_features, 256), 2**13), n_rows // 4 + 1)
        cuts = [(low, min(low + step, n_rows)) for low in range(0, n_rows, step)]
        spans = [
            slice(
                np.searchsorted(self.starts, low, "right") - 1, np.searchsorted(self.starts, high)
            )
            for low, high in cuts
        ]
        tasks = (
            (
                features.take(self.order[low:high]),
                vectors[:, low:high],
                totalled[:, low:high],
                self.starts[span.start : span.stop + 1].clip(low, high) - low,
            )
            for (low, high), span in zip(cuts, spans, strict=True)
        )
        sums = np.zeros((len(vectors), self.size, features.n_features), dtype=np.float32)
        totals = np.zeros((len(totalled), features.n_features))
        results = run_tasks(_sum, tasks, len(cuts), n_jobs)
        for (part, total), span in zip(results, spans, strict=True):
            sums[:, span] += part
            totals += total
        return sums, totals / self.n_ways


class CrossedBlocks(Blocks):
    """Two-way clusters: the blocks of one way, then of the other, then of their crossing.

    A sum's variance is V1 + V2 - V12 (Cameron, Gelbach and Miller, 2011), which no multipliers can
    give. So the first two ways are drawn, and each sum is scaled down from V1 + V2.
    """

    n_ways = 3

    def __init__(self, ways: Array, seed: int) -> None:
        self.ways = [Blocks(units, seed) for units in ways]
        ends = np.cumsum([0, *(way.size for way in self.ways)])
        self.size, self.spans = int(ends[-1]), list(map(slice, ends, ends[1:]))
        self.order = np.concatenate([way.order for way in self.ways])
        self.starts = np.append(0, np.concatenate([np.diff(w.starts) for w in self.ways]).cumsum())

    def calibrate(self, sums: Array) -> None:
        """Rescale block sums (n_blocks, m), so that draws from them have the right variance."""
        sums *= two_way_factor(*(sums[span] for span in self.spans))
        sums[self.spans[2]] = 0

    def adder(self, values: Array, rows: slice = slice(None)) -> Any:
        """The sparse matrix that weights some rows by ``values``, and adds them up by block."""
        return sparse.vstack([way.adder(values, rows) for way in self.ways], format="csr")


def two_way_factor(first: Array, second: Array, crossed: Array) -> Array:
    """From each way's sums, the root of (V1 + V2 - V12) / (V1 + V2).

    The squares of G sums hold 1/G of their total's square. With both ways' shares a large total
    would pass for noise, so only the coarser way's is kept, as in a one-way bootstrap. The
    difference can be negative by chance, and is held above the smaller of V1 and V2.
    """
    one, other, both = (np.sum(np.square(sums), axis=0) for sums in (first, second, crossed))
    twice = np.square(first.sum(axis=0)) * (1 / max(len(first), len(second)) - 1 / len(crossed))
    variance = np.maximum(one + other - both - twice, np.minimum(one, other))
    return np.sqrt(variance / np.maximum(one + other, 1e-30))


def _sum(features: Features, vectors: Array, totalled: Array, starts: Array) -> tuple[Array, Array]:
    sums = features.block_sums(np.vstack([vectors, totalled]), starts)
    return sums[: len(vectors)], sums[len(vectors) :].sum(axis=1, dtype=float)
