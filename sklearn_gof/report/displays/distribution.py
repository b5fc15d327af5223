"""Pictures of a whole distribution, with bands that allow for its estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.inputs import check_real
from ...core.numerics import Array
from ...core.settings import Settings
from ...distribution.bands import quantile_residual_band, rootogram
from ...distribution.reading import open_distribution
from ...distribution.statistic import DistributionCheck
from ...exceptions import NothingToTest
from ..words import outcome_name
from .base import BLUE, RED, Display, short


class _DistributionDisplay(Display):
    @classmethod
    def from_law(cls, posed: DistributionCheck, alpha: float) -> Any:
        raise NotImplementedError

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        family: str = "auto",
        alpha: float = 0.05,
        offset: Any = None,
        freq_weight: Any = None,
        n_bootstrap: int = 999,
        random_state: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Any:
        """Compute and draw. The arguments are those of ``check_distribution``."""
        check_real("alpha", alpha, 0, 1)
        settings = Settings.of(random_state, n_bootstrap=n_bootstrap)
        model, family = open_distribution(
            estimator, X, y, family, settings, offset=offset, freq_weight=freq_weight
        )
        try:
            return cls.from_law(DistributionCheck.of(model, settings, family), alpha).plot(
                ax, **style
            )
        except NothingToTest as reason:
            raise ValueError(f"{reason} There is nothing to draw.") from None


@dataclass(eq=False, repr=False)
class RootogramDisplay(_DistributionDisplay):
    """How many rows have each count, against how many the model expects, on a square-root scale.

    If the model is right, every bar ends inside the band with probability 1 - alpha. Values that
    are many or not whole are put into bins, and the first and last bin are open.

    Parameters
    ----------
    edges : ndarray of shape (n_bins,)
        The largest value in each bin.
    observed, expected, band : ndarray of shape (n_bins,)
        The numbers of rows, and the band's half-width.
    alpha : float, default=0.05
    name : str, default="y"
        That of the outcome.

    Attributes
    ----------
    ax_, figure_, line_ : matplotlib objects

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_gof import RootogramDisplay
    >>> rng = np.random.default_rng(0)
    >>> X, y = rng.random((500, 2)), rng.poisson(3, 500)
    >>> int(RootogramDisplay.from_estimator(None, X, y).observed.sum())
    500
    """

    edges: Array
    observed: Array
    expected: Array
    band: Array
    alpha: float = 0.05
    name: str = "y"

    @classmethod
    def from_law(cls, posed: DistributionCheck, alpha: float) -> "RootogramDisplay":
        name = outcome_name(posed.model)
        return cls(*rootogram(posed, alpha), alpha, name)  # type: ignore[call-arg, arg-type]

    def _draw(self, ax: Any, **style: Any) -> None:
        x, width = self.edges, 0.8 * np.diff(self.edges)[0]
        ax.bar(x, self.observed, width, **{"color": "0.75", "label": "observed", **style})
        low, high = (self.expected - self.band).clip(min=0), self.expected + self.band
        ax.fill_between(
            x,
            low,
            high,
            color=BLUE,
            alpha=0.25,
            linewidth=0,
            label=f"{1 - self.alpha:.0%} band",
        )
        (self.line_,) = ax.plot(x, self.expected, ".-", color=BLUE, label="expected")
        ax.set_yscale("function", functions=(lambda v: np.sqrt(np.maximum(v, 0)), np.square))
        ax.set(
            title="Rootogram",
            xlabel=f"{short(self.name, 22)} (the last bar holds all above)",
            ylabel="rows (square-root scale)",
            ylim=(0, None),
        )


@dataclass(eq=False, repr=False)
class QuantileResidualDisplay(_DistributionDisplay):
    """The quantile residuals against the normal's quantiles. Counts are spread, not jittered.

    If the model is right, the whole curve stays inside the band with probability 1 - alpha. A curve
    steeper than the diagonal means too much spread, and one that bends means skew.

    Parameters
    ----------
    residuals, theoretical, low, high : ndarray of shape (n_points,)
        Some values of the residual, the normal quantile of the share of rows below each, and the
        band for that.
    alpha : float, default=0.05

    Attributes
    ----------
    ax_, figure_, line_ : matplotlib objects

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_gof import QuantileResidualDisplay
    >>> rng = np.random.default_rng(0)
    >>> X, y = rng.random((500, 2)), rng.exponential(size=500)
    >>> display = QuantileResidualDisplay.from_estimator(None, X, y)
    >>> bool((display.theoretical < display.low).any())
    True
    """

    residuals: Array
    theoretical: Array
    low: Array
    high: Array
    alpha: float = 0.05

    @classmethod
    def from_law(cls, posed: DistributionCheck, alpha: float) -> "QuantileResidualDisplay":
        return cls(*quantile_residual_band(posed, alpha), alpha)  # type: ignore[call-arg, arg-type]

    def _draw(self, ax: Any, **style: Any) -> None:
        ax.fill_betweenx(
            self.residuals,
            self.low,
            self.high,
            color="0.88",
            label=f"{1 - self.alpha:.0%} band",
        )
        ax.plot(self.residuals, self.residuals, color="0.5", linewidth=0.8)
        style = {"color": RED, "marker": ".", "label": "data", **style}
        (self.line_,) = ax.plot(self.theoretical, self.residuals, **style)
        ax.set(title="Quantile residuals", xlabel="normal quantile", ylabel="residual")
