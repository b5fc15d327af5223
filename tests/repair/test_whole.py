"""``terms="all"``, and ``remaining_gain_``."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn import linear_model as lm
from sklearn.compose import TransformedTargetRegressor
from statsmodels.tsa.api import AutoReg

from sklearn_gof import SpecificationRepair, models
from sklearn_gof.core.inputs import read_sample
from sklearn_gof.core.performance.losses import Loss
from sklearn_gof.core.terms import TermColumns

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_gof.SpecificationWarning")


def rows(seed, kind, n=600):
    """Many faint curves, none of which is clear by itself."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-2, 2, (n, 4)), columns=list("abcd"))
    index = X.a / 2 + 0.45 * np.cos(2 * X).sum(axis=1) + X.b * X.c / 4
    noise = rng.normal(size=n)
    times = rng.exponential(np.exp(-index))
    return X, {
        "real": index + noise,
        "positive": np.exp((index + noise) / 3),
        "binary": 1 * (2 * index > 1.6 * noise),
        "count": rng.poisson(np.exp(index)),
        "classes": np.digitize(2 * index + noise, [-1, 1]),
        "times": np.rec.fromarrays([times < 3, times.clip(max=3)], names="event,time"),
    }[kind]


def curve(X, theta):
    return theta[0] + theta[1] * np.tanh(X[:, 0])


MODELS = {
    "ridge": (lambda d: lm.Ridge(), "real"),
    "no intercept": (lambda d: lm.LinearRegression(fit_intercept=False), "real"),
    "positive": (lambda d: lm.LinearRegression(positive=True), "real"),
    "log of y": (
        lambda d: TransformedTargetRegressor(lm.Ridge(), func=np.log, inverse_func=np.exp),
        "positive",
    ),
    "logit": (lambda d: lm.LogisticRegression(), "binary"),
    "probit": (lambda d: models.ProbitRegression(), "binary"),
    "poisson": (lambda d: lm.PoissonRegressor(alpha=0), "count"),
    "classes": (lambda d: lm.LogisticRegression(), "classes"),
    "ordinal": (lambda d: models.OrdinalRegression(), "classes"),
    "quantiles": (lambda d: models.LinearQuantileProcess([0.3, 0.7]), "real"),
    "cox": (lambda d: models.CoxRegression(), "times"),
    "nonlinear": (lambda d: models.NonlinearRegression(curve, [0.0, 1.0]), "real"),
    "formula": (
        lambda d: smf.glm("y ~ a + b + c + d", d, family=sm.families.Poisson()).fit(),
        "count",
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_gains_on_new_rows(name):
    make, kind = MODELS[name]
    (X, y), new = rows(0, kind), read_sample(*rows(1, kind, 3000), None, None)
    model = make(None if kind == "times" else X.assign(y=y))
    start, repair = (
        SpecificationRepair(model, test_size=None, **options).fit(X, y)
        for options in (dict(max_terms=0, keep=list("abcd")), dict(terms="all"))
    )
    loss = Loss.of([start, repair], ["the start", "the repair"])
    before, after = (loss(each, new).mean() for each in (start, repair))
    assert after < before - 0.1 * (0.5 if kind == "times" else before)
    assert len(repair.path_) == 2 and repair.path_[1].loss < repair.path_[0].loss
    assert_allclose(
        pickle.loads(pickle.dumps(repair)).predict(new.X), repair.estimator_.predict(new.X)
    )
    assert repair.formula_ is None and repair.remaining_gain_ == 0


def test_the_returned_model_predicts_as_the_fit_does_and_the_terms_as_they_do_alone(rng):
    X, y = rows(0, "real")
    X = X.assign(g=rng.choice(list("pqr"), len(X)))
    repair = SpecificationRepair(terms="all", test_size=None).fit(X, y + X.a * (X.g == "p"))
    fit = repair._account.choice.whole.fits[0]
    assert_allclose(repair.predict(X), fit.ridge.index, atol=0.05)
    alone = np.hstack([term.matrix(X) for term in repair.terms_])
    assert_allclose(TermColumns(repair.terms_).matrix(X), alone, atol=1e-12)


def test_it_honours_its_constraints():
    X, y = rows(0, "real")
    options = dict(keep=["d"], max_order=1, monotone={"a": 1}, covariates=["a", "b", "d"])
    repair = SpecificationRepair(terms="all", test_size=None, **options).fit(X, y)
    assert {term.features for term in repair.terms_} == {("a",), ("b",)}
    along = repair.predict(pd.concat([X[:1]] * 99).assign(a=np.linspace(-3, 3, 99)))
    assert np.diff(along).min() > -1e-9 and np.ptp(along) > 1


def test_its_report_is_on_rows_that_its_own_fit_has_not_seen():
    X, y = rows(0, "real")
    repair = SpecificationRepair(terms="all", random_state=0).fit(X, y)
    assert repair.report_.result.n_samples == 150 and not repair.report_.rejected
    assert_allclose(repair.predict(X), repair.set_params(test_size=None).fit(X, y).predict(X))


def test_the_remaining_gain_is_what_the_whole_fit_gains_on_new_rows(rng):
    (X, y), new = rows(0, "real", 900), rows(1, "real", 9000)
    clear = SpecificationRepair(max_terms=1, test_size=None).fit(X, y)
    whole = SpecificationRepair(terms="all", test_size=None).fit(X, y)
    gain = 1 - (1 - whole.score(*new)) / (1 - clear.score(*new))
    assert clear.remaining_gain_ == pytest.approx(gain, abs=0.07) and gain > 0.15
    assert "terms='all' would remove" in clear.summary()
    true = SpecificationRepair(test_size=None).fit(X, X.sum(axis=1) + rng.normal(size=900))
    assert true.remaining_gain_ < 0.01


def test_a_model_of_its_own_rows_alone_is_refused(rng):
    with pytest.raises(ValueError, match="Use terms='clear'"):
        SpecificationRepair(AutoReg(rng.normal(size=200), 1).fit(), terms="all").fit()
