"""What a repair predicts for rows unlike those that it was fitted to."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, PoissonRegressor

from sklearn_gof import SpecificationRepair, check_specification


def test_a_column_that_was_constant_does_not_move_the_added_ones(rng):
    own = np.column_stack([rng.normal(size=300), np.full(300, -0.1)])
    added = own[:, :1] ** 2
    support, changed = Support(own, added), own + [0, 5]
    assert_allclose(support.hold(changed, added), added)


def test_a_nearly_exact_line_goes_on_beyond_the_range(rng):
    X = rng.uniform(size=(400, 2))
    y = 100 * X[:, 0] + X[:, 1] + 2 * X[:, 0] ** 2 + rng.normal(size=400) / 20
    repair = SpecificationRepair(LinearRegression(), test_size=None, random_state=0).fit(X, y)
    assert repair.terms_[0].features == ("x0",)
    assert_allclose(repair.predict(np.array([[1.1, 0.5]])), 110.5 + 2 * 1.1**2, atol=1)


@pytest.mark.filterwarnings("ignore:The Identity link function")
def test_counts_that_are_linear_get_the_identity_link_and_stay_positive(rng):
    X = rng.uniform(size=(1000, 3))
    y = rng.poisson(10 + 200 * X.sum(axis=1))
    start = PoissonRegressor(alpha=0, solver="newton-cholesky")
    repair = check_specification(start, X, y, random_state=0).repair()
    assert (repair.link_, repair.terms_) == ("identity", [])
    same = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(sm.families.links.Identity())).fit()
    assert_allclose(repair.predict(X), same.fittedvalues, rtol=1e-5)
    assert repair.estimator_.predict(-np.ones((1, 3))) > 0
    logged = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit()
    own = check_specification(logged, random_state=0).repair().estimator_
    assert_allclose(own.fittedvalues, same.fittedvalues, rtol=1e-5)


def test_effects_of_single_values_are_not_taken_for_a_cycle(rng):
    steps = []
    for _ in range(5):
        X = pd.DataFrame({"dose": rng.integers(60, size=1500) / 4})
        y = rng.normal(size=60)[(4 * X.dose).astype(int)] + rng.normal(size=1500)
        steps += SpecificationRepair(test_size=None, random_state=0).fit(X, y).terms_
    assert sum("cycle" in term.name for term in steps) <= 1 < len(steps)
