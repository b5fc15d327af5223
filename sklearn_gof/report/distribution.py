"""What a check of the whole distribution found."""

from dataclasses import dataclass, field
from typing import Any

from ..core.inputs import is_whole
from ..core.result import SpecificationResult
from ..diagnosis.dependent_rows import RowDependence
from ..diagnosis.diagnosis import Diagnosis
from ..distribution.statistic import DistributionCheck
from .displays import NullDistributionDisplay, QuantileResidualDisplay, RootogramDisplay
from .layout import Report, Section, record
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
    _subject: Diagnosis | None = field(repr=False)
    dependence: RowDependence | None = None
    _family: str = field(default="auto", repr=False)

    @property
    def family(self) -> str | None:
        """The family that was tested. None is the model's own distribution."""
        return self.result.details.get("family")

    def _title(self) -> str:
        rows = "held-out rows" if self._model and self._model.held_out is not None else "rows"
        return f"Distribution check of {self._name} on {self.result.n_samples:,} {rows}"

    def _sections(self) -> list[Section]:
        mean = (
            f"The mean is wrong{' too' * self.rejected} (p = {self.mean_result.pvalue:.3g}), and "
            "that can pass for overdispersion. Repair it first: check_specification says where."
        )
        parameters = self.result.details.get("parameters", {})
        fitted = " and ".join(f"{name} {value:.3g}" for name, value in parameters.items())
        tested = not self.rejected and self.result.null_distribution is not None
        return [
            ("Verdict", self._verdict_line() + " That does not show that it is right." * tested),
            ("Mean", mean if self.mean_result.pvalue <= self.alpha else ""),
            *self._finding_lines(),
            ("Fitted", fitted and f"With {fitted}."),
            ("Rows", self._rows_line()),
            ("Next", self._next_line()),
        ]

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, which ``json.dumps`` takes."""
        own = {"family": self.family, "mean_pvalue": self.mean_result.pvalue}
        return super().to_dict() | record(own)

    def _panels(self) -> list[tuple[int | None, Any]]:
        if self._subject is None:
            return []
        check = DistributionCheck.of(self._subject.model, self._subject.settings, self._family)
        counts = [RootogramDisplay.from_law(check, self.alpha)] if is_whole(check.y) else []
        panels = [*counts, QuantileResidualDisplay.from_law(check, self.alpha)]
        others = [NullDistributionDisplay(self.result, self.alpha)] * (not counts)
        return [(None, panel) for panel in (*panels, *others)]
