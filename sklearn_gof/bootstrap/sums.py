"""F'u for the data and F'Pu for each draw, for any features F, in bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from ..inputs import generator
from ..numerics import Array, Rows, blocks, memory_budget, require_memory
from .blocks import N_BLOCKS, Blocks, Features
from .multipliers import Draws, MultiplierDraws
from .projection import Projection

#: Up to this many rows, each unit has a draw of its own. Past it, draws are over blocks.
ROW_DRAWS_UP_TO = 5_000
# What the projection takes from a feature only affects the draws, so is learnt on some rows. It
# adds to their variance a share of about n_params / n_rows.
_PILOT_ROWS = 8192
_PILOT_ROWS_PER_PARAMETER = 50


@dataclass(frozen=True)
class LevelSums:
    """One level's sums. ``noise(draws) @ matrix`` gives some draws' sums.

    ``pilot`` holds the features on the pilot rows.
    """

    level: int
    observed: Array
    matrix: Array
    noise: Callable[[slice], Array]
    n_draws: int
    pilot: Array
    loadings: Array | None = None

    def batches(self) -> Iterator[Array]:
        """The data's sums (1, m), and then those of the draws, some at a time."""
        yield self.observed[None]
        for batch in blocks(self.n_draws, 4 * sum(self.matrix.shape), 2**25):
            yield self.noise(batch) @ self.matrix

    def whole(self) -> Array:
        """All of them, of shape (1 + n_draws, m), in single precision."""
        return np.concatenate(list(self.batches()), dtype=np.float32)


class Summer:
    """Sums residuals (n_levels, n_rows), and draws like them, against features."""

    #: The rows on which features are studied, and how many rows each stands for.
    pilot: Rows = slice(None)
    pilot_weights: Array | float = 1.0

    def __init__(
        self, observed: Array, draws: Draws, projection: Projection | None, n_draws: int
    ) -> None:
        self.observed, self.draws, self.projection, self.n_draws = (
            observed,
            draws,
            projection,
            n_draws,
        )
        self.rank = projection.rank if projection else 0
        self._factors: dict[int, tuple[Array, Array]] = {}

    @property
    def n_pilot(self) -> int:
        """The number of pilot rows."""
        return self.observed[0, self.pilot].size

    def pilot_factors(self, level: int) -> tuple[Array, Array]:
        """On the pilot rows, the matrix whose product with F is left'F, and ``right``."""
        if level in self._factors:
            return self._factors[level]
        assert self.projection is not None
        left, right = self.projection.factors(level, self.pilot)
        left = left.T * self.pilot_weights
        if not isinstance(self.pilot, slice) and not self.projection.is_coupled:
            left = np.linalg.pinv(left @ right, 1e-8) @ left  # a regression is exact for the span
        factors = left.astype(np.float32), right.astype(np.float32)
        if 8 * left.size * len(self.observed) <= memory_budget() / 4:
            self._factors[level] = factors
        return factors

    def __call__(
        self,
        features: Features,
        levels: Sequence[int],
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> Iterator[LevelSums]:
        """The sums of each of these levels."""
        raise NotImplementedError

    def by_label(self, level: int, labels: Array, divisors: Array) -> tuple[Array, Array]:
        """For the data and each draw, the sum over labels of (sum of residuals)^2 / divisor, and
        the part of that which comes from each row with itself.
        """
        raise NotImplementedError


def _indicators(labels: Array, divisors: Array) -> Any:
    entries = divisors[labels] ** -0.5, labels, np.arange(labels.size + 1)
    return sparse.csr_matrix(entries, shape=(labels.size, divisors.size))


class RowSummer(Summer):
    """Each unit has its own draw, and each draw is projected."""

    def __init__(
        self, observed: Array, draws: Draws, projection: Projection | None, n_draws: int
    ) -> None:
        super().__init__(observed, draws, projection, n_draws)
        self._held = None
        if self.fits(observed, n_draws):
            parts = blocks(n_draws, 8 * observed.size, 2**23)
            self._held = np.concatenate([self._projected(part) for part in parts], axis=1)

    @staticmethod
    def fits(observed: Array, n_draws: int) -> bool:
        """Whether every draw can be kept."""
        return 4 * observed.size * n_draws <= min(2**27, memory_budget() / 4)

    def _projected(self, batch: slice) -> Array:
        block = self.draws.by_draw(batch)
        return (self.projection.apply(block) if self.projection else block).astype(np.float32)

    def _noise(self, level: int, batch: slice) -> Array:
        return self._projected(batch)[level] if self._held is None else self._held[level, batch]

    def __call__(
        self,
        features: Features,
        levels: Sequence[int],
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> Iterator[LevelSums]:
        """The sums of each of these levels."""
        matrix = features.matrix()
        observed = self.observed[levels].astype(np.float32) @ matrix
        for t, own in zip(levels, observed, strict=True):
            yield LevelSums(t, own, matrix, partial(self._noise, t), self.n_draws, matrix)

    def by_label(self, level: int, labels: Array, divisors: Array) -> tuple[Array, Array]:
        """The same for each label's indicator."""
        indicators, whole, own = _indicators(labels, divisors), [], []
        draws = (self._noise(level, part) for part in blocks(self.n_draws, 8 * labels.size))
        for block in chain([self.observed[[level]]], draws):
            whole.append(np.square(block @ indicators).sum(axis=1))
            own.append(np.square(block) @ (1 / divisors[labels]))
        return np.concatenate(whole), np.concatenate(own)


class BlockSummer(Summer):
    """One multiplier for each block of rows. F'Pu = F'u - (F'left)(right'u) needs only block sums.

    ``rarity`` marks rows that the pilot must not miss: each is in it with at least that chance.
    """

    draws: MultiplierDraws

    def __init__(
        self,
        observed: Array,
        draws: MultiplierDraws,
        projection: Projection | None,
        n_draws: int,
        rarity: Array | float = 0.0,
        shared: "BlockSummer | None" = None,
    ) -> None:
        super().__init__(observed, draws, projection, n_draws)
        n_levels, n_rows = observed.shape
        most = N_BLOCKS if n_rows > ROW_DRAWS_UP_TO else ROW_DRAWS_UP_TO
        self.blocks: Blocks = shared.blocks if shared else Blocks(draws.units, draws.seed, most)
        self._held: Array | None = shared._held if shared else None
        if self._held is None and 4 * self.blocks.size * n_draws <= memory_budget() / 8:
            self._held = self._noise(slice(0, n_draws))
        self.steps: list[Array] = []
        leverage = np.zeros(n_rows)
        for t in range(n_levels) if projection and self.rank else ():
            assert projection is not None
            step: Any = 0.0
            for rows in blocks(n_rows, 8 * self.rank, 2**23):
                left, right = projection.factors(t, rows)
                step = step + self.blocks.adder(draws.scale[t, rows], rows) @ right
                leverage[rows] += np.abs(np.einsum("ij,ij->i", left, right))
            if projection.joint and t:
                self.steps[0] += step
            else:
                self.steps.append(step.astype(np.float32))
        coupled = bool(projection and projection.is_coupled)
        size = max(_PILOT_ROWS, _PILOT_ROWS_PER_PARAMETER * self.rank) * (1 + coupled)
        size = min(
            size,
            max(
                10 * self.rank, int(np.clip(memory_budget() / 64, 2**20, 2**24) / max(self.rank, 1))
            ),
        )
        if n_rows > 1.5 * size:
            # Half by leverage, so that a rare category in the model is not missed.
            shares = leverage / leverage.sum() if leverage.any() else np.full(n_rows, 1 / n_rows)
            chances = np.clip(size / 2 * (1 / n_rows + shares), rarity, 1.0)
            self.pilot = np.flatnonzero(generator(draws.seed, "pilot").random(n_rows) < chances)
            self.pilot_weights = 1 / chances[self.pilot]

    def _noise(self, batch: slice) -> Array:
        if self._held is not None:
            return self._held[batch]
        return self.draws.bare(self.blocks.size, batch)

    def _step(self, level: int) -> Array:
        return self.steps[level if len(self.steps) > 1 else 0]

    def __call__(
        self,
        features: Features,
        levels: Sequence[int],
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> Iterator[LevelSums]:
        """The sums of each of these levels, as many at a time as fit in memory."""
        width, size = features.n_features, self.blocks.size
        require_memory(
            8.0 * size * width, f"The block sums of {width:,} features", "Lower sketch_size"
        )
        sampled = features.take(self.pilot)
        # Few enough features are made once, and kept.
        kept = (
            sampled.matrix()
            if 4 * self.n_pilot * width <= min(2**25, memory_budget() / 8)
            else None
        )
        for part in blocks(len(levels), 12 * size * width, 2**27):
            group = list(levels[part])
            scale, observed = self.draws.scale[group], self.observed[group]
            if kept is not None and isinstance(self.pilot, slice):
                rowwise = np.ascontiguousarray(kept)
                sums = np.array([self.blocks.adder(v.astype(np.float32)) @ rowwise for v in scale])
                totals = observed.astype(np.float32) @ kept
            else:
                sums, totals = self.blocks.sums(features, scale, observed, n_jobs, verbose)
            loadings = self._loadings(group, sampled, kept) if self.rank else [None] * len(group)
            for t, matrix, total, own in zip(group, sums, totals, loadings, strict=True):
                if own is not None:
                    matrix -= self._step(t) @ own
                pilot = np.empty(0) if kept is None else kept
                yield LevelSums(t, total, matrix, self._noise, self.n_draws, pilot, own)

    def _loadings(self, group: list[int], sampled: Features, kept: Array | None) -> list[Any]:
        lefts = [self.pilot_factors(t)[0] for t in group]
        left = np.vstack(lefts)
        if kept is not None:
            product = left @ kept
        else:
            parts = blocks(self.n_pilot, 4 * sampled.n_features, 2**23)
            product = sum(left[:, rows] @ sampled.take(rows).matrix() for rows in parts)
        return np.split(product, np.cumsum([len(each) for each in lefts])[:-1])

    def by_label(self, level: int, labels: Array, divisors: Array) -> tuple[Array, Array]:
        """The same for each label's indicator. Here the loadings come from every row."""
        indicators, scale = _indicators(labels, divisors), self.draws.scale[level]
        sums = (self.blocks.adder(scale) @ indicators).tocsc().astype(np.float32)
        loadings: Any = 0.0
        for rows in (
            blocks(labels.size, 8 * self.rank, 2**23) if self.projection and self.rank else ()
        ):
            assert self.projection is not None
            loadings = loadings + indicators[rows].T @ self.projection.factors(level, rows)[0]
        diagonal = np.bincount(self.blocks.labels, scale**2 / divisors[labels], self.blocks.size)
        observed = self.observed[[level]]
        whole, own = (
            [np.square(observed @ indicators).sum(axis=1)],
            [observed**2 @ (1 / divisors[labels])],
        )
        for batch in blocks(self.n_draws, 8 * (divisors.size + self.blocks.size)):
            noise = self._noise(batch)
            values = noise @ sums - (noise @ self._step(level) @ loadings.T if self.rank else 0.0)
            whole.append(np.square(values).sum(axis=1))
            own.append(noise**2 @ diagonal)
        return np.concatenate(whole), np.concatenate(own)
