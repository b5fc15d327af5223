"""CatBoost's estimators."""

import re
from typing import Any

import numpy as np

from ...families import LOG
from ...numerics import Array
from ..base import Adapter
from ..claim import Claim
from ..objectives import boosted_claim

_AIMS = {
    "RMSE": "normal",
    "RMSEWithUncertainty": "normal",
    "MultiRMSE": "normal",
    "Poisson": "poisson",
    "Tweedie": "tweedie",
    "Logloss": "binomial",
    "CrossEntropy": "binomial",
    "MultiClass": "classes",
    "Quantile": "quantile",
    "MultiQuantile": "quantile",
    "MAE": "median",
    "Huber": "robust",
    "MAPE": "robust",
    "LogCosh": "robust",
}
_WEIGHTS = ("auto_class_weights", "scale_pos_weight", "class_weights")


class CatBoost(Adapter):
    """A loss is text such as "Quantile:alpha=0.2"."""

    offset_keyword = "baseline"

    @property
    def is_fitted(self) -> bool:
        """Whether the model can predict."""
        return bool(self.model.is_fitted())

    def _claim(self) -> Claim:
        model, name = self.model, type(self.model).__name__
        if name == "CatBoost" or "Ranker" in name:
            raise ValueError(
                f"{name} is not supported. Use CatBoostRegressor or CatBoostClassifier."
            )
        own = model.get_params()
        if own.get("target_border") is not None:
            raise ValueError("target_border is not supported. Fit to y > target_border instead.")
        options = {**own, **model.get_all_params()} if self.is_fitted else own
        classifier = hasattr(model, "predict_proba")
        loss = options.get("objective") if not self.is_fitted else None
        loss = loss or options.get("loss_function") or ("Logloss" if classifier else "RMSE")
        kind, _, arguments = str(loss).partition(":")
        found = re.search(r"alpha=([^;]+)", arguments)
        levels = [float(text) for text in found[1].split(",")] if found else [0.5]
        power = re.search(r"variance_power=([^;]+)", arguments)
        weights = [n for n in _WEIGHTS if _reweights(options.get(n))]
        level = levels if len(levels) > 1 else levels[0]
        return boosted_claim(
            name,
            classifier,
            loss,
            _AIMS.get(kind),
            level,
            next(iter(weights), None),
            power and power[1],
        )

    def predict(self, X: Any) -> Array:
        """Every class's probability, or the means or quantiles."""
        if self.claim.predicts == "probabilities":
            return self.model.predict_proba(X)
        logged = LOG in self.claim.links
        values = self.model.predict(X, prediction_type="Exponent" if logged else "RawFormulaVal")
        with_spread = self.model.get_all_params()["loss_function"] == "RMSEWithUncertainty"
        return values[:, 0] if with_spread else values

    def misreads(self, labels: set[str]) -> bool:
        """It takes labels only in the columns that it is told of."""
        return bool(labels) and not self.model.get_params().get("cat_features")


def _reweights(option: Any) -> bool:
    if option is None or isinstance(option, str):
        return option not in (None, "None")
    values = list(option.values()) if isinstance(option, dict) else np.ravel(option).tolist()
    return len(set(values if len(values) > 1 else [1, *values])) > 1


ADAPTER = CatBoost
