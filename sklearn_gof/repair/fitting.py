"""The repaired model, fitted to every row: in the user's library where that can be done."""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_class_weight

from ..core.adapters import Chain, Change, adapt, as_estimator, train, unwrap
from ..core.families import LINKS
from ..core.fitted import FittedModel, has_link_scale
from ..core.inputs import Sample, TableEncoder, as_table, column_names, is_numeric, take_rows
from ..core.numerics import Array, dense, orthonormalizer
from ..core.terms import Term
from ..models import LinkClassifier, LinkRegressor, with_ones
from .columns import (
    AppendedColumns,
    FittedSteps,
    Limits,
    ModelColumns,
    RepairedColumns,
    as_matrix,
    term_columns,
    usual_link,
)
from .formula import unshadowed

# Up to this many columns a second-order solver is affordable.
_NEWTON_COLUMNS = 1000
# A library's Newton solver fails on columns whose sizes differ by more than this factor.
_UNEVEN = 1e5

#: With several classes, a row's information is taken as this, to state a penalty in rows.
CLASS_INFORMATION = 0.2


class Plan(NamedTuple):
    """What is done to a model.

    It gets these terms, a new link, and a ridge ``penalty``. With a ``weakening``, it gets a better
    solver, and its own penalty is divided by that. The terms give the whole effect of the
    ``replaced`` columns, and the ``clipped`` ones are held to their range on new rows.
    """

    terms: tuple[Term, ...] = ()
    link: str | None = None
    penalty: float = 0.0
    weakening: float | None = None
    replaced: tuple[int, ...] = ()
    clipped: tuple[int, ...] = ()


class Repaired(NamedTuple):
    """The model, what predicts with it from a table, and its formula if its library has one."""

    estimator: Any
    predictor: Any
    formula: str | None = None


def limits_of(start: FittedModel, plan: Plan) -> Limits:
    """The rule for new rows: a number that terms may use is clipped to its training range.

    To clip only some would upset coefficients that cancel each other. A replaced column is held at
    its median.
    """
    limits = {}
    for position in sorted({*plan.clipped, *plan.replaced}):
        values, categorical = start.sample.columns.read(position)
        known = np.empty(0) if categorical else values[~np.isnan(values)]
        if position in plan.replaced:
            limits[position] = (float(np.quantile(known, 0.5, method="lower")),) * 2
        elif known.size and ((known > known.min()) & (known < known.max())).any():
            limits[position] = float(known.min()), float(known.max())
    return limits


def class_weights(start: FittedModel) -> Array | None:
    """What the model's own ``class_weight`` multiplies each row's weight by, if it has one."""
    chain, sample = unwrap(start.estimator), start.sample
    wanted = getattr(chain.final, "class_weight", None)
    if wanted is None or start.claim.predicts != "probabilities":
        return None
    classes, codes = np.unique(sample.y, return_inverse=True)
    if isinstance(wanted, str):  # "balanced"
        return (sample.unit_weights.sum() / classes.size / np.bincount(codes, sample.unit_weights))[
            codes
        ]
    return compute_class_weight(wanted, classes=classes, y=sample.y)[codes]


def fit_repaired(start: FittedModel, plan: Plan) -> Repaired:
    """To every row."""
    chain, sample = unwrap(start.estimator), start.sample
    if chain.adapter.refits_itself:
        return _in_its_library(chain, sample, plan, limits_of(start, plan))
    columns = RepairedColumns(base_of(start), plan.terms, limits=limits_of(start, plan))
    design = columns.fit(sample.X, sample.outcome).transform(sample.X)
    n_added, options = columns.scale_.size, dict[str, Any]()
    if n_added and getattr(chain.final, "positive", False):
        options["negated"] = _falling_columns(start, design, n_added)
    if n_added and not start.form.is_linear and _is_uneven(design):
        options |= dict(standardize=True, with_mean=False)
    if options:
        design = columns.set_params(**options).fit(sample.X, sample.outcome).transform(sample.X)
    fitted = Pipeline([("columns", columns), ("model", fit_final(start, plan, design))])
    return Repaired(fitted, fitted)


def fit_final(start: FittedModel, plan: Plan, design: Any) -> Any:
    """The model at the end of the pipeline, fitted to these columns."""
    chain, sample = unwrap(start.estimator), replace(start.sample, X=design)
    if _is_beyond_it(start, chain, plan, design):
        model, weights = our_model(start, plan), class_weights(start)
        sample = sample if weights is None else sample.reweighted(weights)
    elif not (plan.terms or plan.replaced or plan.weakening):
        model = clone(chain.final)
    else:
        model = _for_more_columns(chain, design)
        n_added = sum(len(term.labels) for term in plan.terms)
        model.set_params(**chain.adapter.room_for(n_added))
        if plan.weakening:
            model.set_params(
                **adapt(model).surer_solver(), **adapt(model).weaker_penalty(plan.weakening)
            )
    return train(with_target_steps(chain, model), sample)


def with_target_steps(chain: Chain, model: Any) -> Any:
    """The model, behind whatever transforms y for the user's."""
    for step in reversed(chain.target_steps):
        model = TransformedTargetRegressor(model, transformer=clone(step), check_inverse=False)
    return model


def base_of(start: FittedModel) -> Any:
    """What makes the model's own columns. Its steps stay as they were fitted."""
    chain, X = unwrap(start.estimator), start.sample.X
    if not chain.adapter.takes_more_columns or chain.adapter.refits_itself:
        return ModelColumns(FrozenEstimator(start.estimator))
    encoder = TableEncoder(skip_identifiers=True, allow_unseen=True)
    if not chain.steps:
        return encoder
    steps = [
        copy(step).set_params(allow_unseen=True) if isinstance(step, TableEncoder) else step
        for step in chain.steps
    ]
    if not is_numeric(as_table(chain.transform(take_rows(X, slice(5))))):
        steps.append(encoder.fit(chain.transform(X)))
    return FittedSteps(tuple(steps))


def _falling_columns(start: FittedModel, design: Any, n_added: int) -> tuple[int, ...]:
    """Those of the last columns of a design that get a negative coefficient by least squares."""
    roots, design = np.sqrt(start.sample.unit_weights), dense(as_matrix(design))
    design = design - design.mean(axis=0) * start.claim.intercept
    design = with_ones(design / (np.abs(design).max(axis=0) + 1e-300), start.claim.intercept)
    slopes = np.linalg.lstsq(design * roots[:, None], start.target[0] * roots, rcond=None)[0]
    return tuple(np.flatnonzero(slopes[-n_added:] < 0).tolist())


def _is_beyond_it(start: FittedModel, chain: Chain, plan: Plan, design: Any) -> bool:
    """Whether the link, the penalty or the columns need a model of ours."""
    claim = chain.claim
    if plan.link or plan.penalty or not chain.adapter.takes_more_columns:
        return True
    if not plan.terms or claim.penalised or start.form.is_linear or claim.is_censored:
        return False
    return has_link_scale(start) and _is_uneven(design)


def _is_uneven(design: Any) -> bool:
    sizes = np.ravel(dense(abs(as_matrix(design)).max(axis=0)))
    return bool(sizes.max(initial=1) > _UNEVEN * sizes[sizes > 0].min(initial=1))


def our_model(start: FittedModel, plan: Plan) -> Any:
    """An unfitted generalised linear model: the start's family, the plan's link and ridge."""
    claim = start.claim
    if len(start.fitted) > 1:
        variance = 1 / (CLASS_INFORMATION * max(plan.penalty, 5e-5))
        options: Any = dict(C=variance, fit_intercept=claim.intercept)
        model = LogisticRegression(max_iter=2000, **options)
        return make_pipeline(StandardScaler(with_mean=claim.intercept), model)
    link = LINKS[plan.link] if plan.link else getattr(start.form, "link", None) or usual_link(claim)
    name = link.name if LINKS.get(link.name) == link else link
    options = dict(penalty=plan.penalty, fit_intercept=claim.intercept)
    if claim.predicts == "probabilities":
        return LinkClassifier(name, **options)
    return LinkRegressor(name, family=start.family, **options)


def _for_more_columns(chain: Chain, design: Any) -> Any:
    if design.shape[1] > _NEWTON_COLUMNS:
        return clone(chain.final)
    rows = np.random.default_rng(0).permutation(design.shape[0])[:20_000]
    some = with_ones(np.asarray(dense(take_rows(design, rows))), chain.claim.intercept)
    is_full_rank = orthonormalizer([some], some.shape[1]).shape[1] == some.shape[1]
    return chain.adapter.for_more_columns(is_full_rank)


def _without_repeats(terms: list[Term], design: Array, X: Any) -> list[Term]:
    """A smooth model's scores do not show that a term repeats a column, which it may mind."""
    design, trimmed = with_ones(design - design.mean(axis=0)), []
    for term in terms:
        kept = list[int]()
        for k, column in zip(term.kept or (), term.matrix(X).T, strict=True):
            wider = np.column_stack([design, column - column.mean()])
            ranks = [orthonormalizer([each], each.shape[1]).shape[1] for each in (design, wider)]
            if ranks[1] > ranks[0]:
                design, kept = wider, [*kept, k]
        if kept:
            trimmed.append(replace(term, kept=tuple(kept)))
    return trimmed


def _in_its_library(chain: Chain, sample: Sample, plan: Plan, limits: Limits) -> Repaired:
    adapter, lags = chain.adapter, {"lag": list[int](), "error": list[int]()}
    others = []
    for term in plan.terms:
        feature = term.factors[0].feature
        if feature.role in lags and adapter.knows_own_rows_only and sample.horizon == 1:
            lags[feature.role].append(int(feature.source or 0))
        else:
            others.append(term)
    if chain.claim.form == "smooth" and not adapter.knows_own_rows_only:
        others = _without_repeats(others, dense(adapter.design(sample.X)), sample.X)
    columns = term_columns(others, sample.columns)
    text = unshadowed(" + ".join(term.formula for term in others), sample.X)
    numbers = {
        j: ends for j, ends in limits.items() if sample.columns.describe(j)["type"] == "number"
    }
    by_name = {sample.columns.columns[j]: ends for j, ends in numbers.items()}
    result, formula = adapter.refitted(sample, Change(columns, text, plan.link, lags, by_name))
    predictor = as_estimator(result)
    if formula is None and not adapter.knows_own_rows_only:
        appended = AppendedColumns(adapter.model, tuple(others), limits, column_names(sample.X))
        predictor = Pipeline([("columns", appended), ("model", predictor)])
    return Repaired(result, predictor, formula)
