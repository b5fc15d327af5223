"""What every test class promises."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score, cross_validate
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_gof as gof
from sklearn_gof.models import LogitRegression
from tests.catalogue import NAMES, case
from tests.data import simulated

every_test = pytest.mark.parametrize("name", NAMES)


@every_test
def test_attributes_and_methods_agree(name):
    test, kind = case(name)
    X, y = simulated(kind)
    with pytest.raises(NotFittedError):
        test.test(X, y)
    result = test.fit(X, y).result_
    assert (result.statistic, result.pvalue, result.n_samples) == (
        test.statistic_,
        test.pvalue_,
        200,
    )
    assert_array_equal(test.compute_residuals(X, y), test.residuals_)
    assert_array_equal(test.compute_scores(X), test.scores_)
    assert test.scores_.shape[:-1] == test.residuals_.shape
    assert pickle.loads(pickle.dumps(test)).score(X, y) == pytest.approx(result.log_pvalue)
    assert result.log_pvalue <= np.log(test.pvalue_) + 1e-12
    size = abs(result.statistic) if result.two_sided else result.statistic
    assert (
        result.critical_value(min(result.pvalue + 1e-6, 1 - 1e-9))
        < size
        <= result.critical_value(result.pvalue - 1e-6)
    )
    assert result.method in str(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pvalue = 0


@every_test
def test_units_and_row_order_do_not_matter(name):
    test, kind = case(name)
    X, y = simulated(kind)
    expected = clone(test).fit(X, y)
    scaled = y if kind == "binary" else 1e6 * y - 5e6
    assert test.fit(X * [1e6, 1e-12, 1e12] + [7e6, 0, 0], scaled).pvalue_ == pytest.approx(
        expected.pvalue_, rel=1e-6
    )
    if not name.startswith("omnibus"):  # its statistic is itself a bootstrap p-value
        order = np.random.default_rng(0).permutation(200)
        assert test.fit(X[order], y[order]).statistic_ == pytest.approx(
            expected.statistic_, rel=1e-6
        )


@pytest.mark.parametrize("kind", ["binary", "multiclass"])
@pytest.mark.parametrize(
    "test",
    [
        gof.DoubleProjectionGPSTest(),
        gof.DoubleProjectionGPSTest(conditioning="index", small_sample=True),
        gof.PropensityScoreTest(multiclass="joint"),
        gof.OmnibusTest(LogitRegression()),
    ],
    ids=str,
)
def test_label_names_do_not_matter(test, kind):
    X, y = simulated(kind)
    test = clone(test).set_params(random_state=0, n_bootstrap=199)
    expected = clone(test).fit(X, y)
    if kind == "binary" and isinstance(test, gof.PropensityScoreTest):
        test.set_params(pos_label="a")  # the same rows are the treated ones
    test.fit(X, np.array(["z", "a", "m"])[y])
    assert (test.statistic_, test.pvalue_) == pytest.approx(
        (expected.statistic_, expected.pvalue_), rel=1e-6
    )


@every_test
def test_it_ends_a_pipeline_and_can_be_searched(name):
    test, kind = case(name)
    X, y = simulated(kind, 600)
    pipeline = make_pipeline(StandardScaler(), test)
    assert pipeline.fit(X, y).score(X, y) == pytest.approx(
        clone(test).fit(X, y).score(X, y), rel=1e-5
    )
    search = GridSearchCV(pipeline, {f"{pipeline.steps[-1][0]}__random_state": [0]}, cv=2).fit(X, y)
    assert search.best_score_ == pytest.approx(cross_val_score(pipeline, X, y, cv=2).mean())
    assert len(search.predict(X)) == 600


def test_tags_and_predictions_follow_the_estimator():
    assert is_classifier(gof.OmnibusTest(LogisticRegression()))
    assert not hasattr(gof.OmnibusTest(LinearRegression()), "predict_proba")
    X, y = simulated("binary")
    assert_array_equal(
        gof.SumOfSquaresTest(LogisticRegression()).fit(X, y).predict_proba(X),
        LogisticRegression().fit(X, y).predict_proba(X),
    )


@pytest.mark.parametrize("test", [gof.OmnibusTest, gof.ProjectedICMTest, gof.ICMChiSquareTest])
def test_a_linear_models_coefficients_do_not_matter(test):
    X, y = simulated("continuous")
    expected = test(random_state=0).fit(X, y).pvalue_
    for model in (LinearRegression(), Ridge(1e4)):
        assert test(model, random_state=0).fit(X * [1e6, 1, 1e-6], y).pvalue_ == pytest.approx(
            expected
        )


@pytest.mark.filterwarnings("ignore:The test takes the rows as independent")
def test_the_default_estimator_follows_the_outcome():
    X, y = simulated("count", 400)
    assert not is_classifier(gof.ICMChiSquareTest().fit(X, y).estimator_)
    for labels in (y % 3, pd.Series(np.arange(400) % 6, dtype="category")):
        assert is_classifier(gof.ICMChiSquareTest().fit(X, labels).estimator_)


@pytest.mark.filterwarnings("ignore:The residuals are so skewed")
def test_rejected_models_still_rank():
    data = [simulated("continuous", 400, curve=curve) for curve in (0.7, 2.0)]
    tests = [gof.ProjectedICMTest(random_state=0).fit(*pair) for pair in data]
    assert [test.pvalue_ for test in tests] == [0.001, 0.001]
    assert np.log(0.001) > tests[0].score(*data[0]) > tests[1].score(*data[1])


def test_black_boxes():
    X, y = simulated("binary")
    test = gof.DoubleProjectionGPSTest(RandomForestClassifier(10), random_state=0).fit(X, y)
    assert test.statistic_ == clone(test).fit(X, y).statistic_  # the forest is seeded too
    assert test.test(X, y).statistic == test.statistic_  # the training rows stay out
    assert test.test(*simulated("binary", seed=1)).n_samples == 200
    with pytest.warns(gof.SpecificationWarning, match="new to it"):
        test.set_params(estimator=FrozenEstimator(test.estimator_)).fit(X, y)
    assert test.result_.n_samples == 200


def test_a_held_out_split_keeps_clusters_whole():
    groups = np.arange(400) % 80
    test = gof.ProjectedICMTest(KNeighborsRegressor()).fit(*simulated("continuous", 400), groups)
    assert set(np.bincount(groups[test.holdout_indices_])) == {0, 5}


@every_test
@pytest.mark.parametrize("argument", ["groups", "sample_weight"])
def test_metadata_is_honoured_or_refused(name, argument):
    test, kind = case(name)
    X, y = simulated(kind)
    metadata = {argument: 1 + np.arange(200) % 50}
    if argument in test._needs.refuses:
        with pytest.raises(ValueError, match=f"cannot honour {argument}"):
            test.fit(X, y, **metadata)
        return
    plain, test = clone(test).fit(X, y), test.fit(X, y, **metadata)
    assert test.statistic_ != plain.statistic_ or not np.allclose(
        test.null_distribution_, plain.null_distribution_
    )
    with pytest.warns(gof.SpecificationWarning, match=f"fitted with {argument}"):
        test.score(X, y)


@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_the_estimator(routing):
    (X, y), weights = simulated("continuous"), 1.0 + np.arange(200) % 5
    with config_context(enable_metadata_routing=routing):
        scaler, model = StandardScaler(), LinearRegression()
        if routing:
            scaler.set_fit_request(sample_weight=False)
            model.set_fit_request(sample_weight=True)
        test = gof.ProjectedICMTest(make_pipeline(scaler, model)).fit(X, y, sample_weight=weights)
    assert_allclose(test.predict(X), LinearRegression().fit(X, y, weights).predict(X))
    with pytest.raises(ValueError, match="does not take sample_weight"):
        gof.ProjectedICMTest(KNeighborsRegressor()).fit(X, y, sample_weight=weights)


@pytest.mark.parametrize("by_scorer", [False, True])
def test_metadata_routing(by_scorer):
    X, y = simulated("continuous", 400)
    metadata = {"groups": np.arange(400) % 100, "sample_weight": 1.0 + np.arange(400) % 3}
    test, folds = gof.ProjectedICMTest(random_state=0), GroupKFold(2)
    expected = [
        clone(test)
        .fit(X[a], y[a], *(v[a] for v in metadata.values()))
        .score(X[b], y[b], *(v[b] for v in metadata.values()))
        for a, b in folds.split(X, y, metadata["groups"])
    ]
    with config_context(enable_metadata_routing=True):
        both = dict.fromkeys(metadata, True)
        model, scoring = clone(test).set_fit_request(**both).set_score_request(**both), None
        if by_scorer:
            model, scoring = (
                LinearRegression().set_fit_request(sample_weight=True),
                gof.specification_scorer(test),
            )
        scores = cross_validate(model, X, y, cv=folds, params=metadata, scoring=scoring)
    assert_allclose(scores["test_score"], expected)


def test_a_failed_fit_leaves_no_pvalue():
    X, y = simulated("binary")
    test = gof.SumOfSquaresTest().fit(X, y)
    with pytest.raises(ValueError, match="one class"):
        test.fit(X, 0 * y)
    assert not hasattr(test, "pvalue_")


@pytest.mark.parametrize(
    ("test", "change", "message"),
    [
        (gof.PropensityScoreTest(), lambda X, y: (X * [1, np.nan, 1], y), "'x1' of X contains NaN"),
        (gof.PropensityScoreTest(), lambda X, y: (X + [np.inf, 0, 0], y), "infinity"),
        (gof.PropensityScoreTest(), lambda X, y: (X, np.where(y, np.nan, 0)), "y contains NaN"),
        (gof.PropensityScoreTest(), lambda X, y: (X, y[1:]), "200 rows and y has length 199"),
        (gof.PropensityScoreTest(), lambda X, y: (X[:4], y[:4]), "Too few rows"),
        (gof.PropensityScoreTest(), lambda X, y: (X, X[:, 0]), "pass a regressor"),
        (gof.PropensityScoreTest(), lambda X, y: (X, y, np.zeros(200)), "only one cluster"),
        (gof.PropensityScoreTest(), lambda X, y: (X, y, None, -y), "non-negative"),
        (gof.PropensityScoreTest(LinearRegression()), None, "needs a classifier"),
        (gof.PropensityScoreTest(weight="cos"), None, "weight must be one of"),
        (gof.PropensityScoreTest(n_bootstrap=0), None, "n_bootstrap must be an integer"),
        (gof.PropensityScoreTest(multiplier="x"), None, "multiplier must be one of"),
        (gof.DoubleProjectionGPSTest(level_weights={"0": 1}), None, "the classes are"),
        (gof.DoubleProjectionGPSTest(covariates=[7]), None, "not a column"),
        (gof.ProjectedICMTest(bandwidth=-1), None, "bandwidth"),
        (gof.ProjectedICMTest(kernel=lambda A, B: A), None, "callable kernel must"),
        (gof.ProjectedICMTest(moments="mean_variance"), None, "needs a regressor"),
        (gof.ProjectedICMTest(RandomForestClassifier(2), bootstrap="refit"), None, "cannot serve"),
        (gof.ICMChiSquareTest(assistant=lambda Z: 0 * Z), None, "h is constant"),
        (gof.OmnibusTest(Ridge()), lambda X, y: (X, y.astype(str)), "needs a numeric y"),
        (gof.OmnibusTest(StandardScaler()), None, "neither a classifier nor a regressor"),
    ],
)
def test_bad_input(test, change, message):
    data = simulated("binary")
    with pytest.raises(ValueError, match=message):
        test.fit(*(change(*data) if change else data))
