"""Noise in proportion to a long-tailed column."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression

import sklearn_gof as gof
from sklearn_gof.core.door import open_model
from sklearn_gof.core.fitted import binned_columns
from sklearn_gof.core.fitted.heteroskedasticity import relative_variance
from sklearn_gof.core.fitted.spread import PASSES, linear_spread, power_spread
from sklearn_gof.core.settings import Settings
from sklearn_gof.models import LinearQuantileProcess, NonlinearQuantileProcess
from tests.data import assert_not_liberal

QUICK = dict(n_bootstrap=99, method="sketch", sketch_size=64)
LEVELS = dict(quantile_step=0.08, n_bootstrap=99)


def proportional(seed, n=200, spread=2.0):
    rng = np.random.default_rng(seed)
    size, other, noise = rng.lognormal(0, spread, n), *rng.standard_normal((2, n))
    return np.column_stack([size, other]), size * (1 + 0.2 * noise)


def two_outcomes(seed):
    X, y = proportional(seed, spread=3.0)
    y = np.column_stack([X[:, 1] + np.random.default_rng([seed, 1]).standard_normal(200), y])
    return gof.OmnibusTest(LinearRegression(), **QUICK, random_state=seed).fit(X, y)


def forty_clusters(seed):
    test = gof.OmnibusTest(**QUICK, random_state=seed)
    return test.fit(*proportional(seed, spread=3.0), groups=np.arange(200) // 5)


def quantiles(seed):
    return gof.QuantileCvMTest(**LEVELS, random_state=seed).fit(*proportional(seed))


def power(X, theta):
    return theta[0] + theta[1] * X[:, 0] ** theta[2]


def nonlinear_median(seed, fault=0.0):
    X, y = proportional(seed, 300, 3.0)
    model = NonlinearQuantileProcess(power, [0, 1, 1])
    y += fault * X[:, 0] * X[:, 1]
    return gof.check_specification(model, X, y, n_bootstrap=99, random_state=seed)


@pytest.mark.filterwarnings("ignore:NonlinearQuantileProcess did not converge")  # a rare sample
def test_a_nonlinear_median_keeps_size_and_power(seeds):
    assert_not_liberal([nonlinear_median(seed).pvalue for seed in seeds])
    assert nonlinear_median(0, fault=0.1).pvalue <= 0.01


class OwnMedian(BaseEstimator):
    quantiles = 0.5

    def fit(self, X, y):
        self.slope_ = np.median(y / X[:, 0])
        return self

    def predict(self, X):
        return self.slope_ * X[:, 0]

    def prediction_gradient(self, X):
        return X[:, :1]


def test_a_quantile_model_that_cannot_be_refitted_draws_a_warning():
    gof.check_specification(OwnMedian(), *proportional(0, spread=0.3), random_state=0)
    with pytest.warns(gof.SpecificationWarning, match="spread of y has a long tail"):
        gof.check_specification(OwnMedian(), *proportional(0), random_state=0)


def test_the_spread_is_followed_down_to_the_quietest_rows(rng):
    size = rng.lognormal(0, 2.5, 2000)
    errors, columns = size * rng.standard_cauchy(2000), np.column_stack([size, rng.random(2000)])
    spread = power_spread(errors, columns, linear_spread(errors, columns, PASSES))
    assert spread == pytest.approx(size / np.median(size), rel=0.5)


@pytest.mark.filterwarnings("ignore:The residuals are largest")
@pytest.mark.parametrize("fit", [two_outcomes, forty_clusters, quantiles])
def test_size(fit, seeds):
    assert_not_liberal([fit(seed).pvalue_ for seed in seeds])


def test_the_quantile_test_refits_only_under_a_long_tail():
    def fitted(spread, **options):
        test = gof.QuantileCvMTest(**LEVELS, **options, random_state=0)
        return test.fit(*proportional(0, spread=spread))

    assert not fitted(0.5).result_.details["refitted"]
    assert not fitted(2.0, standardize=False).result_.details["refitted"]
    assert (test := fitted(2.0)).result_.details["refitted"]
    own = LinearQuantileProcess(test.quantiles_).fit(*proportional(0))
    assert test.estimator_.coef_ == pytest.approx(own.coef_)


def test_a_wrong_quantile_model_is_still_rejected():
    X, y = proportional(0)
    y += 0.3 * X[:, 1] ** 2
    report = gof.check_specification(LinearQuantileProcess([0.25, 0.5, 0.75]), X, y, random_state=0)
    assert report.result.details["refitted"]
    assert report.findings[0].features == ("x1",)


@pytest.mark.parametrize("test", [gof.ProjectedICMTest, gof.ICMChiSquareTest])
def test_noise_at_far_rows_makes_a_papers_test_inconclusive(test, rng):
    X, noise = rng.standard_normal((30, 2)), rng.standard_normal(30)
    X[:2, 0] = 8
    assert test(random_state=0).fit(X, X.sum(axis=1) + noise).result_.conclusive
    noise[:2] = [-8, 8]
    with pytest.warns(gof.SpecificationWarning, match="largest where the columns are most extreme"):
        result = test(random_state=0).fit(X, X.sum(axis=1) + noise).result_
    assert not result.conclusive and "Inconclusive. The residuals are largest" in str(result)


@pytest.mark.filterwarnings("ignore::sklearn_gof.SpecificationWarning")
@pytest.mark.parametrize("test", [gof.OmnibusTest, gof.ProjectedICMTest])
def test_forty_rows_whose_noise_grows_with_a_pareto_column(test, seeds):
    def pvalue(seed):
        rng = np.random.default_rng(seed)
        X = np.column_stack([1 + rng.pareto(1.5, 40), rng.standard_normal((40, 2))])
        y = X[:, 0] * (1 + 0.3 * rng.standard_normal(40))
        return test(n_bootstrap=99, random_state=seed).fit(X, y).pvalue_

    assert_not_liberal(list(map(pvalue, seeds)), size=0.1)


@pytest.mark.filterwarnings("error")
def test_squares_that_underflow_leave_a_finite_variance(rng):
    """The residuals of nearly separated classes fall by hundreds of orders of magnitude."""
    X = rng.standard_normal((500, 2))
    squares = rng.chisquare(1, 500) * 1e-305 ** (X.max(axis=1) > 0)
    model = open_model(None, X, rng.standard_normal(500), Settings())
    table = binned_columns(model, Settings())
    variance = relative_variance(squares, model.dependence, table, 0)
    assert np.isfinite(variance).all() and variance.min() > 0
