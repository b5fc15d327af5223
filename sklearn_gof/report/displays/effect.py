"""A column's effect in the model, beside its effect in the data."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from ...core.fitted import around_output, at_few_outputs, has_link_scale, searched_columns
from ...core.inputs import check_real, column_names, column_positions
from ...core.numerics import Array
from ...core.settings import Settings
from ...core.terms import Feature, NamedBasis
from ...diagnosis.additive import drawn_basis
from ...diagnosis.diagnosis import Diagnosis
from ...diagnosis.partial_effects import PartialEffect, partial_effect
from ..words import choose_output, effect_scale
from .base import BLUE, COLOURS, RED, Display, label_places, plain, short, shortened

# A gap below this share of the effect's range is too small to see beside it.
_TOO_SMALL_TO_SEE = 0.12


class EffectDisplay(Display):
    """The model's effect of a column, beside what the data say: a partial residual plot.

    The line labelled "model" is the mean of the model's own predictions, with the column set to
    each value in turn. That labelled "data" is the additive fit, which refits the model's
    coefficients beside a curve in this column and every other curve and pair. A model
    with a link is drawn on the link's scale. For a pair, there are curves for a few parts of the
    second column: of a category, the four clearest among its twelve commonest levels. A finding of
    three numbers is drawn along their product.

    The bands are for the true curves, and hold all together with probability about 1 - alpha. That
    allows for having picked the clearest levels, class, target or quantile. It does not allow for
    having chosen the column: the finding's p-value does.

    Parameters
    ----------
    effect : PartialEffect
    name, quantity : str
        What is along the horizontal axis, and the vertical.
    alpha : float, default=0.05
    difference : bool or None, default=None
        Draw the data's effect less the model's. By default, where that gap would be too small to
        see.

    Attributes
    ----------
    curves : list of (label, places, model, data, band)
    ax_, figure_, line_ : matplotlib objects

    Examples
    --------
    >>> from sklearn_gof import EffectDisplay
    >>> from sklearn_gof.datasets import make_double_projection
    >>> X, y = make_double_projection(2, 800, random_state=0)
    >>> curve = EffectDisplay.from_estimator(None, X, y, features=(0, 1)).curves[0]
    >>> bool((abs(curve.data - curve.model) > curve.band).any())
    True
    """

    def __init__(
        self,
        effect: PartialEffect,
        name: str,
        quantity: str,
        alpha: float = 0.05,
        difference: bool | None = None,
    ) -> None:
        self.effect, self.curves, self.name, self.quantity = effect, effect.curves, name, quantity
        self.alpha, self.difference = alpha, difference
        self.title, self.others = f"Effect of {short(name)}", list[str]()
        self.is_probability = False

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
        difference: bool | None = None,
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
    ) -> "EffectDisplay":
        """Compute and draw the effect. The arguments are those of :class:`GapDisplay`."""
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
        factors = smooth_factors(subject, feature if features is None else features)
        display = cls.from_subject(subject, factors, level, alpha)
        display.difference = difference
        return display.plot(ax, **style)

    @classmethod
    def from_report(
        cls, report: Any, features: Any = None, *, finding: int = 0, ax: Any = None, **style: Any
    ) -> "EffectDisplay":
        """Draw the finding at this place in ``report.findings``, or else these columns."""
        subject = report._subject
        if features is not None or not report.findings:
            factors, level = smooth_factors(subject, features), None
        else:
            subject, factors, level = report._shown_by(report.findings[finding])
        return cls.from_subject(subject, factors, level, report.alpha).plot(ax, **style)

    @classmethod
    def from_subject(
        cls, subject: Diagnosis, factors: Sequence[NamedBasis], level: Any, alpha: float
    ) -> "EffectDisplay":
        own, model, output = at_few_outputs(subject.model), subject.best, None
        if level is not None:
            own, output = around_output(subject.model, choose_output(subject.model, level))
            model = model if own is subject.model else own
        pictured = subject.for_picture_of(model)
        if pictured is not subject and pictured.model is not model:
            own = pictured.model  # the error of the user's own fit would pass for a fault
        effect = partial_effect(own, pictured, factors, output, alpha)
        scale, name = effect_scale(model, effect.output), effect.feature.name
        is_index = name == "the index" and effect.feature.position is None
        name = f"predicted {scale}" if is_index and has_link_scale(model) else name
        display = cls(effect, "prediction" if name == "the index" else name, scale, alpha)
        display.is_probability = model.kind.unit == "probability" and not has_link_scale(model)
        if is_index:
            display.title = "Observed against predicted"
        elif effect.along == "within":
            display.title += " within groups"
            display.name = f"{name} less its group's mean"
        elif effect.along == "product":
            display.title, display.difference = "Residuals along the product", True
            names = (shortened(f.label, 9) if len(name) > 36 else f.label for f in factors)
            display.name = f"{' * '.join(names)}, centred"
        elif effect.feature.role == "time" and len(factors) == 1:
            display.title, display.difference = "Residuals over time", True
        elif len(factors) > 1:
            others = [f.feature.name for f in factors if f.feature.name != name]
            by = f"Effect of {name} by {' and '.join(others)}"
            display.title = plain(by) if len(by) <= 42 else display.title  # the legend names them
            display.others = others
        return display

    def _without_rows(self) -> "EffectDisplay":
        display = copy(self)
        display.effect = self.effect.without_rows()
        display.curves = display.effect.curves
        return display

    def _is_difference(self) -> bool:
        if self.difference is not None:
            return self.difference
        largest = max(np.abs(curve.data - curve.model).max() for curve in self.curves)
        spread = np.ptp(np.concatenate([curve.model for curve in self.curves]))
        return bool(largest < _TOO_SMALL_TO_SEE * spread)

    def _places(self, places: Array) -> Array:
        dated = self.effect.feature.type == "date" and self.effect.cycle is None
        return (places * 86_400).astype("datetime64[s]") if dated else places

    def _label(self, text: str) -> str:
        """The names give way before the values do."""
        for name in self.others if len(text) > 48 else ():
            text = text.replace(name, shortened(name, 30 // len(self.others)))
        return short(text, 52)

    def _draw(self, ax: Any, **style: Any) -> None:
        effect, curves, several = self.effect, self.curves, len(self.curves) > 1
        if difference := self._is_difference():
            curves = [c._replace(model=0 * c.model, data=c.data - c.model) for c in curves]
        elif self.is_probability:  # a gap in probability knows no bounds
            curves = [c._replace(model=c.model.clip(0, 1), data=c.data.clip(0, 1)) for c in curves]
        labels = [self._label(c.label) for c in curves] if several else ["data"]
        styles = [
            {"color": colour, "label": label, **style}
            for colour, label in zip(COLOURS if several else [RED], labels, strict=False)
        ]
        (self._draw_curves if effect.levels is None else self._draw_levels)(ax, curves, styles)
        ax.plot([], [], "--", color="0.3" if several else BLUE, label="model")
        shade = "0.3" if several else styles[0]["color"]
        ax.fill([], [], color=shade, alpha=0.2, label=f"{1 - self.alpha:.0%} band")
        # Where rows are predicted with near certainty, a band can be vast, and its curve wild.
        typical = max(np.median(c.band) for c in curves)
        told = [(c.band <= 10 * typical) | (np.abs(c.data - c.model) > c.band) for c in curves]
        lines = np.concatenate(
            [v for c, own in zip(curves, told, strict=True) for v in (c.model, c.data[own])]
        )
        reach = np.ptp(lines) + 2 * typical
        low, high = ax.get_ylim()
        if self.is_probability and not difference:
            low, high = max(low, -0.02), min(high, 1.02)
        if reach > 0:
            ax.set_ylim(max(low, lines.min() - reach / 2), min(high, lines.max() + reach / 2))
        self._draw_density(ax)
        into = "days into" if effect.feature.type in ("date", "duration") else "within"
        within = f", {into} a cycle of {effect.cycle.length}" if effect.cycle else ""
        ax.set(
            title=self.title,
            xlabel=ax.get_xlabel() or short(self.name, 50 - len(within)) + within,
            ylabel=short(self.quantity, 34) + "\nless the model's" * difference,
        )

    def _draw_curves(self, ax: Any, curves: list[Any], styles: list[dict[str, Any]]) -> None:
        for curve, style in zip(curves, styles, strict=True):
            x, colour = self._places(curve.places), style["color"]
            low, high = curve.data - curve.band, curve.data + curve.band
            ax.fill_between(x, low, high, color=colour, alpha=0.2 - 0.07 * (len(curves) > 1), lw=0)
            ax.plot(x, curve.model, "--", color=colour if len(curves) > 1 else BLUE, linewidth=1.3)
            (self.line_,) = ax.plot(x, curve.data, **{"linewidth": 2, **style})
        places, gaps = self.effect.means
        if places.size:
            means = np.interp(places, curve.places, curve.model) + gaps
            size = 4 if places.size < 30 else 2.5
            look = dict(color="0.35", markersize=size, zorder=1.5, label="binned means")
            ax.plot(self._places(places), means, "o", **look)

    def _draw_density(self, ax: Any) -> None:
        """A low histogram of the rows. Its bins are in even ratios where a long right tail would
        squeeze most of them against the edge.
        """
        if self.effect.density is None or len(self.effect.levels or ()) > 12:
            return
        (edges, shares), (low, high) = self.effect.density, ax.get_ylim()
        look = dict(color="0.8", linewidth=0, label="rows", transform=ax.get_xaxis_transform())
        heights = np.append(shares, shares[-1]) * 0.08 / shares.max()
        ax.fill_between(self._places(edges), heights, step="post", zorder=0.5, **look)
        ax.set_ylim(low - 0.08 * (high - low), high)
        if edges[-1] - edges[-2] > 2 * (edges[1] - edges[0]):
            ax.set_xscale("log")

    def _draw_levels(self, ax: Any, curves: list[Any], styles: list[dict[str, Any]]) -> None:
        levels = np.array(self.effect.levels)
        places = np.arange(levels.size)
        if len(curves) == 1 and levels.size > 12:  # too many to read, so in order of their gaps
            (only,) = curves
            places[only.places.astype(int)] = np.argsort(np.argsort(only.data - only.model))
            absent = np.setdiff1d(np.arange(levels.size), only.places)
            places[absent] = only.places.size + np.arange(absent.size)
        width = 0.8 / len(curves)
        for k, (curve, style) in enumerate(zip(curves, styles, strict=True)):
            x, colour = places[curve.places.astype(int)] + (k + 0.5) * width - 0.4, style["color"]
            bars = ax.bar(
                x, 2 * curve.band, 0.8 * width, curve.data - curve.band, color=colour, alpha=0.2
            )
            for bar in bars:
                bar.sticky_edges.y.clear()
            ends = x - 0.48 * width, x + 0.48 * width
            dashes = "--" if levels.size * len(curves) <= 12 else "-"
            ax.hlines(
                curve.model, *ends, colour if len(curves) > 1 else BLUE, dashes, linewidth=1.3
            )
            style = {
                "marker": "o",
                "markersize": 6 if levels.size <= 12 else 3,
                "linestyle": "",
                **style,
            }
            (self.line_,) = ax.plot(x, curve.data, **style)
        if levels.size <= 20:
            label_places(ax, levels.tolist(), places)
        else:
            ax.set(
                xticks=[], xlabel=f"the {levels.size} commonest levels of {short(self.name, 24)}"
            )


def smooth_factors(subject: Diagnosis, features: Any) -> list[NamedBasis]:
    """What stands for each of these columns, named or numbered."""
    table = searched_columns(subject.best, subject.settings.covariates)[0]
    positions = column_positions(table, () if features is None else features, "features")
    if len(positions) > 3:
        raise ValueError("An effect is drawn for at most three columns. Pass fewer features.")
    names = column_names(table)
    return [drawn_basis(Feature.of(table, j, names[j]), table.read(j)) for j in positions]
