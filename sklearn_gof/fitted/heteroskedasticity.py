"""How a regressor's variance changes from row to row."""

from functools import partial

import numpy as np
from scipy import stats

from ..dependence import Dependence
from ..families import GAMMA, LOG, fit_index, solve_on
from ..inputs import generator
from ..numerics import Array
from ..terms import BinnedTable, simple_contrasts
from .selection import Regression, select_columns

# The variance is learnt on at most so many rows, and from at least so many units.
_MOST_ROWS, _LEAST_UNITS = 20_000, 50


def relative_variance(
    squares: Array, dependence: Dependence, table: BinnedTable, seed: int
) -> Array | None:
    """Each row's variance, with median one, or None if the evidence that it varies is weak.

    Its log is linear in up to four terms. They are selected on the ranks of the squared
    residuals, which heavy tails cannot sway, and fitted by gamma regression.
    """
    rows = dependence.subsample(_MOST_ROWS, generator(seed, "variance"))
    terms = [(j, own) for j, column in enumerate(table.columns) for own in simple_contrasts(column)]
    if not terms or not squares.any() or dependence.n_units < _LEAST_UNITS:
        return None
    which, tables = zip(*terms, strict=True)
    ranks, candidates = stats.rankdata(squares[rows]), table.look_up(which, tables, rows).T
    start = Regression.of(ranks - ranks.mean(), ranks.var() + 1e-300)
    chosen = select_columns(start, candidates, 2 * np.log(len(terms)) + 6, 4)[0]
    if not chosen:
        return None
    design = table.look_up([which[t] for t in chosen], [tables[t] for t in chosen])
    design = np.vstack([np.ones(squares.size), design]).T
    y, ones = squares[rows] / squares[rows].mean(), np.ones(rows.size)
    index = fit_index(GAMMA, LOG, partial(solve_on, design[rows]), y[None], ones, 0 * ones)[0]
    logs = design @ np.linalg.lstsq(design[rows], index, rcond=None)[0]
    return np.exp(logs - np.median(logs[rows]))
