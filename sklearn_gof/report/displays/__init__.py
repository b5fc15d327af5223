"""Pictures, in the style of scikit-learn's displays."""

from .balance import PropensityBalanceDisplay
from .cumulative import CumulativeResidualDisplay
from .evidence import NullDistributionDisplay, QuantileEvidenceDisplay

__all__ = [
    "CumulativeResidualDisplay",
    "NullDistributionDisplay",
    "PropensityBalanceDisplay",
    "QuantileEvidenceDisplay",
]
