"""The repair on real tables, beside its rivals and the release 5136f63; and on planted faults.

SKLEARN_GOF_TABLES names a folder of further tables, each a ``.csv.gz`` whose outcome is ``y``. The
rivals take most of the time, and SKLEARN_GOF_RIVALS names a folder that keeps their results.
"""

import os
import time
import warnings
from functools import partial
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from sklearn.linear_model import LinearRegression
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_gof as gof
from sklearn_gof import SpecificationRepair
from sklearn_gof.core.inputs import TableEncoder

from .designs import covariates, index, table
from .harness import main, marked, seconds, simulate, within, write_table
from .real_data import RealTable, linear_model, real_tables, true_outcome
from .release import COMMIT, released

#: The repair was developed on the sweeps of the seeds 0 and 1.
HELD_OUT_SEED = 5
MOST_TRAINING_ROWS = 1000


def further_tables():
    paths = sorted(Path(os.environ.get("SKLEARN_GOF_TABLES", "none")).glob("*.csv.gz"))
    frames = {path.name.partition(".")[0]: pd.read_csv(path) for path in paths}
    return [
        RealTable(name=name, kind="continuous", X=frame.drop(columns="y"), y=frame.y)
        for name, frame in frames.items()
    ]


def split(real):
    """X and y to train on, which are 70% of the rows or a thousand; and the rest, to test on.

    The further tables, whose names are one word, come shuffled.
    """
    size = min(int(0.7 * len(real.y)), MOST_TRAINING_ROWS)
    strata = real.y if real.kind == "binary" else None
    order = dict(random_state=0, stratify=strata) if " " in real.name else dict(shuffle=False)
    X, X_new, y, y_new = train_test_split(real.X, real.y, train_size=size, **order)
    return (X, y), (X_new, y_new)


def loss(model, kind, X, y):
    if kind == "binary":
        return log_loss(y, model.predict_proba(X))
    if kind == "count":
        return mean_poisson_deviance(y, model.predict(X).clip(1e-12, 1e100))
    return mean_squared_error(y, model.predict(X))


def timed(function, *args):
    start = time.process_time()
    return function(*args), time.process_time() - start


def with_categories(real):
    """As the boosters take a table."""
    X = real.X.astype(dict.fromkeys(real.X.select_dtypes(exclude="number").columns, str))
    return real._replace(X=X.set_axis([f"x{j}" for j in range(X.shape[1])], axis=1))


def of_catboost(real):
    """The loss and the time of the default model, with Poisson's loss for counts."""
    from catboost import CatBoostClassifier, CatBoostRegressor

    seen, new = split(with_categories(real))
    text = seen[0].select_dtypes(exclude="number").columns.tolist()
    options = dict(verbose=0, thread_count=1, allow_writing_files=False, cat_features=text)
    if real.kind == "binary":
        model = CatBoostClassifier(**options)
    else:
        model = CatBoostRegressor(
            objective="Poisson" if real.kind == "count" else "RMSE", **options
        )
    model, spent = timed(model.fit, *seen)
    return loss(model, real.kind, *new), spent


def of_boosting_machine(real):
    """The same for InterpretML's, with four bags in place of fourteen. Without a limit on the
    rounds, a table that it can fit exactly can take over ten minutes.
    """
    from interpret.glassbox import ExplainableBoostingClassifier, ExplainableBoostingRegressor

    warnings.simplefilter("ignore")
    seen, new = split(with_categories(real))
    options = dict(outer_bags=4, max_rounds=2000, n_jobs=1, random_state=0)
    if real.kind == "binary":
        model = ExplainableBoostingClassifier(**options)
    else:
        objective = "poisson_deviance" if real.kind == "count" else "rmse"
        model = ExplainableBoostingRegressor(objective=objective, **options)
    model, spent = timed(model.fit, *seen)
    return loss(model, real.kind, *new), spent


def model_of(package, kind):
    """The sweep's linear model, in the package's own classes. It predicts for a new level."""
    encoder = package.core.inputs.TableEncoder if package is gof else package.inputs.TableEncoder
    default = package.models.LogitRegression if kind == "binary" else package.models.LeastSquares
    steps = [step for _, step in linear_model(kind).steps[1:]] if kind == "count" else [default()]
    return make_pipeline(encoder(allow_unseen=True), *steps)


def of_start(real):
    """The linear model's loss, and the time of a default LightGBM."""
    warnings.simplefilter("ignore")
    seen, new = split(real)
    trees = lightgbm.LGBMClassifier if real.kind == "binary" else lightgbm.LGBMRegressor
    rows = TableEncoder().fit_transform(seen[0]), seen[1]
    spent = min(timed(trees(n_jobs=1, verbose=-1).fit, *rows)[1] for _ in range(2))
    return loss(model_of(gof, real.kind).fit(*seen), real.kind, *new), spent


def of_repair(real, terms):
    """Its loss, its time and its number of terms. With no ``terms`` it is the release's.

    It holds no rows out, and may change any link but a binary one.
    """
    warnings.simplefilter("ignore")
    package, (seen, new) = gof if terms else released(), split(real)
    options = dict(link="keep" if real.kind == "binary" else "auto", test_size=None, random_state=0)
    repair = package.SpecificationRepair(model_of(package, real.kind), **options)
    repair, spent = timed(repair.set_params(**{"terms": terms} if terms else {}).fit, *seen)
    return loss(repair, real.kind, *new), spent, len(repair.terms_)


def leaves_a_true_model(real, seed):
    warnings.simplefilter("ignore")
    y = true_outcome(real, np.random.default_rng(seed))
    return not SpecificationRepair(linear_model(real.kind), test_size=None).fit(real.X, y).terms_


def on_each(function, tables, *args):
    """Its figures, each with a value for every table."""
    return np.transpose(Parallel(n_jobs=-1)(delayed(function)(real, *args) for real in tables))


def figures(tables):
    """For one set of tables, each row's words, and its figure with any goal marked."""
    kept = Memory(os.environ.get("SKLEARN_GOF_RIVALS"), verbose=0).cache
    catboost, machine = (on_each(kept(each), tables) for each in (of_catboost, of_boosting_machine))
    start, boosting = on_each(of_start, tables)
    whole, clear, before = (on_each(of_repair, tables, terms) for terms in ("all", "clear", None))

    def median(ours, theirs, most=np.inf, digits=2):
        value = np.median(ours / theirs)
        return marked(f"{value:.{digits}f}", value <= most)

    def harmed(ours):
        count = np.sum(ours > 1.2 * start)
        return marked(str(count), count == 0)

    return {
        '`terms="all"`: its error over CatBoost\'s': median(whole[0], catboost[0], 1),
        "the share of tables on which it is the lower": f"{np.mean(whole[0] < catboost[0]):.0%}",
        "its error over the boosting machine's": median(whole[0], machine[0], 1),
        "its time over the boosting machine's": median(whole[1], machine[1], 0.05, 3),
        "tables on which it ends over 20% worse than the start": harmed(whole[0]),
        '`terms="clear"`: its error over CatBoost\'s': median(clear[0], catboost[0]),
        f"its error over that of {COMMIT}": median(clear[0], before[0], 1.0005, 3),
        "tables on which the clear terms end over 20% worse": harmed(clear[0]),
        f"the same for {COMMIT}": str(np.sum(before[0] > 1.2 * start)),
        "its terms": f"{np.median(clear[2]):g}",
        "its time in default LightGBM fits": median(clear[1], boosting, 10, 1),
        f"that of {COMMIT}": median(before[1], boosting, digits=1),
    }


def repair_tables():
    sets = {"the sweep": real_tables(HELD_OUT_SEED), "UCI tables": further_tables()}
    columns = {
        f"{name} ({len(tables)})": figures(tables) for name, tables in sets.items() if tables
    }
    rows = (
        [words, *(each[words] for each in columns.values())] for words in [*columns.values()][0]
    )
    caption = (
        f"Linear models of the sweep of seed {HELD_OUT_SEED}, and of regression tables of UCI, on "
        "which the repair was developed. Each is fitted to 70% of its rows, or a thousand, and "
        "its squared error, log loss or Poisson deviance is that on the rest. A figure is the "
        "median over the tables, unless it says otherwise. The boosting machine is InterpretML's, "
        "with four bags and at most 2,000 rounds. Times are those of `fit`, on one core."
    )
    write_table("repair_tables", ["", *columns], rows, caption)


def repair_costs():
    def rows():
        tables = real_tables(HELD_OUT_SEED)
        left_alone = np.mean([on_each(leaves_a_true_model, tables, seed) for seed in range(3)])
        yield "true models of the sweep that get no clear term", within(left_alone, 0.85, 1), "0.85"
        diamonds = table("ggplot2", "diamonds")
        spent = timed(SpecificationRepair().fit, diamonds.drop(columns="price"), diamonds.price)[1]
        yield (
            "seconds for ggplot2's diamonds, on one core",
            marked(f"{spent:.1f}", spent < 10),
            "10",
        )
        X = diamonds[["carat", "depth", "table", "x"]][:5000]
        starts = {
            "a frame through a scaler": (make_pipeline(StandardScaler(), LinearRegression()), X),
            "a frame": (LinearRegression(), X),
            "an array": (LinearRegression(), X.to_numpy()),
        }
        for name, (start, rows) in starts.items():
            for terms in ("clear", "all"):
                y, one = np.log(diamonds.price[:5000]), rows[:1]
                models = SpecificationRepair(start, terms=terms).fit(rows, y), start.fit(rows, y)
                ours, theirs = seconds(*(partial(m.predict, one) for m in models), repeat=200)
                words = f'one row of {name}, `terms="{terms}"`, over the start\'s time'
                yield words, marked(f"{ours / theirs:.1f}", ours <= 2 * theirs), "2"

    warnings.simplefilter("ignore")
    caption = "True models are three simulated outcomes for the columns of each table of the sweep."
    write_table("repair_costs", ["", "measured", "goal"], rows(), caption)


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
    main(repair_tables, repair_costs, repair_planted)
