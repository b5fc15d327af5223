"""Which of the reference fit's steps a repair takes, and in what order."""

from typing import NamedTuple

from ..core.terms import NewLink
from ..diagnosis.diagnosis import Diagnosis
from ..diagnosis.path import Path, Step
from ..diagnosis.reference import Scope, position_of
from ..report import Finding
from ..storage import stored_tuple


@stored_tuple
class RepairStep(NamedTuple):
    """A term or a link, and the model's loss with it. The first step, with none, is the start.

    The loss is the mean squared error, deviance or check loss of an unpenalised fit, on the rows
    that the terms were selected on.
    """

    term: Step | None
    loss: float


def _obstacle(step: Step, scope: Scope, may_change_link: bool) -> str:
    if isinstance(step, NewLink):
        return "" if may_change_link else "the link is kept"
    if not step.features:
        return "no other link mends it, and a curve of the prediction is no term in X"
    if step.last_position >= scope.width:
        return "it needs the time, the past or a group's mean, which is no column of X"
    allowed = scope.allows(tuple(position_of(factor.feature) for factor in step.factors))
    return "" if allowed else "keep, monotone or max_order rules it out"


def take_steps(
    diagnosis: Diagnosis, findings: list[Finding], scope: Scope, may_change_link: bool
) -> tuple[Path, dict[str, str]]:
    """The link, the findings in their order, and then the other terms that a refit keeps sound.

    Returns also the reason why any finding was not taken.
    """
    reference, path = diagnosis.reference, Path(diagnosis.best, diagnosis.settings)
    clear = reference.steps(scope, may_change_link) if diagnosis.has_residuals else []
    named = [f.step for f in findings if f.step]
    steps, places = [each.step for each in clear if each.sound], [step.features for step in named]
    if len(reference.model.sample) < len(diagnosis.best.sample):  # the search saw more rows
        covered = {each.step.features for each in clear}
        steps += [s for s in named if s.features not in covered and not _obstacle(s, scope, False)]
    steps.sort(
        key=lambda s: -1 if isinstance(s, NewLink) else [*places, s.features].index(s.features)
    )
    for step in steps:
        if isinstance(step, NewLink) or len(path.terms) < scope.max_terms:
            path.take(step)

    def reason(finding: Finding) -> str:
        if (step := finding.step) is None:  # clusters are mended by an effect for each
            is_taken = any(term.features == finding.features for term in path.terms)
            return "" if is_taken and finding.kind == "cluster" else "no term in X gives it"
        same = [each.step for each in path.taken if each.step.features == step.features]
        if step.name in (each.name for each in same):
            return ""
        if obstacle := _obstacle(step, scope, may_change_link):
            return obstacle
        if same:
            return f"{same[0]} stands in"
        if len(path.terms) >= scope.max_terms:
            return "max_terms was reached"
        return "it is too uncertain to be expected to lower the loss on new rows"

    return path, {f.description: why for f in findings if (why := reason(f))}
