"""What the pictures show, and that they can be read."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, PoissonRegressor, QuantileRegressor

from sklearn_gof import CumulativeResidualDisplay, EffectDisplay, GapDisplay, check_specification
from sklearn_gof.core.settings import Settings
from sklearn_gof.diagnosis.diagnosis import Diagnosis
from sklearn_gof.models import LinearQuantileProcess, LogitRegression
from sklearn_gof.report.displays.effect import smooth_factors
from tests.data import assert_not_liberal, simulated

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


@pytest.mark.parametrize("model", [LogitRegression(), PoissonRegressor(alpha=0)])
def test_the_datas_effect_is_the_true_one_where_the_link_is_flat(model, rng):
    """One scoring step would put the left end in the tens or hundreds."""
    X = rng.uniform(-3, 2, (20_000, 2))
    index = -1 + 2 * X[:, 0] + 0.6 * X[:, 0] ** 2
    is_count = isinstance(model, PoissonRegressor)
    y = rng.poisson(np.exp(index)) if is_count else rng.random(20_000) < expit(index)
    display = EffectDisplay.from_estimator(model, X, y, 0, random_state=0)
    (curve,) = display.curves
    true = -1 + 2 * curve.places + 0.6 * curve.places**2
    assert_allclose(curve.data, true, atol=0.5)
    assert abs(curve.data - curve.model)[0] > 2 * curve.band[0]


def test_counts_draw_the_band_of_the_rows_that_they_stand_for(monkeypatch, rng):
    X, model = rng.integers(-4, 5, (4000, 2)) / 4, PoissonRegressor(alpha=0)
    y = rng.poisson(np.exp(X[:, 0] ** 2 + X[:, 1]))
    written = EffectDisplay.from_estimator(model, X, y, 0, random_state=0)
    monkeypatch.setattr("sklearn_gof.core.door._EXPAND_UP_TO", 0)
    cells, counts = np.unique(np.column_stack([X, y]), axis=0, return_counts=True)
    counted = EffectDisplay.from_estimator(model, cells[:, :2], cells[:, 2], 0, freq_weight=counts)
    assert_allclose(*(np.median(each.curves[0].band) for each in (written, counted)), rtol=0.05)


def test_a_right_model_of_skewed_counts_stays_in_its_band(rng, seeds):
    def leaves(seed):
        X = rng.standard_normal((300, 2))
        y = rng.poisson(np.exp(0.8 * X[:, 0] - 0.5) * rng.gamma(2, 0.5, 300))
        subject = Diagnosis.of(PoissonRegressor(alpha=0), X, y, Settings.of(seed, n_bootstrap=99))
        factors = smooth_factors(subject, 0)
        return leaves_the_band(EffectDisplay.from_subject(subject, factors, None, 0.05))

    assert_not_liberal([1.0 - leaves(seed) for seed in seeds])


def test_a_right_model_stays_in_the_band_of_its_clearest_class(rng, seeds):
    def leaves(seed):
        X, y = rng.standard_normal((300, 2)), rng.integers(6, size=300)
        subject = Diagnosis.of(LogitRegression(), X, y, Settings.of(seed, n_bootstrap=99))
        factors = smooth_factors(subject, 0)
        return leaves_the_band(EffectDisplay.from_subject(subject, factors, None, 0.2))

    assert_not_liberal([1.0 - leaves(seed) for seed in seeds], 0.2)


def test_a_gaps_band_allows_for_picking_its_class(rng):
    X, y = rng.standard_normal((600, 2)), rng.integers(4, size=600)
    subject = Diagnosis.of(LogitRegression(), X, y, Settings.of(0))
    picked = GapDisplay.from_subject(subject, 0, None, 0.2)
    named = (GapDisplay.from_subject(subject, 0, level, 0.2 / 4) for level in range(4))
    assert_allclose(picked.band, next(d.band for d in named if d.quantity == picked.quantity))


def test_a_targets_band_is_the_one_that_it_has_alone(rng):
    X, y = rng.standard_normal((300, 2)), rng.exponential(size=(300, 2)) * [1, 100]
    both, alone = (
        EffectDisplay.from_estimator(LinearRegression(), X, *own, 0, level=level, random_state=0)
        for *own, level in ((y, 1), (y[:, 1], None))
    )
    assert_allclose(both.curves[0].band, alone.curves[0].band, rtol=0.05)


@pytest.mark.parametrize("levels", [["<5", "5-9", "10-14", ">14"], ["-2", "-1", "9"], ["a2", "b"]])
def test_levels_are_drawn_in_their_natural_order(levels, rng):
    X = pd.DataFrame({"age": rng.choice(levels, 200), "x": rng.standard_normal(200)})
    display = EffectDisplay.from_estimator(None, X, rng.standard_normal(200), "age", random_state=0)
    assert display.effect.levels == levels


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_an_ordered_category_keeps_its_order(library, rng):
    levels = ["none", "school", "college"]
    columns = {"degree": rng.choice(levels, 200), "x": rng.standard_normal(200)}
    if library == "pandas":
        X = pd.DataFrame(columns).astype({"degree": pd.CategoricalDtype(levels, ordered=True)})
    else:
        X = pl.DataFrame(columns).cast({"degree": pl.Enum(levels)})
    y = rng.standard_normal(200)
    assert EffectDisplay.from_estimator(None, X, y, "degree").effect.levels == levels
    pair = EffectDisplay.from_estimator(None, X, y, ["x", "degree"])
    assert [curve.label for curve in pair.curves] == [f"degree = {level}" for level in levels]


def test_a_pair_is_drawn_in_the_level_that_holds_the_fault(rng):
    area = rng.permutation(np.repeat(list("abcdefgh"), [150] * 7 + [60]))
    X = pd.DataFrame({"x": rng.standard_normal(area.size), "area": area})
    y = X.x * (1 + 1.5 * (area == "h")) + rng.standard_normal(area.size)
    display = EffectDisplay.from_estimator(None, X, y, ["x", "area"], random_state=0)
    *_, rarest = display.curves
    assert (len(display.curves), rarest.label) == (4, "area = h")
    assert (abs(rarest.data - rarest.model) > rarest.band).any()


def test_a_quantiles_effect_is_the_share_above_it(rng):
    X = rng.uniform(-2, 2, (2000, 2))
    y, outer = X[:, 0] ** 2 + rng.standard_normal(2000), np.abs(X[:, 0]) > 1.5
    model = QuantileRegressor(quantile=0.75, alpha=0).fit(X, y)
    display = EffectDisplay.from_estimator(model, X, y, 0, random_state=0)
    (curve,) = display.curves
    assert display.quantity == "share above the 0.75 quantile"
    assert_allclose(curve.model, 0.25)
    drawn = np.interp(X[outer, 0], curve.places, curve.data)
    assert drawn.mean() == pytest.approx(np.mean((y > model.predict(X))[outer]), abs=0.05)


@pytest.mark.parametrize("model", [LinearRegression(), LinearQuantileProcess()])
def test_a_right_model_of_long_tailed_spread_stays_in_its_bands(model, rng, seeds):
    def leaves(seed):
        X = rng.lognormal(0, 2.5, (300, 1))
        y = X[:, 0] * rng.normal(1, 0.5, 300)
        subject = Diagnosis.of(model, X, y, Settings.of(seed, n_bootstrap=99))
        effect = EffectDisplay.from_subject(subject, smooth_factors(subject, 0), None, 0.05)
        summed = CumulativeResidualDisplay.from_subject(subject, 0, None, 0.05)
        return leaves_the_band(effect), (abs(summed.process) > summed.band).any()

    for own in np.transpose([leaves(seed) for seed in seeds]):
        assert_not_liberal(1.0 - own)


@pytest.mark.parametrize(("spread", "kind"), [(0.2, GapDisplay), (2.5, EffectDisplay)])
def test_a_passing_report_draws_the_fit_that_it_tested(spread, kind, rng):
    X = rng.lognormal(0, spread, (300, 1))
    report = check_specification(None, X, X[:, 0] * rng.normal(1, 0.5, 300), alpha=0.01, **QUICK)
    assert isinstance(report._pictures()[0], kind)


def test_a_right_model_seldom_leaves_the_band(rng):
    left = []
    for seed in range(60):
        X = rng.standard_normal((300, 2))
        y = X[:, 0] + rng.standard_normal(300)
        display = EffectDisplay.from_estimator(None, X, y, 0, alpha=0.2, random_state=seed)
        left.append(leaves_the_band(display))
        plt.close("all")
    assert sum(left) <= 12  # a band that is for the true curve is wider than a right model needs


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


def test_three_numbers_are_drawn_along_their_product(rng):
    X = rng.standard_normal((1000, 4)) + 5
    y = X[:, 0] + 0.25 * np.prod(X[:, :3] - 5, axis=1) + rng.standard_normal(1000)
    display = EffectDisplay.from_report(report := check_specification(None, X, y, **QUICK))
    (curve,) = display.curves
    assert display.ax_.get_xlabel() == "x0 * x1 * x2, centred"
    assert np.polyfit(curve.places, curve.data - curve.model, 1)[0] == pytest.approx(0.25, abs=0.1)
    assert leaves_the_band(display)
    assert_readable(report.plot())


@pytest.mark.parametrize(
    ("within", "label"), [(0.3, "x less its group's mean"), (3.0, "mean(x)")], ids=["slow", "fast"]
)
def test_an_effect_that_follows_a_column_is_drawn_where_it_shows(within, label, rng):
    firm, effect = np.arange(1000) // 10, rng.standard_normal(100)
    d = pd.DataFrame(dict(x=effect[firm] + within * rng.standard_normal(1000), firm=firm))
    d["y"] = d.x + (2 * effect + rng.standard_normal(100))[firm] + rng.standard_normal(1000)
    result = smf.mixedlm("y ~ x", d, groups="firm").fit()
    display = EffectDisplay.from_report(check_specification(result, **QUICK))
    (curve,) = display.curves
    assert display.ax_.get_xlabel() == label
    assert leaves_the_band(display)
    if within < 1:  # the slope within groups is the true one, with a standard error of 0.11
        assert np.polyfit(curve.places, curve.data, 1)[0] == pytest.approx(1, abs=0.35)


def test_a_black_boxs_page_is_readable():
    model = HistGradientBoostingRegressor(max_iter=3)
    report = check_specification(model, *table("curve"), **QUICK)
    assert leaves_the_band(EffectDisplay.from_report(report))
    assert_readable(report.plot())


def test_a_probability_is_drawn_between_zero_and_one(rng):
    X = rng.standard_normal((3000, 2))
    y = rng.random(3000) < np.where(X[:, 0] > 0, 0.99, 0.01) * (X[:, 1] > -1)
    model = HistGradientBoostingClassifier(max_iter=20)
    display = EffectDisplay.from_estimator(model, X, y, (0, 1), difference=False, random_state=0)
    assert min(curve.data.min() for curve in display.curves) < 0  # as the fit gives it
    drawn = np.concatenate([line.get_ydata() for line in display.ax_.lines])
    assert (drawn.min(), drawn.max()) == (0, 1)
    assert display.ax_.get_ylim()[1] == 1.02


def test_a_curve_that_is_wild_within_a_vast_band_does_not_set_the_axis():
    X, y = simulated("continuous", 300)
    display = EffectDisplay.from_estimator(None, X, y, 0, difference=False, random_state=0)
    (curve,), usual = display.curves, np.ptp(display.ax_.get_ylim())
    curve.data[-1] += 1000
    assert np.ptp(display.plot().ax_.get_ylim()) > 1000  # it leaves its band, so is shown
    curve.band[-1] = 2000
    assert np.ptp(display.plot().ax_.get_ylim()) < 3 * usual


def test_a_folded_date_has_its_unit(rng):
    X = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=400), "x": rng.normal(size=400)})
    y = X.x + 2 * (X.day.dt.day_of_week > 4) + rng.standard_normal(400)
    display = EffectDisplay.from_report(check_specification(None, X, y, time="day", **QUICK))
    assert display.ax_.get_xlabel() == "day, days into a cycle of 7 days"


def test_too_many_features_are_refused():
    with pytest.raises(ValueError, match="at most three columns"):
        EffectDisplay.from_estimator(None, *simulated("continuous", d=4), [0, 1, 2, 3])
