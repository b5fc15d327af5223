"""What makes a repair fit to ship: its constraints, its coefficients and its summary."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_gof import SpecificationRepair, check_specification
from sklearn_gof.models import CoxRegression, LogitRegression

rng = np.random.default_rng(0)
X = pd.DataFrame(
    {"a": rng.uniform(0, 4, 2000), "b": rng.normal(50, 9, 2000), "c": rng.normal(size=2000)}
)
INDEX = np.minimum(X.a, 2) - 0.3 * (X.a > 3) + X.c * (X.b - 50) / 15 + X.c**2 / 2 - 2
Y = (INDEX + rng.normal(size=2000) / 2).rename("y")
EVENT = (1 * (rng.logistic(size=2000) < 2 * INDEX)).rename("y")


def repaired(model, y=Y, **options):
    return SpecificationRepair(model, test_size=None, random_state=0, **options).fit(X, y)


def slopes(predict):
    rows = pd.concat([X[:30]] * 400).assign(a=np.linspace(-2, 6, 400).repeat(30))
    return np.diff(predict(rows.reset_index(drop=True)).reshape(400, 30), axis=0)


def test_a_monotone_effect_never_turns_back():
    model = make_pipeline(StandardScaler(), LinearRegression())
    free, rising = repaired(model), repaired(model, monotone={"a": 1})
    assert slopes(free.predict).min() < -0.003 and slopes(rising.predict).min() > -1e-9
    assert rising.score(X, Y) > free.score(X, Y) - 0.02 and "monotone" in rising.summary()
    assert rising.path_[-1].loss == pytest.approx(np.mean((Y - rising.predict(X)) ** 2), rel=0.03)
    assert_allclose(smf.ols(rising.formula_, X.assign(y=Y)).fit().predict(), rising.predict(X))
    assert slopes(repaired(model, monotone={"a": -1}).predict).max() < 1e-9
    logit = repaired(LogisticRegression(max_iter=999), EVENT, monotone={"a": 1})
    assert slopes(logit.decision_function).min() > -1e-9
    assert_allclose(np.exp(logit.predict_log_proba(X)), logit.predict_proba(X))


def test_the_steps_before_a_monotone_shape_keep_the_model_s_own_line():
    rising = repaired(LinearRegression(), monotone={"a": 1})
    assert len(rising.path_) > 2 and "taken out" in rising.summary()
    first = X.assign(term=rising.estimator_[0].transform(X)[:, -len(rising.terms_)])
    loss = np.mean((Y - LinearRegression().fit(first, Y).predict(first)) ** 2)
    assert rising.path_[1].loss == pytest.approx(loss)


def test_a_result_keeps_its_line_or_is_refused():
    result = smf.ols("y ~ a + b + c", X.assign(y=Y)).fit()
    assert slopes(repaired(result, monotone={"a": 1}).predict).min() > -1e-9
    with pytest.raises(ValueError, match="go against monotone"):
        repaired(result, monotone={"a": -1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(monotone={"a": 2}), "1 .rises. or -1"),
        (dict(monotone={"d": 1}), "not a column"),
        (dict(keep=["d"]), "not a column"),
        (dict(max_order=0), "max_order"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        repaired(None, **options)


def test_max_order_and_keep():
    report = check_specification(None, X, Y, random_state=0)
    assert {t.features for t in report.repair().terms_} == {("a",), ("c",), ("b", "c")}
    assert {t.features for t in report.repair(max_order=1).terms_} == {("a",), ("c",)}
    kept = report.repair(keep=["c"])
    assert {t.features for t in kept.terms_} == {("a",)} and "keep= rules out" in kept.summary()


def test_the_summary_says_what_changed():
    columns = make_column_transformer(("passthrough", ["a", "b"]))
    text = repaired(make_pipeline(columns, LinearRegression()), covariates=list(X)).summary()
    assert "It brings in c, which the model did not use" in text
    assert "no longer the whole effect of a, b." in text or "effect of b, a." in text


@pytest.mark.parametrize("is_binary", [False, True])
def test_the_coefficients_are_those_of_statsmodels_on_the_raw_columns(is_binary):
    y, final = (EVENT, LogitRegression()) if is_binary else (Y, LinearRegression())
    repair = repaired(make_pipeline(StandardScaler(), final), y)
    model = (smf.logit if is_binary else smf.ols)(repair.formula_, X.assign(y=y))
    same = model.fit(disp=0) if is_binary else model.fit(cov_type="HC3")
    found = repair.coefficients().sort_values("estimate")
    expected = same.conf_int().loc[same.params.sort_values().index]
    assert_allclose(found[["low", "high"]], expected, rtol=1e-4, atol=1e-6)
    assert {"intercept", "a", "b", "c", "c^2"} < set(found.index)
    assert ("odds_ratio" in found) == is_binary


def test_a_result_gives_its_own_intervals():
    repair = repaired(smf.ols("y ~ a + b + c", X.assign(y=Y)).fit(cov_type="HC3"))
    found = repair.coefficients()
    assert_allclose(found[["low", "high"]], repair.estimator_.conf_int())
    assert {label for term in repair.terms_ for label in term.labels} < set(found.index)


def test_classes_are_compared_with_the_first():
    y = pd.Series(
        np.digitize(INDEX + np.random.default_rng(1).logistic(size=2000), [-1, 1]), name="y"
    )
    repair = repaired(LogitRegression(), y, max_terms=1)
    same = smf.mnlogit(repair.formula_, X.assign(y=y)).fit(disp=0)
    found = repair.coefficients()
    assert found["class"].unique().tolist() == [1, 2]
    assert_allclose(np.sort(found.low), np.sort(same.conf_int().iloc[:, 0]), rtol=1e-3, atol=1e-5)


def test_hazard_ratios():
    times = np.random.default_rng(1).exponential(np.exp(-(X.c**2) / 2 - X.a / 2))
    y = np.rec.fromarrays([times < 1, np.minimum(times, 1)], names="event,time")
    repair = repaired(CoxRegression(), y)
    same = smf.phreg(
        repair.formula_, X.assign(time=y["time"]), status=y["event"], ties="efron"
    ).fit()
    found = repair.coefficients()
    assert_allclose(np.sort(found.low), np.sort(same.conf_int()[:, 0]), rtol=1e-3, atol=1e-5)
    assert_allclose(found.hazard_ratio, np.exp(found.estimate))
