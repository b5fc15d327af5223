"""From the terms that were chosen to the model that is handed over."""

from dataclasses import replace
from typing import NamedTuple

from ..core.adapters import unwrap
from ..core.fitted import FittedModel, searched
from ..core.settings import Settings
from ..core.terms import NewLink
from ..diagnosis.path import Path
from ..exceptions import quietly
from .choice import FITS_EXACTLY, Choice
from .delivery import fit_as_promised, good_enough, loss_of, on_rows_of
from .fitting import Plan, Repaired, class_weights
from .monotone import fit_monotone
from .penalty import added_penalty


class Finished(NamedTuple):
    """The choice as it ended, what was done to the model, and the result.

    ``shortfall`` says that the estimator does not reach the loss that its terms allow, if so.
    """

    choice: Choice
    plan: Plan
    repaired: Repaired
    shortfall: str = ""


def finish(start: FittedModel, settings: Settings, choice: Choice) -> Finished:
    """Fit the chosen model to all the rows of the ``start``.

    If the user's estimator gains nothing from the terms, it gets none.
    """
    if choice.is_whole and choice.changes_model:
        repaired, plan = choice.whole.repaired()
        return Finished(choice, plan, repaired)
    with quietly():  # any warning would be about our working models
        path = Path(choice.best if choice.start is start else searched(start), settings)
        if choice.changes_model and choice.clear.link:
            path.take(NewLink(choice.clear.link))
        for term in choice.clear.terms if choice.changes_model else ():
            path.take(term)
        link = next((each.step.link for each in path.taken if isinstance(each.step, NewLink)), None)
        plan, adapter = Plan(tuple(path.terms), link), unwrap(start.estimator).adapter
        if path.taken or choice.allowed.signs:
            plan = plan._replace(clipped=choice.allowed.clipped(start))
        has_penalty = adapter.refits_itself or (start.claim.penalised and not link)
        if not (has_penalty or choice.allowed.keeps_columns or choice.refusal == FITS_EXACTLY):
            plan = plan._replace(penalty=added_penalty(path.model))
    repaired, plan = fit_as_promised(start, plan, path.model)
    if choice.allowed.signs:
        repaired, plan = fit_monotone(start, plan, repaired, choice.allowed.signs)
        return Finished(choice, plan, repaired)
    if adapter.refits_itself or plan.penalty or not plan.terms:
        return Finished(choice, plan, repaired)

    weights = class_weights(start)
    reached, promised = loss_of(on_rows_of(start, repaired.predictor), weights), path.model.loss
    is_comparable = weights is None and path.model.form.refittable and start.claim.influence is None
    if not is_comparable or reached <= good_enough(path.model, promised):
        return Finished(choice, plan, repaired)
    cause = f"the constraints or the penalty of this {start.claim.name}"
    if reached >= loss_of(start):
        return finish(start, settings, replace(choice, refusal=f"they gain nothing under {cause}"))
    shortfall = f"A plain fit of these terms would reach {promised:.5g}, which {cause} prevents."
    return Finished(choice, plan, repaired, shortfall)
