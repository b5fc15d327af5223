"""The estimators that the papers need and scikit-learn lacks."""

from ._base import Whitening
from ._joint_likelihood import JointLikelihood as JointLikelihood
from ._joint_likelihood import Tallies as Tallies
from .binary import HeteroskedasticProbit, ProbitRegression
from .least_squares import IVRegression, LeastSquares
from .logit import LogitRegression
from .nonignorable import NonignorableLogisticModel
from .nonlinear import NonlinearQuantileProcess, NonlinearRegression
from .ordinal import OrdinalRegression
from .quantile import LinearQuantileProcess

__all__ = [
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
    "Whitening",
]
