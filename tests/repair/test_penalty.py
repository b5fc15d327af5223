"""The ridge penalty of a repair."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

from sklearn_gof import SpecificationRepair


def repaired(model, X, y):
    return SpecificationRepair(model, test_size=None, random_state=0).fit(X, y)


def test_a_penalty_is_added_only_where_the_rows_are_few(rng):
    X = rng.normal(size=(5000, 20))
    y = X[:, 0] + rng.logistic(size=5000) > 0
    few, many = repaired(None, X[:120], y[:120]), repaired(None, X, y)
    assert few.penalty_ > 0 == many.penalty_ and "ridge penalty" in few.summary()


def test_separated_classes_that_are_never_mistaken_keep_their_model(rng):
    X = np.column_stack([rng.integers(2, size=200), rng.normal(size=200)])
    with pytest.warns(UserWarning, match="separated|certainty|exactly"):
        repair = repaired(None, X, X[:, 0] > 0)
    assert repair.penalty_ == 0 and repair.path_[-1].loss < 1e-6


def test_a_penalty_that_would_crush_a_term_in_small_units_is_weakened(rng):
    X = rng.uniform(-0.1, 0.1, (1000, 2))
    y = 300 * X[:, 0] ** 2 + rng.normal(size=1000)
    repair = repaired(Ridge(), X, y)
    assert np.mean((y - repair.predict(X)) ** 2) < 1.03 * repair.path_[-1].loss
    assert type(repair.estimator_[-1]) is Ridge and "weakened to alpha=" in repair.summary()


def test_class_weights_are_not_taken_for_a_penalty(rng):
    X = rng.normal(size=(1000, 2))
    y, model = X[:, 0] + rng.logistic(size=1000) > 2, LogisticRegression(class_weight="balanced")
    assert repaired(model, X, y).estimator_[-1].C == 1
