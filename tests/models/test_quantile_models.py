import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import QuantileRegressor

from sklearn_gof.models import LinearQuantileProcess, NonlinearQuantileProcess, _simplex
from tests.data import simulated
from tests.reference.formulas import best_check_loss, check_loss

LEVELS = np.linspace(0.02, 0.98, 49)


def problem(kind, seed):
    rng = np.random.default_rng(seed)
    X, noise = rng.standard_normal((400, 4)), rng.standard_normal(400)
    if kind == "engel":
        data = sm.datasets.engel.load().data.to_numpy()
        return data[:, :1], data[:, 1]
    if kind == "tied":
        return X.round(), (X.sum(axis=1) + noise).round()
    if kind == "zeros":
        return (X > 0.5) * 1.0, rng.poisson(0.4, 400) * 1.0
    if kind == "collinear":
        X = np.column_stack([X, np.eye(4)[rng.choice(4, 400, p=[0.01, 0.09, 0.4, 0.5])], X[:, 0]])
    if kind == "heavy":
        X, noise = rng.standard_cauchy(X.shape), rng.standard_cauchy(400)
    return X, X.sum(axis=1) + noise


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["random", "tied", "zeros", "collinear", "heavy", "engel"])
def test_the_loss_is_that_of_highs(kind, seed, monkeypatch):
    monkeypatch.delattr(_simplex, "_linear_program")  # the simplex must manage alone
    X, y = problem(kind, seed)
    model, D = LinearQuantileProcess(LEVELS).fit(X, y), sm.add_constant(X)
    for t in range(seed, 49, 12):
        loss = check_loss(y - model.predict(X)[:, t], LEVELS[t])
        assert loss == pytest.approx(best_check_loss(D, y, LEVELS[t]), rel=1e-8)
    # Feasible rank scores with the same objective prove every level optimal.
    dual = model.rank_scores_ - (1 - LEVELS)
    assert_allclose(D.T @ dual / np.abs(D).sum(axis=0)[:, None], 0, atol=1e-9)
    losses = [check_loss(y - fit, t) for fit, t in zip(model.predict(X).T, LEVELS, strict=True)]
    assert_allclose(y @ dual, losses, rtol=1e-8)


def test_the_fallback_gives_the_same_fit(monkeypatch):
    X, y = problem("random", 0)
    expected = LinearQuantileProcess([0.301, 0.611]).fit(X, y).coef_
    monkeypatch.setattr(_simplex, "_solve_level", lambda *args: None)
    assert_allclose(LinearQuantileProcess([0.301, 0.611]).fit(X, y).coef_, expected, rtol=1e-7)


def test_units_and_the_order_of_levels():
    X, y = problem("random", 0)
    expected = LinearQuantileProcess(LEVELS).fit(X, y).predict(X)
    X = X * [1e12, 1e-12, 1, 1] + [0, 0, 1e5, 0]
    fitted = LinearQuantileProcess(LEVELS[::-1]).fit(X, 1e9 * y).predict(X)
    assert_allclose(fitted[:, ::-1] / 1e9, expected, atol=1e-8)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("alpha", [0, 0.05])
def test_it_solves_the_problem_of_quantile_regressor(alpha, fit_intercept):
    X, y = problem("random", 1)
    weights, options = 1 + np.arange(400) % 4, dict(alpha=alpha, fit_intercept=fit_intercept)
    expected = QuantileRegressor(quantile=0.333, **options).fit(X + 1, y, weights).predict(X)
    assert_allclose(
        LinearQuantileProcess(0.333, **options).fit(X + 1, y, weights).predict(X),
        expected,
        atol=1e-7,
    )


def test_a_nonlinear_process():
    X, y = simulated("positive")
    levels = [0.25, 0.5, 0.75]
    bent = NonlinearQuantileProcess(lambda X, t: t[0] + np.sinh(t[1]) * X[:, 0], [1, 0], levels)
    straight = LinearQuantileProcess(levels).fit(X[:, :1], y)
    assert_allclose(bent.fit(X, y).predict(X), straight.predict(X[:, :1]), atol=1e-7)


@pytest.mark.parametrize("levels", [0, [0.5, 1.2], [], "median"])
def test_bad_levels(levels):
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        LinearQuantileProcess(levels).fit(*simulated("continuous"))


def test_the_compiled_solver_takes_the_same_steps(monkeypatch):
    X, y = simulated("continuous", 5000)
    model = LinearQuantileProcess(np.linspace(0.1, 0.9, 81))
    compiled = model.fit(X, y).coef_
    monkeypatch.setenv("SKLEARN_GOF_NO_NUMBA", "1")
    assert_allclose(model.fit(X, y).coef_, compiled, atol=1e-9)
