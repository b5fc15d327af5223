"""Reports on wide tables, many classes and many levels. Run it on an idle machine."""

import time
import warnings

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import sklearn_gof as gof

from .harness import main, marked, peak_megabytes, write_table


def many_columns(rng):
    X = rng.standard_normal((5000, 1500))
    y = X[:, :10].sum(axis=1) + X[:, 1497] ** 2 / 2 + rng.standard_normal(5000)
    return LinearRegression(), X, y, "x1497"


def many_classes(rng):
    X, slopes = rng.standard_normal((10_000, 10)), 0.4 * rng.standard_normal((11, 200))
    scores = np.column_stack([X, X[:, 8] ** 2]) @ slopes + rng.gumbel(size=(10_000, 200))
    return LogisticRegression(max_iter=300), X, scores.argmax(axis=1), "x8"


def with_levels(rng, n_rows, n_levels):
    X, codes = pd.DataFrame(rng.standard_normal((n_rows, 5))), rng.integers(n_levels, size=n_rows)
    y = X[0] + X[4] ** 2 / 2 + rng.standard_normal(n_levels)[codes] + rng.standard_normal(n_rows)
    return None, X.add_prefix("x").assign(shop=codes.astype(str)), y, "x4"


def cost(model, X, y, column):
    """The seconds and the megabytes of a printed report, and whether it names the column first."""
    reports, start = [], time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peak = peak_megabytes(
            lambda: reports.append(gof.check_specification(model, X, y, n_jobs=-1, random_state=0))
        )
        str(reports[0])
    return time.perf_counter() - start, peak, reports[0].findings[0].features == (column,)


def limits():
    def row(name, table, most_seconds=np.inf, most_megabytes=np.inf):
        seconds, peak, is_named = cost(*table)
        rows.append(
            (
                name,
                marked(f"{seconds:.1f} s", seconds <= most_seconds),
                marked(f"{peak:,.0f} MB", peak <= most_megabytes),
                marked("yes" if is_named else "no", is_named),
            )
        )
        return seconds, peak

    rng, rows = np.random.default_rng(0), []
    cost(*with_levels(rng, 2000, 20))  # so that nothing is imported on the clock
    row("5,000 rows of 1,500 columns", many_columns(rng), 60, 4000)
    row("200 classes on 10,000 rows", many_classes(rng), 60, 4000)
    tenfold = 10 * np.array(row("20,000 rows, with 200 levels", with_levels(rng, 20_000, 200)))
    row("ten times the rows", with_levels(rng, 200_000, 200), *tenfold)
    row("ten times the levels", with_levels(rng, 20_000, 2000), *tenfold)
    caption = (
        "A printed report of a linear model or a logit that lacks one square, its fit included, "
        "with `n_jobs=-1`. The memory is that beyond the data, by `tracemalloc`, which also slows "
        "the run. The goal is a minute and 4 GB, or ten times the third row."
    )
    write_table("limits", ["table", "time", "memory", "the square is named"], rows, caption)


if __name__ == "__main__":
    main(limits)
