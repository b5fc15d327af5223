"""Exact linear quantile regression along a sequence of levels.

Each level starts from the last one's vertex and moves by long simplex steps, which pass through
as many rows as lower the loss. Only the rows near the fit take part; the others keep their sign,
and a check afterwards brings in any that did not (Portnoy and Koenker, 1997; Chernozhukov,
Fernandez-Val and Melly, 2022).
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import qr
from scipy.optimize import linprog

from ..core.numerics import Array, compiled, use_numba

# The dual values of a vertex may leave their interval by this much.
_TOLERANCE = 1e-9
# Rows x levels from which compiling the pivots repays its time.
_COMPILE_FROM = 400_000


def solve_quantiles(X: Array, y: Array, levels: Array) -> tuple[Array, Array]:
    """Minimise the check loss at each level, for X of full column rank and moderate condition.

    Returns the coefficients (n_levels, n_columns) and the rank scores (n_levels, n_rows).
    """
    n, p = X.shape
    coefficients, scores = np.zeros((levels.size, p)), np.empty((levels.size, n))
    if p == 0:
        return coefficients, np.tile(y > 0, (levels.size, 1)).astype(float)
    # Ties would stall the simplex, so y is moved by an amount that the loss cannot notice. The
    # final coefficients come from the same vertex of the true y.
    size = np.abs(y) + (np.median(np.abs(y)) or np.abs(y).mean() or 1.0)
    moved = y + 1e-11 * size * np.random.default_rng(0).uniform(-1, 1, n)
    norms, noise = np.maximum(np.linalg.norm(X, axis=1), 1e-300), 1e-13 * size

    order = np.argsort(levels)
    pivot = _compiled_pivot() if n * levels.size >= _COMPILE_FROM and use_numba() else _pivot
    basis = _first_vertex(X, moved, levels[order[0]])
    residuals = moved - X @ np.linalg.solve(X[basis], moved[basis])
    above, last = residuals > 0, None
    for t in order:
        level = levels[t]
        crossing = n if last is None else n * (level - last)
        width = int(3 * crossing + 4 * np.sqrt(p * crossing) + 8 * p)
        solution = _solve_level(
            X, moved, level, basis, residuals, above, norms, width, noise, pivot
        )
        if solution is None:
            coefficients[t], scores[t] = _linear_program(X, y, level)
            residuals = moved - X @ np.linalg.solve(X[basis], moved[basis])
            above, last = residuals > 0, None
            continue
        residuals, dual = solution
        coefficients[t] = np.linalg.solve(X[basis], y[basis])
        scores[t] = above
        scores[t, basis] = (dual + 1 - level).clip(0, 1)
        last = level
    return coefficients, scores


def _first_vertex(X: Array, y: Array, level: float) -> Array:
    """Well-spread rows near a least-squares fit shifted to the level."""
    errors = y - X @ np.linalg.lstsq(X, y, rcond=None)[0]
    distance = np.abs(errors - np.quantile(errors, level))
    closeness = 1 / (1 + (distance / (np.median(distance) or 1.0) * 30).clip(max=1e3))
    return qr((X * closeness[:, None]).T, mode="r", pivoting=True)[1][: X.shape[1]].astype(np.intp)


def _solve_level(
    X: Array,
    y: Array,
    level: float,
    basis: Array,
    residuals: Array,
    above: Array,
    norms: Array,
    width: int,
    noise: Array,
    pivot: Callable[..., Array | None],
) -> tuple[Array, Array] | None:
    """Update ``basis`` and ``above`` in place. Return the residuals and the basis's dual values."""
    n = len(y)
    near = np.zeros(n, dtype=bool)
    for _ in range(60):
        if width >= n:
            near[:] = True
        else:
            near[np.argpartition(np.abs(residuals) / norms, width)[:width]] = True
        near[basis] = True
        rows = np.flatnonzero(near)
        signs = above - (1 - level)
        signs[basis] = 0.0
        local, local_above = np.searchsorted(rows, basis), above[rows]
        dual = pivot(X.take(rows, 0), residuals[rows], local_above, local, signs @ X, level)
        basis[:], above[rows] = rows[local], local_above

        residuals = y - X @ np.linalg.solve(X[basis], y[basis])
        wrong = np.where(above, -residuals, residuals) > noise
        wrong[basis] = False
        if dual is not None and not wrong.any():
            return residuals, dual
        above ^= wrong
        if dual is None:
            width *= 2
    return None


def _pivot(
    X: Array, residuals: Array, above: Array, basis: Array, total: Array, level: float
) -> Array | None:
    """Step to the best vertex among these rows, or return None if they are too few to stop at.

    ``total`` is the sum of x (tau - 1(below)) over all rows outside the basis, near or not.
    """
    n, p = X.shape
    side = np.where(above, 1.0, -1.0)
    side[basis] = 0.0
    result = None
    for iteration in range(50 * p + 200):
        if iteration % 25 == 0:  # rank-one updates gather rounding error
            inverse = np.ascontiguousarray(np.linalg.inv(X[basis]))
        dual = -(total @ inverse)
        excess = np.abs(dual - (level - 0.5)) - 0.5
        j = (excess / np.sqrt((inverse * inverse).sum(axis=0))).argmax()
        if excess.max() <= _TOLERANCE:
            result = dual
            break
        # Row j leaves the fit, upward or downward; each residual then moves at this speed.
        direction = 1.0 if dual[j] > level else -1.0
        speed = X @ (direction * inverse[:, j])
        closing = np.flatnonzero(speed * side < -1e-10)
        rates = speed[closing]
        times = -residuals[closing] / rates
        if closing.size > 100:
            count = int(min(closing.size - 1, 20 + 3 * excess[j] / np.abs(rates).mean()))
            order = np.argpartition(times, count)[: count + 1]
            order = order[times[order].argsort()]
            if np.abs(rates[order]).sum() < excess[j]:
                order = times.argsort()
        else:
            order = times.argsort()
        stop = np.searchsorted(np.abs(rates[order]).cumsum(), excess[j] - 1e-12)
        if stop == order.size:
            break
        entering, leaving, passed = closing[order[stop]], basis[j], closing[order[:stop]]

        residuals += times[order[stop]] * speed
        total -= side[passed] @ X[passed] + (level - (side[entering] < 0)) * X[entering]
        total += (level - (direction < 0)) * X[leaving]
        side[passed] *= -1
        side[entering], side[leaving], basis[j] = 0.0, direction, entering
        row = X[entering] @ inverse
        column = inverse[:, j] / row[j]
        inverse -= column[:, None] * row
        inverse[:, j] = column
    above[:] = side > 0
    return result


@cache
def _compiled_pivot() -> Callable[..., Array | None]:
    return compiled(_pivot, fastmath=False)


def _linear_program(X: Array, y: Array, level: float) -> tuple[Array, Array]:
    """The dual program by HiGHS, for the rare level on which rounding defeats the simplex."""
    scale = np.abs(y).mean() or 1.0
    solution = linprog(-y / scale, A_eq=X.T, b_eq=(1 - level) * X.sum(axis=0), bounds=(0, 1))
    if not solution.success:
        raise ValueError(f"The quantile fit failed at level {level:g}. Rescale X and y.")
    return -scale * solution.eqlin.marginals, solution.x
