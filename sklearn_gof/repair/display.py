"""The picture of a repair."""

from collections.abc import Sequence
from typing import Any

from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from ..report import Display, short
from .account import RepairStep
from .estimator import SpecificationRepair


class RepairPathDisplay(Display):
    """The loss at the start of a repair, and after each term.

    Parameters
    ----------
    path : list of RepairStep

    Attributes
    ----------
    ax_, figure_, line_ : matplotlib objects

    Examples
    --------
    >>> from sklearn_gof import RepairPathDisplay, SpecificationRepair
    >>> from sklearn_gof.datasets import make_double_projection
    >>> X, y = make_double_projection(2, 800, random_state=0)
    >>> repair = SpecificationRepair(random_state=0).fit(X, y)
    >>> RepairPathDisplay.from_estimator(repair).ax_.get_title()
    'Repair path'
    """

    _legend = False

    def __init__(self, path: Sequence[RepairStep]) -> None:
        self.path = path

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any = None, y: Any = None, *, ax: Any = None, **style: Any
    ) -> "RepairPathDisplay":
        """Draw a repair's path. An unfitted repair, or a model, is first repaired on X and y."""
        if not isinstance(estimator, SpecificationRepair):
            estimator = SpecificationRepair(estimator)
        if X is not None and not hasattr(estimator, "path_"):
            estimator = clone(estimator).fit(X, y)
        check_is_fitted(estimator)
        return cls(estimator.path_).plot(ax, **style)

    def _draw(self, ax: Any, **style: Any) -> None:
        losses, places = [step.loss for step in self.path], range(len(self.path))
        (self.line_,) = ax.plot(losses, places, **{"marker": "o", **style})
        for place, loss in enumerate(losses[1:], 1):
            share = (losses[place - 1] - loss) / losses[0]
            ax.annotate(
                f"−{share:.1%}",
                (loss, place),
                (8, -8),
                textcoords="offset points",
                fontsize="small",
            )
        labels = [short(f"+ {step.term}", 44) if step.term else "start" for step in self.path]
        ax.set_yticks(places, labels, fontsize="small")
        ax.set(title="Repair path", xlabel="loss on the training rows")
        ax.set(xlim=(0, 1.15 * losses[0] or 1), ylim=(len(losses) - 0.3, -0.6))
