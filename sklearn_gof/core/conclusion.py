"""The way from a statistic to a result that says what was tested."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..exceptions import NothingToTest, warn
from .adapters import NOT_CONVERGED, ResponseModel, unwrap
from .fitted import FittedModel
from .result import SpecificationResult

#: A test class has no level of its own, so it is inconclusive if it could not reject at this one.
USUAL_LEVEL = 0.05


def conclude(
    model: FittedModel,
    run: Callable[[], SpecificationResult],
    name: str,
    given: str = "X",
    alpha: float = USUAL_LEVEL,
) -> SpecificationResult:
    """Run a test of the model, with the warnings that every test gives."""
    warn_of_doubts(model)
    try:
        result = run()
    except NothingToTest as reason:
        warn(f"{reason} There is nothing to test, so the statistic is 0 and the p-value is 1.")
        result = SpecificationResult(0.0, 1.0, 0.0)
    result = _allowing_for_few_clusters(result, model, alpha)
    final = unwrap(model.estimator).final
    if isinstance(final, ResponseModel) and not final.converged:
        result = replace(result, doubt=NOT_CONVERGED)
    return replace(
        result,
        n_samples=model.sample.size,
        method=name + " (held-out rows)" * (model.held_out is not None),
        null_hypothesis=null_hypothesis(model, given),
    )


def _allowing_for_few_clusters(
    result: SpecificationResult, model: FittedModel, alpha: float
) -> SpecificationResult:
    """The result with the least p-value of the model's clusters. It may be above alpha."""
    least = model.dependence.least_pvalue
    if not result.is_tested:
        return result
    result = result.with_least_pvalue(least)
    if least < alpha or result.doubt:
        return result
    doubt = (
        f"With {model.dependence.n_units} clusters no p-value can be under {least:.3g}, however "
        "wrong the model is. Use more clusters."
    )
    return replace(result, doubt=doubt)


def null_hypothesis(model: Any, given: str) -> str:
    """In words."""
    if model.kind.has_nominal_rate:
        level = f"{100 * model.nominal:.4g}%"
        return f"the intervals cover y equally often whatever X is, and near {level} of the time"
    given = "the exogenous columns" if model.form.exogenous is not None else given
    if model.sample.identifiers and given == "X":
        given = f"X less its identifiers ({', '.join(model.sample.identifier_names)})"
    owner = None if model.is_black_box else "for some value of its parameters, the model"
    return f"{owner or 'this fitted predictor'} gives {model.subject} given {given}"


def warn_of_doubts(model: FittedModel) -> None:
    """Give the warnings that every test of this model on these rows gives."""
    chain, sample = unwrap(model.estimator), model.sample
    for wrapper in chain.ours:
        if wrapper.obstacle_to_check:
            raise ValueError(wrapper.obstacle_to_check)
    doubts = chain.doubts(sample) if chain.frozen and not chain.target_steps else []
    if any(wrapper.chose_terms_on(sample) for wrapper in chain.ours):
        doubts.append(
            "The repair chose its terms on these rows, so the p-value flatters it. Read its "
            "report_, or check it on new rows."
        )
    if sample.n_dropped:
        doubts.append(
            f"The model left out {sample.n_dropped:,} row(s) with missing values, or that it "
            "cannot use, and so does the test."
        )
    for message in (*chain.claim.cautions, *doubts):
        warn(message)
    model.dependence.warn_if_few()
