"""Calls that are easily misread. The laws in ``tests/laws`` hold each kind for every call."""

import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler

import sklearn_gof as gof
from sklearn_gof import datasets, models
from sklearn_gof.core.adapters import adapt
from sklearn_gof.exceptions import quietly, warn

N = 1000


def cs(*arguments, **options):
    return gof.check_specification(*arguments, n_bootstrap=199, random_state=0, **options)


@pytest.fixture
def X(rng):
    return pd.DataFrame(rng.standard_normal((N, 2)), columns=["x", "z"])


@pytest.fixture
def line(X, rng):
    return X.x + X.z + rng.standard_normal(N)


@pytest.fixture
def curve(X, line):
    return line + X.x**2


def drawn(report):
    return np.concatenate([own.get_ydata() for ax in report.plot().axes for own in ax.lines])


@pytest.mark.parametrize("as_array", [False, True])
def test_a_report_does_not_follow_later_changes(X, curve, as_array):
    X = X.to_numpy(copy=True) if as_array else X
    model = LinearRegression().fit(X, curve)
    expected, report = cs(model, X, curve), cs(model, X, curve)
    summary, picture = expected.repair().summary(), drawn(expected)
    if as_array:
        X[:, 0] = 10 * X[:, 0] + 50
    else:
        X["x"] = 10 * X.x + 50
    model.coef_[:] = 0
    model.fit(X, -curve)
    assert report.repair().summary() == summary
    assert_allclose(drawn(report), picture)


def test_a_report_does_not_follow_the_arrays_of_a_statsmodels_result(X, curve):
    A, y = sm.add_constant(X.to_numpy()), curve.to_numpy(copy=True)
    result = sm.OLS(y, A).fit()
    summary, report = cs(result).repair().summary(), cs(result)
    A[:, 1], y[:] = np.exp(A[:, 1]), 0
    assert report.repair().summary() == summary


def test_a_stored_state_space_model_keeps_its_scores(rng):
    result = sm.tsa.ARIMA(np.convolve(rng.standard_normal(200), [1, 0.6]), order=(1, 0, 0)).fit()
    stored = pickle.loads(pickle.dumps(result))
    assert cs(stored).result.statistic == pytest.approx(cs(result).result.statistic)
    X = adapt(result).carried_rows([])[0]
    gradients = [adapt(each).gradient(X, (len(X), 1)).values for each in (result, stored)]
    assert_allclose(*gradients)
    assert np.linalg.matrix_rank(gradients[1][:, 0]) == 2


def test_threads_leave_no_filter_that_hides_our_warnings(X, curve):
    repair = gof.SpecificationRepair(random_state=0).fit(X, curve)
    treated = X.assign(d=X.z + np.arange(N) % 3 > 1)
    model = Pipeline([("poly", PolynomialFeatures()), ("ridge", Ridge())])

    def search():
        with parallel_config("threading"):
            grid = {"poly__degree": [1, 2]}
            gof.SpecificationSearchCV(model, grid, n_jobs=2, random_state=0).fit(X, curve)

    calls = [search, lambda: gof.check_effect(None, treated, curve, treatment="d", random_state=0)]
    calls += [lambda: [repair.predict(X[:5]) for _ in range(50)]] * 2
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with ThreadPoolExecutor(4) as pool:
            for done in [pool.submit(call) for call in calls * 2]:
                done.result()
        assert not [
            f
            for f in warnings.filters
            if f[0] == "ignore" and issubclass(UserWarning, f[2]) and not f[1]
        ]
        warn("still heard")
    assert "still heard" in [str(each.message) for each in caught]


def test_one_threads_silence_is_not_anothers():
    with pytest.warns(gof.SpecificationWarning) as caught, quietly():
        warn("held back")
        other = threading.Thread(target=warn, args=("heard",))
        other.start()
        other.join()
    assert [str(each.message) for each in caught] == ["heard"]


def test_an_integer_is_a_label_where_some_column_has_it(X, rng):
    treated = rng.random(N) < 0.5
    frame = pd.DataFrame({1: treated * 1, 2: X.x, 3: X.z})
    y = 5 * treated + X.x**2 + rng.standard_normal(N)
    assert gof.check_effect(None, frame, y, treatment=1).estimate == pytest.approx(5, abs=0.3)
    assert cs(None, frame, y, covariates=[2]).findings[0].features == ("2",)
    kept = gof.SpecificationRepair(keep=[2], random_state=0).fit(frame, y)
    assert all("2" not in term.features for term in kept.terms_)
    clustered = cs(None, frame.assign(g=np.arange(N) // 5).rename(columns={"g": 7}), y, groups=7)
    assert clustered.dependence.column == "7"
    with pytest.raises(ValueError, match=r"names 0, which is not a column.*\[1, 2, 3\]"):
        cs(None, frame, y, covariates=[0])


def test_an_index_in_another_order_is_refused(X, curve):
    remedies = r"{0} has the index of X in another order.*{0}\.loc\[X.index\].*{0}\.to_numpy"
    with pytest.raises(ValueError, match=remedies.format("y")):
        cs(None, X, curve.sort_values())
    with pytest.raises(ValueError, match=remedies.format("predictions")):
        gof.check_predictions(X.x.sort_values(), X, curve)
    with pytest.raises(ValueError, match=remedies.format("outcome")):
        gof.ipw_effect(None, X, X.x > curve, curve.sort_values())
    treated, scores = X.assign(d=np.arange(N) % 2), pd.Series(np.full(N, 0.5))[::-1]
    with pytest.raises(ValueError, match=remedies.format("propensity")):
        gof.check_effect(None, treated, curve, treatment="d", propensity=scores)
    assert cs(None, X, curve.sort_values().loc[X.index]).rejected


def test_rows_of_no_weight_place_no_knots(X, line):
    y = line + 2 * np.sin(2 * X.x)
    strays = pd.concat([X, X[:100].assign(x=999.0)], ignore_index=True)
    weights, repair = np.arange(N + 100) < N, gof.SpecificationRepair(random_state=0)
    formula = repair.fit(X, y).formula_
    assert "np.interp" in formula
    assert repair.fit(strays, np.append(y, y[:100]), sample_weight=weights).formula_ == formula


def test_a_splitter_sees_the_rows_that_the_user_has(X, curve):
    weights = np.arange(N) % 4 > 0
    folds = [(np.arange(N // 2), np.arange(N // 2, N))]
    models = {"line": LinearRegression(), "ridge": Ridge(1e3)}
    compared = gof.compare_models(models, X, curve, cv=folds, sample_weight=weights)
    training, validation = (rows[weights[rows]] for rows in folds[0])
    fitted = LinearRegression().fit(X.iloc[training], curve[training])
    errors = curve[validation] - fitted.predict(X.iloc[validation])
    assert compared.models[0].loss == pytest.approx(np.mean(errors**2))
    treated = X.assign(d=np.arange(N) % 3 == 0)
    effect = gof.check_effect(
        None,
        treated,
        curve,
        treatment="d",
        cv=KFold(2),
        sample_weight=weights,
        propensity=np.full(N, 1 / 3),
    )
    assert effect.n_samples == 750


def test_a_shift_of_y_leaves_the_repair(X, curve):
    plain, shifted = (gof.SpecificationRepair(random_state=0).fit(X, curve + c) for c in (0, 1e7))
    assert [term.name for term in shifted.terms_] == ["x^2"]
    assert_allclose(shifted.predict(X) - 1e7, plain.predict(X), atol=1e-5)


@pytest.mark.parametrize("as_test", [False, True])
def test_a_fitted_step_before_a_frozen_model_is_kept(X, rng, as_test):
    scaler = StandardScaler().fit(X)
    frozen = FrozenEstimator(LinearRegression().fit(scaler.transform(X), X.x + X.z))
    pipeline, shifted = make_pipeline(scaler, frozen), X * 2 + 1
    y = shifted.x + shifted.z + rng.standard_normal(N)
    if as_test:
        test = gof.OmnibusTest(pipeline, random_state=0).fit(shifted, y)
        assert_allclose(test.predict(shifted), pipeline.predict(shifted))
    else:
        assert cs(pipeline, shifted, y).as_fitted.pvalue > 0.05


ARRAY_FITS = {
    "OLS": lambda y, A: sm.OLS(y, A).fit(),
    "WLS": lambda y, A: sm.WLS(y, A, weights=1 + np.arange(N) % 2).fit(),
    "gamma": lambda y, A: sm.GLM(y, A, sm.families.Gamma(sm.families.links.Log())).fit(),
    "GLM Poisson": lambda y, A: sm.GLM(y, A, sm.families.Poisson()).fit(),
    "Poisson": lambda y, A: sm.Poisson(y, A).fit(disp=0),
    "QuantReg": lambda y, A: sm.QuantReg(y, A).fit(0.3),
    "RLM": lambda y, A: sm.RLM(y, A).fit(),
    "GEE": lambda y, A: sm.GEE(y, A, np.arange(N) % 100).fit(),
}


@pytest.mark.parametrize("name", ARRAY_FITS)
def test_arrays_that_changed_after_the_fit_are_refused(name, X, line):
    A, y = sm.add_constant(X.to_numpy()), np.exp(line.to_numpy() / 4)
    result = ARRAY_FITS[name](y, A)
    assert cs(result).result.n_samples == N
    A[:, 1] = np.exp(A[:, 1])
    with pytest.raises(ValueError, match="data have changed"):
        cs(result)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_an_ill_conditioned_fit_is_not_taken_for_a_change(rng):
    year = rng.uniform(1990, 2020, N)
    result = sm.OLS(rng.standard_normal(N), np.vander(year, 4)).fit()
    assert cs(result).result.n_samples == N


def test_a_formula_with_dropped_columns(X, curve, rng):
    frame = X.assign(y=curve, g=rng.choice(list("abc"), N))
    report = cs(smf.ols("y ~ x + z + g", frame, drop_cols=["g[T.b]"]).fit())
    assert report.findings[0].features == ("x",)
    assert "g[T.b]" not in report.repair().estimator_.params


def test_text_identifiers_are_skipped(X, curve):
    table = X.assign(id=[f"row {i}" for i in range(N)])
    columns = make_column_transformer((PolynomialFeatures(1), ["x", "z"]))
    model = Pipeline([("columns", columns), ("ridge", Ridge())])
    report = cs(model, table, curve)
    assert report.pvalue == cs(model, X, curve).pvalue
    assert "id (text that differs in most rows)" in str(report)
    test = gof.ProjectedICMTest(model).fit(table, curve)
    assert "X less its identifiers (id)" in test.result_.null_hypothesis
    grid = {"columns__polynomialfeatures__degree": [1, 2]}
    search = gof.SpecificationSearchCV(model, grid, random_state=0).fit(table, curve)
    assert search.cv_results_["verdict"].tolist() == ["rejected", "not rejected"]


def test_a_level_of_one_row_is_no_outlier_under_a_penalty(X, line):
    level = np.where(np.arange(N) == 0, "alone", np.where(np.arange(N) % 2, "a", "b"))
    encoder = make_column_transformer((OneHotEncoder(), ["g"]), remainder="passthrough")
    report = cs(make_pipeline(encoder, Ridge()), X.assign(g=level), line + (np.arange(N) == 0))
    assert report.influential_rows == []


class Trimmer(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.limit_ = X.x.quantile(0.9)
        return self

    def transform(self, X):
        return X[X.x < self.limit_]


class Sorter(Trimmer):
    def transform(self, X):
        return X.sort_values("x")


def test_a_step_that_drops_or_sorts_rows_is_named(X, line):
    with pytest.raises(ValueError, match="Trimmer turns 1,000 rows into 900"):
        cs(make_pipeline(Trimmer(), Ridge()), X, line)
    kept = Trimmer().fit(X)
    model = Ridge().fit(kept.transform(X), line[kept.transform(X).index])
    with pytest.raises(ValueError, match="Trimmer turns 1,000 rows into 900"):
        cs(make_pipeline(kept, model), X, line)
    with pytest.raises(ValueError, match="Sorter changes the order"):
        cs(make_pipeline(Sorter(), Ridge()), X, line)


@pytest.mark.parametrize("scaler_asks", [False, True, "v"])
def test_weights_reach_a_step_under_its_own_name_for_them(X, line, scaler_asks):
    weights = 1.0 + np.arange(N) % 5
    with config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=scaler_asks)
        model = make_pipeline(scaler, LinearRegression().set_fit_request(sample_weight="w"))
        test = gof.OmnibusTest(model).fit(X, line, sample_weight=weights)
        assert cs(model, X, line + X.x**2, sample_weight=weights).repair().terms_
    assert_allclose(test.predict(X), LinearRegression().fit(X, line, weights).predict(X))
    means = np.average(X, axis=0, weights=weights if scaler_asks else None)
    assert_allclose(test.estimator_[0].mean_, means)


def test_a_lazy_frame_is_refused_by_name(X, line):
    with pytest.raises(TypeError, match=r"LazyFrame.*collect"):
        cs(None, pl.LazyFrame(X.to_dict("list")), line)


def test_a_fitted_quantile_cannot_be_moved(X, line):
    result = sm.QuantReg(line, sm.add_constant(X)).fit(0.3)
    with pytest.raises(ValueError, match="fixed at the quantile.*cannot honour quantile_range"):
        gof.QuantileCvMTest(result, quantile_range=(0.6, 0.8)).fit(X, line)
    assert gof.QuantileCvMTest(result, quantile_range=(0.3, 0.3)).fit(X, line).pvalue_ > 0


@pytest.mark.filterwarnings("ignore:.*(did not converge|has not reached)")
def test_a_model_of_who_responds_that_has_not_converged_is_inconclusive():
    X, y = datasets.make_nonignorable(random_state=0)
    for max_iter, is_conclusive in ((1, False), (200, True)):
        model = models.NonignorableLogisticModel(instruments=[2], max_iter=max_iter)
        test = gof.NonignorablePropensityTest(model, calibration="asymptotic").fit(X, y)
        assert test.result_.conclusive == is_conclusive
        assert cs(model, X, y).conclusive == is_conclusive


def test_an_effect_among_too_many_columns_is_refused_before_any_fit(rng):
    class Unfittable(LinearRegression):
        def fit(self, X, y):
            raise AssertionError("it was fitted")

    X = pd.DataFrame(rng.standard_normal((60, 26_000)))
    with pytest.raises(gof.TooLargeError, match="26,000 columns"):
        gof.check_effect(Unfittable(), X, X[1], treatment=0)
