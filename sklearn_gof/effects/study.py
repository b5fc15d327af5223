"""The two answers: the model's own, and the doubly robust one, reached a term at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from ..core.fitted import (
    FittedModel,
    LinearForm,
    default_model,
    error_filter,
    fit_estimator,
    is_binary,
    read_model,
    searched,
)
from ..core.inputs import Positions, Sample, TableEncoder, recombined, take_columns
from ..core.numerics import Array, dense
from ..core.settings import Settings
from ..core.terms import Term
from ..core.weighting import Weights
from ..diagnosis.clear import terms_for
from .assignment import Assignment, on_confounders, read_propensity
from .learners import Splits, boosted, cross_fitted
from .panel import Panel
from .surface import Estimate, OutcomeFit, ScenarioColumns, Target, scenarios
from .treatment import Confounders, Treatment

# A trend before treatment is taken out at this level. At 5%, those that chance makes would cost the
# interval that much of its coverage.
_TREND_LEVEL = 0.01
# With less than this share of its variance unexplained, a numeric treatment has no slope to show.
_LEAST_FREE = 0.001
# Nobody has to read these terms, so there may be more than in a repair.
_MOST_TERMS = 24


class Stage(NamedTuple):
    """What was added to the model, and the effect and the loss after it.

    ``step`` is a term of the outcome's or the treatment's ``source``, or is None for the "cells"
    or the "trend" of a panel.
    """

    source: str
    step: Term | None
    effect: Estimate
    loss: float


@dataclass(frozen=True, eq=False)
class Study:
    """What was asked, and what has been worked out about it."""

    model: FittedModel
    treatment: Treatment
    confounders: Confounders
    estimand: str
    propensity: Any
    outcome_learner: Any
    treatment_learner: Any
    settings: Settings
    splits: Splits

    @cached_property
    def panel(self) -> Panel | None:
        """The units and times, if the model has effects for both."""
        panel = Panel.of(self.model, self.treatment) if self.model.parametric else None
        given = self.propensity, self.outcome_learner, self.treatment_learner
        if panel and (self.estimand == "ato" or any(each is not None for each in given)):
            raise ValueError(
                f"The treatment is fixed by {' and '.join(panel.names)}, so it has no propensity "
                "score and no overlap. Leave out estimand, propensity and the learners."
            )
        return panel

    # The treatment

    @cached_property
    def treated_rows(self) -> Sample:
        """The rows with the treatment as their outcome."""
        return self.confounders.sample(
            self.model.sample, self.treatment.values, self.treatment.name
        )

    @cached_property
    def own_propensity(self) -> tuple[FittedModel, Array] | None:
        """The user's model of the treatment, and its probabilities."""
        if self.propensity is None:
            return None
        own = self.model.sample, self.splits, self.settings.seed
        return read_propensity(
            self.propensity, self.treatment, self.confounders, self.treated_rows, own
        )

    @cached_property
    def assignment(self) -> Assignment:
        """The flexible fit of the treatment."""
        rows, seed = self.treated_rows, self.settings.seed
        if self.treatment_learner is None:
            start = self.own_propensity and self.own_propensity[1]
            shared = self.treatment, self.confounders, rows
            return Assignment.fit(*shared, start, self.settings, self.splits)
        rows = on_confounders(rows, self.confounders)
        own = cross_fitted(self.treatment_learner, rows, self.splits, seed)[0]
        is_binary = self.treatment.levels is not None and len(own) == 1
        own = np.vstack([1 - own, own]) if is_binary else own
        if self.treatment.levels and (len(own) != len(self.treatment.levels) or own.min() < 0):
            raise ValueError("For a treatment with levels, treatment_learner must be a classifier.")
        return Assignment(own, [])

    def weights_by(self, probabilities: Array) -> Weights:
        """Those of the estimand."""
        chosen = np.arange(len(probabilities))[:, None] == self.treatment.values
        return Weights(probabilities, 1.0 * chosen, self.model.sample.unit_weights, self.estimand)

    @cached_property
    def weights(self) -> Weights | None:
        """For a treatment with levels, outside a panel."""
        if self.panel or self.treatment.levels is None:
            return None
        (weights := self.weights_by(self.assignment.predicted)).require_overlap()
        return replace(weights, is_truncated=True)

    @cached_property
    def free_part(self) -> Array:
        """What the other columns leave of a numeric treatment."""
        values, mass = self.treatment.values, self.model.sample.unit_weights
        free = values - self.assignment.predicted[0]
        if np.average(free**2, weights=mass) < _LEAST_FREE * np.cov(values, aweights=mass):
            raise ValueError(
                f"The other columns all but fix {self.treatment.name!r}, so these rows cannot give "
                "its slope. Leave out any column that it is made from, or that is made from it."
            )
        return free

    @cached_property
    def target(self) -> Target:
        """Whom the effect is for, with the weights of the treatment's fit."""
        mass = self.model.sample.unit_weights
        if self.panel:
            return Target((own := mass * self.panel.is_comparable) / own.sum())
        if (weights := self.weights) is None:
            # These are the weights of a treatment that is normal about its mean.
            own = mass * self.free_part / (mass @ self.free_part**2)
            return Target(mass / mass.sum(), self.treatment.spans, np.array([0 * own, own]))
        return Target(weights.share, 1.0, weights.unscaled / weights.counts.sum())

    @cached_property
    def contrasts(self) -> Array:
        """From the scenarios' means to the effects."""
        scenarios = np.eye(len(self.treatment.donors))
        return scenarios[1:] - scenarios[0]

    def errors(self, estimate: Estimate) -> Array:
        """Its standard errors, which allow for the rows' dependence."""
        dependence = self.model.dependence
        centred = estimate.influence - estimate.influence.mean(axis=1, keepdims=True)
        squares = np.sum(dependence.unit_sums(centred.T) ** 2, axis=0)
        return np.sqrt(squares * dependence.n_units / (dependence.n_units - 1))

    @property
    def law(self) -> Any:
        """That of an estimate over its standard error."""
        return stats.t(self.model.dependence.n_units - 1)

    def pvalues(self, estimate: Estimate) -> Array:
        """For each value being zero."""
        return 2 * self.law.sf(np.abs(estimate.value) / (self.errors(estimate) + 1e-300))

    # The outcome

    @cached_property
    def _own(self) -> tuple[Array, list[Any] | None]:
        return scenarios(self.model, self.treatment)

    @property
    def has_linear_form(self) -> bool:
        """Whether terms can be added to the user's own model."""
        form = self.model.form
        return isinstance(form, LinearForm) and form.refittable and self._own[1] is not None

    @cached_property
    def start(self) -> OutcomeFit:
        """The best fit of the model's form, or of a linear one if it has none."""
        model, changes = self.model, self._own[1]
        if not self.has_linear_form:
            rows = replace(model.sample, y=model.target[0])
            own = sorted([*self.confounders.positions, self.treatment.position])
            encoder = TableEncoder(allow_missing=True, skip_identifiers=True)
            pick = FunctionTransformer(take_columns, kw_args={"positions": own})
            linear = make_pipeline(pick, encoder, default_model(is_binary(model), None))
            model = read_model(fit_estimator(linear, rows, self.settings.seed), rows)
            changes = scenarios(model, self.treatment)[1]
        best = searched(model)
        best = best.refit(_dense_design(best)) or best
        return OutcomeFit.of(best, model, changes or [])

    @cached_property
    def model_means(self) -> Estimate:
        """Each scenario's mean by the user's model. One with no linear form counts as known."""
        means, target = self._own[0], self.target._replace(weights=0.0)
        if not self.has_linear_form:
            return target.estimate(means, 0 * means)
        whiten = error_filter(self.model) if self.model.claim.random_effects else None
        if self.start.model.form.n_params == self.model.form.n_params:
            own = OutcomeFit(self.model, self._own[1] or [], whiten)
            return own.estimate(target, means)
        return replace(self.start, whiten=whiten).estimate(target, means)

    @cached_property
    def terms(self) -> list[Term]:
        """The clear terms that the model lacks."""
        positions = sorted([*self.confounders.positions, self.treatment.position])
        settings = replace(self.settings, covariates=Positions(positions))
        terms = terms_for(self.start.model, settings, _MOST_TERMS)
        barred = {self.treatment.name, *self.panel.names} if self.panel else set()
        return [term for term in terms if barred.isdisjoint(term.features)]

    def columns_of(self, term: Term) -> ScenarioColumns:
        """Its values, in every scenario."""
        columns = self.model.sample.columns
        return ScenarioColumns.of_term(term, lambda j: columns.read(j).values, self.treatment)

    def _additions(self) -> Iterator[tuple[str, Term | None, ScenarioColumns]]:
        """A term that predicts the treatment is added too, since even a weak effect of it on y
        would bias the estimate (Belloni, Chernozhukov and Hansen, 2014).
        """
        own = self.treatment
        yield "treatment", None, ScenarioColumns.of(own.basis(), map(own.basis, own.donors))
        yield from (("outcome", term, self.columns_of(term)) for term in self.terms)
        if self.panel:
            yield "cells", None, self.panel.cells()
            yield "trend", None, self.panel.trend()
            return
        for term in self.assignment.terms:
            values = term.matrix(self.treated_rows.columns)
            yield "treatment", term, ScenarioColumns.fixed(values, len(own.donors))

    @cached_property
    def path(self) -> tuple[list[Stage], OutcomeFit]:
        """The regression's estimate after each addition, and its last fit."""
        surface, target = self.start, self.target._replace(weights=0.0)
        self._check_identified()

        def stage(source: str, step: Term | None, fit: OutcomeFit) -> Stage:
            return Stage(source, step, fit.estimate(target).mapped(self.contrasts), fit.model.loss)

        stages = [stage("start", None, surface)]
        for source, step, columns in self._additions():
            if (wider := surface.widened(columns)) is surface:
                continue
            stages.append(stage(source, step, wider))
            moved = stages[-1].effect.less(stages[-2].effect)
            if source == "trend" and self.pvalues(moved)[0] > _TREND_LEVEL:
                stages[-1] = stages[-1]._replace(source="no trend")
            else:
                surface = wider
        return stages, surface

    def _check_identified(self) -> None:
        """Raise if the model's other columns and effects hold all of the treatment."""
        best, changes = self.start.model, self.start.changes
        still = np.flatnonzero(sum(change.getnnz(axis=0) for change in changes) == 0)
        form = replace(best.form, design=_dense_design(best)[:, still])  # type: ignore[call-arg]
        others, basis = OutcomeFit(replace(best, form=form), ()), self.treatment.basis()
        if len(others.new_columns(basis)) < basis.shape[1]:
            raise ValueError(
                f"The model's other columns or effects fix {self.treatment.name!r}, so its own "
                "effect cannot be told from theirs. Leave out those that do."
            )

    @cached_property
    def surface(self) -> OutcomeFit:
        """With any boosting of what the terms leave as one more column."""
        surface, own = self.path[1], self.treatment
        if self.panel:
            return surface
        slope, rows = surface.model.slope[0], (slice(None), *own.donors)
        precision = 1.0 if surface.model.precision is None else surface.model.precision[0]
        slope = slope.clip(min=0.05 * slope.mean())
        tables = [np.hstack([own.basis(each), self.confounders.matrix]) for each in rows]
        mass = self.model.sample.unit_weights * precision * surface.model.slope[0] ** 2
        gaps = boosted(tables, surface.model.residuals[0] / slope, mass / mass.mean(), self.splits)
        if gaps is None:
            return surface
        return surface.widened(ScenarioColumns.of(gaps[0][:, None], gaps[1:, :, None]))

    @cached_property
    def predictions(self) -> tuple[Array, Array]:
        """The flexible fit of y in each scenario, and its residuals."""
        if self.outcome_learner is None:
            return self.surface.means, self.surface.model.residuals[0]
        own, sample, shared = self.treatment, self.model.sample, (self.splits, self.settings.seed)
        positions = self.confounders.positions + [own.position] * (own.levels is None)
        if sample.offset is not None or not positions:
            raise ValueError("outcome_learner needs covariates, and cannot honour an offset.")
        X, y = take_columns(sample.X, positions), self.model.target[0]
        rows = replace(sample, X=X, y=y, excluded=(), added=(), roles=())
        if own.levels is None:
            tables = [recombined(X, np.arange(y.size), {len(positions) - 1: d}) for d in own.donors]
            fitted, *means = cross_fitted(self.outcome_learner, rows, *shared, None, [X, *tables])
            return np.vstack(means), y - fitted[0]
        arms = own.values == np.arange(len(own.levels))[:, None]
        each = np.vstack([cross_fitted(self.outcome_learner, rows, *shared, a)[0] for a in arms])
        return each, y - np.sum(each * arms, axis=0)

    @cached_property
    def means(self) -> Estimate:
        """Each scenario's doubly robust mean."""
        if self.outcome_learner is None:
            return self.surface.estimate(self.target)
        means, errors = self.predictions
        return self.target.estimate(means, self.target.weights * errors)


def _dense_design(model: Any) -> Array:
    return dense(model.form.design)
