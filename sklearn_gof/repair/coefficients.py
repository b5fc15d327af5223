"""A repaired model's coefficients in the raw units, as contrasts, with their intervals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.linalg import block_diag

from ..core.adapters import adapt, safe_names, unclipped, unwrap
from ..core.families import LINKS
from ..core.fitted import CoxModel, FittedModel, LinearForm, capped, in_periods
from ..core.inputs import Sample, as_text
from ..core.numerics import Array, dense
from ..core.terms import LevelSet, Term
from ..diagnosis.additive import Response, RidgeFit, response_of
from .columns import Limits, term_columns
from .origins import Origin

#: Past this many parameters, their covariance is not worked out.
MOST_PARAMETERS = 1000
_RATIOS = {"logit": "odds_ratio", "log": "rate_ratio"}
Table = dict[str, list[Any]]


def as_linear(model: FittedModel) -> FittedModel:
    """A model that is read as a smooth one, as a link of its index if one of ours gives it."""
    chain = unwrap(model.estimator)
    if isinstance(model.form, LinearForm) or len(model.fitted) > 1:
        return model
    if not chain.adapter.takes_more_columns:
        return model
    design, (slopes, intercepts) = (
        chain.adapter.design(chain.transform(model.sample.X)),
        chain.adapter.coefficients(),
    )
    index = design @ slopes.T + intercepts
    for link in LINKS.values():
        if np.allclose(link.values(index.clip(-30, 30)).T, model.fitted):
            parts: Any = dict(design=design, intercept=model.claim.intercept, link=link)
            form = LinearForm(**{**vars(model.form), "refittable": True}, **parts)
            return replace(model, form=form.at(design, index))
    return model


def critical_value(model: FittedModel, alpha: float) -> float:
    """The half-width of an interval in standard errors, which is Student's among clusters."""
    dependence = model.dependence
    df = np.inf if dependence.has_independent_rows else max(dependence.n_units - 1, 1)
    return float(stats.t.isf(alpha / 2, df))


def slopes_covariance(response: Response, columns: Array, added: Array, variances: Array) -> Array:
    """That of one output's slopes on some ``columns`` (n_rows, m), which have a flat prior, and on
    ``added`` ones (k, n_rows) that have these prior variances. The intercept comes first.
    """
    response = response.on_columns(columns, response.index, is_shrunken=False)
    means, sizes = response.standardising(columns)
    ridge = RidgeFit(response, []).widened(response.free.T, np.full(response.free.shape[1], np.inf))
    ridge = ridge.widened(added, variances)
    raw = block_diag(np.vstack([-means / sizes, np.diag(1 / sizes)]), np.eye(len(added)))
    if response.has_constant:
        raw = np.column_stack([np.eye(len(raw))[0], raw])
    # No filter is learnt, since that would give the variance of another estimator.
    return raw @ ridge.covariance_along(np.eye(len(ridge.design))) @ raw.T


def _covariance(model: FittedModel) -> Array | None:
    """Of each index's intercept and slopes.

    It is the sandwich variance on leave-one-out residuals (HC3), which allows for uneven noise,
    weights and dependence. A random sample of classes or of events needs only its information.
    """
    form, sample = model.form, model.sample
    if not isinstance(form, LinearForm) or form.n_params > MOST_PARAMETERS:
        return None
    is_simple = model.dependence.is_random_sample
    if isinstance(model, CoxModel) and is_simple:
        return model.covariance
    if model.claim.is_censored or model.claim.predicts == "quantiles":
        model = in_periods(capped(model))
        design, first = dense(model.form.design), int(model.claim.is_censored or not form.intercept)  # type: ignore[attr-defined]
        none = np.empty((0, len(design))), np.empty(0)
        responses = (response_of(model, t, linearise=False) for t in range(len(model.fitted)))
        parts = (slopes_covariance(response, design, *none) for response in responses)
        return block_diag(*(each[first:, first:] for each in parts))
    precision = np.ones(model.fitted.shape) if model.precision is None else model.precision
    information, scores = np.zeros((form.n_params,) * 2), np.zeros((len(sample), form.n_params))
    left = (1 - model.leverage).clip(min=0.05)
    for t, gradient in enumerate(each[:] for each in form.gradients):
        weighted = gradient * (precision[t] * sample.unit_weights)[:, None]
        information += weighted.T @ gradient
        scores += weighted * (model.residuals[t] / left[t])[:, None]
    sizes = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    inverse = np.linalg.pinv(information / sizes / sizes[:, None], 1e-13) / sizes / sizes[:, None]
    if is_simple and model.claim.predicts == "probabilities":
        return inverse * len(sample) / sample.size
    influence = model.dependence.unit_sums(scores @ inverse)
    n_units = np.inf if model.dependence.has_independent_rows else model.dependence.n_units
    return influence.T @ influence / max(1 - 1 / n_units, 0.5)


class _Row(NamedTuple):
    """One row of the table, and its ``contrast`` of the intercept and the slopes.

    ``share`` is that of the rows in which its column is not zero.
    """

    contrast: dict[int, float]
    share: float
    reference: str = ""


def _rows(
    names: list[str], origins: list[Origin], sample: Sample, intercept: bool
) -> dict[str, _Row]:
    """Columns that are the same but for their units are merged, and each level of a category is
    compared with one that is left out: by the model, or else the commonest.
    """
    constant = {j: origin.level for j, origin in enumerate(origins, 1) if origin.level}
    rows = {"intercept": _Row({0: 1.0, **constant}, 1.0)}
    categories: dict[int | None, dict[str, LevelSet]] = {}
    for j, (name, origin) in enumerate(zip(names, origins, strict=True), 1):
        if origin.slope:
            label = origin.term.labels[0] if origin.term else name
            rows.setdefault(label, _Row({}, origin.share)).contrast[j] = origin.slope
            if origin.term and isinstance(origin.term.factors[0], LevelSet):
                factor = origin.term.factors[0]
                categories.setdefault(factor.feature.position, {})[label] = factor
    for position, levels in categories.items():
        seen = {level for factor in levels.values() for level in factor.levels}
        omitted = sorted(set(as_text(sample.columns.read(position or 0).values).tolist()) - seen)
        if not omitted and intercept:
            label = max(levels, key=lambda label: rows[label].share)
            omitted, base = list(levels.pop(label).levels), rows.pop(label).contrast
            for other, sign in [("intercept", 1), *((each, -1) for each in levels)]:
                for j, slope in base.items():
                    rows[other].contrast[j] = rows[other].contrast.get(j, 0.0) + sign * slope
        for label, factor in levels.items() if omitted else ():
            rows[label] = rows[label]._replace(
                reference=replace(factor, levels=tuple(omitted)).label
            )
    return rows


def coefficient_table(
    model: FittedModel, names: list[str], origins: list[Origin], alpha: float | None
) -> Table:
    """For a model whose design has these names and origins. With no ``alpha``, it has no intervals.

    With several classes, each is compared with the first.
    """
    model = as_linear(model)
    slopes, intercepts = unwrap(model.estimator).adapter.coefficients()
    has_intercept = (
        model.claim.intercept and not model.claim.is_censored and model.claim.order is None
    )
    is_shifted = model.claim.intercept  # thresholds or a baseline take up a constant too
    rows = _rows(names, origins, model.sample, is_shifted)
    if not has_intercept:
        del rows["intercept"]
    entries = [
        (k, j, value) for k, row in enumerate(rows.values()) for j, value in row.contrast.items()
    ]
    places, columns, values = np.reshape(entries, (-1, 3)).T
    shape = len(rows), 1 + len(origins)
    contrasts = sparse.csr_matrix((values, (places.astype(int), columns.astype(int))), shape)
    is_multinomial = len(slopes) > 1 and model.claim.predicts == "probabilities"
    outputs = (
        np.eye(len(slopes))[1:] - np.eye(len(slopes))[0] if is_multinomial else np.eye(len(slopes))
    )
    estimates = (outputs @ (contrasts @ np.vstack([intercepts, slopes.T])).T).ravel()
    margins = np.full(estimates.size, np.nan)
    if alpha is not None and (covariance := _covariance(model)) is not None:
        every = np.kron(outputs, contrasts.toarray()[:, 1 - has_intercept :])
        errors = np.sqrt(np.sum(every @ covariance * every, axis=1).clip(min=0))
        margins = critical_value(model, alpha) * errors
    table = dict(
        term=[*rows] * len(outputs),
        estimate=estimates.tolist(),
        low=(estimates - margins).tolist(),
        high=(estimates + margins).tolist(),
        n_rows=[round(row.share * model.sample.size) for row in rows.values()] * len(outputs),
        reference=[row.reference for row in rows.values()] * len(outputs),
    )
    if len(slopes) > 1:
        table[model.kind.output_noun] = np.repeat(
            model.outputs[is_multinomial:], len(rows)
        ).tolist()
    return table


def library_table(result: Any, terms: Any, sample: Sample, limits: Limits, alpha: float) -> Table:
    """The same from a result's own estimates and intervals."""
    estimates, ends = adapt(result).estimates(alpha)
    values, (low, high) = np.ravel(estimates, "F"), np.reshape(ends, (-1, 2)).T
    names = [str(name) for name in getattr(estimates, "index", range(len(estimates)))]
    names = readable_names(names, terms, limits)
    columns = term_columns(terms, sample.columns)
    names *= values.size // len(names)
    counts = {label: int(np.sum(sample.copies * (v != 0))) for label, v in columns.items()}
    table = dict(term=names, estimate=values.tolist(), low=low.tolist(), high=high.tolist())
    return table | dict(n_rows=[counts.get(name, sample.size) for name in names])


def readable_names(names: list[str], terms: Sequence[Term], limits: Limits) -> list[str]:
    """A library's names, with an added column's label for its own."""
    labels = [label for term in terms for label in term.labels]
    texts, known = [text for term in terms for text in term.formulas], dict[str, str]()
    for label, safe, text in zip(labels, safe_names(dict.fromkeys(labels)), texts, strict=True):
        known |= {"".join(name.split()): label for name in (safe, unclipped(text, limits.values()))}
    return [known.get("".join(name.split()), name) for name in names]


@np.errstate(over="ignore")
def with_ratios(table: Table, column: str, link: str | None, censored: bool) -> Table:
    """With the odds, rate or hazard ratio of a column, where the link gives one."""
    name = "hazard_ratio" if censored else _RATIOS.get(link or "")
    return table | {name: np.exp(table[column]).tolist()} if name else table
