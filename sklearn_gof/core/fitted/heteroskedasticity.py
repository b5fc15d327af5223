"""How a regressor's variance changes from row to row."""

import numpy as np

from ..dependence import Dependence
from ..inputs import generator
from ..numerics import Array, Rows
from ..terms import BinnedColumn, BinnedTable, simple_contrasts

# The variance is learnt on at most so many rows.
_MOST_ROWS = 20_000
# Products are taken among this many columns.
_PAIRED = 8
# Of more features than this, only those whose slopes are beyond chance are used.
_MOST_FEATURES = 200
# The prior standard deviations of other coefficients, beside that of a line.
_SQUARE, _PRODUCT, _LOG_OF_A_TAIL = 0.4, 0.25, 3.0
# In a scoring step, no residual counts as more than this many times its expected size.
_SCORING_STEPS, _LARGEST_RATIO = 2, 4.0
# The penalties that are tried, as multiples of the features' largest eigenvalue.
_PENALTIES = np.logspace(-4, 1.5, 12)


def relative_variance(
    squares: Array, dependence: Dependence, table: BinnedTable, seed: int
) -> Array | None:
    """Each row's variance, with median one, or None if a constant one is likelier.

    ``squares`` are the squared residuals. Their log is fitted by ridge regression on simple
    functions of the columns, and that fit starts a gamma regression. The penalty is that of
    greatest marginal likelihood, so faint evidence gives nearly even weights.
    """
    rows = dependence.subsample(_MOST_ROWS, generator(seed, "variance"))
    terms = [(j, each) for j, column in enumerate(table.columns) for each in _tables(column)]
    sizes = np.sqrt(squares[rows])
    if not terms or not sizes.any():
        return None
    # The floor keeps the residuals that are near zero by chance from deciding the fit.
    logs = np.log(sizes + 0.1 * np.median(sizes[sizes > 0]))
    logs -= logs.mean()
    # A filter needs errors of one scale. Without one, products cost more power than they bring.
    pairs = _likeliest_pairs(table, rows, logs, _PAIRED if dependence.has_filter else 0)

    def features(chosen: Array, rows: Rows) -> Array:
        singles = [terms[k] for k in chosen[chosen < len(terms)]]
        looked_up = table.look_up([j for j, _ in singles], [each for _, each in singles], rows)
        paired = pairs[chosen[chosen >= len(terms)] - len(terms)]
        return np.vstack([looked_up, _PRODUCT * _products(table, paired, rows)])

    chosen = np.arange(len(terms) + len(pairs))
    design = features(chosen, rows)
    design -= design.mean(axis=1, keepdims=True)
    if chosen.size > _MOST_FEATURES:
        chance = 2 * np.log(chosen.size) * logs.var() * np.einsum("ij,ij->i", design, design)
        chosen = np.flatnonzero((design @ logs) ** 2 > chance)
    design = design[chosen].astype(float)
    coefficients = _ridge_coefficients(design, logs)
    if coefficients is None:
        return None
    for _ in range(_SCORING_STEPS):
        coefficients = _scoring_step(design, sizes, coefficients)
    fitted = 2 * coefficients @ features(chosen, slice(None))
    return np.exp(fitted - np.median(fitted[rows]))


def _tables(column: BinnedColumn) -> list[Array]:
    """A column's functions, each times its prior standard deviation.

    The variance often follows a power of a long-tailed column, so that gets its log too.
    """
    contrasts = simple_contrasts(column)
    if not column.is_ordered:
        return list(contrasts / np.sqrt(max(len(contrasts), 1)))
    tables = [*contrasts[:1], *(_SQUARE * contrasts[1:])]
    return tables if column.long_tail is None else [*tables, _LOG_OF_A_TAIL * column.long_tail]


def _scoring_step(design: Array, sizes: Array, coefficients: Array) -> Array:
    """One step of a gamma regression of the absolute residuals, which say more than their logs."""
    logs = coefficients @ design
    ratios = sizes / np.exp(logs)
    working = logs + np.minimum(ratios / ratios.mean(), _LARGEST_RATIO)
    stepped = _ridge_coefficients(design, working - working.mean())
    return coefficients if stepped is None else stepped


def _ridge_coefficients(design: Array, y: Array) -> Array | None:
    """For centred features (m, n_rows) and a centred y. None if zeros are as likely."""
    eigenvalues, axes = np.linalg.eigh(design @ design.T)
    if not (eigenvalues.size and eigenvalues[-1] > 0 and y @ y > 1e-12):
        return None
    eigenvalues, products = eigenvalues.clip(min=0), axes.T @ (design @ y)
    penalties = eigenvalues[-1] * _PENALTIES[:, None]
    unexplained = 1 - np.sum(products**2 / (eigenvalues + penalties), axis=1) / (y @ y)
    deviances = y.size * np.log(unexplained) + np.log1p(eigenvalues / penalties).sum(axis=1)
    if deviances.min() >= -2:  # the penalty is a parameter, and pays as in the AIC
        return None
    return axes @ (products / (eigenvalues + penalties[deviances.argmin()]))


def _likeliest_pairs(table: BinnedTable, rows: Array, logs: Array, n_paired: int) -> Array:
    """The pairs among the few numbers whose squares follow the ``logs`` most, as a product's do."""
    which = [j for j, c in enumerate(table.columns) if c.is_ordered and not c.is_derived]
    squares = table.look_up(which, [table.columns[j].scores ** 2 for j in which], rows)
    kept = np.array(which, dtype=int)[np.argsort(-np.abs(squares @ logs))[:n_paired]]
    return kept[np.column_stack(np.triu_indices(kept.size, 1))]


def _products(table: BinnedTable, pairs: Array, rows: Rows = slice(None)) -> Array:
    """Of each pair's normal scores."""
    first, second = (
        table.look_up(own, [table.columns[j].scores for j in own], rows) for own in pairs.T
    )
    return first * second
