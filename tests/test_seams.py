"""Inputs near a switch between computations, whose right answer is known."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso, LinearRegression

import sklearn_gof as gof
from tests.data import simulated


def table(n, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.random(n), "x": rng.standard_normal(n)})
    return X, 0.5 * rng.standard_normal(n)


def test_one_more_counted_row_changes_nothing(rng):
    X = rng.standard_normal((50_000, 3))
    y = X[:, 0] + 0.02 * X[:, 1] ** 2 + np.exp(1.5 * X[:, 0]) * rng.standard_normal(len(X))
    counts = np.append(2, np.ones(len(X) - 1))
    for n in (49_999, 50_000):
        test = gof.OmnibusTest(n_bootstrap=199, random_state=0)
        assert test.fit(X[:n], y[:n], freq_weight=counts[:n]).pvalue_ == 0.005


def test_intervals_that_are_too_narrow_everywhere(rng):
    X, y = table(20_000, 0)[0], rng.standard_normal(20_000)
    ends = np.tile([-1.31, 1.31], (len(y), 1))
    report = gof.check_predictions(ends, X, y, kind="interval", level=0.9, random_state=0)
    assert report.rejected


@pytest.mark.parametrize("n_levels", [299, 300])
def test_the_link_is_checked_beside_many_effects(n_levels, rng):
    level = np.arange(6000) % n_levels
    X = np.column_stack([rng.standard_normal(6000), np.eye(n_levels)[level, 1:]])
    index = 0.2 * X[:, 0] + rng.standard_normal(n_levels)[level]
    y = np.exp(index / 2) + 0.1 * rng.standard_normal(6000)
    report = gof.check_specification(LinearRegression(), X, y, n_bootstrap=199, random_state=0)
    # The slope of x0 grows with a level's effect, so its products with the indicators are true too.
    assert report.rejected and all(f.features[:1] in [(), ("x0",)] for f in report.findings)


def test_more_draws_refine_the_same_pvalue():
    X, y = simulated("count", 300)
    few, many = (
        gof.DistributionTest(family="poisson", n_bootstrap=n, random_state=0).fit(X, y).result_
        for n in (999, 9999)
    )
    assert few.computation == many.computation == "exact"
    assert abs(few.pvalue - many.pvalue) < 3 * np.sqrt(many.pvalue * (1 - many.pvalue) / 999)


@pytest.mark.parametrize("seed", range(10))
def test_a_step_is_not_blamed_on_all_rows(seed):
    X, e = table(1000, seed)
    report = gof.check_predictions(X.x, X, X.x + 2 * (X.a > 0.8) + e, random_state=seed)
    assert np.mean(report.regions[0].mask(X) == (X.a > 0.8)) > 0.96


def test_a_column_that_a_lasso_drops_is_left_out(rng):
    X = rng.standard_normal((300, 400))
    y = 2 * X[:, 0] + X[:, 1] ** 2 + rng.standard_normal(300)
    report = gof.check_specification(Lasso(0.4), X, y, n_bootstrap=199, random_state=0)
    assert "x1 is left out" in str(report)
