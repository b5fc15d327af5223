"""Who gets which treatment: its flexible fit, and the user's own propensity model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.linear_model import LogisticRegression, RidgeCV

from ..core.adapters import Claim, GivenPredictions, is_fitted, unwrap
from ..core.door import Needs, read_call
from ..core.families import BINOMIAL, NORMAL, by_element, fit_index, solve_on
from ..core.fitted import (
    FittedModel,
    check_estimator,
    fit_estimator,
    frozen_if_fitted,
    ignores,
    model_inside,
    read_model,
)
from ..core.inputs import Sample, column_names, take_columns
from ..core.kernels import standardized
from ..core.numerics import Array, orthonormalizer_of
from ..core.settings import Settings
from ..core.terms import Term
from ..diagnosis.clear import terms_for
from .learners import Splits, boosted, cross_fitted
from .treatment import Confounders, Treatment


def as_model(values: Array, sample: Sample, is_numeric: bool = False) -> FittedModel:
    """Predictions (n_outputs, n_rows) of the sample's y: means, or every level's probability."""
    claim = Claim(name="the scores", predicts="mean" if is_numeric else "probabilities")
    classes = None if is_numeric else np.arange(len(values))
    return read_model(GivenPredictions(claim, values.T, values.T, "", classes), sample)


def _ridge(treatment: Treatment, matrix: Array, weights: Array) -> Array:
    """A linear model of the treatment, under the penalty that leave-one-out least squares picks."""
    basis = treatment.basis() if treatment.levels is None else np.eye(len(treatment.levels))
    own = basis if treatment.levels is None else basis[treatment.values]
    if not matrix.size:
        return np.repeat(np.average(own, 0, weights)[:, None], len(own), axis=1)
    ridge = RidgeCV(np.logspace(-1, 6, 15)).fit(matrix, own, weights)
    if treatment.levels is None:
        return ridge.predict(matrix).reshape(1, -1)
    # On the scale of the log odds, a coefficient is larger by one over the variance.
    logit = LogisticRegression(C=1 / (ridge.alpha_ * own.var(axis=0).mean()), max_iter=10_000)
    return logit.fit(matrix, treatment.values, weights).predict_proba(matrix).T


@dataclass(frozen=True, eq=False)
class Assignment:
    """Each level's probability, or the treatment's mean, (k, n_rows); and the terms behind it."""

    predicted: Array
    terms: list[Term]

    @classmethod
    def fit(
        cls,
        treatment: Treatment,
        confounders: Confounders,
        sample: Sample,
        start: Array | None,
        settings: Settings,
        splits: Splits,
    ) -> "Assignment":
        """These predictions, or a ridge's, plus the clear terms and then boosting."""
        weights, is_numeric = sample.unit_weights, treatment.levels is None
        start = _ridge(treatment, confounders.matrix, weights) if start is None else start
        if not confounders.positions:
            return cls(start, [])
        model = as_model(start if is_numeric else start.clip(1e-6, 1 - 1e-6), sample, is_numeric)
        terms = terms_for(model, replace(settings, covariates=None))
        columns = [np.ones((len(sample), 1)), *(t.matrix(sample.columns) for t in terms)]
        family, fits = NORMAL if is_numeric else BINOMIAL, []
        link: Any = family.link
        for y, fitted in zip(model.target, model.fitted, strict=True):

            def refitted(index: Array, design: Array, y: Array = y) -> Array:
                basis = design @ orthonormalizer_of(lambda: [design], *design.shape)
                return fit_index(family, link, partial(solve_on, basis), y[None], weights, index)[0]

            index = refitted(by_element(link.inverse, fitted), np.hstack(columns))
            slope = by_element(link.slope, index).clip(min=0.01)
            errors = (y - by_element(link.mean, index)) / slope
            if (gap := boosted([confounders.matrix], errors, weights * slope, splits)) is not None:
                index = refitted(index, np.hstack([*columns, standardized(gap.T)]))
            fits.append(by_element(link.mean, index))
        if is_numeric:
            return cls(np.array(fits), terms)
        every = np.vstack([1 - fits[0], fits[0]]) if len(fits) == 1 else np.array(fits)
        return cls(every / every.sum(axis=0), terms)


def on_confounders(sample: Sample, confounders: Confounders) -> Sample:
    """The rows with no other columns, as a model of the treatment takes them."""
    if not confounders.positions:
        raise ValueError("X has no column but the treatment, so there is nothing to model it by.")
    X = take_columns(sample.X, confounders.positions)
    return replace(sample, X=X, excluded=(), added=(), roles=())


def read_propensity(
    given: Any, treatment: Treatment, confounders: Confounders, sample: Sample, own: Any
) -> tuple[FittedModel, Array]:
    """The user's model or scores on these rows, and each level's probability in our order.

    ``own`` holds the outcome's sample, the splits for a black box, and the seed.
    """
    (outcome, splits, seed), levels = own, treatment.levels
    if levels is None:
        raise ValueError("propensity is for a treatment with levels. Pass treatment_learner.")
    if isinstance(given, list | tuple) or hasattr(given, "shape"):
        scores = _read_scores(given, levels)
        return as_model(scores, on_confounders(sample, confounders)), scores
    check_estimator(estimator := model_inside(given))
    if unwrap(estimator).claim.predicts != "probabilities" and not is_classifier(estimator):
        raise ValueError("propensity must be a classifier with predict_proba, or its scores.")
    rows = on_confounders(sample, confounders)
    if not is_fitted(estimator):
        model = read_model(fit_estimator(estimator, rows, seed), rows)
        if model.is_black_box:
            scores = _every_level(cross_fitted(estimator, rows, splits, seed)[0])
            return as_model(scores, rows), scores
        return model, _every_level(model.fitted)
    model = _fitted_model(frozen_if_fitted(estimator), treatment, rows, sample, outcome)
    # Its classes may be coded in any way, so they are matched to the levels through the rows.
    first = np.unique(treatment.values, return_index=True)[1]
    return model, _every_level(model.fitted)[_every_level(model.target)[:, first].argmax(axis=0)]


def _every_level(values: Array) -> Array:
    return np.vstack([1 - values, values]) if len(values) == 1 else values


def _fitted_model(
    estimator: Any, treatment: Treatment, rows: Sample, sample: Sample, outcome: Sample
) -> FittedModel:
    """It may have been fitted to other columns than the outcome's model has."""
    adapter, names = unwrap(estimator).adapter, column_names(sample.X)
    labels = np.array(treatment.levels)[treatment.values]
    if adapter.is_foreign:
        own = read_call(estimator, None, None, Needs(name="check_effect", trials="rows")).sample
        pairs = len(own) == len(labels) and set(zip(own.y, treatment.values, strict=True))
        if not pairs or len(pairs) != np.unique(labels).size:
            raise ValueError(
                f"The propensity model was not fitted to {treatment.name!r} on these rows, in this "
                "order. Fit it to the rows of the outcome's model, or pass its scores."
            )
        rows = replace(own, groups=rows.groups, weights=rows.weights)
    else:
        wanted = list(getattr(estimator, "feature_names_in_", ()))
        if lacking := [name for name in wanted if name not in names]:
            raise ValueError(
                f"The propensity model takes the column {lacking[0]!r}, which X lacks. Pass an X "
                "that has it, or pass the model's scores."
            )
        X = take_columns(sample.X, list(map(names.index, wanted))) if wanted else rows.X
        rows = replace(rows, X=X, y=labels)
    model = read_model(estimator, rows)
    for name in {outcome.y_name, treatment.name} & set(column_names(rows.X)):
        if not ignores(model, name):
            raise ValueError(f"The propensity model uses {name!r} as a column. Leave it out.")
    return model


def given_scores(propensity: Any, given: Sample, sample: Sample) -> Array:
    """The user's scores on the rows that are worked on.

    There may be one for each row of the user's table, or for each that the model could use.
    """
    scores = np.array(propensity, dtype=float)
    n_scores = len(scores) if scores.ndim else 0
    if n_scores == len(given):
        return scores[np.searchsorted(given.positions, sample.positions)]
    if n_scores == len(given) + given.n_dropped and n_scores > given.positions.max():
        return scores[sample.positions]
    raise ValueError(
        f"propensity has shape {scores.shape}. Pass a score for each of the {len(given):,} rows, "
        "or a column for each level."
    )


def _read_scores(given: Array, levels: list[Any]) -> Array:
    scores = _every_level(given.reshape(len(given), -1).T)
    if len(scores) != len(levels):
        raise ValueError(
            f"propensity has shape {given.shape}. Pass a score for each row, or a column for each "
            f"of the levels {levels}."
        )
    if not ((scores >= 0).all() and np.allclose(scores.sum(axis=0), 1, atol=0.01)):
        raise ValueError("propensity must hold probabilities, with none missing.")
    return scores
