"""Moments: from a model's claim and some rows to residuals and scores."""

from .core import Moments, Prediction, compute_moments, predict
from .forms import LinearForm, indicator_sets, is_too_costly
from .laws import FamilyLaw, Law, law_of
from .quantile import QuantileMoments, quantile_gradients, quantile_moments
from .scores import IndexScores, score_array
from .variance import with_variance
