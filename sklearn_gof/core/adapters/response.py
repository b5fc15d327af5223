"""A model of missing outcomes, as the classifier that it implies."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin

from ...models import NonignorableLogisticModel
from ...storage import Stored
from ..numerics import Array
from .wrappers import unwrap

NOT_CONVERGED = (
    "The model of who responds has not reached a finite maximum of its likelihood on these rows, "
    "so the p-value is unreliable. Raise max_iter, or use a stronger instrument."
)


class ResponseModel(Stored, ClassifierMixin, BaseEstimator):
    """A fitted nonignorable model as a classifier of whether y is observed."""

    classes_ = np.array([False, True])

    def __init__(self, model: Any) -> None:
        self.model = model

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: Any, y: Any) -> "ResponseModel":
        return self

    @property
    def converged(self) -> bool:
        """Whether its fit reached a finite maximum."""
        return bool(unwrap(self.model).final.converged_)

    def predict_proba(self, X: Any) -> Array:
        chain = unwrap(self.model)
        observed = chain.final.predict_response_proba(chain.transform(X))
        return np.column_stack([1 - observed, observed])

    def prediction_gradient(self, X: Any) -> Array:
        chain = unwrap(self.model)
        return chain.final.response_gradient(chain.transform(X))


def models_missingness(estimator: Any) -> bool:
    """Whether the model inside is one of which outcomes are observed."""
    return isinstance(unwrap(estimator).final, NonignorableLogisticModel)
