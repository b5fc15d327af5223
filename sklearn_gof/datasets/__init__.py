"""The papers' simulation designs."""

from .missing import make_nonignorable
from .regression import make_icm_regression, make_mean_independence, make_quantile_regression
from .treatment import make_double_projection, make_icm_logit, make_propensity_score

__all__ = [
    "make_double_projection",
    "make_icm_logit",
    "make_icm_regression",
    "make_mean_independence",
    "make_nonignorable",
    "make_propensity_score",
    "make_quantile_regression",
]
