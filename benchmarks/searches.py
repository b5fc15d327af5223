"""What a search over specifications picks, what it costs, and the comparison of models."""

import warnings
from contextlib import suppress

import numpy as np
from joblib import Parallel, delayed
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold, train_test_split
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

import sklearn_gof as gof
from sklearn_gof.core.inputs import TableEncoder, read_sample
from sklearn_gof.core.performance.differences import loss_differences
from sklearn_gof.model_selection.folds import Loss, by_row, run_fold, splits_of

from .dependent_designs import ar
from .harness import main, marked, replications, seconds, simulate, within, write_table
from .real_data import real_tables

CS = [1e-4, 1e-2, 1, 100]


def with_squares(X):
    return np.hstack([X, X**2])


def searched_model(binary):
    """Lines, lines and squares, or all products too; crossed with four penalties."""
    forms = [
        "passthrough",
        FunctionTransformer(with_squares),
        PolynomialFeatures(include_bias=False),
    ]
    last = LogisticRegression(solver="newton-cholesky") if binary else Ridge()
    steps = [("first", StandardScaler()), ("form", "passthrough"), ("scale", StandardScaler())]
    penalty = {"model__C": CS} if binary else {"model__alpha": [1 / c for c in CS]}
    return Pipeline([*steps, ("model", last)]), {"form": forms, **penalty}


def pick_losses(real):
    """The loss on a third of the rows of each search's pick, over that of a search by loss."""
    binary = real.kind == "binary"
    X = TableEncoder().fit_transform(real.X)[:, :10]
    y = (real.y == real.y.iloc[0]).to_numpy() if binary else real.y.to_numpy(float)
    X, new_X, y, new_y = train_test_split(
        X, y, test_size=1 / 3, random_state=0, stratify=y if binary else None
    )
    (model, grid), folds = searched_model(binary), KFold(5, shuffle=True, random_state=1)
    scorer = gof.specification_scorer(gof.OmnibusTest(n_bootstrap=199, random_state=0))
    searches = [
        GridSearchCV(
            model, grid, scoring="neg_log_loss" if binary else "neg_mean_squared_error", cv=folds
        ),
        gof.SpecificationSearchCV(model, grid, random_state=0),
        GridSearchCV(model, grid, scoring=scorer, refit=gof.simplest_not_rejected, cv=3),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = [search.fit(X, y) for search in searches[:2]]
        with suppress(ValueError):  # it refuses if no fold can be tested
            fits.append(searches[2].fit(X, y))
    losses = [
        log_loss(new_y, fit.predict_proba(new_X))
        if binary
        else mean_squared_error(new_y, fit.predict(new_X))
        for fit in fits
    ]
    return np.array([*losses[1:], np.nan][:2]) / losses[0]


def search_picks():
    tables = [real for real in real_tables() if real.kind != "count" and len(real.y) >= 300]
    ratios = np.array(Parallel(n_jobs=-1)(delayed(pick_losses)(real) for real in tables))
    rows = [
        (
            name,
            marked(f"{np.median(own):.3f}", np.median(own) <= goal),
            f"{np.quantile(own, 0.9):.3f}",
            marked(f"{own.max():.3f}", own.max() <= worst),
        )
        for name, own, goal, worst in [
            ("`SpecificationSearchCV`", ratios[:, 0], 1.02, 1.1),
            (
                "`specification_scorer` with `simplest_not_rejected`",
                ratios[np.isfinite(ratios[:, 1]), 1],
                1.03,
                np.inf,
            ),
        ]
    ]
    caption = (
        f"The loss of each search's pick on new rows, over that of `GridSearchCV` by loss, on the "
        f"{len(tables)} binary and continuous tables of the sweep with 300 rows or more. The grid "
        "is lines, squares and products of the first ten columns, crossed with C from 1e-4 to 100. "
        f"The scorer's recipe refused {np.isnan(ratios).sum()}, in which no fold could be tested."
    )
    write_table("search_picks", ["search", "median", "ninth decile", "worst"], rows, caption)


def curved(seed, binary, n_rows, size):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, 3))
    index = X[:, 0] - X[:, 1] / 2 + size * X[:, 0] ** 2
    return X, rng.random(n_rows) < expit(index) if binary else index + rng.standard_normal(n_rows)


def true_pick(seed, binary, n_rows, size):
    """Whether the lines are rejected, whether the true form is picked, and the p-value."""
    model, grid = searched_model(binary)
    test = gof.OmnibusTest(n_bootstrap=199, sketch_size=128, method="sketch")
    grid = {name: values if name == "form" else values[1:3] for name, values in grid.items()}
    search = gof.SpecificationSearchCV(model, grid, test=test, cv=3, random_state=seed)
    results = search.fit(*curved(seed, binary, n_rows, size)).cv_results_
    form = results["form"][search.best_index_]
    return not size or results["pvalue"][0] <= 0.05, form == (size != 0), search.pvalue_


def search_size():
    def rows():
        for name, *design in [
            ("a logit of lines, 500 rows", True, 500, 0),
            ("a logit with a square, 2,000 rows", True, 2000, 0.17),
            ("least squares with a square, 300 rows", False, 300, 0.2),
        ]:
            due, picked, pvalues = simulate(true_pick, count, *design).T
            yield (
                name,
                f"{due.mean():.2f}",
                within(picked[due > 0].mean(), 0.9, 1),
                within(np.mean(pvalues <= 0.05), 0, 0.07),
            )

    count = replications(150)
    caption = f"`SpecificationSearchCV` with the true form in the grid, in {count} replications."
    header = [
        "truth",
        "the simpler forms are rejected",
        "the truth is then picked",
        "`pvalue_` <= 0.05",
    ]
    write_table("search_size", header, rows(), caption)


class Leading(LinearRegression):
    """Least squares on some of the columns."""

    def __init__(self, columns=()):
        super().__init__()
        self.columns = columns

    def fit(self, X, y):
        return super().fit(X[:, self.columns], y)

    def predict(self, X):
        return super().predict(X[:, self.columns])


# The coefficients, the models' columns, and the rows. The first model is the best one, or ties.
COMPARISONS = {
    "nested, the smallest is right": ([1, 0, 0, 0], [[0], [0, 1], [0, 1, 2], [0, 1, 2, 3]], ""),
    "nested, the larger is barely better": ([1, 0.07, 0, 0], [[0, 1], [0]], ""),
    "four equally good": ([0.5] * 4, [[0], [1], [2], [3]], ""),
    "two equally good, 30 clusters": ([0.5] * 4, [[0], [1]], "groups"),
    "two equally good, AR(0.7)": ([0.5] * 4, [[0], [1]], "time"),
}


def best_is_kept(seed, name):
    """The steps of ``compare_models``, without its tests of the forms."""
    (slopes, models, declared), rng, n = COMPARISONS[name], np.random.default_rng(seed), 300
    values, rows = rng.standard_normal((n, 5)), {}
    if declared == "groups":
        rows = {"groups": np.arange(n) // 10}
        values = 0.7 * (values + rng.standard_normal((30, 5))[rows["groups"]])
    elif declared == "time":
        rows, values = {"time": np.arange(n)}, np.column_stack([ar(rng, n, 0.7) for _ in range(5)])
    sample = read_sample(values[:, :4], values[:, :4] @ slopes + values[:, 4], **rows)
    models, splits = (
        [Leading(columns) for columns in models],
        splits_of(5, sample, sample, False, seed),
    )
    loss = Loss.of(models, models)
    losses = [by_row([run_fold(m, sample, s, loss, seed) for s in splits], splits) for m in models]
    return loss_differences(np.array(losses), sample, 0.05, seed).in_best_set[0]


def comparison_coverage():
    count = replications(600)
    rows = (
        (name, within(simulate(best_is_kept, count, name).mean(), 0.93, 1)) for name in COMPARISONS
    )
    caption = f"How often the best model is in `best_set`: 300 rows, {count} replications."
    write_table("comparison_coverage", ["models", "in the set"], rows, caption)


def search_speed():
    def rows():
        for name, size in ("a form is right", 0.3), ("every form is wrong", 0):
            rng = np.random.default_rng(0)
            X = rng.standard_normal((5000, 6))
            index = X[:, 0] + (size * X[:, 1] ** 2 if size else np.sin(3 * X[:, 1]))
            y = rng.random(5000) < expit(index)
            model = make_pipeline(PolynomialFeatures(), StandardScaler(), LogisticRegression())
            grid = {"polynomialfeatures__degree": [1, 2, 3], "logisticregression__C": CS}
            ours, theirs = seconds(
                lambda: gof.SpecificationSearchCV(model, grid, random_state=0).fit(X, y),  # noqa: B023
                lambda: GridSearchCV(model, grid, scoring="neg_log_loss").fit(X, y),  # noqa: B023
            )
            yield name, f"{ours:.2f} s", marked(f"{ours / theirs:.2f}", ours <= 2 * theirs)

    warnings.simplefilter("ignore")
    caption = "`SpecificationSearchCV` with its report, on 12 logits and 5,000 rows of six columns."
    write_table("search_speed", ["grid", "time", "over `GridSearchCV` by loss"], rows(), caption)


if __name__ == "__main__":
    main(search_picks, search_size, comparison_coverage, search_speed)
