"""glum, pygam, the boosting libraries, and scikit-learn's awkward cases."""

import os
import subprocess
import sys

import catboost
import glum
import lightgbm
import numpy as np
import pandas as pd
import pygam
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xgboost
from numpy.testing import assert_allclose
from sklearn import linear_model as lm
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_gof as gof
from sklearn_gof import SpecificationWarning
from sklearn_gof.core.adapters import adapt
from sklearn_gof.core.fitted import predict
from tests.core.adapters.test_statsmodels import X, cs, d, frame, statistic

TIGHT = dict(solver="newton-cholesky", tol=1e-12)
LIGHT = dict(n_estimators=3, verbose=-1, n_jobs=1)
CAT = dict(iterations=3, verbose=0, allow_writing_files=False, thread_count=1)


@pytest.mark.parametrize("with_offset", [False, True])
@pytest.mark.parametrize(
    ("family", "y", "ours"),
    [
        ("Gaussian", d.y, lm.LinearRegression()),
        ("Binomial", d.t * 1, gof.models.LogitRegression()),
        ("Poisson", d.claims, lm.PoissonRegressor(alpha=0, **TIGHT)),
    ],
)
def test_one_model_in_every_library(family, y, ours, with_offset):
    offset, sm_family = np.log(d.years) if with_offset else None, getattr(sm.families, family)()
    theirs = glum.GeneralizedLinearRegressor(family=family.lower(), alpha=0, gradient_tol=1e-10)
    values = [
        statistic(model, X, y, offset=offset)
        for model in (
            ours,
            theirs,
            glum.GeneralizedLinearRegressor(**theirs.get_params()).fit(X, y, offset=offset),
            sm.GLM(y, sm.add_constant(X), sm_family, offset=offset).fit(),
            smf.glm("o ~ x + z", d.assign(o=y), family=sm_family, offset=offset).fit(),
        )
    ]
    assert_allclose(values, values[0], rtol=1e-5)


def test_glum_asks_about_a_forgotten_offset():
    table = X.assign(g=pd.Categorical(d.firm % 3))
    model = glum.GeneralizedLinearRegressor(family="poisson", drop_first=True)
    model.fit(table, d.claims, offset=np.log(d.years))
    assert (
        "some value of its parameters"
        in cs(model, table, d.claims, offset=np.log(d.years)).null_hypothesis
    )
    with pytest.warns(SpecificationWarning, match="with an offset"):
        cs(model, table, d.claims)


@pytest.mark.parametrize(
    ("kind", "y"), [(pygam.LinearGAM, "y"), (pygam.LogisticGAM, "t"), (pygam.PoissonGAM, "spread")]
)
def test_pygam_is_tested_as_additive(kind, y):
    rows = frame(n=800, curve=-0.4)
    terms = pygam.s(0, n_splines=6) + pygam.l(1)
    table = rows[["x", "z"]].to_numpy()
    assert not cs(kind(terms).fit(table, rows[y].to_numpy() * 1), table, rows[y] * 1).rejected
    assert cs(kind(pygam.l(0) + pygam.l(1)), table, rows[y] * 1).findings[0].features == ("x0",)


def test_levels_survive_saving(tmp_path):
    path = str(tmp_path / "model.json")
    xgboost.XGBRegressor(objective="reg:quantileerror", quantile_alpha=0.2, n_estimators=3).fit(
        X, d.y
    ).save_model(path)
    loaded = [xgboost.XGBRegressor(), xgboost.Booster(model_file=path)]
    loaded[0].load_model(path)
    light = lightgbm.LGBMRegressor(objective="quantile", alpha=0.2, **LIGHT).fit(X, d.y)
    loaded.append(lightgbm.Booster(model_str=light.booster_.model_to_string()))
    catboost.CatBoostRegressor(loss_function="Quantile:alpha=0.2", **CAT).fit(X, d.y).save_model(
        path
    )
    loaded.append(catboost.CatBoostRegressor().load_model(path))
    for model in loaded:
        with pytest.warns(SpecificationWarning, match="new to it"):
            assert "the 0.2 quantile" in cs(model, X, d.y).null_hypothesis


@pytest.mark.parametrize("option", ["objective", "objective_type", "app", "application", "loss"])
@pytest.mark.parametrize("name", ["mean_absolute_error", "MAE", "l1", "regression_l1"])
def test_lightgbm_spellings(option, name):
    model = lightgbm.LGBMRegressor(**{option: name}, **LIGHT)
    assert adapt(model).claim.levels == 0.5


def test_lightgbm_agrees_with_our_table_of_names():
    from sklearn_gof.core.adapters.libraries.lightgbm import _AIMS

    for name, aim in _AIMS.items():
        options = {
            "objective": name,
            "verbose": -1,
            "metric": "None",
            "num_class": 1 + (aim == "classes"),
        }
        booster = lightgbm.train(options, lightgbm.Dataset(X, d.t * 1.0), 1)
        assert _AIMS[booster.dump_model()["objective"].split()[0]] == aim


@pytest.mark.parametrize(
    ("model", "message"),
    [
        *[
            (lightgbm.LGBMRegressor(objective=o, **LIGHT), "robust centre")
            for o in ("huber", "fair", "mape")
        ],
        (xgboost.XGBRegressor(objective="reg:pseudohubererror", n_estimators=2), "robust centre"),
        (catboost.CatBoostRegressor(loss_function="Huber:delta=1", **CAT), "robust centre"),
        (catboost.CatBoostRegressor(loss_function="Expectile:alpha=0.2", **CAT), "not known"),
        (xgboost.XGBRegressor(objective="reg:squaredlogerror", n_estimators=2), "not known"),
        (lightgbm.LGBMRegressor(objective=lambda y, p: (p - y, 1 + 0 * p), **LIGHT), "not known"),
        (lightgbm.LGBMClassifier(is_unbalance=True, **LIGHT), "is_unbalance shifts"),
        (xgboost.XGBClassifier(scale_pos_weight=3, n_estimators=2), "scale_pos_weight shifts"),
        (catboost.CatBoostClassifier(auto_class_weights="Balanced", **CAT), "weights shifts"),
        (RandomForestClassifier(3, class_weight="balanced"), "class_weight shifts"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_cautions(model, message):
    with pytest.warns(SpecificationWarning, match=message):
        gof.ICMChiSquareTest(model).fit(X, d.t * 1)


def test_boosters_add_an_offset_as_their_library_does():
    offset = np.log(d.years).to_numpy()
    model = xgboost.XGBRegressor(objective="count:poisson", n_estimators=3).fit(
        X, d.claims, base_margin=offset
    )
    assert_allclose(
        predict(model, X, offset).fitted[0], model.predict(X, base_margin=offset), rtol=1e-5
    )
    model = catboost.CatBoostRegressor(loss_function="Poisson", **CAT).fit(
        X, d.claims, baseline=offset
    )
    assert_allclose(
        predict(model, X, offset).fitted[0],
        model.predict(catboost.Pool(X, baseline=offset)),
        rtol=1e-5,
    )


class Curved(lm.QuantileRegressor):
    def fit(self, X, y):
        return super().fit(np.column_stack([X, np.square(X)]), y)

    def predict(self, X):
        return np.column_stack([X, np.square(X)]) @ self.coef_ + self.intercept_


def test_only_the_exact_class_is_replaced():
    rows = frame(n=800, curve=1.0)
    test = gof.QuantileCvMTest(Curved(alpha=0), random_state=0).fit(rows[["x"]], rows.y)
    assert isinstance(test.estimator_, Curved)
    assert test.pvalue_ > 0.01


def test_a_decreasing_transformation_names_its_scale():
    inner = lm.QuantileRegressor(quantile=0.2, alpha=0)
    model = TransformedTargetRegressor(inner, func=np.negative, inverse_func=np.negative)
    assert "0.2 quantile of y, on its transformed scale" in cs(model, X, d.y).null_hypothesis


@pytest.mark.parametrize(
    "model", [lm.LinearRegression(), GridSearchCV(lm.Ridge(), {"alpha": [0.1]})]
)
def test_labels_that_look_like_numbers(model):
    codes = (d.firm % 3).to_numpy()
    y = d.y + 2 * (codes == 1)
    expected = statistic(None, X.assign(zip=np.array(list("abc"))[codes]), y)
    for column in (pd.Categorical(codes), np.array(["02139", "10001", "94110"])[codes]):
        assert statistic(model, X.assign(zip=column), y) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_a_level_that_is_only_held_out(seed):
    table = X.assign(
        text=np.where(d.index == 3, "rare", "a"),
        code=pd.Categorical((d.firm % 3).astype("Int64").where(d.index != 7)),
    )
    assert (
        gof.ICMChiSquareTest(RandomForestRegressor(3), random_state=seed).fit(table, d.y).pvalue_
        > 0
    )


def test_searches():
    grid = {"alpha": [1, 2]}
    with pytest.raises(ValueError, match="refit=False"):
        cs(GridSearchCV(lm.Ridge(), grid, refit=False), X, d.y)
    model = make_pipeline(StandardScaler(), GridSearchCV(lm.Ridge(), grid, cv=GroupKFold(2)))
    assert cs(model, X, d.y, groups=d.firm).result.n_samples == 400
    results = {"params": [{}, {}], **{f"split{i}_test_score": [-2.0, -1.0] for i in range(10)}}
    assert gof.simplest_not_rejected(results) == 1
    assert gof.simplest_not_rejected(results, shared_rows=True) == 0
    with pytest.warns(SpecificationWarning, match="halving"):
        gof.simplest_not_rejected({**results, "n_resources": [1, 2]})


def test_numba_with_no_folder_to_cache_in():
    script = """
import numba.core.caching as caching
caching.CacheImpl._locator_classes = []
import sklearn_gof as gof
print(gof.DoubleProjectionGPSTest().fit(*gof.datasets.make_double_projection(1, 300)).method_)
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ
    )
    assert run.stdout.strip() == "exact", run.stderr


def test_numpy_integers_as_options():
    rows = frame(n=8000)
    test = gof.DoubleProjectionGPSTest(n_bootstrap=np.int64(199), sketch_size=np.int32(32))
    assert test.fit(rows[["x", "z"]], rows.t).null_distribution_.size == 199
