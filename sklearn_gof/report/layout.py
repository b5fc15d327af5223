"""A report's lines, as text and as HTML. Everything of the user's is escaped here."""

import base64
import io
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import fields
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ..result import SpecificationResult
from ..search import RowDependence
from .displays.base import pyplot
from .words import Finding

_SHOWN, _WIDTH, _MARGIN = 5, 88, 10
_STYLE = """body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 62em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h4 { font-size: 1.4em; margin: 0 } img { max-width: 100%; margin-top: 1em }
table { border-collapse: collapse; width: 100%; margin: 1em 0 }
th, td { text-align: left; padding: .3em .6em; border-bottom: 1px solid #ddd; vertical-align: top;
  overflow-wrap: break-word }"""


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of text."""
    lines = [("th", header), *(("td", row) for row in rows)]
    cells = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in lines)
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"


class Report:
    """What the reports share. The findings are listed under the section "Where"."""

    result: SpecificationResult
    alpha: float
    findings: list[Finding]
    dependence: RowDependence | None

    def _title(self) -> str:
        raise NotImplementedError

    def _sections(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def _tables(self) -> list[str]:
        return []

    def plot(self) -> Any:
        """Draw the report on one page."""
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

    def _opening(self) -> list[tuple[str, str]]:
        null, found = self.null_hypothesis, self.dependence
        lines = [("Verdict", self.verdict), ("Tested", f"{null[0].upper()}{null[1:]}.")]
        if found and not found.declared and not any(f.kind == "cluster" for f in self.findings):
            allowed = "The verdict allows for that. " * (found.kind == "serial")
            text = f"{found.description}. {allowed}Declare it with {found.argument}."
            lines.append(("Rows", text[0].upper() + text[1:]))
        return lines

    def __repr__(self) -> str:
        def wrapped(start: str, text: str) -> list[str]:
            options: Any = dict(initial_indent=start, subsequent_indent=" " * len(start))
            return textwrap.wrap(text, _WIDTH, break_on_hyphens=False, **options)

        lines = [self._title(), ""]
        for heading, text in self._sections():
            lines += wrapped(f"{heading:<{_MARGIN}}", text)
            for rank, finding in enumerate(self.findings[:_SHOWN] if heading == "Where" else (), 1):
                gain = "" if finding.gain is None else f", gain {finding.gain:.1%}"
                figures = f"(p = {finding.pvalue:.3g}{gain})".replace(" ", "\0")
                lines += wrapped(f"{rank:>{_MARGIN + 1}}. ", f"{finding.description} {figures}")
                lines += wrapped(" " * (_MARGIN + 3), f"try {finding.suggestion}")
            if heading == "Where" and len(self.findings) > _SHOWN:
                lines.append(f"{'':{_MARGIN}}and {len(self.findings) - _SHOWN} more in .findings")
        return "\n".join(lines).replace("\0", " ")

    def _repr_html_(self) -> str:
        parts = [f"<h4>{escape(self._title())}</h4>"]
        for heading, text in self._sections():
            parts.append(f"<p><b>{heading}.</b> {escape(text)}</p>")
            if heading == "Where":
                rows = (
                    (
                        f.description,
                        f"{f.pvalue:.3g}",
                        "" if f.gain is None else f"{f.gain:.1%}",
                        f.suggestion,
                    )
                    for f in self.findings
                )
                parts.append(html_table(("finding", "p-value", "gain", "try"), rows))
        return "<div>" + "".join([*parts, *self._tables()]) + "</div>"

    def to_html(self, path: Any = None) -> str:
        """One self-contained page, with the pictures if matplotlib is installed.

        Parameters
        ----------
        path : str or path, default=None
            A file to write it to as well.
        """
        picture = "<p>The pictures need matplotlib: pip install matplotlib.</p>"
        if find_spec("matplotlib"):
            figure, stream = self.plot(), io.BytesIO()
            figure.savefig(stream, format="png", dpi=130, metadata={"Software": None})
            pyplot().close(figure)
            titles = escape("; ".join(ax.get_title() for ax in figure.axes))
            data = base64.b64encode(stream.getvalue()).decode()
            picture = f'<img alt="{titles}" src="data:image/png;base64,{data}">'
        page = (
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{escape(self._title())}</title><style>{_STYLE}</style></head>"
            f"<body>{self._repr_html_()}{picture}</body></html>"
        )
        if path is not None:
            Path(path).write_text(page, encoding="utf-8")
        return page

    def to_table(self) -> dict[str, list[Any]]:
        """The findings by column, as ``pandas.DataFrame`` and ``polars.DataFrame`` take them."""
        return {
            f.name: [getattr(one, f.name) for one in self.findings]
            for f in fields(Finding)
            if f.repr
        }

    def to_frame(self) -> Any:
        """The findings as a pandas frame."""
        import pandas

        return pandas.DataFrame(self.to_table())
