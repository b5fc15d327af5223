"""XGBoost's estimators and boosters."""

import json
import re
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ...numerics import Array
from ..base import Adapter
from ..claim import Claim
from ..objectives import boosted_claim, both_classes

_AIMS = {
    "reg:squarederror": "normal",
    "reg:linear": "normal",
    "count:poisson": "poisson",
    "reg:gamma": "gamma",
    "reg:tweedie": "tweedie",
    "reg:logistic": "binomial",
    "binary:logistic": "binomial",
    "multi:softprob": "classes",
    "reg:quantileerror": "quantile",
    "reg:absoluteerror": "median",
    "reg:pseudohubererror": "robust",
}


def _numbers(text: Any) -> Array:
    """The numbers in a value of the configuration, which is text such as "[2E-1,5E-1]"."""
    found = re.findall(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?", text) if isinstance(text, str) else text
    return np.array(found, dtype=float).ravel()


class XGBoost(Adapter):
    """A loaded estimator forgets its options, so a fitted model is read from its booster."""

    offset_keyword = "base_margin"

    @property
    def is_foreign(self) -> bool:
        """Whether this is a bare booster."""
        return not hasattr(self.model, "get_params")

    @property
    def is_fitted(self) -> bool:
        """Whether the model can predict."""
        return self.is_foreign or self.model.__sklearn_is_fitted__()

    @cached_property
    def _options(self) -> dict[str, Any]:
        own = {} if self.is_foreign else self.model.get_params()
        if not self.is_fitted or callable(own.get("objective")):
            return own
        booster = self.model if self.is_foreign else self.model.get_booster()
        learner = json.loads(booster.save_config())["learner"]
        options = {"objective": learner["objective"]["name"], **learner["learner_model_param"]}
        for part in learner["objective"].values():
            options.update(part if isinstance(part, dict) else {})
        return options

    @property
    def classes(self) -> Array:
        """A booster numbers its classes."""
        return (
            np.arange(max(2, int(self._options["num_class"])))
            if self.is_foreign
            else super().classes
        )

    def _claim(self) -> Claim:
        options = self._options
        objective = options.get("objective") or "reg:squarederror"
        aim = _AIMS.get(objective) if isinstance(objective, str) else None
        if self.is_foreign:
            name, classifier = "XGBoost Booster", objective in ("binary:logistic", "multi:softprob")
        else:
            name, classifier = type(self.model).__name__, is_classifier(self.model)
            aim = "classes" if classifier and objective == "multi:softmax" else aim
        levels = _numbers(options["quantile_alpha"]).round(7) if aim == "quantile" else np.ones(1)
        weighted = float(options.get("scale_pos_weight") or 1) != 1
        level = levels if levels.size > 1 else float(levels[0])
        return boosted_claim(
            name,
            classifier,
            objective,
            aim,
            level,
            "scale_pos_weight" if weighted else None,
            options.get("tweedie_variance_power"),
        )

    def predict(self, X: Any) -> Array:
        """Every class's probability, or the means or quantiles."""
        if not self.is_foreign:
            return super().predict(X)
        from xgboost import DMatrix

        values = self.model.predict(DMatrix(X, enable_categorical=True))
        return both_classes(values) if self.claim.predicts == "probabilities" else values

    def shift(self, offset: Array) -> Array:
        """``base_margin`` takes the place of each output's base score."""
        inverse = self.claim.links[0].inverse
        assert inverse is not None
        return offset[:, None] - inverse(_numbers(self._options["base_score"]))

    def fit_offset(self, offset: Array, y: Array) -> Array:
        """It takes a margin for each output."""
        n_outputs = max(np.size(self.claim.levels), y.size // len(y))
        return offset if n_outputs == 1 else np.tile(offset, (n_outputs, 1)).T

    def misreads(self, labels: set[str]) -> bool:
        """It takes a frame's own categories if it is told to."""
        return bool(labels - ({"category"} if self.model.enable_categorical else set()))


ADAPTER = XGBoost
