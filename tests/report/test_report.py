import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, QuantileRegressor
from sklearn.pipeline import make_pipeline

import sklearn_gof as gof
from sklearn_gof import check_specification, models
from tests.data import assert_not_liberal, real, simulated

QUICK = dict(n_bootstrap=199, random_state=0)


def planted(fault, n=500):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((n, 5)), columns=["a", "b", "<c>", "d", "e"])
    return X, fault(X) + X.a + X.b + X.d + 0.5 * rng.standard_normal(n)


@pytest.mark.parametrize(
    ("fault", "features", "kind", "advice"),
    [
        (lambda X: 0.3 * X.b**2, ("b",), "nonlinear", "b^2"),
        (lambda X: 1.0 * (X.d > 0), ("d",), "nonlinear", "step at d > "),
        (lambda X: 0.3 * X.a * X["<c>"], ("a", "<c>"), "interaction", "a * <c>"),
        (lambda X: 0.3 * X.e, ("e",), "omitted", "adding e"),
        (lambda X: 0.1 * (X.a + X.b + X.d) ** 2, (), "link", "a spline of the linear predictor"),
    ],
)
def test_the_first_finding_names_the_fault(fault, features, kind, advice):
    model = make_pipeline(
        make_column_transformer(("drop", ["e"]), remainder="passthrough"), LinearRegression()
    )
    report = check_specification(model, *planted(fault), **QUICK)
    first = report.findings[0]
    assert (report.rejected, first.features, first.kind) == (True, features, kind)
    assert advice in first.suggestion
    assert first.description in str(report)
    assert "<c>" not in report._repr_html_()
    assert report.to_frame()["gain"].is_monotonic_decreasing
    title = report.plot().axes[0].get_title()
    assert title == (
        f"Effect of {' by '.join(features)}" if features else "Observed against predicted"
    )


def test_lalonde_points_at_age():
    report = check_specification(None, *real("lalonde", dummies=False), random_state=0)
    assert report.findings[0].features == ("age",)


def test_not_rejecting_is_not_called_proof():
    report = check_specification(None, *planted(lambda X: 0), **QUICK)
    assert not report.rejected
    assert report.findings == []
    assert "does not show that the model is right" in report.verdict
    assert report.misfit_interval[0] == 0 < report.misfit_interval[1]
    assert "could have been missed" in " ".join(str(report).split())


def test_misfit_is_in_the_units_of_y():
    X, y = planted(lambda X: 0.2 * np.sin(2 * X.a), 6000)
    gap = sm.OLS(0.2 * np.sin(2 * X.a), sm.add_constant(X)).fit().resid.std()
    plain, scaled = (
        check_specification(None, X, unit * y, n_bootstrap=19, random_state=0) for unit in (1, 1000)
    )
    assert plain.misfit_interval[0] < gap < plain.misfit_interval[1] < 1.3 * gap
    assert scaled.misfit == pytest.approx(1000 * plain.misfit)


def test_a_fitted_model_is_used_as_it_is():
    X, y = simulated("continuous", 1000)
    model = LinearRegression().fit(X, y + 1)
    report = check_specification(model, X, y, **QUICK)
    assert report.pvalue == check_specification(None, X, y, **QUICK).pvalue  # the form is the same
    assert report.misfit == pytest.approx(1, rel=0.1)
    with pytest.warns(gof.SpecificationWarning, match="new to it"):
        check_specification(RandomForestRegressor(5).fit(X, y), X, y, **QUICK)


@pytest.mark.parametrize(
    ("model", "kind", "words"),
    [
        (LogisticRegression(), "multiclass", "class probabilities"),
        (QuantileRegressor(quantile=0.7, alpha=0), "continuous", "the 0.7 quantile"),
        (models.LinearQuantileProcess(np.linspace(0.2, 0.8, 13)), "continuous", "from 0.2 to 0.8"),
        (models.NonignorableLogisticModel(instruments=[2]), "missing", "y is observed"),
    ],
)
def test_every_kind_of_model(model, kind, words):
    X, y = simulated(kind, 700, curve=0.6)
    for candidate in (model, clone(model).fit(X, y)):
        report = check_specification(candidate, X, y, **QUICK)
        assert words in report.null_hypothesis
        assert report.findings[0].features == ("x0",)
    assert pickle.loads(pickle.dumps(report)).plot().axes[0].get_title() == "Effect of x0"


def test_a_quantile_verdict_uses_the_search():
    X, y = planted(lambda X: 0.25 * X.a * X.d, 300)
    model = QuantileRegressor(quantile=0.8, alpha=0)
    report = check_specification(model, X, y, **QUICK)
    components = report.result.details["component_pvalues"]
    assert report.pvalue == components["pairs"] == 0.005
    assert report.findings[0].features == ("a", "d")


@pytest.mark.parametrize("weights", [None, np.tile([1.0, 1.5], 100)])
def test_regions_without_a_rare_event_are_not_findings(weights, seeds):
    """With 20 rows below the fit, many a decile has none."""
    pvalues = [
        check_specification(
            models.LinearQuantileProcess(0.1),
            *gof.datasets.make_quantile_regression(3, 200, n_features=5, random_state=seed),
            sample_weight=weights,
            n_bootstrap=99,
            random_state=seed,
        ).pvalue
        for seed in seeds
    ]
    assert_not_liberal(pvalues)


def test_instrumental_variables_keep_the_users_names():
    X, y = gof.datasets.make_icm_regression(2, gamma=0, random_state=0)
    report = check_specification(models.IVRegression([0], [5]), X, y + 0.4 * X[:, 3] ** 2, **QUICK)
    assert report.findings[0].features == ("x3",)


def test_too_few_draws_for_the_level():
    with pytest.raises(ValueError, match="Raise n_bootstrap"):
        check_specification(None, *simulated("binary"), alpha=0.0001)


def test_the_cumulative_curve_and_its_band():
    X, y = simulated("continuous")
    _, ax = plt.subplots()
    display = gof.CumulativeResidualDisplay.from_estimator(None, X, y, feature=1, ax=ax, color="k")
    residuals = sm.OLS(y, sm.add_constant(X)).fit().resid
    assert_allclose(
        display.process, residuals[np.argsort(X[:, 1])].cumsum() / np.sqrt(200), atol=1e-5
    )
    assert display.ax_ is ax
    assert (ax.get_xlabel(), display.line_.get_color()) == ("x1", "k")

    def leaves_the_band(seed):
        shown = gof.CumulativeResidualDisplay.from_estimator(
            None,
            *simulated("binary", 200, seed),
            alpha=0.5,
            n_bootstrap=99,
            random_state=seed,
            ax=ax,
        )
        return (np.abs(shown.process) > shown.band).any()

    assert 18 <= sum(map(leaves_the_band, range(60))) <= 42  # the 99.9% range for a fair coin


def test_the_balance_curves_are_lemma_one():
    X, y = simulated("binary")
    display = gof.PropensityBalanceDisplay.from_estimator(None, X, y, estimand="att")
    q = models.LogitRegression().fit(X, y).predict_proba(X)[:, 1]
    below = q[:, None] <= display.scores + 1e-12
    assert_allclose(display.treated, below[y == 1].mean(axis=0))
    expected = (1 - y.mean()) / y.mean() * ((q / (1 - q))[:, None] * below)[y == 0].mean(axis=0)
    assert_allclose(display.controls, expected / expected[-1])


@pytest.mark.parametrize(
    "test",
    [
        gof.PropensityScoreTest(),
        gof.HosmerLemeshowTest(),
        gof.SumOfSquaresTest(),
        gof.CovariateBalanceTest(statistic="max_t"),
    ],
    ids=str,
)
def test_the_null_distribution_shows_the_statistic(test):
    X, y = simulated("binary")
    display = gof.NullDistributionDisplay.from_estimator(test, X, y)
    assert display.line_.get_xdata()[0] == clone(test).fit(X, y).statistic_
    with pytest.raises(ValueError, match="no quantile levels"):
        gof.QuantileEvidenceDisplay.from_estimator(test, X, y)


def test_a_fault_that_shows_only_in_all_the_rows_is_named_and_repaired():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400_000, 3))
    y = X[:, 0] + 0.012 * X[:, 0] * X[:, 1] + rng.standard_normal(len(X))
    report = check_specification(None, X, y, n_bootstrap=99, random_state=0)
    assert [f.features for f in report.findings] == [("x0", "x1")]
    assert report.repair().terms_[0].features == ("x0", "x1")


def test_a_finding_is_sized_on_more_rows_than_it_was_chosen_on():
    """A few far rows decide how much a square moves the predictions."""
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.lognormal(size=50_000), rng.standard_normal(50_000)])
    y = X[:, 0] ** 2 + X[:, 1] + rng.standard_normal(len(X))
    first = check_specification(None, X, y, n_bootstrap=99, random_state=0).findings[0]
    loss = np.mean((y - LinearRegression().fit(X, y).predict(X)) ** 2)
    assert first.shift**2 == pytest.approx(first.gain * loss)


def test_a_statistic_below_zero_by_rounding_has_a_p_value_of_one():
    assert gof.SpecificationResult.from_reference(-1e-17, ("chi2", 2)).pvalue == 1
    with pytest.raises(ValueError, match="variance is zero"):
        gof.SpecificationResult.from_reference(1.0, ("normal",), scale=0.0)
