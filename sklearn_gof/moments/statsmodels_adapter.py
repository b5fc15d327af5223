"""Fitted statsmodels results as scikit-learn estimators."""

from copy import copy
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import ClassifierTags, RegressorTags
from sklearn.utils.metaestimators import available_if

from .._derivatives import jacobian
from .._typing import Array

_MODELS = ("OLS", "WLS", "GLM", "Poisson", "Logit", "Probit", "MNLogit", "OrderedModel")


def is_statsmodels_result(candidate: Any) -> bool:
    """Whether this is what a statsmodels ``fit`` returns."""
    return type(candidate).__module__.startswith("statsmodels.") and hasattr(candidate, "params")


class StatsmodelsAdapter(BaseEstimator):
    """A fitted statsmodels result, used as it is, like a ``FrozenEstimator``.

    Tests wrap a result in this by themselves. X is what ``result.predict`` takes (a frame, for a
    formula); the constant column may be left out.

    Parameters
    ----------
    result : statsmodels result
        From OLS, WLS, GLM, Poisson, Logit, Probit, MNLogit or OrderedModel, with no offset.
    """

    def __init__(self, result: Any) -> None:
        self.result = result

    def __sklearn_clone__(self) -> "StatsmodelsAdapter":
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if self._classifies():
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        else:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags

    @property
    def _kind(self) -> str:
        return type(self.result.model).__name__

    @property
    def power(self) -> float:
        """The power of the mean to which the variance is proportional."""
        family = getattr(self.result.model, "family", self.result.model)
        powers = {"Poisson": 1.0, "Gamma": 2.0, "InverseGaussian": 3.0}
        return getattr(family, "var_power", powers.get(type(family).__name__, 0.0))

    def _classifies(self) -> bool:
        model = self.result.model
        binomial = type(getattr(model, "family", None)).__name__ == "Binomial"
        if binomial or self._kind in ("Logit", "Probit"):
            return bool(np.isin(model.endog, (0, 1)).all())
        return self._kind in ("MNLogit", "OrderedModel")

    @property
    def classes_(self) -> Array:
        """The labels, in the order of the probabilities."""
        model = self.result.model
        if self._kind == "OrderedModel":
            return np.asarray(model.labels)
        if self._kind == "MNLogit":
            given = np.asarray(model.data.orig_endog).reshape(len(model.endog), -1)
            if given.shape[1] > 1:
                raise ValueError(
                    "This MNLogit was fitted to indicator columns, so its labels are lost. Fit it "
                    "to one column of integer codes."
                )
            return given[np.unique(model.endog, return_index=True)[1], 0]
        return np.array([0, 1])

    def fit(self, X: Any, y: Any = None) -> "StatsmodelsAdapter":
        """Check that the model is one we can test. Nothing is refitted."""
        if self._kind not in _MODELS:
            raise ValueError(
                f"statsmodels' {self._kind} is not supported; use one of {', '.join(_MODELS)}, or "
                "an estimator that follows sklearn_gof.SupportsGradient."
            )
        for name in ("offset", "exposure"):
            if getattr(self.result.model, name, None) is not None:
                raise ValueError(
                    f"This model has an {name}, which X does not carry. Make it a column of the "
                    "model, or model the rate with weights."
                )
        return self

    def _predict(self, X: Any, params: Array | None = None) -> Array:
        result = copy(getattr(self.result, "_results", self.result))
        model = result.model
        if params is not None:
            result.params = params.reshape(np.shape(result.params))
        if not hasattr(model, "formula"):
            names = getattr(model.data.orig_exog, "columns", None)
            if names is not None and hasattr(X, "columns"):  # match by name, not position
                X = X[[name for name in names if name in X.columns]]
            X = X.toarray() if sparse.issparse(X) else np.asarray(X, dtype=float)
            constant = getattr(model.data, "const_idx", None)
            if X.shape[1] == model.exog.shape[1] - 1 and constant is not None:
                X = np.insert(X, constant, model.exog[0, constant], axis=1)
            if X.shape[1] != model.exog.shape[1]:
                raise ValueError(
                    f"The model has {model.exog.shape[1]} columns and X supplies {X.shape[1]}. "
                    "Pass the columns that it was fitted to."
                )
        return np.asarray(result.predict(X), dtype=float)

    def predict(self, X: Any) -> Array:
        """The mean, or the likeliest class."""
        if self._classifies():
            return self.classes_[self.predict_proba(X).argmax(axis=1)]
        return self._predict(X)

    @available_if(lambda self: self._classifies())
    def predict_proba(self, X: Any) -> Array:
        """The probability of each class."""
        q = self._predict(X)
        return np.column_stack([1 - q, q]) if q.ndim == 1 else q

    def linear_index(self, X: Any) -> Array:
        """A one-to-one function of the model's index or indices."""
        values = self._predict(X)
        if self._kind == "MNLogit":
            logs = np.log(np.maximum(values, 1e-300))
            return logs if logs.shape[1] > 2 else logs[:, 1] - logs[:, 0]
        return values[:, -1] - values[:, 0] if self._kind == "OrderedModel" else values

    def prediction_gradient(self, X: Any) -> Array:
        """Numerical derivatives of the predictions with respect to ``result.params``."""
        return jacobian(lambda theta: self._predict(X, theta), np.ravel(self.result.params))
