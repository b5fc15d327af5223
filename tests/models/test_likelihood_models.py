import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, minimize
from scipy.stats import norm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.sandbox.regression.gmm import IV2SLS

from sklearn_gof import DoubleProjectionGPSTest, SpecificationWarning, datasets, models
from tests.data import real, simulated


@pytest.mark.parametrize(
    ("ours", "theirs"), [(models.ProbitRegression, sm.Probit), (models.LogitRegression, sm.Logit)]
)
def test_binary_models_match_statsmodels(ours, theirs):
    X, y = real("lalonde")
    model, result = ours().fit(X, y), theirs(y, sm.add_constant(X.astype(float))).fit(disp=0)
    assert_allclose(np.r_[model.intercept_, model.coef_[0]], result.params, rtol=1e-7)
    assert model.log_likelihood_ == pytest.approx(result.llf)


def test_multinomial_logit_matches_statsmodels():
    X, y = simulated("multiclass")
    expected = sm.MNLogit(y, sm.add_constant(X)).fit(disp=0).predict()
    assert_allclose(models.LogitRegression().fit(X, y).predict_proba(X), expected, atol=1e-8)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_ordinal_regression_matches_statsmodels(link):
    X, y = simulated("ordered")
    model, result = (
        models.OrdinalRegression(link).fit(X, y),
        OrderedModel(y, X, distr=link).fit(method="newton", disp=0),
    )
    assert_allclose(model.coef_, result.params[:3], atol=1e-6)
    assert_allclose(model.predict_proba(X), result.predict(X), atol=1e-6)


def test_an_ordered_category_keeps_its_order_inside_a_test():
    X, y = simulated("ordered")
    labels = pd.Series(pd.Categorical.from_codes(y, ["low", "mid", "high"], ordered=True))
    named, coded = (
        DoubleProjectionGPSTest(models.OrdinalRegression(), n_bootstrap=9).fit(X, v)
        for v in (labels, y)
    )
    assert named.estimator_.order_.tolist() == ["low", "mid", "high"]
    assert named.statistic_ == pytest.approx(coded.statistic_)


def test_heteroskedastic_probit_matches_a_general_optimiser():
    X, y = datasets.make_propensity_score(4, 3000, random_state=0)

    def index(t):
        return (t[0] + X @ t[1:3]) / np.exp(X @ t[3:])

    best = minimize(lambda t: -norm.logcdf((2 * y - 1) * index(t)).sum(), np.zeros(5))
    model = models.HeteroskedasticProbit().fit(X, y)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(model.scale_coef_, best.x[3:], atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        models.LogitRegression(),
        models.ProbitRegression(),
        models.HeteroskedasticProbit(),
        models.OrdinalRegression(),
    ],
    ids=repr,
)
def test_units_collinearity_and_weights(model):
    X, y = simulated("binary", 400)
    expected = clone(model).fit(X, y).predict_proba(X)
    awkward = np.column_stack([X * [1e12, 1, 1e-12] + [0, 1e4, 0], X[:, 0], np.ones(400)])
    assert_allclose(clone(model).fit(awkward, y).predict_proba(awkward), expected, atol=1e-7)
    counts = np.arange(400) % 3
    repeated = clone(model).fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_allclose(
        clone(model).fit(X, y, counts).predict_proba(X), repeated.predict_proba(X), atol=1e-7
    )


@pytest.mark.parametrize(
    "model",
    [models.LogitRegression(), models.ProbitRegression(), models.OrdinalRegression()],
    ids=repr,
)
def test_separation_and_unfinished_fits_warn(model):
    X, y = simulated("binary")
    with pytest.warns(ConvergenceWarning, match="separated"):
        clone(model).fit(np.column_stack([X, (y == 1) & (X[:, 2] > 1)]), y)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        clone(model).set_params(max_iter=1).fit(X, y)


def test_two_stage_least_squares_matches_statsmodels():
    X, y = datasets.make_icm_regression(2, random_state=0)
    X = np.column_stack([X, X[:, 5] ** 3])
    model = models.IVRegression(endogenous=[0], instruments=[5, 6]).fit(X, y)
    expected = IV2SLS(y, sm.add_constant(X[:, :5]), sm.add_constant(X[:, 1:])).fit().params
    assert_allclose(np.r_[model.intercept_, model.coef_], expected)
    first = sm.OLS(X[:, 0], sm.add_constant(X[:, 1:])).fit().f_test(np.eye(7)[5:])
    assert model.first_stage_f_[0] == pytest.approx(first.fvalue)


def test_missing_and_weak_instruments():
    X, y = simulated("continuous")
    with pytest.raises(ValueError, match="0 usable instrument"):
        models.IVRegression(endogenous=[0]).fit(X, y)
    with pytest.warns(SpecificationWarning, match="weak"):
        models.IVRegression(endogenous=[0], instruments=[2]).fit(X, y)


def test_nonlinear_regression_matches_curve_fit():
    X, y = simulated("positive")
    expected = curve_fit(lambda x, a, b: a * np.exp(b * x), X[:, 0], y, ftol=1e-14)[0]
    model = models.NonlinearRegression(lambda X, t: t[0] * np.exp(t[1] * X[:, 0]), [1, 0])
    assert_allclose(model.fit(X, y).theta_, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="one value a row"):
        model.set_params(function=lambda X, t: X * t[0]).fit(X, y)
