"""A problem and settings in, a result out: joins moments, kernels and calibration."""

from .best_fit import at_best_fit, likelihood_projection, of_form
from .fitting import (
    check_estimator,
    check_outcome,
    check_predicts_mean,
    default_model,
    fit_estimator,
    has_labels,
    pose,
    split_rows,
)
from .omnibus import omnibus, quantile_omnibus
from .problem import NothingToTest, Problem, check_size, conclude
from .quantile import QuantileOptions, at_quantiles, quantile_test
from .refit import check_refittable, refit_statistics
from .resampling import (
    KernelReader,
    Resampling,
    computation,
    informative_residuals,
    is_small,
    orthogonal_projection,
)
from .rows import arrange, read_rows
from .search import Lead
from .settings import Settings
from .weighting import Weighting

__all__ = [
    "KernelReader",
    "Lead",
    "NothingToTest",
    "Problem",
    "QuantileOptions",
    "Resampling",
    "Settings",
    "Weighting",
    "arrange",
    "at_best_fit",
    "at_quantiles",
    "check_estimator",
    "check_outcome",
    "check_predicts_mean",
    "check_refittable",
    "check_size",
    "computation",
    "conclude",
    "default_model",
    "fit_estimator",
    "has_labels",
    "informative_residuals",
    "is_small",
    "likelihood_projection",
    "of_form",
    "omnibus",
    "orthogonal_projection",
    "pose",
    "quantile_omnibus",
    "quantile_test",
    "read_rows",
    "refit_statistics",
    "split_rows",
]
