"""What the reports share: their lines, and their forms as text, data, a figure and a page."""

import textwrap
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..fitted import FittedModel
from ..result import SpecificationResult
from ..search import RowDependence
from . import html
from .html import Section
from .page import draw_panels
from .words import Finding, in_own_names, outcome_name, percent

_SHOWN, _WIDTH, _MARGIN = 4, 96, 10


def record(value: Any) -> Any:
    """As the types of JSON, which has no infinity."""
    if is_dataclass(value):
        value = {f.name: getattr(value, f.name) for f in fields(value) if f.repr}
    if isinstance(value, dict):
        return {str(key): record(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [record(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


class Report:
    """A verdict and its findings."""

    result: SpecificationResult
    alpha: float
    findings: list[Finding]
    dependence: RowDependence | None

    @property
    def _model(self) -> FittedModel | None:
        raise NotImplementedError

    def _title(self) -> str:
        raise NotImplementedError

    def _sections(self) -> list[Section]:
        """Those with no text are left out."""
        raise NotImplementedError

    def _panels(self) -> list[Any]:
        raise NotImplementedError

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

    def _verdict_line(self) -> str:
        if (model := self._model) is None or self.result.null_distribution is None:
            return self.verdict
        level = f", at level {self.alpha:g}" * (self.alpha != 0.05)
        start = (
            f"{'Rejected' if self.rejected else 'Not rejected'} (p = {self.pvalue:.3g}{level}): "
        )
        what = in_own_names(model.subject, model).rstrip(",")
        fault = f"{'the predictions miss' if model.is_black_box else 'the form misses'} {what}"
        if "overall" in model.statistics:
            fault = "the intervals miss their coverage, overall or for some rows"
        return f"{start}{'' if self.rejected else 'no sign that '}{fault}."

    @property
    def _has_only_a_lead(self) -> bool:
        return all(finding.pvalue > self.alpha for finding in self.findings)

    def _finding_lines(self) -> list[Section]:
        def figures(finding: Finding) -> str:
            gain = "" if finding.gain is None else f", gain {percent(finding.gain)}"
            return f"(p = {finding.pvalue:.3g}{gain})"

        lines = [(finding.description, figures(finding)) for finding in self.findings]
        if not self._has_only_a_lead:
            return [("Wrong", lines)]
        return [
            ("Lead", f"No one fault stands out. The best lead: {' '.join(each)}.")
            for each in lines[:1]
        ]

    def _rows_line(self) -> str:
        found = self.dependence
        if not found or found.declared or any(f.kind == "cluster" for f in self.findings):
            return ""
        if self.result.null_distribution is None:  # an exact fit leaves only rounding errors
            return ""
        allowed = "The verdict allows for that. " * (found.kind == "serial")
        text = f"{found.description}. {allowed}Declare it with {found.argument}."
        return text[0].upper() + text[1:]

    @property
    def _listed(self) -> list[Finding]:
        """Those that are printed. One more would take the line that says so."""
        return self.findings[: _SHOWN + (len(self.findings) == _SHOWN + 1)]

    def _advice(self, findings: list[Finding]) -> list[str]:
        return [finding.suggestion for finding in findings]

    def _next_line(self) -> str:
        pieces = list(dict.fromkeys(self._advice(self._listed)))
        # An alternative that several pieces share is given after the last of them.
        parts = [piece.partition(", or ") for piece in pieces]
        last = {other: k for k, (_, _, other) in enumerate(parts)}
        pieces = [pieces[k] if last[other] == k else own for k, (own, _, other) in enumerate(parts)]
        added = [piece for piece in pieces if piece.startswith("adding ") and ", " not in piece]
        together = "adding " + ", ".join(piece.removeprefix("adding ") for piece in added)
        advice = "; ".join(dict.fromkeys(together if piece in added else piece for piece in pieces))
        return advice and f"Try {advice}."

    def _lines(self) -> list[Section]:
        return [(heading, text) for heading, text in self._sections() if text]

    def __repr__(self) -> str:
        def wrapped(start: str, text: str) -> list[str]:
            options: Any = dict(initial_indent=start, subsequent_indent=" " * len(start))
            return textwrap.wrap(text, _WIDTH, break_on_hyphens=False, **options)

        lines, n_listed = [self._title()], len(self._listed)
        for heading, text in self._lines():
            if isinstance(text, str):
                text = text.strip().replace("(p = ", "(p\0=\0")  # so that it is not broken
                lines += wrapped(f"{heading:<{_MARGIN}}", text)
                continue
            for rank, (what, figures) in enumerate(text[:n_listed], 1):
                start = f"{heading * (rank == 1):<{_MARGIN}}{rank}. "
                lines += wrapped(start, f"{what} {figures.replace(' ', chr(0))}")
            if text[n_listed:]:
                lines.append(f"{'':{_MARGIN}}and {len(text) - n_listed} more in .findings")
        return "\n".join(lines).replace(chr(0), " ")

    def _repr_html_(self) -> str:
        return html.fragment(self._title(), self._lines())

    def plot(self) -> Any:
        """Draw the report on one page.

        Returns
        -------
        matplotlib.figure.Figure
        """
        lines = (textwrap.fill(text, 120) for text in (self._title(), self._verdict_line()))
        return draw_panels(self._panels(), "\n".join(lines))

    def to_html(self, path: Any = None) -> str:
        """One self-contained page, with the pictures if matplotlib is installed.

        Parameters
        ----------
        path : str or path, default=None
            A file to write it to as well.
        """
        page = html.page(self._title(), self._lines(), self._panels)
        if path is not None:
            Path(path).write_text(page, encoding="utf-8")
        return page

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, which ``json.dumps`` takes."""
        names = "verdict rejected pvalue alpha null_hypothesis findings dependence"
        own = {"title": self._title(), "n_samples": self.result.n_samples}
        own["outcome"] = self._model and outcome_name(self._model)
        return record(own | {name: getattr(self, name) for name in names.split()})

    def to_table(self) -> dict[str, list[Any]]:
        """The findings by column, as ``pandas.DataFrame`` and ``polars.DataFrame`` take them.

        If some are regions, there are columns for their rules and their figures too.
        """
        names = [f.name for f in fields(Finding) if f.repr]
        table = {name: [getattr(one, name) for one in self.findings] for name in names}
        if any(regions := [finding.region for finding in self.findings]):
            for name in ("rule", "share", "predicted", "observed", "bias"):
                table[name] = [region and getattr(region, name) for region in regions]
        return table

    def to_frame(self) -> Any:
        """The findings as a pandas frame, one row each. A black box's findings are its regions."""
        import pandas

        return pandas.DataFrame(self.to_table())
