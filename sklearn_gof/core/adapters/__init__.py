"""What does this model claim? Only this package knows a library's classes."""

from .base import Adapter, adapt, predictions
from .claim import Change, Claim
from .formulas import safe_names, unclipped
from .given import GivenPredictions
from .libraries.statsmodels import StatsmodelsAdapter
from .libraries.statsmodels_rowless import rowless_design
from .protocol import SupportsDistribution, SupportsGradient, supplies_gradient
from .response import NOT_CONVERGED, ResponseModel, models_missingness
from .snapshots import snapshot
from .training import train
from .wrappers import (
    Chain,
    EstimatorWrapper,
    HeldOut,
    as_estimator,
    for_storage,
    is_fitted,
    replace_final,
    unfitted_copy,
    unwrap,
)
