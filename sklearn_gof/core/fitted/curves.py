"""Predicted survival curves, as the risk of the event by each of a few horizons."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from ..adapters import unwrap
from ..families import BINOMIAL, Family, Hazards, RiskSets
from ..inputs import Sample
from ..numerics import Array
from .forms import Form
from .mean import MeanModel
from .model import Kind

# A model's curve is read at this many times, and tested at so many of them.
_N_TIMES, _N_HORIZONS = 32, 3


def _hazard_up_to(sample: Sample, times: Array, cumulative: Array) -> tuple[Array, Array]:
    """Each row's cumulative hazard at its start and its stop, from those (n_rows, k) at ``times``.

    Between two of them the rows' hazards are taken as proportional, with the shape that Breslow's
    estimate gives. So no shape is assumed, however few the times are.
    """
    spells, steps = np.asarray(sample.spells), np.diff(cumulative, prepend=0.0, axis=1)
    ends = np.zeros((2, len(sample)))
    for low, high, step in zip([-1.0, *times[:-1]], times, steps.T, strict=True):
        inside = spells[:, :2].clip(low, high)
        event = sample.y * (spells[:, 1] > low) * (spells[:, 1] <= high)
        shares = (inside.clip(min=0) - max(low, 0)) / max(high - max(low, 0), 1e-300)
        if (event * sample.unit_weights).any():
            sets = RiskSets(
                event, np.column_stack([inside, 0 * event]), sample.unit_weights, "efron"
            )
            shape = np.append(0, np.cumsum(sets.mass / Hazards(sets, np.log(step + 1e-12)).sizes))
            shares = shape[np.searchsorted(sets.times, inside, "right")] / shape[-1]
        ends += shares.T * step
    return ends[0], ends[1]


@dataclass(frozen=True, kw_only=True, eq=False)
class CurveModel(MeanModel):
    """``target`` is whether the event came by each of the ``horizons``.

    A row that was censored before then has instead its chance of that under the model, given that
    it had lasted so long. The residual then has mean zero under any censoring that is independent
    given X.
    """

    horizons: Array

    kind = Kind("Omnibus test of survival curves", "horizon", "probability", is_scaled=True)

    @classmethod
    def read(cls, estimator: Any, sample: Sample, prediction: Any = None) -> "CurveModel":
        """The horizons are the times nearest to the quartiles of the events."""
        chain, stop = unwrap(estimator), np.asarray(sample.spells)[:, 1]
        events, times = stop[sample.y > 0], chain.claim.levels
        if not (events := events[events <= chain.adapter.last_time]).size:
            raise ValueError("No event falls within the time that the curves cover. Use more rows.")
        if times is None:
            times = np.unique(
                np.quantile(events, np.arange(1, _N_TIMES) / _N_TIMES, method="lower")
            )
        curves = chain.adapter.survival(chain.transform(sample.X), times)
        if sample.offset is not None or not np.isfinite(curves).all():
            raise ValueError("Survival curves must be finite, and take no offset. Correct them.")
        cumulative = np.maximum.accumulate(-np.log(curves.clip(1e-12, 1)), axis=1)
        wanted = np.quantile(events, np.arange(1, _N_HORIZONS + 1) / (_N_HORIZONS + 1))
        chosen = (
            np.unique(np.abs(times[:, None] - wanted).argmin(axis=0))
            if times.size > 5
            else np.arange(times.size)
        )
        at_start, at_stop = _hazard_up_to(sample, times, cumulative)
        horizons, own = times[chosen], cumulative[:, chosen].T
        fitted, left = (-np.expm1(-(own - each).clip(min=0)) for each in (at_start, at_stop))
        target = np.where(stop <= horizons[:, None], np.maximum(sample.y, left), 0.0)
        return cls(
            estimator=estimator,
            claim=chain.claim,
            sample=sample,
            form=Form.black_box(np.log(own.T + 1e-12), len(own)),
            fitted=fitted,
            target=target,
            residuals=target - fitted,
            subject="the chance of surviving past each horizon",
            heteroskedasticity=np.broadcast_to(1.0, len(sample)),
            horizons=horizons,
        )

    @property
    def parametric(self) -> bool:
        """A model with a form may be tested on its own rows. Its fit only shrinks the sums."""
        return self.claim.form != "free"

    @property
    def is_black_box(self) -> bool:
        return True

    @property
    def outputs(self) -> list[Any]:
        return [float(f"{time:.6g}") for time in self.horizons]

    @property
    def family(self) -> Family:
        return BINOMIAL

    @property
    def indices(self) -> Array:
        return self.form.index[:, -1:]

    @property
    def precision(self) -> Array:  # type: ignore[override]
        """A curve of steps can be level where events happen, which must not weigh without end."""
        return 1 / BINOMIAL.variance(self.fitted).clip(
            min=0.1 * BINOMIAL.variance(self.fitted).mean()
        )

    @property
    def censored_losses(self) -> Array:
        """The Brier score of Graf and others (1999), averaged over the horizons. A row counts by
        the inverse of its chance of being followed so far, from the Kaplan-Meier estimate.
        """
        stop, event = np.asarray(self.sample.spells)[:, 1], self.sample.y > 0
        followed = stats.ecdf(stats.CensoredData.right_censored(stop, event)).sf.evaluate
        by_then = stop <= self.horizons[:, None]
        chance = np.where(
            by_then, followed(np.nextafter(stop, 0)), followed(self.horizons)[:, None]
        )
        known = ~by_then | event
        return np.mean(known * (by_then - self.fitted) ** 2 / chance.clip(min=1e-12), axis=0)
