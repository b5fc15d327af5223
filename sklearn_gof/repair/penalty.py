"""The ridge penalty that a classifier with no penalty of its own gets, where its rows are few."""

import numpy as np

from ..core.fitted import FittedModel, LinearForm
from ..core.numerics import dense, orthonormalizer
from ..diagnosis.additive import RidgeFit, response_of
from .delivery import WORTHWHILE
from .fitting import CLASS_INFORMATION

# Past this many columns the fit is slow.
_MOST_COLUMNS = 500
_ROUNDS = 3


def added_penalty(model: FittedModel) -> float:
    """The ridge of greatest marginal likelihood; or zero, unless it clearly gains.

    It is in rows: the prior precision of a standardised slope, over one row's information.
    The gain in deviance on new rows is about the degrees of freedom that the penalty takes away.
    Separated classes have no deviance, and so always get one.
    """
    form = model.form
    is_plain = (
        type(form) is LinearForm and form.refittable and form.design.shape[1] <= _MOST_COLUMNS
    )
    if not is_plain or model.claim.predicts != "probabilities":
        return 0.0
    assert isinstance(form, LinearForm)
    deviance, n_slopes = model.loss * model.sample.size, form.design.shape[1]
    if not n_slopes or n_slopes < WORTHWHILE * deviance:
        return 0.0
    rarest = int((model.target @ model.sample.unit_weights).argmin())
    offset = np.zeros(len(model.sample)) if model.sample.offset is None else model.sample.offset
    response = response_of(model, rarest).on_columns(dense(form.design), offset, True)
    ridge = RidgeFit(response.from_level(offset), [])
    ridge = ridge.widened(response.free.T, np.full(response.free.shape[1], np.inf))
    ridge = ridge.widened(response.shrunken.T, np.ones(n_slopes))
    slopes = slice(response.free.shape[1], None)
    for _ in range(_ROUNDS):
        ridge.converge()
        ridge.learn_variances([slopes], least=1e-3)
    ridge.converge()
    kept = ridge.step().solve(ridge.ratios).degrees[slopes].sum()
    rank = orthonormalizer([response.shrunken], n_slopes).shape[1]
    if rank - kept < WORTHWHILE * deviance / model.n_free:
        return 0.0
    if len(model.fitted) > 1:
        return float(f"{1 / (ridge.variances[-1] * CLASS_INFORMATION):.3g}")
    mean = np.average(response.y, weights=response.weights)
    link = response.link
    information = link.slope(link.inverse(np.array([[mean]]))) ** 2 / (mean * (1 - mean))  # type: ignore[misc]
    return float(f"{1 / (ridge.variances[-1] * information.item()):.3g}")
