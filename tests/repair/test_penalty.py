"""The ridge penalty that the folds choose."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

from sklearn_gof.dependence import dependence_of
from sklearn_gof.inputs import read_sample
from sklearn_gof.models import LinkClassifier
from sklearn_gof.repair.selection import _USUAL_PENALTY
from sklearn_gof.repair.validation import _PENALTIES, Score


def test_the_usual_penalty_is_the_nearest_to_scikit_learns_default(rng):
    X = scale(rng.normal(size=(100, 5)))
    y = X[:, 0] + rng.logistic(size=100) > 0
    default = LogisticRegression().fit(X, y).coef_[0]
    fits = [LinkClassifier("logit", penalty=penalty).fit(X, y) for penalty in _PENALTIES]
    distances = [np.linalg.norm(fit.coef_ - default) for fit in fits]
    assert _PENALTIES[np.argmin(distances)] == _USUAL_PENALTY


@pytest.mark.parametrize(("errors", "expected"), [(0.9, _USUAL_PENALTY), (1.1, 0.0)])
def test_it_gives_way_to_one_that_is_better_by_a_standard_error(errors, expected, rng):
    noise = scale(rng.normal(size=100))
    parts = np.vstack([np.zeros(100), *[noise + errors / 10] * 4])
    rows = dependence_of(read_sample(noise[:, None], noise))
    assert Score(_PENALTIES, parts, rows).penalty_near(_USUAL_PENALTY) == expected
