"""statsmodels' ``AutoReg``, ``ARIMA`` and ``SARIMAX``, as forecasts one step ahead."""

from functools import cached_property
from typing import Any

import numpy as np

from ...families import NORMAL
from ...inputs import lag_name
from ...numerics import Array, jacobian
from ..carried import CarriedModel, Rows
from ..claim import Claim, Gradient
from ..formulas import as_pandas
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

    def _errors(self, params: Array) -> Array:
        """Those of the forecasts, with NaN where there is none."""
        y = np.ravel(self.source.endog)
        if self.kind == "AutoReg":
            return y - np.asarray(self.source.predict(params, 0, y.size - 1))
        errors = y - self.source.filter(params, return_ssm=True).forecasts[0]
        errors[: max(self.model.loglikelihood_burn, self.model.nobs_diffuse or 0)] = np.nan
        return errors

    @cached_property
    def rows(self) -> Rows:  # type: ignore[override]
        """The first rows only start the recursion."""
        source, name = self.source, str(self.source.endog_names)
        frame = as_pandas({name: np.ravel(source.endog)})
        y, steps = frame[name], []
        if self.kind != "AutoReg" and not source.simple_differencing:
            steps = [1] * source.k_diff + [source.seasonal_periods] * source.k_seasonal_diff
        for step in steps:
            y = y.diff(step).rename(f"diff({y.name}{f', {step}' * (step > 1)})")
        own = source.ar_lags or [] if self.kind == "AutoReg" else range(1, source.k_ar + 1)
        columns = {lag_name(y.name, lag): y.shift(lag) for lag in [*own][:3] or [1]}
        if (exog := source.data.orig_exog) is not None:
            exog = (
                as_pandas(exog)
                .iloc[-len(y) :]
                .rename(columns=lambda k: k if isinstance(k, str) else f"x{k + 1}")
            )
            columns |= {
                k: v.to_numpy()
                for k, v in exog.items()
                if v.nunique() > 1 and k not in ("const", "drift")
            }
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
