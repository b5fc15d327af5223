"""New outcomes from a model of classes or of the mean, for a bootstrap that refits."""

import numpy as np

from ..dependence import MultiplierDraws
from ..inputs import generator
from ..numerics import Array
from .classes import ClassModel, OutcomeDraws
from .model import FittedModel


def obstacle_to_redrawing(model: FittedModel) -> str:
    """Words for what makes it impossible to draw them, if anything does."""
    dependence = model.dependence
    if isinstance(model, ClassModel):
        if not dependence.has_independent_rows:
            return "groups when the outcomes must be classes: they are drawn row by row"
        if not dependence.is_random_sample:
            return "a classifier with sample_weight, whose probabilities are not the sample's"
    elif model.form.instruments is not None and model.form.exogenous is None:
        return "a robust regression, whose moment the wild draws would not keep at zero"
    elif model.family.power > 0 and not dependence.has_independent_rows:
        return "groups when the outcomes must be positive: they are drawn row by row"
    return ""


def redrawn(model: FittedModel, multipliers: MultiplierDraws, draws: slice) -> Array:
    """New targets, of shape (n_outputs, n_draws, n_rows)."""
    fitted = model.fitted
    if isinstance(model, ClassModel):
        outcomes = OutcomeDraws(np.ones(fitted.shape), multipliers.units, multipliers.seed, fitted)
        return (fitted[:, None] + outcomes.by_draw(draws)).round()
    if model.family.power == 0:
        return fitted[:, None] + multipliers.by_draw(draws)
    # Wild draws could be negative. These have the same mean and variance, and are not.
    shape = fitted**2 / np.maximum(multipliers.scale**2, 1e-12 * fitted**2)
    streams = (generator(multipliers.seed, "positive", k) for k in range(draws.stop)[draws])
    ratios = np.stack([rng.standard_gamma(shape) / shape for rng in streams], axis=1)
    return fitted[:, None] * np.maximum(ratios, 1e-10)


def outcome_from(model: FittedModel, target: Array) -> Array | None:
    """The y that gives this target, or None if an estimator could not be fitted to it."""
    if isinstance(model, ClassModel):
        return model.labels(target)
    return target[0] if len(target) == 1 else target.T
