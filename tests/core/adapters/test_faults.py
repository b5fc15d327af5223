"""Ways of writing a model that once gave a wrong answer, a crash or a refusal."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from catboost import CatBoostRegressor
from glum import GeneralizedLinearRegressor, GeneralizedLinearRegressorCV
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline as make_sampling_pipeline
from interpret.glassbox import ExplainableBoostingRegressor
from lightgbm import LGBMClassifier
from numpy.testing import assert_allclose
from pygam import PoissonGAM
from scipy.special import expit, softmax
from sklearn import linear_model as lm
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import BaggingRegressor, VotingRegressor
from sklearn.feature_selection import RFE, SelectKBest, f_regression
from sklearn.model_selection import GroupKFold
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from statsmodels.miscmodels.ordinal_model import OrderedModel
from xgboost import XGBRegressor

import sklearn_gof as gof
from sklearn_gof.core.fitted import predict

N = 600
FAST = {"n_bootstrap": 199, "random_state": 0}


def cs(model, X=None, y=None, **options):
    return gof.check_specification(model, X, y, **FAST, **options)


@pytest.fixture
def d(rng):
    d = pd.DataFrame({"a": rng.random(N), "x": rng.standard_normal(N)})
    return d.assign(y=d.a + d.x + 0.5 * rng.standard_normal(N))


@pytest.fixture
def X(d):
    return d[["a", "x"]]


def test_a_column_on_both_sides_of_a_formula_is_searched(d):
    d["post"] = d.y + d.a + 3 * d.a**2
    report = cs(smf.ols("I(post - a) ~ x + a", d).fit())
    same = cs(smf.ols("gain ~ x + a", d.assign(gain=d.post - d.a)).fit())
    assert (report.pvalue, report.findings[0].features) == (0.005, ("a",))
    assert report.result.statistic == pytest.approx(same.result.statistic)


CLUSTERS = np.arange(N) // 12


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("cluster", {"groups": CLUSTERS}),
        ("Cluster", {"groups": CLUSTERS}),
        ("cluster-crv3", {"groups": CLUSTERS}),
        ("cluster-jk", {"groups": CLUSTERS}),
        ("hac-panel", {"groups": CLUSTERS, "maxlags": 2}),
        ("hac-panel", {"time": np.arange(N) % 12, "maxlags": 2}),
    ],
)
def test_a_covariance_declares_its_clusters(kind, options, d, X):
    if kind.startswith("cluster-") and sm.__version__ < "0.15":
        pytest.skip("statsmodels 0.15 brought this covariance")
    model = smf.ols("y ~ a + x", d)
    expected = cs(model.fit(), X, d.y, groups=CLUSTERS).result.statistic
    assert cs(model.fit(cov_type=kind, cov_kwds=options)).result.statistic == expected
    assert cs(model.fit()).result.statistic != expected


@pytest.mark.parametrize("kind", ["HAC", "hac-groupsum"])
def test_a_hac_covariance_declares_a_series(kind, d, X):
    model, options = smf.ols("y ~ a + x", d), {"maxlags": 3}
    options |= {} if kind == "HAC" else {"time": np.arange(N)}
    expected = cs(model.fit(), X, d.y, time=np.arange(N)).result.statistic
    assert cs(model.fit(cov_type=kind, cov_kwds=options)).result.statistic == expected
    assert cs(model.fit()).result.statistic != expected


def test_two_way_clusters_are_read(d, X):
    both, model = np.column_stack([CLUSTERS, np.arange(N) % 40]), smf.ols("y ~ a + x", d)
    declared = cs(model.fit(cov_type="cluster", cov_kwds={"groups": both})).result.statistic
    assert declared == cs(model.fit(), X, d.y, groups=both[:, ::-1]).result.statistic
    assert declared != cs(model.fit(), X, d.y, groups=CLUSTERS).result.statistic


@pytest.fixture
def counts(d, rng):
    """Negative binomial, with alpha 0.2."""
    return rng.poisson(np.exp(1 + d.a) * rng.gamma(5, 0.2, N))


@pytest.mark.parametrize(
    "fit",
    [
        lambda X, y, alpha: sm.GLM(
            y, sm.add_constant(X), sm.families.NegativeBinomial(alpha=alpha)
        ).fit(),
        lambda X, y, alpha: GeneralizedLinearRegressor(family=f"negative.binomial({alpha})").fit(
            X, y
        ),
    ],
)
def test_a_fixed_dispersion_is_tested_as_fixed(fit, X, counts):
    wrong = gof.check_distribution(fit(X, counts, 1.0), X, counts, **FAST)
    assert wrong.pvalue == 0.005
    assert any("underdispersion" in finding.description for finding in wrong.findings)
    assert not gof.check_distribution(fit(X, counts, 0.2), X, counts, **FAST).rejected
    free = gof.check_distribution(
        fit(X, counts, 1.0), X, counts, family="negative_binomial", **FAST
    )
    assert not free.rejected


def test_the_geometric_and_a_fixed_scale(d, X, counts):
    geometric = sm.NegativeBinomial(counts, sm.add_constant(X), "geometric").fit(disp=0)
    assert gof.check_distribution(geometric, **FAST).pvalue == 0.005
    normal = smf.glm("y ~ a + x", d)
    assert gof.check_distribution(normal.fit(scale=1.0), **FAST).pvalue == 0.005
    assert not gof.check_distribution(normal.fit(scale=0.25), **FAST).rejected


@pytest.mark.filterwarnings("ignore:Inverting hessian")
def test_a_distribution_that_we_lack_is_refused(X, counts):
    with pytest.raises(ValueError, match=r"negative binomial \(p = 1.5\)"):
        gof.check_distribution(sm.NegativeBinomialP(counts, sm.add_constant(X), p=1.5).fit(disp=0))
    with pytest.raises(ValueError, match=r"Tweedie \(power 2.5\)"):
        gof.check_distribution(lm.TweedieRegressor(power=2.5), X, counts + 1.0)


@pytest.mark.parametrize("as_array", [False, True])
def test_a_column_of_the_inflation_alone_is_searched(as_array, X, rng):
    z = rng.standard_normal(N)
    y = rng.poisson(np.exp(2 + X.a)) * (rng.random(N) > expit(1.5 * z**2 - 2))
    exog = sm.add_constant(X.to_numpy() if as_array else X)
    result = sm.ZeroInflatedPoisson(y, exog, exog_infl=sm.add_constant(z)).fit(disp=0, maxiter=200)
    for report in (cs(result), cs(result, exog, y)):
        assert report.pvalue == 0.005
        assert report.findings[0].features[0].startswith("inflate")


def test_a_variable_from_outside_the_frame_is_searched(d, X, rng):
    z = rng.standard_normal(N)
    result = smf.ols("y ~ a + x + z", d.assign(y=d.y + z**2 / 3)).fit()
    for report in (cs(result), cs(result, X, result.model.endog)):
        assert (report.pvalue, report.findings[0].features) == (0.005, ("z",))
    with pytest.raises(ValueError, match="outside its frame"):
        cs(result, X + 1, d.y)


def test_a_variable_from_outside_the_frame_can_be_supplied(d, X, rng):
    z = rng.random(N)
    result = smf.ols("y ~ a + x + np.log(z)", d).fit()
    test = gof.OmnibusTest(result, **FAST).fit(X, d.y)
    assert_allclose(test.predict(X), result.fittedvalues)
    new = (X + 1).assign(z=z[::-1])
    assert_allclose(gof.StatsmodelsAdapter(result).predict(new), result.predict(new))


@pytest.mark.filterwarnings("ignore:::statsmodels")
@pytest.mark.parametrize("name", ["NegativeBinomialP", "GeneralizedPoisson"])
def test_the_other_zero_inflated_models(name, d, X, rng):
    y = rng.poisson(np.exp(1 + d.a + 0.3 * d.x.abs()) * rng.gamma(9, 1 / 9, N))
    model = getattr(sm, f"ZeroInflated{name}")(y * (rng.random(N) < 0.8), sm.add_constant(X))
    assert cs(model.fit([-1, 1, 1, 0, 0.1], disp=0, maxiter=200)).findings[0].features == ("x",)
    unfinished = model.fit([-1, 1, 1, 0, 0.1], disp=0, maxiter=1)
    with pytest.warns(gof.SpecificationWarning, match="did not converge"):
        cs(unfinished)


def test_a_selector_leaves_a_model_parametric(d, X):
    model = make_pipeline(SelectKBest(f_regression, k=1), lm.LinearRegression())
    report = cs(model, X, d.y)
    assert (report.result.n_samples, report.findings[0].features) == (N, ("a",))


@pytest.mark.parametrize("formula", ["y ~ a + I(x - x.mean())", "d.y ~ d.a + d.x"])
def test_a_formula_that_only_fits_its_own_rows(formula, d):
    d.loc[:9, "y"] = np.nan
    with pytest.warns(gof.SpecificationWarning, match="left out 10 row"):
        reports = cs(smf.ols(formula, d).fit()), cs(smf.ols("y ~ a + x", d).fit())
    assert reports[0].result.statistic == pytest.approx(reports[1].result.statistic, rel=1e-4)


def test_a_stateful_left_side_keeps_its_state(d):
    result, new = smf.ols("center(y) ~ a + x", d[d.x < 0]).fit(), d[d.x >= 0]
    test = gof.OmnibusTest(result, **FAST).fit(new, new.y)
    assert_allclose(test.residuals_, new.y - d.y[d.x < 0].mean() - result.predict(new))


def test_a_constraint_is_part_of_the_form(d):
    model = smf.glm("y ~ a + x", d)
    assert not cs(model.fit_constrained("a = x")).rejected
    assert cs(model.fit_constrained("a = 0")).findings[0].features == ("a",)


def test_an_ordered_model_with_an_offset(X, rng):
    offset = X.x**2
    y = np.digitize(X.a + offset + rng.logistic(size=N), [0.5, 2])
    result = OrderedModel(y, X, offset=offset, distr="logit").fit(method="bfgs", disp=0)
    test = gof.OmnibusTest(result, **FAST).fit(X, y)
    assert_allclose(np.eye(3)[y] - test.residuals_, result.predict(), atol=1e-9)
    assert test.pvalue_ > 0.01


@pytest.mark.parametrize("with_w", [False, True])
def test_a_glum_formula_sets_the_scale(with_w, d, X):
    d["w"] = np.exp(d.y)
    model = GeneralizedLinearRegressor(formula="np.log(w) ~ a + x").fit(d)
    table, expected = d[["a", "x", "w"]] if with_w else X, cs(lm.LinearRegression(), X, d.y)
    for y in (d.w, d.y):
        assert cs(model, table, y).result.statistic == pytest.approx(expected.result.statistic)
    unfitted = GeneralizedLinearRegressor(formula="np.log(w) ~ a + x")
    assert cs(unfitted, d[["a", "x", "w"]], d.w).pvalue == expected.pvalue


def test_glums_cross_validated_form(d, X):
    model = GeneralizedLinearRegressorCV(l1_ratio=0.5, n_alphas=3, cv=2)
    assert cs(model, X, d.y).pvalue == cs(None, X, d.y).pvalue


UPPER = lm.QuantileRegressor(quantile=0.8, alpha=0)


@pytest.mark.parametrize(
    "model",
    [
        BaggingRegressor(UPPER, n_estimators=2),
        RFE(UPPER, n_features_to_select=2),
        VotingRegressor([("one", UPPER), ("other", UPPER)]),
    ],
)
def test_a_wrapped_quantile_is_a_quantile(model, d, X):
    assert "the 0.8 quantile" in cs(model, X, d.y).result.null_hypothesis


def test_a_quantile_for_each_target(d, X):
    model = MultiOutputRegressor(UPPER).fit(X, d[["y"]])
    with pytest.warns(gof.SpecificationWarning, match="already fitted"):
        assert "the 0.8 quantile" in cs(model, X, d[["y"]]).result.null_hypothesis
    assert "the 0.8 quantile" in cs(MultiOutputRegressor(UPPER), X, d[["y"]]).result.null_hypothesis
    with pytest.raises(ValueError, match="one outcome at a time"):
        cs(MultiOutputRegressor(UPPER), X, d[["y", "y"]].to_numpy())


def test_a_vote_among_means_and_quantiles_warns(d, X):
    with pytest.warns(gof.SpecificationWarning, match="mixture with quantiles"):
        cs(VotingRegressor([("one", UPPER), ("other", lm.Ridge())]), X, d.y)


def test_a_forgotten_exposure_is_asked_about(X, rng):
    t = rng.uniform(0.2, 3, N)
    y = rng.poisson(t * np.exp(X.a))
    model = PoissonGAM(n_splines=5).fit(X.to_numpy(), y, exposure=t)
    with pytest.warns(gof.SpecificationWarning, match="an exposure"):
        cs(model, X, y)
    assert not cs(model, X, y, offset=np.log(t)).rejected


def test_offsets_are_added_as_each_booster_adds_them(d, X):
    offset = d.a.to_numpy() ** 2
    margins, options = np.tile(offset, (2, 1)).T, {"n_estimators": 5, "n_jobs": 1}
    model = XGBRegressor(objective="reg:quantileerror", quantile_alpha=[0.2, 0.8], **options)
    assert "from 0.2 to 0.8" in cs(model, X, d.y, offset=offset).result.null_hypothesis
    own = model.fit(X, d.y, base_margin=margins).predict(X, base_margin=margins)
    assert_allclose(predict(model, X, offset).fitted.T, own, atol=1e-5)
    model = LGBMClassifier(sigmoid=2.0, verbose=-1, **options).fit(X, d.y > 0, init_score=offset)
    own = expit(2 * (model.predict(X, raw_score=True) + offset))
    assert_allclose(predict(model, X, offset).fitted[0], own)


CAT = {"iterations": 30, "verbose": 0, "allow_writing_files": False, "thread_count": 1}


@pytest.mark.parametrize(
    "model",
    [
        CatBoostRegressor(cat_features=["kind"], **CAT),
        CatBoostRegressor(loss_function="RMSEWithUncertainty", **CAT),
        XGBRegressor(booster="gblinear", n_jobs=1),
        ExplainableBoostingRegressor(outer_bags=1, max_rounds=20, interactions=0, n_jobs=1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_models_of_the_mean_are_read_without_a_warning(model, d, X):
    table = X.assign(kind=np.tile(["u", "v"], N // 2))
    assert "the mean of y" in cs(model, table, d.y).result.null_hypothesis


def test_a_linear_booster(d, X):
    model = XGBRegressor(booster="gblinear", n_jobs=1).fit(X, d.y)
    assert_allclose(predict(model.get_booster(), X).fitted[0], model.predict(X), atol=1e-6)


def test_resampling_gets_the_caution_of_class_weights(d, X):
    model = make_sampling_pipeline(SMOTE(), lm.LogisticRegression())
    with pytest.warns(gof.SpecificationWarning, match="SMOTE shifts"):
        assert cs(model, X, d.y > 1.5).result.n_samples == N


def test_calibration_undoes_class_weights(d, X):
    model = CalibratedClassifierCV(lm.LogisticRegression(class_weight="balanced"))
    assert "probabilities" in cs(model, X, d.y > 1.5).result.null_hypothesis


def test_groups_reach_a_models_own_folds(d, X):
    test = gof.OmnibusTest(lm.LassoCV(cv=GroupKFold(3)), **FAST).fit(X, d.y, groups=CLUSTERS)
    expected = lm.LassoCV(cv=list(GroupKFold(3).split(X, groups=CLUSTERS))).fit(X, d.y)
    assert_allclose(test.estimator_.mse_path_, expected.mse_path_)
    assert isinstance(test.estimator_.cv, GroupKFold)


def test_a_quantile_model_keeps_its_name(d, X):
    assert str(cs(UPPER, X, d.y)).startswith("Specification check of QuantileRegressor")


@pytest.fixture
def classes(X, rng):
    q = softmax(np.column_stack([0 * X.x, X.x, 2 * X.a - 2]), axis=1)
    return q, np.array(["a", "b", "c"])[(rng.random((N, 1)) > q.cumsum(axis=1)).sum(axis=1)]


def cp(*args, **options):
    return gof.check_predictions(*args, **FAST, **options)


@pytest.mark.parametrize("prefix", ["", "p_"])
def test_probabilities_are_matched_by_name(prefix, X, classes):
    q, y = classes
    frame = pd.DataFrame(q, columns=list("abc"))[list("cab")].add_prefix(prefix)
    assert cp(frame, X, y).pvalue == cp(q, X, y).pvalue > 0.05
    with pytest.raises(ValueError, match="classes has another order"):
        cp(frame, X, y, classes=list("abc"))
    two = np.where(y == "a", "a", "z")
    assert cp(pd.Series(q[:, 0], name="a"), X, two).pvalue == cp(1 - q[:, 0], X, two).pvalue


def test_rounded_probabilities(X, classes):
    assert not cp(classes[0].round(2), X, classes[1]).rejected


def test_intervals_as_they_come(d, X):
    ends = (d.a + d.x).to_numpy()[:, None] + [-0.82, 0.82]
    expected = cp(ends, X, d.y, level=0.9).pvalue
    assert cp((ends.mean(axis=1), ends[:, :, None]), X, d.y, level=0.9).pvalue == expected
    ends[0] = ends[0, ::-1]
    with pytest.warns(gof.SpecificationWarning, match="In 1 interval"):
        assert not cp(ends, X, d.y, level=0.9).rejected


def test_a_date_is_written_in_its_own_zone(d):
    when = pd.Series(pd.date_range("2024-03-01", periods=N, freq="h", tz="Asia/Tokyo"))
    y = d.y - d.a - d.x + 3 * (np.arange(N) >= 300)
    (region,) = cp(0 * y, when.to_frame("when"), y).regions
    assert region.rule.endswith("+09:00")
    assert (region.mask(when.to_frame("when")) == (when > region.rule.split("> ")[1])).all()
