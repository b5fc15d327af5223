"""Observed against predicted, in the units of y."""

from typing import Any, NamedTuple

import numpy as np

from ...audit.grids import Cells
from ...core.fitted import around_output, bin_means, drawn_along
from ...core.inputs import Sample, check_real, column_positions, show_value
from ...core.numerics import Array
from ...core.settings import Settings
from ...core.terms import BinnedTable
from ...diagnosis.diagnosis import Diagnosis
from ...diagnosis.profiles import binned_gaps
from ...storage import stored_tuple
from ..words import choose_output, quantity
from .base import BLUE, RED, Display, label_places, short

# The most bins and levels along a column alone and in a pair, and the rows wanted in each.
_BINS, _LEVELS, _ROWS_PER_BIN = (20, 7), (20, 10), 30


@stored_tuple
class Axis(NamedTuple):
    """A column's bins: a label for each, and for numbers or dates each one's mean."""

    name: str
    labels: list[str]
    places: Array | None


class GapDisplay(Display):
    """The observed and the predicted mean along a column, or their gap over a pair of columns.

    If the predictions are right, every observed mean is inside the band with probability
    1 - alpha. In a pair's heat map, a dot marks each cell that is outside it.

    Parameters
    ----------
    axes : list of one or two Axis
    predicted, observed, band : ndarray of shape (n_bins,) or (n_bins, n_other_bins)
        The means in each bin, NaN where it has too few rows, and the band's half-width.
    quantity : str
        What the means are of.
    alpha : float, default=0.05
    difference : bool, default=False
        Along one column, draw observed - predicted, which shows a gap that is small beside the
        spread of the predictions.

    Attributes
    ----------
    ax_, figure_ : matplotlib objects
    line_ : matplotlib object
        The observed means, or the heat map.

    Examples
    --------
    >>> from sklearn_gof import GapDisplay
    >>> from sklearn_gof.datasets import make_propensity_score
    >>> X, y = make_propensity_score(3, 1000, random_state=0)
    >>> display = GapDisplay.from_estimator(None, X, y, features=0)
    >>> bool((abs(display.observed - display.predicted) > display.band).any())
    True
    """

    def __init__(
        self,
        axes: list[Axis],
        predicted: Array,
        observed: Array,
        band: Array,
        quantity: str,
        alpha: float = 0.05,
        difference: bool = False,
    ) -> None:
        self.axes, self.predicted, self.observed, self.band = axes, predicted, observed, band
        self.quantity, self.alpha, self.difference = quantity, alpha, difference
        self._legend = len(axes) == 1

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        features: Any = None,
        *,
        feature: Any = None,
        level: Any = None,
        difference: bool = False,
        alpha: float = 0.05,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        freq_weight: Any = None,
        time: Any = None,
        coords: Any = None,
        random_state: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> "GapDisplay":
        """Compute and draw the gap. Most arguments are those of ``check_specification``.

        ``features`` (or ``feature``) is a column's name or position, or a pair of them; by
        default, the prediction. ``level`` is a class, a target's position or a quantile; by
        default, the one with the clearest gap, and the band allows for that choice.
        """
        check_real("alpha", alpha, 0, 1)
        metadata = dict(
            groups=groups,
            sample_weight=sample_weight,
            offset=offset,
            freq_weight=freq_weight,
            time=time,
            coords=coords,
        )
        subject = Diagnosis.of(estimator, X, y, Settings.of(random_state), **metadata)
        chosen = feature if features is None else features
        display = cls.from_subject(subject, () if chosen is None else chosen, level, alpha)
        display.difference = difference
        return display.plot(ax, **style)

    @classmethod
    def from_subject(
        cls, subject: Diagnosis, features: Any, level: Any, alpha: float
    ) -> "GapDisplay":
        sample, output = subject.model.sample, choose_output(subject.model, level)
        positions = column_positions(sample.columns, features, "features")
        if len(positions) > 2:
            raise ValueError("A gap is drawn along one column or two. Pass fewer features.")
        model, t = around_output(subject.model, output)
        axes, labels = _bins(sample, positions, drawn_along(model, t))
        shape = [len(axis.labels) for axis in axes]
        n_choices = len(model.residuals) if level is None and positions else 1
        bands, gaps = binned_gaps(subject, model, labels, int(np.prod(shape)), alpha / n_choices)
        if n_choices > 1:
            output = t = int(np.nansum(gaps**2, axis=1).argmax())
        arrays = (
            v.reshape(shape) for v in bin_means(model, t, sample.unit_weights, labels, bands[t])
        )
        return cls(axes, *arrays, quantity(subject.model, output), alpha)  # type: ignore[call-arg, arg-type]

    def _draw(self, ax: Any, **style: Any) -> None:
        (self._draw_line if len(self.axes) == 1 else self._draw_map)(ax, **style)

    def _draw_line(self, ax: Any, **style: Any) -> None:
        (name, labels, places), known = self.axes[0], np.isfinite(self.predicted)
        x = np.arange(len(labels)) if places is None else places
        label = f"{1 - self.alpha:.0%} band"
        x, predicted, band = x[known], self.predicted[known], self.band[known]
        low, high = predicted - band, predicted + band
        if self.quantity.startswith(("probability", "coverage")):
            low, high = low.clip(0, 1), high.clip(0, 1)
        observed, words = self.observed[known], short(self.quantity, 36)
        if self.difference:
            low, high, observed, predicted = (
                v - predicted for v in (low, high, observed, predicted)
            )
            words += "\nless the prediction"
        if places is None:
            ax.vlines(x, low, high, color="0.88", linewidth=10, label=label)
            ax.plot(
                x, predicted, "_", color=BLUE, markersize=10, markeredgewidth=2, label="predicted"
            )
            label_places(ax, np.array(labels)[known].tolist(), x)
        else:
            ax.fill_between(x, low, high, color="0.88", label=label)
            ax.plot(x, predicted, color=BLUE, label="predicted")
        style = {
            "color": RED,
            "marker": "o",
            "markersize": 4,
            "linestyle": "",
            "label": "observed",
            **style,
        }
        (self.line_,) = ax.plot(x, observed, **style)
        ax.set(
            title=f"Gap along {short(name)}",
            xlabel=short(name, 50),
            ylabel=words,
        )

    def _draw_map(self, ax: Any, **style: Any) -> None:
        gap, (first, second) = (self.observed - self.predicted).T, self.axes
        size = np.nanmax(np.abs(gap), initial=1e-300)
        ax.set_facecolor("0.8")
        style = {"cmap": "RdBu_r", "vmin": -size, "vmax": size, **style}
        self.line_ = ax.imshow(gap, origin="lower", aspect="auto", **style)
        ax.plot(
            *np.nonzero(np.abs(gap.T) > self.band),
            "o",
            color="k",
            markeredgecolor="w",
            markersize=5,
        )
        label_places(ax, first.labels, np.arange(len(first.labels)))
        ax.set_yticks(
            range(len(second.labels)), [short(text, 20) for text in second.labels], fontsize="small"
        )
        title = (
            f"Observed − predicted {short(self.quantity, 28)}\n(dot: beyond chance; grey: few rows)"
        )
        ax.set(xlabel=short(first.name, 50), ylabel=short(second.name))
        ax.set_title(title, fontsize="medium")
        ax.figure.colorbar(self.line_, cax=ax.inset_axes((1.02, 0, 0.04, 1)))


def _bins(sample: Sample, positions: list[int], prediction: Array) -> tuple[list[Axis], Array]:
    """The axes, and each row's bin."""
    table = BinnedTable.of(sample.columns, positions, sample.counts)
    table = table if positions else table.with_derived({"prediction": prediction})
    if not table.columns:
        return [Axis("all rows", [""], None)], np.zeros(len(sample), dtype=int)
    pair, axes, labels = len(table.columns) == 2, [], np.zeros(len(sample), dtype=int)
    most = int(np.clip((sample.size / _ROWS_PER_BIN) ** (0.5 if pair else 1), 4, _BINS[pair]))
    for column, codes in zip(table.columns, table.codes.T, strict=True):
        cells = Cells.of(column, most if column.levels is None else _LEVELS[pair])
        j = column.feature.position
        own, places = cells.of_bin[codes], None
        labels = labels * cells.size + own
        if column.levels is not None:
            names = column.levels[: cells.size].tolist()
            names[-1] = names[-1] if column.levels.size == cells.size else "(others)"
            axes.append(Axis(column.feature.name, names, None))
            continue
        values, kind = (
            (prediction, "number")
            if j is None
            else (sample.columns.read(j).values, column.feature.type)
        )
        middles = np.array([np.median(values[own == k]) for k in range(cells.size)])
        if np.isfinite(middles).all() and cells.size > 2:
            places = (middles * 86_400).astype("datetime64[s]") if kind == "date" else middles
        shown = (
            round(v) if kind == "date" else float(f"{v:.4g}") for v in middles[np.isfinite(middles)]
        )
        names = [*(show_value(v, kind, column.feature.zone) for v in shown), "missing"][
            : cells.size
        ]
        axes.append(Axis(column.feature.name, names, places))
    return axes, labels
