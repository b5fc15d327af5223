"""Random residuals that mimic the true ones under the null hypothesis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from ...exceptions import warn
from ..inputs import generator
from ..numerics import Array, Rows
from .blocks import Blocks, CrossedBlocks

_ROOT5 = np.sqrt(5.0)

#: Quantile functions. A new multiplier is one more entry.
MULTIPLIERS: dict[str, Callable[[Array], Array]] = {
    "mammen": lambda u: np.where(u < (_ROOT5 + 1) / (2 * _ROOT5), 1 - _ROOT5, 1 + _ROOT5) / 2,
    "rademacher": lambda u: np.where(u < 0.5, -1.0, 1.0),
    "normal": ndtri,
}


@cache
def _sampler(name: str) -> Callable[[Array, Any], Array]:
    """Turns 16-bit integers into multipliers with mean exactly 0 and variance exactly 1."""
    table = MULTIPLIERS[name]((np.arange(2**16) + 0.5) / 2**16)
    table = (table - table.mean()) / table.std()
    low, high, n_low = float(table[0]), float(table[-1]), np.count_nonzero(table == table[0])

    def two_point(bits: Array, dtype: Any) -> Array:
        values = (bits >= np.uint16(n_low)).astype(dtype)
        values *= high - low
        values += low
        return values

    # A comparison is several times faster than a look-up.
    return (
        two_point if np.unique(table).size == 2 else lambda bits, dtype: table.astype(dtype)[bits]
    )


def _random_lines(seed: int, start: int, stop: int, length: int, dtype: Any) -> Array:
    """Lines ``start:stop`` of one endless table of random integers.

    The generator jumps to the first line, so the numbers do not depend on how the table is cut
    into batches, nor on which worker makes which.
    """
    n_words = -(-length * np.dtype(dtype).itemsize // 8)
    stream: Any = generator(seed, "draws").bit_generator
    stream.advance(start * n_words)
    return stream.random_raw((stop - start, n_words)).view(dtype)[:, :length]


@dataclass(frozen=True)
class Draws:
    """Scaled random noise for each output and row.

    Attributes
    ----------
    scale : ndarray of shape (n_outputs, n_rows)
        What the noise is multiplied by.
    units : ndarray of shape (n_rows,)
        Rows in the same unit share their random number.
    """

    scale: Array
    units: Array
    seed: int

    #: The random integers that one noise term consumes.
    bits: ClassVar[Any] = np.uint16

    def take(self, rows: Rows) -> Any:
        """The same draws for some of the rows."""
        return replace(self, scale=self.scale[:, rows], units=self.units[rows])

    def by_draw(self, draws: slice) -> Array:
        """Some draws for every row, of shape (n_outputs, n_draws, n_rows)."""
        n_units = int(self.units.max()) + 1
        bits = _random_lines(self.seed, draws.start, draws.stop, n_units, self.bits)
        # With one row in each unit, any pairing of rows with random numbers will do.
        if n_units < self.units.size:
            bits = bits[:, self.units]
        return self._residuals(bits, np.float64)

    def by_row(self, n_draws: int) -> Array:
        """Every draw, in single precision, for rows sorted by unit."""
        first, last = int(self.units.min()), int(self.units.max())
        bits = _random_lines(self.seed, first, last + 1, n_draws, self.bits)
        if len(bits) < self.units.size:
            bits = bits[self.units - first]
        return self._residuals(bits.T, np.float32)

    def _residuals(self, bits: Array, dtype: Any) -> Array:
        raise NotImplementedError


@dataclass(frozen=True)
class MultiplierDraws(Draws):
    """The residuals, held in ``scale``, times one multiplier for each unit."""

    multiplier: str

    @cached_property
    def blocks(self) -> Blocks:
        """The units, dealt into blocks if they are many."""
        return Blocks(self.units, self.seed)

    def of(self, scale: Array) -> "MultiplierDraws":
        """The same multipliers, and blocks, for other residuals."""
        made = replace(self, scale=scale)
        vars(made)["blocks"] = self.blocks
        return made

    def by_block(self) -> "MultiplierDraws":
        """With one multiplier for each block."""
        made = replace(self, units=self.blocks.labels)
        vars(made)["blocks"] = self.blocks
        return made

    def bare(self, draws: slice) -> Array:
        """The blocks' multipliers alone, of shape (n_draws, n_blocks), in single precision."""
        bits = _random_lines(self.seed, draws.start, draws.stop, self.blocks.size, self.bits)
        return _sampler(self.multiplier)(bits, np.float32)

    def _residuals(self, bits: Array, dtype: Any) -> Array:
        noise = _sampler(self.multiplier)(bits, dtype)
        if len(self.scale) == 1:
            noise *= self.scale[0].astype(dtype, copy=False)
            return noise[None]
        return noise * self.scale[:, None, :].astype(dtype, copy=False)


@dataclass(frozen=True)
class CrossedDraws(MultiplierDraws):
    """For two-way clusters. ``ways`` (3, n_rows) holds each row's clusters, and their crossing.

    Row by row, the two ways' multipliers are added, which overstates a variance by up to twice.
    """

    ways: Array

    @cached_property
    def blocks(self) -> Blocks:
        """Those of each way."""
        return CrossedBlocks(self.ways, self.seed)

    def by_block(self) -> "MultiplierDraws":
        """They are read by block alone."""
        return self

    def bare(self, draws: slice) -> Array:
        """The crossing's blocks only measure a variance, and are not drawn."""
        values = super().bare(draws)
        values[:, self.blocks.spans[2]] = 0  # type: ignore[attr-defined]
        return values

    def take(self, rows: Rows) -> Any:
        """The same draws for some of the rows."""
        return replace(super().take(rows), ways=self.ways[:, rows])

    def by_draw(self, draws: slice) -> Array:
        """Some draws for every row, of shape (n_outputs, n_draws, n_rows)."""
        if not draws.start:
            warn(
                "With two-way clusters this test can overstate a variance twofold, so its p-value "
                "is conservative. OmnibusTest, with its default method, does not."
            )
        lines = (
            _random_lines(self.seed + k, draws.start, draws.stop, int(units.max()) + 1, self.bits)
            for k, units in enumerate(self.ways[:2])
        )
        pairs = zip(lines, self.ways, strict=False)
        return np.add(*(self._residuals(bits[:, units], np.float64) for bits, units in pairs))
