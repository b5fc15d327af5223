"""The repair and the first finding on real tables, and on planted faults.

The rivals take most of the time. SKLEARN_GOF_RIVALS names a folder that keeps their results.
"""

import os
import time
import warnings

import lightgbm
import numpy as np
from joblib import Memory, Parallel, delayed
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import KFold, StratifiedKFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_gof import SpecificationRepair, check_specification
from sklearn_gof.inputs import TableEncoder

from .designs import covariates, index
from .harness import main, marked, simulate, within, write_table
from .real_data import linear_model, real_tables

DRAWS, HELD_OUT_SEED = 199, 3


def boosted(kind, X, y):
    options = dict(n_estimators=2000, learning_rate=0.05, verbose=-1, n_jobs=1, random_state=0)
    objective = {"binary": "binary", "count": "poisson"}.get(kind, "l2")
    model = (lightgbm.LGBMClassifier if kind == "binary" else lightgbm.LGBMRegressor)(
        objective=objective, **options
    )
    X, X_stop, y, y_stop = train_test_split(
        X, y, test_size=0.2, random_state=0, stratify=y if kind == "binary" else None
    )
    return model.fit(
        X, y, eval_set=[(X_stop, y_stop)], callbacks=[lightgbm.early_stopping(50, verbose=False)]
    )


def explainable(kind, X, y):
    """Two bags in place of fourteen, which is as many times faster. Without a limit on the rounds,
    a table that it can fit exactly can take over ten minutes.
    """
    from interpret.glassbox import ExplainableBoostingClassifier, ExplainableBoostingRegressor

    options = dict(outer_bags=2, max_rounds=2000, n_jobs=1, random_state=0)
    if kind == "binary":
        return ExplainableBoostingClassifier(**options).fit(X, y)
    objective = "poisson_deviance" if kind == "count" else "rmse"
    return ExplainableBoostingRegressor(objective=objective, **options).fit(X, y)


def loss(model, kind, X, y):
    if kind == "binary":
        return log_loss(y, model.predict_proba(X))
    if kind == "count":
        return mean_poisson_deviance(y, model.predict(X).clip(1e-12, 1e100))
    return mean_squared_error(y, model.predict(X))


def folds(real):
    splitter = (StratifiedKFold if real.kind == "binary" else KFold)(
        3, shuffle=True, random_state=0
    )
    return splitter.split(real.X, real.y)


def timed(function, *args):
    start = time.process_time()
    return function(*args), time.process_time() - start


def starting_model(kind):
    """The sweep's linear model, which predicts for a level that it has not seen."""
    model = linear_model(kind)
    return make_pipeline(
        TableEncoder(allow_unseen=True),
        *([step for _, step in model.steps[1:]] if kind == "count" else [model]),
    )


def rivals(real):
    """Mean losses of the start, the baseline, LightGBM and the EBM; the EBM's terms and time."""
    warnings.simplefilter("ignore")
    kind, y, runs = real.kind, real.y, []
    X = real.X.astype(dict.fromkeys(real.X.select_dtypes(exclude="number").columns, "category"))
    X = X.set_axis([f"x{j}" for j in range(X.shape[1])], axis=1)
    for seen, new in folds(real):
        rows, start = (X.iloc[seen], y.iloc[seen]), starting_model(kind)
        logit = make_pipeline(
            TableEncoder(allow_unseen=True), StandardScaler(), LogisticRegression()
        )
        models = [
            start.fit(*rows),
            logit.fit(*rows) if kind == "binary" else start,
            boosted(kind, *rows),
        ]
        machine, seconds = timed(explainable, kind, *rows)
        losses = [loss(model, kind, X.iloc[new], y.iloc[new]) for model in (*models, machine)]
        runs.append([*losses, len(machine.term_names_), seconds])
    return np.mean(runs, axis=0)


def ours(real):
    """The mean loss, terms and time of the repair, and how often a finding of 2% got no step."""
    warnings.simplefilter("ignore")
    runs = []
    for seen, new in folds(real):
        rows, start = (real.X.iloc[seen], real.y.iloc[seen]), time.process_time()
        report = check_specification(
            linear_model(real.kind), *rows, n_bootstrap=DRAWS, random_state=0
        )
        repair, gain = report.repair(), report.findings[0].gain if report.findings else 0
        seconds, own = (
            time.process_time() - start,
            loss(repair, real.kind, real.X.iloc[new], real.y.iloc[new]),
        )
        runs.append([own, len(repair.terms_), seconds, gain > 0.02 and len(repair.path_) == 1])
    return np.mean(runs, axis=0)


def summary(rival, own):
    """The rows of the table, from ``rivals`` and ``ours`` for each real table."""
    (start, baseline, trees, machine, its_terms, its_time), (losses, terms, seconds, none) = (
        rival.T,
        own.T,
    )
    beaten = trees < 0.95 * start
    closed, worse = ((start - losses) / (start - trees))[beaten], losses / baseline
    median, tenth = np.quantile(closed, [0.5, 0.1])
    yield (
        f"gap closed, over the {beaten.sum()} tables with one: median",
        marked(f"{median:.2f}", median >= 0.95),
        f"{np.median(((start - machine) / (start - trees))[beaten]):.2f}",
    )
    yield (
        "the same: tenth percentile",
        marked(f"{tenth:.2f}", tenth >= 0.5),
        f"{np.quantile(((start - machine) / (start - trees))[beaten], 0.1):.2f}",
    )
    for share, most in ((0.05, len(worse) / 40), (0.2, 0)):
        count = np.sum(worse > 1 + share)
        yield (
            f"tables over {share:.0%} worse than they began",
            marked(str(count), count <= most),
            np.sum(machine / baseline > 1 + share),
        )
    yield (
        "folds in which a finding of 2% got no step",
        marked(f"{3 * none.sum():.0f}", not none.any()),
        "",
    )
    yield "loss over the EBM's: median", f"{np.median(losses / machine):.3f}", "1"
    yield (
        "terms, on the tables with a gap: median",
        f"{np.median(terms[beaten]):.1f}",
        f"{np.median(its_terms[beaten]):.1f}",
    )
    yield "seconds on one core: median", f"{np.median(seconds):.1f}", f"{np.median(its_time):.1f}"


def repair_tables():
    tables = real_tables(HELD_OUT_SEED)
    kept = Memory(os.environ.get("SKLEARN_GOF_RIVALS"), verbose=0).cache(rivals)
    rival = np.array(Parallel(n_jobs=-1)(delayed(kept)(real) for real in tables))
    own = np.array(Parallel(n_jobs=-1)(delayed(ours)(real) for real in tables))
    print("losses of the start, the baseline, LightGBM, the EBM and the repair; its terms")
    for real, theirs, (repaired, terms, *_) in zip(tables, rival, own, strict=True):
        print(
            real.name, real.X.shape, *(f"{value:.4g}" for value in (*theirs[:4], repaired, terms))
        )
    caption = (
        f"Three-fold cross-validation on the {len(tables)} tables of seed {HELD_OUT_SEED}; the "
        "repair was developed on seeds 0 to 2. A table has a *gap* if early-stopped LightGBM "
        "beats the linear model by 5% in squared error, log loss or Poisson deviance. Classes are "
        "compared with scikit-learn's default logit on scaled columns. The EBM is InterpretML's, "
        "with two bags and at most 2,000 rounds."
    )
    write_table(
        "repair_tables",
        ["", "`report.repair()`", "explainable boosting machine"],
        summary(rival, own),
        caption,
    )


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
