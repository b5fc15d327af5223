"""A linear model of ours whose coefficients are set, and not estimated."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.adapters import train, unwrap
from ..core.families import LINKS, Link
from ..core.fitted import FittedModel, capped_rows
from ..core.numerics import Array
from ..exceptions import quietly
from ..models import CoxRegression, LinearQuantileProcess, LogitRegression
from .columns import as_matrix
from .fitting import Plan, our_model, with_target_steps


def with_coefficients(
    start: FittedModel, link: Link, slopes: Array, intercepts: Array, columns: Any
) -> Any:
    """One of the start's kind, with these slopes (n_outputs, n_columns) and intercepts.

    It is first fitted to columns of zeros, from which it learns its classes and its width. A Cox
    model's baseline is that of the whole index, so it needs the transformer that makes its
    ``columns``.
    """
    claim, sample = start.claim, start.sample.take(capped_rows(start))
    zeros = np.zeros((len(sample), slopes.shape[1]))
    if claim.is_censored:
        index = as_matrix(columns.transform(sample.X)) @ slopes[0]
        offset = index if sample.offset is None else index + sample.offset
        model = train(CoxRegression(claim.ties), replace(sample, X=zeros, offset=offset))
        model.coef_ = slopes[0]
        return model
    if claim.predicts == "quantiles":
        model = LinearQuantileProcess(claim.levels)
    elif len(slopes) > 1:
        model = LogitRegression()
    else:
        name = link.name if LINKS.get(link.name) == link else link
        model = our_model(start, Plan()).set_params(link=name, fit_intercept=True)
    with quietly():  # the fit to zeros is of no interest
        model = with_target_steps(unwrap(start.estimator), model)
        fitted = train(model, replace(sample, X=zeros, offset=None))
    final = unwrap(fitted).final
    final.coef_ = slopes.reshape(np.shape(final.coef_))
    final.intercept_ = intercepts.reshape(np.shape(final.intercept_))[()]
    if not intercepts.any():
        final.fit_intercept = claim.intercept
    return fitted
