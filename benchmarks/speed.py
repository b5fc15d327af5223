"""Every speed and memory figure beside its baseline, and its growth at ten times the size.

Run it on an idle machine. ``python -m benchmarks.speed`` makes all its tables.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, gammaln
from sklearn.linear_model import GammaRegressor, LinearRegression, QuantileRegressor
from sklearn.metrics import pairwise_distances_chunked

import sklearn_gof as gof
from sklearn_gof import datasets
from sklearn_gof.core.door import read_check
from sklearn_gof.core.kernels import SKETCH_SIZE
from sklearn_gof.models import (
    LinearQuantileProcess,
    LogitRegression,
    NonignorableLogisticModel,
    ProbitRegression,
)

from .designs import table
from .harness import main, marked, peak_megabytes, seconds, write_table

LEVELS = np.linspace(0.1, 0.9, 81)
HEADER = ["what", "time", "baseline", "its time", "ratio", "goal"]
MENTAL_HEALTH = Path(
    os.environ.get("SKLEARN_GOF_MENTAL_HEALTH", "../shared/reference/child_mental_health.csv")
)


def faster(what, ours, baseline, theirs, goal):
    ratio = marked(f"{theirs / ours:,.1f}× faster", goal is None or theirs / ours >= goal)
    return what, f"{ours:.3g} s", baseline, f"{theirs:.3g} s", ratio, f"{goal}×" if goal else ""


def at_most(what, ours, baseline, theirs, goal):
    ratio = marked(f"{ours / theirs:.2f} of it", ours / theirs <= goal)
    return what, f"{ours:.3g} s", baseline, f"{theirs:.3g} s", ratio, f"≤ {goal}"


def binary(n, dgp=2):
    return datasets.make_double_projection(dgp, n, random_state=0)


def continuous(n):
    return datasets.make_quantile_regression(1, n, n_features=5, random_state=0)


def fitting(test, data, **options):
    return lambda: test(n_jobs=-1, random_state=0, **options).fit(*data)


def reporting(data, model=None):
    """Printed, since a report works out some figures only when they are read."""
    return lambda: str(gof.check_specification(model, *data, n_jobs=-1, random_state=0))


def kernel_loop(X):
    total = np.zeros((len(X), len(X)))
    for row in X:
        unit = (X - row) / np.maximum(np.linalg.norm(X - row, axis=1), 1e-300)[:, None]
        total += np.pi - np.arccos(np.clip(unit @ unit.T, -1, 1))


def uniforms(n):
    rng = np.random.default_rng(0)
    for _ in range(999):
        rng.random(n)


def distance_blocks(X):
    vectors = np.ones((len(X), 2))
    for block in pairwise_distances_chunked(X, working_memory=64, n_jobs=1):
        block @ vectors


def quantreg_seconds(X, y):
    """R's times for "fn" and "pfnb", or None where quantreg is not installed."""
    script = """
    suppressMessages(library(quantreg)); d <- as.matrix(read.table(commandArgs(TRUE)))
    y <- d[, 1]; X <- d[, -1]
    for (m in c("fn", "pfnb")) cat(min(replicate(3, system.time(
        suppressWarnings(rq(y ~ X, tau = 10:90 / 100, method = m)))[3])), "")
    """
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(data := Path(folder, "data.txt"), np.column_stack([y, X]))
        (path := Path(folder, "time.R")).write_text(script)
        run = subprocess.run(["Rscript", path, data], capture_output=True, text=True)
    return None if run.returncode else [float(word) for word in run.stdout.split()]


def minimize_loop(X, y, estimator, instrument, n_refits):
    """The bootstrap's refits as one would first write them, each from the fitted values."""
    model = NonignorableLogisticModel(estimator, [instrument]).fit(X, y)
    rng, gamma = np.random.default_rng(0), model.family_ == "gamma"
    D = np.column_stack([np.ones(len(X)), X])
    R, start = np.delete(D, instrument + 1, axis=1), model.params_.copy()
    a, b = R.shape[1], R.shape[1] + 1 + D.shape[1]
    start[b:] = np.log(start[b:])

    def parts(theta, rows):
        eta, shape = D[rows] @ theta[a + 1 : b], np.exp(theta[-1])
        if gamma:
            tilt = -shape * np.log(np.maximum(1 - theta[a] * np.exp(eta) / shape, 1e-300))
        else:
            tilt = np.logaddexp(0, eta + theta[a]) - np.logaddexp(0, eta)
        return eta, shape, R[rows] @ theta[:a] + tilt

    def loss(theta, rows, seen, y):
        eta, k, odds = parts(theta, rows)
        if gamma:
            density = k * (np.log(k * y) - eta) - k * y * np.exp(-eta) - gammaln(k)
        else:
            density = y * eta - np.logaddexp(0, eta)
        return -np.mean(np.where(seen, density, odds) - np.logaddexp(0, odds))

    for _ in range(n_refits):
        rows = rng.integers(len(X), size=len(X))
        eta, k, odds = parts(start, rows)
        drawn = rng.gamma(k, np.exp(eta) / k) if gamma else rng.random(len(X)) < expit(eta)
        with np.errstate(all="ignore"):
            minimize(loss, start, args=(rows, rng.random(len(X)) < expit(-odds), drawn))


def refit_row(what, X, y, estimator, instrument, goal):
    options = dict(estimator=estimator, instruments=[instrument], n_bootstrap=500)
    ours, theirs = seconds(
        fitting(gof.NonignorablePropensityTest, (X, y), **options),
        lambda: minimize_loop(X, y, estimator, instrument, 50),
    )
    return faster(f"500 refits, {what}", ours, "BFGS loop (50 timed)", 10 * theirs, goal)


def speed_rows():
    data = binary(800)
    ours = fitting(gof.DoubleProjectionGPSTest, data)
    ours()  # compiles
    (ours,), (loop,) = seconds(ours, repeat=5), seconds(lambda: kernel_loop(data[0]), repeat=1)
    yield faster("double projection, n = 800", ours, "NumPy loop, kernel alone", loop, 20)

    ours, theirs = seconds(
        fitting(gof.PropensityScoreTest, binary(100_000)), lambda: uniforms(100_000)
    )
    yield at_most("propensity score, n = 100,000", ours, "n × 999 uniforms", theirs, 3)

    data, ols = (
        datasets.make_icm_regression(1, 800, random_state=0),
        dict(estimator=LinearRegression()),
    )
    (ours,) = seconds(fitting(gof.ICMChiSquareTest, data, **ols), repeat=20)
    refit, multiplier = seconds(
        *(
            fitting(gof.ProjectedICMTest, data, bootstrap=each, kernel="euclidean", **ols)
            for each in ("refit", "multiplier")
        ),
        repeat=5,
    )
    yield faster("χ², n = 800", ours, "refitting bootstrap", refit, None)
    yield at_most(
        "refitting bootstrap, linear, n = 800", refit, "multiplier bootstrap", multiplier, 3
    )

    data = datasets.make_icm_regression(1, 30_000, random_state=0)
    ours, theirs = seconds(
        fitting(gof.ICMChiSquareTest, data, method="exact"),
        lambda: distance_blocks(data[0]),
        repeat=1,
    )
    yield at_most("χ², exact, n = 30,000", ours, "scikit-learn's distances in blocks", theirs, 1)

    X, y = continuous(10_000)
    what, (ours,) = (
        "81 quantiles, n = 10,000",
        seconds(lambda: LinearQuantileProcess(LEVELS).fit(X, y)),
    )
    some = [lambda t=t: QuantileRegressor(quantile=t, alpha=0).fit(X, y) for t in LEVELS[[20, 60]]]
    yield faster(
        what, ours, "`QuantileRegressor` (2 timed)", 40.5 * sum(seconds(*some, repeat=1)), 500
    )
    if times := quantreg_seconds(X, y):
        yield faster(what, ours, 'R quantreg, "fn"', times[0], 1)
        yield faster(what, ours, 'R quantreg, "pfnb"', times[1], 2)

    X, y = continuous(1000)
    ours, theirs = seconds(
        fitting(gof.QuantileCvMTest, (X, y)), fitting(gof.DoubleProjectionGPSTest, (X, y > 9))
    )
    yield at_most("quantile test, n = 1,000", ours, "double projection", theirs, 4)

    if MENTAL_HEALTH.exists():
        cells = np.genfromtxt(MENTAL_HEALTH, delimiter=",", skip_header=1)
        rows = np.repeat(cells, cells[:, 4].astype(int), axis=0)
        yield refit_row("mental-health data", rows[:, :2], rows[:, 3], None, 0, 20)
    yield refit_row(
        "gamma, n = 1,000",
        *datasets.make_nonignorable("gamma", random_state=0),
        GammaRegressor(),
        2,
        5,
    )


def speed():
    caption = "Whole calls with `n_jobs=-1` and 999 draws, from an empty kernel cache."
    write_table("speed", HEADER, speed_rows(), caption)


def sketch_product(n):
    """A (features × n) by (n × 999) product in single precision, by blocks that fit in memory."""
    left, right = np.ones((SKETCH_SIZE, 20_000), np.float32), np.ones((20_000, 999), np.float32)
    for _ in range(n // 20_000):
        left @ right


def counts(n):
    X = binary(n)[0]
    return X, np.random.default_rng(0).poisson(np.exp(0.5 + X[:, 0] / 4 + X[:, 1] / 4))


def auditing(data):
    q = LogitRegression().fit(*data).predict_proba(data[0])
    return lambda: str(gof.check_predictions(q, *data, n_jobs=-1, random_state=0))


def checking_distribution(data):
    return lambda: str(gof.check_distribution(None, *data, n_jobs=-1, random_state=0))


def linear(n, d):
    """A linear model that lacks one product."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    return X, X[:, :5].sum(axis=1) + 0.2 * X[:, 6] * X[:, 7] + rng.standard_normal(n)


def scale_rows():
    reporting(binary(20_000))()  # compiles
    large, test = binary(1_000_000), gof.DoubleProjectionGPSTest
    product, whole, report, passed, audit, distribution = seconds(
        lambda: sketch_product(1_000_000),
        fitting(test, large),
        reporting(large),
        reporting(binary(1_000_000, dgp=1), ProbitRegression()),
        auditing(large),
        checking_distribution(counts(1_000_000)),
    )
    baseline = "a 4,096 × n × 999 product"
    yield at_most("double projection, n = 1,000,000", whole, baseline, product, 0.1)
    yield at_most("report, n = 1,000,000", report, baseline, product, 0.15)
    yield at_most("the same of a true probit", passed, baseline, product, 0.15)
    yield at_most("`check_predictions`, n = 1,000,000", audit, baseline, product, 0.3)
    yield at_most("`check_distribution`, n = 1,000,000", distribution, "the report", report, 1)
    large = binary(10_000_000)
    times = seconds(fitting(test, large), reporting(large), repeat=1)
    for what, ours, tenth in zip(
        ("double projection", "report"), times, (whole, report), strict=True
    ):
        yield at_most(f"{what}, n = 10,000,000", ours, "n = 1,000,000", tenth, 12)
    del large
    tenth, whole = seconds(
        *(fitting(gof.QuantileCvMTest, continuous(n)) for n in (10_000, 100_000)), repeat=2
    )
    yield at_most("quantile test, n = 100,000", whole, "n = 10,000", tenth, 12)
    sizes = (300, 700, 1000, 2000, 2500, 4000, 5000)
    *smaller, largest = seconds(*(reporting(binary(n)) for n in sizes), repeat=2)
    yield at_most(
        "the slowest report of 300 to 4,000 rows", max(smaller), "5,000 rows", largest, 1.5
    )
    wide, narrow = seconds(reporting(linear(10_000, 200)), reporting(linear(10_000, 10)))
    yield at_most("report, 10,000 rows of 200 columns", wide, "ten columns", narrow, 10)
    frame = table("ggplot2", "diamonds")
    data = frame.drop(columns="price"), np.log(frame.price)
    repair, report = seconds(fitting(gof.SpecificationRepair, data), reporting(data), repeat=1)
    yield at_most("repair of 53,940 diamonds", repair, "their report", report, 5)


def scale():
    caption = (
        "Default options and `n_jobs=-1`, on ten columns (quantile test: five). Reports are "
        "printed. At a million rows each time is the best of three."
    )
    write_table("scale", HEADER, scale_rows(), caption)


def many_classes():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20_000, 10))
    return X, (0.4 * X @ rng.standard_normal((10, 100)) + rng.gumbel(size=(20_000, 100))).argmax(
        axis=1
    )


def snapshots():
    def row(name, table):
        def read():
            held[:] = [read_check(model, table, y, None)]

        ours, report = seconds(read, reporting((table, y), model))
        held.clear()
        copies = peak_megabytes(read) / ((X.nbytes + y.nbytes) / 1e6)
        share = marked(f"{ours / report:.1%}", ours <= report / 10)
        return (
            name,
            f"{ours:.2f} s",
            f"{report:.1f} s",
            share,
            marked(f"{copies:.2f}", copies < 1.2),
        )

    (X, y), held = linear(1_000_000, 10), []
    model = LinearRegression().fit(X, y)
    caption = (
        "Reading the call, with its snapshot of a fitted model and of a million rows of ten "
        "columns. The memory is the peak by `tracemalloc`, in copies of X and y."
    )
    header = ["X", "reading", "the printed report", "share", "memory"]
    write_table("snapshots", header, [row("an array", X), row("a frame", pd.DataFrame(X))], caption)


def memory():
    cases = [
        ("propensity score, n = 100,000", fitting(gof.PropensityScoreTest, binary(100_000)), 300),
        (
            "χ², exact, n = 30,000",
            fitting(gof.ICMChiSquareTest, continuous(30_000), method="exact"),
            500,
        ),
        (
            "double projection, n = 1,000,000",
            fitting(gof.DoubleProjectionGPSTest, binary(10**6)),
            1000,
        ),
        ("report, n = 1,000,000", reporting(binary(10**6)), 1000),
        ("`check_distribution`, n = 1,000,000", checking_distribution(counts(10**6)), 1000),
        ("report, 100 classes on 20,000 rows", reporting(many_classes()), 2000),
    ]
    rows = (
        (what, marked(f"{(peak := peak_megabytes(call)):,.0f} MB", peak < goal), f"{goal:,} MB")
        for what, call, goal in cases
    )
    write_table("memory", ["what", "peak", "goal"], rows, "Beyond the data, by `tracemalloc`.")


if __name__ == "__main__":
    main(speed, scale, snapshots, memory)
