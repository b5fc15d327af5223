"""The pictures of a treatment's effect: its estimates, the arms' overlap, and their balance."""

from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from ...core.numerics import Array
from .base import BLUE, COLOURS, RED, Display, plain, short

# A Love plot shows this many columns, and marks the usual limit for a standardised difference.
_MOST_COLUMNS, _BALANCED = 14, 0.1


@dataclass(eq=False, repr=False)
class EstimatesDisplay(Display):
    """For each way to estimate the effect: its name, its value, and its interval or None."""

    lines: list[tuple[str, Any, tuple[Any, Any] | None]]
    levels: list[Any] | None
    outcome: str
    treatment: str

    def _draw(self, ax: Any, **style: Any) -> None:
        n_effects = np.size(self.lines[0][1])
        for k, colour in zip(range(n_effects), cycle(COLOURS)):
            places = np.arange(len(self.lines)) + 0.5 * (k - (n_effects - 1) / 2) / n_effects
            label = short(str((self.levels or [])[k + 1])) if n_effects > 1 else None
            values = [np.ravel(value)[k] for _, value, _ in self.lines]
            ax.plot(values, places, "o", **dict(color=colour, label=label) | style)
            for place, (_, _, ends) in zip(places, self.lines, strict=True):
                if ends is not None:
                    ax.plot([np.ravel(end)[k] for end in ends], [place] * 2, color=colour)
        ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        ax.set_yticks(range(len(self.lines)), [name for name, _, _ in self.lines])
        ax.set(title=f"The effect of {short(self.treatment)}", ylim=(len(self.lines) - 0.5, -0.5))
        ax.set_xlabel(
            f"{'slope of' if self.levels is None else 'change in'} {short(self.outcome, 44)}"
        )


@dataclass(eq=False, repr=False)
class OverlapDisplay(Display):
    """Each arm's share in bins of the chance of being treated."""

    edges: Array
    shares: Array
    levels: list[Any] | None
    treatment: str

    def _draw(self, ax: Any, **style: Any) -> None:
        name = short(self.treatment)
        labels = [f"{name} = {short(str(level), 16)}" for level in self.levels or ()] or [None]  # type: ignore[list-item]
        for shares, label, colour in zip(self.shares, labels, cycle(COLOURS)):
            ax.stairs(shares, self.edges, fill=True, alpha=0.25, color=colour)
            ax.stairs(shares, self.edges, **dict(color=colour, label=label) | style)
        if self.levels is None:
            ax.set(title="How freely it varies", xlabel=f"{name} less what the columns predict")
        else:
            ax.set(title="Overlap", xlabel="chance of being treated")
        ax.set_ylabel("share of the rows" if self.levels is None else "share of the arm")


@dataclass(eq=False, repr=False)
class LoveDisplay(Display):
    """The columns in which the arms differ most, before and after weighting (Love, 2004)."""

    names: list[str]
    before: Array
    after: Array
    is_slope: bool

    def _draw(self, ax: Any, **style: Any) -> None:
        before, after = np.abs(self.before).max(axis=0), np.abs(self.after).max(axis=0)
        shown = np.argsort(-np.maximum(before, after))[:_MOST_COLUMNS]
        places = np.arange(shown.size)
        ax.plot(before[shown], places, "o", color=RED, markerfacecolor="white", label="before")
        ax.plot(after[shown], places, "o", **dict(color=BLUE, label="after weighting") | style)
        ax.axvline(_BALANCED, color="0.6", linestyle=":", label=f"{_BALANCED:g}")
        ax.set_yticks(places, [short(self.names[j], 26) for j in shown], fontsize="small")
        what = "correlation with the treatment" if self.is_slope else "standardised difference"
        ax.set(title="Balance", xlabel=plain(f"size of the {what}"), ylim=(shown.size - 0.5, -0.5))
        ax.set_xlim(left=-0.02 * ax.get_xlim()[1])
