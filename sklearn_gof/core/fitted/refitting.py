"""What a model's fit says of itself, and the same form on other rows or through other links."""

from dataclasses import replace

import numpy as np
from scipy import stats

from ..families import BINOMIAL, LINKS, Link
from ..inputs import generator
from ..numerics import Array, dense
from .forms import LinearForm, is_too_costly
from .model import FittedModel, score_statistic

#: A few far rows can decide a model's loss, so terms are sized and shaped on up to this many.
MOST_ROWS = 60_000


def solves_its_equations(model: FittedModel) -> bool:
    """Whether the estimate is far nearer to these rows' best than one from others would be."""
    return bool(score_statistic(model) < stats.chi2.ppf(0.002, model.projection.rank))


def has_constant(model: FittedModel) -> bool:
    """Whether a constant adds nothing to the form. Thresholds or a baseline stand for one."""
    is_linear = isinstance(model.form, LinearForm)
    has_thresholds = model.claim.order is not None or model.claim.is_censored
    if has_thresholds or (is_linear and model.claim.intercept):
        return True
    ones = np.full((len(model.sample), 1), len(model.sample) ** -0.5)
    return model.is_black_box or not model.regression.new_directions(ones, 0)[1].size


def dispersion_of(model: FittedModel) -> float:
    """Pearson's, in the units of the deviance. The regression's precisions are relative."""
    unit = np.median(model.working_precision * model.family.variance(np.abs(model.fitted)))
    return model.regression.dispersion / float(unit)


def has_link_scale(model: FittedModel) -> bool:
    """Whether an effect is best shown on the scale of a linear index."""
    one = len(model.fitted) == 1 and model.claim.predicts != "quantiles"
    return one and isinstance(model.form, LinearForm) and model.form.refittable


def other_links(model: FittedModel) -> list[Link]:
    """The links that suit y as well as its own. An offset ties a model to its link."""
    form, family = model.form, model.family
    if (
        type(form) is not LinearForm
        or not (form.refittable and form.intercept)
        or model.sample.offset is not None
    ):
        return []
    if (
        model.claim.predicts == "quantiles"
        or len(model.fitted) > 1
        or is_too_costly(*form.design.shape)
    ):
        return []
    least = model.target.min()  # with zeros, a positive mean's line would end on the boundary
    takes_log = least >= 0 and not model.claim.scale  # y may be a log already
    names = ["log"] * bool(takes_log) + ["identity"] * bool(family.power == 0 or least > 0)
    names = ["logit", "probit", "cloglog", "loglog"] if family == BINOMIAL else names
    return [LINKS[name] for name in names if name != form.link.name]


def with_link(model: FittedModel, link: Link) -> FittedModel:
    """The unpenalised fit of the same columns through one of those."""
    form = replace(model.form, link=link, is_linear=link.name == "identity")  # type: ignore[call-arg]
    return replace(model, form=form).refit(dense(form.design)) or model  # type: ignore[attr-defined]


def subsampled(model: FittedModel, size: int, rng: np.random.Generator) -> FittedModel:
    """The same fit on about this many random rows, or on all. Repeated rows are written out."""
    rows = model.form.for_subsample(model.dependence).subsample(size, rng)
    return model if rows.size == len(model.sample) == model.sample.size else model.take(rows)


def capped_rows(model: FittedModel) -> Array:
    """The rows on which terms are sized and shaped: all, or about ``MOST_ROWS`` at random.

    Which they are does not depend on the seed.
    """
    if len(model.sample) <= MOST_ROWS:
        return np.arange(len(model.sample))
    return model.form.for_subsample(model.dependence).subsample(MOST_ROWS, generator(0, "path"))


def capped(model: FittedModel) -> FittedModel:
    """The same fit on those rows."""
    return model if len(model.sample) <= MOST_ROWS else model.take(capped_rows(model))
