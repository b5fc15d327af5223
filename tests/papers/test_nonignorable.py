from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import linear_model as lm
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_gof import NonignorablePropensityTest, SpecificationWarning
from sklearn_gof.datasets import make_nonignorable
from sklearn_gof.models import NonignorableLogisticModel
from tests.data import assert_uniform, simulated
from tests.reference import missing

MENTAL_HEALTH = Path(__file__).parents[3] / "shared" / "reference" / "child_mental_health.csv"
FAMILIES = {
    "binary": lm.LogisticRegression(),
    "normal": lm.LinearRegression(),
    "gamma": lm.GammaRegressor(),
    "Poisson": lm.PoissonRegressor(),
}


def sample(family, n=1500):
    """Data that follow the model, and the mean of y with nothing missing."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.5, 1.5, (n, 3))
    eta = X @ [0.3, -0.3, 1.0]
    pi = missing.response_probability(
        family, np.array([-0.5, 0.5, 0.2, -0.5, 0, 0.3, -0.3, 1, 2]), X
    )
    seen = rng.random(n) < pi
    tilt = np.where(seen, 0, -0.5)  # the missing outcomes follow the tilted distribution
    y = {
        "binary": lambda: 1.0 * (rng.random(n) < expit(eta + tilt)),
        "normal": lambda: rng.normal(eta + 2 * tilt, np.sqrt(2)),
        "gamma": lambda: rng.gamma(2, 1 / (2 * np.exp(-eta) - tilt)),
        "Poisson": lambda: 1.0 * rng.poisson(np.exp(eta + tilt)),
    }[family]()
    return X, np.where(seen, y, np.nan), y.mean()


@pytest.mark.parametrize("family", FAMILIES)
def test_the_fit_and_the_statistic_match_the_formulas(family):
    X, y, mean = sample(family)
    test = NonignorablePropensityTest(
        FAMILIES[family], instruments=[2], calibration="asymptotic", variance="outer_product"
    ).fit(X, y)
    model, theta = test.estimator_, test.estimator_.params_

    def total(t):
        return missing.log_likelihoods(family, t, X, y).sum()

    assert model.log_likelihood_ == pytest.approx(total(theta))
    assert_allclose(missing.derivative(total, theta), 0, atol=1e-3)
    hessian = missing.derivative(lambda t: missing.derivative(total, t, 1e-4), theta, 1e-4)
    assert_allclose(model.standard_errors_, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3)
    assert_allclose(model.predict_response_proba(X), missing.response_probability(family, theta, X))
    assert test.statistic_ == pytest.approx(
        missing.statistic_terms(family, theta, X, y).sum() / np.sqrt(len(y))
    )
    assert test.standard_error_**2 == pytest.approx(
        missing.outer_product_variance(family, theta, X, y), rel=1e-4
    )
    assert abs(model.mean_ - mean) < 3 * model.mean_standard_error_
    assert model.mean_ == pytest.approx(model.predict(X).mean())
    given_y = expit(-(model.alpha_ + X[:, :2] @ model.beta_ + model.gamma_ * y))
    assert_allclose(model.predict_response_proba(X, y)[~np.isnan(y)], given_y[~np.isnan(y)])


@pytest.mark.parametrize("family", FAMILIES)
def test_the_model_variance_is_that_of_the_bootstrap(family):
    X, y, _ = sample(family, 3000)
    test = NonignorablePropensityTest(
        FAMILIES[family], instruments=[2], n_bootstrap=200, random_state=0
    )
    spread = test.fit(X, y).null_distribution_.std()
    assert test.set_params(calibration="asymptotic").fit(X, y).standard_error_ == pytest.approx(
        spread, rel=0.2
    )


@pytest.mark.skipif(not MENTAL_HEALTH.exists(), reason="the mental-health data are not shipped")
def test_the_mental_health_data():
    cells = pd.read_csv(MENTAL_HEALTH)
    rows = cells.loc[cells.index.repeat(cells["count"])]
    X, y = rows[["father_absent", "health_problems"]], rows["teacher_report"]
    test = NonignorablePropensityTest(instruments="father_absent", random_state=0).fit(X, y)
    model = test.estimator_
    assert model.log_likelihood_ == pytest.approx(-2361.82844, abs=1e-5)
    assert_allclose(model.params_[:3], [-1.021, -0.3036, 2.152], atol=5e-4)
    assert_allclose(model.standard_errors_[:3], [0.682, 0.122, 1.083], atol=5e-4)
    assert test.statistic_ == pytest.approx(-0.000335, abs=1e-6)
    assert test.pvalue_ == pytest.approx(0.6, abs=0.1)
    assert test.n_unbounded_ > 0
    assert test.null_distribution_.size == 999 - test.n_failed_
    for variance in ("model", "outer_product"):
        test.set_params(calibration="asymptotic", variance=variance)
        assert test.fit(X, y).pvalue_ == pytest.approx(0.79, abs=0.01)


def test_size_and_power(seeds):
    test = NonignorablePropensityTest(instruments=[2], calibration="asymptotic")
    assert_uniform(
        [test.fit(*make_nonignorable("binary", 1, random_state=s)).pvalue_ for s in seeds]
    )
    test.set_params(calibration="bootstrap", n_bootstrap=99, random_state=0)
    assert test.fit(*make_nonignorable("binary", 3, random_state=0)).pvalue_ < 0.05


def test_pipelines_labels_and_none():
    X, y, _ = sample("binary")
    expected = NonignorableLogisticModel(instruments=[2]).fit(X, y)
    labels = [None if np.isnan(v) else ("no", "yes")[int(v)] for v in y]
    model = NonignorableLogisticModel(make_pipeline(StandardScaler(), lm.LogisticRegression()), [2])
    assert model.fit(X, labels).gamma_ == pytest.approx(expected.gamma_)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        (dict(instruments=None), lambda y: y, "No instrument"),
        ({}, np.nan_to_num, "No outcome is missing"),
        ({}, lambda y: y * np.nan, "No outcome is observed"),
        (dict(estimator=lm.GammaRegressor()), lambda y: y, "outside the range of the gamma"),
        (dict(estimator=lm.PoissonRegressor()), np.abs, "outside the range of the Poisson"),
        (dict(estimator=lm.LogisticRegression()), np.round, "two classes"),
        (dict(estimator=lm.Ridge()), lambda y: y, "outcome model must be"),
    ],
)
def test_bad_input(options, change, message):
    X, y = simulated("missing")
    with pytest.raises(ValueError, match=message):
        NonignorablePropensityTest(**{"instruments": [2], **options}).fit(X, change(y))


def test_weak_instruments_and_unfinished_fits_warn():
    X, y = simulated("missing", d=4)
    with pytest.warns(SpecificationWarning, match="instrument is weak"):
        NonignorableLogisticModel(instruments=[3]).fit(X, y)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        NonignorableLogisticModel(instruments=[2], max_iter=2).fit(X, y)
