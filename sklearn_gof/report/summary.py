"""What a check found, and the words for it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..fitted import obstacle_to_repair
from ..result import SpecificationResult
from ..search import BOUNDED_SHARE, Diagnosis, Region, RowDependence
from ..statistics import Coverage, as_fitted
from .layout import Report, html_table
from .page import draw_page
from .words import Finding, describe_region, region_label


@dataclass(frozen=True, repr=False, eq=False)
class SpecificationReport(Report):
    """What :func:`check_specification` or :func:`check_predictions` found.

    For a model with parameters, ``regions``, ``bias_bound`` and ``as_fitted`` are worked out when
    they are first read or printed.

    Attributes
    ----------
    result : SpecificationResult
        The test behind the verdict.
    alpha : float
    misfit : float
        An out-of-sample estimate of the root-mean-square gap between the true and the fitted
        mean. It counts only the gap that could be learnt, so it is a lower bound.
    misfit_standard_error : float
    misfit_interval : (float, float)
    misfit_unit : str
    findings : list of Finding
        The most useful first. Empty unless the model is rejected.
    search_complete : bool
        False if there were too many columns to search every column and pair.
    tolerance : float or None
    dependence : RowDependence or None
        The clusters or the series, declared or found.
    not_searched : dict or None
        The columns that the search had to leave out, each with the reason.
    better_scale : {"log", "sqrt"} or None
        A transformation of y whose plain linear model beats this one with the findings' terms.
    """

    result: SpecificationResult
    alpha: float
    misfit: float
    misfit_standard_error: float
    misfit_interval: tuple[float, float]
    misfit_unit: str
    findings: list[Finding]
    search_complete: bool
    _subject: Diagnosis = field(repr=False)
    tolerance: float | None = None
    dependence: RowDependence | None = None
    not_searched: dict[str, str] | None = None
    better_scale: str | None = None

    #: The repair is built on the checks, so it hands itself in here.
    repairer: ClassVar[Callable[..., Any]]

    @property
    def _may_name_regions(self) -> bool:
        """A black box's regions are part of its verdict."""
        if self._subject.model.is_black_box:
            return self.rejected and "scan" in self._subject.model.statistics
        return self.result.null_distribution is not None

    @cached_property
    def regions(self) -> list[Region]:
        """Distinct groups of rows in which the predictions are off, the costliest first."""
        return self._subject.regions.regions(self.alpha) if self._may_name_regions else []

    @cached_property
    def bias_bound(self) -> float:
        """With confidence 1 - alpha, no searched region of 5% of the rows is off by more.

        It covers the mean of the true value less the prediction, over the tested rows in each such
        region. Errors that cancel within a region, and smaller regions, are not covered.
        """
        bound = self._subject.regions.bias_bound(self.alpha)
        return min(bound, 1.0) if self.misfit_unit == "probability" else bound

    @property
    def exceeds_tolerance(self) -> bool | None:
        """True if some region is shown to be off by more than ``tolerance``, False if
        ``bias_bound`` is within it, and None if the data cannot tell or no tolerance was given.
        """
        if self.tolerance is None:
            return None
        if self.regions and self._subject.regions.least_bias(self.alpha) > self.tolerance:
            return True
        return False if self.bias_bound <= self.tolerance else None

    @cached_property
    def as_fitted(self) -> SpecificationResult:
        """The verdict on the model with its coefficients as they are.

        For a black box that is the verdict itself.
        """
        model, settings = self._subject.model, self._subject.settings
        if model.is_black_box:
            return self.result
        return as_fitted(self.result, model.at_few_outputs(), self._subject.best, settings)

    @property
    def coverage(self) -> Coverage | None:
        """For intervals, their coverage over all rows."""
        return self._subject.coverage(self.alpha)

    def _title(self) -> str:
        name, sample = self._subject.model.claim.name, self._subject.model.sample
        rows = "held-out rows" if self._subject.model.is_black_box else "rows"
        dropped = f" ({sample.n_dropped:,} more had missing values)" if sample.n_dropped else ""
        sketched = ", sketched" if self.result.computation == "sketch" else ""
        return (
            f"Specification check of {name} on {self.result.n_samples:,} {rows}{dropped}{sketched}"
        )

    @property
    def _coefficients_are_off(self) -> bool:
        model = self._subject.model  # random effects are rightly fitted by other equations
        if model.is_black_box or model.claim.random_effects or self.as_fitted.pvalue > self.alpha:
            return False
        parts = self.as_fitted.details["component_pvalues"]
        return not self.rejected or parts["coefficients"] <= self.alpha

    def _sections(self) -> list[tuple[str, str]]:
        lines = {
            "Skipped": "; ".join(
                f"{name} ({why})" for name, why in (self.not_searched or {}).items()
            ),
            "As fitted": self._as_fitted_line(),
            "Coverage": self._coverage_line(),
            "Misfit": self._misfit_line(),
            "Bias": self._bias_line(),
            "Tolerance": self._tolerance_line(),
            "Where": self._where_line(),
            "Scale": self._scale_line(),
            "Next": self._next_line(),
        }
        return [*self._opening(), *((heading, text) for heading, text in lines.items() if text)]

    def _as_fitted_line(self) -> str:
        if not self._coefficients_are_off:
            return ""
        return (
            f"Rejected (p = {self.as_fitted.pvalue:.3g}). The verdict is about the form alone, but "
            "these coefficients are not the best ones for these rows. Refit, or weaken the penalty."
        )

    def _coverage_line(self) -> str:
        if (coverage := self.coverage) is None:
            return ""
        low, high = coverage.interval
        text = (
            f"{coverage.observed:.1%} overall ({low:.1%} to {high:.1%}) for a nominal "
            f"{100 * coverage.nominal:.4g}%: {coverage.below:.1%} fall below and "
            f"{coverage.above:.1%} above."
        )
        if coverage.pvalue <= self.alpha:
            text += " That is more than the luck of calibration explains."
        elif not low <= coverage.nominal <= high:
            text += " The luck of a small calibration set can explain that miss."
        return text + " The figures below are measured from the overall coverage."

    def _misfit_line(self) -> str:
        low, high = self.misfit_interval
        text = (
            f"{self.misfit:.3g} in {self.misfit_unit} ({1 - self.alpha:.0%} interval {low:.2g} to "
            f"{high:.2g}): a lower bound on the root-mean-square gap between the model and the "
            f"truth."
        )
        if low > 0 and not self.rejected and self._coefficients_are_off:
            return f"{text} It comes from the coefficients, not the form."
        if low > 0 and not self.rejected:
            return (
                f"{text} The interval excludes 0 though the verdict does not reject: it takes one "
                "look at the predictions as they are, and the verdict allows for many. Take it as "
                "a hint."
            )
        if low == 0 and self.rejected:
            return (
                f"{text} The interval includes 0 because a fault is easier to detect than to "
                f"measure."
            )
        return text

    def _bias_line(self) -> str:
        if not np.isfinite(self.bias_bound) or self.result.null_distribution is None:
            return ""
        text = (
            f"No searched region with {BOUNDED_SHARE:.0%} of the rows is off by more than "
            f"{self.bias_bound:.3g} on average ({1 - self.alpha:.0%} confidence)."
        )
        if self._subject.model.is_black_box or self.rejected or not self.regions:
            return text
        where = describe_region(self.regions[0], self._subject.model)[0]
        return (
            f"{text} A separate search, of the predictions as fitted and not of the form, finds "
            f"that {where}."
        )

    def _tolerance_line(self) -> str:
        if self.tolerance is None:
            return ""
        return {
            True: "Exceeded: some region is off by more than {:g}.",
            False: "Met: the bound is within {:g}"
            + (", so the fault is real but small." if self.rejected else "."),
            None: (
                "The data cannot tell whether a region is off by more than {:g}. More rows would."
            ),
        }[self.exceeds_tolerance].format(self.tolerance)

    def _where_line(self) -> str:
        if not self.findings:
            return ""
        clear = any(finding.pvalue <= self.alpha for finding in self.findings)
        where = "" if clear else "No one place stands out; this is only the best lead. "
        where += "P-values are adjusted for the search"
        where += "." if self.search_complete else ", which covered only some of the columns."
        return where + " The gain is the share of the loss that each would remove."

    def _next_line(self) -> str:
        if not self.rejected or self._subject.model.is_black_box:
            return ""
        if obstacle_to_repair(self._subject.model) or not any(f.step for f in self.findings):
            return ""
        return "report.repair() starts from these, and returns a fitted SpecificationRepair."

    def _scale_line(self) -> str:
        if self.better_scale is None:
            return ""
        name = self._subject.model.sample.y_name
        return (
            f"A linear model of {self.better_scale}({name}) fits better still, with no added term."
        )

    def repair(self, **options: Any) -> Any:
        """Repair this model on these rows, starting from the findings.

        Parameters
        ----------
        **options
            Those of :class:`SpecificationRepair`. Here ``link="auto"`` and ``test_size=None``
            unless you say otherwise.

        Returns
        -------
        SpecificationRepair
            Fitted. For a statsmodels result, its ``estimator_`` is one too.
        """
        return type(self).repairer(self._subject, self.findings, self.alpha, options)

    def _tables(self) -> list[str]:
        header = (
            "region",
            "share of rows",
            "predicted",
            "observed",
            f"bias ({1 - self.alpha:.0%} interval)",
            "p-value",
        )
        rows = [
            (
                region_label(r),
                f"{r.share:.1%}",
                f"{r.predicted:.4g}",
                f"{r.observed:.4g}",
                f"{r.bias:+.3g} ({r.interval[0]:.2g} to {r.interval[1]:.2g})",
                f"{r.pvalue:.3g}",
            )
            for r in self.regions
        ]
        return [html_table(header, rows)] if rows else []

    def plot(self) -> Any:
        """Draw the report on one page.

        Returns
        -------
        matplotlib.figure.Figure
        """
        low, high = self.misfit_interval
        heading = (
            f"{self._title()}\n{self.verdict}\n"
            f"Misfit at least {self.misfit:.2g} ({low:.2g} to {high:.2g}) in {self.misfit_unit}"
        )
        regions = self.regions if self._subject.model.is_black_box else []
        return draw_page(self._subject, self.result, self.findings, regions, self.alpha, heading)
