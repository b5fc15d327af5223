"""The parts of a page. Everything of the user's is escaped here."""

import base64
import io
from collections.abc import Sequence
from datetime import date
from html import escape
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from .displays.base import pyplot
from .panels import PANEL_SIZE

# Every rule is scoped, and none sets a colour but grey, so a notebook keeps its own theme.
_STYLE = """.gof { max-width: 62em; line-height: 1.5; overflow-wrap: anywhere }
.gof h1 { font-size: 1.35em; line-height: 1.3; margin: 0 0 .8em }
.gof h2 { font-size: 1.15em; margin: 1.8em 0 .6em; border-bottom: 1px solid #8886 }
.gof h3 { font-size: 1em; margin: 0 0 .3em } .gof p { margin: .5em 0 }
.gof dl { display: flex; flex-wrap: wrap; gap: .1em 1em; margin: 0 0 .5em; padding: 0 }
.gof dt { flex: 0 0 5.5em; font-weight: bold; float: none; width: auto }
.gof dd { flex: 1 1 20em; min-width: 0; margin: 0; padding: 0; float: none; width: auto }
.gof ol { margin: 0; padding-left: 1.4em } .gof small { opacity: .75; white-space: nowrap }
.gof .beside { display: grid; gap: 1em 2em; margin: 1em 0; align-items: center;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 21em), 1fr)) }
.gof .wide { overflow-x: auto } .gof table { border-collapse: collapse; margin: .5em 0 }
.gof th, .gof td { text-align: left; padding: .1em 1.2em .1em 0; overflow-wrap: normal;
  font-variant-numeric: tabular-nums }
.gof th { border-bottom: 1px solid } .gof tr + tr td { border-top: 1px solid #8883 }
.gof .figures :is(th, td):not(:first-child) { text-align: right; white-space: nowrap }
.gof :is(th, td):last-child { padding-right: 0 }
.gof img { width: 100%; max-width: 32em; height: auto }"""
_PAGE_STYLE = """.gof-page { font-family: system-ui, sans-serif; max-width: 60em;
  margin: 1.5em auto; padding: 0 .75em }
.gof-page footer { margin-top: 2em; font-size: .85em; opacity: .75 }
@media screen and (prefers-color-scheme: dark) {
  .gof-page img { filter: invert(.93) hue-rotate(180deg) } }
@media (max-width: 30em) { .gof table { font-size: .85em } }
@page { margin: 15mm }
@media print { :root { color-scheme: light } .gof-page { font-size: 9.5pt; margin: 0 }
  .gof .beside, .gof tr, .gof dl { break-inside: avoid } .gof .wide { overflow: visible }
  .gof :is(h2, h2 + p) { break-after: avoid } }"""

#: A heading, and a sentence or else a list of (finding, figures).
Section = tuple[str, str | list[tuple[str, str]]]


def text(words: str, tag: str = "p") -> str:
    """A paragraph, or a heading. No words give nothing."""
    return words and f"<{tag}>{escape(words)}</{tag}>"


def lines(sections: Sequence[Section]) -> str:
    """Those of a printed report."""
    parts = []
    for heading, said in sections:
        if isinstance(said, str):
            body = escape(said)
        else:
            items = (f"<li>{escape(a)} <small>{escape(b)}</small></li>" for a, b in said)
            body = f"<ol>{''.join(items)}</ol>"
        parts.append(f"<dl><dt>{heading}</dt><dd>{body}</dd></dl>")
    return "".join(parts)


def table(rows: Sequence[Sequence[str]], figures: bool = False) -> str:
    """The first row is the header. ``figures`` says that all columns but the first are numbers."""
    cells = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for row, tag in zip(rows, ["th", *["td"] * len(rows)], strict=False)
    )
    kind = "wide figures" if figures else "wide"
    return f'<div class="{kind}"><table><tr>{"</tr><tr>".join(cells)}</tr></table></div>'


def picture(panel: Any, title: str | None = None) -> str:
    """A display as an image in the file itself."""
    if not find_spec("matplotlib"):
        return text("This picture needs matplotlib: pip install matplotlib.")
    figure, ax = pyplot().subplots(figsize=PANEL_SIZE, layout="constrained")
    panel.plot(ax=ax)
    ax.title.set_text(title or ax.get_title())
    figure.savefig(stream := io.BytesIO(), format="png", dpi=160, metadata={"Software": None})
    pyplot().close(figure)
    data = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="{escape(ax.get_title())}" src="data:image/png;base64,{data}">'


def beside(*parts: str) -> str:
    """Side by side on a desk or on paper, and stacked on a phone."""
    return f'<div class="beside"><div>{"</div><div>".join(parts)}</div></div>' * bool(parts)


def fragment(title: str, body: str) -> str:
    """What a notebook shows."""
    return f'<div class="gof"><style>{_STYLE}</style>{text(title, "h1")}{body}</div>'


def page(title: str, body: str, path: Any) -> str:
    """One file that needs no other, which is also written to ``path`` if that is given."""
    versions = " and ".join(f"{name} {version(name)}" for name in ("sklearn_gof", "scikit-learn"))
    footer = text(f"Written on {date.today().isoformat()} with {versions}.", "footer")
    whole = (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{_PAGE_STYLE}</style></head>"
        f'<body><main class="gof-page">{fragment(title, body)}{footer}</main></body></html>'
    )
    if path is not None:
        Path(path).write_text(whole, encoding="utf-8")
    return whole
