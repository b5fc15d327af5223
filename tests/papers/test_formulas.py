"""Each statistic beside the literal formula."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import chi2, norm
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics.pairwise import rbf_kernel

import sklearn_gof as gof
from sklearn_gof import models
from sklearn_gof.core.dependence import MultiplierDraws
from sklearn_gof.core.kernels import KERNELS
from tests.data import simulated
from tests.reference import formulas

pytestmark = pytest.mark.filterwarnings("ignore:There are only")  # the formulas need small samples
PAPER = dict(standardize=False, n_bootstrap=9)


def multinomial(n=45):
    X, y = simulated("multiclass", n, d=2)
    q = models.LogitRegression().fit(X, y).predict_proba(X)
    return X, y, q, np.eye(3)[y] - q, formulas.multinomial_scores(X, q)


@pytest.mark.parametrize("option", [None, "frequency", {0: 0, 2: 3}])
@pytest.mark.parametrize("conditioning", ["features", "index"])
@pytest.mark.filterwarnings("ignore:The residuals are so skewed")
def test_double_projection(conditioning, option):
    X, y, q, e, G = multinomial(36)
    weights = {"None": None, "frequency": list(np.bincount(y) / 36)}.get(str(option), [0, 1, 3])
    K = formulas.angle_kernel(X if conditioning == "features" else np.log(q[:, 1:] / q[:, :1]))
    test = gof.DoubleProjectionGPSTest(
        conditioning=conditioning, level_weights=option, **PAPER
    ).fit(X, y)
    assert test.statistic_ == pytest.approx(
        formulas.quadratic_statistic(e, G, K, weights), rel=1e-6
    )
    assert_allclose(test.residuals_, e, atol=1e-12)
    assert_allclose(test.scores_, G, atol=1e-12)


def test_an_ordered_model_has_one_index():
    X, y = simulated("ordered", 36)
    test = gof.DoubleProjectionGPSTest(
        models.OrdinalRegression(), conditioning="index", **PAPER
    ).fit(X, y)
    K = formulas.angle_kernel(X @ test.estimator_.coef_[:, None])
    assert test.statistic_ == pytest.approx(
        formulas.quadratic_statistic(test.residuals_, test.scores_, K)
    )


@pytest.mark.parametrize("project", [True, False])
@pytest.mark.parametrize(
    ("form", "weight"), [("joint", "indicator"), *(("marginal", w) for w in formulas.WEIGHTS)]
)
def test_propensity_score(form, weight, project):
    X, y, q, e, G = multinomial()
    processes = [
        formulas.score_process(
            formulas.projected(e[:, t], G[:, t]) if project else e[:, t],
            q[:, 1:] if form == "joint" else q[:, t],
            weight,
        )
        for t in (1, 2)
    ]
    test = gof.PropensityScoreTest(
        multiclass=form, weight=weight, project=project, level_weights={0: 0}, n_bootstrap=9
    )
    assert test.fit(X, y).statistic_ == pytest.approx(np.square(processes).sum() / len(y), rel=1e-5)
    assert test.set_params(functional="ks").fit(X, y).statistic_ == pytest.approx(
        np.abs(processes).max(), rel=1e-5
    )


@pytest.mark.parametrize("bootstrap", ["multiplier", "refit"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_projected_icm(kernel, bootstrap):
    X, y = simulated("continuous", 30)
    e, K = sm.OLS(y, sm.add_constant(X)).fit().resid, formulas.kernel(kernel, X, 2.0)
    test = gof.ProjectedICMTest(kernel=kernel, bandwidth=2.0, bootstrap=bootstrap, **PAPER).fit(
        X, y
    )
    assert test.statistic_ == pytest.approx(e @ K @ e / 30, rel=1e-6)


def test_refitting_least_squares_is_projecting():
    X, y = simulated("continuous")
    tests = (
        gof.ProjectedICMTest(bootstrap=b, n_bootstrap=40, random_state=0)
        for b in ("multiplier", "refit")
    )
    assert_allclose(*(test.fit(X, y).null_distribution_ for test in tests))


def test_the_median_bandwidth_and_a_callable_kernel():
    X, y = simulated("continuous", 62)
    gamma = 1 / np.median(-formulas.kernel("euclidean", X)[np.triu_indices(62, 1)]) ** 2
    own = gof.ProjectedICMTest(kernel=lambda A, B: rbf_kernel(A, B, gamma), **PAPER)
    assert own.fit(X, y).statistic_ == pytest.approx(
        gof.ProjectedICMTest(**PAPER).fit(X, y).statistic_
    )


def test_mean_and_variance():
    X, y = simulated("count", 50)
    test = gof.ProjectedICMTest(
        PoissonRegressor(alpha=0), moments="mean_variance", bandwidth=1.0, **PAPER
    ).fit(X, y)
    mean, K = test.predict(X), formulas.kernel("gaussian", X)
    e, G = y - mean, mean[:, None] * sm.add_constant(X)
    both = np.column_stack([e, e**2 - np.mean(e**2 / mean) * mean])
    assert test.statistic_ == pytest.approx(
        formulas.quadratic_statistic(both, np.stack([G, G], axis=1), K)
    )
    assert_allclose(test.compute_scores(X), test.scores_)


@pytest.mark.parametrize("n_assistants", [1, 3])
@pytest.mark.parametrize("gamma", [0, 3])
@pytest.mark.parametrize("kernel", ["euclidean", "gaussian"])
def test_chi_square_with_instruments(kernel, gamma, n_assistants):
    X, y = gof.datasets.make_icm_regression(2, 80, gamma=gamma, random_state=0)

    def h(Z):
        return np.column_stack([np.exp(Z.sum(axis=1) / np.sqrt(5)), Z[:, :2] ** 2])[
            :, :n_assistants
        ]

    test = gof.ICMChiSquareTest(
        models.IVRegression([0], [5]), kernel=kernel, bandwidth=1.0, standardize=False
    )
    test.set_params(assistant=h if n_assistants > 1 else None).fit(X, y)
    G, W, Z = sm.add_constant(X[:, :5]), sm.add_constant(X[:, 1:]), X[:, 1:]
    U = y - G @ np.linalg.solve(W.T @ G, W.T @ y)
    expected = formulas.icm_chi_square(U, G, W, formulas.kernel(kernel, Z), h(Z))
    assert test.statistic_ == pytest.approx(expected, rel=1e-6)
    assert test.pvalue_ == pytest.approx(chi2.sf(expected, test.df_), rel=1e-4)
    assert test.df_ <= n_assistants


def test_chi_square_for_a_logit_is_standardised():
    X, y = simulated("binary", 80)
    test = gof.ICMChiSquareTest().fit(X, y)
    Z, q, W = (X - X.mean(axis=0)) / X.std(axis=0), test.predict_proba(X)[:, 1], sm.add_constant(X)
    h, unit = np.exp(Z.sum(axis=1, keepdims=True) / np.sqrt(3)), np.std(y - q)
    G = (q * (1 - q))[:, None] * W
    expected = formulas.icm_chi_square(
        (y - q) / unit, G, W, formulas.kernel("euclidean", Z), 2 * h / h.std()
    )
    assert test.statistic_ == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("zero_mean", [False, True])
@pytest.mark.parametrize("kernel", ["euclidean", "gaussian"])
def test_mean_independence(kernel, zero_mean):
    Z, u = gof.datasets.make_mean_independence(9, 70, gamma=0.3, random_state=0)
    result = gof.mean_independence_test(
        u, Z[:, 0], zero_mean=zero_mean, kernel=kernel, bandwidth=1.0, standardize=False
    )
    ones, K = np.ones((70, 1)), formulas.kernel(kernel, Z)
    expected = formulas.icm_chi_square(
        u - u.mean(), ones, ones, K, np.exp(Z), u if zero_mean else None
    )
    assert result.statistic == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("project", [True, False])
@pytest.mark.parametrize(("gradient", "columns"), [(True, [0, 1, 2]), (False, [0]), ([1], [0, 2])])
@pytest.mark.parametrize("kernel", ["projection", "gaussian", "laplace"])
def test_quantile_statistic_and_draws(kernel, gradient, columns, project):
    X, y = gof.datasets.make_quantile_regression(7, 27, random_state=0)
    test = gof.QuantileCvMTest(
        quantile_range=(0.3, 0.7),
        quantile_step=0.02,
        kernel=kernel,
        gradient=gradient,
        project=project,
        **PAPER,
    ).fit(X, y)
    fitted, levels, D = test.predict(X), test.quantiles_, sm.add_constant(X)
    scale = np.subtract(*np.percentile(y - fitted[:, 10], [75, 25])) / 1.349
    density = formulas.quantile_density(fitted, levels, scale * 27**-0.2)
    arguments = (
        test.estimator_.rank_scores_ - (1 - levels),
        density,
        D,
        D[:, columns],
        formulas.kernel(kernel, X),
    )
    for name, size in (("frobenius", np.trace), ("spectral", lambda M: np.linalg.eigvalsh(M)[-1])):
        test.set_params(norm=name).fit(X, y)
        draws = MultiplierDraws(np.ones((1, 27)), np.arange(27), test._seed, "mammen")
        V = draws.by_draw(slice(4, 5))[0, 0]
        expected = [size(formulas.quantile_matrix(*arguments, v, project)) for v in (None, V)]
        assert_allclose([test.statistic_, test.null_distribution_[4]], expected, rtol=1e-5)


def test_shaikh():
    X, y = simulated("binary", 80)
    test = gof.ShaikhKernelTest(c=0.1).fit(X, y)
    expected = formulas.shaikh(test.residuals_, test.predict_proba(X)[:, 1], 0.1 * 80**-0.125)
    assert (test.statistic_, test.pvalue_) == pytest.approx((expected, norm.sf(expected)), rel=1e-6)
    assert test.set_params(method="sketch").fit(X, y).statistic_ == pytest.approx(
        expected, abs=0.02
    )


@pytest.mark.parametrize(
    ("kind", "model", "df"),
    [("binary", None, 8), ("multiclass", None, 16), ("ordered", models.OrdinalRegression(), 17)],
)
def test_hosmer_lemeshow(kind, model, df):
    X, y = simulated(kind, 300)
    test = gof.HosmerLemeshowTest(model).fit(X, y)
    q = test.predict_proba(X)
    expected = formulas.hosmer_lemeshow(y, q, q @ [0, 1, 2] if model else 1 - q[:, 0], 10)
    assert (test.statistic_, test.df_, test.pvalue_) == pytest.approx(
        (expected, df, chi2.sf(expected, df)), rel=1e-6
    )


def test_hosmer_lemeshow_keeps_ties_together():
    X, y = simulated("binary", 300)
    X = np.sign(X[:, :2])
    counts = gof.HosmerLemeshowTest().fit(X, y).observed_.sum(axis=1)
    assert sorted(counts) == sorted(np.unique(X, axis=0, return_counts=True)[1])


def weighted_mean_equations(X, d, values, on_treated=False):
    """The logit's scores, stacked on the equations of the two classes' weighted means."""
    D, p, m = sm.add_constant(X), X.shape[1] + 1, values.shape[1]

    def equations(theta):
        q = expit(D @ theta[:p])[:, None]
        target, t = q if on_treated else 1, d[:, None]
        return np.hstack(
            [
                D * (t - q),
                t * target / q * (values - theta[p : p + m]),
                (1 - t) * target / (1 - q) * (values - theta[p + m :]),
            ]
        )

    beta = sm.Logit(d, D).fit(disp=0).params
    q = expit(D @ beta)
    means = [
        np.average(values, 0, w * (q if on_treated else 1)) for w in (d / q, (1 - d) / (1 - q))
    ]
    contrast = np.hstack([np.zeros((m, p)), np.eye(m), -np.eye(m)])
    return means[0] - means[1], contrast @ formulas.sandwich(
        equations, np.concatenate([beta, *means])
    ) @ contrast.T


def test_covariate_balance():
    X, d = simulated("binary")
    differences, covariance = weighted_mean_equations(X, d, X)
    assert gof.CovariateBalanceTest().fit(X, d).statistic_ == pytest.approx(
        differences @ np.linalg.solve(covariance, differences), rel=1e-5
    )
    largest = np.abs(differences / np.sqrt(np.diag(covariance))).max()
    test = gof.CovariateBalanceTest(statistic="max_t").fit(X, d)
    assert (test.statistic_, test.pvalue_) == pytest.approx(
        (largest, min(1, 6 * norm.sf(largest))), rel=1e-5
    )
    q = test.predict_proba(X)
    assert test.set_params(trim=0.2).fit(X, d).n_trimmed_ == np.sum(q.min(axis=1) < 0.2) > 0


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_ipw_effect(estimand):
    X, d, y = gof.datasets.make_propensity_score(1, 300, return_outcome=True, random_state=0)
    (estimate,), ((variance,),) = weighted_mean_equations(X, d, y[:, None], estimand == "att")
    effect = gof.ipw_effect(None, X, d, y, estimand=estimand)
    assert (effect.estimate, effect.standard_error**2) == pytest.approx(
        (estimate, variance), rel=1e-5
    )
