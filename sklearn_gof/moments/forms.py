"""The forms of the linear models that we recognise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, log_expit, softmax
from sklearn import linear_model as lm
from sklearn import preprocessing
from sklearn.cross_decomposition import PLSRegression
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.multiclass import OneVsRestClassifier

from .._typing import Array
from ..exceptions import warn
from ..inputs import TableEncoder
from .protocol import supplies_gradient
from .scores import IndexScores
from .statsmodels_adapter import StatsmodelsAdapter
from .unwrap import Chain

_LEAST_SQUARES = (
    lm.LinearRegression,
    lm.Ridge,
    lm.RidgeCV,
    lm.ElasticNet,  # the lasso and the multi-task forms derive from it
    lm.ElasticNetCV,
    lm.LassoCV,
    lm.MultiTaskElasticNetCV,
    lm.MultiTaskLassoCV,
    lm.Lars,
    lm.OrthogonalMatchingPursuit,
    lm.OrthogonalMatchingPursuitCV,
    lm.BayesianRidge,
    lm.ARDRegression,
    PLSRegression,
)
_GLMS = (lm.PoissonRegressor, lm.GammaRegressor, lm.TweedieRegressor)
_AFFINE = (
    preprocessing.FunctionTransformer,
    preprocessing.StandardScaler,
    preprocessing.MinMaxScaler,
    preprocessing.MaxAbsScaler,
    preprocessing.RobustScaler,
)

# A model whose projection would take more operations than this is tested on held-out rows.
_MAX_OPERATIONS = 4e11

#: From the indices (n, m), the predictions (n, k) and their derivatives (n, k, m).
Link = Callable[[Array], tuple[Array, Array]]


def _identity(index: Array) -> tuple[Array, Array]:
    # Each target has its own coefficients, so its scores involve one index only.
    return index, np.ones((*index.shape, 1))


def _log(index: Array) -> tuple[Array, Array]:
    return np.exp(index), np.exp(index)[:, :, None]


def _logit(index: Array) -> tuple[Array, Array]:
    if index.shape[1] == 1:
        return expit(index), (expit(index) * expit(-index))[:, :, None]
    q = softmax(index, axis=1)
    return q, q[:, :, None] * (np.eye(q.shape[1]) - q[:, None, :])


def _two_class_softmax(index: Array) -> tuple[Array, Array]:
    q, slopes = _logit(2 * index)
    return q, 2 * slopes


def _one_versus_rest(index: Array) -> tuple[Array, Array]:
    q, slopes = _logit(log_expit(index))
    return q, slopes * expit(-index)[:, None, :]


def _name(link: Link, index: Array) -> str:
    if link is _one_versus_rest and index.shape[1] > 1:
        return "other"
    return "identity" if link is _identity else "log" if link is _log else "logit"


def _links(model: Any) -> list[Link]:
    """The links that this kind of model may have, or none if it is not a linear model."""
    declared = getattr(model, "_link", None) if hasattr(model, "design_matrix") else None
    loss = getattr(model, "loss", None)
    if isinstance(model, OneVsRestClassifier):
        return [_one_versus_rest, _logit] if _logit in _links(model.estimator) else []
    if (
        declared == "logit"
        or isinstance(model, lm.LogisticRegression | LinearDiscriminantAnalysis)
        or (isinstance(model, lm.SGDClassifier) and loss == "log_loss")
    ):
        return [_logit, _one_versus_rest, _two_class_softmax]
    if (
        declared == "identity"
        or isinstance(model, (*_LEAST_SQUARES, lm.HuberRegressor))
        or (isinstance(model, lm.SGDRegressor) and loss == "squared_error")
    ):
        return [_identity]
    return [_log, _identity] if isinstance(model, _GLMS) else []


def is_constant(model: Any) -> bool:
    """Whether the model is an intercept alone."""
    dummy = isinstance(model, DummyClassifier | DummyRegressor)
    return dummy and model.strategy in ("mean", "prior")


def may_be_parametric(chain: Chain) -> bool:
    """Whether, before it is fitted, a model could have a fixed set of parameters."""
    final = chain.final
    known = _links(final) or is_constant(final) or supplies_gradient(final)
    return chain.searched or (bool(known or final is None) and not chain.learns_features_from_y)


def variance_power(model: Any) -> float:
    """The power of the mean to which a regressor takes the variance to be proportional."""
    if isinstance(model, lm.TweedieRegressor | StatsmodelsAdapter):
        return float(model.power)
    return isinstance(model, lm.PoissonRegressor) + 2.0 * isinstance(model, lm.GammaRegressor)


@dataclass(frozen=True)
class LinearForm:
    """A model's design, its linear indices (n, m) and each level's scores.

    ``link`` is "identity", "log", "logit" or "other".
    """

    design: Any
    intercept: bool
    link: str
    index: Array
    scores: list[IndexScores]


def linear_design(model: Any, X: Any) -> Any:
    """The matrix that a linear model multiplies by its coefficients."""
    if hasattr(model, "design_matrix"):
        return model.design_matrix(X)
    return TableEncoder().fit_transform(X if sparse.issparse(X) else np.asarray(X, dtype=float))


def _coefficients(model: Any) -> Iterator[tuple[Array, Array]]:
    for part in model.estimators_ if isinstance(model, OneVsRestClassifier) else [model]:
        coef = part.coef_.toarray() if sparse.issparse(part.coef_) else part.coef_
        coef = np.atleast_2d(coef).astype(float)
        yield coef, np.broadcast_to(part.intercept_, len(coef)).astype(float)


def linear_form(model: Any, X: Any, fitted: Array) -> LinearForm | None:
    """The recognised form that reproduces the predictions ``fitted`` (n, k), if one does."""
    if not (links := _links(model)):
        return None
    design = linear_design(model, X)
    coef, intercept = (np.concatenate(parts) for parts in zip(*_coefficients(model), strict=True))
    n_rows, n_params = design.shape[0], coef.size + len(coef)
    decomposing = 10 * n_params * min(n_rows, n_params) ** 2
    if (
        fitted.shape[1] * max(n_rows * n_params * min(n_rows, n_params), decomposing)
        > _MAX_OPERATIONS
    ):
        return None
    # einsum adds each row up in the same order, so identical rows get identical indices.
    index = design @ coef.T if sparse.issparse(design) else np.einsum("ij,kj->ik", design, coef)
    index += intercept
    if isinstance(model, PLSRegression):  # it centres X first
        index += fitted[0] - index[0]
    # Single precision inside the model, and cancellation against a large intercept.
    tolerance = 1e-5 * max(np.abs(fitted).max(), 1e-300) + 1e-13 * np.abs(intercept).max()
    has_intercept = bool(getattr(getattr(model, "estimator", model), "fit_intercept", True))
    for link in links:
        with np.errstate(over="ignore", invalid="ignore"):
            values, slopes = link(index)
        if values.shape == fitted.shape and np.abs(values - fitted).max() <= tolerance:
            scores = [IndexScores(s, design, has_intercept) for s in slopes.transpose(1, 0, 2)]
            return LinearForm(design, has_intercept, _name(link, index), index, scores)
    return None


def quantile_level(model: Any) -> Any:
    """The level or levels that a quantile model aims at, or None for any other model."""
    loss = getattr(model, "loss", None) or getattr(model, "strategy", None)
    loss = getattr(model, "objective", None) or loss or getattr(model, "criterion", None)
    if hasattr(model, "quantiles"):
        return model.quantiles
    if isinstance(model, lm.QuantileRegressor):
        return model.quantile
    # RANSAC's loss only picks out the inliers; its fit to them is least squares.
    if not isinstance(loss, str) or isinstance(model, lm.RANSACRegressor):
        return None
    if loss in ("quantile", "reg:quantileerror"):
        options = model.get_params()
        levels = [options.get(name) for name in ("quantile", "quantile_alpha", "alpha")]
        return next((level for level in levels if level is not None), 0.9)  # LightGBM's default
    medians = ("absolute_error", "median", "l1", "mae", "regression_l1", "reg:absoluteerror")
    return 0.5 if loss in medians else None


def warn_about_target(chain: Chain) -> None:
    """Warn where the model's predictions are not meant to be the conditional mean."""
    model, name = chain.final, type(chain.final).__name__
    if getattr(getattr(model, "estimator", model), "class_weight", None) is not None:
        warn(
            "class_weight shifts the fitted probabilities away from the true ones on purpose. For "
            "a linear model the shift is mostly in the intercept, which a test of the form does "
            "not detect: not rejecting does not mean that these probabilities are right."
        )
    loss = getattr(model, "loss", None)
    if (isinstance(loss, str) and ("huber" in loss or "epsilon_insensitive" in loss)) or name in (
        "SVR",
        "NuSVR",
        "TheilSenRegressor",
        "RANSACRegressor",
    ):
        warn(
            f"{name} aims at a robust centre of y, which is the mean only if the errors are "
            "symmetric, and this test is about the mean. For a model of the median use "
            "QuantileCvMTest; for a robust linear model, wrap HuberRegressor."
        )
    if any(not isinstance(step, _AFFINE) for step in chain.target_steps):
        warn(
            "The transformation of y was estimated from the data, and the test treats it as "
            "known, so the p-value is approximate. Give TransformedTargetRegressor a fixed func."
        )
