"""Records, their words, HTML and pictures. No statistic is computed here."""

from .comparison import ComparedModel, ModelComparison, aligned
from .displays import (
    CumulativeResidualDisplay,
    EffectDisplay,
    GapDisplay,
    NullDistributionDisplay,
    PropensityBalanceDisplay,
    QuantileEvidenceDisplay,
    QuantileResidualDisplay,
    RegionDisplay,
    RootogramDisplay,
    TimeVaryingEffectDisplay,
)
from .displays.base import Display, short
from .distribution import DistributionReport
from .effect import EffectFinding, EffectReport
from .layout import without_rows
from .summary import SpecificationReport
from .words import Finding, describe_region, describe_term, has_shifts, outcome_name, region_advice
