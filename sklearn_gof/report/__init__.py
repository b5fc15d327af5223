"""One call that says whether a model is wrong, by how much and where; and the pictures."""

from .check import check_specification
from .displays import (
    CumulativeResidualDisplay,
    NullDistributionDisplay,
    PropensityBalanceDisplay,
    QuantileEvidenceDisplay,
)
from .findings import Finding
from .subject import Subject
from .summary import SpecificationReport

__all__ = [
    "CumulativeResidualDisplay",
    "Finding",
    "NullDistributionDisplay",
    "PropensityBalanceDisplay",
    "QuantileEvidenceDisplay",
    "SpecificationReport",
    "Subject",
    "check_specification",
]
