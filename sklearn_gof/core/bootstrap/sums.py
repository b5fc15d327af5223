"""F'u for the data and F'Pu for each draw, for any features F, in bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from ..dependence import Draws, Features, MultiplierDraws
from ..fitted import Projection
from ..inputs import generator
from ..numerics import Array, Rows, blocks, memory_budget, require_memory, run_tasks

# What the projection takes from a feature only affects the draws, so is learnt on this many rows,
# or on 50 for each parameter. That adds to their variance a share of about n_params / n_rows.
_PILOT_ROWS, _ROWS_PER_PARAMETER = 8192, 50
# A dense product takes about as long for this many cells as a sparse one does for each entry.
_DENSE_RATIO = 30


@dataclass(frozen=True)
class Sums:
    """One output's sums. ``noise(draws) @ matrix`` gives some draws' sums.

    ``features`` holds the features on the pilot rows, before and after any absorbed effects are
    swept out, and ``loadings`` is what the projection takes from them.
    """

    output: int
    observed: Array
    matrix: Array
    noise: Callable[[slice], Array]
    n_draws: int
    features: tuple[Array, Array] | None
    loadings: Array | None = None

    def batches(self) -> Iterator[Array]:
        """The data's sums (1, m), and then those of the draws, some at a time."""
        yield self.observed[None]
        for batch in self.draw_batches():
            yield self.noise(batch) @ self.matrix

    def draw_batches(self) -> list[slice]:
        """The draws, cut so that their random numbers and their sums fit in memory."""
        return blocks(self.n_draws, 4 * sum(self.matrix.shape), 2**25)

    def whole(self) -> Array:
        """All of them, of shape (1 + n_draws, m), in single precision."""
        return np.concatenate(list(self.batches()), dtype=np.float32)


class FeatureSums:
    """Sums residuals (n_outputs, n_rows), and draws like them, against features.

    Here each row has a draw of its own, and each draw is projected.
    """

    #: The rows on which features are studied, and how many rows each stands for.
    pilot: Rows = slice(None)
    pilot_weights: Array | float = 1.0

    def __init__(self, observed: Array, draws: Draws, projection: Projection, n_draws: int) -> None:
        self.observed = observed
        self.draws = draws
        self.projection = projection
        self.n_draws = n_draws
        self._factors: dict[int, tuple[Array, Array]] = {}
        self._held: Array | None = None
        if 4 * self._n_random * n_draws <= memory_budget() / 8:
            parts = blocks(n_draws, 8 * self._n_random, 2**23)
            self._held = np.concatenate([self._random(part) for part in parts], axis=1)

    @property
    def _n_random(self) -> int:
        return self.observed.size

    def _random(self, batch: slice) -> Array:
        return self.projection.apply(self.draws.by_draw(batch)).astype(np.float32)

    def noise(self, output: int, batch: slice) -> Array:
        """Some draws' random numbers, for each row or block."""
        values = self._random(batch) if self._held is None else self._held[:, batch]
        return values[output % len(values)]

    @property
    def n_pilot(self) -> int:
        """The number of pilot rows."""
        return self.observed[0, self.pilot].size

    def pilot_factors(self, output: int) -> tuple[Array, Array]:
        """On the pilot rows, the matrix that gives the loadings, and the one that they multiply."""
        if output in self._factors:
            return self._factors[output]
        left, right = self.projection.factors(output, self.pilot)
        left = left.T * self.pilot_weights
        if not isinstance(self.pilot, slice) and not self.projection.is_coupled:
            left = np.linalg.pinv(left @ right, 1e-8) @ left  # a regression is exact for the span
        own = self.projection.own_factor(output, self.pilot)
        factors = left.astype(np.float32), own.astype(np.float32)
        if 8 * left.size * len(self.observed) <= memory_budget() / 4:
            self._factors[output] = factors
        return factors

    def __call__(
        self,
        features: Features,
        outputs: Sequence[int],
        n_jobs: int | None = None,
        whole: bool = False,
    ) -> Iterator[Sums]:
        """The sums of each of these outputs. With ``whole`` they always have their ``features``."""
        matrix = features.matrix()
        both = self.projection.prepared(matrix)
        for t, own in zip(outputs, self.observed[outputs].astype(np.float32) @ matrix, strict=True):
            yield Sums(t, own, matrix, partial(self.noise, t), self.n_draws, both)

    def variance(self, sums: Sums) -> Array | None:
        """That of the draws' sums, unless the draws come from the model, and have its variance."""
        return None

    def cross_products(
        self, output: int, labels: Array, divisors: Array, copies: Array | float = 1.0
    ) -> Array:
        """For the data and each draw, the sum of u_i u_j over the pairs of rows that share a
        label, each over that label's divisor. The ``copies`` of one row make pairs too.
        """
        draws = (self.noise(output, part) for part in blocks(self.n_draws, 8 * labels.size))
        return _cross_products(chain([self.observed[[output]]], draws), labels, divisors, copies)


def _indicators(labels: Array, divisors: Array) -> Any:
    entries = divisors[labels] ** -0.5, labels, np.arange(labels.size + 1)
    return sparse.csr_matrix(entries, shape=(labels.size, divisors.size))


def _for_products(matrix: Any) -> Any:
    """A sparse matrix in the draws' precision, made dense if it is small and that is faster."""
    matrix, n_cells = matrix.astype(np.float32), matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if n_cells <= min(_DENSE_RATIO * matrix.nnz, 2**22) else matrix


def _cross_products(vectors: Any, labels: Array, divisors: Array, copies: Array | float) -> Array:
    indicators = _for_products(_indicators(labels, divisors))
    own = (1 / divisors[labels] / copies).astype(np.float32)
    return np.concatenate([np.square(v @ indicators).sum(axis=1) - v**2 @ own for v in vectors])


class BlockSums(FeatureSums):
    """One multiplier for each block of rows. F'Pu = F'u - (F'left)(right'u) needs only block sums.

    ``floor`` gives, when it is called, each row's least chance of being in the pilot.
    """

    draws: MultiplierDraws

    def __init__(
        self,
        observed: Array,
        draws: MultiplierDraws,
        projection: Projection,
        n_draws: int,
        floor: Callable[[], Array | float] = float,
    ) -> None:
        self.blocks, n_rows, rank = draws.blocks, observed.shape[1], projection.rank
        super().__init__(observed, draws, projection, n_draws)
        steps, leverage = list[Array](), np.zeros(n_rows)
        for t in range(len(observed)):
            step = np.zeros((self.blocks.size, projection.factors(t, slice(0, 1))[1].shape[1]))
            for rows in blocks(n_rows, 8 * rank, 2**23) if rank else ():
                left, right = projection.factors(t, rows)
                step += self.blocks.adder(draws.scale[t, rows], rows) @ right
                leverage[rows] += np.abs(np.einsum("ij,ij->i", left, right))
            steps = [steps[0] + step] if projection.joint and t else [*steps, step]
        self._leverage = (leverage / len(observed)).clip(max=1)
        #: Each block's step in the parameters: one for each output, or one that they share.
        self.steps = [step.astype(np.float32) for step in steps]

        size = max(_PILOT_ROWS, _ROWS_PER_PARAMETER * rank) * (1 + projection.is_coupled)
        size = min(
            size, max(10 * rank, int(np.clip(memory_budget() / 64, 2**20, 2**24) / max(rank, 1)))
        )
        rng, one_way = generator(draws.seed, "pilot"), self.blocks.n_ways == 1
        self._levels = (
            projection.on_some_levels(self.blocks.labels, _ROWS_PER_PARAMETER, size, rng)
            if one_way
            else None
        )
        if self._levels is not None:
            self.pilot, self.pilot_weights = self._levels.rows, n_rows / self._levels.rows.size
            self._effect_steps = (self.blocks.adder(draws.scale[0]) @ self._levels.others).astype(
                np.float32
            )
        elif n_rows > 1.5 * size and not projection.needs_every_row:
            # Half by leverage, so that a rare category in the model is not missed.
            shares = leverage / leverage.sum() if leverage.any() else np.full(n_rows, 1 / n_rows)
            chances = np.clip(size / 2 * (1 / n_rows + shares), floor(), 1.0)
            self.pilot = np.flatnonzero(rng.random(n_rows) < chances)
            self.pilot_weights = 1 / chances[self.pilot]

    @property
    def _n_random(self) -> int:
        return self.blocks.size

    def _random(self, batch: slice) -> Array:
        return self.draws.bare(batch)[None]

    @cached_property
    def _in_order(self) -> tuple[Array, Array]:
        """The draws' scale and the residuals, block after block, for every batch of features."""
        return self.draws.scale.take(self.blocks.order, 1), self.observed.take(self.blocks.order, 1)

    def __call__(
        self,
        features: Features,
        outputs: Sequence[int],
        n_jobs: int | None = None,
        whole: bool = False,
    ) -> Iterator[Sums]:
        """The sums of each of these outputs, as many at a time as fit in memory."""
        width, size = features.n_features, self.blocks.size
        require_memory(
            8.0 * size * width, f"The block sums of {width:,} features", "Lower sketch_size"
        )
        parts = [slice(0, width)] if whole else blocks(width, 4 * self.n_pilot, 2**25)
        if self._levels is not None:
            yield self._from_some_levels(features, parts, n_jobs)
            return
        if len(parts) > 1 and self.projection.needs_every_row:
            each = [
                replace(next(self._of(features.part(part), [0], True, n_jobs)), features=None)
                for part in parts
            ]
            observed, matrix = (
                np.hstack(v) for v in zip(*((s.observed, s.matrix) for s in each), strict=True)
            )
            yield replace(each[0], observed=observed, matrix=matrix)
            return
        for group in blocks(len(outputs), 12 * size * width, 2**27):
            yield from self._of(features, list(outputs[group]), len(parts) == 1, n_jobs)

    def _from_some_levels(self, features: Features, parts: list[slice], n_jobs: int | None) -> Sums:
        """With absorbed effects, whose part in each feature is learnt on the pilot too."""
        levels, sampled, left = self._levels, features.take(self.pilot), self.pilot_factors(0)[0]
        assert levels is not None
        (matrix,), (total,) = self.blocks.sums(features, *self._in_order, n_jobs)

        def project(part: slice) -> Any:
            swept, effects = levels.sweep(
                raw := (sampled.part(part) if parts[1:] else sampled).matrix()
            )
            matrix[:, part] -= self._effect_steps @ effects + self.steps[0] @ (left @ swept)
            return (raw, swept) if len(parts) == 1 else None

        *_, both = run_tasks(project, [(part,) for part in parts], len(parts), n_jobs, local=True)
        return Sums(0, total, matrix, partial(self.noise, 0), self.n_draws, both)

    def _of(
        self, features: Features, outputs: list[int], keep: bool, n_jobs: int | None
    ) -> Iterator[Sums]:
        """With ``keep``, the features are few enough to be made once on the pilot rows."""
        sampled = features.take(self.pilot)
        both = self.projection.prepared(raw := sampled.matrix()) if keep else None
        if both and isinstance(self.pilot, slice):
            by_row, scale = np.ascontiguousarray(both[1]), self.draws.scale[outputs]
            sums = np.array([self.blocks.adder(v.astype(np.float32)) @ by_row for v in scale])
            totals = self.observed[outputs].astype(np.float32) @ raw
        else:
            scale, observed = (vectors[outputs] for vectors in self._in_order)
            sums, totals = self.blocks.sums(features, scale, observed, n_jobs)
        lefts = [self.pilot_factors(t)[0] for t in outputs]
        left, parts = np.vstack(lefts), blocks(self.n_pilot, 4 * features.n_features, 2**23)
        if both or not left.size:
            product = left @ both[1] if both else np.empty((0, features.n_features), np.float32)
        else:
            product = sum(left[:, rows] @ sampled.take(rows).matrix() for rows in parts)
        loadings = np.split(product, np.cumsum([len(each) for each in lefts])[:-1])
        for t, matrix, total, own in zip(outputs, sums, totals, loadings, strict=True):
            matrix -= self.steps[t % len(self.steps)] @ own
            self.blocks.calibrate(matrix)
            yield Sums(t, total, matrix, partial(self.noise, t), self.n_draws, both, own)

    def variance(self, sums: Sums) -> Array:
        """That of the draws' sums: the sandwich estimate, by block."""
        return np.einsum("ij,ij->j", sums.matrix, sums.matrix)

    def cross_products(
        self, output: int, labels: Array, divisors: Array, copies: Array | float = 1.0
    ) -> Array:
        """The same from block sums. Here the loadings come from every row."""
        indicators, scale = _indicators(labels, divisors), self.draws.scale[output]
        sums = self.projection.block_sums(self.blocks.adder(scale), indicators)
        sums = _for_products(sums.tocsc())
        loadings = self.projection.loadings(output, indicators)
        # The squares to leave out are those of projected draws, which their leverage has shrunk.
        squares = scale**2 * (1 - self._leverage) / divisors[labels]
        own = np.ravel(self.blocks.adder(squares / copies).sum(axis=1))
        fixed = np.sum(squares * (1 - 1 / copies))  # many copies' squares hardly vary by draw
        values = [_cross_products([self.observed[[output]]], labels, divisors, copies)]
        if self.projection.is_filtered:  # the squares to leave out are those of the innovations
            values = [np.square(self.observed[[output]] @ indicators).sum(axis=1) - squares.sum()]
        for batch in blocks(self.n_draws, 8 * (divisors.size + self.blocks.size)):
            noise = self.noise(output, batch)
            by_label = noise @ sums - noise @ self.steps[output % len(self.steps)] @ loadings.T
            values.append(np.square(by_label).sum(axis=1) - noise**2 @ own - fixed)
        return np.concatenate(values)
