"""``formula_`` gives the estimator's predictions, or is None with a reason."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    PolynomialFeatures,
    QuantileTransformer,
    StandardScaler,
)

from sklearn_gof import SpecificationRepair

NAMES = ["y", "np", "µg", "I", "Q", "C", "bs", "a b", "it's", 'a "b"', "lambda", "a.b", "x1"]
TYPES = {
    "float": lambda v: v,
    "float32": lambda v: v.astype("float32"),
    "int32": lambda v: (v * 1e5).astype("int32"),
    "int64": lambda v: (v * 1e10).astype("int64"),
    "nullable": lambda v: (v * 100).round().astype("Int64"),
    "date": lambda v: pd.Timestamp("2020") + pd.to_timedelta((v * 300).round(), "D"),
    "zoned": lambda v: (
        pd.Timestamp("2020", tz="Asia/Tokyo") + pd.to_timedelta((v * 300).round(), "D")
    ),
}
MODELS = {
    "default": lambda: None,
    "scaled": lambda: make_pipeline(StandardScaler(), LinearRegression()),
    "origin": lambda: LinearRegression(fit_intercept=False),
}
FAULTS = {
    "square": lambda a, b: 3 * (a - 1) ** 2,
    "wave": lambda a, b: np.sin(6 * a),
    "product": lambda a, b: 3 * a * b,
    "step": lambda a, b: 2 * (a > 1.2),
}


def refitted(repair, X, y):
    outcome = repair.formula_.partition(" ~")[0]
    return smf.ols(repair.formula_, X.assign(**{outcome: y})).fit()


def repaired(model, X, y):
    return SpecificationRepair(model, test_size=None, covariates=slice(None)).fit(X, y)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")  # by its units alone
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    names=st.lists(st.sampled_from(NAMES), min_size=2, max_size=2, unique=True),
    kind=st.sampled_from(list(TYPES)),
    model=st.sampled_from(list(MODELS)),
    fault=st.sampled_from(list(FAULTS)),
)
@example(names=[0, 1], kind="int32", model="default", fault="product")
@example(names=["y", "np"], kind="int32", model="origin", fault="square")
@example(names=["np", "y"], kind="date", model="default", fault="wave")
@example(names=["I", "Q"], kind="float", model="default", fault="square")
@example(names=["µg", "bs"], kind="int64", model="default", fault="wave")
def test_a_refit_of_the_formula_gives_the_predictions(names, kind, model, fault):
    rng = np.random.default_rng(0)
    a, b = (pd.Series(rng.uniform(0.1, 2, 400)) for _ in range(2))
    X, y = (
        pd.DataFrame(dict(zip(names, map(TYPES[kind], (a, b)), strict=True))),
        FAULTS[fault](a, b) + rng.normal(size=400) / 3,
    )
    repair = repaired(
        MODELS["default" if kind in ("date", "zoned", "int64") else model](), X[:300], y[:300]
    )
    assert repair.terms_
    # statsmodels' pseudo-inverse would lose columns in such units, so its design is scaled here.
    result = refitted(repair, X[:300], y[:300])
    design = result.model.exog / np.abs(result.model.exog).max(axis=0)
    assert_allclose(
        design @ np.linalg.lstsq(design, y[:300], rcond=None)[0], repair.predict(X[:300]), atol=1e-4
    )


def test_on_new_rows_too(rng):
    X = pd.DataFrame(rng.uniform(0, 2, (900, 2)), columns=["a", "b"]).assign(
        area=rng.choice(["n", "s"], 900)
    )
    y = np.sin(4 * X.a) + X.b * (X.area == "n") + rng.normal(size=900) / 3
    repair = repaired(None, X[:600], y[:600])
    assert_allclose(
        refitted(repair, X[:600], y[:600]).predict(X[600:]), repair.predict(X[600:]), atol=1e-6
    )


def test_a_column_that_alternates(rng):
    X = pd.DataFrame({"odd": np.arange(6000) % 2, "x": rng.normal(size=6000)})
    y = X.odd + X.x**2 + rng.normal(size=6000)
    repair = repaired(None, X, y)
    assert_allclose(refitted(repair, X, y).fittedvalues, repair.predict(X), atol=1e-6)


@pytest.mark.parametrize(
    ("step", "has_one"),
    [
        (PolynomialFeatures(2), True),
        (FunctionTransformer(np.log), True),
        (QuantileTransformer(n_quantiles=99), False),
    ],
    ids=["powers", "log", "ranks"],
)
def test_a_pipelines_own_columns(step, has_one, rng):
    X = pd.DataFrame({"a": rng.lognormal(size=500), "x": rng.normal(size=500)})
    y, columns = (
        np.log(X.a) + X.x**2 + rng.normal(size=500) / 3,
        make_column_transformer((step, ["a"]), remainder="passthrough"),
    )
    repair = repaired(make_pipeline(columns, LinearRegression()), X, y)
    if has_one:
        assert_allclose(refitted(repair, X, y).fittedvalues, repair.predict(X), atol=1e-6)
    else:
        assert repair.formula_ is None and "quantiletransformer__a" in repair.no_formula_
