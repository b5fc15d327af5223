"""The repair on real tables, and on planted faults.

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

from sklearn_gof import SpecificationRepair
from sklearn_gof.core.inputs import TableEncoder

from .designs import covariates, index, table
from .harness import main, marked, simulate, within, write_table
from .real_data import linear_model, real_tables, true_outcome

HELD_OUT_SEED = 4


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
    """The mean loss and terms of the repair; its time, and that of a default LightGBM; and whether
    two more seeds give terms in the same columns.
    """
    warnings.simplefilter("ignore")
    runs, trees = [], lightgbm.LGBMClassifier if real.kind == "binary" else lightgbm.LGBMRegressor

    def repaired(rows, seed):
        options = dict(link="auto", test_size=None, random_state=seed)
        return SpecificationRepair(linear_model(real.kind), **options).fit(*rows)

    for seen, new in folds(real):
        rows = real.X.iloc[seen], real.y.iloc[seen]
        repair, seconds = timed(repaired, rows, 0)
        boosting = timed(
            trees(n_jobs=1, verbose=-1).fit, TableEncoder().fit_transform(rows[0]), rows[1]
        )[1]
        own = loss(repair, real.kind, real.X.iloc[new], real.y.iloc[new])
        runs.append([own, len(repair.terms_), seconds, boosting])
    repairs = repair, repaired(rows, 1), repaired(rows, 2)
    columns = {frozenset(term.features for term in each.terms_) for each in repairs}
    return *np.mean(runs, axis=0), len(columns) == 1


def leaves_a_true_model(real, seed):
    warnings.simplefilter("ignore")
    y = true_outcome(real, np.random.default_rng(seed))
    return not SpecificationRepair(linear_model(real.kind), test_size=None).fit(real.X, y).terms_


def summary(rival, own, left_alone):
    """The rows of the table, from ``rivals`` and ``ours`` for each real table."""
    start, baseline, trees, machine, its_terms, its_time = rival.T
    losses, terms, seconds, boosting, agree = own.T
    beaten = trees < 0.95 * start

    def row(words, figure, form, is_met=lambda value: True):
        value = figure(losses, terms, seconds)
        theirs = figure(machine, its_terms, its_time)
        return words, marked(f"{value:{form}}", is_met(value)), f"{theirs:{form}}"

    for words, share, goal in (("median", 0.5, 1), ("tenth percentile", 0.1, 0.6)):
        yield row(
            f"gap closed, over the {beaten.sum()} tables with one: {words}",
            lambda own, *_, share=share: np.quantile(
                ((start - own) / (start - trees))[beaten], share
            ),
            ".2f",
            lambda value, goal=goal: value >= goal,
        )
    yield row(
        "tables at least level with LightGBM",
        lambda own, *_: np.mean(own <= trees),
        ".0%",
        lambda v: v >= 0.7,
    )
    for share, most in ((0.05, len(start) / 40), (0.2, 0)):
        yield row(
            f"tables over {share:.0%} worse than they began",
            lambda own, *_, share=share: np.sum(own > (1 + share) * baseline),
            "d",
            lambda value, most=most: value <= most,
        )
    yield row("terms: median", lambda _, own, __: np.median(own), ".1f", lambda v: v <= 5)
    yield row(
        "terms, on the tables with a gap: median", lambda _, own, __: np.median(own[beaten]), ".1f"
    )
    yield row(
        "time, in default LightGBM fits: median",
        lambda *own: np.median(own[2] / boosting),
        ".1f",
        lambda v: v <= 10,
    )
    yield (
        "tables on which three seeds use the same columns",
        marked(f"{agree.mean():.0%}", agree.mean() >= 0.95),
        "",
    )
    yield "true models that get no term", marked(f"{left_alone:.0%}", left_alone >= 0.85), ""
    diamonds = table("ggplot2", "diamonds")
    seconds = timed(SpecificationRepair().fit, diamonds.drop(columns="price"), diamonds.price)[1]
    yield "seconds for ggplot2's diamonds, on one core", marked(f"{seconds:.1f}", seconds < 10), ""


def repair_tables():
    tables = real_tables(HELD_OUT_SEED)
    kept = Memory(os.environ.get("SKLEARN_GOF_RIVALS"), verbose=0).cache(rivals)
    rival = np.array(Parallel(n_jobs=-1)(delayed(kept)(real) for real in tables))
    own = np.array(Parallel(n_jobs=-1)(delayed(ours)(real) for real in tables))
    true = (delayed(leaves_a_true_model)(real, seed) for real in tables for seed in range(3))
    left_alone = np.mean(Parallel(n_jobs=-1)(true))
    print("losses of the start, the baseline, LightGBM, the EBM and the repair; its terms")
    for real, theirs, (repaired, terms, *_) in zip(tables, rival, own, strict=True):
        print(
            real.name, real.X.shape, *(f"{value:.4g}" for value in (*theirs[:4], repaired, terms))
        )
    caption = (
        f"Three-fold cross-validation on the {len(tables)} tables of seed {HELD_OUT_SEED}; the "
        "repair was developed on seeds 0 and 1. A table has a *gap* if early-stopped LightGBM "
        "beats the linear model by 5% in squared error, log loss or Poisson deviance. Classes are "
        "compared with scikit-learn's default logit on scaled columns. The EBM is InterpretML's, "
        "with two bags and at most 2,000 rounds. The repair may change the link, and holds no "
        "rows out. True models are three simulated outcomes for each table's columns."
    )
    write_table(
        "repair_tables",
        ["", "`SpecificationRepair`", "explainable boosting machine"],
        summary(rival, own, left_alone),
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
        yield "none", "adds nothing", within(clean, 0.85, 1), within(rejected, 0.025, 0.075)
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
