"""A Cox model's coefficient over time."""

from typing import Any

from scipy.special import ndtri

from ...core.numerics import Array
from ...core.settings import Settings
from ...diagnosis.diagnosis import Diagnosis
from ..words import contrast
from .base import BLUE, RED, Display, short


class TimeVaryingEffectDisplay(Display):
    """A column's log hazard ratio in periods with as many events, beside the model's constant one.

    Parameters
    ----------
    name : str
    times, effects, errors : ndarray
        Each period's median event time, its estimate and that estimate's standard error.
    constant : float
    alpha : float, default=0.05
        Each period's interval has the confidence 1 - alpha.

    Attributes
    ----------
    ax_, figure_, line_ : matplotlib objects
    """

    def __init__(
        self,
        name: str,
        times: Array,
        effects: Array,
        errors: Array,
        constant: float,
        alpha: float = 0.05,
    ) -> None:
        self.name, self.times, self.effects, self.errors = name, times, effects, errors
        self.constant, self.alpha = constant, alpha

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        feature: str,
        alpha: float = 0.05,
        ax: Any = None,
        **style: Any,
    ) -> "TimeVaryingEffectDisplay":
        """Compute and draw it for the column of this name."""
        return cls.from_subject(Diagnosis.of(estimator, X, y, Settings()), feature, alpha).plot(
            ax, **style
        )

    @classmethod
    def from_subject(
        cls, subject: Diagnosis, feature: str, alpha: float
    ) -> "TimeVaryingEffectDisplay":
        model: Any = subject.best
        if not model.kind.in_risk_sets:
            raise ValueError("An effect over time is drawn for a Cox model. Use GapDisplay.")
        n_periods = min(max(model.hazards.sets.events.size // 20, 3), 10)
        return cls(feature, *model.effect_over_time(contrast(model, feature), n_periods), alpha)  # type: ignore[call-arg, misc]

    def _draw(self, ax: Any, **style: Any) -> None:
        half = ndtri(1 - self.alpha / 2) * self.errors
        ax.axhline(0, color="0.7", linewidth=0.8)
        ax.axhline(self.constant, color=BLUE, linestyle="--", label="model")
        ax.vlines(self.times, self.effects - half, self.effects + half, color=RED, linewidth=1)
        style = {
            "color": RED,
            "marker": "o",
            "label": f"data, with {1 - self.alpha:.0%} intervals",
            **style,
        }
        (self.line_,) = ax.plot(self.times, self.effects, **style)
        ax.set(
            title=f"Effect of {short(self.name)} over time",
            xlabel="time",
            ylabel="log hazard ratio",
        )
