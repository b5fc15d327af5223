"""What the reports share: their lines, and their forms as text, data, a figure and a page."""

import textwrap
from collections.abc import Sequence
from copy import copy
from dataclasses import fields, is_dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..core.fitted import FittedModel, ModelSource
from ..core.result import SpecificationResult
from ..core.weighting import Arm
from ..diagnosis.dependent_rows import RowDependence
from ..diagnosis.diagnosis import Diagnosis
from ..storage import Stored
from . import html
from .displays.base import Display
from .html import Section
from .page import MeasuredFit, Page, body_of, facts_of
from .panels import draw_panels
from .words import Finding, in_own_names, outcome_name, percent

_SHOWN, _WIDTH, _MARGIN = 4, 96, 10
_R = TypeVar("_R", bound="Report")


def record(value: Any) -> Any:
    """As the types of JSON, which has no infinity."""
    if is_dataclass(value):
        value = {f.name: getattr(value, f.name) for f in fields(value) if f.repr}
    value = value._asdict() if isinstance(value, Arm) else value
    if isinstance(value, dict):
        return {str(key): record(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [record(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def as_lines(title: str, sections: Sequence[Section], n_listed: int) -> str:
    """A report as text, with so many of its findings."""

    def wrapped(start: str, text: str) -> list[str]:
        options: Any = dict(initial_indent=start, subsequent_indent=" " * len(start))
        return textwrap.wrap(text, _WIDTH, break_on_hyphens=False, **options)

    lines = wrapped("", title)
    for heading, text in sections:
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


class Report(Stored):
    """A verdict and its findings.

    What it works out on demand comes from its ``_subject``. A stored report has instead the
    ``_source`` of that, and reads the model again when it is first needed; or else, with no rows,
    only its ``_page``.
    """

    result: SpecificationResult
    alpha: float
    findings: list[Finding]
    dependence: RowDependence | None
    _subject: Any

    #: The ``family`` argument, if the check was of the distribution.
    _family: str | None = None

    def __getattr__(self, name: str) -> Any:
        if name != "_subject":
            raise AttributeError(f"A report has no attribute {name!r}.")
        if "_page" in vars(self):
            raise ValueError(
                "This report was stored without its rows, so it has its figures and pictures and "
                "can work out nothing new. Run the check again on the rows."
            )
        own = vars(self)
        subject = Diagnosis(own["_source"].read(), own["_settings"], own.get("_searched"))
        return own.setdefault(name, subject)

    def __getstate__(self) -> dict[str, Any]:
        if "_page" in vars(self) or self._subject is None:
            return dict(vars(self))
        model, settings = self._subject.model, self._subject.settings
        if (source := ModelSource.of(model, settings.covariates, self._family)) is None:
            return self._state_without_rows()
        return self._own_state() | {"_source": source, "_settings": settings}

    def _own_state(self) -> dict[str, Any]:
        """Its fields, and the figures that have been worked out."""
        rows = "_subject", "_allowed", "_source", "_settings", "_searched", "_without_rows"
        return {name: value for name, value in vars(self).items() if name not in rows}

    def _state_without_rows(self) -> dict[str, Any]:
        page = self._whole_page()
        panels = [panel._without_rows() for panel in page.panels]
        return self._own_state() | {"_page": replace(page, panels=panels)}

    @cached_property
    def _without_rows(self: _R) -> _R:
        report = object.__new__(type(self))
        vars(report).update(vars(self) if "_page" in vars(self) else self._state_without_rows())
        return report

    def _text(self) -> Page:
        if "_page" in vars(self):
            return vars(self)["_page"]
        lines = [(heading, text) for heading, text in self._sections() if text]
        outcome = None if self._model is None else outcome_name(self._model)
        return Page(self._title(), self._verdict_line(), lines, outcome)

    def _pictures(self) -> list[Display]:
        if "_page" in vars(self):
            return list(map(copy, self._text().panels))
        return [panel for _, panel in self._panels()]

    def _whole_page(self) -> Page:
        """The text, with the pictures and the figures that only the page has."""
        if "_page" in vars(self) or (model := self._model) is None:
            return replace(self._text(), panels=self._pictures())
        owned, covariates = self._panels(), self._subject.settings.covariates
        return replace(
            self._text(),
            panels=[panel for _, panel in owned],
            owners=[owner for owner, _ in owned],
            facts=facts_of(model, covariates, self.result, self.alpha),
            fit=self._fit(),
        )

    def _fit(self) -> MeasuredFit | None:
        return None

    @property
    def _model(self) -> FittedModel | None:
        return self._subject and self._subject.model

    def _title(self) -> str:
        raise NotImplementedError

    def _sections(self) -> list[Section]:
        """Those with no text are left out."""
        raise NotImplementedError

    def _panels(self) -> list[tuple[int | None, Any]]:
        """Each after the place of the finding that it shows, if it shows one."""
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
        if model.kind.has_nominal_rate:
            fault = "the intervals miss their coverage, overall or for some rows"
            return f"{start}{'' if self.rejected else 'no sign that '}{fault}."
        if not self.rejected:
            own = "the predictions of" if model.is_black_box else "the model's form for"
            return f"{start}no sign of a fault in {own} {what}."
        own = "the predictions do" if model.is_black_box else "the model's form does"
        return f"{start}{own} not fit {what}."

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
        if (
            not found
            or found.declared
            or any(f.description == found.description for f in self.findings)
        ):
            return ""
        if self.result.null_distribution is None:  # an exact fit leaves only rounding errors
            return ""
        allowed = "The verdict allows for that. " * (
            found.kind == "serial" and found.column is not None
        )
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

    def __repr__(self) -> str:
        page = self._text()
        return as_lines(page.title, page.lines, len(self._listed))

    def _repr_html_(self) -> str:
        page = self._text()
        return html.fragment(page.title, html.lines(page.lines))

    def plot(self) -> Any:
        """Draw the report on one page.

        Returns
        -------
        matplotlib.figure.Figure
        """
        page = self._text()
        lines = (textwrap.fill(text, 120) for text in (page.title, page.verdict))
        return draw_panels(self._pictures(), "\n".join(lines))

    def to_html(self, path: Any = None) -> str:
        """One self-contained page, with the pictures if matplotlib is installed.

        Parameters
        ----------
        path : str or path, default=None
            A file to write it to as well.
        """
        page = self._whole_page()
        return html.page(page.title, body_of(page, self.findings, self.alpha), path)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, which ``json.dumps`` takes."""
        names = "verdict rejected pvalue alpha null_hypothesis findings dependence"
        page = self._text()
        own = {"title": page.title, "n_samples": self.result.n_samples, "outcome": page.outcome}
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


def without_rows(report: _R) -> _R:
    """The report with all its figures and pictures worked out, and no rows."""
    return report._without_rows
