"""From a study to its report: what moves the estimate, where it varies, and what is unseen."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.dummy import DummyRegressor

from ..core.adapters import unwrap
from ..core.fitted import (
    default_model,
    dispersion_of,
    fit_estimator,
    ignores,
    is_binary,
    read_model,
)
from ..core.kernels import standardized
from ..core.numerics import Array
from ..core.weighting import Weighting, arm_of
from ..diagnosis.diagnosis import Diagnosis
from ..exceptions import NothingToTest
from ..papers.double_projection import DoubleProjectionGPSTest
from ..report import EffectFinding, EffectReport, describe_term, outcome_name
from .study import Stage, Study
from .surface import Estimate, Target

# A term that only the treatment's fit found is listed if it moves the estimate by this many
# standard errors.
_VISIBLE = 0.5
# A term is faint below this deviance, which is about four times what it needs to be found.
_FAINT = 64.0
_BINS = 30


def unpacked(values: Array) -> Any:
    """A number, unless several levels are compared with the control."""
    return float(values[0]) if len(values) == 1 else values


def report_of(study: Study, alpha: float, tolerance: float | None) -> EffectReport:
    """Every figure of the report."""
    own, model = study.treatment, study.model
    effect, plain = (each.mapped(study.contrasts) for each in (study.means, study.model_means))
    critical, shift = study.law.isf(alpha / 2), effect.less(plain)

    def interval(estimate: Estimate, missed: Array | float = 0.0) -> tuple[Any, Any]:
        margin = critical * np.hypot(study.errors(estimate), missed)
        return unpacked(estimate.value - margin), unpacked(estimate.value + margin)

    missed = _missed(study, effect)
    error, (low, high) = study.errors(effect), interval(shift)
    is_large = np.abs(shift.value) > (error if tolerance is None else tolerance)
    varies, along = _variation(study)
    trends = [b.effect.less(a.effect) for a, b in pairwise(study.path[0]) if "trend" in b.source]
    fields: dict[str, Any] = {}
    if own.levels is not None:
        ends = zip(study.means.value.tolist(), *map(list, interval(study.means)), strict=True)
        fields["means"] = {k: tuple(map(float, v)) for k, v in zip(own.levels, ends, strict=True)}
    if study.own_propensity:
        weighted, fields["propensity_test"], fields["propensity_overlap"] = _by_own_weights(study)
        fields |= dict(weighting_estimate=unpacked(weighted.value))
        fields |= dict(weighting_interval=interval(weighted))
    return EffectReport(
        treatment=own.name,
        outcome=outcome_name(model) if not is_binary(model) else _event(study),
        estimand="att" if study.panel else study.estimand if own.levels else "slope",
        levels=own.levels,
        model_name=model.claim.name,
        n_samples=model.sample.size,
        alpha=alpha,
        model_estimate=unpacked(plain.value),
        model_interval=interval(plain) if study.has_linear_form else None,
        estimate=unpacked(effect.value),
        standard_error=unpacked(error),
        interval=interval(effect, missed),
        shift=unpacked(shift.value),
        shift_interval=(low, high),
        matters=bool(np.any(is_large & (np.multiply(low, high) > 0))),
        tolerance=tolerance,
        findings=_findings(study, error, varies <= alpha),
        heterogeneity_pvalue=varies,
        varies_with=along if varies <= alpha else (),
        robustness_value=unpacked(_robustness(study, effect.value)),
        panel=study.panel.names if study.panel else None,
        trend_pvalue=float(study.pvalues(trends[0])[0]) if trends else None,
        **_overlap(study),
        **fields,
    )


def _event(study: Study) -> str:
    return f"the probability of {study.model.sample.y_name} = {study.model.outputs[0]}"


def _missed(study: Study, effect: Estimate) -> Array | float:
    """The bias that may remain: as much again as the faint terms and boosting took away.

    Terms that only just show are a sign of others that just do not, which confound in the same way.
    """
    if study.outcome_learner is not None or study.panel:
        return 0.0
    stages, surface = study.path
    unit = dispersion_of(surface.model) / len(surface.model.sample)
    faint = [
        stage.effect.value - before.effect.value
        for before, stage in pairwise(stages)
        if stage.step is not None and before.loss - stage.loss < _FAINT * unit
    ]
    return effect.value - study.contrasts @ surface.estimate(study.target).value + sum(faint)


def _words(study: Study, stage: Stage) -> tuple[tuple[str, ...], str, str, str]:
    """The columns, the kind, the description and the advice."""
    name, model = study.treatment.name, study.start.model
    if stage.step is not None:
        features = stage.step.features
        left_out = (
            len(features) == 1 and study.has_linear_form and ignores(study.model, features[0])
        )
        return features, *describe_term(stage.step, model, left_out)
    if stage.source == "treatment":
        return (name,), "omitted", f"the model lacks an effect of {name}", f"adding {name}"
    assert study.panel is not None
    unit, time = study.panel.names
    if stage.source == "trend":
        what = "the trends differ before treatment"
        return (time,), "pretrend", what, f"a trend in {time} for each {unit}, or other controls"
    what = "the effect changes with the time since treatment, or with the cohort"
    return (name, time), "time", what, "an effect for each period after treatment"


def _findings(study: Study, errors: Array, varies: bool) -> list[EffectFinding]:
    """The terms of one set of columns make one finding."""
    stages, found, clear = study.path[0], dict[tuple[str, ...], EffectFinding](), set()
    for before, stage in pairwise(stages) if study.has_linear_form else ():
        if stage.source == "no trend":
            continue
        words, moved = _words(study, stage), unpacked(stage.effect.value - before.effect.value)
        gain = (before.loss - stage.loss) / stages[0].loss
        first = found.get(words[0], EffectFinding(*words, 0.0, 0.0))
        found[words[0]] = replace(first, shift=first.shift + moved, gain=first.gain + gain)
        if varies if stage.source == "cells" else stage.source != "treatment":
            clear.add(words[0])
    sizes = {key: np.max(np.abs(finding.shift) / errors) for key, finding in found.items()}
    listed = (key for key in found if key in clear or sizes[key] > _VISIBLE)
    return [found[key] for key in sorted(listed, key=lambda key: -sizes[key])]


def _variation(study: Study) -> tuple[float, tuple[str, ...]]:
    """The p-value for one effect in every row, and the columns that it most clearly varies with.

    Each row's doubly robust score has its own effect as its mean (Kennedy, 2023). The scores are
    searched like the residuals of a model that has only a constant.
    """
    if study.panel:
        return _variation_in_time(study), ("the time since treatment",)
    if not study.confounders.positions:
        return 1.0, ()
    (means, errors), sample = study.predictions, study.treated_rows
    if study.weights is None:
        scores = np.diff(means, axis=0) / study.treatment.spans
        scores = scores + errors * study.free_part / np.mean(study.free_part**2)
    else:
        overlap = replace(study.weights, estimand="ato")
        scores = study.contrasts @ (
            means + overlap.chosen * errors / overlap.probabilities.clip(1e-9)
        )
        sample = sample.reweighted(overlap.tilt[0])
    own = study.model.sample
    sample = replace(sample, y=np.squeeze(scores.T), time=own.time, coords=own.coords)
    constant = read_model(fit_estimator(DummyRegressor(), sample, 0), sample)
    search = Diagnosis(constant, replace(study.settings, covariates=None)).search
    try:
        leads = search.evidence.leads
    except NothingToTest:
        return 1.0, ()
    if not leads:
        return 1.0, ()
    lead = min(leads, key=search.evidence.pvalue)  # of equal p-values, that of the strongest
    return search.evidence.pvalue(lead), search.catalogue.names(lead.columns)


def _variation_in_time(study: Study) -> float:
    """Half of the level is for a steady change after treatment, and half for any one period."""
    assert study.panel is not None
    share, since = study.target.share, np.where(study.panel.is_comparable, study.panel.since, -1)
    if (periods := np.unique(since[since >= 0])).size < 2:
        return 1.0
    masses = np.array([share @ (since == k) for k in periods])
    targets = (Target(share * (since == k) / m) for k, m in zip(periods, masses, strict=True))
    each = (study.surface.estimate(target).mapped(study.contrasts) for target in targets)
    effects = Estimate.joined(each)
    slope = masses * (periods - masses @ periods)
    steady, *single = study.pvalues(
        effects.mapped(np.vstack([slope, np.eye(masses.size) - masses]))
    )
    return float(np.clip(2 * min(steady, len(single) * min(single)), np.finfo(float).tiny, 1))


def _robustness(study: Study, effects: Array) -> Array:
    """The share r of what is left of the outcome and of the weights that a confounder must explain.

    Its bias is at most S r / sqrt(1 - r), where S^2 is the mean squared residual times the mean
    squared weight (Chernozhukov and others, 2022; Cinelli and Hazlett, 2020).
    """
    mass, errors = study.model.sample.unit_weights, study.predictions[1]
    if study.outcome_learner is None:
        own = study.surface.weights(study.target) * study.surface.errors
        own = np.divide(own, errors, out=np.zeros(own.shape), where=errors != 0)
    else:
        own = np.asarray(study.target.weights)
    squares = np.sum(study.model.sample.unweighted((study.contrasts @ own) ** 2), axis=1)
    ratios = effects**2 / (squares * (mass @ errors**2) + 1e-300)
    return (np.sqrt(ratios**2 + 4 * ratios) - ratios) / 2


def _overlap(study: Study) -> dict[str, Any]:
    """The arms' weights, the balance of the columns and of the outcome's terms, and histograms."""
    own, mass, names = study.treatment, study.model.sample.unit_weights, [*study.confounders.names]
    if study.panel:
        return {}
    columns = [study.confounders.matrix]
    for term in (term for term in study.terms if own.name not in term.features):
        columns.append(study.columns_of(term).values[:, -1:])
        names.append(term.name)
    firsts = [names.index(name) for name in dict.fromkeys(names)]
    matrix, names = standardized(np.hstack(columns)[:, firsts]), list(dict.fromkeys(names))
    if (weights := study.weights) is None:
        parts = standardized(np.column_stack([own.values, study.free_part]))
        before, after = ((parts * mass[:, None]).T @ matrix / mass.sum())[:, None]
        by_row, arms = mass * study.free_part**2, {own.name: arm_of(mass * study.free_part**2)}
        scores, members = study.free_part[None], np.ones((1, mass.size))
    else:
        (before, after), by_row = weights.differences(matrix), weights.by_arm.sum(axis=0)
        arms = dict(zip(own.levels or (), weights.arms(), strict=True))
        scores, members = 1 - weights.probabilities[:1], weights.chosen
    edges = np.histogram_bin_edges(scores, _BINS, None if weights is None else (0, 1))
    shares = [np.histogram(scores[0], edges, weights=m * mass / (m @ mass))[0] for m in members]
    sizes = (members @ (mass > 0)) / (members @ by_row)
    return dict(
        overlap=arms,
        weights=by_row * (sizes @ members),
        _balance=(names, before, after),
        _histograms=(edges, np.array(shares)),
    )


def _by_own_weights(study: Study) -> tuple[Estimate, Any, dict[str, Any]]:
    """The weighted estimate, the test of the propensity model, and each such model's overlap."""
    assert study.own_propensity is not None and study.treatment.levels is not None
    (model, scores), own, seed = study.own_propensity, study.treatment, study.settings.seed
    every = np.vstack([1 - model.target, model.target]) if len(model.target) == 1 else model.target
    order = every[:, np.unique(own.values, return_index=True)[1]].argmax(axis=0)
    weighting = Weighting.of(model, 0, order, estimand=study.estimand)
    means = [weighting.mean(study.model.target, arm)[:2] for arm in range(len(scores))]
    estimate = Estimate.joined(means).mapped(study.contrasts)
    fits = {"your propensity model": scores}
    for repair in (each for each in unwrap(model.estimator).ours if hasattr(each, "terms_")):
        start = repair.estimator or default_model(True, None)  # type: ignore[attr-defined]
        first = replace(study, propensity=clone(start)).own_propensity
        fits = {"your model before its repair": first[1] if first else scores, "the repair": scores}
    overlaps = {
        name: dict(zip(own.levels or (), study.weights_by(q).arms(), strict=True))
        for name, q in fits.items()
    }
    outcome = study.model.sample
    rows = replace(model.sample, time=outcome.time, coords=outcome.coords)
    test = DoubleProjectionGPSTest(random_state=seed, n_jobs=study.settings.n_jobs)
    return estimate, test.of_model(replace(model, sample=rows), seed), overlaps
