"""A repaired model's coefficients in the raw units, with their intervals."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from ..core.adapters import adapt, safe_names, unwrap
from ..core.fitted import FittedModel, LinearForm
from ..core.inputs import Sample
from ..core.numerics import Array
from .columns import term_columns
from .origins import Origin

# Past this many parameters, their covariance is not worked out.
_MOST_PARAMETERS = 1000
_RATIOS = {"logit": "odds_ratio", "log": "rate_ratio"}


def _covariance(model: FittedModel) -> Array | None:
    """Of each index's intercept and slopes, by the sandwich formula, which allows for uneven noise,
    weights and dependence. A random sample of classes or of events needs only its information.
    """
    form, sample = model.form, model.sample
    if not isinstance(form, LinearForm) or form.n_params > _MOST_PARAMETERS:
        return None
    is_simple = model.dependence.is_random_sample
    if model.claim.is_censored:
        return model.covariance if is_simple else None  # type: ignore[attr-defined]
    if model.claim.predicts == "quantiles" or form.instruments is not None:
        return None
    precision = np.ones(model.fitted.shape) if model.precision is None else model.precision
    information, scores = np.zeros((form.n_params,) * 2), np.zeros((len(sample), form.n_params))
    for gradient, own, errors in zip(form.gradients, precision, model.residuals, strict=True):
        weighted = (rows := gradient[:]) * (own * sample.unit_weights)[:, None]
        information += weighted.T @ rows
        scores += weighted * errors[:, None]
    sizes = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    inverse = np.linalg.pinv(information / sizes / sizes[:, None], 1e-13) / sizes / sizes[:, None]
    if is_simple and model.claim.predicts == "probabilities":
        return inverse * len(sample) / sample.size
    influence = model.dependence.unit_sums(scores @ inverse)
    return influence.T @ influence * sample.size / max(sample.size - form.n_params, 1)


def coefficient_table(
    model: FittedModel, names: list[str], origins: list[Origin], alpha: float
) -> dict[str, list[Any]]:
    """By column, for a model whose design has these names and origins.

    With several classes, each is compared with the first.
    """
    adapter, has_intercept = unwrap(model.estimator).adapter, model.claim.intercept
    slopes, intercepts = adapter.coefficients()
    has_intercept = has_intercept and not model.claim.is_censored and model.claim.order is None
    used = [j for j, origin in enumerate(origins) if origin.slope]
    # Row i gives a raw coefficient from the intercept and the slopes.
    levels, scales = (np.array([getattr(o, name) for o in origins]) for name in ("level", "slope"))
    raw = np.vstack([intercepts + slopes @ levels, (slopes * scales).T])
    errors, rows = np.full(raw.shape, np.nan), [0] * has_intercept + [j + 1 for j in used]
    contrasts = np.eye(len(slopes))
    if is_multinomial := len(slopes) > 1 and model.claim.predicts == "probabilities":
        contrasts = contrasts[1:] - contrasts[0]
    if (covariance := _covariance(model)) is not None:
        change = np.diag(np.append(1.0, scales))
        change[0, 1:] = levels
        change = np.kron(contrasts, change[:, 1 - has_intercept :])
        errors = np.sqrt(np.sum(change @ covariance * change, axis=1).clip(min=0))
        errors = errors.reshape(len(contrasts), -1).T
    estimates, margins = (
        (raw @ contrasts.T)[rows].T,
        ndtri(1 - alpha / 2) * errors[rows, : len(contrasts)].T,
    )
    labels = [
        "intercept",
        *(o.term.labels[0] if o.term else name for o, name in zip(origins, names, strict=True)),
    ]
    shares = np.append(1.0, [origin.share for origin in origins])[rows]
    table = dict(
        term=[labels[k] for k in rows] * len(contrasts),
        estimate=estimates.ravel().tolist(),
        low=(estimates - margins).ravel().tolist(),
        high=(estimates + margins).ravel().tolist(),
        n_rows=np.rint(shares * model.sample.size).astype(int).tolist() * len(contrasts),
    )
    if len(slopes) > 1:
        table[model.kind.output_noun] = np.repeat(
            model.outputs[is_multinomial:], len(rows)
        ).tolist()
    return table


def library_table(result: Any, terms: Any, sample: Sample, alpha: float) -> dict[str, list[Any]]:
    """The same from a result's own estimates and intervals. An added term has its own name."""
    estimates, ends = adapt(result).estimates(alpha)
    values, (low, high) = np.ravel(estimates, "F"), np.reshape(ends, (-1, 2)).T
    names = [str(name) for name in getattr(estimates, "index", range(len(estimates)))]
    columns, known = term_columns(terms, sample.columns), dict[str, str]()
    texts = [text for term in terms for text in term.formulas]
    for label, *written in zip(columns, safe_names(columns), texts, strict=True):
        known |= {"".join(name.split()): label for name in written}
    names = [known.get("".join(name.split()), name) for name in names] * (values.size // len(names))
    counts = {label: int(np.sum(sample.copies * (v != 0))) for label, v in columns.items()}
    table = dict(term=names, estimate=values.tolist(), low=low.tolist(), high=high.tolist())
    return table | dict(n_rows=[counts.get(name, sample.size) for name in names])


@np.errstate(over="ignore")
def with_ratios(
    table: dict[str, list[Any]], link: str | None, censored: bool
) -> dict[str, list[Any]]:
    """With an odds, rate or hazard ratio, where the link gives one."""
    name = "hazard_ratio" if censored else _RATIOS.get(link or "")
    return table | {name: np.exp(table["estimate"]).tolist()} if name else table
