"""Where a rejected model is wrong."""

from dataclasses import replace
from itertools import takewhile

import numpy as np
from scipy.special import ndtri

from ..core.dependence import FEW_CLUSTERS
from ..core.fitted import ignores
from ..core.inputs import column_names
from ..exceptions import NothingToTest, quietly
from ..report import Finding, describe_region, describe_term, has_shifts, region_advice
from .dependent_rows import Examined, RowDependence
from .diagnosis import Diagnosis
from .reference import ClearStep, Path, Reference, Scope, Taken
from .scan import Peak

_MAX_FINDINGS = 6
# A later finding must gain this share of what the largest does.
_WORTH_LISTING = 0.02
_ROWS_FOR_A_LEAD = 200_000


def find(diagnosis: Diagnosis, alpha: float) -> list[Finding]:
    """Terms, for a model with a form or a forecast. For another black box, regions, after any term
    that no region could show: one in time, or a cycle.
    """
    model = diagnosis.model
    if not model.is_black_box or (model.sample.horizon and "overall" not in model.statistics):
        return find_terms(diagnosis, alpha)
    scan, timed = diagnosis.scan, []
    if any(
        family in ("time", "lags", "cycles") and scan.family_pvalue(family) <= alpha
        for family in scan.components
    ):
        timed = [
            f
            for f in find_terms(diagnosis, alpha)
            if f.kind in ("time", "serial") and f.pvalue <= alpha
        ]
    return timed + [f for f in find_regions(diagnosis, alpha) if f.pvalue <= alpha or not timed]


def clear_findings(diagnosis: Diagnosis, alpha: float) -> list[Finding]:
    """The terms that are significant by the scan alone, with no verdict worked out."""
    peaks = diagnosis.scan.peaks() if diagnosis.can_be_scanned else []
    return (
        find_terms(diagnosis, alpha) if peaks and diagnosis.scan.pvalue(peaks[0]) <= alpha else []
    )


def dependence_finding(record: RowDependence, least_pvalue: float) -> Finding:
    """The finding that rows depend on each other in a way that was not declared."""
    advice = {
        "cluster": f"an effect for each {record.column}, fixed or random; or declare",
        "repeat": "dropping the copies, unless they are separate observations; or declare",
        "serial": "declaring",
        "spatial": "declaring",
    }
    return Finding(
        record.features,
        "cluster" if record.kind == "repeat" else record.kind,
        max(record.pvalue, least_pvalue),
        float(-ndtri(record.pvalue / 2)),
        record.description,
        f"{advice[record.kind]} {record.argument}",
        record.strength if record.kind == "cluster" else None,
    )


def with_allowance(examined: Examined) -> Diagnosis | None:
    """The model with its suspected dependence allowed for, unless it is a black box with few
    clusters: regions can name so few levels, and would be left no power.
    """
    within, record = examined.suspected, examined.dependence
    is_few = within and within.model.is_black_box and within.model.dependence.n_units < FEW_CLUSTERS
    return None if is_few and record and record.kind == "cluster" else within


def _has_clear_terms(diagnosis: Diagnosis) -> bool:
    errors = None if diagnosis.model.kind.in_risk_sets else diagnosis.error_model
    return errors is not None and errors.is_mended


def after_dependence(examined: Examined, alpha: float) -> list[Finding]:
    """That finding, and then those that stand with the dependence allowed for."""
    assert examined.dependence is not None
    within = with_allowance(examined) or examined.diagnosis
    settings = within.settings
    try:
        with quietly():  # it is our reading of the rows, and not the user's
            if within.model.is_black_box:
                others = find(within, alpha) if within.test(True).pvalue <= alpha else []
            else:
                others = clear_findings(within, alpha)
    except NothingToTest:
        others = []
    others = [f for f in others if f.pvalue <= alpha]
    if not (others or within.model.is_black_box) and _has_clear_terms(within):
        # Few runs or clusters leave the scan little power, but the likelihood has weighed these.
        clear = {each.step.features for each in within.reference.steps(Scope(), False)}
        others = [f for f in find(examined.diagnosis, alpha) if f.pvalue <= alpha]
        others = [f for f in others if f.features in clear]
        others = [f for f in others if set(examined.dependence.features).isdisjoint(f.features)]
    first = dependence_finding(examined.dependence, 1 / (settings.n_bootstrap + 1))
    return [first, *others]


def find_terms(diagnosis: Diagnosis, alpha: float) -> list[Finding]:
    """The reference fit's steps that the scan confirms, each with the earlier ones added.

    If it confirms none, the best term of its strongest peak is still given, with its p-value.
    """
    scan, settings = diagnosis.scan, diagnosis.settings
    if not (first := scan.peaks()):
        return []
    path, findings = Path(diagnosis.best, settings), dict[tuple[frozenset[str], bool], Finding]()

    def add(clear: ClearStep, peak: Peak) -> None:
        if not (taken := path.take(clear.step)):
            return
        finding = _finding(diagnosis, taken, clear.output, peak)
        # A column whose shape needs two terms is one finding, with the gain of both.
        if earlier := findings.get(key := (frozenset(peak.features), finding.kind == "missing")):
            shift = earlier.shift and float(np.hypot(earlier.shift, taken.shift))
            finding = replace(earlier, gain=(earlier.gain or 0) + taken.gain, shift=shift)
        findings[key] = finding

    steps = diagnosis.reference.steps(Scope(), True, in_turn=True)
    # Where no other link mends it, a bend along the prediction is named only if it is the clearest.
    if not first[0].features and all(clear.step.features for clear in steps):
        steps = diagnosis.reference.best_term(()) + steps
    for clear in steps[: _MAX_FINDINGS + 2]:
        names = frozenset(clear.step.features)
        peaks = _rescan(path, diagnosis, names) if path.taken else first
        peak = next((peak for peak in peaks if names == set(peak.features)), None)
        if peak and scan.pvalue(peak) <= alpha:
            add(clear, peak)
    if not findings:  # the fault may show only on more rows than the fit takes, or on quiet ones
        wider = Reference(diagnosis.pictured(diagnosis.best), settings, _ROWS_FOR_A_LEAD)
        for peak in takewhile(lambda _: not findings, first):
            for clear in wider.best_term(peak.features):
                add(clear, peak)
    ranked = sorted(findings.values(), key=lambda finding: -(finding.gain or 0))[:_MAX_FINDINGS]
    return [f for f in ranked if (f.gain or 0) >= _WORTH_LISTING * (ranked[0].gain or 0)]


def _rescan(path: Path, diagnosis: Diagnosis, names: frozenset[str]) -> list[Peak]:
    try:
        with quietly():  # a warning would be about our working model
            return diagnosis.rescan(path.model, names)
    except NothingToTest:
        return []


def _finding(diagnosis: Diagnosis, taken: Taken, output: int, peak: Peak) -> Finding:
    model, step, best = diagnosis.model, taken.step, diagnosis.best
    left_out = len(step.features) == 1 and ignores(model, step.features[0])
    kind, what, advice = describe_term(step, best if step.features[1:] else model, left_out)
    if len(best.outputs) > 1:
        what += f", for the {best.kind.output_noun} {best.outputs[output]}"
    features = [factor.feature for factor in getattr(step, "factors", ())]
    sources = tuple(str(f.source) for f in features if f.role == "group mean")
    own = tuple(name for name in peak.features if name in column_names(model.sample.X))
    return Finding(
        sources or own or peak.features,
        kind,
        diagnosis.scan.pvalue(peak),
        peak.statistic,
        what,
        advice,
        taken.gain,
        step,
        taken.shift if has_shifts(model) else None,
    )


def find_regions(diagnosis: Diagnosis, alpha: float) -> list[Finding]:
    """A black box's findings. Unless its overall coverage is the fault, the clearest is given."""
    search, coverage = diagnosis.regions, diagnosis.coverage(alpha)
    regions = search.regions(alpha) or (
        [] if coverage and coverage.pvalue <= alpha else search.clearest(alpha)
    )
    return [
        Finding(
            r.features,
            "region",
            r.pvalue,
            r.statistic,
            describe_region(r, search.model),
            region_advice(r.features, search.model),
            search.gain(r),
            shift=abs(r.bias) * r.share**0.5,
            _region=r,
        )
        for r in regions
    ]
