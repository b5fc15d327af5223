"""What the displays share."""

from typing import Any, TypeVar

from ...storage import Stored

_D = TypeVar("_D", bound="Display")

#: From Okabe and Ito's palette, whose colours differ under every common colour blindness.
BLUE, RED, GREEN, PURPLE = COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
# The characters of small type that fit across a panel.
_ACROSS = 56


def pyplot() -> Any:
    """matplotlib, which is imported only to draw."""
    try:
        import matplotlib.pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from None
    return matplotlib.pyplot


def plain(text: str) -> str:
    """Keep matplotlib from reading a column's name as a formula."""
    return text.replace("$", r"\$")


def shortened(text: str, width: int) -> str:
    """With its middle left out, if it is longer."""
    half = (width - 1) // 2
    return text if len(text) <= width else f"{text[:half]}…{text[-half:]}"


def short(text: str, width: int = 30) -> str:
    """A label that leaves room for the picture."""
    return plain(shortened(text, width))


def label_places(ax: Any, labels: list[str], places: Any) -> None:
    """Name the places along the horizontal axis, turned as far as their number needs."""
    labels = [short(text, 20) for text in labels]
    crowded = len(labels) * (max(map(len, labels), default=0) + 1) > _ACROSS - 12
    turn: Any = dict(rotation=40 if len(labels) <= 10 else 90, ha="right", rotation_mode="anchor")
    turn.update({"va": "center"} if len(labels) > 10 else {})
    ax.set_xticks(places, labels, fontsize="small", **(turn if crowded else {}))
    ax.set_xlim(min(places, default=0) - 0.5, max(places, default=0) + 0.5)


def _tidy(ax: Any, legend: bool) -> None:
    """Few ticks, and the legend between the title and the data."""
    from matplotlib import dates, ticker

    ax.spines[["top", "right"]].set_visible(False)
    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=6))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif isinstance(locator, ticker.AutoLocator):
        locator.set_params(nbins=5)
    handles, labels = ax.get_legend_handles_labels()
    if legend and labels:

        def width(n_columns: int) -> int:
            size = -(-len(labels) // n_columns)
            return sum(max(map(len, labels[k : k + size])) + 6 for k in range(0, len(labels), size))

        n_columns = max(n for n in range(1, len(labels) + 1) if n == 1 or width(n) <= _ACROSS)
        place = dict(loc="lower center", bbox_to_anchor=(0.5, 1), borderaxespad=0.1)
        look = dict(fontsize="small", frameon=False, columnspacing=1, handletextpad=0.4)
        ax.legend(handles, labels, ncols=n_columns, labelspacing=0.3, **place, **look)
        ax.set_title(ax.get_title(), pad=9 + 13 * -(-len(labels) // n_columns))


class Display(Stored):
    """Holds what is to be drawn; ``plot`` draws it, as often as needed."""

    _legend = True

    def _draw(self, ax: Any, **style: Any) -> None:
        raise NotImplementedError

    def _without_rows(self: _D) -> _D:
        """The same picture, in which no point is a row of the data."""
        return self

    def plot(self: _D, ax: Any = None, **style: Any) -> _D:
        """Draw, and set ``ax_`` and ``figure_``.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            By default, a new figure.
        **style
            Passed to matplotlib for the main line or bars.

        Returns
        -------
        self
        """
        self.ax_ = pyplot().subplots(layout="constrained")[1] if ax is None else ax
        self.figure_ = self.ax_.figure
        self._draw(self.ax_, **style)
        _tidy(self.ax_, self._legend)
        return self
