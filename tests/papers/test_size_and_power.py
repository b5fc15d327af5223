"""Quick simulations. The long ones are in benchmarks/."""

import numpy as np
import pytest
from sklearn import linear_model as lm
from sklearn.base import clone
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import sklearn_gof as gof
from sklearn_gof import models
from tests.data import assert_uniform, simulated

pytestmark = pytest.mark.filterwarnings("ignore:The instrument is weak")
QUANTILE = dict(quantile_range=(0.3, 0.7), quantile_step=0.04)
CASES = [
    (gof.DoubleProjectionGPSTest(lm.LogisticRegression()), "binary"),
    (gof.DoubleProjectionGPSTest(method="sketch", sketch_size=32), "multiclass"),
    (gof.DoubleProjectionGPSTest(models.OrdinalRegression(), conditioning="index"), "ordered"),
    (gof.PropensityScoreTest(small_sample=True), "binary"),
    (gof.PropensityScoreTest(project=False, functional="ks"), "multiclass"),
    (gof.PropensityScoreTest(multiclass="joint"), "multiclass"),
    (gof.ProjectedICMTest(lm.Lasso(0.05), kernel="euclidean"), "continuous"),
    (
        gof.ProjectedICMTest(
            lm.HuberRegressor(), kernel="laplace", method="sketch", sketch_size=64
        ),
        "continuous",
    ),
    (gof.ProjectedICMTest(moments="mean_variance"), "continuous"),
    (gof.ICMChiSquareTest(lm.PoissonRegressor(alpha=0)), "count"),
    (gof.ICMChiSquareTest(models.LogitRegression()), "multiclass"),
    (gof.OmnibusTest(), "binary"),
    (gof.OmnibusTest(method="sketch", sketch_size=64), "continuous"),
    (gof.QuantileCvMTest(**QUANTILE), "continuous"),
    (gof.QuantileCvMTest(quantile_range=(0.3, 0.3)), "continuous"),
    (gof.QuantileCvMTest(**QUANTILE, method="sketch", sketch_size=64), "continuous"),
    (gof.HosmerLemeshowTest(), "binary"),
    (gof.SumOfSquaresTest(), "binary"),
]


def pvalue(test, seed, X, y, **metadata):
    options = {"random_state": seed, "n_bootstrap": 99}
    test = clone(test).set_params(**{k: v for k, v in options.items() if k in test.get_params()})
    return test.fit(X, y, **metadata).pvalue_


@pytest.mark.parametrize("size", [0.0, 0.01, 0.11])
def test_the_check_of_size_fails_at_a_wrong_size(size):
    grid = (np.arange(120) + 0.5) / 120
    assert_uniform(grid)
    with pytest.raises(AssertionError):
        assert_uniform(grid ** (np.log(0.05) / np.log(size)) if size else 0.2 + 0.8 * grid)


@pytest.mark.parametrize(("test", "kind"), CASES, ids=str)
@pytest.mark.filterwarnings("ignore:The residuals are so skewed")
@pytest.mark.filterwarnings("ignore:The test takes the rows as independent")  # once in 1,000
def test_size(test, kind, seeds):
    assert_uniform([pvalue(test, seed, *simulated(kind, 150, seed, d=2)) for seed in seeds])


@pytest.mark.parametrize("test", [gof.SumOfSquaresTest(), gof.CovariateBalanceTest(trim=0.01)])
def test_power_of_the_tests_that_look_one_way(test):
    data = gof.datasets.make_propensity_score(2, 5000, random_state=0)
    assert pvalue(test, 0, *data) <= 0.05


@pytest.mark.parametrize(
    ("test", "kind"), [*CASES[:-1], (gof.ShaikhKernelTest(), "binary")], ids=str
)
@pytest.mark.filterwarnings("ignore:The residuals are so skewed")
def test_power(test, kind):
    pvalues = [
        pvalue(test, seed, *simulated(kind, 1000, seed, curve=0.7, d=2)) for seed in range(3)
    ]
    assert np.median(pvalues) <= 0.05


@pytest.mark.parametrize(
    ("model", "kind"), [(None, "binary"), (lm.GammaRegressor(alpha=0), "positive")]
)
def test_the_refitting_bootstrap_is_near_the_multiplier_one(model, kind):
    X, y = simulated(kind, 400)
    tests = [
        gof.ProjectedICMTest(model, bootstrap=b, n_bootstrap=200, random_state=0)
        for b in ("multiplier", "refit")
    ]
    multiplier, refit = (test.fit(X, y).null_distribution_.mean() for test in tests)
    assert refit == pytest.approx(multiplier, rel=0.2)


def test_coefficients_from_other_rows_are_valid(seeds):
    def one(test, seed):
        model = FrozenEstimator(lm.LogisticRegression().fit(*simulated("binary", 300, seed + 1000)))
        return pvalue(test(model), seed, *simulated("binary", 200, seed))

    for test in (gof.PropensityScoreTest, gof.ICMChiSquareTest, gof.HosmerLemeshowTest):
        assert_uniform([one(test, seed) for seed in seeds])


@pytest.mark.filterwarnings("ignore:class_weight")
@pytest.mark.parametrize(
    ("model", "best", "kind"),
    [
        (lm.PoissonRegressor(), lm.PoissonRegressor(alpha=0, tol=1e-8), "count"),
        (lm.LogisticRegression(C=1e-3), models.LogitRegression(), "multiclass"),
        (lm.LogisticRegression(class_weight={0: 1, 1: 20}), models.LogitRegression(), "binary"),
    ],
)
@pytest.mark.parametrize("bootstrap", ["multiplier", "refit"])
def test_a_far_off_estimate_does_not_count_against_the_form(model, best, kind, bootstrap):
    X, y = simulated(kind, 600)
    off, on = (
        gof.ProjectedICMTest(m, bootstrap=bootstrap, n_bootstrap=19, random_state=0).fit(X, y)
        for m in (model, best)
    )
    assert (off.statistic_, off.pvalue_) == pytest.approx((on.statistic_, on.pvalue_), rel=1e-4)
    assert off.result_.details["refitted"] and not on.result_.details["refitted"]


def test_a_far_off_estimate_that_cannot_be_refitted_warns():
    model = FrozenEstimator(models.ProbitRegression().fit(*simulated("binary", 600)))
    X, y = simulated("binary", 600)
    with pytest.warns(gof.SpecificationWarning, match="far from the best"):
        gof.PropensityScoreTest(model).fit(X, 1 - y)


@pytest.mark.filterwarnings("ignore:The test takes the rows as independent")
def test_clusters(seeds):
    def one(seed, clustered):
        (X, y), rng = simulated("continuous", 60, seed), np.random.default_rng(seed + 1000)
        groups = np.repeat(np.arange(60), 5)
        data = X[groups], y[groups] + rng.standard_normal(300)
        return pvalue(gof.ProjectedICMTest(), seed, *data, groups=groups if clustered else None)

    assert_uniform([one(seed, True) for seed in seeds])
    assert np.median([one(seed, False) for seed in range(9)]) <= 0.05


@pytest.mark.parametrize("test", [gof.ProjectedICMTest(), gof.ICMChiSquareTest()], ids=str)
def test_informative_sampling(test, seeds):
    def one(seed, weighted):
        X, y = simulated("continuous", 900, seed, d=2)
        chance = np.where((y > 0.3 + X @ [0.8, -0.5]) & (np.abs(X[:, 0]) > 0.7), 0.9, 0.2)
        kept = np.random.default_rng(seed + 1000).random(900) < chance
        return pvalue(
            test, seed, X[kept], y[kept], sample_weight=1 / chance[kept] if weighted else None
        )

    assert_uniform([one(seed, True) for seed in seeds])
    assert np.mean([one(seed, False) <= 0.05 for seed in range(30)]) > 0.2


def test_the_variance_moment_sees_heteroskedasticity():
    X, y = simulated("continuous", 500)
    y = X[:, 1] + (y - 0.3 - X @ [0.8, -0.5, 0]) * np.exp(X[:, 0] / 2)
    test = gof.ProjectedICMTest(moments="mean_variance", random_state=0)
    assert test.fit(X, y).pvalue_ < 0.01
    assert test.set_params(variance_estimator=lm.GammaRegressor(alpha=0)).fit(X, y).pvalue_ > 0.01


@pytest.mark.parametrize(
    ("test", "model"),
    [
        (gof.ProjectedICMTest, RandomForestRegressor(20)),
        (gof.OmnibusTest, RandomForestRegressor(20)),
        (gof.ICMChiSquareTest, RandomForestRegressor(20)),
        (
            gof.QuantileCvMTest,
            GradientBoostingRegressor(loss="quantile", alpha=0.7, n_estimators=20),
        ),
    ],
)
def test_a_black_box_denied_a_column_is_rejected(test, model):
    blind = make_pipeline(FunctionTransformer(lambda X: X[:, 1:]), model)
    fitted = test(blind, random_state=0).fit(*simulated("continuous", 600))
    assert fitted.pvalue_ < 0.01
    assert fitted.scores_.shape == (300, 0)


def test_the_zero_mean_form(seeds):
    Z, u = gof.datasets.make_mean_independence(8, 300, gamma=0.3, random_state=0)
    assert gof.mean_independence_test(u, Z, zero_mean=True).pvalue < 0.001
    assert gof.mean_independence_test(np.ones(300), Z, zero_mean=True).pvalue < 0.001
    data = (gof.datasets.make_mean_independence(8, 200, gamma=0, random_state=s) for s in seeds)
    assert_uniform([gof.mean_independence_test(u, Z, zero_mean=True).pvalue for Z, u in data])


@pytest.mark.parametrize(
    "test", [gof.DoubleProjectionGPSTest, gof.ProjectedICMTest, gof.ICMChiSquareTest]
)
def test_skewed_residuals_on_few_rows_warn(test):
    def case_control(n):
        X, y = simulated("binary", n, d=7)
        kept = (y == 1) | (np.arange(n) % 10 == 0)
        return X[kept], y[kept], None, np.where(y, 1, 10)[kept]

    with pytest.warns(gof.SpecificationWarning, match="a few rows decide"):
        test().fit(*case_control(600))
    assert test(method="sketch", sketch_size=64).fit(*case_control(6000)).pvalue_ > 0.001
