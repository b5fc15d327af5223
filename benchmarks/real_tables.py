"""The sweep: every check on the real tables of ``real_data``, and on true models of them."""

import time
import warnings

import numpy as np
from joblib import Parallel, delayed

import sklearn_gof as gof
from sklearn_gof.core.inputs import TableEncoder

from .harness import main, marked, rejections, replications, simulate, within, write_table
from .real_data import KINDS, N_TABLES, SEED, linear_model, real_tables, true_outcome

DRAWS = 199


def true_pvalue(seed, position):
    real = real_tables()[position]
    y = true_outcome(real, np.random.default_rng(seed))
    options = dict(n_bootstrap=DRAWS, random_state=seed)
    report = gof.check_specification(linear_model(real.kind), real.X, y, **options)
    return report.pvalue, not report.conclusive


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
        pvalues, doubted = np.transpose(runs)
        five, one = (rejections(pvalues.ravel(), alpha) for alpha in (0.05, 0.01))
        rates = within(five, 0.035, 0.065), within(one, 0, 0.02), within(doubted.mean(), 0, 0.03)
        return name, *rates, f"{rejections(pvalues).max():.2f}"

    count, runs = replications(60), {kind: [] for kind in KINDS}
    for position, real in enumerate(real_tables()):
        runs[real.kind].append(own := simulate(true_pvalue, count, position))
        if (rate := rejections(own[:, 0])) > 0.05 + 3 * np.sqrt(0.05 * 0.95 / count):
            print(f"{real.name} {real.X.shape}: {rate:.2f}", flush=True)
    caption = (
        f"`check_specification` on true models of the columns of the {N_TABLES} tables of seed "
        f"{SEED}: rejections in {count} replications of each, with {DRAWS} draws."
    )
    rows = [*(row(*each) for each in runs.items()), row("all", np.vstack(list(runs.values())))]
    header = ["outcome", "at 5%", "at 1%", "inconclusive", "the worst table"]
    write_table("sweep_size", header, rows, caption)


def real_verdict(real):
    """The verdict's first words, and for a pass the additive fit's gain on held-out folds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        report = CALLS["specification"](real)
        words = report.verdict.split(" (")[0].split(":")[0]
        squares = np.mean(report._model.residuals**2)
        return words, report.misfit**2 / squares if words == "Not rejected" else 0.0


def sweep_verdicts():
    runs = Parallel(n_jobs=-1)(delayed(real_verdict)(real) for real in real_tables())
    verdicts, gains = zip(*runs, strict=True)
    rows = [(words, verdicts.count(words)) for words in sorted(set(verdicts))]
    rows.append(("the largest gain among those", marked(f"{max(gains):.0%}", max(gains) <= 0.2)))
    rows.sort(key=lambda row: row[0].startswith(("Not rejected", "the")))
    print(real_tables()[np.argmax(gains)].name)
    caption = (
        f"The real outcomes of the {N_TABLES} tables of seed {SEED}, in their stored order. The "
        "gain is the share of the squared error that the additive fit removes on held-out folds."
    )
    write_table("sweep_verdicts", ["verdict", "tables"], rows, caption)


if __name__ == "__main__":
    main(sweep_calls, sweep_size, sweep_verdicts)
