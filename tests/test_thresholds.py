"""Where the size of the input picks the computation, both sides are run on one input."""

from pkgutil import resolve_name

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import (
    GammaRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)

import sklearn_gof as gof
from sklearn_gof import models
from tests.data import assert_alike, assert_not_liberal, assert_uniform, autoregressive, simulated

NEVER = 10**12
LONG_OR_NOT = [lambda sizes: True, lambda sizes: False]


def named(value):
    return value if isinstance(value, str) else ""


def on_both_sides(monkeypatch, name, values, run):
    owner, _, attribute = f"sklearn_gof.{name}".rpartition(".")
    for value in values:
        monkeypatch.setattr(resolve_name(owner), attribute, value)
        yield run()


def pvalue(test, kind, n, curve, *, counts=False, **options):
    """Of a model that is slightly wrong, so that the p-value can move either way."""
    X, y = simulated(kind, n, curve=curve)
    weights = {"freq_weight": 1 + np.arange(n) % 3} if counts else {}
    return lambda: test(**options).fit(X, y, **weights).pvalue_


def omnibus(kind, n, curve, **options):
    return pvalue(gof.OmnibusTest, kind, n, curve, n_bootstrap=1999, random_state=0, **options)


def counted_cells():
    X, y = simulated("binary", 1800, curve=0.05)
    cells, counts = np.unique(np.column_stack([X.round(), y]), axis=0, return_counts=True)
    test = gof.OmnibusTest(n_bootstrap=1999, random_state=0)
    return test.fit(cells[:, :-1], cells[:, -1], freq_weight=counts).pvalue_


def with_effects():
    (X, y), level = simulated("continuous", 1500, curve=0.05), np.arange(1500) % 120
    X, y = np.hstack([X, np.eye(120)[level, 1:]]), y + np.sin(level)
    test = gof.OmnibusTest(LinearRegression(), covariates=[0, 1, 2], random_state=0)
    return test.fit(X, y).pvalue_


def audit():
    X, y = simulated("continuous", 2500, curve=0.05)
    return gof.check_predictions(0.3 + X @ [0.8, -0.5, 0], X, y, random_state=0).pvalue


def poisson(n):
    options = {"estimator": PoissonRegressor(alpha=0), "random_state": 0}
    return pvalue(gof.DistributionTest, "count", n, 0.15, **options)


def gamma():
    options = {"estimator": GammaRegressor(alpha=0), "random_state": 0}
    return pvalue(gof.DistributionTest, "positive", 2000, 0.15, **options)


def uneven():
    X, y = simulated("continuous", 3000, curve=0.03)
    y += np.exp(X[:, 2] / 2) * np.random.default_rng(1).standard_normal(len(y))
    return gof.OmnibusTest(random_state=0).fit(X, y).pvalue_


def uneven_quantiles(spread=0.7, curve=0.0, seed=1):
    rng = np.random.default_rng(seed)
    size, other, noise = rng.lognormal(0, spread, 300), *rng.standard_normal((2, 300))
    test = gof.QuantileCvMTest(quantile_step=0.08, random_state=0)
    y = size * (1 + 0.2 * noise) + curve * other**2
    return test.fit(np.column_stack([size, other]), y).pvalue_


def proportional(spread=3.0, largest=None, curve=0.003, seed=1, **options):
    """Noise in proportion to a lognormal column, which may be cut at a multiple of its median."""
    rng = np.random.default_rng(seed)
    size, other, noise = rng.lognormal(0, spread, 1000), *rng.standard_normal((2, 1000))
    size = size if largest is None else size.clip(max=largest * np.median(size))
    y = size * (1 + 0.2 * noise) + curve * other**2
    return gof.OmnibusTest(random_state=0, **options).fit(np.column_stack([size, other]), y).pvalue_


def propensity(n, **options):
    return pvalue(gof.PropensityScoreTest, "binary", n, 0.15, random_state=0, **options)


def double_projection():
    options = {"random_state": 0, "method": "auto"}
    return pvalue(gof.DoubleProjectionGPSTest, "binary", 400, 0.0, **options)


def icm():
    return pvalue(gof.ProjectedICMTest, "continuous", 400, 0.2, random_state=0)


def series(phi, curve):
    def run():
        X, y = simulated("continuous", 3000, curve=curve)
        y += autoregressive(np.random.default_rng(1), 3000, phi)
        return gof.OmnibusTest(random_state=0).fit(X, y, time=np.arange(3000)).pvalue_

    return run


def trials():
    X, _ = simulated("continuous", 200)
    wins = np.random.default_rng(1).binomial(5, expit(X[:, 0] + 0.1 * X[:, 0] ** 2))
    result = sm.GLM(np.column_stack([wins, 5 - wins]), sm.add_constant(X), sm.families.Binomial())
    return gof.check_specification(result.fit(), n_bootstrap=9999, random_state=0).pvalue


def plain_multipliers():
    return pvalue(gof.DoubleProjectionGPSTest, "binary", 400, 0.0, random_state=0)


APPROXIMATIONS = [
    ("core.dependence.series._LONG", [0, NEVER], series(0.3, 0.06)),
    ("core.fitted.error_model._LONG", [0, NEVER], series(0.8, 0.04)),
    ("core.door._CLUSTER_TRIALS_FROM", [0, NEVER], trials),
    ("core.fitted.quantiles.PASSES", [3, 10], lambda: uneven_quantiles(spread=1.5)),
    (
        "papers.kinds.suits_plain_multipliers",
        [lambda _: False, lambda _: True],
        plain_multipliers(),
    ),
    (
        "core.fitted.quantiles._LEAST_QUANTILES",
        [0, NEVER],
        pvalue(gof.QuantileCvMTest, "continuous", 300, 0.15, random_state=0),
    ),
    (
        "core.kernels.catalogue._TILED_LIMIT",
        [0, NEVER],
        pvalue(gof.ICMChiSquareTest, "continuous", 1000, 0.05, random_state=0),
    ),
    (
        "core.bootstrap.bootstrap.SIMULATED_UP_TO",
        [(0, 0), (NEVER,) * 2],
        omnibus("binary", 3000, 0.1),
    ),
    ("papers.propensity_score.SIMULATED_UP_TO", [(0, 0), (NEVER,) * 2], propensity(2000)),
    ("core.dependence.blocks.N_BLOCKS", [1024, 3000], omnibus("continuous", 3000, 0.03)),
    ("core.bootstrap.sums._PILOT_ROWS", [1000, NEVER], omnibus("continuous", 3000, 0.03)),
    ("core.door._EXPAND_UP_TO", [0, NEVER], counted_cells),
    ("core.fitted.best_fit._ABSORB_FROM", [0, NEVER], with_effects),
    ("core.fitted.heteroskedasticity._MOST_FEATURES", [0, NEVER], uneven),
    ("audit.regions._FINE_FROM", [0, NEVER], audit),
    ("distribution.simulation._SIMULATED_UP_TO", [0, NEVER], poisson(2000)),
    ("core.fitted.distribution._FIT_ROWS", [1000, NEVER], gamma()),
    ("core.fitted.heteroskedasticity._MOST_ROWS", [1000, NEVER], uneven),
    ("core.fitted.mean._SETTLED", [0, NEVER], uneven),
    ("core.kernels.catalogue._CUBIC_LIMIT", [0, NEVER], double_projection()),
    ("core.kernels.catalogue._MATRIX_LIMIT", [0, NEVER], icm()),
    (
        "papers.quantile.statistic._EXACT_ROWS",
        [0, NEVER],
        pvalue(gof.QuantileCvMTest, "continuous", 300, 0.1, random_state=0),
    ),
    (
        "papers.classical.shaikh._EXACT_ROWS",
        [0, NEVER],
        pvalue(gof.ShaikhKernelTest, "binary", 1000, 0.3),
    ),
]


@pytest.mark.parametrize(("name", "values", "run"), APPROXIMATIONS, ids=named)
def test_an_approximation_gives_a_like_pvalue(name, values, run, monkeypatch):
    one, other = on_both_sides(monkeypatch, name, values, run)
    assert 0.002 < max(one, other) < 0.95  # where they have room to differ
    assert_alike(one, other)


def test_a_column_is_judged_alike_on_both_sides_of_a_long_tail():
    short, long = proportional(1.0, largest=9), proportional(1.0, largest=11)
    assert 0.002 < max(short, long) < 0.95
    assert_alike(short, long)


def test_a_long_tail_is_judged_alike_with_and_without_an_early_stop(monkeypatch):
    """Each pass selects its terms afresh, so the statistics differ: size and power are compared."""

    def run():
        true = [proportional(curve=0, seed=s, n_bootstrap=99, sketch_size=64) for s in range(20)]
        return true, proportional(curve=0.05)

    for true, false in on_both_sides(monkeypatch, "core.fitted.mean._SETTLED", [0.8, NEVER], run):
        assert_uniform(true)
        assert false <= 0.01


def test_more_reweightings_than_the_most_change_little(monkeypatch):
    monkeypatch.setattr(
        "sklearn_gof.core.fitted.mean._SETTLED", NEVER
    )  # so that the limit is reached
    five, more = on_both_sides(
        monkeypatch, "core.fitted.mean._MOST_REWEIGHTINGS", [5, 20], proportional
    )
    assert 0.002 < max(five, more) < 0.95
    assert_alike(five, more)


@pytest.mark.filterwarnings("ignore:With 20 columns for 150 rows")
def test_a_crowded_model_is_judged_alike_on_its_selected_columns(monkeypatch, seeds):
    """The two statistics differ, so it is their size and power that are compared."""

    def run(curve, seeds):
        test = gof.OmnibusTest(Ridge(), n_bootstrap=99, sketch_size=64, random_state=0)
        data = (simulated("continuous", 150, seed, curve, d=20) for seed in seeds)
        return [test.fit(*each).pvalue_ for each in data]

    name = "core.fitted.best_fit._ROWS_PER_COLUMN"
    (true_whole, false_whole), (true_selected, false_selected) = on_both_sides(
        monkeypatch, name, [0, 100], lambda: (run(0, seeds), run(1, range(3)))
    )
    assert_not_liberal(true_whole)  # with few rows for each column it is conservative
    assert_uniform(true_selected)
    assert max(false_whole + false_selected) <= 0.05


def regions():
    X, y = simulated("continuous", 1500, curve=0.5)
    return gof.check_predictions(X[:, 0], X, y, n_bootstrap=99, random_state=0).regions[0].interval


def coefficients(model, kind):
    return lambda: model.fit(*simulated(kind, 300)).coef_


def scores():
    return gof.PropensityScoreTest(n_bootstrap=19).fit(*simulated("binary")).scores_


def sparse_statistic():
    X, y = simulated("binary", 300)
    test = gof.PropensityScoreTest(LogisticRegression(tol=1e-10), n_bootstrap=19)
    return test.fit(sparse.csr_matrix(X), y).statistic_


def repaired():
    X, y = simulated("binary", 1000, curve=0.8)
    repair = gof.SpecificationRepair(LogisticRegression(tol=1e-9, C=1e6), random_state=0)
    return repair.fit(X, y).predict_proba(X)


def chi_square():
    return gof.ICMChiSquareTest(random_state=0).fit(*simulated("continuous", 300)).statistic_


def shared_levels(kind):
    X, y = simulated(kind, 800)
    X = np.column_stack([X, np.arange(800) % 20])
    return lambda: gof.OmnibusTest(random_state=0).fit(X, y).component_pvalues_["repeats"]


def in_blocks():
    test = gof.OmnibusTest(n_bootstrap=19, random_state=0).fit(*simulated("continuous", 12_000))
    return np.exp(np.append(test.statistic_, test.result_.null_distribution))


ALGORITHMS = [
    ("core.bootstrap.sums._DENSE_RATIO", shared_levels("continuous")),
    ("core.bootstrap.sums._DENSE_RATIO", shared_levels("binary")),
    ("diagnosis.products._FEW_VECTORS", in_blocks),
    ("audit.region_sums._COMPILE_FROM", regions),
    ("models._simplex._COMPILE_FROM", coefficients(models.LinearQuantileProcess(), "continuous")),
    ("models.logit._FEW_CLASSES", coefficients(models.LogitRegression(), "multiclass")),
    ("core.numerics.linalg._TALL", chi_square),
    ("base._EAGER_SCORES", scores),
    ("core.inputs.encoder._DENSE_BYTES", sparse_statistic),
    ("repair.fitting._NEWTON_COLUMNS", repaired),
]


@pytest.mark.parametrize(("name", "run"), ALGORITHMS, ids=named)
def test_another_algorithm_gives_the_same_numbers(name, run, monkeypatch):
    assert_allclose(*on_both_sides(monkeypatch, name, [0, NEVER], run), rtol=1e-4, atol=1e-5)


def report():
    X, y = simulated("continuous", 8000, curve=0.4)
    return gof.check_specification(None, X, y, n_bootstrap=99, random_state=0)


def mean_of_a_distribution():
    X, y = simulated("count", 4000, curve=0.3)
    return gof.check_distribution(PoissonRegressor(alpha=0), X, y, random_state=0).mean_result


SUBSAMPLES = [
    ("core.fitted.refitting.MOST_ROWS", lambda: report().findings[0].gain),
    ("diagnosis.misfit.MOST_ROWS", lambda: report().misfit),
    ("distribution.check._MEAN_ROWS", lambda: mean_of_a_distribution().pvalue),
]


@pytest.mark.parametrize(("name", "run"), SUBSAMPLES, ids=named)
def test_a_subsample_gives_a_like_figure(name, run, monkeypatch):
    one, other = on_both_sides(monkeypatch, name, [3000, NEVER], run)
    assert one == pytest.approx(other, rel=0.2)


def product_among_many():
    X, y = simulated("continuous", 600, d=30)
    report = gof.check_specification(None, X, y + X[:, 0] * X[:, 1], n_bootstrap=99, random_state=0)
    return report.findings[0].features, report.search_complete


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    sides = on_both_sides(
        monkeypatch, "diagnosis.catalogue._PAIR_CELLS", [0, NEVER], product_among_many
    )
    assert list(sides) == [(("x0", "x1"), False), (("x0", "x1"), True)]


def test_a_model_too_costly_to_project_on_is_tested_on_held_out_rows(monkeypatch):
    def run():
        result = (
            gof.OmnibusTest(random_state=0).fit(*simulated("continuous", 600, curve=0.5)).result_
        )
        return result.pvalue, result.method

    cut, whole = on_both_sides(monkeypatch, "core.fitted.forms._MAX_OPERATIONS", [0, NEVER], run)
    assert (cut, whole) == ((0.001, "Omnibus test (held-out rows)"), (0.001, "Omnibus test"))


def first_step():
    X, y = simulated("continuous", 800, curve=0.4)
    return (
        gof.check_specification(None, X, y, n_bootstrap=99, random_state=0).repair().terms_[0].name
    )


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("repair.penalty._MOST_COLUMNS", [0, NEVER]),
        ("diagnosis.undeclared._MOST_ROWS", [100, NEVER]),
        ("diagnosis.additive.fit._MOST_CELLS", [1e4, 1e12]),
    ],
)
def test_a_limit_on_the_work_leaves_a_clear_term_as_it_is(name, values, monkeypatch):
    assert list(on_both_sides(monkeypatch, name, values, first_step)) == ["x0^2"] * 2


def test_quantiles_are_judged_alike_with_and_without_the_weighted_fit(monkeypatch):
    """The weights change the statistic, so it is size and power that are compared."""

    def run():
        return [uneven_quantiles(seed=seed) for seed in range(20)], uneven_quantiles(curve=0.1)

    name = "core.fitted.spread.has_long_tail"
    for true, false in on_both_sides(monkeypatch, name, LONG_OR_NOT, run):
        assert_uniform(true)
        assert false <= 0.01


@pytest.mark.parametrize(("phi", "kind"), [(0, None), (0.5, "serial")])
def test_undeclared_dependence_is_judged_alike_with_and_without_weights(phi, kind, monkeypatch):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((400, 3))
    y = X.sum(axis=1) + autoregressive(rng, 400, phi) * np.exp(X[:, 0] / 2)

    def run():
        found = gof.check_specification(None, X, y, n_bootstrap=99, random_state=0).dependence
        return found and found.kind

    sides = on_both_sides(monkeypatch, "diagnosis.undeclared.has_long_tail", LONG_OR_NOT, run)
    assert list(sides) == [kind, kind]
