"""Regions, the bound on their bias, and predictions that come as arrays."""

import pickle
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtri, softmax
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import sklearn_gof as gof
from tests.data import assert_not_liberal, first_is_quick
from tests.reference.searches import largest_region_t

rng = np.random.default_rng(0)
N = 2400
X = pd.DataFrame(
    {
        "<b>$a$</b>": rng.standard_normal(N),
        "age": rng.integers(20, 70, N),
        "area": rng.choice(["north", "south", "east", "<script>"], N),
        "debt": np.where(rng.random(N) < 0.2, np.nan, rng.lognormal(size=N)),
    }
)
A, NOISE, U = X.iloc[:, 0].to_numpy(), rng.standard_normal(N), rng.random(N)
Q = expit(A / 2 - 1)


def check(predictions, y, table=X, **options):
    return gof.check_predictions(
        predictions, table, y, **{"n_bootstrap": 199, "random_state": 0, **options}
    )


def test_the_scan_is_the_literal_one():
    table = np.random.default_rng(1).integers(4, size=(N, 3))
    q, y = np.full(N, 0.3), U < 0.3
    scans = check(q, y, table)._subject.regions.scans
    ours = [max(s.t.max() for s in scans if len(s.grid.which) == size) for size in (1, 2, 3)]
    assert_allclose(ours, largest_region_t(table, q, y, (0.002, 0.01, 0.05)), rtol=1e-5)


@pytest.mark.parametrize(
    ("box", "rule"),
    [
        (X.area.isin(["south", "<script>"]), "area in {<script>, south}"),
        (X.debt.isna(), "debt is missing"),
        (X.debt.isna() & (X.area != "east"), "area != east and debt is missing"),
    ],
    ids=["levels", "missing", "both"],
)
def test_a_planted_region_is_named_and_measured(box, rule):
    y = A + 1.5 * box.to_numpy() + NOISE / 2
    report = check(A, y)
    (region,) = report.regions
    assert region.rule == rule
    assert (region.mask(X) == box).all()
    assert (region.mask(pl.DataFrame(X.to_dict("list"))) == box).all()
    assert_allclose(
        [region.share, region.predicted, region.observed],
        [box.mean(), A[box].mean(), y[box].mean()],
    )
    assert region.interval[0] < 1.5 < min(region.interval[1], report.bias_bound + 1e-9)
    assert (report.findings[0].kind, report.findings[0].pvalue) == ("region", region.pvalue)
    assert pickle.loads(pickle.dumps(report)).regions[0].rule == rule


def test_a_rule_on_the_prediction():
    q = np.random.default_rng(2).uniform(0.1, 0.9, N)
    region = check(q, np.where(q > 0.7, 0.3, q) > U).regions[0]
    assert region.features == ("prediction",)
    assert np.mean(region.mask(X) == (q > 0.7)) > 0.95
    assert region.mask(X[:2], [0.1, 0.8]).tolist() == [False, True]
    with pytest.raises(ValueError, match="Pass their predictions"):
        region.mask(X[:2])


def test_the_tolerance_has_three_answers():
    y = A + 0.5 * (X.age > 50) + NOISE / 2
    assert [check(A, y, tolerance=t).exceeds_tolerance for t in (0.2, 0.5, 1)] == [
        True,
        None,
        False,
    ]
    assert "real but small" in str(check(A, y, tolerance=1))


@pytest.mark.parametrize("kind", first_is_quick("probability", "skewed", "groups", "weights"))
def test_calibrated_predictions_seldom_have_regions(kind, seeds):
    def reported(seed):
        rng, table, q = np.random.default_rng(seed), X.iloc[:400, :2], Q[:400]
        groups = np.arange(400) // 4
        noise = rng.standard_normal(400) + rng.standard_normal(100)[groups] * (kind == "groups")
        y = {"probability": rng.random(400) < q, "skewed": rng.exponential(q)}.get(kind, q + noise)
        options = {
            "groups": {"groups": groups},
            "weights": {"sample_weight": rng.uniform(1, 5, 400)},
        }
        return bool(
            check(q, y, table, n_bootstrap=99, random_state=seed, **options.get(kind, {})).regions
        )

    assert_not_liberal([1.0 - reported(seed) for seed in seeds])


def test_classes_and_quantiles():
    q = softmax(np.column_stack([A, 0 * A, -A]), axis=1)
    true = softmax(np.log(q) + np.outer(X.age > 50, [0, 1.5, 0]), axis=1)
    y = np.array(["z", "m", "a"])[(U[:, None] > true.cumsum(axis=1)).sum(axis=1)]
    region = check(q, y, classes=["z", "m", "a"]).regions[0]
    assert (region.level, "age" in region.features, region.bias > 0) == ("m", True, True)
    region = check(A + ndtri(0.8), A + NOISE + (X.area == "east"), level=0.8).regions[0]
    assert (region.rule, region.predicted) == ("area = east", pytest.approx(0.8))
    assert region.observed == pytest.approx(0.44, abs=0.06)


def test_constant_intervals_under_uneven_noise_from_mapie():
    from mapie.regression import SplitConformalRegressor

    table, y = np.column_stack([A, X.age]), A + NOISE * np.where(X.age > 59, 3, 1)
    model = SplitConformalRegressor(
        LinearRegression().fit(table[:400], y[:400]), confidence_level=0.9
    )
    intervals = model.conformalize(table[400:800], y[400:800]).predict_interval(table[800:])[1]
    report = check(intervals, y[800:], X[800:], level=0.9)
    region = report.regions[0]
    assert (report.rejected, region.features) == (True, ("age",))
    assert region.observed + region.below + region.above == pytest.approx(1)
    assert region.predicted == pytest.approx(report.coverage.observed)
    assert "fall below" in " ".join(str(report).split())
    assert report.plot().axes[0].get_title() == "Effect of age"


@pytest.mark.parametrize(("width", "rejected"), [(1.5, False), (0.8, True), (50, True)])
def test_the_overall_miss_is_kept_apart(width, rejected):
    report = check((A - width, A + width), A + NOISE, level=0.9)
    assert (report.rejected, report.regions) == (rejected, [])
    assert (
        report.coverage.interval[0]
        <= np.mean(np.abs(NOISE) <= width)
        <= report.coverage.interval[1] + 1e-12
    )
    assert "Coverage" in report.to_html()


def test_a_forest_gets_regions_and_advice_that_suits_it():
    table = X.iloc[:, :2]
    forest = RandomForestRegressor(10, max_depth=1)
    report = gof.check_specification(forest, table, 2 * A + NOISE, n_bootstrap=199, random_state=0)
    assert {finding.kind for finding in report.findings} == {"region"}
    assert not any(word in str(report) for word in ("probit", "spline", "SpecificationRepair"))
    assert all(0 < region.mask(table).mean() < 1 for region in report.regions)
    assert report.as_fitted is report.result


def test_counts_of_rows_are_the_rows_written_out():
    counts, y = 1 + np.arange(N) % 3, Q + 0.2 * (X.age > 50) > U
    rows = np.repeat(np.arange(N), counts)
    counted, written = (
        check(Q, y, freq_weight=counts),
        check(Q[rows], y.to_numpy()[rows], X.iloc[rows]),
    )
    assert counted.regions[0].rule == written.regions[0].rule
    assert counted.bias_bound == pytest.approx(written.bias_bound)


def test_the_page_is_self_contained_and_names_stay_text(tmp_path):
    report = check(A, A + (A > 0) * (X.area == "<script>") * 2 + NOISE)
    page, tags, text = report.to_html(tmp_path / "report.html"), [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), text.append
    parser.feed(page)
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == page
    assert "script" not in dict(tags)
    assert dict(dict(tags)["img"])["src"].startswith("data:image/png;base64,")
    assert report.regions[0].rule in "".join(text)
    assert "<script>" in report.regions[0].rule


def test_the_gap_is_in_the_units_of_y():
    table, y = X[["age", "area"]], X.age + 9 * (X.area == "east") * (X.age > 45) + NOISE
    display = gof.GapDisplay.from_estimator(None, table, y, "area")
    assert_allclose(display.observed, y.groupby(X.area).mean()[display.axes[0].labels])
    assert_allclose(display.predicted, display.observed)  # the model has each level
    pair = gof.GapDisplay.from_estimator(None, table, y, ["age", "area"])
    assert (pair.observed - pair.predicted)[-1, pair.axes[1].labels.index("east")] > 1


@pytest.mark.parametrize(
    ("predictions", "y", "options", "words"),
    [
        (Q[:9], U < Q, {}, "one row of predictions"),
        (Q * np.nan, U < Q, {}, "NaN"),
        (Q + 1, U < Q, {"kind": "probability"}, r"in \[0, 1\]"),
        (Q > 0.3, U < Q, {}, "not predicted labels"),
        ((A - 1, A + 1), A, {}, "needs level"),
        ((A + 1, A - 1), A, {"level": 0.9}, "lower end first"),
        (A, A, {"level": 90}, "level must be"),
        (A, A, {"offset": A}, "cannot honour offset"),
        (A, A, {"tolerance": -1}, "tolerance must be"),
        (np.full((N, 3), 1 / 3), U < Q, {}, "Pass classes"),
    ],
)
def test_bad_predictions_are_named(predictions, y, options, words):
    with pytest.raises(ValueError, match=words):
        check(predictions, y, **options)


def test_the_rows_that_intervals_fail_come_first_without_their_mirror():
    noisy = X["age"].to_numpy() > 39
    y = np.random.default_rng(1).standard_normal(N) * np.where(noisy, 1.5, 0.3)
    report = gof.check_predictions(np.tile([-2.0, 2.0], (N, 1)), X, y, level=0.9, random_state=0)
    assert report.regions[0].rule == "age > 39"
    assert all(region.bias < 0 for region in report.regions)


def test_rows_with_no_event_refute_probabilities():
    with pytest.warns(UserWarning, match="rarest class"):
        assert gof.check_predictions(np.full(N, 0.02), X, np.zeros(N, dtype=bool)).rejected


def test_clusters_widen_a_region():
    rng, groups = np.random.default_rng(1), np.arange(N) // 8
    table = pd.DataFrame({"arm": groups % 2})
    y = rng.standard_normal(N // 8)[groups] + rng.standard_normal(N) + table["arm"]
    report = gof.check_predictions(np.zeros(N), table, y, groups=groups, random_state=0)
    region = report.regions[0]
    assert region.rule == "arm = 1"
    assert region.bias / region.statistic > np.sqrt((1 + 1 / 8) / (N / 16))
