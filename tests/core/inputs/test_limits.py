"""Every column of a wide table is searched, and past the limits nothing is fitted."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso, LogisticRegression

import sklearn_gof as gof


class NeverFitted(LogisticRegression):
    def fit(self, X, y):
        raise AssertionError("it was fitted")


def omnibus(model, X, y):
    return gof.OmnibusTest(model).fit(X, y)


@pytest.mark.parametrize("check", [gof.check_specification, omnibus])
def test_past_the_limits_it_refuses_at_once(check, rng):
    with pytest.raises(gof.TooLargeError, match="25,001 columns.*covariates="):
        check(NeverFitted(), rng.standard_normal((20, 25_001)), np.arange(20) % 2)
    with pytest.raises(gof.TooLargeError, match="1,001 classes.*Merge"):
        check(NeverFitted(), rng.standard_normal((4004, 2)), np.arange(4004) % 1001)


def test_a_square_in_the_last_of_1100_columns_is_found(rng, monkeypatch):
    monkeypatch.setattr("sklearn_gof.diagnosis.catalogue._PAIR_CELLS", 0)  # pairs only take time
    X = rng.standard_normal((200, 1100))
    y = X[:, 0] + X[:, -1] ** 2 + rng.standard_normal(200) / 2
    report = gof.check_specification(Lasso(0.3), X, y, n_bootstrap=99, random_state=0)
    assert report.findings[0].features == ("x1099",)
