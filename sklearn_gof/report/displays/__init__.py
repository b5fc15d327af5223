"""Pictures, in the style of scikit-learn's displays."""

from .balance import PropensityBalanceDisplay
from .cumulative import CumulativeResidualDisplay
from .distribution import QuantileResidualDisplay, RootogramDisplay
from .effect import EffectDisplay
from .evidence import NullDistributionDisplay, QuantileEvidenceDisplay
from .gap import GapDisplay
from .hazards import TimeVaryingEffectDisplay
from .regions import RegionDisplay
