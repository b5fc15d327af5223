"""Which pictures a report shows, and the figure that holds them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..core.fitted import searched_columns
from ..core.inputs import column_names
from ..core.terms import Feature, NamedBasis, Transform
from ..diagnosis.diagnosis import Diagnosis
from .displays import (
    EffectDisplay,
    GapDisplay,
    NullDistributionDisplay,
    QuantileEvidenceDisplay,
    RegionDisplay,
    TimeVaryingEffectDisplay,
)
from .displays.base import plain, pyplot
from .displays.effect import smooth_factors
from .words import Finding

_PANELS = 4
#: In inches.
PANEL_SIZE = 4.8, 3.7


def factors_of(finding: Finding, subject: Diagnosis, alpha: float) -> list[NamedBasis]:
    """Its own term's. A mere lead, whose shape may be chance, gets a smooth curve instead."""
    own = finding.region.term if finding.region else finding.step
    factors = list(getattr(own, "factors", ())) if finding.features else []
    table = searched_columns(subject.best, subject.settings.covariates)[0]
    names = column_names(table)
    known = all(f.feature.position is None or f.feature.name in names for f in factors)
    if factors and known and finding.pvalue <= alpha:
        return factors
    return smooth_factors(subject, [name for name in finding.features if name in names])


def _along_prediction(subject: Diagnosis, alpha: float) -> GapDisplay | EffectDisplay:
    """The predictions as they stand, unless the verdict is about a fit with precision weights."""
    if subject.for_picture_of(subject.best) is subject:
        return GapDisplay.from_subject(subject, (), None, alpha)
    return EffectDisplay.from_subject(subject, [], None, alpha)


def _over_time(subject: Diagnosis, alpha: float) -> list[EffectDisplay]:
    """The residuals of a series."""
    table, positions = searched_columns(subject.best, subject.settings.covariates)
    features = [Feature.of(table, j, column_names(table)[j]) for j in positions[-50:]]
    bases = [Transform(f) for f in features if f.role == "time"]
    return [EffectDisplay.from_subject(subject, [basis], None, alpha) for basis in bases]


def _of_finding(report: Any, finding: Finding) -> list[Any]:
    subject, alpha = report._subject, report.alpha
    if finding.kind == "time" and subject.model.kind.in_risk_sets:
        return [TimeVaryingEffectDisplay.from_subject(subject, finding.features[0], alpha)]
    if finding.kind == "spatial":  # of a stored report
        return [GapDisplay.from_subject(subject, finding.features, None, alpha)]
    if finding.kind == "serial" and not finding.features:
        sample = subject.model.sample.with_time(subject.model.sample.positions)
        return _over_time(replace(subject, model=replace(subject.model, sample=sample)), alpha)
    return [EffectDisplay.from_subject(*report._shown_by(finding), alpha)]  # type: ignore[call-arg]


def panels_for(report: Any) -> list[tuple[int | None, Any]]:
    """A picture of each finding, after that finding's place in the list. Where that makes under
    two, the residuals along the prediction or over time, and the evidence for the verdict.
    """
    subject, result, alpha = report._subject, report.result, report.alpha
    if result.null_distribution is None:
        return []
    regions = [f.region for f in report.findings if f.region]
    panels: list[Any] = [(None, RegionDisplay(regions, alpha))] * (len(regions) > 2)
    panels += [(k, own) for k, f in enumerate(report.findings) for own in _of_finding(report, f)]
    if not panels:
        others = _along_prediction(subject, alpha), *_over_time(subject, alpha)
        panels = [(None, own) for own in others]
    if len(panels) < _PANELS and len(subject.model.outputs) > 2 and subject.by_quantile:
        panels.append((None, QuantileEvidenceDisplay.from_result(subject.by_quantile, alpha)))
    return panels + [(None, NullDistributionDisplay(result, alpha))] * (len(panels) < 2)


def draw_panels(panels: Sequence[Any], heading: str) -> Any:
    """Displays in rows of three, or four in a square."""
    n_columns = 2 if len(panels) == _PANELS else min(max(len(panels), 1), 3)
    n_rows = max(-(-len(panels) // n_columns), 1)
    size = PANEL_SIZE[0] * max(n_columns, 2), 0.6 + PANEL_SIZE[1] * n_rows
    figure = pyplot().figure(figsize=size, layout="constrained")
    figure.suptitle(plain(heading), x=0.01, ha="left", fontsize="medium")
    # Each panel is laid out alone, so that long labels in one do not squeeze its neighbours.
    for panel, part in zip(
        panels, figure.subfigures(n_rows, n_columns, squeeze=False).flat, strict=False
    ):
        panel.plot(ax=part.add_subplot())
    return figure
