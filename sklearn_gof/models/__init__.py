"""The estimators that the papers need and scikit-learn lacks."""

from ._base import Whitening, with_ones
from ._joint_likelihood import JointLikelihood, Tallies
from .binary import HeteroskedasticProbit, ProbitRegression
from .cox import CoxRegression
from .glm import LinkClassifier, LinkModel, LinkRegressor
from .least_squares import IVRegression, LeastSquares
from .logit import LogitRegression
from .nonignorable import NonignorableLogisticModel
from .nonlinear import NonlinearQuantileProcess, NonlinearRegression
from .ordinal import OrdinalRegression
from .quantile import LinearQuantileProcess

__all__ = [
    "CoxRegression",
    "HeteroskedasticProbit",
    "IVRegression",
    "LeastSquares",
    "LinearQuantileProcess",
    "LogitRegression",
    "NonignorableLogisticModel",
    "NonlinearQuantileProcess",
    "NonlinearRegression",
    "OrdinalRegression",
    "ProbitRegression",
]
