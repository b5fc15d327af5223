"""Where a model is wrong, in the user's terms."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..adapters import predictions, unwrap
from ..engine import Evidence, Mender
from ..inputs import column_names, generator, read_column, roll_column, take_rows
from ..kernels import Term
from ..moments import QuantileMoments
from ..result import SpecificationResult
from .regions import Region
from .subject import Subject

_MAX_FINDINGS = 6
# A later finding must gain this share of what the first does.
_WORTH_LISTING = 0.02
# Past this many terms x rows, each later search keeps to the first one's best leads.
_SEARCH_ALL_CELLS, _LEADS_KEPT = 3e6, 25
_PLACES_TRIED = 20
_GAIN_ROWS = 60_000


@dataclass(frozen=True)
class Finding:
    """One place where the residuals have a pattern.

    Attributes
    ----------
    features : tuple of str
        The columns involved. There are none for the link, or for a fault in the whole law.
    kind : str
        "nonlinear", "omitted", "missing", "interaction" or "link" for a model with parameters;
        "region" for any other; "dispersion", "zeros", "skew", "tails" or "spread" from
        :func:`check_distribution`.
    pvalue : float
        Adjusted for the whole search.
    statistic : float
        The size of the t statistic.
    description, suggestion : str
    gain : float or None
        The share of the model's loss that mending it removes, after the findings before it. It is
        None for a finding about the distribution, and in a report stored by release 0.1.
    """

    features: tuple[str, ...]
    kind: str
    pvalue: float
    statistic: float
    description: str
    suggestion: str
    gain: float | None = None


def find(subject: Subject, evidence: Evidence, alpha: float) -> list[Finding]:
    """The findings of a rejected model, each judged with the earlier ones mended.

    If no place is significant by itself, the best lead is still given, with its p-value.
    """
    leads, settings = evidence.leads(), subject.settings
    if not leads:
        return []
    mender = Mender.sized_for(subject.best, settings, leads[0].statistic)
    problem, findings = mender.problem, dict[tuple[str, ...], Finding]()
    first_loss, width = mender.loss, len(mender.positions)
    only, added = None, []
    if len(problem.sample) * width * (40 + width / 2) > _SEARCH_ALL_CELLS:
        only = frozenset(lead.features for lead in leads[:_LEADS_KEPT])
    for _ in range(_MAX_FINDINGS + 2):
        clear = {
            lead.features: lead for lead in leads[:_PLACES_TRIED] if evidence.pvalue(lead) <= alpha
        }
        if not clear and not findings:
            clear = {leads[0].features: leads[0]}
        before, proposals = mender.loss, mender.rank(list(clear), settings.n_jobs)
        term = next(filter(None, (mender.add(p.term) for p in proposals[:3])), None)
        if term is None:
            break
        gain, lead = (before - mender.loss) / first_loss, clear[_key(term, clear)]
        if findings and gain < _WORTH_LISTING * max(f.gain or 0 for f in findings.values()):
            break
        # A place that comes up again was only partly mended, and is still one finding.
        added.append((term, None if lead.features in findings else lead.features))
        if lead.features not in findings:
            kind, description, suggestion = _explain(term, subject)
            findings[lead.features] = Finding(
                lead.features,
                kind,
                evidence.pvalue(lead),
                lead.statistic,
                description,
                suggestion,
                gain,
            )
        if len(findings) == _MAX_FINDINGS or evidence.pvalue(lead) > alpha:
            break
        leads = mender.leads(evidence, only)
    if len(problem.sample) < min(len(subject.sample), _GAIN_ROWS):
        # A few far rows can decide a model's loss, so the gains are measured again on more.
        whole = Mender(
            subject.best.at_most(_GAIN_ROWS, generator(settings.seed, "gains")), settings
        )
        first_loss = whole.loss
        for term, names in added:
            before = whole.loss
            whole.add(replace(term, kept=None))
            if names is not None:
                findings[names] = replace(findings[names], gain=(before - whole.loss) / first_loss)
    return sorted(findings.values(), key=lambda finding: -(finding.gain or 0))


def find_regions(subject: Subject, result: SpecificationResult, alpha: float) -> list[Finding]:
    """A rejected black box's findings. The gain is from shifting a region's predictions."""
    audit, findings = subject.audit, []
    if "regions" not in result.details.get("component_pvalues", ()):
        return []
    regions = audit.regions(alpha)
    if not regions and result.details["component_pvalues"].get("overall", 1) > alpha:
        regions = audit.best_lead(alpha)
    errors = audit.outcomes.observed - audit.outcomes.predicted
    loss = float(np.mean(subject.sample.unit_weights * (errors**2).sum(axis=0)))
    for region in regions:
        words, gain = describe_region(region, subject), region.share * region.bias**2 / loss
        findings.append(
            Finding(region.features, "region", region.pvalue, region.statistic, *words, gain)
        )
    return findings


def describe_region(region: Region, subject: Subject) -> tuple[str, str]:
    """What is wrong there, and advice that suits a black box."""
    where = f"where {region.rule} ({region.share:.1%} of rows)" if region.features else "overall"
    columns = [name for name in region.features if name in column_names(subject.sample.X)]
    if subject.intervals is not None:
        return (
            f"{where}, coverage is {region.observed:.1%} against {region.predicted:.1%} overall: "
            f"{region.below:.1%} fall below and {region.above:.1%} above",
            f"intervals that adapt to {', '.join(region.features)} (conformalised quantile "
            f"regression, or calibration by group)",
        )
    advice = "recalibrating the predictions on new rows"
    if columns:
        advice = (
            f"more capacity or more rows along {', '.join(columns)}, or recalibrating this group"
        )
    if isinstance(subject.moments, QuantileMoments):
        return (
            f"{where}, {region.observed:.1%} of y is at or below the {region.level:g} quantile",
            advice,
        )
    noun = "class" if subject.moments.classes is not None else "target"
    whose = f" for {noun} {region.level}" if len(subject.moments.residuals) > 1 else ""
    digits = int(np.clip(2 - np.floor(np.log10(abs(region.bias) + 1e-300)), 0, 12))
    return (
        f"{where}, predictions{whose} are too {'low' if region.bias > 0 else 'high'} by "
        f"{abs(region.bias):,.{digits}f}: {region.predicted:,.{digits}f} against "
        f"{region.observed:,.{digits}f} observed",
        advice,
    )


def _key(term: Term, places: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    return next(names for names in places if set(names) == set(term.features))


def _explain(term: Term, subject: Subject) -> tuple[str, str, str]:
    """The kind, the description and the advice."""
    features, piece = term.features, term.pieces[0]
    if not features:
        return (
            "link",
            "the link is wrong: the residuals bend along the prediction",
            _link_advice(subject),
        )
    if len(features) > 1:
        return (
            "interaction",
            f"{', '.join(features[:-1])} and {features[-1]} interact",
            f"adding {term.name}",
        )
    name, names = piece.name, column_names(subject.sample.X)
    advice = {
        "spline": f"a spline of {name}",
        "step": f"a step at {piece.label}",
        "equals": f"an indicator for {piece.label}",
        "missing": f"an indicator for a missing {name}",
        "levels": f"an indicator for each level of {name}",
    }.get(piece.shape, f"adding {piece.label}")
    if piece.shape == "missing":
        return "missing", f"rows with no {name} differ from the rest", advice
    if name in names and subject.best.selected is None and not _is_used(subject, names.index(name)):
        return (
            "omitted",
            f"{name} is left out",
            advice,
        )
    return "nonlinear", f"the effect of {name} has the wrong shape", advice


def _link_advice(subject: Subject) -> str:
    moments, links = subject.moments, subject.problem.claim.links
    link = moments.form.link if moments.form else links[0].name if links else None
    columns = "splines of the strongest columns"
    if moments.classes is not None or moments.shares:
        others = [name for name in ("logit", "probit", "cloglog") if name != link]
        return (
            f"another link ({' or '.join(others)}), or {columns}"
            if link and len(moments.fitted) == 1
            else columns
        )
    if link != "identity":
        return f"{columns}, or their logs"
    if moments.target is not None and moments.target.min() >= 0 and not subject.problem.claim.scale:
        return (
            "modelling log y"
            if isinstance(moments, QuantileMoments)
            else "a log link, or modelling log y"
        )
    return f"another link or scale for y, or {columns}"


def _is_used(subject: Subject, position: int) -> bool:
    """Whether the predictions change when this column alone is put out of step."""
    values, categorical = read_column(subject.sample.X, position)
    order = np.argsort(values.astype(str) if categorical else values)
    spread = order[np.linspace(0, order.size - 1, 200).astype(int)]
    X = take_rows(subject.sample.X, np.random.default_rng(0).permutation(spread))
    chain = unwrap(subject.problem.estimator)
    before, after = (
        predictions(chain.adapter, chain.transform(rows)) for rows in (X, roll_column(X, position))
    )
    return not np.allclose(before, after, rtol=1e-12, atol=0.0)
