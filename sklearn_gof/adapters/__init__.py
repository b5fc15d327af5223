"""What does this model claim? Only this package knows a library's classes."""

from .base import Adapter, adapt, predictions
from .claim import Claim
from .given import GivenPredictions
from .libraries.statsmodels import StatsmodelsAdapter
from .links import TWO_CLASS_SOFTMAX, Link, Softmax
from .protocol import SupportsDistribution, SupportsGradient, supplies_gradient
from .response import ResponseModel, models_missingness
from .training import train
from .wrappers import (
    Chain,
    EstimatorWrapper,
    HeldOut,
    as_estimator,
    is_fitted,
    replace_final,
    unwrap,
)

__all__ = [
    "Adapter",
    "Chain",
    "Claim",
    "EstimatorWrapper",
    "GivenPredictions",
    "HeldOut",
    "Link",
    "ResponseModel",
    "Softmax",
    "StatsmodelsAdapter",
    "SupportsDistribution",
    "SupportsGradient",
    "TWO_CLASS_SOFTMAX",
    "adapt",
    "as_estimator",
    "is_fitted",
    "models_missingness",
    "predictions",
    "replace_final",
    "supplies_gradient",
    "train",
    "unwrap",
]
