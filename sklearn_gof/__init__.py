"""Specification tests for scikit-learn models: is the form wrong, by how much, and where?"""

from . import compat, datasets, models
from .adapters import StatsmodelsAdapter, SupportsGradient
from .base import BaseSpecificationTest, ResidualsMixin, ScoresMixin
from .effects import TreatmentEffect, ipw_effect
from .exceptions import SpecificationWarning, TooLargeError
from .kernels import clear_kernel_cache
from .model_selection import simplest_not_rejected, specification_scorer
from .procedures import (
    CovariateBalanceTest,
    DoubleProjectionGPSTest,
    HosmerLemeshowTest,
    ICMChiSquareTest,
    NonignorablePropensityTest,
    OmnibusTest,
    ProjectedICMTest,
    PropensityScoreTest,
    QuantileCvMTest,
    ShaikhKernelTest,
    SumOfSquaresTest,
    mean_independence_test,
)
from .repair import RepairedColumns, RepairPathDisplay, RepairStep, SpecificationRepair
from .report import (
    Coverage,
    CumulativeResidualDisplay,
    Finding,
    GapDisplay,
    NullDistributionDisplay,
    PropensityBalanceDisplay,
    QuantileEvidenceDisplay,
    Region,
    RegionDisplay,
    SpecificationReport,
    check_predictions,
    check_specification,
)
from .result import SpecificationResult

__version__ = "0.1.0"

compat.register_aliases()

__all__ = [
    "BaseSpecificationTest",
    "CovariateBalanceTest",
    "Coverage",
    "CumulativeResidualDisplay",
    "DoubleProjectionGPSTest",
    "Finding",
    "GapDisplay",
    "HosmerLemeshowTest",
    "ICMChiSquareTest",
    "NonignorablePropensityTest",
    "NullDistributionDisplay",
    "OmnibusTest",
    "ProjectedICMTest",
    "PropensityBalanceDisplay",
    "PropensityScoreTest",
    "QuantileCvMTest",
    "QuantileEvidenceDisplay",
    "Region",
    "RegionDisplay",
    "RepairPathDisplay",
    "RepairStep",
    "RepairedColumns",
    "ResidualsMixin",
    "ScoresMixin",
    "ShaikhKernelTest",
    "SpecificationRepair",
    "SpecificationReport",
    "SpecificationResult",
    "SpecificationWarning",
    "StatsmodelsAdapter",
    "SumOfSquaresTest",
    "SupportsGradient",
    "TooLargeError",
    "TreatmentEffect",
    "check_predictions",
    "check_specification",
    "clear_kernel_cache",
    "datasets",
    "ipw_effect",
    "mean_independence_test",
    "models",
    "simplest_not_rejected",
    "specification_scorer",
]
