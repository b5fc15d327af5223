"""statsmodels' ``AutoReg``, ``ARIMA`` and ``SARIMAX``, as forecasts one step ahead."""

from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from ...families import NORMAL
from ...inputs import Sample, as_pandas, lag_name
from ...numerics import Array, jacobian
from ..carried import CarriedModel, Rows
from ..claim import Change, Claim, Gradient
from .statsmodels_arrays import detached
from .statsmodels_covariance import row_times

SERIES_MODELS = ("AutoReg", "ARIMA", "SARIMAX")


class SeriesModel(CarriedModel):
    """The outcome is y as the model differences it, and X holds its first lags and ``exog``."""

    has_precision_weights = False

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.source, self.kind = model.model, type(model.model).__name__
        self.params = np.asarray(model.params, dtype=float)
        if self.source.endog is None:
            raise ValueError(
                "remove_data() has stripped this result of its series. "
                "Pass the result as fit() returned it."
            )

    def _claim(self) -> Claim:
        return Claim(
            name=self.kind,
            predicts="mean",
            form="smooth",
            family=NORMAL,
            subject="the mean of y, one step ahead,",
        )

    def snapshot(self) -> Any:
        """With its own copy of the user's frame or arrays."""
        return detached(self.model)

    def refitted(self, sample: Sample, change: Change) -> tuple[Any, str | None]:
        """Lags join its orders. Other terms join ``exog``, summed to undo any differencing."""
        source, added = self.source, self.added_columns(sample, change)
        endog, exog = source.data.orig_endog, self._exog
        added = added.reindex(range(self._errors(self.params).size)).fillna(added.mean())
        for step in self._differences:
            added = added.groupby(added.index % step).cumsum()
        if added.shape[1]:
            added = added if exog is None else exog.reset_index(drop=True).join(added)
            exog = added.set_axis(endog.index) if hasattr(endog, "index") else added.to_numpy()
        if self.kind == "AutoReg":
            lags = sorted({*(source.ar_lags or []), *change.lags["lag"], *change.lags["error"]})
            options = dict(trend=source.trend, seasonal=source.seasonal, period=source.period)
            if source._user_deterministic:
                options = dict(trend="n", deterministic=source.deterministic)
            model = type(source)(endog, lags, exog=exog, **options)
            if source.hold_back > model.hold_back:
                model = type(source)(endog, lags, exog=exog, hold_back=source.hold_back, **options)
            return model.fit(), None
        ar, ma = (
            sorted({*np.flatnonzero(own)[1:].tolist(), *change.lags[role]}) or 0
            for own, role in ((source.polynomial_ar, "lag"), (source.polynomial_ma, "error"))
        )
        model = source.clone(endog, exog=exog, order=(ar, source.order[1], ma))
        return model.fit(**({"disp": 0} if self.kind == "SARIMAX" else {})), None

    @property
    def _exog(self) -> Any:
        """The user's own columns. ARIMA puts its trend among them."""
        if (exog := self.source.data.orig_exog) is None:
            return None
        exog = as_pandas(exog).rename(columns=lambda k: k if isinstance(k, str) else f"x{k + 1}")
        n_trends = len(self.source._spec_arima.trend_terms) if self.kind == "ARIMA" else 0
        exog = exog.iloc[:, n_trends:]
        return exog if exog.shape[1] else None

    @property
    def _differences(self) -> list[int]:
        source = self.source
        if self.kind == "AutoReg" or source.simple_differencing:
            return []
        return [1] * source.k_diff + [source.seasonal_periods] * source.k_seasonal_diff

    @cached_property
    def _filtering(self) -> Any:
        """A state-space model of our own, since a filter writes its parameters into the model.

        Once a model has been copied or pickled, its compiled filter no longer sees what is written
        there. Without that filter it makes a new one.
        """
        model = deepcopy(self.source)
        for cache in ("_representations", "_statespaces", "_kalman_filters"):
            getattr(model.ssm, cache).clear()
        return model

    def _errors(self, params: Array) -> Array:
        """Those of the forecasts, with NaN where there is none."""
        y = np.ravel(self.source.endog)
        if self.kind == "AutoReg":
            return y - np.asarray(self.source.predict(params, 0, y.size - 1))
        errors = y - self._filtering.filter(params, return_ssm=True).forecasts[0]
        errors[: max(self.model.loglikelihood_burn, self.model.nobs_diffuse or 0)] = np.nan
        return errors

    @cached_property
    def rows(self) -> Rows:  # type: ignore[override]
        """The first rows only start the recursion."""
        source, name = self.source, str(self.source.endog_names)
        frame = as_pandas({name: np.ravel(source.endog)})
        y = frame[name]
        for step in self._differences:
            y = y.diff(step).rename(f"diff({y.name}{f', {step}' * (step > 1)})")
        own = source.ar_lags or [] if self.kind == "AutoReg" else range(1, source.k_ar + 1)
        columns = {lag_name(y.name, lag): y.shift(lag) for lag in [*own][:3] or [1]}
        if (exog := self._exog) is not None:
            columns |= {k: v.to_numpy()[-len(y) :] for k, v in exog.items() if v.nunique() > 1}
        frame = frame.assign(**columns)
        used = np.flatnonzero(
            np.isfinite(self._errors(self.params) + y) & frame.notna().all(axis=1)
        )
        return Rows(
            frame=frame.iloc[used],
            variables=list(columns),
            y=y.iloc[used],
            used=used,
            n_dropped=int(len(y) - used[0] - used.size),
            outcomes=(name,),
            time=row_times(source)[-len(y) :][used],
            fields={"horizon": 1},
        )

    @cached_property
    def fitted(self) -> Array:  # type: ignore[override]
        """The forecasts."""
        return self.rows.y.to_numpy() - self._errors(self.params)[self.rows.used]

    def gradient(self, X: Any, shape: tuple[int, ...]) -> Gradient:
        """Numerical, in the parameters that were estimated and that move a forecast."""
        fixed = ("sigma2", *getattr(self.model, "fixed_params", ()))
        names = self.source.exog_names if self.kind == "AutoReg" else self.source.param_names
        free, used = [name not in fixed for name in names], self.rows.used[self.positions(X)]

        def forecasts(values: Array) -> Array:
            params = self.params.copy()
            params[free] = values
            return -self._errors(params)[used]

        # A random walk has no parameter, and is still no black box.
        values = jacobian(forecasts, self.params[free]) if any(free) else np.zeros((used.size, 1))
        return Gradient(values := values.reshape(used.size, 1, -1), values)
