"""What a reader is told of a repaired model. Each part is worked out when it is first read."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.adapters import adapt, unwrap
from ..core.fitted import FittedModel, used_columns
from ..core.settings import Settings
from ..core.terms import Missing, NewLink, Term
from ..diagnosis.additive import AdditiveFit
from ..diagnosis.diagnosis import Diagnosis
from ..diagnosis.findings import clear_findings
from ..diagnosis.path import Step
from ..diagnosis.scope import positions_of
from ..exceptions import quietly
from ..report import Finding
from ..storage import stored_tuple
from .choice import Choice
from .coefficients import Table, coefficient_table, library_table, with_ratios
from .columns import as_matrix
from .delivery import loss_of, on_rows_of
from .fitting import Plan, Repaired, class_weights, fit_final, fit_repaired, limits_of
from .formula import NoFormula, write_formula
from .origins import Origin, origins_of
from .rating import rating_table
from .rowless import without_rows
from .sql import Schema

#: The attributes of a repair that come from here.
LAZY = (
    "path_",
    "left_out_",
    "remaining_gain_",
    "formula_",
    "no_formula_",
    "_notes",
    "_coefficients",
    "_rating",
    "_schema",
)


@stored_tuple
class RepairStep(NamedTuple):
    """A term or a link, and the loss of the model that is fitted with it and those before it.

    The first step, with none, is the model that the repair started from, and the last is the one
    that it returns. The loss is the mean squared error, deviance or check loss on all the rows.
    """

    term: Step | str | None
    loss: float


@dataclass(frozen=True, eq=False)
class Account:
    """Of the ``repaired`` model, which a ``plan`` made from the ``start``.

    ``findings`` are a report's, if there is one. ``shortfall`` says why the model does not reach
    the loss that its terms allow, if it does not.
    """

    start: FittedModel
    settings: Settings
    choice: Choice
    plan: Plan
    repaired: Repaired
    findings: list[Finding] | None
    alpha: float
    max_terms: int
    shortfall: str

    @property
    def _is_whole(self) -> bool:
        return self.choice.is_whole and self.choice.changes_model

    @property
    def _is_in_its_library(self) -> bool:
        return unwrap(self.start.estimator).adapter.refits_itself and not self._is_whole

    @cached_property
    def model(self) -> FittedModel:
        """The repaired model on the rows."""
        return on_rows_of(self.start, self.repaired.predictor)

    @cached_property
    def _weighted(self) -> FittedModel:
        """The same with any class weights, under which its estimates solve their equations."""
        weights, model = class_weights(self.start), self.model
        return model if weights is None else replace(model, sample=model.sample.reweighted(weights))

    @property
    def link(self) -> str | None:
        """The name of the repaired model's link."""
        return getattr(getattr(self.model.form, "link", None), "name", None)

    # The path

    @cached_property
    def path_(self) -> list[RepairStep]:
        plan, path = self.plan, [RepairStep(None, loss_of(self.start))]
        steps: list[Step] = [*([NewLink(plan.link)] if plan.link else []), *plan.terms]
        if self._is_whole:
            words = f"{plan.link} link and " if plan.link else ""
            return [
                *path,
                RepairStep(f"{words}{len(plan.terms)} shrunken terms", loss_of(self.model)),
            ]
        with quietly():  # the repaired model has given any warning
            for k, step in enumerate(steps[:-1]):
                path.append(RepairStep(step, self._loss_with(k + 1 - bool(plan.link))))
        if steps:
            return [*path, RepairStep(steps[-1], loss_of(self.model))]
        is_same = np.isclose(loss_of(self.model), path[0].loss, rtol=1e-4, atol=0)
        return path if is_same else [*path, RepairStep("a new fit", loss_of(self.model))]

    @cached_property
    def _design(self) -> Any:
        return as_matrix(self.repaired.estimator[0].transform(self.start.sample.X))

    def _loss_with(self, n_terms: int) -> float:
        """That of the same estimator with the first terms alone.

        A monotone column keeps the model's own terms until the step that replaces them.
        """
        terms = self.plan.terms[:n_terms]
        shaped = {j for term in terms if term.is_fitted_shape for j in positions_of(term)}
        replaced = tuple(j for j in self.plan.replaced if j in shaped)
        plan = self.plan._replace(terms=terms, replaced=replaced)
        if self._is_in_its_library or replaced != self.plan.replaced:
            return loss_of(on_rows_of(self.start, fit_repaired(self.start, plan).predictor))
        n_later = sum(len(term.labels) for term in self.plan.terms[n_terms:])
        design = self._design[:, : self._design.shape[1] - n_later]
        start = replace(self.start, sample=replace(self.start.sample, X=design))
        return loss_of(on_rows_of(start, fit_final(self.start, plan, design)))

    @cached_property
    def remaining_gain_(self) -> float | None:
        if self.choice.is_whole:
            return 0.0
        if unwrap(self.start.estimator).adapter.knows_own_rows_only:
            return None
        # To be monotone, the model may have lost some of the terms that were chosen.
        clear, taken = self.choice.clear, {term.features for term in self.plan.terms}
        kept = [term for term in clear.terms if term.features in taken]
        return replace(self.choice, clear=clear._replace(terms=kept)).remaining_gain()

    # What was left out, and what has changed

    @cached_property
    def left_out_(self) -> dict[str, str]:
        findings = self.findings
        if findings is None:
            with quietly():  # the fit has given the warnings
                findings = clear_findings(Diagnosis(self.choice.start, self.settings), self.alpha)
        reasons = {finding.description: self._why_not(finding) for finding in findings}
        return {what: why for what, why in reasons.items() if why}

    def _why_not(self, finding: Finding) -> str:
        """Nothing if a term in the finding's columns was taken."""
        step, plan, allowed = finding.step, self.plan, self.choice.allowed
        if any(finding.features and term.features == finding.features for term in plan.terms):
            return ""
        if step is None:
            names = self.start.sample.columns.columns
            barred = [
                allowed.barred.get(names.index(name)) for name in finding.features if name in names
            ]
            why = (
                barred[0]
                if finding.kind == "cluster" and barred and barred[0]
                else "no term in X gives it"
            )
            return why
        if not step.features and plan.link:
            return ""
        if obstacle := allowed.obstacle(step):
            return obstacle
        if self.choice.refusal:
            return self.choice.refusal
        if isinstance(step, Term) and not allowed.signs.keys().isdisjoint(positions_of(step)):
            return "it would go against monotone="
        if len(plan.terms) >= self.max_terms and not self._is_whole:
            return "max_terms was reached"
        return "it is not clear once the other steps are taken"

    @cached_property
    def _notes(self) -> list[str]:
        """What someone who knows the first model would not expect of this one."""
        plan, names, lines = self.plan, self.start.sample.columns.columns, []
        width, used = self.start.sample.X.shape[1], used_columns(self.start)
        touched = dict.fromkeys(
            j for term in plan.terms for j in positions_of(term) if j is not None
        )
        if new := [names[j] for j in touched if j < width and j not in used]:
            lines.append(f"It brings in {', '.join(new)}, which the model did not use.")
        shaping = (term for term in plan.terms if not isinstance(term.factors[0], Missing))
        shaped = dict.fromkeys(j for term in shaping for j in positions_of(term))
        changed = [names[j] for j in shaped if j in used and j not in plan.replaced]
        if changed and not self._is_whole:
            lines.append(
                "The model's own coefficient is no longer the whole effect of "
                f"{', '.join(changed)}. Read rating_table(), or pass keep=."
            )
        if plan.replaced:
            replaced = ", ".join(names[j] for j in plan.replaced)
            lines.append(f"To be monotone, the model's own terms in {replaced} were taken out.")
        if plan.link:
            lines.append(f"Every coefficient is now on the scale of the {plan.link} link.")
        if plan.penalty:
            lines.append(f"A ridge penalty worth {plan.penalty:g} rows was added.")
        if plan.weakening:
            lines.append(self._on_weakening())
        if class_weights(self.start) is not None:
            lines.append(
                "The class weights are kept. They shift the probabilities on purpose, and the "
                "losses are those of the shifted ones."
            )
        if self.choice.refusal:
            lines.append(f"No term is added: {self.choice.refusal}.")
        return [*lines, self.shortfall] if self.shortfall else lines

    def _on_weakening(self) -> str:
        before, after = (
            unwrap(m).final.get_params() for m in (self.start.estimator, self.repaired.estimator)
        )
        adapter = adapt(unwrap(self.start.estimator).final)
        options = [*adapter.surer_solver(), *adapter.weaker_penalty(1.0)]
        changed = [name for name in options if not np.array_equal(before[name], after[name])]
        settings = ", ".join(f"{name}={after[name]!r}" for name in changed)
        if not changed or changed == ["solver"]:
            remedy = settings or "more steps"
            return f"The model's solver stopped short, so it was fitted with {remedy}."
        return f"The model's penalty held the fit back, and was weakened to {settings}."

    # The model written out

    @cached_property
    def _origins(self) -> list[Origin]:
        return origins_of(self.repaired.estimator[0], self.start.sample.X)

    @cached_property
    def _formula(self) -> tuple[str | None, str | None]:
        """The formula, or why there is none."""
        if self._is_whole:
            return None, "To fit a formula would undo the shrinkage of terms='all'. Use to_sql()."
        if self._is_in_its_library:
            name = self.start.claim.name
            why = f"The terms were added to this {name} as columns, and not by a formula."
            return self.repaired.formula, None if self.repaired.formula else why
        try:
            formula = write_formula(self.repaired.estimator, self.start.sample, self._origins)
        except NoFormula as error:
            return None, str(error)
        if self.plan.penalty:
            return (
                None,
                f"No formula can hold the ridge penalty that was added. The terms are: {formula}",
            )
        return formula, None

    @property
    def formula_(self) -> str | None:
        return self._formula[0]

    @property
    def no_formula_(self) -> str | None:
        return self._formula[1]

    @cached_property
    def _coefficients(self) -> Table:
        fitted, sample, terms = self.repaired.estimator, self.start.sample, self.plan.terms
        if self._is_in_its_library and adapt(fitted).is_foreign:
            table = library_table(
                fitted, terms, sample, limits_of(self.start, self.plan), self.alpha
            )
        elif self._is_in_its_library:
            names = fitted.encoder_.names_
            table = coefficient_table(self.model, names, [Origin(None)] * len(names), self.alpha)
        else:
            n_own, columns = len(self._origins), fitted[0]
            names = [
                *columns.get_feature_names_out()[:n_own],
                *(name for t in terms for name in t.labels),
            ]
            shares = np.ravel((self._design[:, n_own:] != 0).mean(axis=0))
            added = [
                Origin(None, 1 / scale, share=share)
                for scale, share in zip(columns.scale_, shares, strict=True)
            ]
            alpha = None if self._is_whole else self.alpha
            table = coefficient_table(self._weighted, names, [*self._origins, *added], alpha)
        return with_ratios(table, "estimate", self.link, self.start.claim.is_censored)

    @cached_property
    def _rating(self) -> Table | str:
        """The rating table, or why there is none."""
        adapter = unwrap(self.repaired.predictor).adapter
        if adapter.knows_own_rows_only or not (
            adapter.claim.form == "linear" or adapter.takes_more_columns
        ):
            return (
                f"This {self.start.claim.name} has no linear index for rows that it was not fitted "
                "to, so no rating table. Read coefficients()."
            )
        terms, choice = self.plan.terms, self.choice
        used = sorted(
            {*used_columns(self.start), *(j or 0 for term in terms for j in positions_of(term))}
        )
        fits = dict[int, AdditiveFit]()
        with quietly():  # the rows of the table are ours, and not the user's
            if any(term.is_fitted_shape for term in terms):
                fits = choice.fits_by_output(terms)
            table = rating_table(self._weighted, terms, used, fits, self.alpha)
        return with_ratios(table, "effect", self.link, self.start.claim.is_censored)

    @cached_property
    def _schema(self) -> Schema:
        return Schema.of(self.start, self.model, limits_of(self.start, self.plan))

    def without_rows(self) -> dict[str, Any]:
        """The attributes that change in a stored repair of a result, if its rows can be dropped."""
        stored = without_rows(self.start, self.model, self.repaired)
        if stored is None:
            return {}
        first, repaired = stored
        state = dict(estimator=first, estimator_=repaired.estimator, _predictor=repaired.predictor)
        if self.start.claim.scale:
            state["_obstacle_to_check"] = (
                "This repair was stored without its rows, and no longer transforms y as its "
                "formula does. Pass its predictions and the transformed y to check_predictions."
            )
        return state
