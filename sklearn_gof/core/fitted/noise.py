"""The scale and the kind of a model's residuals."""

import numpy as np

from ..numerics import Array
from .model import FittedModel
from .projection import Projection


def scale_of(model: FittedModel, residuals: Array) -> Array:
    """The unit (n_outputs, 1) in which a statistic of these weighted residuals has none."""
    if not model.kind.is_scaled:
        return np.ones((len(residuals), 1))
    squares = residuals**2 / model.sample.copies * (model.sample.size / len(model.sample))
    return np.sqrt(np.mean(squares, axis=1, keepdims=True))


def has_independent_events(model: FittedModel) -> bool:
    """Whether each residual is an event less its chance: skewed, but of known variance."""
    return model.kind.has_events and model.dependence.has_independent_rows


def has_few_effective_rows(model: FittedModel, squares: Array) -> Array:
    """For each output, whether these squared errors count as under ten rows a parameter."""
    second, fourth = (np.sum(model.sample.copies * squares**k, axis=1) for k in (1, 2))
    return second**2 < 10 * model.form.n_params / model.n_free * fourth


def orthogonal_projection(model: FittedModel) -> Projection:
    """The papers' projection of each output's residuals off its own scores."""
    return model.form.projection(model.sample.unit_weights, None, False)
