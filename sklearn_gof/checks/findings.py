"""Where a rejected model is wrong."""

from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.special import ndtri

from ..adapters import predictions, unwrap
from ..dependence import FEW_CLUSTERS
from ..exceptions import NothingToTest, quietly
from ..fitted import FittedModel
from ..inputs import column_names, generator, read_column, roll_column, take_rows
from ..report import Finding, describe_region, describe_term, has_shifts, region_advice
from ..search import Diagnosis, Examined, Peak, Step, TermSelection
from ..terms import TRIPLED

_MAX_FINDINGS = 6
# A later finding must gain this share of what the largest does.
_WORTH_LISTING = 0.02
# A few far rows can decide a model's loss, so findings are sized on at least this many.
_GAIN_ROWS = 60_000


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


def cluster_finding(examined: Examined, pvalue: float) -> Finding:
    """The finding that undeclared clusters share their residuals."""
    record = examined.dependence
    assert record is not None and record.column is not None
    advice = f"an effect for each {record.column}, fixed or random; or declare {record.argument}"
    statistic = float(-ndtri(record.pvalue / 2))
    return Finding(
        (record.column,), "cluster", pvalue, statistic, record.description, advice, record.strength
    )


def clustered_model(examined: Examined) -> FittedModel | None:
    """The model with its undeclared clusters allowed for, unless it is a black box and they are
    few: regions can name so few levels, and would be left no power.
    """
    model = examined.clustered
    is_few = model and model.is_black_box and model.dependence.n_units < FEW_CLUSTERS
    return None if is_few else model


def with_clusters(examined: Examined, diagnosis: Diagnosis, alpha: float) -> list[Finding]:
    """That finding, and then those that stand with the clusters allowed for."""
    assert examined.dependence is not None
    scan, column, clustered = diagnosis.scan, examined.dependence.column, clustered_model(examined)
    within = Diagnosis(clustered, diagnosis.settings) if clustered else diagnosis
    pvalue = min(
        (scan.pvalue(peak) for peak in scan.peaks() if peak.features == (column,)), default=1.0
    )
    try:
        with quietly():  # it is our reading of the rows, and not the user's
            rejected = within.test(within.model.is_black_box).pvalue <= alpha
            others = find(within, alpha) if rejected else []
    except NothingToTest:
        others = []
    return [cluster_finding(examined, pvalue), *(f for f in others if f.pvalue <= alpha)]


def find_terms(diagnosis: Diagnosis, alpha: float) -> list[Finding]:
    """Each finding is judged with the earlier ones' terms added.

    If no term is significant by itself, the strongest is still given, with its p-value.
    """
    scan, settings = diagnosis.scan, diagnosis.settings
    if not (first := scan.peaks()):
        return []
    selection = TermSelection.sized_for(diagnosis.best, settings, first)
    # Later scans keep to the columns of the first one's highest peaks.
    named = list(dict.fromkeys(name for peak in first for name in peak.features))
    only = frozenset(
        [*named, *(name for name in selection.positions if name not in named)][:TRIPLED]
    )
    clear: dict[frozenset[str], Peak] = {}

    def propose() -> list[Step]:
        peaks = selection.peaks(scan, only) if selection.taken else first
        kept = [peak for peak in peaks[:20] if scan.pvalue(peak) <= alpha]
        kept = kept or peaks[:1] * (not selection.taken)
        clear.update({frozenset(peak.features): peak for peak in kept})
        ranked = selection.ranked([peak.features for peak in kept])[:3]
        return (
            selection.with_links(ranked)
            if any(not peak.features for peak in kept)
            else [p.term for p in ranked]
        )

    findings: dict[frozenset[str], tuple[Finding, int]] = {}
    for step, term in enumerate(islice(selection.steps(propose), _MAX_FINDINGS + 2)):
        gains, peak = [change.gain for change in selection.changes], clear[frozenset(term.features)]
        if gains[-1] < _WORTH_LISTING * max(gains):
            break
        # Columns that come up again were only partly repaired, and are still one finding.
        if frozenset(term.features) not in findings:
            kind, what, advice = describe_term(
                term,
                diagnosis.best if len(term.features) > 1 else diagnosis.model,
                _is_left_out(diagnosis.model, term),
            )
            sources = (
                f.feature.source
                for f in getattr(term, "factors", ())
                if f.feature.role == "group mean"
            )
            own = tuple(
                name for name in peak.features if name in column_names(diagnosis.model.sample.X)
            )
            finding = Finding(
                tuple(map(str, sources)) or own or peak.features,
                kind,
                scan.pvalue(peak),
                peak.statistic,
                what,
                advice,
                _step=term,
            )
            findings[frozenset(term.features)] = finding, step
        if len(findings) == _MAX_FINDINGS or scan.pvalue(peak) > alpha:
            break
    if findings and selection.n_rows < min(diagnosis.model.sample.size, _GAIN_ROWS):
        more = diagnosis.best.subsample(_GAIN_ROWS, generator(settings.seed, "gains"))
        taken, selection = selection.taken, TermSelection(more, settings)
        selection.retrace(taken)
    sized = []
    for finding, step in findings.values():
        gain, shift = selection.changes[step]
        sized.append(
            replace(finding, gain=gain, shift=shift if has_shifts(diagnosis.model) else None)
        )
    return sorted(sized, key=lambda finding: -(finding.gain or 0))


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


def _is_left_out(model: FittedModel, term: Step) -> bool:
    """Whether the term has one column, and putting that out of step moves no prediction."""
    X, names = model.sample.X, column_names(model.sample.X)
    if model.is_black_box or len(term.features) != 1 or term.features[0] not in names:
        return False
    position, chain = names.index(term.features[0]), unwrap(model.estimator)
    if chain.adapter.hides_use_of(names[position]):
        return False
    values, categorical = read_column(X, position)
    order = np.argsort(values.astype(str) if categorical else values)
    spread = order[np.linspace(0, order.size - 1, 200).astype(int)]
    X = take_rows(X, np.random.default_rng(0).permutation(spread))
    before, after = (
        predictions(chain.adapter, chain.transform(r)) for r in (X, roll_column(X, position))
    )
    return np.allclose(before, after, rtol=1e-12, atol=0.0)
