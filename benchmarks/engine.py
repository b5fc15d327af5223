"""The check beside that of the release 5136f63, on the same samples and in the same run."""

import warnings
from functools import cache

import numpy as np
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.special import expit

import sklearn_gof as gof
from sklearn_gof.core.inputs import TableEncoder

from .harness import main, marked, replications, seconds, simulate, write_table
from .limits import many_classes, many_columns
from .real_data import KINDS, linear_model, real_columns, real_tables
from .release import COMMIT, released

DRAWS = 199
#: The odds of the kinds were set on the sweeps of the seeds 0 and 1, and this one was kept apart.
SEED = 2


def model_for(kind):
    """A linear model that both packages know. None is each one's own least squares or logit."""
    return linear_model(kind) if kind == "count" else None


def both_pvalues(seed, kind, X, y):
    """Today's and the release's, for a linear model of this kind of outcome."""
    options = dict(n_bootstrap=DRAWS, random_state=seed)
    return [
        package.OmnibusTest(model_for(kind), **options).fit(X, y).pvalue_
        for package in (gof, released())
    ]


def paired_row(name, pvalues, least_gain):
    """Both rates of rejection, and their difference in points with its standard error."""
    today, before = (np.asarray(pvalues) <= 0.05).T
    gain, error = np.mean(today) - np.mean(before), np.std(1.0 * today - before) / today.size**0.5
    difference = marked(f"{100 * gain:+.1f} ± {100 * error:.1f}", 100 * gain >= least_gain)
    return name, f"{today.size:,}", f"{today.mean():.3f}", f"{before.mean():.3f}", difference


HEADER = ["samples", "today", COMMIT, "difference in points"]


def some_rows(seed, position):
    """Between 80 and 320 rows of a table, in random order, in which its outcome varies."""
    real, rng = real_tables(SEED)[position], np.random.default_rng(seed)
    while True:
        rows = rng.permutation(len(real.y))[: rng.integers(80, 321)]
        if real.y.iloc[rows].nunique() > 1:
            return real.kind, real.X.iloc[rows], real.y.iloc[rows]


def real_pvalues(seed, position):
    return both_pvalues(seed, *some_rows(seed, position))


def real_power():
    count, runs = replications(40), {kind: [] for kind in KINDS}
    for position, real in enumerate(real_tables(SEED)):
        runs[real.kind].extend(simulate(real_pvalues, count, position))
    rows = [paired_row(kind, pvalues, -3) for kind, pvalues in runs.items()]
    rows.append(paired_row("all", np.vstack(list(runs.values())), 5))
    caption = (
        f"Linear models of the real outcomes of the sweep of seed {SEED}, on random samples of 80 "
        f"to 320 rows: rejections at 5%, with {DRAWS} draws."
    )
    write_table("real_power", ["outcome", *HEADER], rows, caption)


# Faults in the first column, or in the first two. Each is scaled before it is planted.
IN_ONE = {
    "square": lambda a, b: a**2,
    "absolute value": lambda a, b: np.abs(a),
    "cube": lambda a, b: a**3,
    "exponential": lambda a, b: np.exp(a),
    "hinge": lambda a, b: np.maximum(a - 0.5, 0),
    "step": lambda a, b: 1.0 * (a > 0.3),
    "bump": lambda a, b: np.exp(-4 * a**2),
    "wave": lambda a, b: np.sin(3 * a),
}
IN_TWO = {
    "product": lambda a, b: a * b,
    "slope beyond a cut": lambda a, b: a * (b > 0),
    "larger of two": lambda a, b: np.maximum(a, b),
    "which is larger": lambda a, b: 1.0 * (a > b),
    "exclusive or": lambda a, b: 1.0 * ((a > 0) ^ (b > 0)),
    "disc": lambda a, b: 1.0 * (a**2 + b**2 < 1),
    "square times a line": lambda a, b: a**2 * b,
    "sine of a product": lambda a, b: np.sin(2 * a * b),
}
SHAPES = IN_ONE | IN_TWO


def planted(shape, X):
    """The fault less its best linear fit, with a standard deviation of one."""
    values = SHAPES[shape](*X[:, [0, min(1, X.shape[1] - 1)]].clip(-3, 3).T)
    design = np.column_stack([np.ones(len(X)), X])
    left = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    return left / left.std()


def small_logit(seed, n_columns, n_rows):
    """Normal or uniform columns, and a fault of any shape that is found about half the time."""
    rng = np.random.default_rng(seed)
    size = n_rows, n_columns
    X = rng.standard_normal(size) if seed % 2 else rng.uniform(-(3**0.5), 3**0.5, size)
    shape = rng.choice(list(IN_ONE if n_columns == 1 else SHAPES))
    index = 0.7 * X.sum(axis=1) / n_columns**0.5 + 7 * planted(shape, X) / n_rows**0.5
    return "binary", X, rng.random(n_rows) < expit(index)


def logit_pvalues(seed, n_columns, n_rows):
    return both_pvalues(seed, *small_logit(seed, n_columns, n_rows))


def small_logits():
    count = replications(100)
    runs = {
        d: np.vstack([simulate(logit_pvalues, count, d, n) for n in (50, 100, 200, 500)])
        for d in (1, 2, 3)
    }
    rows = [paired_row(d, pvalues, -3) for d, pvalues in runs.items()]
    rows.append(paired_row("all", np.vstack(list(runs.values())), 2))
    caption = (
        f"Logits of 50, 100, 200 and 500 rows that lack a term of one of {len(SHAPES)} shapes: "
        f"rejections at 5%, with {DRAWS} draws."
    )
    write_table("small_logits", ["columns", *HEADER], rows, caption)


@cache
def varied_columns():
    """Those of ``real_columns`` in which no column is close to a function of another."""
    tables = [X for X in real_columns(1000) if len(X) >= 300]
    ranks = [X.argsort(axis=0).argsort(axis=0) for X in tables]
    alike = [np.abs(np.corrcoef(each.T) - np.eye(3)).max() for each in ranks]
    return [X for X, most in zip(tables, alike, strict=True) if most < 0.7]


def planted_table(seed, shape):
    """Five normal columns or three real ones, with a normal or a binary outcome."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((1000, 5))
    if seed % 2:
        X = varied_columns()[rng.integers(len(varied_columns()))][:, rng.permutation(3)]
        X = X[rng.permutation(len(X))]
    line = X @ rng.normal(0, 0.3, X.shape[1])
    fault = rng.choice([8, 16, 32]) * planted(shape, X) / len(X) ** 0.5
    if seed % 4 < 2:
        return "continuous", X, line + fault + rng.standard_normal(len(X))
    return "binary", X, rng.random(len(X)) < expit(line + 2 * fault)


def named_columns(seed, shape):
    """For today and the release: whether it rejects, and whether it names the right columns."""
    kind, X, y = planted_table(seed, shape)
    wanted, outcomes = {"x0"} if shape in IN_ONE else {"x0", "x1"}, []
    for package in (gof, released()):
        model = model_for(kind)
        report = package.check_specification(model, X, y, n_bootstrap=DRAWS, random_state=seed)
        named = {name for finding in report.findings for name in finding.features}
        outcomes += [report.rejected, report.rejected and named == wanted]
    return outcomes


def planted_names():
    def row(name, runs, goal):
        rejected, named, rejected_before, named_before = runs.mean(axis=0)
        share = marked(f"{named / rejected:.2f}", named / rejected >= goal)
        return name, f"{rejected:.2f}", share, f"{named_before / rejected_before:.2f}"

    count = replications(40)
    runs = {shape: simulate(named_columns, count, shape) for shape in SHAPES}
    rows = [row(shape, each, 0.9) for shape, each in runs.items()]
    rows.append(row("all", np.vstack(list(runs.values())), 0.9))
    caption = (
        "One planted fault, of 8 to 32 standard errors, in a linear model or a logit of five "
        f"normal columns or three real ones, in {count} samples of up to 1,000 rows. *Named* is "
        "the share of the rejections whose findings name the fault's columns and no other."
    )
    write_table(
        "planted_names", ["fault", "rejected", "named today", f"by {COMMIT}"], rows, caption
    )


def printed(package, model, X, y):
    return lambda: str(package.check_specification(model, X, y, n_jobs=-1, random_state=0))


def in_boosting_fits(real):
    booster = LGBMClassifier if real.kind == "binary" else LGBMRegressor
    X = TableEncoder().fit_transform(real.X)
    reports = (printed(p, model_for(real.kind), real.X, real.y) for p in (gof, released()))
    *times, fit = seconds(*reports, lambda: booster(verbose=-1).fit(X, real.y), repeat=2)
    return times[0], times[0] / fit, times[1] / fit


def real_speed():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        runs = np.array(list(map(in_boosting_fits, real_tables(SEED, most_rows=20_000))))
    rows = [
        (name, f"{time:.2f} s", marked(f"{today:.1f}", today <= goal), goal, f"{before:.1f}")
        for name, (time, today, before), goal in (
            ("median", np.median(runs, axis=0), 3),
            ("worst", runs.max(axis=0), 15),
        )
    ]
    caption = (
        f"A printed report of a linear model, its fit included, on the sweep of seed {SEED} with "
        "up to 20,000 rows, and `n_jobs=-1`. Each time is the better of two."
    )
    header = ["table", "time", "default LightGBM fits", "goal", f"the same for {COMMIT}"]
    write_table("real_speed", header, rows, caption)


def many_rows(rng):
    X = rng.standard_normal((1_000_000, 10))
    return None, X, rng.random(len(X)) < expit(X[:, 0] + 0.1 * X[:, 1] * X[:, 2]), None


def large_tables():
    def row(name, table):
        model, X, y, _ = table(np.random.default_rng(0))
        today, before = seconds(*(printed(p, model, X, y) for p in (gof, released())), repeat=1)
        ratio = marked(f"{today / before:.2f}", today <= before)
        return name, f"{today:.1f} s", f"{before:.1f} s", ratio

    tables = {
        "a million rows of ten columns": many_rows,
        "5,000 rows of 1,500 columns": many_columns,
        "200 classes on 10,000 rows": many_classes,
    }
    X = np.random.default_rng(0).standard_normal((20_000, 4))
    for package in (gof, released()):  # so that nothing is compiled on the clock
        printed(package, None, X, X[:, 0] + X[:, 1] ** 2 > 1)()
    caption = "A printed report of a model that lacks one term, its fit included, with `n_jobs=-1`."
    header = ["table", "today", COMMIT, "ratio"]
    write_table("large_tables", header, map(row, tables, tables.values()), caption)


if __name__ == "__main__":
    main(real_power, small_logits, planted_names, real_speed, large_tables)
