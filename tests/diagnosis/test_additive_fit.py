"""The additive fit: against its literal formulas, against a mixed model, and by simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import GammaRegressor, LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline

import sklearn_gof as gof
from sklearn_gof.core.settings import Settings
from sklearn_gof.diagnosis.additive import AdditiveFit, response_of
from sklearn_gof.diagnosis.additive.ridge import Step
from sklearn_gof.diagnosis.diagnosis import Diagnosis
from sklearn_gof.diagnosis.scope import Scope
from tests.data import assert_not_liberal
from tests.reference.additive import log_likelihood, posterior


def fitted(X, y, model=None, scope=Scope()):  # noqa: B008
    diagnosis = Diagnosis.of(model, X, y, Settings())
    return AdditiveFit.of_everything(response_of(diagnosis.best, 0), diagnosis.catalogue, (), scope)


@pytest.mark.parametrize("n_rows", [12, 60], ids=["by rows", "by columns"])
def test_a_step_gives_the_posterior_of_a_gaussian_process(n_rows, rng):
    design, y, variances = rng.normal(size=(n_rows, 30)), rng.normal(size=n_rows), rng.random(30)
    mean, covariance = posterior(design, variances, 0.7, y)
    step = Step(design.T, y)
    solution, root = step.solve(variances / 0.7), step.covariance_root(variances / 0.7)
    assert_allclose(solution.coefficients, mean)
    assert_allclose(0.7 * root.T @ root, covariance, atol=1e-10)
    assert_allclose(solution.degrees, 1 - covariance.diagonal() / variances)


def test_the_scales_that_are_learnt_are_likelier_than_any_multiple_of_them(rng):
    X = rng.uniform(-2, 2, (200, 3))
    ridge = fitted(X, np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + rng.normal(size=200)).ridge
    step = ridge.step()

    def likelihood(factor):
        variances = ridge.ratios * ridge.dispersion * np.where(np.isinf(ridge.variances), 1, factor)
        return log_likelihood(step.design.T, variances, ridge.dispersion, step.target)

    assert likelihood(1) > max(map(likelihood, [0.03, 0.2, 5, 30]))


def test_a_logit_is_scikit_learns_ridge_on_the_same_columns(rng):
    X = rng.uniform(-2, 2, (400, 2))
    y = rng.logistic(size=400) < X[:, 0] ** 2 - 1
    response = fitted(X, y).response.from_level(np.zeros(400))
    ridge = fitted(X, y).ridge.on(response)
    columns = ridge.design.T * np.sqrt(ridge.ratios)
    same = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(columns, y)
    assert_allclose(ridge.index, same.decision_function(columns), atol=0.02)


def test_many_labels_get_the_random_effects_of_a_mixed_model(rng):
    codes = rng.integers(120, size=900)
    X = pd.DataFrame({"x": rng.normal(size=900), "shop": [f"s{k}" for k in codes]})
    y = X.x + rng.normal(size=120)[codes] / 2 + rng.normal(size=900)
    model = make_pipeline(make_column_transformer(("passthrough", ["x"])), LinearRegression())
    fit = fitted(X, y, model, Scope(frozenset([1])))
    mixed = smf.mixedlm("y ~ x", X.assign(y=y), groups="shop").fit()
    assert np.sqrt(np.mean((fit.ridge.index - mixed.fittedvalues) ** 2)) < 0.06


def test_quiet_rows_get_more_weight(rng):
    X = rng.uniform(-2, 2, (1000, 2))
    fit = fitted(X, X[:, 0] ** 2 + rng.normal(size=1000) * np.exp(X[:, 1]))
    assert np.corrcoef(np.log(fit.ridge.response.precision), X[:, 1])[0, 1] < -0.9


def test_a_pair_with_no_effect_alone_is_found_among_many_columns(rng):
    X = rng.normal(size=(600, 30))
    truth = X[:, :10].sum(axis=1) + X[:, 20] * X[:, 29]
    fit = fitted(X, truth + rng.normal(size=600))
    assert np.mean((fit.ridge.index - truth) ** 2) < 0.25


def test_a_band_covers_the_true_curve(rng):
    def covered():
        X = rng.uniform(-2, 2, (400, 2))
        y = np.sin(3 * X[:, 0]) / 2 + rng.normal(size=400)
        (curve,) = gof.EffectDisplay.from_estimator(None, X, y, 0).curves
        return np.mean(np.abs(curve.data - np.sin(3 * curve.places) / 2) <= curve.band)

    assert np.mean([covered() for _ in range(15)]) > 0.9


def test_the_band_of_one_of_two_collinear_dates_is_for_what_is_identified(rng):
    booked = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(700, size=2000), "D")
    X = pd.DataFrame(
        {"booked": booked, "arrived": booked + pd.to_timedelta(rng.integers(3, size=2000), "D")}
    )
    y = 5 * np.sin(booked.day_of_year.to_numpy() / 58) + rng.normal(size=2000)
    (curve,) = gof.EffectDisplay.from_estimator(None, X, y, "booked").curves
    assert np.median(curve.band) < 1


def test_the_pictures_and_the_page_share_one_fit(rng, monkeypatch):
    X = rng.normal(size=(500, 3))
    y = X[:, 0] ** 2 + np.abs(X[:, 1]) + rng.normal(size=500) / 2
    report, calls = gof.check_specification(None, X, y, random_state=0), []
    learn = AdditiveFit._learn
    monkeypatch.setattr(AdditiveFit, "_learn", lambda *a: calls.append(learn(*a)))
    report.plot()
    report.to_html()
    assert len(report.findings) == 2 and len(calls) == 1


def test_a_gamma_model_is_searched_on_the_scale_of_its_link():
    """Raw residuals would leave the test to the few rows of the largest means."""

    def pvalue(seed, size):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(300, 3))
        y = np.exp(X[:, 0] + size * X[:, 1] * X[:, 2]) * rng.gamma(2, 0.5, 300)
        model = GammaRegressor(alpha=0, solver="newton-cholesky")
        return gof.OmnibusTest(model, n_bootstrap=99, random_state=seed).fit(X, y).pvalue_

    assert_not_liberal([pvalue(seed, 0) for seed in range(60)])
    assert np.mean([pvalue(seed, 0.2) <= 0.05 for seed in range(20)]) > 0.7
