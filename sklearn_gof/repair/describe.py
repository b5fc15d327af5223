"""What a reader is told of a repaired model: its formula, its coefficients, and what changed."""

from typing import Any

import numpy as np

from ..core.adapters import unwrap
from ..core.fitted import FittedModel, ignores, read_model
from ..core.terms import Missing
from ..exceptions import quietly
from .coefficients import coefficient_table, library_table
from .fitting import Plan, Repaired
from .formula import NoFormula, write_formula
from .origins import Origin, origins_of


def formula_and_coefficients(
    start: FittedModel, repaired: Repaired, plan: Plan, alpha: float
) -> tuple[str | None, str | None, dict[str, list[Any]]]:
    """The formula or why there is none, and the table of coefficients."""
    sample, fitted = start.sample, repaired.estimator
    if unwrap(start.estimator).adapter.refits_itself:
        why = f"The terms were added to this {start.claim.name} as columns, and not by a formula."
        if unwrap(start.estimator).adapter.is_foreign:
            table = library_table(fitted, plan.terms, sample, alpha)
        else:
            names = fitted.encoder_.names_
            model = read_model(repaired.predictor, sample)
            table = coefficient_table(model, names, [Origin(None)] * len(names), alpha)
        return repaired.formula, None if repaired.formula else why, table
    origins = origins_of(fitted[0], sample.X)
    added = (column for term in plan.terms for column in term.matrix(sample.X).T)
    every = [*origins, *(Origin(None, share=np.mean(column != 0)) for column in added)]
    with quietly():
        model = read_model(fitted, sample)
    table = coefficient_table(model, fitted[0].get_feature_names_out().tolist(), every, alpha)
    try:
        formula = write_formula(fitted, sample, origins)
    except NoFormula as error:
        return None, str(error), table
    if plan.penalty:
        why = f"No formula can hold the ridge penalty that was added. The terms are: {formula}"
        return None, why, table
    return formula, None, table


def notes(start: FittedModel, plan: Plan) -> list[str]:
    """What someone who knows the first model would not expect of this one."""
    names, lines = start.sample.columns.columns, []
    used = dict.fromkeys(name for term in plan.terms for name in term.features)
    if dropped := [name for name in used if ignores(start, name)]:
        lines.append(
            f"It brings in {', '.join(dropped)}, which the model did not use. To keep a column "
            "out, leave it out of covariates=."
        )
    touching = (term for term in plan.terms if not isinstance(term.factors[0], Missing))
    shared = dict.fromkeys(name for term in touching for name in term.features)
    replaced = [names[j] for j in plan.replaced]
    own = [name for name in shared if name in names[: start.sample.X.shape[1]]]
    if changed := [name for name in own if name not in (*dropped, *replaced)]:
        lines.append(
            f"The model's own coefficient is no longer the whole effect of {', '.join(changed)}. "
            "Read it together with the new terms, or pass keep=."
        )
    if replaced:
        lines.append(
            f"To be monotone, the model's own line in {', '.join(replaced)} was taken out."
        )
    if plan.link:
        lines.append(f"Every coefficient is now on the scale of the {plan.link} link.")
    if plan.penalty:
        lines.append(f"A ridge penalty worth {plan.penalty:g} rows was added.")
    if plan.weakening > 1:
        weaker = unwrap(start.estimator).adapter.weaker_penalty(plan.weakening)
        settings = ", ".join(f"{name}={value:g}" for name, value in weaker.items())
        lines.append(f"The model's penalty held the fit back, and was weakened to {settings}.")
    return lines
