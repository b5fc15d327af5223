"""P-values from draws."""

from typing import Any

import numpy as np

from ..numerics import Array

# A draw this close to the statistic, relatively, is a tie that rounding has split.
_TIE_TOLERANCE = 1e-9


def _count_at_least(values: Array, draws: Array) -> Array:
    if not (np.isfinite(values).all() and np.isfinite(draws).all()):
        raise ValueError(
            "The statistic overflowed, or is undefined on these data. Rescale y and X, or use "
            "standardize=True."
        )
    return draws.size - np.searchsorted(np.sort(draws), values - _TIE_TOLERANCE * np.abs(values))


def bootstrap_pvalue(statistic: float, draws: Array) -> float:
    """(1 + number of draws at least as large) / (1 + number of draws)."""
    return float((1 + _count_at_least(np.array(statistic), draws)) / (1 + draws.size))


def at_least(pvalue: float, least: float) -> float:
    """A p-value when, with a chance of ``least``, a draw would be the data themselves.

    Draws are enlarged for leverage and projected, so those with the data's own signs need not
    reach the data's statistic. They are counted as if they did.
    """
    return least + (1 - least) * pvalue


def _tail_excess(statistic: float, draws: Array) -> float:
    """How far log p falls past the largest draw, on an exponential fit to the top tenth."""
    top = np.sort(draws)[-max(2, draws.size // 10) :]
    if statistic <= top[-1] + _TIE_TOLERANCE * abs(top[-1]):
        return 0.0
    mean_excess = (top - top[0]).sum() / max(top.size - 1, 1)
    return float((statistic - top[-1]) / (mean_excess or abs(top[-1]) or 1.0))


def log_pvalue(statistic: float, draws: Array) -> float:
    """The log of the p-value, continued below the bootstrap's floor along a fitted tail."""
    return float(np.log(bootstrap_pvalue(statistic, draws))) - _tail_excess(statistic, draws)


def smallest_pvalue(values: Array, weights: Any = 1.0) -> Array:
    """Minus the log of the smallest p-value across the columns, for each row.

    The first row is the data and the rest are draws. All are treated alike, so ranking the first
    entry of the result among the others gives a valid p-value. Each column's largest value goes
    on along its tail; otherwise those would tie, and raise the floor of the combined test.
    Each column's p-values are divided by its weight.
    """
    evidence = np.empty(values.shape)
    for j, column in enumerate(values.T):
        evidence[:, j] = -np.log(_count_at_least(column, column) / column.size)
        top = int(column.argmax())
        evidence[top, j] += _tail_excess(column[top], np.delete(column, top))
    evidence += np.log(weights)
    # Every column hands out the same ranks. Left tied, they would make the test conservative.
    return evidence.max(axis=1) + 1e-5 * evidence.mean(axis=1)
