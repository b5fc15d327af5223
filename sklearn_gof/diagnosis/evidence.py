"""The pass over every term of the catalogue, in the data and in every draw."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.bootstrap import at_least, bootstrap_pvalue
from ..core.inputs import generator
from ..core.numerics import Array, run_tasks
from .bayes_factors import (
    RANKING_SIZES,
    as_chi_square,
    bayes_factors,
    log_bayes_factors,
    log_factors_of_chi_square,
    principal_directions,
)
from .catalogue import Batch, Catalogue, Terms
from .kinds import CYCLE, LABELS, LEVEL, REPEATS, Kind
from .regression import Scores, WorkingRegression, columns_as_features

# So many of the strongest terms of each group are kept.
_KEPT = 8
# A break's critical value is 4.8 near a random walk, and 3 otherwise (Zivot and Andrews, 1992).
_BESIDE_LAGS = (4.8 / 3) ** 2


class Lead(NamedTuple):
    """One term's evidence in the data.

    Attributes
    ----------
    columns : tuple of int
        Their places in the catalogue.
    output : int
        The class, quantile or target in which it is strongest.
    log_factor, strength : float
        Its log Bayes factor plus its log prior odds, over the sizes of the verdict and over those
        by which terms are ranked.
    statistic : float
        The largest size of its z statistics.
    """

    kind: Kind
    columns: tuple[int, ...]
    output: int
    log_factor: float
    strength: float
    statistic: float


class _Tally(NamedTuple):
    """Some terms of one kind, each counted by its weight, before the kind's odds are shared out.

    ``total`` is the log of their sum in the data and each draw, ``largest`` that of the largest in
    each draw, and ``weight`` the sum of their weights, once for each output.
    """

    kind: Kind
    total: Array
    largest: Array
    weight: float
    leads: list[Lead]


@dataclass(frozen=True, eq=False)
class Evidence:
    """What all the terms say.

    Attributes
    ----------
    by_kind : dict
        For each kind, the log of its odds times its terms' mean Bayes factor, in the data and then
        in each draw.
    log_odds : dict
        For each kind, the log prior odds of one of its terms at one output.
    leads : list of Lead
        The strongest terms, the strongest first.
    largest : ndarray of shape (n_draws,)
        The largest ``log_factor`` of any term in each draw.
    least_pvalue : float
        That which the number of clusters allows.
    """

    by_kind: dict[Kind, Array]
    log_odds: dict[Kind, float]
    leads: list[Lead]
    largest: Array
    least_pvalue: float

    def pvalue(self, lead: Lead) -> float:
        """The share of draws in which some term of some kind does as well."""
        return at_least(bootstrap_pvalue(lead.log_factor, self.largest), self.least_pvalue)


def weigh_evidence(
    regression: WorkingRegression, catalogue: Catalogue, seed: int, known_odds: dict[Kind, float]
) -> Evidence:
    """Every term's Bayes factor against the model.

    A kind's odds are shared among its terms, unless ``known_odds`` has the log of one term's.
    """
    link = catalogue.link_batch(regression.model.indices)
    batches = catalogue.batches(regression.most_features) + ([link] if link else [])
    tasks = [(regression, batch) for batch in batches]
    workers = regression.workers(len(batches))
    results = run_tasks(_of_batch, tasks, len(tasks), workers, local=True, label="searching terms")
    tallies = defaultdict(list)
    for result in (*results, _of_level(regression), _of_whole_columns(regression, catalogue, seed)):
        for tally in result:
            if tally.weight:
                tallies[tally.kind].append(tally)

    by_kind, odds, leads, largest = {}, {}, [], np.full(regression.n_draws, -1e300)
    for kind, parts in tallies.items():
        shared = float(np.log(kind.odds / sum(part.weight for part in parts)))
        log_odds = odds[kind] = known_odds.get(kind, shared)
        by_kind[kind] = log_odds + np.logaddexp.reduce([part.total for part in parts])
        for part in parts:
            largest = np.maximum(largest, log_odds + part.largest)
            leads += [_with_odds(lead, log_odds) for lead in part.leads]
    leads.sort(key=lambda lead: -lead.strength)
    return Evidence(by_kind, odds, leads, largest, regression.model.dependence.least_pvalue)


def _with_odds(lead: Lead, log_odds: float) -> Lead:
    return lead._replace(log_factor=lead.log_factor + log_odds, strength=lead.strength + log_odds)


class _OneOutput(NamedTuple):
    """Terms at one output: which are new, their logs in the data, and the draws' factors."""

    is_new: Array
    log_factors: Array
    strengths: Array
    statistics: Array
    drawn: Array


def _of_batch(regression: WorkingRegression, batch: Batch) -> list[_Tally]:
    """A fault may be in any one output, so each term's factor is its mean over them."""
    ends = np.cumsum([len(terms.columns) * terms.width for terms in batch.groups]).tolist()
    spans = list(map(slice, [0, *ends], ends))
    by_output: list[list[tuple[int, _OneOutput]]] = [[] for _ in batch.groups]
    drawn = [np.zeros((), dtype=np.float32) for _ in batch.groups]
    for scores in regression.scores(batch.features, batch.groups[0].kind.in_follow_up):
        for k, (terms, span) in enumerate(zip(batch.groups, spans, strict=True)):
            beside_lags = terms.kind.component == "time" and bool(regression.model.sample.horizon)
            one = _at_one_output(scores, span, terms.width, beside_lags)
            drawn[k] = drawn[k] + one.drawn
            by_output[k].append((scores.output, one._replace(drawn=np.empty(0))))
    return [_tally(*each) for each in zip(batch.groups, by_output, drawn, strict=True)]


def _at_one_output(scores: Scores, span: slice, width: int, beside_lags: bool) -> _OneOutput:
    """``beside_lags`` is for terms in time beside lags of y. Near a random walk those match a trend
    by chance, so in the verdict it gets back the variance that projection took, up to a limit.
    """
    covariances, unprojected = scores.covariances(span, width)
    directions, shares = principal_directions(covariances, unprojected)
    squares = np.square(scores.standardised(span, directions))
    observed = discounted = squares[:, :, 0].astype(float)
    if beside_lags:
        left = np.trace(covariances, axis1=1, axis2=2).clip(min=1e-30)
        discounted = observed / np.clip(unprojected / left, 1, _BESIDE_LAGS)[:, None]
    return _OneOutput(
        shares.sum(axis=1) > 0,
        log_bayes_factors(shares, discounted),
        log_bayes_factors(shares, observed, RANKING_SIZES),
        np.sqrt(observed.max(axis=1)),
        bayes_factors(shares, squares[:, :, 1:]),
    )


def _tally(terms: Terms, by_output: list[tuple[int, _OneOutput]], drawn: Array) -> _Tally:
    """``drawn`` (n_terms, n_draws) is the sum of the terms' factors over the outputs."""
    outputs, parts = zip(*by_output, strict=True)
    is_new, log_factors, strengths, statistics = (
        np.array([part[field] for part in parts]) for field in range(4)
    )
    new = np.flatnonzero(is_new.any(axis=0))
    if not new.size:
        return _Tally(terms.kind, np.empty(0), np.empty(0), 0.0, [])
    log_factor, strength = (
        np.logaddexp.reduce(logs) + np.log(terms.weights) for logs in (log_factors, strengths)
    )
    drawn = drawn[new] * terms.weights[new, None].astype(np.float32)
    leads = []
    for j in new[np.argsort(-strength[new], kind="stable")[:_KEPT]]:
        best = strengths[:, j].argmax()
        figures = log_factor[j], strength[j], statistics[best, j]
        columns = tuple(terms.columns[j].tolist())
        leads.append(Lead(terms.kind, columns, outputs[best], *map(float, figures)))
    total = np.append(np.logaddexp.reduce(log_factor[new]), _log(drawn.sum(axis=0)))
    weight = terms.weights[new].sum() * len(outputs)
    return _Tally(terms.kind, total, _log(drawn.max(axis=0)), weight, leads)


def _log(factors: Array) -> Array:
    return np.log(factors.astype(float).clip(min=1e-300))


def _of_level(regression: WorkingRegression) -> list[_Tally]:
    """The constant, which is a term of no column."""
    model = regression.model
    if model.form.has_intercept or model.kind.in_risk_sets:
        return []
    terms = Terms(LEVEL, np.empty((1, 0), dtype=int), np.zeros((1, 1, 0), dtype=int), np.ones(1))
    ones = columns_as_features(np.ones((len(model.sample), 1)))
    return _of_batch(regression, Batch([terms], ones))


def _of_whole_columns(
    regression: WorkingRegression, catalogue: Catalogue, seed: int
) -> Iterator[_Tally]:
    """The terms with too many features to be formed: labels, and cycles of any period."""
    rng = generator(seed, "cycles")
    # The peak of a periodogram has a known p-value, so that of a draw is uniform. All the columns
    # share one, so that their order does not matter.
    minus_log_p = rng.standard_exponential(regression.n_draws)
    cyclic = [j for j in catalogue.places if catalogue.columns[j].periodogram]
    if cyclic:
        n_outputs = regression.model.n_free
        residuals = [regression.in_cycles(t) for t in range(n_outputs)]
        peaks = [
            (catalogue.columns[j].periodogram.peak(values[None])[1], j, t)  # type: ignore[union-attr]
            for j in cyclic
            for t, values in enumerate(residuals)
        ]
        log_pvalue, place, output = min(peaks)
        evidence = max(-log_pvalue - np.log(len(peaks)), 0.0)
        yield _of_chi_square(CYCLE, place, 2 * np.append(evidence, minus_log_p), 2, output)
    for place in catalogue.places:
        column = catalogue.columns[place]
        labels = column.labels
        if labels is None or not catalogue.may_be_labels(place):
            continue
        products = regression.within_labels(labels)
        n_levels = int(np.sum(np.bincount(labels, catalogue.table.repeats) > 1))
        if products is not None and n_levels > 1:
            kind = REPEATS if column.levels is None else LABELS
            totals, output = as_chi_square(products, n_levels), _most_shared(regression, labels)
            yield _of_chi_square(kind, place, totals, n_levels, output)


def _most_shared(regression: WorkingRegression, labels: Array) -> int:
    """The output in which the labels' mean residuals differ most."""

    def chi_square(output: int) -> float:
        sums, variances = (np.bincount(labels, values) for values in regression.by_row(output))
        return float(np.sum(sums**2 / variances.clip(min=1e-300)))

    return max(range(regression.model.n_free), key=chi_square) if regression.model.n_free > 1 else 0


def _of_chi_square(kind: Kind, place: int, totals: Array, df: float, output: int = 0) -> _Tally:
    logs = log_factors_of_chi_square(totals, df)
    strength = log_factors_of_chi_square(totals[:1], df, RANKING_SIZES)[0]
    statistic = np.sqrt(max(totals[0] - df + 1, 0.0))
    lead = Lead(kind, (place,), output, float(logs[0]), float(strength), float(statistic))
    return _Tally(kind, logs, logs[1:], 1.0, [lead])
