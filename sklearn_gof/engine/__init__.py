"""A problem and settings in, a result out: joins moments, kernels and calibration."""

from .best_fit import at_best_fit, best_of_form, likelihood_projection, of_form
from .candidates import Menu
from .coefficients import as_fitted, coefficient_test
from .distribution import Fault, LawProblem, jump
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
from .glm import dense
from .law_inputs import arrange_for_law, as_shares, default_for, law_moments
from .mender import Mender
from .omnibus import omnibus, quantile_omnibus
from .outcomes import Outcomes
from .problem import NothingToTest, Problem, check_size, conclude
from .quantile import QuantileOptions, at_quantiles, quantile_test
from .readers import KernelReader
from .refit import check_refittable, refit_statistics
from .regions import BOUNDED_SHARE, RegionSearch, Scan
from .resampling import Resampling, computation, informative_residuals, orthogonal_projection
from .rows import arrange, read_rows
from .search import Lead
from .search.ranking import Evidence
from .search.scan import scope_of
from .settings import Settings
from .small_samples import is_small
from .weighting import Weighting

__all__ = [
    "BOUNDED_SHARE",
    "Evidence",
    "Fault",
    "KernelReader",
    "LawProblem",
    "Lead",
    "Mender",
    "Menu",
    "NothingToTest",
    "Outcomes",
    "Problem",
    "QuantileOptions",
    "RegionSearch",
    "Resampling",
    "Scan",
    "Settings",
    "Weighting",
    "arrange",
    "arrange_for_law",
    "as_fitted",
    "as_shares",
    "at_best_fit",
    "at_quantiles",
    "best_of_form",
    "check_estimator",
    "check_outcome",
    "check_predicts_mean",
    "check_refittable",
    "check_size",
    "coefficient_test",
    "computation",
    "conclude",
    "default_for",
    "default_model",
    "dense",
    "fit_estimator",
    "has_labels",
    "informative_residuals",
    "is_small",
    "jump",
    "law_moments",
    "likelihood_projection",
    "of_form",
    "omnibus",
    "orthogonal_projection",
    "pose",
    "quantile_omnibus",
    "quantile_test",
    "read_rows",
    "refit_statistics",
    "scope_of",
    "split_rows",
]
