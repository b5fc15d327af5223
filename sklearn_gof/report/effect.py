"""What :func:`check_effect` found, and the words for it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.numerics import Array
from ..core.result import SpecificationResult
from ..core.weighting import ESTIMANDS, Arm, balance_frame
from ..storage import Stored
from . import html
from .displays.base import Display
from .displays.treatment import EstimatesDisplay, LoveDisplay, OverlapDisplay
from .html import Section
from .layout import as_lines, record
from .panels import draw_panels
from .words import percent

_SHOWN = 3


@dataclass(frozen=True)
class EffectFinding(Stored):
    """A fault of the model, and what it does to the estimate.

    Attributes
    ----------
    features, kind, description, suggestion
        As in :class:`Finding`. Trends that differ before treatment have the kind "pretrend".
    shift : float
        How far the estimate moves when this fault is mended, after those that predict y better.
    gain : float
        The share of the model's loss that this removes.
    """

    features: tuple[str, ...]
    kind: str
    description: str
    suggestion: str
    shift: Any
    gain: float


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class EffectReport(Stored):
    """The effect of one column, by the model and without resting on its form.

    Effects are in the units of y, or in probability. With several treated levels, each estimate
    and each end of an interval is an array, in the order of ``levels[1:]``.

    Attributes
    ----------
    estimand : {"ate", "att", "ato", "slope"}
    levels : list or None
        The control, and then the other levels. A numeric treatment has none.
    model_estimate : float
        The mean change in the model's own predictions.
    model_interval : (float, float) or None
        It allows for uneven noise and dependence. A model with no linear form has none.
    estimate, standard_error : float
        The doubly robust estimate.
    interval : (float, float)
        It is wider than the standard error alone makes it where the fits may have missed a part
        of the confounding.
    means : dict or None
        For each level, the doubly robust mean of y under it, and the two ends of its interval.
    shift : float
        ``estimate`` less ``model_estimate``.
    shift_interval : (float, float)
    matters : bool
        Whether the shift is beyond chance, and larger than ``tolerance`` or else a standard error.
    findings : list of EffectFinding
        That which moves the estimate most comes first.
    heterogeneity_pvalue : float
        For the hypothesis that the effect is the same in every row. It allows for the search.
    varies_with : tuple of str
        The columns that it most clearly varies with, if that hypothesis is rejected.
    overlap : dict or None
        For each level, its ``n_rows``, its ``effective_rows`` under the weights, and the
        ``largest_share`` of one row. For a slope, rows count by the square of what the other
        columns leave of the treatment. A panel has none.
    weights : ndarray or None
        Each row's, with a mean of one in each arm.
    robustness_value : float
        The share of what is left of both the outcome and the treatment that an unmeasured
        confounder must explain, to bring the estimate to zero.
    weighting_estimate, weighting_interval
        With ``propensity``, the estimate by its weights alone.
    propensity_test : SpecificationResult or None
        The double-projection test of that model.
    propensity_overlap : dict or None
        The overlap under its weights; for a repair, also under those of its start.
    panel : (str, str) or None
        The names of the units and the times, if the model has an effect for each.
    trend_pvalue : float or None
        There, for the hypothesis that the trends before treatment are parallel.
    """

    treatment: str
    outcome: str
    estimand: str
    levels: list[Any] | None
    model_name: str
    n_samples: int
    alpha: float
    model_estimate: Any
    model_interval: tuple[Any, Any] | None
    estimate: Any
    standard_error: Any
    interval: tuple[Any, Any]
    shift: Any
    shift_interval: tuple[Any, Any]
    matters: bool
    tolerance: float | None
    findings: list[EffectFinding]
    heterogeneity_pvalue: float
    varies_with: tuple[str, ...]
    robustness_value: Any
    means: dict[Any, tuple[float, float, float]] | None = None
    overlap: dict[Any, Arm] | None = None
    weights: Array | None = field(default=None, repr=False)
    weighting_estimate: Any = None
    weighting_interval: tuple[Any, Any] | None = None
    propensity_test: SpecificationResult | None = field(default=None, repr=False)
    propensity_overlap: dict[str, dict[Any, Arm]] | None = None
    panel: tuple[str, str] | None = None
    trend_pvalue: float | None = None
    #: The names of the columns and terms, and their differences before and after weighting.
    _balance: tuple[list[str], Array, Array] | None = field(default=None, repr=False)
    #: The edges of some bins of the propensity score, and each arm's share in each.
    _histograms: tuple[Array, Array] | None = field(default=None, repr=False)

    def balance(self) -> Any:
        """How far the arms differ in each column, and in each term that predicts y.

        Returns
        -------
        pandas.DataFrame
            The standardised differences from the control, ``before`` and ``after`` weighting, with
            the ``level`` if there are several. For a slope they are correlations with the
            treatment, and with what the other columns leave of it.
        """
        if self._balance is None:
            raise ValueError("Beside effects for units and times there are no weights to judge.")
        return balance_frame(*self._balance, (self.levels or [None])[1:])

    def _figures(self, values: Any, interval: tuple[Any, Any] | None = None, sign: str = "") -> str:
        """To the second digit of the standard error."""
        parts, errors = [], np.ravel(self.standard_error)
        for k, value in enumerate(np.ravel(values)):
            digits = int(np.clip(1 - np.floor(np.log10(errors[k] + 1e-300)), 0, 12))
            text = f"{round(value, digits) + 0.0:{sign},.{digits}f}"
            if interval is not None:
                low, high = (round(np.ravel(end)[k], digits) + 0.0 for end in interval)
                text += f" ({low:,.{digits}f} to {high:,.{digits}f})"
            parts.append(text + (f" for {(self.levels or [])[k + 1]}" if errors[1:].size else ""))
        return ", ".join(parts)

    def _title(self) -> str:
        rows = f"from {self.n_samples:,} rows, with {1 - self.alpha:.0%} intervals"
        if self.levels is None:
            return f"Average slope of {self.outcome} in {self.treatment}, {rows}"
        which = f"{self.levels[1]} " * (len(self.levels) == 2) + f"against {self.levels[0]}"
        whom = ESTIMANDS[self.estimand]
        return f"Effect of {self.treatment} ({which}) on {self.outcome}, for {whom}, {rows}"

    def _shift_line(self) -> str:
        text = self._figures(self.shift, self.shift_interval, "+")
        limit = "a standard error" if self.tolerance is None else f"{self.tolerance:g}"
        if self.matters:
            return f"{text}. The model's form changes the answer, by more than {limit}."
        sizes = np.abs(self.shift) > (self.tolerance or self.standard_error)
        if np.any(sizes):
            return f"{text}. That is over {limit}, but within chance."
        return f"{text}. It does not matter: it is under {limit}."

    def _robust_line(self) -> str:
        how = "doubly robust, from flexible fits of the outcome and the treatment"
        if self.panel:
            how = f"from the untreated rows of each {self.panel[0]} and {self.panel[1]}"
            how += ", and their trend" * any(f.kind == "pretrend" for f in self.findings)
        return f"{self._figures(self.estimate, self.interval)}, {how}."

    def _weighting_line(self) -> str:
        if (test := self.propensity_test) is None:
            return ""
        verdict = "rejected" if test.pvalue <= self.alpha else "not rejected"
        verdict = f"{verdict} (p = {test.pvalue:.3g})" if test.is_tested else "not testable"
        figures = self._figures(self.weighting_estimate, self.weighting_interval)
        return f"{figures}, by the weights of your propensity model, which is {verdict}."

    def _variation_line(self) -> str:
        evidence = f"(p = {self.heterogeneity_pvalue:.3g})"
        if self.varies_with:
            return f"The effect varies with {' and '.join(self.varies_with)} {evidence}."
        return f"No sign that the effect varies{' after treatment' * bool(self.panel)} {evidence}."

    def _trend_line(self) -> str:
        if self.trend_pvalue is None:
            return "One period before treatment cannot show a trend." * bool(self.panel)
        evidence = f"(p = {self.trend_pvalue:.2g})"
        if not any(finding.kind == "pretrend" for finding in self.findings):
            return f"No clear sign that the trends differ before treatment {evidence}."
        whole = ", and that may be the whole estimate" * (self.interval[0] < 0 < self.interval[1])
        return f"The trends differ before treatment {evidence}{whole}."

    def _overlap_line(self) -> str:
        if self.overlap is None:
            return ""

        def worth(arms: dict[Any, Arm]) -> str:
            return ", ".join(f"{arm.effective_rows:,.0f}" for arm in arms.values())

        arms = [f"{a.effective_rows:,.0f} of {a.n_rows:,}" for a in self.overlap.values()]
        arms = [f"{text} for {k}" for text, k in zip(arms, self.levels or (), strict=False)] or arms
        largest = max(arm.largest_share for arm in self.overlap.values())
        text = f"Effective rows: {', '.join(arms)}. The largest weight holds {percent(largest)}."
        for name, own in (self.propensity_overlap or {}).items():
            text += f" By {name}: {worth(own)}."
        return text

    def _balance_line(self) -> str:
        if self._balance is None or not self._balance[0]:
            return ""
        names, *sizes = self._balance
        before, after = (
            f"{own.max():.2f} ({names[own.argmax()]})" for own in np.abs(sizes).max(axis=1)
        )
        what = (
            "correlation with the treatment" if self.levels is None else "standardised difference"
        )
        return f"The largest {what} is {before} before weighting, and {after} after."

    def _sections(self) -> list[Section]:
        moved = [
            (f.description, f"(shift {self._figures(f.shift, sign='+')}; gain {percent(f.gain)})")
            for f in self.findings
        ]
        means = ", ".join(f"{own[0]:.4g} for {k}" for k, own in (self.means or {}).items())
        own = self._figures(self.model_estimate, self.model_interval)
        sections: list[Section] = [
            ("Model", f"{own}, by {self.model_name}."),
            ("Weighted", self._weighting_line()),
            ("Robust", self._robust_line()),
            ("Means", f"{means}." * (len(self.levels or ()) > 2)),
            ("Shift", self._shift_line()),
            ("Moved by", moved),
            ("Trends", self._trend_line()),
            ("Varies", self._variation_line()),
            ("Overlap", self._overlap_line()),
            ("Balance", self._balance_line()),
            ("Unseen", self._unseen_line()),
        ]
        return [section for section in sections if section[1]]

    def _unseen_line(self) -> str:
        return (
            f"An unmeasured confounder could remove the effect if it explained "
            f"{percent(np.min(self.robustness_value))} of what is left of both the outcome and the "
            "treatment."
        )

    def _panels(self) -> list[Display]:
        lines = [("your model", self.model_estimate, self.model_interval)]
        if self.weighting_interval is not None:
            lines.append(("your weights", self.weighting_estimate, self.weighting_interval))
        lines.append(("robust", self.estimate, self.interval))
        panels: list[Display] = [EstimatesDisplay(lines, self.levels, self.outcome, self.treatment)]
        if self._histograms is not None:
            panels.append(OverlapDisplay(*self._histograms, self.levels, self.treatment))
        if self._balance is not None and self._balance[0]:
            panels.append(LoveDisplay(*self._balance, self.levels is None))
        return panels

    def __repr__(self) -> str:
        return as_lines(self._title(), self._sections(), _SHOWN)

    def _repr_html_(self) -> str:
        return html.fragment(self._title(), html.lines(self._sections()))

    def plot(self) -> Any:
        """Draw the estimates, the overlap and the balance.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw_panels(self._panels(), self._title())

    def to_html(self, path: Any = None) -> str:
        """One self-contained page, which is also written to ``path`` if that is given."""
        pictures = html.beside(*map(html.picture, self._panels()))
        return html.page(self._title(), html.lines(self._sections()) + pictures, path)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, which ``json.dumps`` takes. It has no weights of rows."""
        pvalue = self.propensity_test and self.propensity_test.pvalue
        return record(self) | {"propensity_pvalue": pvalue}
