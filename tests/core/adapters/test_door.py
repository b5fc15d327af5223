"""Models as they were fitted: each input gives the clean input's answer, or our own refusal."""

import warnings
from itertools import product

import linearmodels as lm
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from glum import GeneralizedLinearRegressor
from numpy.testing import assert_allclose
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, TweedieRegressor
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import as_concordance_index_ipcw_scorer
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tsa.api import AutoReg
from statsmodels.tsa.deterministic import DeterministicProcess

import sklearn_gof as gof
from benchmarks.dependent_designs import gravity
from sklearn_gof.core.door import open_model
from sklearn_gof.core.fitted import searched_columns
from sklearn_gof.core.settings import Settings
from tests.data import assert_not_liberal, first_is_quick

pytestmark = pytest.mark.filterwarnings("ignore")
QUICK = dict(n_bootstrap=99, random_state=0)
N = 240


def table(seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.standard_normal((N, 4)), columns=["x", "z", "e", "w"])
    d = d.assign(firm=np.arange(N) // 6, year=np.arange(N) % 6, g=rng.choice(list("abc"), N))
    return d.assign(y=d.x + d.e, q=d.x + 0.7 * d.x**2 + d.e, event=1 * (rng.random(N) < 0.8))


def cs(model, *rows, **options):
    return gof.check_specification(model, *rows, **QUICK, **options)


def read(model, *rows):
    """All that a test is made of: the rows, their residuals, and their clusters."""
    own = open_model(model, *(rows or (None, None)), Settings())
    assert own.parametric
    table, positions = searched_columns(own, None)
    numbers = [c.values for c in map(table.read, positions) if not c.categorical]
    along = np.array([values / np.abs(values).max() for values in numbers]).reshape(
        -1, len(own.sample)
    )
    sums = own.dependence.unit_sums((along**2 * own.projection.project(own.residuals)).T)
    return len(own.sample), own.dependence.n_units, np.sort(np.sum(sums**2, axis=0))


def assert_same(first, second):
    assert first[:2] == second[:2]
    assert_allclose(first[2], second[2], rtol=2e-3)


# Each takes a frame and the names of y and x, and gives the result, with X and y if it needs them.
def panel(d):
    return d.set_index(["firm", "year"])


def quoted(name):
    return f"Q({name!r})"


def by_formulaic(d, y, x):
    statsmodels.formula.options.formula_engine = "formulaic"
    try:
        return smf.ols(f"`{y}` ~ `{x}` + z", d).fit()
    finally:
        statsmodels.formula.options.formula_engine = "patsy"


def clustered(d, y, x):
    kept = d.dropna().firm
    return smf.ols(f"{quoted(y)} ~ {quoted(x)} + z", d).fit("pinv", "cluster", {"groups": kept})


FITS = {
    "ols": lambda d, y, x: smf.ols(f"{quoted(y)} ~ {quoted(x)} + z", d).fit(),
    "formulaic": by_formulaic,
    "arrays": lambda d, y, x: sm.OLS(d[y], d[[x, "z"]].assign(c=1.0), missing="drop").fit(),
    "cluster": clustered,
    "gee": lambda d, y, x: smf.gee(f"{quoted(y)} ~ {quoted(x)} + z", "firm", d).fit(),
    "phreg": lambda d, y, x: smf.phreg(f"np.exp({quoted(y)}) ~ {quoted(x)} + z", d).fit(),
    "feols": lambda d, y, x: pf.feols(f"{y} ~ {x} + z | firm", d),
    "feols, no copy": lambda d, y, x: pf.feols(f"{y} ~ {x} + z | firm", d, copy_data=False),
    "feols, CRV1": lambda d, y, x: pf.feols(f"{y} ~ {x} + z", d, vcov={"CRV1": "firm"}),
    "feols, two ways": lambda d, y, x: pf.feols(f"{y} ~ {x} + z", d, vcov={"CRV1": "firm+year"}),
    "feols, instrument": lambda d, y, x: pf.feols(f"{y} ~ {x} | z ~ w", d),
    "PanelOLS": lambda d, y, x: lm.PanelOLS(
        panel(d)[y], panel(d)[[x, "z"]], entity_effects=True, singletons=False
    ).fit(cov_type="clustered", cluster_entity=True),
    "PooledOLS, by time": lambda d, y, x: lm.PooledOLS(panel(d)[y], panel(d)[[x, "z"]]).fit(
        cov_type="clustered", cluster_time=True
    ),
    "RandomEffects": lambda d, y, x: lm.RandomEffects(panel(d)[y], panel(d)[[x, "z"]]).fit(),
    "AbsorbingLS": lambda d, y, x: lm.AbsorbingLS(
        d[y], d[[x, "z"]], absorb=d[["firm"]].astype("category")
    ).fit(),
    "IV2SLS": lambda d, y, x: lm.IV2SLS(d[y], d[[x]], d.z, d.w).fit(),
}
# The libraries whose fits keep no rows are passed those that they used.
WITH_ROWS = {
    "sklearn": lambda d, y, x: (
        LinearRegression().fit(d[[x, "z"]].values, d[y]),
        d[[x, "z"]].values,
        d[y],
    ),
    "glum": lambda d, y, x: (
        GeneralizedLinearRegressor(formula=f"`{y}` ~ `{x}` + z").fit(d),
        d[[x, "z"]],
        d[y],
    ),
}


def with_gaps(d):
    return d.assign(q=d.q.mask(d.index.isin([3, 100])))


def sort_in_place(d):
    d.sort_values("z", inplace=True)


def sort_and_renumber(d):
    d.sort_values("z", inplace=True, ignore_index=True)


def overwrite(d):
    d["x"] = np.exp(d.x)


# The frame that is fitted, the clean frame that it stands for, the names, and what happens next.
VARIANTS = {
    "missing values": (with_gaps, lambda d: with_gaps(d).dropna(), "q", "x", None),
    "repeated labels": (
        lambda d: with_gaps(d).set_axis(d.firm.values),
        lambda d: with_gaps(d).dropna(),
        "q",
        "x",
        None,
    ),
    "singletons": (lambda d: d.drop(index=range(1, 6)), None, "q", "x", None),
    "a subset": (
        lambda d: d[d.w > -1],
        lambda d: d[d.w > -1].reset_index(drop=True),
        "q",
        "x",
        None,
    ),
    "sorted since": (pd.DataFrame.copy, None, "q", "x", sort_in_place),
    "renumbered since": (pd.DataFrame.copy, None, "q", "x", sort_and_renumber),
    "changed since": (pd.DataFrame.copy, None, "q", "x", overwrite),
    "dotted names": (
        lambda d: d.rename(columns={"q": "q.1", "x": "log.x"}),
        pd.DataFrame.copy,
        "q.1",
        "log.x",
        None,
    ),
    "integer names": (lambda d: d.rename(columns={"q": 0, "x": 1}), pd.DataFrame.copy, 0, 1, None),
    "large units": (lambda d: d.assign(x=d.x * 1e6), pd.DataFrame.copy, "q", "x", None),
}


@pytest.mark.parametrize(("library", "variant"), list(product([*FITS, *WITH_ROWS], VARIANTS)))
def test_every_library_with_every_mishap(library, variant):
    messy, clean, y, x, afterwards = VARIANTS[variant]
    d = table().assign(z=lambda d: d.z + d.w)

    def fit(frame, *names):
        if library in FITS:
            return (FITS[library](frame, *names),)
        return WITH_ROWS[library](frame.dropna(), *names)

    expected = read(*fit((clean or messy)(d).reset_index(drop=True), "q", "x"))
    try:
        fitted = fit(frame := messy(d), y, x)
    except Exception as error:
        assert variant in ("integer names", "repeated labels") or library == "phreg", error
        return  # the library itself cannot fit it
    if afterwards:
        afterwards(frame)
    try:
        found = read(*fitted)
    except ValueError as error:
        assert afterwards and "changed since it was fitted" in str(error)
    else:
        assert_same(found, expected)


def test_a_subset_checked_with_the_whole_frame():
    d = table()
    fit = smf.ols("q ~ x + z", d, subset=d.w > 0).fit()
    assert_same(read(fit, d[["x", "z"]], d.q), read(fit))


def test_the_outcome_is_never_searched():
    d = panel(table().assign(Y=lambda d: np.exp(d.y)))
    fit = lm.PanelOLS.from_formula("np.log(Y) ~ 1 + x + I(z ** 2) + EntityEffects", d).fit()
    report = cs(fit, d[["Y", "x", "z"]], np.log(d.Y))
    assert [column.feature.name for column in report._subject.table.columns][:2] == ["x", "z"]


def test_effects_alone():
    report = cs(pf.feols("y ~ 1 | firm", d := table()), d[["x", "z"]], d.y)
    assert report.findings[0].description == "x is left out"


@pytest.mark.parametrize(
    ("fixest", "plain"),
    [
        ("x + i(year, ref=2)", "x + C(year)"),
        ("x + i(g)", "x + C(g)"),
        ("i(g, x)", "C(g):x"),
        ("x + i(g, z, ref='a')", "x + I(z * (g == 'b')) + I(z * (g == 'c'))"),
    ],
)
def test_pyfixests_interactions(fixest, plain):
    d = with_gaps(table())
    first, second = (pf.feols(f"q ~ {right} | firm", d) for right in (fixest, plain))
    assert_same(read(first), read(second))
    assert cs(first).pvalue == cs(second).pvalue


def test_a_lag_in_pyfixest():
    d = table()
    lagged = read(pf.feols("q ~ x + lag(z) | firm", d))
    assert lagged[:2] == read(pf.feols("q ~ x + l | firm", d.assign(l=d.z.shift())))[:2]


def test_a_covariance_that_cannot_be_read_is_refused():
    fit = smf.ols("q ~ x", d := table()).fit()
    fit._results.cov_type = "spatial"
    with pytest.raises(ValueError, match="cov_type='spatial'.*groups="):
        cs(fit)
    assert cs(fit, groups=d.firm).rejected


def test_clusters_from_another_frame():
    d = table()
    fit = pf.feols("q ~ x", d[["q", "x"]]).vcov({"CRV1": "firm"}, data=d)
    assert_same(read(fit), read(pf.feols("q ~ x", d, vcov={"CRV1": "firm"})))
    assert cs(fit).repair().estimator_._is_clustered


def test_a_panels_own_clusters(seeds):
    def pvalue(seed):
        rng, year = np.random.default_rng(seed), np.arange(1000) % 50
        x, e = rng.standard_normal((2, 1000)) + rng.standard_normal((2, 50))[:, year]
        d = panel(pd.DataFrame({"x": x, "y": x + e, "firm": np.arange(1000) // 50, "year": year}))
        fit = lm.PanelOLS(d.y, d[["x"]], entity_effects=True)
        test = gof.OmnibusTest(fit.fit(cov_type="clustered", cluster_time=True), **QUICK)
        return test.fit(d[["x"]], d.y).pvalue_

    assert_not_liberal([pvalue(seed) for seed in seeds])


def test_a_true_gravity_model(seeds):
    def pvalue(seed):
        d = gravity(np.random.default_rng(seed))
        return (
            gof.OmnibusTest(pf.fepois("y ~ x | ex^yr + im^yr", d), **QUICK)
            .fit(d[["x"]], d.y)
            .pvalue_
        )

    assert_not_liberal([pvalue(seed) for seed in seeds])


@pytest.mark.parametrize("outcome", ["y", "q"])
def test_instruments_give_our_own_two_stage_statistic(outcome):
    d = table().assign(z=lambda d: d.w + d.e + d.z)
    own = gof.models.IVRegression(endogenous=["z"], instruments=["w"])
    X, y = d[["x", "z", "w"]], d[outcome] + d.z
    expected = gof.ICMChiSquareTest(own, random_state=0).fit(X, y).statistic_
    d = d.assign(o=y)
    for fit in (
        lm.IV2SLS.from_formula("o ~ 1 + x + [z ~ w]", d).fit(),
        pf.feols("o ~ x | z ~ w", d),
    ):
        assert gof.ICMChiSquareTest(fit, random_state=0).fit(X, y).statistic_ == pytest.approx(
            expected
        )
        assert cs(fit).rejected == (outcome == "q")
    assert cs(pf.feols("o ~ x | firm | z ~ w", d)).rejected == (outcome == "q")


def test_a_repair_keeps_the_rest_of_the_model():
    d = table()
    terms = DeterministicProcess(d.index, constant=True, order=1, seasonal=True, period=4)
    fit = AutoReg(d.q, 1, trend="n", deterministic=terms, exog=d.x).fit()
    repaired = cs(fit).repair().estimator_
    assert set(fit.params.index) < set(repaired.params.index)
    repaired = cs(pf.feols("q ~ x", d, drop_intercept=True)).repair().estimator_
    assert "Intercept" not in repaired.coef()


def test_a_repair_refuses_a_model_that_it_cannot_fit_again():
    fit = smf.ols("q ~ x + z", table()).fit_regularized(alpha=0.5, L1_wt=0.0)
    with pytest.raises(ValueError, match="does not give the same"):
        cs(fit).repair()


def test_a_repair_in_very_large_units_has_the_loss_that_it_states():
    d = table().assign(rev=lambda d: 1e7 + 4e7 * d.x.rank(pct=True))
    d["y"] = (d.rev / 1e7) ** 2 + d.z + d.e
    repair = cs(smf.ols("y ~ rev + z", d).fit()).repair()
    assert np.mean(repair.estimator_.resid**2) == pytest.approx(repair.path_[-1].loss, rel=1e-3)
    assert repair.path_[-1].loss < 1.1 * d.e.var()


def test_the_control_is_the_first_category():
    d = table()
    arm = pd.Categorical(np.where(d.w > 0, "drug", "placebo"), ["placebo", "drug"], ordered=True)
    effect = gof.ipw_effect(None, d[["x"]], pd.Series(arm), 5 * (d.w > 0) + d.e)
    assert effect.control == "placebo" and effect.estimate > 4


def insured(seed, family, n=400):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.standard_normal(n), "years": rng.lognormal(0, 1, n)})
    mean = np.exp(d.x / 2)
    if family == "poisson":
        return d.assign(y=rng.poisson(mean * d.years) / d.years)
    return d.assign(y=rng.gamma(rng.poisson(d.years * mean**0.5), mean**0.5) / d.years)


@pytest.mark.parametrize(
    "family", first_is_quick(sm.families.Poisson(), sm.families.Tweedie(var_power=1.5))
)
def test_variance_weights(family, seeds):
    def pvalue(seed):
        d = insured(seed, type(family).__name__.lower())
        fit = smf.glm("y ~ x", d, family=family, var_weights=d.years).fit()
        return (
            gof.DistributionTest(fit, n_bootstrap=59, random_state=seed).fit(d[["x"]], d.y).pvalue_
        )

    assert_not_liberal([pvalue(seed) for seed in seeds])


def test_variance_weights_for_a_model_that_does_not_keep_them():
    d, model = insured(0, "tweedie", 1000), TweedieRegressor(power=1.5, alpha=0)
    assert not gof.check_distribution(model, d[["x"]], d.y, var_weight=d.years, **QUICK).rejected
    assert gof.check_distribution(model, d[["x", "years"]], d.y, **QUICK).rejected


def spells(d, end):
    time = 10 * np.random.default_rng(len(d)).exponential(np.exp(-d.x / 2))
    return np.rec.fromarrays([time < end, time.clip(max=end)], names="event,time")


def test_curves_are_judged_only_as_far_as_they_go():
    old, new = table(1)[:200], table(2)
    forest = RandomSurvivalForest(10, max_depth=2, random_state=0).fit(old[["x"]], spells(old, 5))
    model = open_model(forest, new[["x"]], spells(new, 30), Settings())
    assert model.horizons.max() <= 5


def test_inputs_that_once_crashed():
    d = table()
    alone = d.drop(index=range(1, 6))
    own = panel(alone)
    cut = pd.cut(d.q, [-9, 0, 1, 99])
    reports = [
        cs(AutoReg(d.q, 1, exog=d.x).fit()),
        cs(lm.AbsorbingLS(d.q, d[["x"]]).fit()),
        cs(FITS["PanelOLS"](alone, "q", "x"), own[["x", "z"]], own.q),
        cs(OrderedModel(cut, d[["x"]]).fit(method="bfgs", disp=0)),
        cs(smf.phreg("np.exp(-q) ~ x", d).fit_regularized(alpha=0.01)),
    ]
    assert [report.findings[0].features for report in reports] == [("x",)] * len(reports)
    cox, y = CoxPHSurvivalAnalysis(), spells(d, 20)
    wrapped = as_concordance_index_ipcw_scorer(cox)
    assert cs(wrapped, d[["x"]], y).pvalue == cs(cox, d[["x"]], y).pvalue
    for empty in (d[:0], np.empty((0, 2))):
        with pytest.raises(ValueError, match="no rows|0 sample"):
            cs(None, empty, [])
    with pytest.raises(ValueError, match="'x' reaches.*Change its units"):
        cs(None, d[["x"]] * 1e200, d.q)


def test_words_that_were_false():
    d = table()
    trees = HistGradientBoostingRegressor(max_iter=3).fit(d[["x"]], d.q)
    assert "held-out" not in str(cs(trees, d[["x"]], d.q))
    rng = np.random.default_rng(0)
    bulk = -(rng.exponential(size=3000) ** 0.7)  # to the left, and then a few far to the right
    y = np.append(bulk, [9.0] * 6)
    words = [
        f.description
        for f in gof.check_distribution(None, rng.random((3006, 1)), y, **QUICK).findings
    ]
    assert "leans left" in words[0]


def test_a_finding_names_its_class():
    d = table()
    y = np.where(d.x**2 + d.e / 2 > 1.5, "far", np.where(d.z > 0, "up", "down"))
    assert "for the class far" in cs(None, d[["x", "w"]], y).findings[0].description


def test_lifelines():
    lifelines = pytest.importorskip("lifelines", reason="lifelines needs pandas below 3")
    d = table()[["x", "z", "event"]].assign(time=lambda d: np.exp(-table().q))
    expected = cs(lifelines.CoxPHFitter().fit(d, "time", "event"), d).pvalue
    for names in ({"event": 0}, {"time": 0}):
        own, columns = d.rename(columns=names), [names.get(k, k) for k in ("time", "event")]
        assert cs(lifelines.CoxPHFitter().fit(own, *columns), own).pvalue == expected
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert cs(lifelines.AalenAdditiveFitter().fit(d, "time", "event"), d).rejected
