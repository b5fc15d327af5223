"""The report's one-page figure."""

from typing import Any

from ..inputs import column_names, read_column
from ..result import SpecificationResult
from .displays import (
    CumulativeResidualDisplay,
    NullDistributionDisplay,
    PropensityBalanceDisplay,
    QuantileEvidenceDisplay,
)
from .displays.base import plain, pyplot
from .findings import Finding
from .subject import Subject

_BARS = 8


def draw_page(
    subject: Subject,
    result: SpecificationResult,
    findings: list[Finding],
    alpha: float,
    heading: str,
) -> Any:
    """Up to four panels: the verdict, the findings, and the residuals that show them best."""
    moments, X = subject.moments, subject.sample.X
    panels: list[Any] = []
    if result.null_distribution is not None:
        names = column_names(X)
        suspects = dict.fromkeys(f.features[0] for f in findings if len(f.features) == 1)
        columns = [
            n for n in suspects if n in names and not read_column(X, names.index(n)).categorical
        ]
        panels = [NullDistributionDisplay(result, alpha)]
        panels += [_FindingBars(findings)] if findings else []
        level = None
        if "quantiles" in result.details:  # the level with the most evidence
            level = result.details["quantiles"][result.details["level_pvalues"].argmin()].round(9)
        for feature in [*columns[:1], None]:
            panels.append(CumulativeResidualDisplay.from_subject(subject, feature, level, alpha))
        if len(result.details.get("quantiles", ())) > 1:
            panels.insert(1, QuantileEvidenceDisplay.from_result(result, alpha))
        elif moments.classes is not None and moments.classes.size == 2:
            panels.append(PropensityBalanceDisplay.from_subject(subject))
    panels = panels[:4]
    n_rows, n_columns = (2, 2) if len(panels) == 4 else (1, max(len(panels), 1))
    figure = pyplot().figure(
        figsize=(max(10, 4.6 * n_columns), 1 + 3.2 * n_rows), layout="constrained"
    )
    figure.suptitle(plain(heading), x=0.01, ha="left")
    for number, panel in enumerate(panels, 1):
        panel.plot(ax=figure.add_subplot(n_rows, n_columns, number))
    return figure


class _FindingBars:
    def __init__(self, findings: list[Finding]) -> None:
        self.findings = findings[:_BARS]

    def plot(self, ax: Any) -> None:
        labels = [plain(f"{' × '.join(f.features) or 'link'} ({f.kind})") for f in self.findings]
        bars = ax.barh(range(len(labels)), [f.statistic for f in self.findings], tick_label=labels)
        ax.bar_label(bars, [f"p = {f.pvalue:.3g}" for f in self.findings], padding=3)
        ax.set(title="Where", xlabel="|t|", ylim=(max(len(labels), 4) - 0.4, -0.6))
        ax.margins(x=0.35)
