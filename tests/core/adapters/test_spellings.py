"""One model, written in every supported way, gets one statistic, verdict and list of findings."""

from functools import cache

import numpy as np
import pandas as pd
import pygam
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from glum import GeneralizedLinearRegressor as Glum
from scipy.special import expit
from sklearn import linear_model as lm
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_gof as gof
from sklearn_gof import models

# The counts and amounts are skewed, and only the statistic of the ICM test is read.
pytestmark = pytest.mark.filterwarnings("ignore:The residuals are so skewed")

N, FORMULA = 500, "y ~ x0 + x1"
FAST = {"n_bootstrap": 199, "random_state": 0}
NEWTON = {"alpha": 0, "solver": "newton-cholesky", "tol": 1e-10}
LOG = sm.families.links.Log()


@cache
def data(kind):
    """The models lack a square of x0."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((N, 2)), columns=["x0", "x1"])
    index = (0.4 * X.x0 - 0.4 * X.x1 + 0.3 * X.x0.clip(-2, 2) ** 2).to_numpy()
    outcomes = {
        "linear": index + rng.standard_normal(N),
        "quantile": 2 * index + rng.standard_normal(N),
        "logistic": 1 * (rng.random(N) < expit(2.5 * index - 1)),
        "poisson": rng.poisson(np.exp(index)),
        "gamma": rng.gamma(3, np.exp(index) / 3),
        "negative binomial": rng.poisson(np.exp(1 + index) * rng.gamma(4, 0.25, N)),
    }
    return X, pd.Series(outcomes[kind], name="y")


def wrapped(make):
    """A scikit-learn model in each wrapper that leaves it the same model."""
    columns = make_column_transformer((StandardScaler(), ["x1"]), remainder="passthrough")
    return {
        "unfitted": lambda X, y: (make(), X, y),
        "fitted": lambda X, y: (make().fit(X, y), X, y),
        "arrays": lambda X, y: (make(), X.to_numpy(), y.to_numpy()),
        "frozen": lambda X, y: (FrozenEstimator(make().fit(X, y)), X, y),
        "pipeline": lambda X, y: (make_pipeline(StandardScaler(), make()), X, y),
        "column transformer": lambda X, y: (make_pipeline(columns, make()), X, y),
        "search": lambda X, y: (GridSearchCV(make(), {"fit_intercept": [True]}, cv=2), X, y),
    }


def statsmodels(name, fit=None, **options):
    """A statsmodels class from a formula, a frame and arrays; with its own rows and with ours."""
    model, fit = getattr(sm, name), fit or {}

    def formula(X, y):
        return model.from_formula(FORMULA, X.assign(y=y), **options).fit(**fit)

    return {
        f"{name} formula": lambda X, y: (formula(X, y), None, None),
        f"{name} formula, rows given": lambda X, y: (formula(X, y), X.assign(y=y), y),
        f"{name} frame": lambda X, y: (model(y, sm.add_constant(X), **options).fit(**fit), X, y),
        f"{name} arrays": lambda X, y: (
            model(y.to_numpy(), sm.add_constant(X.to_numpy()), **options).fit(**fit),
            None,
            None,
        ),
    }


def glum(family, **options):
    options |= {"family": family, "gradient_tol": 1e-10}
    return {
        "glum": lambda X, y: (Glum(**options), X, y),
        "glum formula": lambda X, y: (Glum(formula=FORMULA, **options).fit(X.assign(y=y)), X, y),
    }


def gam(model):
    terms = pygam.l(0, lam=1e-9) + pygam.l(1, lam=1e-9)
    return {"pygam": lambda X, y: (model(terms, tol=1e-9), X, y)}


QUIET = {"disp": 0}
SPELLINGS = {
    "linear": {
        "ours": lambda X, y: (models.LeastSquares(), X, y),
        "default": lambda X, y: (None, X, y),
        "ridge": lambda X, y: (lm.Ridge(1e-9), X, y),
        "scaled target": lambda X, y: (
            TransformedTargetRegressor(lm.LinearRegression(), transformer=StandardScaler()),
            X,
            y,
        ),
        "centred formula": lambda X, y: (
            smf.ols("y ~ center(x0) + I(x1 - x1.mean())", X.assign(y=y)).fit(),
            None,
            None,
        ),
        **wrapped(lm.LinearRegression),
        **statsmodels("OLS"),
        **statsmodels("WLS"),
        **statsmodels("GLM"),
        **glum("normal"),
        **gam(pygam.LinearGAM),
    },
    "logistic": {
        "ours": lambda X, y: (models.LogitRegression(), X, y),
        "text labels": lambda X, y: (None, X, np.where(y, "yes", "no")),
        "one against the rest": lambda X, y: (
            OneVsRestClassifier(lm.LogisticRegression(C=1e12, tol=1e-10)),
            X,
            y,
        ),
        **wrapped(lambda: lm.LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10)),
        **statsmodels("Logit", QUIET),
        **statsmodels("MNLogit", QUIET),
        **statsmodels("GLM", family=sm.families.Binomial()),
        **glum("binomial"),
        **gam(pygam.LogisticGAM),
    },
    "poisson": {
        **wrapped(lambda: lm.PoissonRegressor(**NEWTON)),
        "tweedie": lambda X, y: (lm.TweedieRegressor(power=1, **NEWTON), X, y),
        **statsmodels("Poisson", QUIET),
        **statsmodels("GLM", family=sm.families.Poisson()),
        **glum("poisson"),
        **gam(pygam.PoissonGAM),
    },
    "gamma": {
        **wrapped(lambda: lm.GammaRegressor(**NEWTON)),
        "tweedie": lambda X, y: (lm.TweedieRegressor(power=2, **NEWTON), X, y),
        **statsmodels("GLM", {"tol": 1e-12}, family=sm.families.Gamma(LOG)),
        **glum("gamma"),
        **gam(pygam.GammaGAM),
    },
    "negative binomial": {
        **statsmodels("GLM", {"tol": 1e-12}, family=sm.families.NegativeBinomial(alpha=0.25)),
        **glum("negative.binomial(0.25)"),
    },
    "quantile": {
        "ours": lambda X, y: (models.LinearQuantileProcess(0.7), X, y),
        **wrapped(lambda: lm.QuantileRegressor(quantile=0.7, alpha=0)),
        **statsmodels("QuantReg", {"q": 0.7, "p_tol": 1e-9, "max_iter": 5000}),
    },
}


def summary(report):
    return report.rejected, [(finding.features, finding.kind) for finding in report.findings]


@cache
def answers(kind, spelling):
    """The statistics, and then the verdicts with their findings."""
    model, X, y = SPELLINGS[kind][spelling](*data(kind))
    reports = [gof.check_specification(model, X, y, **FAST)]
    if kind not in ("logistic", "quantile") and spelling != "default":
        reports.append(gof.check_distribution(model, X, y, **FAST))
    test = gof.QuantileCvMTest if kind == "quantile" else gof.ProjectedICMTest
    numbers = [reports[0].findings[0].statistic, *(r.result.statistic for r in reports)]
    if kind != "quantile" and spelling != "scaled target":
        rows = data(kind) if X is None else (X, y)
        numbers.insert(0, test(model, n_bootstrap=19).fit(*rows).statistic_)
    else:
        numbers.insert(0, None)
    return numbers, [summary(report) for report in reports]


@pytest.mark.parametrize(
    ("kind", "spelling"),
    [(kind, name) for kind, own in SPELLINGS.items() for name in list(own)[1:]],
)
@pytest.mark.xdist_group("spellings")
def test_one_answer(kind, spelling):
    numbers, verdicts = answers(kind, spelling)
    expected = answers(kind, next(iter(SPELLINGS[kind])))
    assert verdicts[0][1][0][0] == ("x0",)
    assert verdicts == expected[1][: len(verdicts)]
    for ours, theirs in zip(numbers, expected[0], strict=False):
        assert ours is None or ours == pytest.approx(theirs, rel=2e-3)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:statsmodels")
def test_the_estimated_negative_binomials_agree():
    X, y = data("negative binomial")
    fits = (m(y, sm.add_constant(X)) for m in (sm.NegativeBinomial, sm.NegativeBinomialP))
    one, other = (model.fit(disp=0, maxiter=200) for model in fits)
    for check in (gof.check_specification, gof.check_distribution):
        first, second = check(one, **FAST), check(other, **FAST)
        assert summary(first) == summary(second)
        assert first.result.statistic == pytest.approx(second.result.statistic, rel=2e-3)
