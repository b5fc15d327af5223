"""A report as HTML. Everything of the user's is escaped here."""

import base64
import io
from collections.abc import Sequence
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from .displays.base import pyplot
from .page import PANEL_SIZE

# Every rule is scoped, and none sets a colour, so a notebook keeps its own theme.
_STYLE = """.gof { max-width: 62em; line-height: 1.5; overflow-wrap: anywhere }
.gof h1 { font-size: 1.25em; margin: 0 0 .6em }
.gof dl { display: flex; flex-wrap: wrap; gap: .1em 1em; margin: 0 0 .5em; padding: 0 }
.gof dt { flex: 0 0 5.5em; font-weight: bold; float: none; width: auto }
.gof dd { flex: 1 1 20em; min-width: 0; margin: 0; padding: 0; float: none; width: auto }
.gof ol { margin: 0; padding-left: 1.4em } .gof small { opacity: .75; white-space: nowrap }
.gof figure { display: grid; gap: 1em; margin: 1.5em 0 0;
  grid-template-columns: repeat(auto-fit, minmax(min(100%, 24em), 1fr)) }
.gof .wide { overflow-x: auto } .gof table { border-collapse: collapse; margin: .5em 0 }
.gof th, .gof td { text-align: left; padding: .15em 1em .15em 0; overflow-wrap: normal }
.gof th { border-bottom: 1px solid }
.gof img { width: 100%; max-width: 32em; height: auto }"""
_PAGE_STYLE = """.gof-page { font-family: system-ui, sans-serif; max-width: 62em;
  margin: 1.5em auto; padding: 0 .5em }
@media (prefers-color-scheme: dark) { .gof-page img { filter: invert(.93) hue-rotate(180deg) } }"""

#: A heading, and a sentence or else a list of (finding, figures).
Section = tuple[str, str | list[tuple[str, str]]]


def fragment(title: str, sections: Sequence[Section], pictures: str = "") -> str:
    """What a notebook shows."""
    parts = []
    for heading, text in sections:
        if isinstance(text, str):
            body = escape(text)
        else:
            items = (f"<li>{escape(a)} <small>{escape(b)}</small></li>" for a, b in text)
            body = f"<ol>{''.join(items)}</ol>"
        parts.append(f"<dl><dt>{heading}</dt><dd>{body}</dd></dl>")
    body = f"<h1>{escape(title)}</h1>{''.join(parts)}{pictures}"
    return f'<div class="gof"><style>{_STYLE}</style>{body}</div>'


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the header."""
    lines = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for row, tag in zip(rows, ["th", *["td"] * len(rows)], strict=False)
    )
    return f'<div class="wide"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def _picture(panel: Any) -> str:
    figure, ax = pyplot().subplots(figsize=PANEL_SIZE, layout="constrained")
    panel.plot(ax=ax)
    figure.savefig(stream := io.BytesIO(), format="png", dpi=160, metadata={"Software": None})
    pyplot().close(figure)
    data = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="{escape(ax.get_title())}" src="data:image/png;base64,{data}">'


def page(title: str, sections: Sequence[Section], panels: Any, path: Any, body: str = "") -> str:
    """One file. Each of ``panels()`` is a picture of its own, so that a phone can stack them."""
    pictures = "<p>The pictures need matplotlib: pip install matplotlib.</p>"
    if find_spec("matplotlib"):
        pictures = f"<figure>{''.join(map(_picture, panels()))}</figure>"
    text = (
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{_PAGE_STYLE}</style></head>"
        f'<body><main class="gof-page">{fragment(title, sections, body + pictures)}'
        "</main></body></html>"
    )
    if path is not None:
        Path(path).write_text(text, encoding="utf-8")
    return text
