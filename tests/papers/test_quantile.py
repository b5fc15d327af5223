import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, QuantileRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_gof import OmnibusTest, QuantileCvMTest, SpecificationWarning
from sklearn_gof.models import LinearQuantileProcess, NonlinearQuantileProcess
from tests.data import simulated

X, y = simulated("continuous", 151, d=2)


def fitted(estimator=None, **options):
    options = {"quantile_step": 0.05, "n_bootstrap": 99, "random_state": 0, **options}
    return QuantileCvMTest(estimator, **options).fit(X, y)


def test_quantile_regressor_goes_through_the_fast_solver():
    test = fitted(make_pipeline(StandardScaler(), QuantileRegressor(alpha=0)))
    assert isinstance(test.estimator_[-1], LinearQuantileProcess)
    assert test.statistic_ == pytest.approx(fitted().statistic_)
    assert test.residuals_.shape == test.density_.shape == (151, 17)


@pytest.mark.parametrize("norm", ["frobenius", "spectral"])
def test_a_nonlinear_model_that_is_linear(norm):
    model = NonlinearQuantileProcess(
        lambda X, t: t[0] + X @ t[1:],
        [0, 0, 0],
        gradient=lambda X, t: np.column_stack([np.ones(len(X)), X]),
    )
    assert_allclose(
        fitted(model, norm=norm).null_distribution_, fitted(norm=norm).null_distribution_, rtol=1e-5
    )


def test_a_frozen_model_is_tested_at_its_own_level():
    test = fitted(FrozenEstimator(QuantileRegressor(quantile=0.8, alpha=0).fit(X, y)))
    assert test.quantiles_.tolist() == [0.8]
    assert test.statistic_ == pytest.approx(fitted(quantile_range=(0.8, 0.8)).statistic_)


@pytest.mark.parametrize("norm", ["frobenius", "spectral"])
@pytest.mark.parametrize("kernel", ["projection", "gaussian", "laplace"])
def test_the_sketch_is_near_the_exact_test(kernel, norm):
    options = dict(kernel=kernel, norm=norm, n_bootstrap=499, sketch_size=8000)
    exact, sketch = (fitted(method=method, **options) for method in ("exact", "sketch"))
    assert sketch.method_ == "sketch"
    assert sketch.statistic_ == pytest.approx(exact.statistic_, rel=0.1)
    assert sketch.null_distribution_.mean() == pytest.approx(
        exact.null_distribution_.mean(), rel=0.1
    )


def test_the_evidence_points_at_the_wrong_tail():
    rng = np.random.default_rng(0)
    Z, noise = rng.uniform(-1, 1, (800, 1)), rng.standard_normal(800)
    test = QuantileCvMTest(random_state=0).fit(Z, noise + 4 * Z[:, 0] ** 2 * np.maximum(noise, 0))
    adjusted, levels = test.level_adjusted_pvalues_, test.quantiles_
    assert adjusted[levels > 0.75].max() < 0.02
    assert adjusted[levels < 0.35].min() > 0.02
    assert (adjusted >= test.level_pvalues_).all()
    assert test.level_statistics_.mean() == pytest.approx(test.statistic_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(quantile_range=(0, 0.5)), r"in \(0, 1\)"),
        (dict(quantile_range=(0.9, 0.1)), "reversed"),
        (dict(quantile_range=0.5), r"must be \(low, high\)"),
        (dict(quantile_range=(0.001, 0.5)), "Too few rows for the extreme levels"),
        (dict(gradient=["age"]), "not a column"),
        (dict(estimator=LinearRegression()), "not a quantile model"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fitted(**options)


def test_warnings_and_the_wrong_test():
    with pytest.warns(SpecificationWarning, match="alpha=0"):
        fitted(QuantileRegressor())
    with pytest.warns(SpecificationWarning, match="heavy ties"):
        QuantileCvMTest(quantile_step=0.05).fit(X, y.round())
    with pytest.raises(ValueError, match="QuantileCvMTest"):
        OmnibusTest(QuantileRegressor()).fit(X, y)
