"""The report, as text, as HTML, as a table and as a page."""

import textwrap
from dataclasses import dataclass, field, fields
from html import escape
from typing import Any

from ..result import SpecificationResult
from .findings import Finding
from .page import draw_page
from .subject import Subject

_SHOWN = 5


@dataclass(frozen=True, repr=False, eq=False)
class SpecificationReport:
    """What :func:`check_specification` found.

    Attributes
    ----------
    result : SpecificationResult
        The test behind the verdict.
    alpha : float
    misfit : float
        An out-of-sample estimate of the root-mean-square gap between the true and the fitted
        mean. It counts only the gap that could be learnt, so it is a lower bound.
    misfit_standard_error : float
    misfit_interval : (float, float)
    misfit_unit : str
    findings : list of Finding
        Strongest first. Empty unless the model is rejected.
    search_complete : bool
        False if there were too many columns to search every column and pair.
    """

    result: SpecificationResult
    alpha: float
    misfit: float
    misfit_standard_error: float
    misfit_interval: tuple[float, float]
    misfit_unit: str
    findings: list[Finding]
    search_complete: bool
    _subject: Subject = field(repr=False)

    @property
    def pvalue(self) -> float:
        """The p-value of the verdict."""
        return self.result.pvalue

    @property
    def rejected(self) -> bool:
        """Whether the p-value is at most ``alpha``."""
        return self.pvalue <= self.alpha

    @property
    def null_hypothesis(self) -> str:
        """What was tested, in words."""
        return self.result.null_hypothesis

    @property
    def verdict(self) -> str:
        """The conclusion, in words."""
        evidence = f"p = {self.pvalue:.3g}, at level {self.alpha:g}"
        if self.rejected:
            return f"Rejected ({evidence})."
        if self.result.null_distribution is None:
            return (
                "Not tested: the model is saturated or fits exactly, so the data cannot judge it."
            )
        return f"Not rejected ({evidence}). This does not show that the model is right."

    def _title(self) -> str:
        name = self._subject.problem.claim.name
        rows = "rows" if self._subject.moments.parametric else "held-out rows"
        sketched = ", sketched" if self.result.computation == "sketch" else ""
        return f"Specification check of {name} on {self.result.n_samples:,} {rows}{sketched}"

    def _sections(self) -> list[tuple[str, str]]:
        low, high = self.misfit_interval
        misfit = (
            f"{self.misfit:.3g} in {self.misfit_unit} ({1 - self.alpha:.0%} interval {low:.2g} to "
            f"{high:.2g}): a lower bound on the root-mean-square gap between the model and "
            "the truth."
        )
        null = self.null_hypothesis
        sections = [
            ("Verdict", self.verdict),
            ("Tested", f"{null[0].upper()}{null[1:]}."),
            ("Misfit", misfit),
        ]
        if self.findings:
            clear = self.findings[0].pvalue <= self.alpha
            where = "" if clear else "No one place stands out; this is only the best lead. "
            where += "P-values are adjusted for the search"
            where += "." if self.search_complete else ", which covered only some of the columns."
            sections.append(("Where", where))
        return sections

    def __repr__(self) -> str:
        lines = [self._title(), ""]
        for heading, text in self._sections():
            lines += textwrap.wrap(
                text, 88, initial_indent=f"{heading:<9}", subsequent_indent=" " * 9
            )
        for rank, finding in enumerate(self.findings[:_SHOWN], 1):
            lines.append(f"{rank:>10}. {finding.description} (p = {finding.pvalue:.3g})")
            lines.append(f"{'':12}try {finding.suggestion}")
        if len(self.findings) > _SHOWN:
            lines.append(f"{'':9}and {len(self.findings) - _SHOWN} more in .findings")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        parts = [f"<h4>{escape(self._title())}</h4>"]
        parts += [f"<p><b>{heading}.</b> {escape(text)}</p>" for heading, text in self._sections()]
        if self.findings:
            parts.append("<table><tr><th>finding</th><th>p-value</th><th>try</th></tr>")
            for finding in self.findings:
                cells = finding.description, f"{finding.pvalue:.3g}", finding.suggestion
                parts.append(
                    "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>"
                )
            parts.append("</table>")
        return "<div>" + "".join(parts) + "</div>"

    def to_table(self) -> dict[str, list[Any]]:
        """The findings by column, as ``pandas.DataFrame`` and ``polars.DataFrame`` take them."""
        return {f.name: [getattr(one, f.name) for one in self.findings] for f in fields(Finding)}

    def to_frame(self) -> Any:
        """The findings as a pandas frame."""
        import pandas

        return pandas.DataFrame(self.to_table())

    def plot(self) -> Any:
        """Draw the report on one page.

        Returns
        -------
        matplotlib.figure.Figure
        """
        low, high = self.misfit_interval
        heading = (
            f"{self._title()}\n{self.verdict}\n"
            f"Misfit at least {self.misfit:.2g} ({low:.2g} to {high:.2g}) in {self.misfit_unit}"
        )
        return draw_page(self._subject, self.result, self.findings, self.alpha, heading)
