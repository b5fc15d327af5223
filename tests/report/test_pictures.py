"""What the pictures show, and that they can be read."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from sklearn_gof import EffectDisplay, check_specification
from sklearn_gof.models import LogitRegression
from tests.data import simulated

QUICK = dict(n_bootstrap=199, random_state=0)


def leaves_the_band(display):
    return any((abs(curve.data - curve.model) > curve.band).any() for curve in display.curves)


@pytest.mark.parametrize(
    ("model", "kind"), [(LinearRegression(), "continuous"), (LogitRegression(), "binary")]
)
def test_the_models_effect_is_its_coefficient(model, kind):
    X, y = simulated(kind, 600, curve=0.5)
    (curve,) = EffectDisplay.from_estimator(model.fit(X, y), X, y, 1, random_state=0).curves
    slopes = np.diff(curve.model) / np.diff(curve.places)
    assert_allclose(slopes, np.ravel(model.coef_)[1], rtol=1e-3)


def test_the_datas_effect_is_the_true_one(rng):
    X = rng.uniform(-2, 2, (20_000, 3))
    y = X[:, 0] ** 2 + X[:, 1] + 0.3 * rng.standard_normal(20_000)
    (curve,) = EffectDisplay.from_estimator(None, X, y, 0, random_state=0).curves
    assert_allclose(curve.data, curve.places**2, atol=0.1)


def test_a_right_model_seldom_leaves_the_band(rng):
    left = []
    for seed in range(60):
        X = rng.standard_normal((300, 2))
        y = X[:, 0] + rng.standard_normal(300)
        display = EffectDisplay.from_estimator(None, X, y, 0, alpha=0.2, random_state=seed)
        left.append(leaves_the_band(display))
        plt.close("all")
    assert 3 <= sum(left) <= 21  # 12 are expected, with a standard error of 3


FAULTS = {
    "curve": lambda X: 0.3 * X["years of $ervice in the present job"] ** 2,
    "pair": lambda X: 0.4 * X.iloc[:, 0] * X["distance from the nearest large town"],
    "triple": lambda X: 0.6 * X.iloc[:, 0] * X.iloc[:, 1] * (X.sector == "construction"),
    "level": lambda X: 0.5 * X.iloc[:, 0] * (X.sector == "construction"),
    "date": lambda X: 1.0 * (X.day > "2021-03-01"),
}


def table(fault):
    rng = np.random.default_rng(0)
    names = ["years of $ervice in the present job", "distance from the nearest large town"]
    X = pd.DataFrame(rng.standard_normal((800, 2)), columns=names).assign(
        sector=rng.choice(["construction", "manufacturing", "public services"], 800),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.permutation(800), "D"),
    )
    return X, (X.iloc[:, 0] + FAULTS[fault](X) + rng.standard_normal(800)).rename("wage")


def assert_readable(figure):
    figure.canvas.draw()
    for ax in figure.axes:
        frame = ax.get_window_extent()
        if legend := ax.get_legend():
            box = legend.get_window_extent()
            assert not box.overlaps(frame)
            assert not box.overlaps(ax.title.get_window_extent())
        for axis in ax.xaxis, ax.yaxis:
            low, high = sorted(axis.get_view_interval())
            shown = [
                label.get_window_extent()
                for place, label in zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=False)
                if low <= place <= high and label.get_text() and not label.get_rotation() % 90
            ]
            assert not any(one.overlaps(other) for one, other in combinations(shown, 2))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_clear_fault_is_seen_on_a_readable_page(fault):
    report = check_specification(None, *table(fault), **QUICK)
    assert report.findings[0].pvalue <= 0.01
    assert leaves_the_band(EffectDisplay.from_report(report))
    assert_readable(report.plot())


def test_a_black_boxs_page_is_readable():
    model = HistGradientBoostingRegressor(max_iter=3)
    report = check_specification(model, *table("curve"), **QUICK)
    assert leaves_the_band(EffectDisplay.from_report(report))
    assert_readable(report.plot())


def test_too_many_features_are_refused():
    with pytest.raises(ValueError, match="at most three columns"):
        EffectDisplay.from_estimator(None, *simulated("continuous", d=4), [0, 1, 2, 3])
