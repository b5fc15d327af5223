"""What a check of the distribution is handed: a model, its rows, and the family that it claims."""

from functools import partial
from typing import Any

from ..core.door import Call, Needs, read_call
from ..core.families import DISTRIBUTIONS
from ..core.fitted import (
    FittedModel,
    as_shares,
    checked_for_distribution,
    default_for,
    fit_model,
    model_inside,
    read_for_distribution,
)
from ..core.inputs import check_choice
from ..core.settings import Settings


def read_distribution_call(
    estimator: Any, X: Any, y: Any, family: str, covariates: Any, **about_rows: Any
) -> tuple[Call, str]:
    """The model and the rows, and the family. A fitted test brings its own family."""
    check_choice("family", family, ("auto", *DISTRIBUTIONS))
    if family == "auto" and getattr(estimator, "is_test", False):
        family = getattr(estimator, "family", family)
    estimator = model_inside(estimator)
    y, trials = as_shares(estimator, y, family)
    needs = Needs(
        name="check_distribution",
        default=partial(default_for, family),
        single_rows=True,
        trials="whole",
    )
    call = read_call(estimator, X, y, needs, covariates, trials=trials, **about_rows)
    sample = checked_for_distribution(call.estimator, call.sample, family)
    return call._replace(sample=sample), family


def fit_distribution_call(call: Call, family: str, settings: Settings) -> FittedModel:
    """The model, fitted if it was not, on the rows that it is tested on."""
    read = partial(read_for_distribution, family=family)
    return fit_model(call.estimator, call.sample, settings, read)


def open_distribution(
    estimator: Any, X: Any, y: Any, family: str, settings: Settings, **about_rows: Any
) -> tuple[FittedModel, str]:
    """Both of those steps. It gives the model and the family."""
    call, family = read_distribution_call(
        estimator, X, y, family, settings.covariates, **about_rows
    )
    return fit_distribution_call(call, family, settings), family
