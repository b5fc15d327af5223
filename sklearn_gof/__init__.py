"""Specification tests for scikit-learn models: is the form wrong, by how much, and where?"""

from . import datasets, models, storage
from .audit.check import check_predictions
from .audit.coverage import Coverage
from .audit.region import Region
from .base import BaseSpecificationTest, ResidualsMixin, ScoresMixin
from .core.adapters import StatsmodelsAdapter, SupportsDistribution, SupportsGradient
from .core.kernels import clear_kernel_cache
from .core.result import SpecificationResult
from .diagnosis.check import check_specification
from .diagnosis.dependent_rows import RowDependence
from .diagnosis.omnibus import OmnibusTest
from .distribution.check import check_distribution
from .distribution.estimator import DistributionTest
from .effects import TreatmentEffect, check_effect, ipw_effect
from .exceptions import SpecificationWarning, TooLargeError
from .model_selection import (
    SpecificationSearchCV,
    compare_models,
    simplest_not_rejected,
    specification_scorer,
)
from .papers.classical.balance import CovariateBalanceTest
from .papers.classical.hosmer_lemeshow import HosmerLemeshowTest
from .papers.classical.shaikh import ShaikhKernelTest
from .papers.classical.sum_of_squares import SumOfSquaresTest
from .papers.double_projection import DoubleProjectionGPSTest
from .papers.icm.chi_square import ICMChiSquareTest, mean_independence_test
from .papers.icm.projected import ProjectedICMTest
from .papers.nonignorable import NonignorablePropensityTest
from .papers.propensity_score import PropensityScoreTest
from .papers.quantile.estimator import QuantileCvMTest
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

__version__ = "0.5.0"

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
