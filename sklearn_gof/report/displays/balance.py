"""The balance of a propensity score under its own weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.numerics import Array
from ...core.settings import Settings
from ...diagnosis.diagnosis import Diagnosis
from ...diagnosis.profiles import balance_curves
from .base import Display, short


@dataclass(eq=False, repr=False)
class PropensityBalanceDisplay(Display):
    """The distribution of the score in each class, under the weights of an estimand.

    They are the weights of :class:`CovariateBalanceTest`. If the score is right, the curves agree.
    With ``estimand="att"`` they are those of Lemma 1 in Sant'Anna and Song (2019).

    Parameters
    ----------
    scores, treated, controls : ndarray of shape (n_points,)
        With several classes, ``treated`` has a row for each but the first.
    classes : list, default=None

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
    classes: list[Any] | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        estimand: str = "ate",
        sample_weight: Any = None,
        offset: Any = None,
        freq_weight: Any = None,
        random_state: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> "PropensityBalanceDisplay":
        """Compute and draw the curves for a classifier, whose first class is the control."""
        subject = Diagnosis.of(
            estimator,
            X,
            y,
            Settings.of(random_state),
            sample_weight=sample_weight,
            offset=offset,
            freq_weight=freq_weight,
        )
        return cls.from_subject(subject, estimand).plot(ax, **style)

    @classmethod
    def from_subject(cls, subject: Diagnosis, estimand: str) -> "PropensityBalanceDisplay":
        scores, (controls, *treated) = balance_curves(subject.model, estimand)
        return cls(scores, np.squeeze(treated), controls, subject.model.classes.tolist())  # type: ignore[attr-defined]

    def _draw(self, ax: Any, **style: Any) -> None:
        treated = np.atleast_2d(self.treated)
        names = ["controls", "treated"] if len(treated) == 1 else self.classes or []
        for name, own in zip(names[1:], treated, strict=True):
            look = {"label": short(str(name)), **style}
            (self.line_,) = ax.step(self.scores, own, where="post", **look)
        ax.step(self.scores, self.controls, "--", where="post", label=short(str(names[0])))
        ax.set(title="Balance of the score, after weighting", ylabel="cumulative share")
        ax.set_xlabel("chance of being treated")
