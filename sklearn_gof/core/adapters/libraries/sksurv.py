"""scikit-survival's Cox models, and any of its models that give curves."""

from typing import Any

import numpy as np
from sklearn.base import clone

from ...inputs import take_rows
from ...numerics import Array, blocks
from ..base import Adapter
from ..claim import Claim


class ScikitSurvival(Adapter):
    """Its estimators follow scikit-learn's conventions, with a structured y."""

    def _claim(self) -> Claim:
        model, name = self.model, type(self.model).__name__
        if name == "CoxPHSurvivalAnalysis":
            return Claim.of_cox(name, model.ties, bool(np.any(model.alpha)))
        if name == "CoxnetSurvivalAnalysis":
            return Claim.of_cox(name, "breslow", True)
        if (
            not hasattr(model, "predict_survival_function")
            or getattr(model, "loss", "coxph") != "coxph"
        ):
            raise ValueError(
                f"This {name} gives a ranking or a time, and no survival curve, so makes no claim "
                "that can be tested. Use a Cox model, a forest, or boosting with loss='coxph'."
            )
        return Claim(name=name, predicts="survival")

    def coefficients(self) -> tuple[Array, Array]:
        """A path's predictions are those of its weakest penalty, about the columns' means."""
        if self.model.coef_.ndim == 1:
            return self.model.coef_[None], np.zeros(1)
        return self.model.coef_[None, :, -1], -self.model.offset_[-1:]

    def for_more_columns(self, full_rank: bool) -> Any:
        """Its Newton's method needs a unique optimum."""
        copy = clone(self.model)
        return copy if full_rank or self.claim.penalised else copy.set_params(alpha=1e-6)

    def survival(self, X: Any, times: Array) -> Array:
        """Its curves are steps at its training times, so are made for some rows at a time."""
        own = self.model.unique_times_
        places = np.searchsorted(own, times, "right")
        parts = (take_rows(X, rows) for rows in blocks(X.shape[0], 8 * own.size, 2**26))
        curves = (self.model.predict_survival_function(part, return_array=True) for part in parts)
        return np.vstack([np.where(places > 0, each[:, places - 1], 1.0) for each in curves])


ADAPTER = ScikitSurvival
