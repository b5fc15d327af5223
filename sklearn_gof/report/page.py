"""The report's one-page figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..inputs import column_names
from ..result import SpecificationResult
from ..search import Diagnosis, Region
from .displays import (
    CumulativeResidualDisplay,
    GapDisplay,
    NullDistributionDisplay,
    PropensityBalanceDisplay,
    QuantileEvidenceDisplay,
    RegionDisplay,
    TimeVaryingEffectDisplay,
)
from .displays.base import plain, pyplot, short
from .words import Finding

_BARS, _PANELS = 6, 4
_TOO_SMALL_TO_SEE = 0.15


def draw_page(
    diagnosis: Diagnosis,
    result: SpecificationResult,
    findings: list[Finding],
    regions: list[Region],
    alpha: float,
    heading: str,
) -> Any:
    """Four panels: where the model is wrong, in the units of y, and then the evidence."""
    if result.null_distribution is None:
        return draw_panels([], heading)
    model, details, level = diagnosis.model, result.details, None
    names, by_quantile = column_names(model.sample.columns), "quantile" in model.statistics
    if by_quantile:  # the searched quantile nearest that with the most evidence
        searched = model.at_few_outputs().outputs
        worst = details["quantiles"][details["level_pvalues"].argmin()]
        level = min(searched, key=lambda each: abs(each - worst))
    places = [tuple(name for name in f.features if name in names)[:2] for f in findings]
    panels: list[Any] = [RegionDisplay(regions, alpha)] if regions else []
    timed = {f.features for f in findings if f.kind == "time" and model.scanner == "hazards"}
    for place in list(dict.fromkeys([*places, ()]))[:2]:
        if place in timed:
            panels.append(TimeVaryingEffectDisplay.from_subject(diagnosis, place[0], alpha))
            continue
        panels.append(gap := GapDisplay.from_subject(diagnosis, place, level, alpha))
        known = gap.predicted[np.isfinite(gap.predicted)]
        largest = np.nanmax(np.abs(gap.observed - gap.predicted), initial=0)
        gap.difference = bool(known.size and largest < _TOO_SMALL_TO_SEE * np.ptp(known))
    if findings and not model.is_black_box:
        panels.append(_FindingBars(findings))
    if by_quantile and len(model.outputs) > 1:
        panels.append(QuantileEvidenceDisplay.from_result(result, alpha))
    panels.append(NullDistributionDisplay(result, alpha))
    if len(panels) < _PANELS and "overall" not in model.statistics:
        panels.append(CumulativeResidualDisplay.from_subject(diagnosis, None, level, alpha))
        if model.is_binary:
            panels.append(PropensityBalanceDisplay.from_subject(diagnosis))
    return draw_panels(panels[:_PANELS], heading)


def draw_panels(panels: Sequence[Any], heading: str) -> Any:
    """Displays in a row, or four in a square."""
    n_rows, n_columns = (2, 2) if len(panels) == _PANELS else (1, max(len(panels), 1))
    size = max(11, 4.6 * n_columns), 1 + 3.5 * n_rows
    figure = pyplot().figure(figsize=size, layout="constrained")
    figure.suptitle(plain(heading), x=0.01, ha="left")
    # Each panel is laid out alone, so that long labels in one do not squeeze its neighbours.
    for panel, part in zip(
        panels, figure.subfigures(n_rows, n_columns, squeeze=False).flat, strict=False
    ):
        panel.plot(ax=part.add_subplot())
    return figure


class _FindingBars:
    def __init__(self, findings: list[Finding]) -> None:
        self.findings = findings[:_BARS]

    def plot(self, ax: Any) -> None:
        findings = self.findings
        labels = [" × ".join(short(name, 18) for name in f.features) or "link" for f in findings]
        gains = findings[0].gain is not None  # release 0.1 stored none
        sizes = [f.statistic if f.gain is None else 100 * f.gain for f in findings]
        bars = ax.barh(range(len(labels)), sizes, tick_label=labels)
        ax.bar_label(bars, [f"p = {f.pvalue:.3g}" for f in findings], padding=3)
        ax.set(title="Findings", xlabel="% of the loss that each would remove" if gains else "|t|")
        ax.set_ylim(max(len(labels), 4) - 0.4, -0.6)
        ax.margins(x=0.35)
