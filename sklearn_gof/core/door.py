"""The front door: every public call reads its model and its rows here.

A weight, an offset, a date, a limit or a refusal therefore means the same in a test, a check, a
search, a comparison, a repair and an effect. What comes out shares no memory with the caller, so a
result that is worked out later is that of the rows and the model as they were at the call.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.utils import get_tags

from ..exceptions import TooLargeError
from .adapters import ResponseModel, is_fitted, models_missingness, snapshot, unwrap
from .dependence import dependence_of
from .fitted import (
    FittedModel,
    at_quantiles,
    check_estimator,
    check_predicts_mean,
    default_model,
    fit_model,
    frozen_if_fitted,
    has_labels,
    model_inside,
    read_model,
    with_fitted_steps_frozen,
)
from .inputs import (
    Sample,
    as_table,
    check_magnitudes,
    column_positions,
    columns_holding,
    copy_of,
    identifier_columns,
    is_missing,
    is_whole,
    labels_as_names,
    names_in,
    read_offset,
    read_sample,
)
from .settings import Settings

_MOST_COLUMNS, _MOST_CLASSES = 25_000, 1000
# Up to this many, repeated rows are simply written out, so that every step sees them as they are.
_EXPAND_UP_TO = 50_000
# The most that are written out for a call that has no formula for counts.
_EXPAND_AT_MOST = 2_000_000
# From this many rows of trials, each is a cluster, so extra spread is not blamed on the mean.
_CLUSTER_TRIALS_FROM = 50
# The field of a sample that each argument fills.
_FIELDS = {"sample_weight": "weights"}
_DEPENDENCE = ("groups", "time", "coords")
#: The likelihood of a model of who responds is for a random sample of independent rows.
NONIGNORABLE_REFUSES = (*_DEPENDENCE, "sample_weight", "offset")


def plain_model(sample: Sample) -> Any:
    """The unpenalised logit if y holds classes, and otherwise least squares or Cox's model."""
    return default_model(has_labels(sample), sample)


@dataclass(frozen=True, kw_only=True)
class Needs:
    """All that differs between the calls in how they read their input.

    Attributes
    ----------
    name : str
        What an error calls the call.
    default : callable
        Takes the rows, and gives the model that stands for ``None``.
    keeps_fit : bool
        Whether a fitted model is used as it is. Otherwise only a frozen one is.
    several_outcomes : bool
        Whether y may have several columns, if the model can predict several.
    missing_y : bool
        Whether y may have missing values.
    single_rows : bool
        Whether repeated rows must be written out, for want of a formula with counts.
    trials : {"clustered", "rows", "whole"}
        What becomes of successes out of trials: a row for each trial, in a cluster with the others
        of its row; the same with no clusters; or nothing.
    refuses : tuple of str
        The arguments that describe the rows, such as ``groups``, which it cannot honour.
    """

    name: str
    default: Callable[[Sample], Any] = plain_model
    keeps_fit: bool = True
    several_outcomes: bool = False
    missing_y: bool = False
    single_rows: bool = False
    trials: Literal["clustered", "rows", "whole"] = "clustered"
    refuses: tuple[str, ...] = ()


class Call(NamedTuple):
    """What a call was handed, once it has been read.

    Attributes
    ----------
    estimator : estimator
        An unfitted model, or a frozen copy of a fitted one.
    given : Sample
        One row for each of the user's that the model can use.
    sample : Sample
        The rows to work on: less those of no weight, and with repeated rows written out.
    """

    estimator: Any
    given: Sample
    sample: Sample


def read_call(
    estimator: Any, X: Any, y: Any, needs: Needs, covariates: Any = None, **about_rows: Any
) -> Call:
    """Read and check a call's model and rows, or refuse them before anything is fitted.

    ``covariates`` are the columns to test against, and ``about_rows`` holds ``groups``,
    ``sample_weight`` and the other arguments of ``read_sample``.
    """
    estimator = model_inside(estimator)
    if estimator is not None:
        check_estimator(estimator)
    given = _read_rows(estimator, X, y, needs, covariates, about_rows)
    _refuse_arguments(given, needs)

    chain = unwrap(estimator)
    single_rows = (
        needs.single_rows or chain.claim.predicts == "quantiles" or chain.claim.is_censored
    )
    sample = arrange(given, replace(needs, single_rows=single_rows or given.spells is not None))
    if sample.size < 5:
        raise ValueError(f"Too few rows: got {len(sample)} sample(s), and a test needs at least 5.")
    dependence_of(sample).check()

    if estimator is None:
        estimator = needs.default(sample)
    elif needs.keeps_fit:
        estimator = snapshot(frozen_if_fitted(estimator))
    else:
        estimator = snapshot(with_fitted_steps_frozen(estimator))
    _refuse_many_classes(estimator, sample)
    return Call(estimator, given, sample)


def _read_rows(
    estimator: Any, X: Any, y: Any, needs: Needs, covariates: Any, about_rows: dict[str, Any]
) -> Sample:
    """A copy of the user's rows, as the model sees them. The model may bring X and y itself."""
    chain = unwrap(estimator)
    adapter = chain.adapter
    if X is None and y is None:
        named = [name for key in _DEPENDENCE for name in names_in(about_rows.get(key))]
        X, y = adapter.carried_rows(named)
    if X is None:
        raise ValueError("y was given without X. Pass both, or neither for a statsmodels result.")
    X = as_table(X)
    _refuse_many_columns(X, covariates)
    if y is None:
        y = adapter.outcome_in(X)
    about_rows = about_rows | {
        key: labels_as_names(X, about_rows[key]) for key in _DEPENDENCE if key in about_rows
    }
    sample = read_sample(
        copy_of(X),
        y,
        multi_output=adapter.reads_outcome or (needs.several_outcomes and _may_be_many(estimator)),
        missing_y=adapter.reads_outcome or needs.missing_y,
        **about_rows,
    )
    sample = replace(sample, y=sample.y.copy())
    if not (chain.steps and adapter.reads_outcome):
        sample = adapter.align(sample)
    read_offset(sample.offset, len(sample))
    check_magnitudes(sample.X)
    return _with_columns_set_aside(sample, covariates)


def _may_be_many(estimator: Any) -> bool:
    """Whether the model can predict several outcomes. Our default one can."""
    if estimator is None or unwrap(estimator).final is None:
        return True
    return get_tags(estimator).target_tags.multi_output and is_regressor(estimator)


def _with_columns_set_aside(sample: Sample, covariates: Any) -> Sample:
    """Mark the columns that no test may condition on.

    Those that repeat y or the counts depend on y. Text that identifies the rows has too few rows
    to a level for anything to be learnt.
    """
    excluded = [*sample.excluded]
    for values in (sample.y, sample.counts):
        if values is not None and values.ndim == 1:
            excluded += columns_holding(sample.X, values)
    wanted = column_positions(
        sample.X, slice(None) if covariates is None else covariates, "covariates"
    )
    weights = sample.fit_weights
    identifiers = identifier_columns(
        sample.X,
        sorted(set(wanted).difference(excluded)),
        np.ones(len(sample)) if weights is None else sample.copies * (weights > 0),
    )
    return replace(sample, excluded=(*excluded, *identifiers), identifiers=tuple(identifiers))


def _refuse_arguments(sample: Sample, needs: Needs) -> None:
    for argument in needs.refuses:
        if getattr(sample, _FIELDS.get(argument, argument)) is not None:
            raise ValueError(
                f"{needs.name} cannot honour {argument}: its null distribution does not allow for "
                "it. OmnibusTest can, for a fully observed y."
            )


def _refuse_many_columns(X: Any, covariates: Any) -> None:
    if sparse.issparse(X) or X.shape[1] <= _MOST_COLUMNS:
        return
    wanted = column_positions(X, slice(None) if covariates is None else covariates, "covariates")
    if len(wanted) > _MOST_COLUMNS:
        raise TooLargeError(
            f"X has {len(wanted):,} columns, and at most {_MOST_COLUMNS:,} can be searched. Name "
            "those to check against in covariates=, or pass fewer."
        )


def _refuse_many_classes(estimator: Any, sample: Sample) -> None:
    if estimator is None or not is_classifier(estimator) or sample.trials is not None:
        return
    n_classes = np.unique(sample.y[~is_missing(sample.y)]).size
    if n_classes > _MOST_CLASSES:
        raise TooLargeError(
            f"y has {n_classes:,} classes, and at most {_MOST_CLASSES:,} can be checked. Merge the "
            "rarest, or pass a regressor if y is a number."
        )


def arrange(sample: Sample, needs: Needs) -> Sample:
    """The rows to work on. It is the same object if there is nothing to drop or to write out."""
    sample = sample.without_weightless()
    if sample.trials is not None and needs.trials != "whole":
        are_shares = not is_whole(sample.y * sample.trials)
        are_many = needs.trials == "clustered" and len(sample) >= _CLUSTER_TRIALS_FROM
        sample = sample.by_trial(clustered=are_shares or are_many)
    if sample.counts is None:
        return sample
    if needs.single_rows and sample.size > _EXPAND_AT_MOST:
        raise TooLargeError(
            f"{needs.name} cannot honour freq_weight here without writing out all "
            f"{sample.size:,} rows, and does so up to {_EXPAND_AT_MOST:,}. Use OmnibusTest on a "
            "model of the mean, or a random sample of the rows."
        )
    if needs.single_rows or sample.size <= max(_EXPAND_UP_TO, len(sample)):
        return sample.expanded()
    return sample


def read_check(
    estimator: Any, X: Any, y: Any, covariates: Any, several: bool = True, **about_rows: Any
) -> Call:
    """``read_call`` for a check of the form, or a picture. ``several`` allows several outcomes.

    A model of who responds is read as the classifier of whether y is observed.
    """
    estimator = model_inside(estimator)
    needs = Needs(name="check_specification", several_outcomes=several)
    if not models_missingness(estimator):
        return read_call(estimator, X, y, needs, covariates, **about_rows)

    needs = Needs(
        name="NonignorableLogisticModel",
        missing_y=True,
        single_rows=True,
        refuses=NONIGNORABLE_REFUSES,
    )
    estimator, given, sample = read_call(estimator, X, y, needs, covariates, **about_rows)
    if not is_fitted(estimator):
        estimator = clone(estimator).fit(sample.X, sample.y)
    given, sample = (replace(rows, y=~is_missing(rows.y)) for rows in (given, sample))
    return Call(frozen_if_fitted(ResponseModel(estimator)), given, sample)


def fit_call(call: Call, settings: Settings) -> FittedModel:
    """The model of a check, fitted if it was not, on the rows that it is tested on."""
    estimator, claim = call.estimator, unwrap(call.estimator).claim
    if claim.predicts == "quantiles":
        estimator = at_quantiles(estimator, claim.levels)
    elif not claim.is_censored:
        check_predicts_mean(estimator)
    model = fit_model(estimator, call.sample, settings, read_model)
    if claim.predicts == "quantiles":  # a faster solver may have stood in for the user's
        return replace(model, claim=replace(model.claim, name=claim.name))
    return model


def open_model(
    estimator: Any, X: Any, y: Any, settings: Settings, several: bool = True, **about_rows: Any
) -> FittedModel:
    """Both of those steps: a fitted estimator is used as it is, and any other is cloned."""
    call = read_check(estimator, X, y, settings.covariates, several, **about_rows)
    return fit_call(call, settings)
