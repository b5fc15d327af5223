"""Fitted statsmodels results as scikit-learn estimators."""

from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from ...numerics import Array, jacobian
from ..base import Adapter, ForeignModel
from ..claim import Claim, Gradient
from ..protocol import as_levels

_MODELS = ("OLS", "WLS", "GLM", "Poisson", "Logit", "Probit", "MNLogit", "OrderedModel")


def is_statsmodels_result(candidate: Any) -> bool:
    """Whether this is what a statsmodels ``fit`` returns."""
    return type(candidate).__module__.startswith("statsmodels.") and hasattr(candidate, "params")


class StatsmodelsAdapter(ForeignModel):
    """A fitted statsmodels result, used as it is, like a ``FrozenEstimator``.

    Tests wrap a result in this by themselves. X is what ``result.predict`` takes (a frame, for a
    formula); the constant column may be left out.

    Parameters
    ----------
    result : statsmodels result
        From OLS, WLS, GLM, Poisson, Logit, Probit, MNLogit or OrderedModel, with no offset.
    """

    @property
    def power(self) -> float:
        """The power of the mean to which the variance is proportional."""
        return Statsmodels(self.result).claim.power

    def linear_index(self, X: Any) -> Array:
        """A one-to-one function of the model's index or indices."""
        return Statsmodels(self.result).linear_index(X)

    def prediction_gradient(self, X: Any) -> Array:
        """Numerical derivatives of the predictions with respect to ``result.params``."""
        return Statsmodels(self.result).prediction_gradient(X)


class Statsmodels(Adapter):
    """Reads a result."""

    @property
    def _kind(self) -> str:
        return type(self.model.model).__name__

    @property
    def power(self) -> float:
        """The power of the mean to which the variance is proportional."""
        family = getattr(self.model.model, "family", self.model.model)
        powers = {"Poisson": 1.0, "Gamma": 2.0, "InverseGaussian": 3.0}
        return getattr(family, "var_power", powers.get(type(family).__name__, 0.0))

    def _classifies(self) -> bool:
        model = self.model.model
        binomial = type(getattr(model, "family", None)).__name__ == "Binomial"
        if binomial or self._kind in ("Logit", "Probit"):
            return bool(np.isin(model.endog, (0, 1)).all())
        return self._kind in ("MNLogit", "OrderedModel")

    @property
    def classes(self) -> Array:
        """The labels, in the order of the probabilities."""
        model = self.model.model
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

    def fit(self, X: Any, y: Any, **keywords: Any) -> Any:
        """Check that the model is one we can test. Nothing is refitted."""
        if self._kind not in _MODELS:
            raise ValueError(
                f"statsmodels' {self._kind} is not supported; use one of {', '.join(_MODELS)}, or "
                "an estimator that follows sklearn_gof.SupportsGradient."
            )
        for name in ("offset", "exposure"):
            if getattr(self.model.model, name, None) is not None:
                raise ValueError(
                    f"This model has an {name}, which X does not carry. Make it a column of the "
                    "model, or model the rate with weights."
                )
        return self.model

    def _predict(self, X: Any, params: Array | None = None) -> Array:
        result = copy(getattr(self.model, "_results", self.model))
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

    is_foreign = is_fitted = True

    def _claim(self) -> Claim:
        predicts: Any = "probabilities" if self._classifies() else "mean"
        return Claim(name=self._kind, predicts=predicts, form="smooth", power=self.power)

    def predict(self, X: Any) -> Array:
        q = self._predict(X)
        return np.column_stack([1 - q, q]) if q.ndim == 1 and self._classifies() else q

    def gradient(self, X: Any, shape: tuple[int, ...]) -> Gradient:
        values = as_levels(self.prediction_gradient(X), shape, self._kind)
        return Gradient(values, values, self.linear_index(X))

    def linear_index(self, X: Any) -> Array:
        """A one-to-one function of the model's index or indices."""
        values = self._predict(X)
        if self._kind == "MNLogit":
            logs = np.log(np.maximum(values, 1e-300))
            return logs if logs.shape[1] > 2 else logs[:, 1] - logs[:, 0]
        return values[:, -1] - values[:, 0] if self._kind == "OrderedModel" else values

    def prediction_gradient(self, X: Any) -> Array:
        """Numerical derivatives of the predictions with respect to ``result.params``."""
        return jacobian(lambda theta: self._predict(X, theta), np.ravel(self.model.params))


ADAPTER = Statsmodels
