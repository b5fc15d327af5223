"""Whether the user's own estimator delivers the gain that the terms allow, and what helps it to.

Every loss here comes from calling a fitted model on the rows.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..core.adapters import unwrap
from ..core.door import read_check
from ..core.fitted import FittedModel, capped_rows, read_model, solves_its_equations
from ..core.numerics import Array
from ..exceptions import quietly
from .fitting import Plan, Repaired, class_weights, fit_repaired

#: The share of the loss for which a penalty is added or weakened.
WORTHWHILE = 0.01
_WEAKENINGS = [10.0**power for power in range(9)]
# Two fits of one model may differ by this share of the residuals' size, or of the predictions'.
_SAME_FIT = 0.01


def on_rows_of(start: FittedModel, predictor: Any) -> FittedModel:
    """A repaired model on the start's rows. One of a series may start later, with more lags."""
    with quietly():  # the start has given the warnings about these rows
        is_own = unwrap(predictor).adapter.knows_own_rows_only and start.sample.horizon
        sample = read_check(predictor, None, None, None).sample if is_own else start.sample
        return read_model(predictor, sample)


def loss_of(model: FittedModel, weights: Array | None = None) -> float:
    """Its mean squared error, deviance or check loss, with the rows' weights times these."""
    if model.kind.in_risk_sets:
        return model.loss
    sample = model.sample if weights is None else model.sample.reweighted(weights)
    return float(np.mean(model.deviances() * sample.unit_weights))


def fit_as_promised(start: FittedModel, plan: Plan, working: FittedModel) -> tuple[Repaired, Plan]:
    """A fit that does about as well as the ``working`` model, an unpenalised one of the same terms.

    A solver that stops short is changed, and a penalty that costs more than it can save is
    weakened. A library that does not fit its own model again, or loses some of the new columns, is
    refused.
    """
    chain = unwrap(start.estimator)
    repaired = fit_repaired(start, plan)
    if chain.adapter.refits_itself:
        _verify(start, repaired, plan, working)
        return repaired, plan
    is_ours = plan.link or plan.penalty or not chain.adapter.takes_more_columns
    if is_ours or (chain.searched and not plan.terms) or start.claim.influence:
        return repaired, plan
    weights = class_weights(start)
    if weights is not None:
        weighted = replace(working, sample=working.sample.reweighted(weights[capped_rows(start)]))
        working = weighted.with_columns(np.empty((len(working.sample), 0)))
    goal, fits = good_enough(working, working.loss), [(repaired, plan)]
    losses = [loss_of(on_rows_of(start, repaired.predictor), weights)]
    can_weaken = bool(chain.adapter.weaker_penalty(1.0))
    for factor in _WEAKENINGS[: None if can_weaken else 1]:
        if losses[-1] <= goal:
            return fits[-1]
        weaker = plan._replace(weakening=factor)
        with quietly(ConvergenceWarning):
            fits.append((fit_repaired(start, weaker), weaker))
        losses.append(loss_of(on_rows_of(start, fits[-1][0].predictor), weights))
    # A constraint or a robust loss costs something too, which no weaker penalty would mend.
    return next(
        fit
        for fit, loss in zip(fits, losses, strict=True)
        if loss <= good_enough(working, min(losses))
    )


def good_enough(working: FittedModel, least: float) -> float:
    """The loss that a penalised fit may have on its own rows, where a plain one has ``least``.

    The plain fit loses more on new rows, by about twice the dispersion for each parameter (Mallows,
    1973). A penalty that costs more than that on the training rows cannot be worth it.
    """
    n_rows, n_params = working.sample.size, working.form.n_params + working.form.n_absorbed
    if working.form.whole_design is not None or 2 * n_params >= n_rows:
        return np.inf
    dispersion = working.dispersion_at(least * n_rows / (n_rows - n_params))
    return (least + 2 * dispersion * n_params / (n_rows - n_params)) * (1 + WORTHWHILE)


def _verify(start: FittedModel, repaired: Repaired, plan: Plan, working: FittedModel) -> None:
    plain = fit_repaired(start, Plan()) if plan.terms or plan.link else repaired
    with quietly():
        again = read_model(plain.predictor, start.sample)
    size = max(np.sqrt(np.mean(start.residuals**2)), start.fitted.std())
    if np.sqrt(np.mean((again.fitted - start.fitted) ** 2)) > _SAME_FIT * size:
        raise ValueError(
            f"Fitting this {start.claim.name} again, with no new term, does not give the same "
            "predictions, so it has a penalty or an option that a repair would lose. Repair its "
            "plain fit."
        )
    is_comparable = working.form.refittable and len(working.sample) == len(start.sample)
    predicts = not unwrap(start.estimator).adapter.knows_own_rows_only
    if is_comparable and predicts and solves_its_equations(start):
        after = on_rows_of(start, repaired.predictor)
        if not start.kind.in_risk_sets:  # its predictions are scored by the first model's loss
            after = replace(start, fitted=after.fitted)
        promised, kept = start.loss - working.loss, start.loss - after.loss
        if kept < promised / 2 - WORTHWHILE * start.loss:
            raise ValueError(
                f"With the new terms, this {start.claim.name} does not reach the loss that they "
                "allow. Its solver may have failed on columns of very different sizes. "
                "Rescale them."
            )
