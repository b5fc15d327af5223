"""What the displays share."""

from typing import Any, TypeVar

_D = TypeVar("_D", bound="Display")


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


def short(text: str, width: int = 30) -> str:
    """A label that leaves room for the picture."""
    half = (width - 1) // 2
    return plain(text if len(text) <= width else f"{text[:half]}…{text[-half:]}")


class Display:
    """Holds what is to be drawn; ``plot`` draws it, as often as needed."""

    _legend = "best"

    def _draw(self, ax: Any, **style: Any) -> None:
        raise NotImplementedError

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
        if self._legend:
            self.ax_.legend(loc=self._legend, fontsize="small", framealpha=1, edgecolor="0.9")
        return self
