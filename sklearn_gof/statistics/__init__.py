"""The statistics that a test class and a check both need."""

from .coefficients import as_fitted, coefficient_evidence
from .coverage import Coverage
from .differences import Differences, loss_differences
from .distribution import DistributionCheck, Fault, jump
from .distribution_bands import quantile_residual_band, rootogram
from .losses import Loss
from .measures import calibration_slope, measures_of
from .quantile import QuantileOptions, quantile_test
from .refit import check_refittable, is_least_squares, refit_statistics
from .weighting import ESTIMANDS, Arm, Weighting, Weights, arm_of, balance_frame
