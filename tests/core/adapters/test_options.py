"""No option of a supported library goes unread: a new one fails here until it is classed."""

import inspect

import catboost
import glum
import lightgbm
import linearmodels
import numpy as np
import pyfixest
import pygam
import pytest
import statsmodels.api as sm
import xgboost
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.kernel_ridge import KernelRidge
from sklearn.naive_bayes import GaussianNB
from sklearn.utils import all_estimators
from statsmodels.miscmodels.ordinal_model import OrderedModel

import sklearn_gof as gof
from sklearn_gof.core.adapters.libraries.statsmodels import _MODELS
from tests.core.adapters.options import OPTIONS
from tests.data import assert_uniform, simulated

CLASSES = {
    "sklearn": [kind for _, kind in all_estimators(["regressor", "classifier"])],
    "statsmodels": [getattr(sm, name, OrderedModel) for name in _MODELS],
    "pyfixest": [pyfixest.feols, pyfixest.fepois],
    "linearmodels": [
        linearmodels.PanelOLS,
        linearmodels.RandomEffects,
        linearmodels.PooledOLS,
        linearmodels.iv.AbsorbingLS,
    ],
    "glum": [glum.GeneralizedLinearRegressor, glum.GeneralizedLinearRegressorCV],
    "pygam": [getattr(pygam, name) for name in dir(pygam) if name.endswith("GAM")],
    "lightgbm": [lightgbm.LGBMRegressor, lightgbm.LGBMClassifier],
    "xgboost": [xgboost.XGBModel, xgboost.XGBRegressor, xgboost.XGBClassifier],
    "catboost": [catboost.CatBoostRegressor, catboost.CatBoostClassifier],
}
METHODS = ("__init__", "fit", "fit_regularized", "fit_constrained", "from_formula")


def signature(library):
    methods = [getattr(c, name) for c in CLASSES[library] for name in METHODS if hasattr(c, name)]
    methods = [c for c in CLASSES[library] if inspect.isfunction(c)] or methods
    return {
        each.name
        for method in methods
        for each in inspect.signature(method).parameters.values()
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL) and each.name != "self"
    }


@pytest.mark.parametrize("library", CLASSES)
def test_every_option_is_classed(library):
    tables = [*OPTIONS[library].values(), *OPTIONS.get(f"{library} 1.6", {}).values()]
    classed = " ".join(tables).split()
    assert len(classed) == len(set(classed))
    assert signature(library) - set(classed) == set()


def test_every_keyword_of_lightgbm_is_classed():
    """Its signatures leave most to ``**kwargs``, and it has no public list of those."""
    classed = " ".join(OPTIONS["lightgbm keywords"].values()).split()
    assert set(lightgbm.basic._ConfigAliases._get_all_param_aliases()) <= set(classed)
    with pytest.raises(ValueError, match="With raw_score"):
        gof.check_specification(lightgbm.LGBMRegressor(raw_score=True), *simulated("count"))


@pytest.mark.parametrize(
    "model",
    [
        lightgbm.LGBMRegressor(objective="tweedie", tweedie_variance_power=1.25, verbose=-1),
        xgboost.XGBRegressor(objective="reg:tweedie", tweedie_variance_power=1.25),
        catboost.CatBoostRegressor(
            loss_function="Tweedie:variance_power=1.25", verbose=0, allow_writing_files=False
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_boosters_tweedie_power_is_kept(model):
    test = gof.DistributionTest(model.set_params(n_estimators=5), n_bootstrap=19)
    assert test.fit(*simulated("count")).parameters_["power"] == pytest.approx(1.25)


@pytest.mark.parametrize("model", [GaussianNB, LinearDiscriminantAnalysis])
def test_given_priors_get_the_caution_of_class_weights(model):
    with pytest.warns(gof.SpecificationWarning, match="priors shifts"):
        gof.OmnibusTest(model(priors=[0.9, 0.1]), n_bootstrap=19).fit(*simulated("binary"))


def test_catboosts_target_border_is_refused():
    with pytest.raises(ValueError, match="target_border"):
        gof.check_specification(catboost.CatBoostClassifier(target_border=1), *simulated("count"))


def test_a_scale_that_pygam_is_given_is_fixed():
    X, y = simulated("continuous", 400)
    pvalues = [
        gof.check_distribution(
            pygam.LinearGAM(scale=scale, n_splines=5), X, y, random_state=0
        ).pvalue
        for scale in (1.0, 3.0)
    ]
    assert pvalues[1] == 0.001 < pvalues[0]


def test_a_gees_constraint_is_part_of_its_form(seeds):
    def fitted(seed, difference):
        rng, constraint = np.random.default_rng(seed), np.array([[0, 1.0, -1]])
        X = sm.add_constant(rng.standard_normal((200, 2)))
        y, groups = X @ [0, 1, -1] + rng.standard_normal(200), np.arange(200) // 4
        return sm.GEE(y, X, groups, constraint=(constraint, np.array([difference]))).fit()

    def report(seed, difference):
        return gof.check_specification(fitted(seed, difference), n_bootstrap=99, random_state=seed)

    assert_uniform([report(seed, 2.0).pvalue for seed in seeds])
    assert (wrong := report(0, 0.0)).rejected
    with pytest.raises(ValueError, match="constraints"):
        wrong.repair()


def test_a_precomputed_kernel_is_refused():
    X, y = simulated("continuous")
    with pytest.raises(ValueError, match="precomputed.*check_predictions"):
        gof.check_specification(KernelRidge(kernel="precomputed"), X @ X.T, y)


def test_an_unknown_covariance_is_refused():
    X, y = simulated("continuous")
    result = sm.OLS(y, sm.add_constant(X)).fit()
    result.cov_type = "spatial"
    with pytest.raises(ValueError, match="cov_type='spatial'.*Pass groups="):
        gof.check_specification(result, n_bootstrap=19)


def test_precision_weights_are_not_taken_for_sampling_weights():
    X, noise = np.random.default_rng(0).standard_normal((2, 600, 1))
    y, design = (X + noise * np.exp(-X / 2))[:, 0], sm.add_constant(X)
    weighted, plain = (sm.WLS(y, design, np.exp(k * X[:, 0])).fit() for k in (1, 0))
    assert gof.check_distribution(weighted, random_state=0).pvalue > 0.005
    assert gof.check_distribution(plain, random_state=0).rejected
