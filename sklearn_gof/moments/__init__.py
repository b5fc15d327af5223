"""Moments: what are this fitted estimator's residuals, scores and linear index?"""

from .core import Moments, Prediction, compute_moments, predict
from .forms import may_be_parametric, quantile_level, warn_about_target
from .protocol import SupportsGradient
from .quantile import QuantileMoments, quantile_gradients, quantile_moments
from .scores import score_array
from .statsmodels_adapter import StatsmodelsAdapter, is_statsmodels_result
from .unwrap import Chain, fit_arguments, replace_final, unwrap
from .variance import with_variance

__all__ = [
    "Chain",
    "Moments",
    "Prediction",
    "QuantileMoments",
    "StatsmodelsAdapter",
    "SupportsGradient",
    "compute_moments",
    "fit_arguments",
    "is_statsmodels_result",
    "may_be_parametric",
    "predict",
    "quantile_gradients",
    "quantile_level",
    "quantile_moments",
    "replace_final",
    "score_array",
    "unwrap",
    "warn_about_target",
    "with_variance",
]
