"""What a check found, and the words for it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..audit.coverage import Coverage
from ..audit.region import Region, region_without_rows
from ..audit.regions import BOUNDED_SHARE
from ..core.coefficients import as_fitted
from ..core.fitted import FittedModel, at_few_outputs, obstacle_to_repair, repairable_width
from ..core.result import SpecificationResult
from ..core.terms import NamedBasis
from ..diagnosis.dependent_rows import RowDependence
from ..diagnosis.diagnosis import Diagnosis
from ..diagnosis.misfit import estimate_misfit
from ..diagnosis.performance import improvement_of
from ..storage import stored_class
from . import html
from .layout import Report, Section, record
from .page import MeasuredFit, body_of, repair_sections
from .panels import factors_of, panels_for
from .words import Finding, amount, loss_name, percent, region_advice

_MISFIT = "misfit", "misfit_standard_error", "misfit_interval"
_OF_REGIONS = "regions", "bias_bound", "exceeds_tolerance"


@dataclass(frozen=True, repr=False, eq=False)
class SpecificationReport(Report):
    """What :func:`check_specification` or :func:`check_predictions` found.

    The misfit and ``as_fitted`` are worked out when they are first read. So are ``regions`` and
    ``bias_bound``, for a model with parameters.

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
        The clusters, the series or the places, declared or found.
    not_searched : dict or None
        The columns that the search had to leave out, each with the reason.
    better_scale : {"log", "sqrt"} or None
        A transformation of y whose plain linear model beats this one with the findings' terms.
    detectable : float or None
        Where there is no finding, the root-mean-square gap, in ``misfit_unit``, at which a missing
        square or product is found about four times in five. A smaller one could have been missed.
        It is infinite where so few clusters or runs are independent that no size may be enough.
    influential_rows : list
        The labels of the few rows, if any, that hold most of the squared errors. Those of an array
        are its positions. A report that was stored without its rows has none.
    pvalue_without : float or None
        The p-value of the other rows, if there are such rows.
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
    detectable: float | None = None
    influential_rows: Sequence[Any] = ()
    pvalue_without: float | None = None
    #: The number of those rows, and their share of the squared errors.
    _influence: tuple[int, float] | None = field(default=None, repr=False)
    #: Whether they pull the fit far from that of the other rows.
    _is_pulled: bool = field(default=False, repr=False)
    #: Whether a fault that makes up half of the squared error could have been missed.
    _lacks_power: bool = field(default=False, repr=False)
    #: The fields of the sample that change when dependence that was not declared is allowed for.
    _clusters: dict[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if vars(self)["misfit"] is None:
            for name in _MISFIT:
                del vars(self)[name]

    def __getattr__(self, name: str) -> Any:
        if name not in _MISFIT:
            return super().__getattr__(name)
        figures = estimate_misfit(self._subject, self.alpha)
        vars(self).update(zip(_MISFIT, figures, strict=True))
        return vars(self)[name]

    def _own_state(self) -> dict[str, Any]:
        """A search for regions that was run gave the findings, so its figures are kept."""
        for name in _OF_REGIONS if self._subject.has_searched_regions else ():
            getattr(self, name)
        return super()._own_state()

    def _state_without_rows(self) -> dict[str, Any]:
        for name in (*_MISFIT, *_OF_REGIONS, "as_fitted", "coverage"):
            getattr(self, name)
        findings = [
            replace(f, _region=f.region and region_without_rows(f.region)) for f in self.findings
        ]
        regions = list(map(region_without_rows, self.regions))
        unlabelled = object.__new__(type(self))
        vars(unlabelled).update(vars(self), influential_rows=[])
        return Report._state_without_rows(unlabelled) | dict(
            findings=findings, regions=regions, _clusters=None, _verdict=self.verdict
        )

    @property
    def conclusive(self) -> bool:
        """False where the p-value cannot be relied on, or a large fault could have gone unseen."""
        if self.result.doubt:
            return False
        return self.rejected or not (self._doubt or self.result.null_distribution is None)

    @property
    def _doubt(self) -> str:
        if self.result.doubt:
            return self.result.doubt[0].lower() + self.result.doubt[1:].rstrip(".")
        if self.rejected:
            return ""
        if self.pvalue_without is not None and self.pvalue_without <= self.alpha:
            return (
                "a few far rows hide a fault of the others. Correct or drop them, and check again"
            )
        if self._is_pulled:
            return "a few far rows pull the fit from the others. Correct or drop them, and refit"
        if self._lacks_power:
            return (
                "the independent rows are too few to show even a fault that makes up half of the "
                "squared error. Use more rows or clusters, or model the changes in a series"
            )
        return ""

    @property
    def _may_name_regions(self) -> bool:
        """A black box's regions are part of its verdict."""
        if self._subject.model.is_black_box:
            return self.rejected and self._subject.model.can_vary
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

    @cached_property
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
        return as_fitted(self.result, at_few_outputs(model), self._subject.best, settings)

    @cached_property
    def coverage(self) -> Coverage | None:
        """For intervals, their coverage over all rows."""
        return self._subject.coverage(self.alpha)

    def _title(self) -> str:
        name, sample = self._subject.model.claim.name, self._subject.model.sample
        rows = "held-out rows" if self._subject.model.held_out is not None else "rows"
        dropped = (
            f" ({sample.n_dropped:,} more were left out by the model)" if sample.n_dropped else ""
        )
        return f"Specification check of {name} on {self.result.n_samples:,} {rows}{dropped}"

    @property
    def _model(self) -> FittedModel:
        return self._subject.model

    @cached_property
    def _coefficients_are_off(self) -> bool:
        model = self._model  # random effects are rightly fitted by other equations
        if model.is_black_box or model.claim.random_effects:
            return False
        if self._subject.best is model and model.distance_from_maximum <= 1:
            return False
        parts = self.as_fitted.details["component_pvalues"]
        off = not self.rejected or parts["coefficients"] <= self.alpha
        return off and self.as_fitted.pvalue <= self.alpha

    def _sections(self) -> list[Section]:
        skipped = [f"{name} ({why})" for name, why in (self.not_searched or {}).items()]
        skipped += ["some columns or pairs (too many to try)"] * (not self.search_complete)
        return [
            ("Verdict", self._verdict_line()),
            ("Coverage", self._coverage_line()),
            *self._finding_lines(),
            ("Size", self._size_line()),
            ("Power", self._power_line()),
            ("Tolerance", self._tolerance_line()),
            ("Outliers", self._influence_line()),
            ("Rows", self._rows_line()),
            ("Skipped", "; ".join(skipped)),
            ("Next", self._next_line()),
        ]

    @property
    def verdict(self) -> str:
        """The conclusion, in words."""
        if "_page" in vars(self):
            return vars(self).get("_verdict") or super().verdict
        return self._inconclusive() or super().verdict + self._of_coefficients()

    def _inconclusive(self) -> str:
        doubt = self._doubt
        return doubt and f"Inconclusive (p = {self.pvalue:.3g}): {doubt}."

    def _influence_line(self) -> str:
        if self._influence is None or self.pvalue_without is None:
            return ""
        (count, share), labels = self._influence, ", ".join(map(str, self.influential_rows))
        rows, holds, them = (
            ("One row", "holds", "it") if count == 1 else (f"{count} rows", "hold", "them")
        )
        verdict = "rejected" if self.pvalue_without <= self.alpha else "not rejected"
        return (
            f"{rows}{labels and f' ({labels})'} {holds} {share:.0%} of the squared errors. Without "
            f"{them}, the model is {verdict} (p = {self.pvalue_without:.3g})."
        )

    def _verdict_line(self) -> str:
        line = self._inconclusive() or super()._verdict_line()
        return line + self._of_coefficients() * (self.result.null_distribution is not None)

    def _of_coefficients(self) -> str:
        if not self._coefficients_are_off:
            return ""
        words = "Its coefficients are off too" if self.rejected else "But its coefficients are off"
        return f" {words} (p = {self.as_fitted.pvalue:.3g}): they are not the best for these rows."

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
        return text

    def _size_line(self) -> str:
        """The terms are added in turn, and the regions hardly overlap, so their sizes add up."""
        sized = [f for f in self.findings if f.gain is not None and f.kind != "cluster"]
        if not sized or self.coverage is not None or self._has_only_a_lead:
            return ""
        gain, it = min(sum(f.gain or 0 for f in sized), 1), "these" if sized[1:] else "this"
        if len(sized) < len(self.findings):
            it = "the others" if sized[1:] else "the other"
        text = f"Fixing {it} would remove {percent(gain)} of the {loss_name(self._model)}"
        if shift := sum((f.shift or 0) ** 2 for f in sized) ** 0.5:
            text += f", and move a typical prediction by {amount(shift, self._model)}"
        return text + "."

    def _power_line(self) -> str:
        if self.rejected or not self.conclusive:
            return ""
        if self.detectable is None:
            return "This does not show that the model is right."
        if np.isinf(self.detectable):
            return "Too few of the rows are independent: even a large fault could have been missed."
        size = amount(self.detectable, self._model)
        return f"A missing square or product of under {size} could have been missed."

    def _tolerance_line(self) -> str:
        if self.tolerance is None:
            return ""
        if self.exceeds_tolerance:
            return f"Exceeded: some region is off by more than {self.tolerance:g}."
        bound = (
            f"no searched region with {BOUNDED_SHARE:.0%} of the rows is off by more than "
            f"{self.bias_bound:.3g} ({1 - self.alpha:.0%} confidence)"
        )
        if self.exceeds_tolerance is None:
            text = f"The data cannot tell whether a region is off by more than {self.tolerance:g}"
            return text + f"; {bound}" * bool(np.isfinite(self.bias_bound)) + ". More rows would."
        return f"Met: {bound}" + (", so the fault is real but small." if self.rejected else ".")

    def _advice(self, findings: list[Finding]) -> list[str]:
        """The regions share one piece."""
        columns = [name for f in findings if f.kind == "region" for name in f.features]
        shared = region_advice(list(dict.fromkeys(columns)), self._model)
        return [shared if f.kind == "region" else f.suggestion for f in findings]

    def _next_line(self) -> str:
        model, parts = self._model, [super()._next_line()]
        steps = [f.step for f in self.findings if f.step and f.pvalue <= self.alpha]
        repairable = steps and not (model.is_black_box or obstacle_to_repair(model))
        if repairable and min(step.last_position for step in steps) < repairable_width(model):
            parts.append("report.repair() fits a better model.")
        elif self._coefficients_are_off:
            by_us = "" if obstacle_to_repair(model) else " report.repair() does that."
            parts.append(f"Refit it to these rows, with a weaker penalty if it has one.{by_us}")
        if self.better_scale is not None:
            outcome = f"{self.better_scale}({model.sample.y_name})"
            parts.append(f"A plain linear model of {outcome} fits better still.")
        return " ".join(parts)

    def repair(self, **options: Any) -> Any:
        """Repair this model on these rows, starting from the findings.

        Parameters
        ----------
        **options
            Those of :class:`SpecificationRepair`. Here ``test_size=None``, and ``link="auto"``
            for any outcome but two classes, unless you say otherwise.

        Returns
        -------
        SpecificationRepair
            Fitted. For a statsmodels result, its ``estimator_`` is one too.
        """
        # The repair is built on the checks, so this package knows it only by its public name.
        repair = stored_class("SpecificationRepair")
        dependent = None if self._clusters is None else self._allowed.model.sample
        return repair.from_check(self._subject, dependent, self.findings, self.alpha, options)

    def to_html(
        self, path: Any = None, *, repair: Any = None, X: Any = None, y: Any = None, **metadata: Any
    ) -> str:
        """One page that stands alone and prints well: the verdict, the model and the data, each
        finding beside its picture, observed against predicted, and the measures of fit.

        Parameters
        ----------
        path : str or path, default=None
            A file to write it to as well.
        repair : SpecificationRepair, default=None
            A fitted repair of this model. The page then has its terms, its rating table and its
            coefficients.
        X, y : default=None
            Rows that neither the model nor the repair was fitted to. The page then compares the
            two on them.
        **metadata
            Those rows' ``groups``, ``sample_weight``, ``offset``, ``freq_weight``, ``time`` or
            ``coords``.

        Returns
        -------
        str
        """
        if repair is None and X is None and y is None and not metadata:
            return super().to_html(path)
        if not isinstance(repair, stored_class("SpecificationRepair")) or (X is None) != (
            y is None
        ):
            raise ValueError(
                "To compare on held-out rows, pass repair=report.repair(), with both X and y. To "
                "check the model itself on other rows, call check_specification on them."
            )
        check_is_fitted(repair)
        page, found = self._whole_page(), None
        if X is not None:
            found = improvement_of(self._subject, repair, X, y, self.alpha, metadata)
        body = body_of(page, self.findings, self.alpha)
        body += repair_sections(repair, found, page.fit, self.alpha)
        return html.page(page.title, body, path)

    def _fit(self) -> MeasuredFit:
        return MeasuredFit.of(self._subject, self.alpha)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, which ``json.dumps`` takes. It works out all that is lazy."""
        names = "misfit misfit_standard_error misfit_interval misfit_unit detectable regions "
        names += "bias_bound tolerance exceeds_tolerance coverage search_complete not_searched "
        own = {
            name: getattr(self, name)
            for name in (names + "better_scale conclusive influential_rows pvalue_without").split()
        }
        return super().to_dict() | record(own)

    @cached_property
    def _allowed(self) -> Diagnosis:
        """The model with any dependence that was found, and not declared, allowed for."""
        subject = self._subject
        if self._clusters is None:
            return subject
        sample = replace(subject.model.sample, **self._clusters)
        return replace(subject, model=replace(subject.model, sample=sample))

    def _shown_by(self, finding: Finding) -> tuple[Diagnosis, list[NamedBasis], Any]:
        """The model, the functions of the columns and the output that a finding's picture has."""
        subject = self._subject if finding.kind == "cluster" else self._allowed
        level = finding.region and finding.region.output
        return subject, factors_of(finding, subject, self.alpha), level

    def _panels(self) -> list[tuple[int | None, Any]]:
        return panels_for(self)
