"""Where a rejected model is wrong, as the findings that a report lists."""

from dataclasses import replace

from scipy.special import ndtri

from ..core.dependence import FEW_CLUSTERS
from ..core.fitted import ignores
from ..core.inputs import column_names
from ..core.terms import NewLink, Shape
from ..exceptions import NothingToTest, quietly
from ..report import Finding, describe_region, describe_term, has_shifts, region_advice
from .dependent_rows import RowDependence, Suspected, clusters_of
from .diagnosis import Diagnosis
from .kinds import LEVEL
from .stepwise import WORTH_LISTING, Entry

_MOST_FINDINGS = 6
# A user who is told to add a spline will give it at most about so many degrees of freedom.
_USUAL_SPLINE = 6.5


def find(diagnosis: Diagnosis, alpha: float, suspected: Suspected | None = None) -> list[Finding]:
    """Any dependence that is ``suspected``, and then the faults that stand with it allowed for.

    Clusters are a term like any other, so a model with a form has them among its terms.
    """
    is_black_box = diagnosis.model.is_black_box
    if suspected is None or (suspected.record.kind == "cluster" and not is_black_box):
        return _terms_or_regions(diagnosis, alpha)
    record, allowed = suspected
    if record.kind == "cluster" and allowed.model.dependence.n_units < FEW_CLUSTERS:
        allowed = diagnosis  # regions can name so few levels, and would be left no power
    try:
        with quietly():  # it is our reading of the rows, and not the user's
            others = _terms_or_regions(allowed, alpha)
    except NothingToTest:
        others = []
    others = [finding for finding in others if finding.pvalue <= alpha]
    return [dependence_finding(record, 1 / (diagnosis.settings.n_bootstrap + 1)), *others]


def _terms_or_regions(diagnosis: Diagnosis, alpha: float) -> list[Finding]:
    """Terms, for a model with a form or a forecast. For another black box, regions, after any term
    that no region could show: one in time, or a cycle.
    """
    model = diagnosis.model
    if not model.is_black_box or (model.sample.horizon and not model.kind.has_nominal_rate):
        return find_terms(diagnosis, alpha)
    evidence, timed = diagnosis.search.evidence, []
    if any(
        lead.kind.component in ("time", "lags", "cycles") and evidence.pvalue(lead) <= alpha
        for lead in evidence.leads
    ):
        timed = [f for f in clear_findings(diagnosis, alpha) if f.kind in ("time", "serial")]
    return timed + [f for f in find_regions(diagnosis, alpha) if f.pvalue <= alpha or not timed]


def clear_findings(diagnosis: Diagnosis, alpha: float) -> list[Finding]:
    """The terms that are significant by themselves, whatever the verdict."""
    return [finding for finding in find_terms(diagnosis, alpha) if finding.pvalue <= alpha]


def find_terms(diagnosis: Diagnosis, alpha: float) -> list[Finding]:
    """The terms by their gains. If none is significant alone, the strongest is given."""
    found: dict[tuple[tuple[str, ...], bool], Finding] = {}
    for entry in diagnosis.terms(alpha):
        finding = _finding(diagnosis, entry)
        # A second step in the same columns only takes up what the first suggestion left.
        found.setdefault((entry.taken.step.features, finding.kind == "missing"), finding)
    ranked = sorted(found.values(), key=lambda finding: -(finding.gain or 0))[:_MOST_FINDINGS]
    return [f for f in ranked if (f.gain or 0) >= WORTH_LISTING * (ranked[0].gain or 0)]


def _finding(diagnosis: Diagnosis, entry: Entry) -> Finding:
    model, best, taken, step = diagnosis.model, diagnosis.best, entry.taken, entry.taken.step
    if entry.sharing and not model.sample.declares_dependence:
        finding = dependence_finding(clusters_of(entry), entry.pvalue)
        return replace(finding, gain=taken.gain)
    left_out = len(step.features) == 1 and ignores(model, step.features[0])
    kind, what, advice = describe_term(step, best if step.features[1:] else model, left_out)
    factors = () if isinstance(step, NewLink) else step.factors
    is_spline = len(factors) == len(step.features) == 1 and isinstance(factors[0], Shape)
    if is_spline and entry.n_free > _USUAL_SPLINE:
        advice += f", with about {entry.n_free:.0f} degrees of freedom"
    if entry.lead.kind is LEVEL:
        what, advice = "the predictions are off by a constant", "an intercept"
    if len(best.outputs) > 1:
        what += f", for the {best.kind.output_noun} {best.outputs[entry.lead.output]}"
    sources = tuple(str(f.feature.source) for f in factors if f.feature.role == "group mean")
    in_table = tuple(name for name in step.features if name in column_names(model.sample.X))
    return Finding(
        sources or in_table or step.features,
        kind,
        entry.pvalue,
        entry.lead.statistic,
        what,
        advice,
        taken.gain,
        step,
        taken.shift if has_shifts(model) else None,
    )


def dependence_finding(record: RowDependence, least_pvalue: float) -> Finding:
    """The finding that rows depend on each other in a way that was not declared."""
    advice = {
        "cluster": f"an effect for each {record.column}, fixed or random; or declare",
        "repeat": "dropping the copies, unless they are separate observations; or declare",
        "serial": "declaring",
    }
    return Finding(
        record.features,
        "cluster" if record.kind == "repeat" else record.kind,
        max(record.pvalue, least_pvalue),
        float(-ndtri(record.pvalue / 2)),
        record.description,
        f"{advice[record.kind]} {record.argument}",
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
