"""Several models side by side: the table, its words and its picture."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from textwrap import fill
from typing import Any

from ..storage import Stored
from . import html
from .displays.base import BLUE, RED, Display, plain, short
from .layout import record

_WIDTH = 110


@dataclass(frozen=True)
class ComparedModel(Stored):
    """One line of a comparison. ``note`` says what limits its meaning, if anything does."""

    name: str
    loss: float
    difference: float
    low: float
    high: float
    in_best_set: bool
    pvalue: float
    verdict: str
    note: str = ""


@dataclass(frozen=True, repr=False, eq=False)
class ModelComparison(Stored):
    """What :func:`compare_models` found.

    Attributes
    ----------
    models : list
        In the order given. Each has the fields that ``to_frame`` has as columns.
    loss : str
        The name of the loss.
    alpha : float
        The intervals hold together with confidence 1 - alpha.
    n_samples : int
    """

    models: list[ComparedModel]
    loss: str
    alpha: float
    n_samples: int

    @property
    def best(self) -> str:
        """The name of the model with the least loss."""
        return min(self.models, key=lambda model: model.loss).name

    @property
    def best_set(self) -> list[str]:
        """The models that cannot be told from the best. It holds the truly best one with
        confidence 1 - alpha.
        """
        return [model.name for model in self.models if model.in_best_set]

    def to_table(self) -> dict[str, list[Any]]:
        """The models by column, as ``pandas.DataFrame`` and ``polars.DataFrame`` take them."""
        return {f.name: [getattr(m, f.name) for m in self.models] for f in fields(ComparedModel)}

    def to_frame(self) -> Any:
        """A pandas frame, indexed by name."""
        import pandas

        return pandas.DataFrame(self.to_table()).set_index("name")

    def to_dict(self) -> dict[str, Any]:
        """As plain data, which ``json.dumps`` takes."""
        return record(self) | record({"best": self.best, "best_set": self.best_set})

    def _title(self) -> str:
        return f"Comparison of {len(self.models)} models by {self.loss} on {self.n_samples:,} rows"

    def _rows(self) -> list[list[str]]:
        rows = [["model", "loss", f"above the best ({1 - self.alpha:.0%} interval)", "", "form"]]
        for m in sorted(self.models, key=lambda model: model.loss):
            gap = f"{m.difference:.3g} ({m.low:.2g} to {m.high:.2g})" * (m.name != self.best)
            standing = "best" if m.name == self.best else ("worse", "as good")[m.in_best_set]
            form = m.verdict + f" (p = {m.pvalue:.3g})" * (m.verdict != "not tested")
            rows.append([str(m.name), f"{m.loss:.4g}", gap, standing, form])
        return rows

    def _notes(self) -> list[str]:
        tied = ['"As good" means that these rows cannot tell it from the best.']
        notes = [f"{model.name}: {model.note}." for model in self.models if model.note]
        return tied * (len(self.best_set) > 1) + notes

    def __repr__(self) -> str:
        lines = aligned(rows := self._rows())
        if max(map(len, lines)) > _WIDTH:  # each name then gets a line of its own
            figures = aligned([["", *row[1:]] for row in rows])
            named = zip((row[0] for row in rows[1:]), figures[1:], strict=True)
            lines = [figures[0], *(line for both in named for line in both)]
        return "\n".join([self._title(), *lines, *(fill(n, _WIDTH) for n in self._notes())])

    def _body(self) -> str:
        return html.table(self._rows()) + "".join(map(html.text, self._notes()))

    def _repr_html_(self) -> str:
        return html.fragment(self._title(), self._body())

    def to_html(self, path: Any = None) -> str:
        """One self-contained page, which is also written to ``path`` if that is given."""
        picture = html.beside(html.picture(ComparisonDisplay(self)))
        return html.page(self._title(), self._body() + picture, path)

    def plot(self, ax: Any = None) -> Any:
        """Draw each model's loss above the best, with its interval, and return the figure."""
        return ComparisonDisplay(self).plot(ax).figure_


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """A table as lines of text."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


class ComparisonDisplay(Display):
    """An interval for each model, hollow where its form is rejected."""

    def __init__(self, comparison: ModelComparison) -> None:
        self.comparison = comparison

    def _draw(self, ax: Any, **style: Any) -> None:
        models, seen = sorted(self.comparison.models, key=lambda model: model.loss), set()
        for place, m in enumerate(models):
            colour, rejected = BLUE if m.in_best_set else RED, m.verdict == "rejected"
            label = ("worse", "as good as the best")[m.in_best_set] + ", form rejected" * rejected
            look = dict(color=colour, markerfacecolor="white" if rejected else colour)
            ax.plot([m.low, m.high], [place, place], color=colour)
            ax.plot(
                m.difference, place, "o", label=None if label in seen else label, **look | style
            )
            seen.add(label)
        ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        ax.set_yticks(
            range(len(models)), [short(str(m.name), 36) for m in models], fontsize="small"
        )
        interval = f"{1 - self.comparison.alpha:.0%} intervals"
        ax.set_xlabel(plain(f"{self.comparison.loss} above the best, with {interval}"))
        ax.set(title="Which models are as good as the best?", ylim=(len(models) - 0.5, -0.5))
