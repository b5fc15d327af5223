"""How the noise varies from row to row, learnt so that quiet rows can count for more."""

import numpy as np
from scipy import stats

from ..inputs import Sample, generator
from ..kernels import Columns, standardized
from ..moments import Moments
from ..numerics import Array

_FOLDS = 5
_MAX_ROWS = 20_000
_MAX_TERMS = 4
_LEAST_UNITS = 50
# A row weighs at most this many times the median one, or a few quiet rows would decide the test.
MOST_PRECISION = 8.0
# A larger standardised square moves the fit no further.
_LARGEST_SQUARE = 20.0


def learn_spread(moments: Moments, sample: Sample, columns: Columns, seed: int) -> Array | None:
    """Each row's variance, over what the model's own variance function says, with median one.

    It is learnt from the other folds, so it cannot depend on the row's own residual. None means
    that the evidence of uneven noise is weak.
    """
    units = sample.units
    if moments.classes is not None or len(moments.residuals) > 1 or units.max() < _LEAST_UNITS:
        return None
    rng, variables = generator(seed, "precision"), columns.variables
    rows = sample.draw_rows(_MAX_ROWS, rng)
    squares = (moments.residuals**2 * (1.0 if moments.precision is None else moments.precision))[
        0, rows
    ]
    which = [j for j, v in enumerate(variables) if v.is_ordered]
    tables = [variables[j].scores for j in which]
    for j, variable in enumerate(variables):
        if not variable.is_ordered:
            more = variable.indicators(np.arange(8)[:, None] == np.arange(256))
        else:
            more = variable.scaled(variable.scores[None, : variable.n_bins] ** 2)[
                : variable.n_bins > 2
            ]
        which, tables = which + [j] * len(more), tables + list(more)
    if not which or not squares.any() or sample.counts is not None:
        return None
    chosen = _select(columns.look_up(which, tables, rows).T, stats.rankdata(squares))
    if not chosen:
        return None
    design = columns.look_up([which[t] for t in chosen], [tables[t] for t in chosen])
    design = np.vstack([np.ones(len(sample), dtype=np.float32), design]).T
    folds = (rng.permutation(units.max() + 1) % _FOLDS)[units]
    squares = squares / squares.mean()
    coefficients = np.array(
        [
            _fit(design[rows[kept]], squares[kept])
            for kept in folds[rows] != np.arange(_FOLDS)[:, None]
        ]
    )
    logs = np.einsum("ij,ij->i", design, coefficients[folds])
    gain = (
        np.minimum(squares, _LARGEST_SQUARE)
        - logs[rows]
        - np.minimum(squares / np.exp(logs[rows]), _LARGEST_SQUARE)
    )
    if gain.sum() < 0:  # out of fold it does no better than a constant
        return None
    return np.exp(logs - np.median(logs[rows]))


def _select(candidates: Array, ranks: Array) -> list[int]:
    """Forward selection on the ranks of the squares, which heavy tails cannot sway."""
    candidates, target = standardized(candidates), standardized(ranks[:, None])[:, 0]
    n_rows, chosen = len(target), list[int]()
    for _ in range(_MAX_TERMS):
        sizes = np.einsum("ij,ij->j", candidates, candidates)
        gains = (target @ candidates) ** 2 / np.where(sizes > 0.05 * n_rows, sizes, np.inf)
        best = int(gains.argmax())
        if gains[best] <= (2 * np.log(gains.size) + 6) * np.mean(target**2):
            break
        unit = candidates[:, best] / np.sqrt(sizes[best])
        candidates -= np.outer(unit, unit @ candidates)
        target = target - unit * (unit @ target)
        chosen.append(best)
    return chosen


def _fit(design: Array, squares: Array) -> Array:
    """A gamma regression with a log link, whose scoring steps share one matrix."""
    inverse, coefficients = np.linalg.pinv(design.astype(float)), np.zeros(design.shape[1])
    for _ in range(12):
        ratios = np.minimum(squares / np.exp(design @ coefficients), _LARGEST_SQUARE)
        coefficients += (inverse @ (ratios - 1)).clip(-0.7, 0.7)
    return coefficients
