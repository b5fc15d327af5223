"""What a repair predicts for rows unlike those that it was fitted to."""

import sqlite3

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_gof import SpecificationRepair, check_specification


@pytest.mark.parametrize("shape", [np.log, lambda x: (x - 50) ** 2 / 500], ids=["log", "parabola"])
@pytest.mark.parametrize("start", ["default", "pipeline", "formula"])
def test_there_is_one_answer_beyond_the_range_and_it_is_level(shape, start, rng):
    X = pd.DataFrame({"x": rng.uniform(1, 100, 800), "z": rng.normal(size=800)})
    frame = X.assign(y=shape(X.x) + X.z + rng.normal(size=800) / 5)
    model = {
        "default": None,
        "pipeline": make_pipeline(StandardScaler(), LinearRegression()),
        "formula": smf.ols("y ~ x + z", frame).fit(),
    }[start]
    repair = SpecificationRepair(model, test_size=None).fit(X, frame.y)
    far, edge = (pd.DataFrame({"x": x, "z": 0.0}) for x in ([500, -9], [X.x.max(), X.x.min()]))
    level = repair.predict(edge)
    far.to_sql("rows", connection := sqlite3.connect(":memory:"))
    assert_allclose(repair.predict(far), level)
    assert_allclose(repair.estimator_.predict(far), level)
    assert_allclose(smf.ols(repair.formula_, frame).fit().predict(far), level)
    assert_allclose(
        np.ravel(connection.execute(f"SELECT {repair.to_sql()} FROM rows").fetchall()), level
    )
    connection.close()


def test_a_column_that_is_kept_goes_on_beyond_its_range(rng):
    X = pd.DataFrame({"year": rng.integers(2000, 2020, 800), "x": rng.normal(size=800)})
    y = X.year / 2 + X.x**2 + rng.normal(size=800) / 5
    later = pd.DataFrame({"year": [2019, 2029], "x": 0.0})
    kept, free = (SpecificationRepair(keep=keep).fit(X, y) for keep in (["year"], None))
    assert np.diff(kept.predict(later)) == pytest.approx(5, abs=0.1)
    assert np.diff(free.predict(later)) == 0


@pytest.mark.parametrize("terms", ["clear", "all"])
def test_a_far_row_among_nearly_equal_columns_is_no_further_out_than_at_the_start(terms, rng):
    shared = rng.normal(size=(1000, 1))
    X = np.hstack([shared + rng.normal(size=(1000, 3)) / 1000, rng.normal(size=(1000, 1))])
    y = X[:, 0] ** 2 + X[:, 1] * X[:, 3] + rng.normal(size=1000) / 3
    far = np.array([[40, 40, 40, 0], [-30, -30, -30, 9.0]])
    repair = SpecificationRepair(LinearRegression(), terms=terms, test_size=None).fit(X, y)
    assert np.abs(repair.predict(far)).max() < 2 * np.abs(y).max()


@pytest.mark.filterwarnings("ignore:The Identity link function")
def test_counts_that_are_linear_get_the_identity_link_if_they_stay_positive(rng):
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
    # Here some combination of values that were each seen would have a mean below zero.
    seen = X.sum(axis=1) > 1
    y = rng.poisson(200 * X[seen].sum(axis=1) - 195)
    assert check_specification(start, X[seen], y, random_state=0).repair().link_ == "log"


def test_effects_of_single_values_are_not_taken_for_a_cycle(rng):
    steps = []
    for _ in range(5):
        X = pd.DataFrame({"dose": rng.integers(60, size=1500) / 4})
        y = rng.normal(size=60)[(4 * X.dose).astype(int)] + rng.normal(size=1500)
        steps += SpecificationRepair(test_size=None, random_state=0).fit(X, y).terms_
    assert sum("cycle" in term.name for term in steps) <= 1 < len(steps)
