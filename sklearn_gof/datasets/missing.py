"""Designs with outcomes that are missing not at random."""

from typing import Any

import numpy as np
from scipy.special import expit

from ..core.inputs import check_choice
from ..core.numerics import Array
from ._shared import start

_OUTCOME = {"binary": (1, -1, -1, -2), "normal": (1, -1.5, -1.5, 3), "gamma": (1, -1.5, -1.5, 2)}
_PROPENSITY: dict[str, list[tuple[float, float, float]]] = {
    "binary": [(-1.1, -1.5, -1.5), (-1.6, -2, -2), (-1.6, -1.5, -2), (-1, 1, -2.5), (-1, -1, -2.5)],
    "normal": [(-1, 2, -1), (-1, 1.2, -1), (-1, 1.3, -1.5), (-5, 1, 1), (-3.5, 3, -2)],
    "gamma": [(1, -1.5, -1.5), (1, -1.5, -2.8), (1, -1.1, -3.5), (1, -1, -2), (1, -1, -2)],
}


def make_nonignorable(
    family: str = "binary", scenario: int = 1, n_samples: int = 1000, *, random_state: Any = None
) -> tuple[Array, Array]:
    """The designs of Cheng, Xu, Tian and Li (2026), section 3.

    Parameters
    ----------
    family : {"binary", "normal", "gamma"}, default="binary"
    scenario : int, default=1
        The logistic propensity is right in 1. It lacks a term in x in 2 and 3, and an
        interaction of x with y in 4 and 5.
    n_samples : int, default=1000
    random_state : int, RandomState, Generator or None

    Returns
    -------
    X : ndarray of shape (n_samples, 3)
        The last column is the instrument.
    y : ndarray
        NaN where missing.
    """
    check_choice("family", family, _OUTCOME)
    rng, n = start(scenario, 5, n_samples, random_state), n_samples
    x1, x2, x3 = rng.standard_normal(n), rng.integers(2, size=n), rng.normal(1, 1, n)
    design = np.column_stack([np.ones(n), x1, x2, x3])
    eta = design @ _OUTCOME[family]
    extra = {2: 0.5 * x1**2, 3: 0.5 * x1**2 * (1 + x2)}.get(scenario, 0.0)
    # These follow the authors' simulations where those differ from their Table 1.
    interaction = (
        {4: 0.5 - 0.1 * np.exp(-0.5 * x1**2), 5: 0.5 - 0.1 * np.exp(-(x1**2) + x2)}
        if family == "gamma"
        else {4: x1**2, 5: x1**2 * (0.5 + x2)}
    )
    gamma = -0.5 + interaction.get(scenario, 0.0)
    if family == "binary":
        y = (rng.random(n) < expit(eta)).astype(float)
        tilt = np.logaddexp(0, eta + gamma) - np.logaddexp(0, eta)
    elif family == "normal":
        y, tilt = eta + rng.standard_normal(n), gamma * eta + gamma**2 / 2
    else:
        shape = np.e if scenario >= 4 else 1.0
        y, tilt = rng.gamma(shape, np.exp(eta)), -shape * np.log1p(-gamma * np.exp(eta))
    odds = design[:, :3] @ _PROPENSITY[family][scenario - 1] + extra + tilt
    return design[:, 1:], np.where(rng.random(n) < expit(odds), np.nan, y)
