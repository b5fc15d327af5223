"""Pictures, in the style of scikit-learn's displays."""

from .balance import PropensityBalanceDisplay
from .cumulative import CumulativeResidualDisplay
from .evidence import NullDistributionDisplay, QuantileEvidenceDisplay
from .gap import GapDisplay
from .law import QuantileResidualDisplay, RootogramDisplay
from .regions import RegionDisplay

__all__ = [
    "CumulativeResidualDisplay",
    "GapDisplay",
    "NullDistributionDisplay",
    "PropensityBalanceDisplay",
    "QuantileEvidenceDisplay",
    "QuantileResidualDisplay",
    "RegionDisplay",
    "RootogramDisplay",
]
