"""What a check of the whole distribution found."""

from dataclasses import dataclass, field
from typing import Any

from ..inputs import is_whole
from ..result import SpecificationResult
from ..search import RowDependence
from ..statistics import DistributionCheck
from .displays import NullDistributionDisplay, QuantileResidualDisplay, RootogramDisplay
from .layout import Report
from .page import draw_panels
from .words import Finding


@dataclass(frozen=True, repr=False, eq=False)
class DistributionReport(Report):
    """What :func:`check_distribution` found.

    Attributes
    ----------
    result : SpecificationResult
        The test behind the verdict.
    alpha : float
    findings : list of Finding
        The largest first. Empty unless the distribution is rejected.
    mean_result : SpecificationResult
        The omnibus test of the mean alone, on at most 50,000 of the rows.
    dependence : RowDependence or None
    """

    result: SpecificationResult
    alpha: float
    findings: list[Finding]
    mean_result: SpecificationResult
    _name: str = field(repr=False)
    _posed: DistributionCheck | None = field(repr=False)  # stored reports fix this name
    dependence: RowDependence | None = None

    @property
    def family(self) -> str | None:
        """The family that was tested. None is the model's own distribution."""
        return self._posed.family if self._posed else None

    def _title(self) -> str:
        rows = "held-out rows" if self._posed and self._posed.model.is_black_box else "rows"
        return f"Distribution check of {self._name} on {self.result.n_samples:,} {rows}"

    def _sections(self) -> list[tuple[str, str]]:
        sections = self._opening()
        if self.mean_result.pvalue <= self.alpha:
            text = (
                f"The mean is wrong{' too' * self.rejected} (p = {self.mean_result.pvalue:.3g}), "
                "and that can pass for overdispersion. Repair it first: check_specification says "
                "where."
            )
            sections.insert(1, ("Mean", text))
        if parameters := self._posed and self._posed.parameters:
            sections.append(
                (
                    "Fitted",
                    "With " + " and ".join(f"{k} {v:.3g}" for k, v in parameters.items()) + ".",
                )
            )
        if self.findings:
            lead = "" if self.findings[0].pvalue <= self.alpha else "This is only the best lead. "
            sections.append(
                ("Where", f"{lead}P-values are adjusted for trying every kind of fault.")
            )
        return sections

    def plot(self) -> Any:
        """Draw the report on one page.

        Returns
        -------
        matplotlib.figure.Figure
        """
        panels: list[Any] = []
        if (check := self._posed) is not None:
            if is_whole(check.y):
                panels.append(RootogramDisplay.from_law(check, self.alpha))
            panels.append(QuantileResidualDisplay.from_law(check, self.alpha))
            panels.append(NullDistributionDisplay(self.result, self.alpha))
        return draw_panels(panels, f"{self._title()}\n{self.verdict}")
