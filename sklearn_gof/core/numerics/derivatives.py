"""Numerical derivatives with respect to parameters of unknown scale."""

from collections.abc import Callable

import numpy as np

from .arrays import Array


def jacobian(function: Callable[[Array], Array], theta: Array) -> Array:
    """Central differences, with the parameters on a new last axis.

    A step relative to the parameter fails when its estimate is near zero, and a fixed one when
    its column is in large units. So each step is sized to move the output by 1e-5 of its spread.
    """
    theta = np.asarray(theta, dtype=float)
    centre = np.asarray(function(theta), dtype=float)
    target = 1e-5 * max(np.ptp(centre), 1e-3 * np.abs(centre).max()) or 1e-5
    columns = []
    for j, unit in enumerate(np.eye(theta.size)):
        step = 1e-5 * abs(theta[j]) or 1e-8
        for _ in range(6):
            with np.errstate(all="ignore"):
                change = function(theta + step * unit) - function(theta - step * unit)
            slope, moved = change / (2 * step), np.abs(change).max() / target
            if 0.1 < moved < 10:
                break
            # A parameter with little effect must not be pushed out of its linear range.
            wanted = step / np.clip(moved, 1e-4, 1e6) if np.isfinite(moved) else step / 1e4
            if 1e-4 < moved < 1 and wanted > 1e-3 * abs(theta[j]) > 0:
                break
            step = wanted
        columns.append(slope)
    gradient = np.stack(columns, axis=-1)
    if not np.isfinite(gradient).all():
        raise ValueError(
            "The model's predictions are not differentiable at these parameters: a numerical "
            "derivative is NaN or infinite. Supply the gradient, or reparametrise the model."
        )
    return gradient
