"""The sweep: every check on the real tables of ``real_data``, and on true models of them."""

import time
import warnings

import numpy as np
from joblib import Parallel, delayed

import sklearn_gof as gof
from sklearn_gof.inputs import TableEncoder

from .harness import main, marked, rejections, replications, simulate, within, write_table
from .real_data import KINDS, N_TABLES, SEED, linear_model, real_tables, true_outcome

DRAWS = 199


def true_pvalue(seed, position):
    real = real_tables()[position]
    y = true_outcome(real, np.random.default_rng(seed))
    test = gof.OmnibusTest(linear_model(real.kind), n_bootstrap=DRAWS, random_state=seed)
    return test.fit(real.X, y).pvalue_


def held_out_predictions(real):
    """A model of the odd rows, and its predictions for the even ones."""
    design, y = TableEncoder().fit_transform(real.X), real.y.to_numpy()
    model = linear_model(real.kind).fit(design[1::2], y[1::2])
    values = (model.predict_proba if real.kind == "binary" else model.predict)(design[::2])
    return gof.check_predictions(values, real.X[::2], y[::2], random_state=0)


def repaired(real):
    repair = gof.SpecificationRepair(linear_model(real.kind), random_state=0).fit(real.X, real.y)
    return repair.predict(real.X), repair.report_


CALLS = {
    "specification": lambda real: gof.check_specification(
        linear_model(real.kind), real.X, real.y, random_state=0
    ),
    "predictions": held_out_predictions,
    "distribution": lambda real: (
        real.kind == "binary"
        or gof.check_distribution(linear_model(real.kind), real.X, real.y, random_state=0)
    ),
    "repair": repaired,
}


def run_call(call, real):
    """The seconds to make and print the result, and any error. Our refusals are ValueErrors."""
    start, problem = time.perf_counter(), None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            str(CALLS[call](real))
        except Exception as error:
            trace = error.__traceback__
            while trace.tb_next:
                trace = trace.tb_next
            ours = trace.tb_frame.f_globals["__name__"].startswith("sklearn_gof.")
            refused = ours and type(error) is ValueError and str(error).endswith(".")
            problem = "refusal" if refused else "error"
            print(f"{problem} of {call} on {real.name}: {error!r}", flush=True)
    return time.perf_counter() - start, problem


def sweep_calls():
    def rows():
        for call in CALLS:
            runs = Parallel(n_jobs=-1)(delayed(run_call)(call, real) for real in real_tables())
            times, problems = zip(*runs, strict=True)
            errors = marked(str(problems.count("error")), "error" not in problems)
            yield (
                call,
                errors,
                problems.count("refusal"),
                *(f"{value:.2f} s" for value in (np.median(times), max(times))),
            )

    caption = f"Each call, printed, on the real outcomes of the {N_TABLES} tables of seed {SEED}."
    header = ["call", "errors", "refusals", "median time", "longest"]
    write_table("sweep_calls", header, rows(), caption)


def sweep_size():
    def row(name, runs):
        worst = rejections(np.transpose(runs)).max()
        five, one = (rejections(np.ravel(runs), alpha) for alpha in (0.05, 0.01))
        return name, within(five, 0.035, 0.065), within(one, 0, 0.02), f"{worst:.2f}"

    count, runs = replications(60), {kind: [] for kind in KINDS}
    for position, real in enumerate(real_tables()):
        runs[real.kind].append(pvalues := simulate(true_pvalue, count, position))
        if rejections(pvalues) > 0.05 + 3 * np.sqrt(0.05 * 0.95 / count):
            print(f"{real.name} {real.X.shape}: {rejections(pvalues):.2f}", flush=True)
    caption = (
        f"`OmnibusTest` on true models of the columns of the {N_TABLES} tables of seed {SEED}: "
        f"rejections in {count} replications of each, with {DRAWS} draws."
    )
    rows = [*(row(*each) for each in runs.items()), row("all", np.vstack(list(runs.values())))]
    write_table("sweep_size", ["outcome", "at 5%", "at 1%", "the worst table"], rows, caption)


if __name__ == "__main__":
    main(sweep_calls, sweep_size)
