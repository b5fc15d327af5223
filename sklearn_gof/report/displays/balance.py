"""The two distributions of Lemma 1 in Sant'Anna and Song (2019)."""

from dataclasses import dataclass
from typing import Any

from ...numerics import Array
from ...search import Diagnosis, balance_curves
from ...settings import Settings
from .base import Display


@dataclass(eq=False, repr=False)
class PropensityBalanceDisplay(Display):
    """The distribution of the score among the treated, and among the reweighted controls.

    Controls are weighted by their odds q / (1 - q). If the score is right, the two curves agree.

    Parameters
    ----------
    scores, treated, controls : ndarray of shape (n_points,)

    Attributes
    ----------
    ax_, figure_, line_ : matplotlib objects

    Examples
    --------
    >>> from sklearn_gof import PropensityBalanceDisplay
    >>> from sklearn_gof.datasets import make_propensity_score
    >>> X, y = make_propensity_score(1, 1000, random_state=0)
    >>> float(PropensityBalanceDisplay.from_estimator(None, X, y).treated[-1].round(6))
    1.0
    """

    scores: Array
    treated: Array
    controls: Array

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        sample_weight: Any = None,
        offset: Any = None,
        freq_weight: Any = None,
        random_state: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> "PropensityBalanceDisplay":
        """Compute and draw the curves for a binary classifier, whose second class is treated."""
        subject = Diagnosis.of(
            estimator,
            X,
            y,
            Settings.of(random_state),
            sample_weight=sample_weight,
            offset=offset,
            freq_weight=freq_weight,
        )
        return cls.from_subject(subject).plot(ax, **style)

    @classmethod
    def from_subject(cls, subject: Diagnosis) -> "PropensityBalanceDisplay":
        return cls(*balance_curves(subject.model))

    def _draw(self, ax: Any, **style: Any) -> None:
        (self.line_,) = ax.step(
            self.scores, self.treated, where="post", **{"label": "treated", **style}
        )
        ax.step(
            self.scores, self.controls, where="post", linestyle="--", label="controls, reweighted"
        )
        ax.set(title="Balance of the score", xlabel="fitted probability", ylabel="cumulative share")
