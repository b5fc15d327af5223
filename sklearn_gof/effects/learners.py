"""Cross-fitted predictions: of what the clear terms leave, and by the user's own learners."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from ..core.fitted import fit_estimator, predict
from ..core.inputs import Sample
from ..core.numerics import Array, counted

#: Training rows and held-out rows.
Splits = list[tuple[Array, Array]]
# Boosting is kept if its held-out predictions follow the residuals by so many standard errors.
_CLEARLY = 2.0
_LEAST_ROWS = 200


def boosted(tables: list[Array], errors: Array, weights: Array, splits: Splits) -> Array | None:
    """Held-out predictions of the errors for each table, of which the first is the observed one.

    They take up what curves and pairs cannot. None if the folds so far show no sign of a gain.
    """
    if errors.size < _LEAST_ROWS or not (tables[0].size and errors.any()):
        return None
    predicted, scale = np.zeros((len(tables), errors.size)), np.average(errors**2, weights=weights)
    booster = HistGradientBoostingRegressor(
        max_iter=300, max_leaf_nodes=12, max_bins=63, early_stopping=True, random_state=0
    )
    for k, (training, held) in enumerate(counted(splits, len(splits), "boosting"), 1):
        booster.fit(tables[0][training], errors[training] / scale**0.5, weights[training])
        each = booster.predict(np.vstack([table[held] for table in tables]))
        predicted[:, held] = each.reshape(len(tables), -1)
        products = weights * errors * predicted[0]
        if products.sum() <= _CLEARLY * k / len(splits) * np.linalg.norm(products):
            return None
    return predicted


def cross_fitted(
    learner: Any, sample: Sample, splits: Splits, seed: int, rows: Any = None, tables: Any = None
) -> Array:
    """Held-out predictions (n_tables, n_outputs, n_rows), from fits among some ``rows``."""
    tables, predicted = [sample.X] if tables is None else tables, None
    for training, held in counted(splits, len(splits), "cross-fitting"):
        training = training if rows is None else training[rows[training]]
        fitted = fit_estimator(learner, sample.take(training), seed, table=sample.X)
        each = np.array([predict(fitted, replace(sample, X=X).take(held).X).fitted for X in tables])
        predicted = np.zeros((*each.shape[:2], len(sample))) if predicted is None else predicted
        if each.shape[:2] != predicted.shape[:2]:
            raise ValueError("A level of the treatment is absent from a fold. Merge rare levels.")
        predicted[:, :, held] = each
    return np.asarray(predicted)
