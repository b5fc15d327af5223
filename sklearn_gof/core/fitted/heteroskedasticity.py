"""How a regressor's variance changes from row to row."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

from ..dependence import Dependence
from ..families import GAMMA, LOG, fit_index, solve_on
from ..inputs import generator
from ..numerics import Array, Rows
from ..terms import BinnedTable, simple_contrasts
from .selection import Regression, select_columns

# The variance is learnt on at most so many rows.
_MOST_ROWS = 20_000
# Products are taken among this many columns.
_PAIRED = 8


def relative_variance(
    squares: Array,
    leverage: Callable[[], Array],
    dependence: Dependence,
    table: BinnedTable,
    seed: int,
) -> Array | None:
    """Each row's variance, with median one, or None if the evidence that it varies is weak.

    Its log is linear in up to four terms or products, selected on the ranks of the squared
    residuals, which heavy tails cannot sway, and fitted by gamma regression. The variance often
    follows a power of a long-tailed column, down to a floor that the fit's own error sets. So each
    such column that was selected gets its log and both its terms, and so does the one whose tail
    holds the largest squares. ``leverage`` is costly, and is called only then.
    """
    rows = dependence.subsample(_MOST_ROWS, generator(seed, "variance"))
    terms = [(j, own) for j, column in enumerate(table.columns) for own in simple_contrasts(column)]
    if not terms or not squares.any():
        return None
    which, tables = zip(*terms, strict=True)
    ranks, candidates = stats.rankdata(squares[rows]), table.look_up(which, tables, rows).T
    start = Regression.of(ranks - ranks.mean(), ranks.var() + 1e-300)
    pairs = _likeliest_pairs(table, rows, ranks - ranks.mean())
    candidates = np.hstack([candidates, _products(table, pairs, rows).T])
    chosen = select_columns(start, candidates, 2 * np.log(candidates.shape[1]) + 6, 4)[0]
    if not chosen:
        return None
    pairs = pairs[[t - len(terms) for t in chosen if t >= len(terms)]]
    terms = [terms[t] for t in chosen if t < len(terms)]
    if tails := [(j, own) for j, c in enumerate(table.columns) if (own := c.long_tail) is not None]:
        # The fit passes through the farthest rows, so each is judged as if it had been left out.
        squares = squares / np.maximum(1 - leverage(), 0.01) ** 2
        # A tail's rows can hold most of the variance, and yet be too few to move the ranks.
        which, tables = zip(*tails, strict=True)
        noisiest = which[np.argmax(table.look_up(which, tables, rows) @ squares[rows])]
        used = {noisiest, *(j for j, _ in terms)}
        whole = {j: [*simple_contrasts(table.columns[j]), log] for j, log in tails if j in used}
        terms = [(j, own) for j, own in terms if j not in whole]
        terms += [(j, own) for j in whole for own in whole[j]]
    singles = table.look_up([j for j, _ in terms], [own for _, own in terms])
    design = np.vstack([np.ones(squares.size), singles, _products(table, pairs)]).T
    logs = design @ _gamma_coefficients(design[rows], squares[rows] / squares[rows].mean())
    return np.exp(logs - np.median(logs[rows]))


def _likeliest_pairs(table: BinnedTable, rows: Array, ranks: Array) -> Array:
    """The pairs among the few numbers whose squares follow the ranks most, as a product's do."""
    which = [j for j, c in enumerate(table.columns) if c.is_ordered and not c.is_derived]
    squares = table.look_up(which, [table.columns[j].scores ** 2 for j in which], rows)
    kept = np.array(which, dtype=int)[np.argsort(-np.abs(squares @ ranks))[:_PAIRED]]
    return kept[np.column_stack(np.triu_indices(kept.size, 1))]


def _products(table: BinnedTable, pairs: Array, rows: Rows = slice(None)) -> Array:
    """Of each pair's normal scores."""
    first, second = (
        table.look_up(own, [table.columns[j].scores for j in own], rows) for own in pairs.T
    )
    return first * second


def _gamma_coefficients(design: Array, y: Array) -> Array:
    """With a log link, for a y of mean one."""
    y = y.clip(min=max(y[y > 0].min(), np.finfo(float).eps ** 2))  # smaller squares are rounding
    # From a constant, scoring would need a step for each order of magnitude that y spans.
    start = design @ np.linalg.lstsq(design, np.log(y), rcond=None)[0]
    start += np.log(np.mean(y / np.exp(start)))
    start *= start.mean() < 0  # unless the constant has the smaller deviance
    index = fit_index(GAMMA, LOG, partial(solve_on, design), y[None], np.ones(y.size), start)[0]
    return np.linalg.lstsq(design, index, rcond=None)[0]
