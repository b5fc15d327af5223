"""statsmodels' ``PHReg``."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ....models import CoxRegression
from ...inputs import Sample, as_pandas, censored, cluster_codes, read_sample
from ...numerics import Array
from ..carried import CarriedModel, Rows
from ..claim import Change, Claim
from .statsmodels_arrays import detached
from .statsmodels_formula import sides, used_rows, verify_frame


class Hazard(CarriedModel):
    """On its own rows."""

    def _claim(self) -> Claim:
        penalised = "Regularized" in type(self.model).__name__
        return Claim.of_cox("PHReg", self.model.model.ties.lower(), penalised)

    @cached_property
    def _outcome(self) -> Array:
        source = self.model.model
        return censored(source.status, source.endog, source.entry)

    @cached_property
    def rows(self) -> Rows:  # type: ignore[override]
        """Its y is the status here; ``align`` adds the times."""
        source, data = self.model.model, self.model.model.data
        used, (left, right) = used_rows(source), sides(source)
        frame = as_pandas(source.exog).set_axis(source.exog_names, axis=1)
        n_given = used.size + len(getattr(data, "missing_row_idx", None) or ())
        if right.factors:
            verify_frame(source, as_pandas(data.frame), used)
            frame = as_pandas(data.frame).iloc[used]
        groups = getattr(self.model, "groups", None)
        own = as_pandas({"event": self._outcome["event"] * 1.0, "group": groups})
        statuses = [name for name in frame if np.array_equal(frame[name], source.status)]
        entries = [name for name in frame if np.array_equal(frame[name], source.entry)]
        return Rows(
            frame=frame,
            variables=right.variables(frame) if right.factors else list(frame),
            y=own["event"],
            used=used,
            n_dropped=n_given - used.size,
            outcomes=(*left.variables(frame), *statuses, *entries),
            groups=None if own["group"].isna().all() else own["group"].rename(None),
            fields={"offset": source.offset},
        )

    def align(self, sample: Sample) -> Sample:
        """y may be its times, its status, or both."""
        if np.array_equal(sample.y, self._outcome["time"]):
            sample = replace(sample, y=self._outcome["event"] * 1.0)
        sample = super().align(sample)
        own = read_sample(sample.X, self._outcome[self.positions(sample.X)])
        return replace(sample, spells=own.spells)

    @cached_property
    def fitted(self) -> Array:  # type: ignore[override]
        """The log hazard ratios."""
        return self.model.model.exog @ np.asarray(self.model.params)

    def snapshot(self) -> Any:
        """With its own copy of the user's frame or arrays."""
        return detached(self.model, [*self.rows.variables, *self.rows.outcomes])

    def for_storage(self) -> Any:
        """A formula keeps the user's whole frame."""
        if getattr(self.model.model.data, "frame", None) is None:
            return self.model
        return self.snapshot()

    def design(self, X: Any) -> Array:
        """Its own matrix."""
        return self.model.model.exog[self.positions(X)]

    def coefficients(self) -> tuple[Array, Array]:
        """It has no intercept."""
        return np.asarray(self.model.params)[None], np.zeros(1)

    def strata(self, X: Any) -> Array | None:
        """Its own."""
        own = self.model.model.strata
        return None if own is None else cluster_codes(np.asarray(own))[self.positions(X)]

    def refitted(self, sample: Sample, change: Change) -> tuple[Any, str | None]:
        """With the terms as further columns."""
        source = self.model.model
        exog = as_pandas(source.exog).set_axis(source.exog_names, axis=1)
        exog = exog.join(self.added_columns(sample, change).set_axis(exog.index))
        own = {k: getattr(source, k) for k in ("status", "entry", "strata", "offset", "ties")}
        # Its Newton's method takes full steps, and can run away from a start at zero.
        start = CoxRegression(self.claim.ties).fit(exog, self._outcome).coef_
        options = dict(start_params=start, groups=getattr(self.model, "groups", None))
        return type(source)(source.endog, exog, **own).fit(**options), None
