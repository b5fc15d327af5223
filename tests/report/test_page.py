"""The figures of the page, against scikit-learn, statsmodels and literal formulas."""

import pickle
import re
from datetime import date
from html import unescape

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn import metrics
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

import sklearn_gof as gof
from sklearn_gof.core.settings import Settings
from sklearn_gof.diagnosis.diagnosis import Diagnosis
from sklearn_gof.diagnosis.performance import performance_of
from sklearn_gof.models import CoxRegression, LinearQuantileProcess
from tests.data import assert_not_liberal

QUICK = dict(n_bootstrap=99, random_state=0)
N = 600


def loans(seed, n=N):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.standard_normal((n, 2)), columns=["age", "debt"])
    return X, pd.Series(rng.random(n) < expit(X.age**2 + X.debt - 1), name="default")


def performance(model, X, y, **rows):
    return performance_of(Diagnosis.of(model, X, y, Settings.of(0), **rows), 0.05)


def words(page):
    return unescape(re.sub(r"<style>.*?</style>|<[^>]+>", " ", page, flags=re.DOTALL))


def test_the_measures_of_a_classifier_are_scikit_learns(rng):
    model, (X, y), weights = LogisticRegression().fit(*loans(0)), loans(1), rng.uniform(1, 3, N)
    found = performance(model, X, y, sample_weight=weights).measures
    q = model.predict_proba(X)[:, 1]
    for name, measure, values in [
        ("log loss", metrics.log_loss, q),
        ("Brier score", metrics.brier_score_loss, q),
        ("AUC", metrics.roc_auc_score, q),
        ("accuracy", metrics.accuracy_score, q > 0.5),
        ("McFadden's R²", metrics.d2_log_loss_score, q),
    ]:
        assert found[name] == pytest.approx(measure(y, values, sample_weight=weights)), name


def test_those_of_counts_classes_and_quantiles_are_too(rng):
    X, _ = loans(0)
    y = rng.poisson(np.exp(X.age))
    found = performance(model := PoissonRegressor().fit(X, y), X, y).measures
    measures = metrics.root_mean_squared_error, metrics.mean_absolute_error, metrics.r2_score
    expected = [f(y, model.predict(X)) for f in (*measures, metrics.mean_poisson_deviance)]
    assert_allclose(list(found.values()), [*expected, model.score(X, y)])

    found = performance(model := LogisticRegression().fit(X, y := y.clip(max=2)), X, y)
    assert found.measures["log loss"] == pytest.approx(metrics.log_loss(y, model.predict_proba(X)))
    assert len(found.calibrations) == 3

    model = LinearQuantileProcess([0.8]).fit(X, y := X.age + rng.standard_normal(N))
    loss = metrics.mean_pinball_loss(y, model.predict(X).ravel(), alpha=0.8)
    assert performance(model, X, y).measures == {"check loss": pytest.approx(loss)}


def test_the_deciles_and_the_slope():
    model, (X, y) = LogisticRegression(C=0.01).fit(*loans(0)), loans(1)
    q, groups = model.predict_proba(X)[:, 1], np.arange(N) // 4
    (found,) = performance(model, X, y, groups=groups).calibrations
    means = pd.DataFrame({"q": q, "y": y}).groupby(pd.qcut(q, 10), observed=True).mean()
    assert_allclose([found.predicted, found.observed], means.T)
    assert found.n_rows.tolist() == [60] * 10

    options = dict(cov_type="cluster", cov_kwds=dict(groups=groups, use_correction=False))
    result = sm.Logit(y.to_numpy(), sm.add_constant(logit(q))).fit(disp=0, **options)
    assert_allclose(found.slope, [result.params[1], *result.conf_int()[1]], rtol=1e-5)


def test_the_slopes_interval_covers_one_for_right_predictions(seeds):
    model = LogisticRegression().fit(*loans(0))

    def misses(seed):
        X, _ = loans(seed + 1)
        y = np.random.default_rng([seed, 1]).random(N) < model.predict_proba(X)[:, 1]
        _, low, high = performance(model, X, y).calibrations[0].slope
        return not low < 1 < high

    assert_not_liberal([1.0 - misses(seed) for seed in seeds])


def test_the_concordance_and_the_slope_of_a_cox_model(rng):
    X = loans(0, 200)[0]
    time, event = rng.exponential(np.exp(-X.age)).round(1) + 0.1, rng.random(200) < 0.7
    y = np.rec.fromarrays([event, time], names="event,time")
    found = performance(model := CoxRegression().fit(X[:100], y[:100]), X, y)
    risk = model.predict(X)
    pairs = [
        risk[i] > risk[j]
        for i in np.flatnonzero(event)
        for j in range(200)
        if time[j] > time[i] or (time[j] == time[i] and not event[j])
    ]
    assert found.measures["concordance"] == pytest.approx(np.mean(pairs))
    result = sm.PHReg(time, risk[:, None], event, ties="efron").fit()
    assert_allclose(found.calibrations[0].slope, [*result.params, *result.conf_int()[0]], rtol=1e-4)


@pytest.fixture(scope="module")
def checked():
    report = gof.check_specification(LogisticRegression().fit(*loans(0)), *loans(0), **QUICK)
    return report, report.repair()


def test_the_page_has_the_data_and_a_repairs_before_and_after(checked):
    (report, repair), (X, y) = checked, loans(1)
    page = report.to_html(repair=repair, X=X, y=y)
    before, after = (
        metrics.log_loss(y, model.predict_proba(X)) for model in (report._model.estimator, repair)
    )
    for part in [
        f"{loans(0)[1].sum()} (",
        "600, taken as independent",
        f"{date.today()} with sklearn_gof {gof.__version__}",
        "The model was fitted to these rows",
        f"log loss  {before:.4f}  {after:.4f}",
        f"lowers the log loss by {before - after:.2f}"[:-1],
        "That is beyond chance",
        f"age^2  {repair.coefficients().estimate['age^2']:#.4g}",
    ]:
        assert part in words(page), part
    block = next(own for own in page.split('<div class="beside">') if "Finding 1:" in own)
    assert "the effect of age" in block and 'alt="Effect of age"' in block


def test_a_stored_repairs_report_keeps_its_page():
    repair = gof.SpecificationRepair(LogisticRegression(), random_state=0).fit(*loans(0))
    stored = pickle.loads(pickle.dumps(repair)).report_
    assert "Calibration slope" in (text := words(stored.to_html()))
    assert text == words(repair.report_.to_html())


def test_rows_that_would_flatter_the_repair_are_refused(checked):
    (report, repair), (X, y) = checked, loans(0)
    with pytest.raises(ValueError, match="held out of its fit"):
        report.to_html(repair=repair, X=X, y=y)
    for options in (dict(X=X, y=y), dict(repair=repair, X=X), dict(repair=LinearRegression())):
        with pytest.raises(ValueError, match=r"pass repair=report.repair\(\)"):
            report.to_html(**options)


def test_after_the_repair_means_its_own_predictions(rng):
    X = pd.DataFrame({"size": rng.uniform(0, 3, N), "other": rng.standard_normal(N)})
    y = np.exp(X["size"]) * rng.lognormal(0, 0.1, N)
    report, far = gof.check_specification(None, X[:400], y[:400], **QUICK), 3 * X[400:]
    repair = report.repair()
    error = metrics.root_mean_squared_error(y[400:], repair.predict(far))
    page = words(report.to_html(repair=repair, X=far, y=y[400:]))
    assert re.search(rf"root-mean-square error  \S+  {error:#.4g}", page)


def test_a_repaired_statsmodels_result_is_judged_as_it_is_on_new_rows():
    (X, y), (new_X, new_y) = loans(0), loans(1)
    result = smf.logit("default ~ age + debt", X.assign(default=y * 1)).fit(disp=0)
    repair = (report := gof.check_specification(result, **QUICK)).repair()
    loss = metrics.log_loss(new_y, repair.estimator_.predict(new_X))
    assert f"  {loss:.4f}" in words(report.to_html(repair=repair, X=new_X, y=new_y * 1))
    assert not gof.check_specification(repair, new_X, new_y * 1, **QUICK).rejected
