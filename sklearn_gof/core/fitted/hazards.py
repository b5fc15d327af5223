"""A Cox model. A row's prediction is its cumulative hazard, and its residual the martingale's."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ...models import Whitening
from ..adapters import unwrap
from ..families import LOG, Hazards, RiskSets, fit_hazards
from ..inputs import AddedColumn, Sample, cluster_codes
from ..numerics import Array, Effects, dense
from .absorbed import sweep_effects
from .forms import LinearForm, predict
from .model import FittedModel, Kind
from .scores import IndexScores

#: What a term calls the time since the start of follow-up.
FOLLOW_UP = "follow-up time"
# Terms in time are constant over this many periods, with as many events in each.
_PERIODS = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class CoxForm(LinearForm):
    """To rank terms, the baseline is taken as a constant for each of the ``periods``."""

    periods: Array

    def take(self, rows: Array) -> Any:
        return replace(super().take(rows), periods=cluster_codes(self.periods[rows]))

    def sweep(self, information: Array) -> Any:
        size = self.periods.size
        columns = sparse.csr_matrix((np.ones(size), self.periods, np.arange(size + 1)))
        return partial(
            sweep_effects, Effects(columns, information, columns.shape[1]), np.sqrt(information)
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class CoxModel(FittedModel):
    """``target`` is each row's event. The baseline is always that of these rows."""

    hazards: Hazards

    kind = Kind("Omnibus test of hazards", unit="events for each row", in_risk_sets=True)

    @classmethod
    def read(cls, estimator: Any, sample: Sample) -> "CoxModel":
        """A fitted Cox model on these rows."""
        chain, form = unwrap(estimator), predict(estimator, sample.X, sample.offset).form
        if not isinstance(form, LinearForm):
            raise ValueError(
                f"The columns of this {chain.claim.name} are too many, or do not give its "
                "predictions. Check its curves on new rows with check_predictions."
            )
        spells = np.array(sample.spells)
        if (strata := chain.adapter.strata(chain.transform(sample.X))) is not None:
            spells[:, 2] = strata
        own = {**vars(form), "link": LOG, "is_linear": False, "design": dense(form.design)}
        empty: Any = None
        return cls(
            estimator=estimator,
            claim=chain.claim,
            sample=replace(sample, spells=spells),
            form=CoxForm(**own, periods=cluster_codes(spells[:, 2])),
            fitted=empty,
            target=sample.y[None],
            residuals=empty,
            subject="the hazard over time",
            hazards=empty,
        )._at(own["design"], form.index[:, 0])

    def _at(self, design: Array, index: Array, sets: RiskSets | None = None) -> "CoxModel":
        sample = self.sample
        sets = sets or RiskSets(
            sample.y, np.asarray(sample.spells), sample.unit_weights, self.claim.ties
        )
        if not sets.events.size:
            raise ValueError(
                "The rows that are tested have no event. Use more rows, or fewer folds."
            )
        hazards = Hazards(sets, index)
        fitted = sample.unweighted(hazards.expected()).clip(min=1e-12)[None]
        gradients = [IndexScores(fitted.T, design, True)]
        own: Any = dict(
            design=design,
            index=index[:, None],
            gradients=gradients,
            scores=[gradients[0].centred()],
        )
        form = replace(self.form, **own)
        return replace(
            self, form=form, fitted=fitted, residuals=self.target - fitted, hazards=hazards
        )

    @property
    def design(self) -> Array:
        """The columns that have a coefficient."""
        return self.form.design  # type: ignore[attr-defined]

    def take(self, rows: Array) -> "CoxModel":
        some = super().take(rows)
        return some._at(some.design, some.form.index[:, 0])

    @property
    def precision(self) -> Array:
        return 1 / self.fitted

    @property
    def slope(self) -> Array:
        return self.fitted

    @property
    def distance_from_maximum(self) -> float:  # type: ignore[override]
        return np.inf  # so that it is always refitted, and every library gets one statistic

    def _dispersion(self, errors: Array) -> float:
        return len(self.sample) / self.sample.size

    def _sizes(self, n_rows: float, n_params: int) -> list[tuple[str, float, int]]:
        return [
            ("events", float(np.sum(self.sample.y * self.sample.copies)), max(3 * n_params, 20))
        ]

    def null_variance(self, squares: Array) -> tuple[Array, Array]:
        scale = self.sample.unit_weights**2 / self.sample.copies
        return scale * self.fitted, scale**2 / self.sample.copies * self.fitted * (
            1 + 8 * self.fitted
        )

    @cached_property
    def loss(self) -> float:
        """One less the explained randomness of O'Quigley, Xu and Stare (2005)."""
        sets = self.hazards.sets
        gain = (
            self.hazards.log_likelihood - Hazards(sets, np.zeros(len(self.sample))).log_likelihood
        )
        return float(np.exp(-2 * gain / sets.mass.sum()))

    @property
    def covariance(self) -> Array:
        """That of the coefficients in a random sample: the inverse of their information."""
        design = self.design - self.design.mean(axis=0)
        information = self.hazards.information(design, design)
        return np.linalg.pinv(information * self.sample.size / len(self.sample))

    @property
    def censored_losses(self) -> Array:
        """Each row's part in minus the log partial likelihood. Its expected less its observed
        events are added, which sum to zero, and are its influence on the others' risk sets.
        """
        events, losses = self.hazards.sets.events, -self.residuals[0]
        losses[events] += np.log(self.hazards.sizes) - self.hazards.index[events]
        return losses

    def refit(self, design: Array, start: Array | None = None) -> "CoxModel":
        sample, sets = self.sample, self.hazards.sets
        basis = Whitening(design, sample.unit_weights, True).basis[:, 1:]
        offset = np.zeros(len(sample)) if sample.offset is None else sample.offset
        near = ((self.form.index[:, 0] - offset) * sample.unit_weights) @ basis / len(sample)
        theta = fit_hazards(sets, basis, offset, near).theta[0] if near.size else near
        return self._at(design, basis @ theta + offset, sets)

    @property
    def periods(self) -> tuple[Array, Array]:
        """The times that part the periods, and each period's median event time."""
        times = np.sort(self.hazards.sets.times)
        cuts = np.unique(times[np.arange(1, _PERIODS) * times.size // _PERIODS])
        cuts = cuts[cuts < times[-1]]
        which = np.searchsorted(cuts, times)
        return cuts, np.array(
            [times[which == k][np.sum(which == k) // 2] for k in range(cuts.size + 1)]
        )

    def effect_over_time(
        self, values: Array, n_periods: int = _PERIODS
    ) -> tuple[Array, Array, Array, float]:
        """A column's log hazard ratio in each period: the times, the estimates by one scoring step,
        their standard errors, and the model's own constant one.
        """
        hazards, x = self.hazards, np.nan_to_num(values - np.nanmean(values))[:, None]
        design = self.design - self.design.mean(axis=0)
        alike = np.abs(x[:, 0] @ design) > 0.999 * np.linalg.norm(x) * np.linalg.norm(
            design, axis=0
        )
        offset = 0.0 if self.sample.offset is None else self.sample.offset
        columns = np.column_stack([x, design[:, ~alike], np.ones(len(x))])
        own = float(np.linalg.lstsq(columns, self.form.index[:, 0] - offset, rcond=None)[0][0])
        times = hazards.sets.times
        period = np.searchsorted(np.sort(times), times) * n_periods // times.size
        each = [1.0 * (period == k) for k in np.unique(period)]
        information = np.array([hazards.information(x, x, g)[0, 0] for g in each]).clip(min=1e-300)
        steps = np.array([hazards.residuals(g) @ x[:, 0] for g in each]) / information
        errors = (information * self.sample.size / len(self.sample)) ** -0.5
        return np.array([np.median(times[g > 0]) for g in each]), own + steps, errors, own


def in_periods(model: FittedModel) -> FittedModel:
    """A Cox model with each row cut into its periods, so that time is a column like any other."""
    if not isinstance(model, CoxModel):
        return model
    (cuts, middles), spells = model.periods, np.asarray(model.sample.spells)
    first, last = (
        np.searchsorted(cuts, spells[:, 0], "right"),
        np.searchsorted(cuts, spells[:, 1]),
    )
    rows = np.repeat(np.arange(first.size), last - first + 1)
    period = first[rows] + np.arange(rows.size) - np.searchsorted(rows, rows)
    edges, spells = np.r_[-np.inf, cuts, np.inf], spells[rows]
    spells[:, 0], spells[:, 1] = (
        np.maximum(spells[:, 0], edges[period]),
        np.minimum(spells[:, 1], edges[period + 1]),
    )
    sample, event = model.sample.take(rows), model.sample.y[rows] * (period == last[rows])
    time = AddedColumn(FOLLOW_UP, middles[period], "time")
    sample = replace(sample, y=event, spells=spells, added=(*sample.added, time))
    form = replace(model.form.take(rows), periods=cluster_codes(spells[:, 2] * _PERIODS + period))
    return replace(model, sample=sample, form=form, target=event[None])._at(
        form.design, form.index[:, 0]
    )
