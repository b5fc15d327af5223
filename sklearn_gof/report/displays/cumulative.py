"""The cumulative residual process, with a simultaneous band."""

from dataclasses import dataclass
from typing import Any

from ...core.fitted import around_output, exogenous_fit, is_binary
from ...core.inputs import check_real, column_names, column_positions, read_column
from ...core.numerics import Array
from ...core.settings import Settings
from ...diagnosis.diagnosis import Diagnosis
from ...diagnosis.profiles import cumulative_residuals
from ...exceptions import NothingToTest
from ..words import choose_output, output_suffix
from .base import Display, plain


@dataclass(eq=False, repr=False)
class CumulativeResidualDisplay(Display):
    """Residuals summed along the fitted value or a column.

    If the model is right, the whole curve stays inside the band with probability 1 - alpha. Where
    it climbs, the model predicts too little; where it falls, too much.

    Parameters
    ----------
    values, process, band : ndarray of shape (n_points,)
        Where the curve is evaluated, the sums over root n, and the band's half-width.
    label : str
        What ``values`` are.
    alpha : float, default=0.05

    Attributes
    ----------
    ax_, figure_, line_ : matplotlib objects

    Examples
    --------
    >>> from sklearn_gof import CumulativeResidualDisplay
    >>> from sklearn_gof.datasets import make_propensity_score
    >>> X, y = make_propensity_score(3, 1000, random_state=0)
    >>> display = CumulativeResidualDisplay.from_estimator(None, X, y, feature=0, random_state=0)
    >>> bool((abs(display.process) > display.band).any())
    True
    """

    values: Array
    process: Array
    band: Array
    label: str
    alpha: float = 0.05

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        feature: str | int | None = None,
        level: Any = None,
        alpha: float = 0.05,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        freq_weight: Any = None,
        time: Any = None,
        coords: Any = None,
        n_bootstrap: int = 999,
        random_state: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> "CumulativeResidualDisplay":
        """Compute and draw the curve. Most arguments are those of ``check_specification``.

        ``feature`` is a numeric column's name or position; by default, the fitted value. ``level``
        is a class, a target's position or a quantile; by default, the last or the middle one.
        """
        check_real("alpha", alpha, 0, 1)
        settings = Settings.of(random_state, n_bootstrap=n_bootstrap)
        subject = Diagnosis.of(
            estimator,
            X,
            y,
            settings,
            groups=groups,
            sample_weight=sample_weight,
            offset=offset,
            freq_weight=freq_weight,
            time=time,
            coords=coords,
        )
        try:
            return cls.from_subject(subject, feature, level, alpha).plot(ax, **style)
        except NothingToTest as reason:
            raise ValueError(f"{reason} There is nothing to draw.") from None

    @classmethod
    def from_subject(
        cls, subject: Diagnosis, feature: Any, level: Any, alpha: float
    ) -> "CumulativeResidualDisplay":
        output, X = choose_output(subject.model, level), subject.model.sample.X
        model, t = around_output(subject.model, output)
        model = subject.pictured(subject.best if model is subject.model else model)
        if feature is None:
            label = f"fitted {'probability' if is_binary(model) else 'value'}"
            along = exogenous_fit(model)[t]
        else:
            (position,) = column_positions(X, [feature], "feature")
            label, (along, categorical) = column_names(X)[position], read_column(X, position)
            if categorical:
                raise ValueError(f"{label!r} is categorical, so has no order to sum along.")
        curve = cumulative_residuals(subject, model, t, along, alpha)
        return cls(*curve, label + output_suffix(subject.model, output), alpha)

    def _draw(self, ax: Any, **style: Any) -> None:
        label = f"{1 - self.alpha:.0%} simultaneous band"
        ax.fill_between(self.values, -self.band, self.band, step="post", color="0.88", label=label)
        ax.axhline(0, color="0.5", linewidth=0.8)
        (self.line_,) = ax.step(
            self.values, self.process, where="post", **{"label": "data", **style}
        )
        ax.set(title="Cumulative residuals", xlabel=plain(self.label), ylabel="sum / √n")
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.25 * (high - low))  # room for the legend
