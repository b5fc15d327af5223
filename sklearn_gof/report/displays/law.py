"""Pictures of a whole distribution, with bands that allow for its estimates."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ...engine import LawProblem, NothingToTest, Settings, jump
from ...inputs import check_real, is_whole
from ...numerics import Array, Rows
from ...result import SpecificationResult
from ..subject import asked_family, pose_law
from .base import Display

_BARS, _POINTS = 50, 41


def _half_widths(sums: list[Array], alpha: float) -> Array:
    """A band that holds all the sums at once. It does not close where their spread vanishes."""
    values = np.hstack(sums)
    shape = np.sqrt(np.mean(values[1:] ** 2, axis=0) + 1)
    return (
        SpecificationResult.from_draws(np.abs(values / shape).max(axis=1)).critical_value(alpha)
        * shape
    )


class _LawDisplay(Display):
    @classmethod
    def from_law(cls, posed: LawProblem, alpha: float) -> Any:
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
        settings, family = (
            Settings.of(random_state, n_bootstrap=n_bootstrap),
            asked_family(estimator, family),
        )
        problem = pose_law(
            estimator, X, y, family, settings, offset=offset, freq_weight=freq_weight
        )
        try:
            return cls.from_law(LawProblem.of(problem, settings, family), alpha).plot(ax, **style)
        except NothingToTest as reason:
            raise ValueError(f"{reason} There is nothing to draw.") from None


class RootogramDisplay(_LawDisplay):
    """How many rows have each count, against how many the law expects, on a square-root scale.

    If the law is right, every bar ends inside the band with probability 1 - alpha. Values that
    are many or not whole are put into bins, and the first and last bin are open.

    Parameters
    ----------
    edges : ndarray of shape (n_bins,)
        The largest value in each bin.
    observed, expected, band : ndarray of shape (n_bins,)
        The numbers of rows, and the band's half-width.
    alpha : float, default=0.05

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

    def __init__(
        self, edges: Array, observed: Array, expected: Array, band: Array, alpha: float = 0.05
    ) -> None:
        self.edges, self.observed, self.expected, self.band = edges, observed, expected, band
        self.alpha = alpha

    @classmethod
    def from_law(cls, posed: LawProblem, alpha: float) -> "RootogramDisplay":
        low, high = np.quantile(posed.y, [0.002, 0.995], method="nearest")
        edges = np.linspace(low, max(high, low + 1e-9), _BARS)
        if is_whole(posed.y):
            step = max(1, np.ceil((high - low) / _BARS))
            edges = np.arange(low, high + 2 * step, step)
        limits = np.concatenate([[-np.inf], edges[:-1], [np.inf]])

        def chances(law: Any, n_rows: int) -> Iterator[Array]:
            below = np.zeros(n_rows)
            for edge in edges[:-1]:
                yield (upper := law.cdf(np.full(n_rows, edge))) - below
                below = upper
            yield 1 - below

        def functions(law: Any, rows: Rows, y: Array) -> Iterator[Array]:
            for k, chance in enumerate(chances(law, y.shape[1])):
                yield ((y > limits[k]) & (y <= limits[k + 1])) - chance

        band = _half_widths(posed.simulation().sums(functions, [None] * edges.size), alpha)
        expected = np.array([c.sum() for c in chances(posed.law.at(slice(None)), posed.y.size)])
        observed = np.bincount(np.searchsorted(edges[:-1], posed.y), minlength=edges.size)
        return cls(edges, observed, expected, band, alpha)

    def _draw(self, ax: Any, **style: Any) -> None:
        x, width = self.edges, 0.8 * np.diff(self.edges)[0]
        ax.bar(x, self.observed, width, **{"color": "0.75", "label": "observed", **style})
        low, high = (self.expected - self.band).clip(min=0), self.expected + self.band
        ax.fill_between(
            x,
            low,
            high,
            color="C0",
            alpha=0.25,
            linewidth=0,
            label=f"{1 - self.alpha:.0%} simultaneous band",
        )
        (self.line_,) = ax.plot(x, self.expected, ".-", color="C0", label="expected")
        ax.set_yscale("function", functions=(lambda v: np.sqrt(np.maximum(v, 0)), np.square))
        ax.set(
            title="Rootogram",
            xlabel="y (the last bar holds all above)",
            ylabel="rows (square-root scale)",
            ylim=(0, None),
        )


class QuantileResidualDisplay(_LawDisplay):
    """The quantile residuals against the normal's quantiles. Counts are spread, not jittered.

    If the law is right, the whole curve stays inside the band with probability 1 - alpha. A curve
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

    _legend = "upper left"

    def __init__(
        self, residuals: Array, theoretical: Array, low: Array, high: Array, alpha: float = 0.05
    ) -> None:
        self.residuals, self.theoretical, self.low, self.high = residuals, theoretical, low, high
        self.alpha = alpha

    @classmethod
    def from_law(cls, posed: LawProblem, alpha: float) -> "QuantileResidualDisplay":
        n = posed.y.size
        residuals = np.linspace(-1, 1, _POINTS) * min(-ndtri(0.5 / n), 3.5)
        shares = ndtr(residuals)

        def functions(law: Any, rows: Rows, y: Array) -> Iterator[Array]:
            upper, mass = jump(law, y)
            return (((t - upper) / np.maximum(mass, 1e-300) + 1).clip(0, 1) - t for t in shares)

        sums = posed.simulation().sums(functions, [None] * _POINTS)
        seen, band = np.array([s[0, 0] for s in sums]) / n, _half_widths(sums, alpha) / n
        return cls(
            residuals,
            *(ndtri((shares + v).clip(0.2 / n, 1 - 0.2 / n)) for v in (seen, -band, band)),
            alpha,
        )  # type: ignore[call-arg, arg-type]

    def _draw(self, ax: Any, **style: Any) -> None:
        ax.fill_betweenx(
            self.residuals,
            self.low,
            self.high,
            color="0.88",
            label=f"{1 - self.alpha:.0%} simultaneous band",
        )
        ax.plot(self.residuals, self.residuals, color="0.5", linewidth=0.8)
        style = {"color": "C3", "marker": ".", "label": "data", **style}
        (self.line_,) = ax.plot(self.theoretical, self.residuals, **style)
        ax.set(title="Quantile residuals", xlabel="normal quantile", ylabel="residual")
