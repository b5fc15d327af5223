"""lifelines' Cox models, and its parametric regressions as models of curves."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ...inputs import Sample, as_pandas, censored, cluster_codes, column_names, is_whole
from ...numerics import Array
from ..base import Adapter, with_carried
from ..claim import Change, Claim
from ..formulas import safe_names


class Lifelines(Adapter):
    """A fitter keeps the names of its outcome's columns, and is checked on a frame of them."""

    is_foreign = is_fitted = True

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.name = type(model).__name__
        if not hasattr(model, "regressors"):
            raise ValueError(
                f"This lifelines {self.name} is not a fitted regression. Fit it first, since only "
                "fit says which columns hold the outcome."
            )
        if getattr(getattr(model, "_censoring_type", None), "name", "RIGHT") != "RIGHT":
            raise ValueError("Only right censoring is supported. Use a model fitted by fit.")
        breslow = getattr(model, "baseline_estimation_method", "breslow") == "breslow"
        self.refits_itself = self.name in ("CoxPHFitter", "CoxTimeVaryingFitter") and breslow

    def _option(self, *names: str) -> Any:
        values = (getattr(self.model, name, None) for name in names)
        return next((value for value in values if value is not None), None)

    def _claim(self) -> Claim:
        if self.refits_itself:
            return Claim.of_cox(self.name, "efron", bool(np.any(self.model.penalizer)))
        return Claim(name=self.name, predicts="survival", form="smooth")

    @property
    def _outcome(self) -> dict[str, Any]:
        """The columns of the status, the stop and the start."""
        return dict(
            event=self._option("event_col"),
            stop=self._option("duration_col", "stop_col"),
            start=self._option("entry_col", "start_col"),
        )

    def outcome_in(self, X: Any) -> Any:
        """With no status column, every row has its event."""
        X, names = as_pandas(X), self._outcome
        if lacking := [name for name in names.values() if name is not None and name not in X]:
            raise ValueError(
                f"X lacks {lacking}, which hold the model's outcome. Pass the whole frame."
            )
        own = {part: X[name] for part, name in names.items() if name is not None}
        return censored(**{"event": np.ones(len(X)), **own})

    def align(self, sample: Sample) -> Sample:
        """Whole weights count rows, unless the model was told to take them as sampling weights."""
        X, names = as_pandas(sample.X), column_names(sample.X)
        weights, clusters = self._option("weights_col"), self._option("cluster_col")
        if lacking := [name for name in (weights, clusters) if name is not None and name not in X]:
            raise ValueError(
                f"X lacks {lacking}, which the model was fitted with. Pass the whole frame."
            )
        if weights is not None and sample.fit_weights is None:
            values = X[weights].to_numpy(dtype=float)
            counted = is_whole(values) and not self.model.robust
            sample = replace(sample, **{"counts" if counted else "weights": values})
        excluded = [names.index(str(name)) for name in self._special if name in X]
        sample = replace(sample, excluded=(*sample.excluded, *excluded))
        return with_carried(sample, None if clusters is None else X[clusters], None)

    @property
    def _special(self) -> list[Any]:
        others = (self._option(f"{k}_col") for k in ("weights", "cluster", "id"))
        return [name for name in (*self._outcome.values(), *others) if name is not None]

    def hides_use_of(self, name: str) -> bool:
        """The columns of its outcome, weights, clusters and strata."""
        return name in map(str, (*self._special, *np.ravel(self._option("strata"))))

    def strata(self, X: Any) -> Array | None:
        """By its own columns."""
        if (names := self._option("strata")) is None:
            return None
        return cluster_codes(as_pandas(X).groupby(names, observed=True).ngroup().to_numpy())

    def design(self, X: Any) -> Array:
        """Through its formula, if it has one."""
        X = as_pandas(X).reset_index(drop=True)
        design = self.model.regressors.transform_df(X)["beta_"].reindex(X.index)
        return design[self.model.params_.index].to_numpy(dtype=float)

    def coefficients(self) -> tuple[Array, Array]:
        """Its predictions are about the columns' means."""
        coef = self.model.params_.to_numpy()
        return coef[None], -np.array([np.asarray(self.model._norm_mean) @ coef])

    def predict(self, X: Any) -> Array:
        """The log hazard ratio, or else the median."""
        own = getattr(self.model, "predict_" + ("median", "log_partial_hazard")[self.refits_itself])
        return np.asarray(own(as_pandas(X).reset_index(drop=True)))

    def survival(self, X: Any, times: Array) -> Array:
        """Aalen's model gives steps at its own times, whichever are asked for."""
        X = as_pandas(X).reset_index(drop=True)
        curves = self.model.predict_survival_function(X, times=times)[X.index]
        return curves.reindex(times, method="ffill").fillna(1.0).to_numpy().T

    @property
    def last_time(self) -> float:
        """A parametric model's curves go on."""
        return self.model.cumulative_hazards_.index[-1] if "Aalen" in self.name else np.inf

    def estimates(self, alpha: float) -> tuple[Any, Any]:
        margins = ndtri(1 - alpha / 2) * np.outer(self.model.standard_errors_, [-1, 1])
        return self.model.params_, np.asarray(self.model.params_)[:, None] + margins

    def refitted(self, sample: Sample, change: Change) -> tuple[Any, str | None]:
        """With the terms as further columns, and in its formula."""
        model, first = self.model, np.unique(sample.positions, return_index=True)[1]
        names = ["event_col", "weights_col", "strata", "robust"]
        names += (
            ["duration_col", "entry_col", "cluster_col"]
            if self.name == "CoxPHFitter"
            else ["start_col", "stop_col", "id_col"]
        )
        own = model.formula or " + ".join(f"`{name}`" for name in model.params_.index)
        table = self.widened(sample.X, change.columns).iloc[first]
        copy = type(model)(
            penalizer=float(np.mean(model.penalizer)), l1_ratio=model.l1_ratio, alpha=model.alpha
        )
        formula = " + ".join([own, *safe_names(change.columns)])
        return copy.fit(table, formula=formula, **{k: getattr(model, k) for k in names}), None


ADAPTER = Lifelines
