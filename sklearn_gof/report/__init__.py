"""One call that says whether a model is wrong, by how much and where; and the pictures."""

from .check import check_specification, make_report, report_settings
from .coverage import Coverage
from .displays import (
    CumulativeResidualDisplay,
    GapDisplay,
    NullDistributionDisplay,
    PropensityBalanceDisplay,
    QuantileEvidenceDisplay,
    RegionDisplay,
)
from .displays.base import Display, short
from .findings import Finding
from .predictions import check_predictions
from .regions import Region
from .subject import Subject
from .summary import SpecificationReport

__all__ = [
    "Coverage",
    "CumulativeResidualDisplay",
    "Display",
    "Finding",
    "GapDisplay",
    "NullDistributionDisplay",
    "PropensityBalanceDisplay",
    "QuantileEvidenceDisplay",
    "Region",
    "RegionDisplay",
    "SpecificationReport",
    "Subject",
    "check_predictions",
    "check_specification",
    "make_report",
    "report_settings",
    "short",
]
