"""The repair and the first finding on real tables, and on planted faults."""

import warnings
from itertools import combinations

import lightgbm
import numpy as np
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import KFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklearn_gof import SpecificationRepair, check_specification
from sklearn_gof.search import Diagnosis, TermSelection
from sklearn_gof.settings import Settings

from .designs import NEWTON, covariates, index, table
from .harness import main, marked, simulate, within, write_table

# The package, item, outcome, its kind, and the columns to leave out. The last five were chosen
# before any was run.
TABLES = [
    ("ggplot2", "diamonds", "price", "log", ""),
    ("modeldata", "concrete", "compressive_strength", "number", ""),
    ("AER", "CPS1988", "wage", "log", ""),
    ("ISLR", "Auto", "mpg", "number", "name origin"),
    ("ISLR", "Hitters", "Salary", "log", ""),
    ("modeldata", "mlc_churn", "churn", "class", "state"),
    ("modeldata", "credit_data", "Status", "class", ""),
    ("AER", "SwissLabor", "participation", "class", ""),
    ("AER", "NMES1988", "visits", "count", "nvisits ovisits novisits emergency"),
    ("AER", "DoctorVisits", "visits", "count", ""),
]


def load(package, item, outcome, kind, dropped):
    frame = table(package, item).drop(columns=dropped.split()).dropna()
    frame = frame.sample(min(len(frame), 8000), random_state=0)
    X, y = frame.drop(columns=outcome), frame[outcome]
    X = X.astype(dict.fromkeys(X.select_dtypes(exclude="number").columns, "category"))
    return X, np.log(y) if kind == "log" else y


def linear(kind):
    encoder = OneHotEncoder(drop="first", handle_unknown="ignore", sparse_output=False)
    columns = make_column_transformer(
        (encoder, make_column_selector(dtype_include="category")), remainder=StandardScaler()
    )
    models = {
        "class": LogisticRegression(max_iter=1000),
        "count": PoissonRegressor(**{**NEWTON, "alpha": 1e-6}),
    }
    return make_pipeline(columns, models.get(kind, LinearRegression()))


def boosted(kind, X, y):
    options = dict(n_estimators=2000, learning_rate=0.05, verbose=-1, n_jobs=1, random_state=0)
    objective = {"class": "binary", "count": "poisson"}.get(kind, "l2")
    model = (lightgbm.LGBMClassifier if kind == "class" else lightgbm.LGBMRegressor)(
        objective=objective, **options
    )
    X, X_stop, y, y_stop = train_test_split(X, y, test_size=0.2, random_state=0)
    return model.fit(
        X, y, eval_set=[(X_stop, y_stop)], callbacks=[lightgbm.early_stopping(50, verbose=False)]
    )


def loss(model, kind, X, y):
    if kind == "class":
        return log_loss(y, model.predict_proba(X))
    return (mean_poisson_deviance if kind == "count" else mean_squared_error)(y, model.predict(X))


def fold_losses(X, y, kind, training, held):
    rows = X.iloc[training], y.iloc[training]
    repair = SpecificationRepair(linear(kind), test_size=None, random_state=0, n_jobs=-1).fit(*rows)
    models = linear(kind).fit(*rows), repair, boosted(kind, *rows)
    return [*(loss(m, kind, X.iloc[held], y.iloc[held]) for m in models), len(repair.terms_)]


def best_single_gain(X, y, kind):
    """The largest gain from the repair's best term for any one column or pair, each refitted."""
    best, names = Diagnosis.of(linear(kind), X, y, Settings()).best, list(X.columns)
    proposals = TermSelection(best, Settings()).ranked(
        [*combinations(names, 1), *combinations(names, 2)]
    )
    terms = [p.term for p in sorted(proposals, key=lambda p: -p.gain)[:8]]
    losses = (TermSelection(best, Settings()).losses_with([term]) for term in terms)
    return max(1 - after / before for before, after in losses)


def repair_tables():
    def rows():
        closed = []
        for entry in TABLES:
            (X, y), kind = load(*entry), entry[3]
            folds = KFold(3, shuffle=True, random_state=0).split(X)
            start, repaired, trees, n_terms = np.mean(
                [fold_losses(X, y, kind, *f) for f in folds], axis=0
            )
            # Where the trees do no better there is no gap, and the table is left out of the median.
            closed += [(start - repaired) / (start - trees)] * int(trees < start)
            findings = check_specification(linear(kind), X, y, random_state=0, n_jobs=-1).findings
            first = findings[0].gain / best_single_gain(X, y, kind) if findings else None
            yield (
                f"{entry[0]} {entry[1]}",
                f"{len(X):,}",
                f"{n_terms:.0f}",
                marked(f"{repaired / start:.3f}", repaired <= 1.02 * start),
                f"{trees / start:.3f}",
                f"{closed[-1]:.2f}" if trees < start else "no gap",
                "not rejected" if first is None else marked(f"{first:.2f}", first >= 0.7),
            )
        yield (
            "median",
            "",
            "",
            "",
            "",
            marked(f"{np.median(closed):.2f}", np.median(closed) >= 0.9),
            "",
        )

    caption = (
        "Three-fold cross-validated loss (squared error, log loss or Poisson deviance) over that "
        "of the linear model, with `test_size=None`. LightGBM is stopped early on a fifth of its "
        "rows."
    )
    header = [
        "table",
        "rows",
        "terms",
        "repaired",
        "LightGBM",
        "gap closed",
        "first finding's gain / the best term's",
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        write_table("repair_tables", header, rows(), caption)


def planted_outcome(seed, faults):
    rng, X = np.random.default_rng(seed), covariates("Mroz", 700)
    y = index(X) + rng.standard_normal(len(X))
    y += faults * (0.5 * X[:, 1] ** 2 + 1.5 * (X[:, 2] > 0.3) + 0.5 * X[:, 0] * X[:, 4])
    repair = SpecificationRepair(random_state=seed).fit(X, y)
    found, wanted = (
        [t.features for t in repair.terms_],
        {("x1",), ("x2",), ("x0", "x4")} if faults else set(),
    )
    return wanted <= set(found) and len(found) <= len(wanted) + faults, repair.report_.rejected


def repair_planted():
    def rows():
        clean, rejected = simulate(planted_outcome, 400, False).mean(axis=0)
        yield "none", "adds nothing", within(clean, 0.93, 1), within(rejected, 0.025, 0.075)
        found, rejected = simulate(planted_outcome, 150, True).mean(axis=0)
        yield (
            "a square, a step and a product",
            "adds all three, and at most one more",
            within(found, 0.8, 1),
            f"{rejected:.3f}",
        )

    caption = (
        "A linear model on 700 rows of Mroz: 400 replications with no fault, and 150 with three."
    )
    write_table("repair_planted", ["faults", "goal", "met", "`report_` rejects"], rows(), caption)


if __name__ == "__main__":
    main(repair_tables, repair_planted)
