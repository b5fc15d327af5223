"""LightGBM's estimators and boosters."""

from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ...inputs import is_frame
from ...numerics import Array
from ..base import Adapter
from ..claim import Claim
from ..objectives import boosted_claim, both_classes

_NAMES = {
    "normal": (
        "regression regression_l2 l2 mean_squared_error mse l2_root root_mean_squared_error rmse"
    ),
    "median": "regression_l1 l1 mean_absolute_error mae",
    "robust": "huber fair mape mean_absolute_percentage_error",
    "binomial": "binary cross_entropy xentropy",
    "classes": "multiclass softmax multiclassova multiclass_ova ova ovr",
    **{name: name for name in ("quantile", "poisson", "gamma", "tweedie")},
}
_AIMS = {name: aim for aim, names in _NAMES.items() for name in names.split()}
_OBJECTIVE = ("objective", "objective_type", "app", "application", "loss")
_UNBALANCE = ("is_unbalance", "unbalance", "unbalanced_sets")
_OTHER_OUTPUTS = (
    *("predict_raw_score", "is_predict_raw_score", "predict_rawscore", "raw_score"),
    *("predict_leaf_index", "is_predict_leaf_index", "leaf_index"),
    *("predict_contrib", "is_predict_contrib", "contrib"),
)
_BAGGING = [
    f"{side}_{name}"
    for side in ("pos", "neg")
    for name in ("bagging_fraction", "sub_row", "subsample", "bagging")
]


def _is_on(value: Any) -> bool:
    return str(value).lower() in ("true", "+", "1")


class LightGBM(Adapter):
    """A saved model loads as a ``Booster``, which keeps its parameters."""

    offset_keyword = "init_score"

    @property
    def is_foreign(self) -> bool:
        """Whether this is a bare booster."""
        return not hasattr(self.model, "get_params")

    @property
    def is_fitted(self) -> bool:
        """Whether the model can predict."""
        return self.is_foreign or super().is_fitted

    @cached_property
    def _options(self) -> dict[str, Any]:
        model = self.model
        options = {} if self.is_foreign else model.get_params()
        if self.is_fitted:  # options set since the fit have not taken effect
            trained = (model if self.is_foreign else model.booster_).params
            options = {"class_weight": options.get("class_weight"), **trained}
        return {name: value for name, value in options.items() if value is not None}

    @property
    def classes(self) -> Array:
        """A booster numbers its classes."""
        if self.is_foreign:
            return np.arange(max(2, self.model.num_model_per_iteration()))
        return super().classes

    def _objective(self) -> Any:
        default = "binary" if not self.is_foreign and is_classifier(self.model) else "regression"
        return next((self._options[name] for name in _OBJECTIVE if name in self._options), default)

    def _claim(self) -> Claim:
        options, objective = self._options, self._objective()
        if other := [name for name in _OTHER_OUTPUTS if _is_on(options.get(name))]:
            raise ValueError(f"With {other[0]}, LightGBM does not predict y. Refit it without.")
        classifier = not self.is_foreign and is_classifier(self.model)
        aim = _AIMS.get(objective.strip().lower()) if isinstance(objective, str) else None
        if self.is_foreign:
            classifier = aim == "classes" or objective == "binary"
        if _is_on(options.get("reg_sqrt")) and aim == "normal":
            objective, aim = "reg_sqrt", None
        reweighted = [name for name in _UNBALANCE if _is_on(options.get(name))]
        reweighted += [n for n in ("scale_pos_weight", *_BAGGING) if float(options.get(n, 1)) != 1]
        reweighted += ["class_weight"] * ("class_weight" in options)
        name = "LightGBM Booster" if self.is_foreign else type(self.model).__name__
        level = float(options.get("alpha", 0.9))
        return boosted_claim(
            name,
            classifier,
            objective,
            aim,
            level,
            next(iter(reweighted), None),
            options.get("tweedie_variance_power"),
        )

    def predict(self, X: Any) -> Array:
        """Every class's probability, or the means or quantiles."""
        # Its own booster gives the same, with no warning about the names that LightGBM makes up
        # for an array's columns.
        is_stock = type(self.model).__module__.startswith("lightgbm.")
        if not self.is_foreign and (is_frame(X) or not is_stock or callable(self.model.objective)):
            return super().predict(X)
        values = (self.model if self.is_foreign else self.model.booster_).predict(X)
        if self.claim.predicts == "probabilities":
            return both_classes(values)
        return values

    def shift(self, offset: Array) -> Array:
        """The binary objective multiplies the raw score by ``sigmoid``."""
        scaled = self._objective() == "binary"
        return offset[:, None] * (float(self._options.get("sigmoid", 1)) if scaled else 1)

    def misreads(self, labels: set[str]) -> bool:
        """It takes a frame's own categories, but no text."""
        return "text" in labels


ADAPTER = LightGBM
