"""Specification tests for scikit-learn models: is the form wrong, by how much, and where?"""

from . import datasets, models, storage
from .adapters import StatsmodelsAdapter, SupportsDistribution, SupportsGradient
from .base import BaseSpecificationTest, ResidualsMixin, ScoresMixin
from .checks import check_distribution, check_predictions, check_specification
from .effects import TreatmentEffect, check_effect, ipw_effect
from .exceptions import SpecificationWarning, TooLargeError
from .kernels import clear_kernel_cache
from .model_selection import (
    SpecificationSearchCV,
    compare_models,
    simplest_not_rejected,
    specification_scorer,
)
from .procedures import (
    CovariateBalanceTest,
    DistributionTest,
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
    CumulativeResidualDisplay,
    DistributionReport,
    EffectDisplay,
    EffectFinding,
    EffectReport,
    Finding,
    GapDisplay,
    ModelComparison,
    NullDistributionDisplay,
    PropensityBalanceDisplay,
    QuantileEvidenceDisplay,
    QuantileResidualDisplay,
    RegionDisplay,
    RootogramDisplay,
    SpecificationReport,
    TimeVaryingEffectDisplay,
)
from .result import SpecificationResult
from .search import Region, RowDependence
from .statistics import Coverage

__version__ = "0.4.0"

storage.serve_former_names()

__all__ = [
    "BaseSpecificationTest",
    "CovariateBalanceTest",
    "Coverage",
    "CumulativeResidualDisplay",
    "DistributionReport",
    "DistributionTest",
    "DoubleProjectionGPSTest",
    "EffectDisplay",
    "EffectFinding",
    "EffectReport",
    "Finding",
    "GapDisplay",
    "HosmerLemeshowTest",
    "ICMChiSquareTest",
    "ModelComparison",
    "NonignorablePropensityTest",
    "NullDistributionDisplay",
    "OmnibusTest",
    "ProjectedICMTest",
    "PropensityBalanceDisplay",
    "PropensityScoreTest",
    "QuantileCvMTest",
    "QuantileEvidenceDisplay",
    "QuantileResidualDisplay",
    "Region",
    "RowDependence",
    "RegionDisplay",
    "RepairPathDisplay",
    "RepairStep",
    "RepairedColumns",
    "ResidualsMixin",
    "RootogramDisplay",
    "ScoresMixin",
    "ShaikhKernelTest",
    "SpecificationRepair",
    "SpecificationReport",
    "SpecificationResult",
    "SpecificationSearchCV",
    "SpecificationWarning",
    "StatsmodelsAdapter",
    "SumOfSquaresTest",
    "SupportsDistribution",
    "SupportsGradient",
    "TimeVaryingEffectDisplay",
    "TooLargeError",
    "TreatmentEffect",
    "check_distribution",
    "check_effect",
    "check_predictions",
    "check_specification",
    "clear_kernel_cache",
    "compare_models",
    "datasets",
    "ipw_effect",
    "mean_independence_test",
    "models",
    "simplest_not_rejected",
    "specification_scorer",
]
