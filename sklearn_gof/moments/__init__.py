"""Moments: from a model's claim and some rows to residuals and scores."""

from .core import Moments, Prediction, compute_moments, predict
from .families import LAWS
from .forms import LinearForm, indicator_sets, is_too_costly
from .laws import FamilyLaw, Law, law_of
from .quantile import QuantileMoments, quantile_gradients, quantile_moments
from .scores import IndexScores, score_array
from .variance import with_variance

__all__ = [
    "FamilyLaw",
    "IndexScores",
    "LAWS",
    "Law",
    "LinearForm",
    "Moments",
    "Prediction",
    "QuantileMoments",
    "compute_moments",
    "indicator_sets",
    "is_too_costly",
    "law_of",
    "predict",
    "quantile_gradients",
    "quantile_moments",
    "score_array",
    "with_variance",
]
