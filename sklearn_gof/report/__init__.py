"""One call that says whether a model is wrong, by how much and where; and the pictures."""

from .check import check_specification, make_report, report_settings
from .coverage import Coverage
from .displays import (
    CumulativeResidualDisplay,
    GapDisplay,
    NullDistributionDisplay,
    PropensityBalanceDisplay,
    QuantileEvidenceDisplay,
    QuantileResidualDisplay,
    RegionDisplay,
    RootogramDisplay,
)
from .displays.base import Display, short
from .distribution import DistributionReport, check_distribution
from .findings import Finding
from .predictions import check_predictions
from .regions import Region
from .subject import Subject
from .summary import SpecificationReport

__all__ = [
    "Coverage",
    "CumulativeResidualDisplay",
    "Display",
    "DistributionReport",
    "Finding",
    "GapDisplay",
    "NullDistributionDisplay",
    "PropensityBalanceDisplay",
    "QuantileEvidenceDisplay",
    "QuantileResidualDisplay",
    "Region",
    "RegionDisplay",
    "RootogramDisplay",
    "SpecificationReport",
    "Subject",
    "check_distribution",
    "check_predictions",
    "check_specification",
    "make_report",
    "report_settings",
    "short",
]
