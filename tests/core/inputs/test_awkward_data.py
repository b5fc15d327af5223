"""Data as people have it, through every test, the report and the models."""

import traceback
import warnings
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier

import sklearn_gof as gof
from sklearn_gof import SpecificationWarning, models
from tests.catalogue import NAMES, case
from tests.data import simulated

every_test = pytest.mark.parametrize("name", NAMES)


def clean(kind):
    """Values that every container holds exactly: three numbers, two flags and a day count."""
    X, y = simulated(kind, 300, d=6)
    return np.column_stack([(64 * X[:, :3]).round() / 64, X[:, 3:5] > 0, (30 * X[:, 5]).round()]), y


def frame(X):
    return pd.DataFrame(
        {
            "a": X[:, 0].astype("float32"),
            "b": pd.array(X[:, 1], dtype="Float64"),
            "c": X[:, 2].astype(object),
            "text": np.where(X[:, 3], "yes", "no"),
            "flag": pd.array(X[:, 4] > 0, dtype="boolean"),
            "day": pd.Timestamp("2020-06-01", tz="UTC") + pd.to_timedelta(X[:, 5], "D"),
        }
    ).set_axis(np.random.default_rng(0).permutation(len(X)))


def polars_frame(X):
    return pl.DataFrame(
        {
            **{name: pl.Series(X[:, j], dtype=pl.Float32) for j, name in enumerate("abc")},
            "text": pl.Series(np.where(X[:, 3], "yes", "no").tolist(), dtype=pl.Categorical),
            "flag": X[:, 4] > 0,
            "day": np.datetime64("2020-06-01") + X[:, 5].astype("timedelta64[D]"),
        }
    )


def read_only(X):
    X = np.asfortranarray(X)
    X.flags.writeable = False
    return X


CONTAINERS = [
    frame,
    lambda X: frame(X).astype({"text": "category"}),
    polars_frame,
    lambda X: X.tolist(),
    lambda X: [[*row[:3], "yes" if row[3] else "no", *row[4:]] for row in X.tolist()],
    lambda X: X.astype("float32"),
    sparse.coo_matrix,
    sparse.csc_array,
    read_only,
]


@every_test
def test_containers_give_the_clean_result(name):
    test, kind = case(name)
    X, y = clean(kind)
    expected = clone(test).fit(X, y)
    outcomes = [pd.Series(y, frame(X).index), pl.Series(y), y.tolist()]
    outcomes += [y > 0, pd.Series(np.where(y, "yes", "no"), dtype="category")] * (kind == "binary")
    for number, container in enumerate(CONTAINERS):
        test.fit(container(X), outcomes[number % len(outcomes)])
        assert (test.statistic_, test.pvalue_) == pytest.approx(
            (expected.statistic_, expected.pvalue_), rel=1e-6
        )
    assert test.fit(frame(X), y).feature_names_in_[-1] == "day"


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (models.ProbitRegression(), "binary"),
        (models.HeteroskedasticProbit([3]), "binary"),
        (models.OrdinalRegression(), "ordered"),
        (models.IVRegression(), "continuous"),
        (models.LinearQuantileProcess([0.301, 0.601]), "continuous"),
        (models.NonlinearRegression(lambda X, t: np.exp(X[:, :4] @ t), np.zeros(4)), "positive"),
        (models.NonignorableLogisticModel(instruments=[2]), "missing"),
    ],
)
def test_models_take_every_container(model, kind):
    X, y = clean(kind)
    expected = model.fit(X, y).predict(X)
    for container in CONTAINERS:
        assert_allclose(model.fit(container(X), y).predict(container(X)), expected, atol=1e-6)


def test_the_report_and_bare_estimators_take_every_container():
    X, y = clean("continuous")
    y = y + X[:, 0] * X[:, 3] + X[:, 1] ** 2

    def check(table):
        report = gof.check_specification(
            LinearRegression(), table, y, n_bootstrap=99, random_state=0
        )
        return [report.misfit, *(finding.statistic for finding in report.findings)]

    for container in CONTAINERS:
        assert_allclose(check(container(X)), check(X), rtol=1e-4)


@every_test
def test_redundant_columns_leave_the_model_as_it_was(name):
    test, kind = case(name)
    X, y = simulated(kind, 300)
    expected = clone(test).fit(X, y)
    assert test.fit(np.column_stack([X, np.full(300, 0.1)]), y).pvalue_ == pytest.approx(
        expected.pvalue_
    )
    assert test.fit(X + [1e12, 0, 0], y).statistic_ == pytest.approx(
        expected.statistic_, rel=0.05, abs=0.01
    )
    test.fit(np.column_stack([X, X[:, 0], X[:, 0] - X[:, 1]]), y)
    assert_allclose(test.residuals_, expected.residuals_, atol=1e-6)


def rare_flag(X):
    return np.column_stack([X, np.arange(len(X)) % 100 == 0])


def outlier(X):
    return np.vstack([[1e9, 0, 0], X[1:]])


def categories(X):
    return pd.DataFrame(np.array(list("pqr"))[np.digitize(X, [-0.5, 0.5])], columns=list("abc"))


@every_test
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "change",
    [rare_flag, outlier, categories, np.round, lambda X: np.column_stack([X, X > 0, X <= 0])],
)
def test_awkward_columns_give_a_pvalue(name, change):
    test, kind = case(name)
    X, y = simulated(kind, 400)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The instrument is weak")
        assert 0 < test.fit(change(X), y).pvalue_ <= 1
    assert test.statistic_ != 0


def test_the_names_of_categories_do_not_matter():
    X, y = simulated("binary")
    tests = [
        gof.DoubleProjectionGPSTest(n_bootstrap=9).fit(table, y)
        for table in (categories(X), categories(X).replace("p", "z"))
    ]
    assert tests[0].statistic_ == pytest.approx(tests[1].statistic_)


def test_a_rare_flag_alone_has_a_bandwidth():
    X, y = simulated("continuous", 1000)
    flag = rare_flag(X)[:, 3:]
    test = gof.ProjectedICMTest(DummyRegressor(), random_state=0)
    assert test.fit(flag, y + 8 * flag[:, 0]).pvalue_ < 0.05


@every_test
def test_missing_covariates_that_the_pipeline_imputes(name):
    test, kind = case(name)
    X, y = simulated(kind, 300)
    X[::7, 1] = np.nan
    with pytest.raises(ValueError, match="'x1' of X contains NaN.*imputer"):
        test.fit(X, y)
    last = {
        "binary": LogisticRegression(),
        "continuous": LinearRegression(),
        "missing": LinearRegression(),
    }[kind]
    last = models.LinearQuantileProcess() if name == "quantile" else last
    test.set_params(estimator=make_pipeline(SimpleImputer(), last)).fit(X, y)
    assert test.result_.n_samples == 300
    assert 0 < test.pvalue_ <= 1


def test_missing_covariates_that_the_estimator_accepts():
    X, y = simulated("continuous")
    X[::7, 1] = np.nan
    assert gof.OmnibusTest(HistGradientBoostingRegressor(max_iter=5)).fit(X, y).pvalue_ > 0


@every_test
def test_an_identifier_is_named(name):
    test, kind = case(name)
    X, y = simulated(kind)
    table = pd.DataFrame(X, columns=list("abc")).assign(patient=[f"id{i}" for i in range(200)])
    with pytest.raises(ValueError, match="'patient'.*covariates="):
        test.fit(table, y)
    expected = clone(test).fit(X, y).pvalue_
    if "covariates" in test.get_params():
        assert test.set_params(covariates=list("abc")).fit(table, y).pvalue_ == pytest.approx(
            expected
        )


def test_a_bare_estimator_passes_over_an_identifier_once_covariates_are_chosen():
    X, y = simulated("binary")
    table = pd.DataFrame(X).rename(columns=str).assign(patient=[f"id{i}" for i in range(200)])
    test = gof.DoubleProjectionGPSTest(LogisticRegression(), covariates=[0, 1, 2])
    assert test.fit(table, y).statistic_ == pytest.approx(clone(test).fit(X, y).statistic_)


def messages(test, X, y):
    with pytest.warns((SpecificationWarning, ConvergenceWarning)) as caught:
        test.fit(X, y)
    assert 0 < test.pvalue_ <= 1
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "nonignorable"])
def test_saturated_models(name):
    test, kind = case(name)
    X, y = simulated(kind)
    assert "saturated" in messages(test, X[:, :1] > 0, y)
    assert (test.statistic_, test.pvalue_) == (0, 1)
    wide = simulated(kind, 30, d=50)
    assert "nothing to test" in messages(test, *wide)
    assert test.pvalue_ == 1


@pytest.mark.parametrize("name", [name for name in NAMES if case(name)[1] == "binary"])
def test_awkward_classifiers(name):
    test, _ = case(name)
    X, y = simulated("binary")
    assert "separated" in messages(test, X, X[:, 0] > 0)
    assert "rarest class" in messages(test, X, np.arange(200) < 5)
    assert "separated" in messages(
        test.set_params(estimator=LogisticRegression(C=1e4)), X, X[:, 0] > 0
    )
    balanced = LogisticRegression(class_weight="balanced")
    assert "class_weight" in messages(test.set_params(estimator=balanced), X, y)
    test.set_params(estimator=DecisionTreeClassifier())  # its probabilities are all 0 or 1
    if name == "balance":
        with pytest.raises(ValueError, match="probability of zero"):
            test.fit(X, y)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SpecificationWarning)
            assert 0 < test.fit(X, y).pvalue_ <= 1


def test_constant_predictions():
    X, y = simulated("binary")
    assert "saturated" in messages(gof.PropensityScoreTest(DummyClassifier()), X, y)
    assert gof.OmnibusTest(DummyClassifier(), random_state=0).fit(X, y).pvalue_ < 0.01


@pytest.mark.parametrize("name", [name for name in NAMES if case(name)[1] == "continuous"])
def test_an_exact_fit(name):
    X, _ = simulated("continuous")
    assert "fits y exactly" in messages(case(name)[0], X, X @ [0.1, 0.2, 0.3])


@pytest.mark.filterwarnings("ignore:The residuals are so skewed")
def test_a_class_absent_from_a_fold():
    X, y = simulated("multiclass")
    test = gof.DoubleProjectionGPSTest(n_bootstrap=99).fit(X, y)
    assert test.test(X[y < 2], y[y < 2]).pvalue > 0.05  # a logit holds among any two classes
    with pytest.raises(ValueError, match="class 2, which the estimator never saw"):
        test.fit(X[y < 2], y[y < 2]).score(X, y)


COLUMNS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "huge": lambda rng, n: 1e12 * rng.standard_cauchy(n),
    "far": lambda rng, n: 1e12 + rng.standard_normal(n),
    "tiny": lambda rng, n: 1e-12 * rng.random(n),
    "constant": lambda rng, n: np.full(n, 0.1),
    "rare": lambda rng, n: rng.random(n) < 0.03,
    "few": lambda rng, n: rng.integers(3, size=n),
    "gaps": lambda rng, n: pd.array(
        np.where(rng.random(n) < 0.2, None, rng.integers(9, size=n)), dtype="Int64"
    ),
    "text": lambda rng, n: rng.choice(["a", "b", "<c>"], n),
    "category": lambda rng, n: pd.Categorical(rng.integers(4, size=n), categories=range(6)),
    "identifier": lambda rng, n: [f"row {i}" for i in range(n)],
    "date": lambda rng, n: (
        pd.Timestamp("2001-01-01") + pd.to_timedelta(rng.integers(999, size=n), "D")
    ),
}


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    name=st.sampled_from([*NAMES, "report"]),
    columns=st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=4),
    outcome=st.sampled_from(["normal", "huge", "constant", "rare", "few", "text", "coin"]),
    n=st.integers(1, 90),
    seed=st.integers(0, 99),
)
def test_any_frame_gives_a_pvalue_or_one_of_our_errors(name, columns, outcome, n, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({f"{kind}{j}": COLUMNS[kind](rng, n) for j, kind in enumerate(columns)})
    y = pd.Series(rng.random(n) < 0.5 if outcome == "coin" else COLUMNS[outcome](rng, n))
    y = y.where(rng.random(n) < 0.7) if name == "nonignorable" else y
    before = deepcopy((X, y))
    with warnings.catch_warnings():
        for category in (SpecificationWarning, ConvergenceWarning):
            warnings.simplefilter("ignore", category)
        warnings.filterwarnings("ignore", "The number of unique classes")
        try:
            if name == "report":
                report = gof.check_specification(None, X, y, n_bootstrap=19, random_state=0)
                assert np.isfinite(report.misfit_interval).all()
                pvalue = report.pvalue
            else:
                pvalue = case(name, n_bootstrap=19, instruments=[0])[0].fit(X, y).pvalue_
            assert 0 < pvalue <= 1
        except ValueError as error:
            origin = traceback.extract_tb(error.__traceback__)[-1]
            assert Path(gof.__file__).parent in Path(origin.filename).parents, error
            assert origin.line.startswith("raise"), error
    pd.testing.assert_frame_equal(X, before[0])
    pd.testing.assert_series_equal(y, before[1])
