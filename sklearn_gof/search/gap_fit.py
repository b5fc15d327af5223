"""A gap in a model's index, fitted to convergence on the scale of its link."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..families import IDENTITY, Solver, by_element, fit_index, solve_on
from ..fitted import FittedModel
from ..numerics import Array, orthonormalizer

# Each outcome moves this far towards its prediction, so that rows without events get a finite gap.
_PRIOR = 0.02
# A curve that is inside a band, or outside it, is so by a margin that can be seen.
_CLEAR = 1.05


def has_curved_link(model: FittedModel) -> bool:
    """Whether one scoring step can be far from the gap. Where the link is flat, at a probability
    near zero for example, it can overshoot a hundredfold.
    """
    return model.has_link_scale and _link(model).name != IDENTITY.name


def _link(model: Any) -> Any:
    return model.form.link


def _prior_weights(model: FittedModel, rows: Array) -> Array:
    weights = model.sample.unit_weights * model.working_scale[2]
    return weights[rows] * model.family.variance(model.fitted[0, rows])


def fitted_gap(model: FittedModel, rows: Array, solve: Solver) -> Array:
    """By maximum likelihood, with the index as an offset. ``solve`` steps among its shapes."""
    index = model.working_scale[0][0, rows]
    y = model.fitted[:1, rows] + (1 - _PRIOR) * model.residuals[:1, rows]
    best = fit_index(model.family, _link(model), solve, y, _prior_weights(model, rows), index)
    return best[0] - index


@np.errstate(all="ignore")
def gap_and_error(model: FittedModel, rows: Array, design: Array) -> Array:
    """The same for a gap that is linear in these columns, above its standard error."""
    design = design @ orthonormalizer([design], design.shape[1])
    gap, link = fitted_gap(model, rows, partial(solve_on, design)), _link(model)
    index = model.working_scale[0][0, rows] + gap
    mean, weights = by_element(link.mean, index), _prior_weights(model, rows)
    variance, y = model.family.variance(mean), (model.fitted + model.residuals)[0, rows]
    copies = np.broadcast_to(model.sample.copies, len(model.sample))[rows]
    dispersion = weights @ (y - mean) ** 2 / (copies @ variance)
    information = weights * by_element(link.slope, index) ** 2 / (dispersion * variance)
    roots = np.sqrt(np.nan_to_num(information, posinf=0.0))[:, None]
    rotation = orthonormalizer([design * roots], design.shape[1])
    return np.array([gap, np.linalg.norm(design @ rotation, axis=1).clip(min=1e-12)])


def band_like(step: Array, band: Array, gap: Array, error: Array, alpha: float) -> Array:
    """A band shaped like the gap's error, which it leaves just when the first step leaves its own.

    The draws calibrate that step, as in a score test. The converged gap has no such calibration.
    Where it can, the band stays as wide as a pointwise one.
    """
    reach, t = np.max(np.abs(step) / band), np.max(np.abs(gap) / error)
    if reach <= 1:
        return error * max(np.median(band / error), _CLEAR * t)
    return error * max(t / reach, min(ndtri(1 - alpha / 2), t / _CLEAR))
