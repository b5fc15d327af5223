"""The functions of one column along which a model may be wrong.

A column is cut into at most 255 bins, so each function is a *table* of 256 numbers: its value in
each bin, and then for a missing number. Every table has mean zero over the rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.numerics import Array
from ..core.terms import MIN_ROWS, MISSING, BinnedColumn

_N_COSINES = 20
# The j-th cosine's coefficient has a prior standard deviation of j ** -_DECAY.
_DECAY = 1.6
# A curve is smooth on a blend of ranks and values: it follows the bulk and still sees the tail.
_RANK_SHARE = 0.6
#: The commonest levels of a category, which get an indicator each. The rest share one.
MOST_LEVELS = 36
# Standardised values are clipped here, so that one far row cannot be a whole square or wave.
_FAR = 4.0


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions of one column that are orthonormal on the rows, the smoothest first.

    Attributes
    ----------
    table : ndarray of shape (n_functions, 256)
    variances : ndarray of shape (n_functions,)
        The prior variances of the functions' coefficients. They add up to one.
    """

    column: BinnedColumn
    table: Array
    variances: Array

    @classmethod
    def of(cls, column: BinnedColumn) -> "Basis":
        """Rotate cosines, or a category's indicators, to the principal axes of their prior."""
        counts = column.counts[: column.n_bins]
        shares = counts / counts.sum()
        if column.is_ordered:
            functions = _cosines(column)
        else:
            level = np.minimum(np.arange(column.n_bins), MOST_LEVELS)
            functions = np.eye(level[-1] + 1)[:, level]
        functions = functions - (functions @ shares)[:, None]
        variances, axes = np.linalg.eigh((functions * shares) @ functions.T)
        kept = np.flatnonzero(variances > 1e-7 * variances[-1] + 1e-20)[::-1]
        table = np.zeros((kept.size, 256))
        table[:, : column.n_bins] = (axes[:, kept] / np.sqrt(variances[kept])).T @ functions
        return cls(column, table, variances[kept] / variances[kept].sum())

    @property
    def bends(self) -> bool:
        """Whether it is a number with more than two values."""
        return self.column.levels is None and self.column.n_bins > 2

    def smoothest(self, width: int, smoothness: float) -> Array:
        """The first functions, times their prior standard deviations.

        ``smoothness`` is a power of the variances. At 1 they favour smooth shapes, and at 0 none.
        """
        return self.table[:width] * self.variances[:width, None] ** (smoothness / 2)

    def at(self, tables: Array, values: Array) -> Array:
        """Tables (m, 256) of a number at any values, of shape (n_values, m).

        They are linear between the middles of the bins, level beyond, and zero where it is missing.
        """
        middles = self.column.middles
        functions = [np.interp(values, middles, table[: middles.size]) for table in tables]
        return np.nan_to_num(np.column_stack(functions))

    @cached_property
    def _standard_scores(self) -> Array:
        return self.column.line[: self.column.n_bins].clip(-_FAR, _FAR)

    def square(self) -> Array:
        """The table (1, 256) of the square of the number's own values."""
        return self.column.standardized(self._standard_scores[None] ** 2)

    def steps(self, n_parts: int) -> Array:
        """A table for a step at each value that cuts the number into about equal parts."""
        column = self.column
        below = column.counts[: column.n_bins].cumsum()
        cuts = np.unique(np.searchsorted(below, below[-1] * np.arange(1, n_parts) / n_parts))
        return self._indicators(np.arange(column.n_bins) <= cuts[:, None])

    def spikes(self) -> Array:
        """A table for each single value that far more rows have than a usual one."""
        column = self.column
        counts = column.counts[: column.n_bins]
        is_common = (counts > 3 * np.median(counts)) & (column.lows == column.highs)
        return self._indicators(np.eye(column.n_bins, dtype=bool)[is_common])

    def missingness(self) -> Array:
        """The table of the indicator that the number is missing, if it ever is."""
        return self._indicators((np.arange(256) == MISSING)[None])

    def _indicators(self, sets: Array) -> Array:
        """Standardised tables of sets of bins, less those with too few rows on either side."""
        counts = self.column.counts[: sets.shape[1]]
        smaller_side = np.minimum(sets @ counts, ~sets @ counts)
        return self.column.standardized(1.0 * sets[smaller_side >= min(MIN_ROWS, counts.sum() / 4)])

    def waves(self, frequencies: Array) -> Array:
        """A sine and a cosine (n_frequencies, 2, 256), in radians for each standard deviation."""
        column = self.column
        # A wave in a skewed column's own values would be spent on its tail.
        is_even = np.average(column.line * column.scores, weights=column.counts) > 0.9
        scale = column.line if is_even or column.feature.role else column.scores
        phases = frequencies[:, None] * scale[: column.n_bins]
        return column.standardized(np.stack([np.sin(phases), np.cos(phases)], axis=1))


def _cosines(column: BinnedColumn) -> Array:
    """Cosines of falling size at the column's bins, of shape (n_cosines, n_bins)."""
    middles = column.middles
    scaled = (middles - middles[0]) / (np.ptp(middles) or 1.0)
    position = _RANK_SHARE * column.ranks + (1 - _RANK_SHARE) * scaled
    frequency = np.arange(1, _N_COSINES + 1)[:, None]
    return np.cos(np.pi * frequency * position) / frequency**_DECAY
