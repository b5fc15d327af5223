"""Specification tests for scikit-learn models: is the form wrong, by how much, and where?"""

from . import datasets, models
from .base import BaseSpecificationTest, ResidualsMixin, ScoresMixin
from .effects import TreatmentEffect, ipw_effect
from .exceptions import SpecificationWarning, TooLargeError
from .kernels import clear_kernel_cache
from .model_selection import simplest_not_rejected, specification_scorer
from .moments import StatsmodelsAdapter, SupportsGradient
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
from .result import SpecificationResult

__version__ = "0.1.0"
