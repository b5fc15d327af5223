"""Moments: from a model's claim and some rows to residuals and scores."""

from .core import Moments, Prediction, compute_moments, predict
from .quantile import QuantileMoments, quantile_gradients, quantile_moments
from .scores import score_array
from .variance import with_variance

__all__ = [
    "Moments",
    "Prediction",
    "QuantileMoments",
    "compute_moments",
    "predict",
    "quantile_gradients",
    "quantile_moments",
    "score_array",
    "with_variance",
]
