"""The estimators that the papers need and scikit-learn lacks."""

from ._base import Whitening, with_ones
from ._joint_likelihood import JointLikelihood as JointLikelihood
from ._joint_likelihood import Tallies as Tallies
from .binary import HeteroskedasticProbit, ProbitRegression
from .cox import CoxRegression
from .glm import LinkClassifier as LinkClassifier
from .glm import LinkModel as LinkModel
from .glm import LinkRegressor as LinkRegressor
from .glm import fit_standardised as fit_standardised
from .glm import least_mean as least_mean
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
    "JointLikelihood",
    "LeastSquares",
    "LinearQuantileProcess",
    "LogitRegression",
    "NonignorableLogisticModel",
    "NonlinearQuantileProcess",
    "NonlinearRegression",
    "OrdinalRegression",
    "ProbitRegression",
    "Tallies",
    "Whitening",
    "with_ones",
]
