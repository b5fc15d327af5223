"""statsmodels results, as people fit them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import sklearn_gof as gof
from sklearn_gof import SpecificationWarning, models
from tests.data import assert_not_liberal

B, POISSON = sm.families.Binomial, sm.families.Poisson()
QUICK = dict(n_bootstrap=199, random_state=0)


def frame(seed=0, n=400, curve=0.0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(
        {"x": rng.normal(size=n), "z": rng.normal(size=n), "years": rng.uniform(0.2, 3, n)}
    )
    index = 0.3 + 0.6 * d.x + curve * (d.x**2 - 1)
    k = rng.binomial(8, expit(index))
    return d.assign(
        y=index + rng.normal(size=n),
        w=lambda d: np.exp(d.y + 4),
        t=rng.random(n) < expit(index),
        k=k,
        f=8 - k,
        claims=rng.poisson(d.years * np.exp(index)),
        spread=rng.poisson(rng.gamma(2, np.exp(index) / 2)),
        zeros=rng.poisson(np.exp(index + 1)) * (rng.random(n) < 0.7),
        firm=np.arange(n) // 4,
    )


d = frame()
X = d[["x", "z"]]


def cs(*arguments, **options):
    return gof.check_specification(*arguments, **QUICK, **options)


def statistic(model, X, y, test=gof.ProjectedICMTest, **metadata):
    return test(model, n_bootstrap=9).fit(X, y, **metadata).statistic_


@pytest.mark.parametrize(
    "link", [sm.families.links.Logit(), sm.families.links.Probit()], ids=["logit", "probit"]
)
@pytest.mark.parametrize(
    "labels",
    [
        d.t,
        d.t.map({True: "yes", False: "no"}),
        pd.Categorical(d.t.map({True: "b", False: "a"}), ["b", "a"]),
    ],
    ids=["bool", "text", "category"],
)
def test_any_coding_of_a_binary_outcome(labels, link):
    data, family = d.assign(t=labels, one=d.t * 1), sm.families.Binomial(link)
    # Of a formula's levels statsmodels models the first, so its offset may have the other sign.
    sign = 1 if pd.Categorical(labels).codes[d.t.argmax()] == 0 else -1
    coded = smf.glm("t ~ x + z", data, family=family, offset=sign * d.years / 9).fit()
    plain = smf.glm("one ~ x + z", data, family=family, offset=d.years / 9).fit()
    expected = statistic(plain, X, d.t * 1, gof.PropensityScoreTest)
    for y in (data.t, d.t * 1):
        assert statistic(coded, X, y, gof.PropensityScoreTest) == pytest.approx(expected)
    assert cs(coded).pvalue == cs(plain).pvalue
    effects = [
        gof.ipw_effect(m, X, t, d.y + 2 * d.t).estimate
        for m, t in ((coded, data.t), (plain, d.t * 1))
    ]
    control_is_first = pd.Categorical(labels).codes[d.t.argmin()] == 0
    assert effects[0] * (1 if control_is_first else -1) == pytest.approx(effects[1])
    assert effects[1] == pytest.approx(2, abs=0.3)


def test_a_transformed_outcome_is_tested_on_the_formulas_scale():
    result, new = smf.ols("np.log(w) ~ x + z", d).fit(), frame(1)
    for rows in (d, new):
        expected = statistic(None, rows[["x", "z"]], rows.y)
        for table in (rows[["x", "z"]], rows[["x", "z", "w"]]):
            for y in (rows.w, np.log(rows.w)):
                assert statistic(result, table, y) == pytest.approx(expected)
    assert "np.log(w)" in cs(result).null_hypothesis
    with pytest.warns(SpecificationWarning, match="another scale"):
        arrays = statistic(sm.OLS(np.log(d.w), sm.add_constant(X)).fit(), X, d.w)
    assert arrays == pytest.approx(statistic(None, X, d.y))
    with pytest.raises(ValueError, match="not in the order"):
        cs(result, X, d.w.to_numpy()[::-1])


def test_successes_out_of_trials():
    long = X.loc[X.index.repeat(8)], (np.arange(8) < d.k.to_numpy()[:, None]).ravel()
    expected = statistic(None, *long)
    counts = smf.glm("k + f ~ x + z", d, family=B()).fit()
    shares = smf.glm("I(k / 8) ~ x + z", d, family=B(), var_weights=np.full(400, 8)).fit()
    for result, y in ((counts, d.k), (counts, d[["k", "f"]]), (counts, d.k / 8), (shares, d.k / 8)):
        assert statistic(result, X, y) == pytest.approx(expected, rel=1e-5)
    new = frame(1)
    assert cs(counts, new[["x", "z", "k", "f"]], new.k).misfit < 0.05
    with pytest.raises(ValueError, match="two columns"):
        cs(counts, new[["x", "z"]], new.k)


def test_the_outcomes_columns_are_not_conditioned_on():
    result = smf.ols("y ~ x + z", d).fit()
    given = cs(result, d[["y", "x", "z", "w"]], d.y)
    assert given.pvalue == cs(result).pvalue == cs(None, X, d.y).pvalue
    assert not any({"y", "w"} & set(finding.features) for finding in given.findings)


def test_frequency_weights_are_the_expanded_rows():
    rows = frame(n=3000, curve=0.8).assign(x=lambda d: d.x.round(), t=lambda d: d.t * 1)[["x", "t"]]
    cells = rows.value_counts().reset_index()
    result = smf.glm("t ~ x", cells, family=B(), freq_weights=cells["count"]).fit()
    assert cs(result).pvalue == cs(result, cells, cells.t).pvalue == 0.005
    assert statistic(result, cells, cells.t) == pytest.approx(statistic(None, rows[["x"]], rows.t))
    with pytest.raises(ValueError, match="freq_weight="):
        cs(result, rows[["x"]], rows.t)


def test_dropped_rows_are_counted():
    gaps = d.assign(x=d.x.where(d.index % 10 > 0), y=d.y.where(d.index != 5))
    result, kept = smf.ols("y ~ x + z", gaps).fit(), gaps.dropna()
    for data in ((), (gaps[["x", "z"]], gaps.y)):
        with pytest.warns(SpecificationWarning, match="41 row"):
            report = cs(result, *data)
        assert report.result.n_samples == 359
        assert report.pvalue == cs(None, kept[["x", "z"]], kept.y).pvalue


FITS = {
    "GLM (Poisson)": lambda d: smf.glm("claims ~ x", d, family=POISSON, exposure=d.years).fit(),
    "Poisson": lambda d: smf.poisson("claims ~ x", d, offset=np.log(d.years)).fit(disp=0),
    "NegativeBinomial": lambda d: smf.negativebinomial("spread ~ x", d).fit(disp=0),
    "GeneralizedPoisson": lambda d: sm.GeneralizedPoisson.from_formula("spread ~ x", d).fit(disp=0),
    "ZeroInflatedPoisson": lambda d: sm.ZeroInflatedPoisson.from_formula(
        "zeros ~ x", d, exog_infl=sm.add_constant(d[["z"]])
    ).fit(disp=0, maxiter=200),
    "QuantReg": lambda d: smf.quantreg("y ~ x", d).fit(q=0.3),
    "RLM": lambda d: smf.rlm("y ~ x", d, M=sm.robust.norms.TukeyBiweight()).fit(),
    "GEE (Poisson)": lambda d: smf.gee(
        "claims ~ x", "firm", d, family=POISSON, exposure=d.years
    ).fit(),
    "WLS": lambda d: smf.wls("y ~ x", d, weights=d.years).fit(),
}


@pytest.mark.parametrize("name", FITS)
def test_each_model_passes_when_true_and_fails_for_a_square(name):
    assert_not_liberal([cs(FITS[name](frame(seed))).pvalue for seed in range(10)])
    report = cs(FITS[name](frame(n=1000, curve=-0.4)))
    assert report.findings[0].features == ("x",)
    assert f"check of {name} on" in str(report)


def test_what_a_result_carries_follows_its_rows():
    result, new = FITS["GEE (Poisson)"](d), frame(1)
    shuffled = d.sample(frac=1, random_state=0)
    assert statistic(result, shuffled[["x"]], shuffled.claims) == pytest.approx(
        statistic(result, d[["x"]], d.claims)
    )
    clustered = smf.ols("y ~ x + z", d).fit(cov_type="cluster", cov_kwds={"groups": d.firm})
    assert cs(clustered).pvalue == cs(None, X, d.y, groups=d.firm).pvalue
    with pytest.raises(ValueError, match="offset="):
        cs(result, new[["x"]], new.claims)
    with pytest.raises(ValueError, match="as its log"):
        cs(result, d[["x"]], d.claims, offset=d.years)


def test_multinomial_labels():
    data = d.assign(c=pd.cut(d.y, 3, labels=["mid", "low", "high"]).astype(str))
    result = sm.MNLogit(data.c, sm.add_constant(X)).fit(disp=0)
    assert statistic(result, X, data.c) == pytest.approx(
        statistic(models.LogitRegression(), X, data.c), rel=1e-5
    )


def test_refusals_name_the_cause():
    stripped = smf.ols("y ~ x", d).fit()
    stripped.remove_data()
    for model, message in (
        (stripped, "remove_data"),
        (smf.ols("y ~ x", d), "not fitted"),
        (smf.gls("y ~ x", d).fit(), "GLS is not supported"),
    ):
        with pytest.raises(ValueError, match=message):
            cs(model, X, d.y)
    with pytest.raises(ValueError, match="Pass X and y"):
        cs(models.LeastSquares().fit(X, d.y))
