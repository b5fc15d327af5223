"""``to_sql`` equals ``predict`` in SQLite and in DuckDB, or refuses by name."""

import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import preprocessing as pre
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import VarianceThreshold
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline

from sklearn_gof import SpecificationRepair, models

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn_gof.SpecificationWarning", "ignore:Found unknown categories"
)
SIZE, DEBT, AREA = 'size "m2"; DROP TABLE rows --', "debt (€)", "it's"
LEVELS = ["north", "o'clock", "'); --", 'a "b"']


def table(seed, n=1200):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            SIZE: rng.lognormal(size=n),
            DEBT: np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n)),
            AREA: rng.choice(
                np.array([*LEVELS, np.nan], dtype=object), n, p=[0.4, 0.3, 0.2, 0.01, 0.09]
            ),
            "select": rng.integers(5, size=n),
            "flag": rng.random(n) < 0.4,
        }
    )
    index = np.log(X[SIZE]) + X[DEBT].isna() + np.sin(2 * X[DEBT].fillna(0)) * (1 + X.flag)
    return X, index + X["select"] * (X[AREA] == "o'clock") / 2 + rng.normal(size=n) / 3


def new_rows():
    """With new levels, gaps where there were none, and values far beyond the range."""
    X = table(1, 200)[0]
    X.loc[:19, AREA], X.loc[20:29, SIZE], X.loc[30:39, DEBT] = "new", 1e4, -50.0
    X.loc[40:49, SIZE], X.loc[50:59, "select"] = np.nan, 9
    return X


def assert_agrees(repair, X, dialects=(None, None)):
    expected = (
        repair.predict_proba(X)[:, 1] if hasattr(repair, "predict_proba") else repair.predict(X)
    )
    with closing(sqlite3.connect(":memory:")) as connection:
        X.to_sql("rows", connection, index=False)
        found = connection.execute(f"SELECT {repair.to_sql(dialects[0])} FROM rows").fetchall()
    assert_allclose(np.ravel(found).astype(float), expected, rtol=1e-9, atol=1e-9)
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.register("rows", X)
        found = connection.execute(f'SELECT {repair.to_sql(dialects[1])} FROM "rows"').fetchall()
    assert_allclose(np.ravel(found).astype(float), expected, rtol=1e-9, atol=1e-9)


def pipeline(model, *numeric, encoder=None):
    encoder = encoder or pre.OneHotEncoder(handle_unknown="ignore")
    numbers = make_pipeline(SimpleImputer(strategy="median"), *numeric)
    columns = make_column_transformer(
        (numbers, [SIZE, DEBT]), (encoder, [AREA]), remainder="passthrough"
    )
    return make_pipeline(columns, model)


def repaired(model, X, y, **options):
    return SpecificationRepair(model, test_size=None, **options).fit(X, y)


@pytest.mark.parametrize("terms", ["clear", "all"])
@pytest.mark.parametrize("kind", ["real", "binary", "count", "log"])
def test_each_link_with_gaps_new_levels_and_awkward_names(kind, terms, rng):
    X, y = table(0)
    model, y = {
        "real": (Ridge(), y),
        "binary": (LogisticRegression(), np.where(rng.random(len(y)) < expit(y), "yes", "no")),
        "count": (PoissonRegressor(alpha=1e-4), rng.poisson(np.exp(y / 3))),
        "log": (TransformedTargetRegressor(Ridge(), func=np.log, inverse_func=np.exp), np.exp(y)),
    }[kind]
    repair = repaired(pipeline(model, pre.StandardScaler()), X, y, terms=terms)
    assert len(repair.terms_) > 1
    assert_agrees(repair, new_rows())


@pytest.mark.parametrize(
    "step",
    [
        pre.MinMaxScaler(clip=True),
        pre.MaxAbsScaler(),
        pre.RobustScaler(),
        pre.PolynomialFeatures(),
        pre.SplineTransformer(),
        pre.SplineTransformer(degree=2, extrapolation="continue", include_bias=False),
        pre.KBinsDiscretizer(strategy="uniform", encode="onehot-dense"),
        pre.Binarizer(threshold=0.5),
        pre.FunctionTransformer(np.square),
        PCA(1, whiten=True),
        VarianceThreshold(1.5),
    ],
    ids=repr,
)
def test_each_step_of_numbers(step):
    X, y = table(0, 500)
    assert_agrees(repaired(pipeline(Ridge(), step), X, y, max_terms=0), new_rows())


@pytest.mark.parametrize(
    "encoder",
    [
        pre.OneHotEncoder(drop="first", handle_unknown="ignore"),
        pre.OneHotEncoder(min_frequency=0.1, handle_unknown="infrequent_if_exist"),
        pre.OrdinalEncoder(
            handle_unknown="use_encoded_value", unknown_value=-1, encoded_missing_value=-2
        ),
        make_pipeline(
            SimpleImputer(strategy="most_frequent", add_indicator=True),
            pre.OneHotEncoder(handle_unknown="ignore"),
        ),
    ],
    ids=["first", "infrequent", "ordinal", "imputed"],
)
def test_each_encoder(encoder):
    X, y = table(0, 500)
    assert_agrees(repaired(pipeline(Ridge(), encoder=encoder), X, y, max_terms=2), new_rows())


def test_the_default_model_and_a_row_that_the_model_refuses():
    X, y = table(0)
    X = X.fillna({DEBT: 0, AREA: "north"})
    assert_agrees(repaired(None, X, y), new_rows().dropna())
    strict = repaired(pipeline(Ridge(), encoder=pre.OneHotEncoder()), X, y)
    with closing(sqlite3.connect(":memory:")) as connection:
        X[:1].assign(**{AREA: "new"}).to_sql("rows", connection)
        assert connection.execute(f"SELECT {strict.to_sql()} FROM rows").fetchall() == [(None,)]


@pytest.mark.parametrize("terms", ["clear", "all"])
def test_a_formula_of_statsmodels(terms):
    X, y = table(0)
    X = X.fillna({DEBT: 0, AREA: "north"}).set_axis(
        ["size", "debt (€)", "area", "kids", "flag"], axis=1
    )
    formula = "y ~ np.log(size) + I(size ** 2) + Q('debt (€)') * flag + area + C(kids)"
    repair = repaired(smf.ols(formula, X.assign(y=y)).fit(), X, y, terms=terms)
    assert repair.terms_
    assert_agrees(repair, X[:100].assign(size=X["size"] * 30))


def test_dates_need_a_dialect(rng):
    X = pd.DataFrame({"day": pd.date_range("2020", periods=900), "x": rng.normal(size=900)})
    y = (
        3 * (X.day > "2020-07-01")
        + np.sin(2 * np.pi * np.arange(900) / 7)
        + rng.normal(size=900) / 3
    )
    repair = repaired(None, X, y, covariates=["day"])
    assert len(repair.terms_) >= 2
    assert_agrees(repair, X.assign(day=X.day + pd.Timedelta(days=99)), ("sqlite", "duckdb"))
    with pytest.raises(ValueError, match="the dates in 'day'.*Pass dialect="):
        repair.to_sql()


@pytest.mark.parametrize(
    ("model", "classes", "named"),
    [
        (
            make_pipeline(pre.QuantileTransformer(n_quantiles=9), Ridge()),
            None,
            "QuantileTransformer",
        ),
        (make_pipeline(pre.FunctionTransformer(np.tanh), Ridge()), None, "function tanh"),
        (models.ProbitRegression(), [0], "the probit link"),
        (LogisticRegression(), [-1, 1], "the 3 predictions"),
    ],
)
def test_what_cannot_be_written_is_refused_by_name(model, classes, named, rng):
    X = rng.normal(size=(300, 2))
    y = X[:, 0] + rng.normal(size=300)
    repair = repaired(model, X, y if classes is None else np.digitize(y, classes))
    with pytest.raises(ValueError, match=named):
        repair.to_sql()
