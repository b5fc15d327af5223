"""The omnibus test, the findings, the misfit and the search over specifications."""

import numpy as np
from scipy.special import expit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_gof import OmnibusTest, check_specification, datasets
from sklearn_gof.models import (
    LeastSquares,
    LinearQuantileProcess,
    LogitRegression,
    ProbitRegression,
)

from .harness import main, marked, rejections, replications, simulate, within, write_table
from .propensity_tables import DOUBLE_PROJECTION

DRAWS = 299


def quantile_report_pvalue(seed, dgp, d, levels):
    X, y = datasets.make_quantile_regression(dgp, 200, n_features=d, random_state=seed)
    model = LinearQuantileProcess(levels)
    return check_specification(model, X, y, n_bootstrap=DRAWS, random_state=seed).pvalue


def quantile_report_size():
    levels = (0.1, 0.5, 0.9, (0.25, 0.5, 0.75))

    def rows():
        for cell in ((1, 2), (2, 5), (3, 5), (4, 2)):
            runs = (
                simulate(quantile_report_pvalue, replications(1000), *cell, each) for each in levels
            )
            yield *cell, *(within(rejections(run), 0.03, 0.07) for run in runs)

    caption = (
        f"A report on a true quantile model at these levels: rejections at 5%, n = 200, in 1,000 "
        f"replications of {DRAWS} draws."
    )
    header = ["DGP", "columns", "0.1", "0.5", "0.9", "the quartiles"]
    write_table("quantile_report_size", header, rows(), caption)


def power_pvalue(seed, dgp):
    model = ProbitRegression() if dgp <= 5 else LogitRegression()
    X, y = datasets.make_double_projection(dgp, 200, random_state=seed)
    return OmnibusTest(model, n_bootstrap=DRAWS, random_state=seed).fit(X, y).pvalue_


def omnibus_power():
    def rows():
        pairs = []
        for dgp in (2, 3, 4, 5, 7, 8, 9, 10):
            ours, best = (
                rejections(simulate(power_pvalue, replications(1000), dgp)),
                max(DOUBLE_PROJECTION[dgp, 200]),
            )
            pairs.append((ours, best))
            yield dgp, marked(f"{ours:.3f}", ours >= best - 0.05), f"{best:.3f}"
        ours, best = np.mean(pairs, axis=0)
        yield "mean", marked(f"{ours:.3f}", ours >= best + 0.1), f"{best:.3f}"

    caption = f"Rejections at 5%, n = 200, in 1,000 replications of {DRAWS} draws."
    write_table("omnibus_power", ["DGP", "`OmnibusTest`", "best printed test"], rows(), caption)


# Each fault, at the strength that gives about 90% power, and the columns that it involves.
FAULTS = {
    "square": (lambda X: 0.27 * X[:, 3] ** 2, {"x3"}),
    "threshold": (lambda X: 1.17 * (X[:, 3] > 0.5), {"x3"}),
    "interaction": (lambda X: 0.37 * X[:, 2] * X[:, 6], {"x2", "x6"}),
    "omitted column": (lambda X: 0.25 * X[:, 9], {"x9"}),
}


def first_nine(X):
    return X[:, :9]


def finding_outcome(seed, fault):
    rng, (term, columns) = np.random.default_rng(seed), FAULTS[fault]
    X = rng.standard_normal((300, 10))
    y = X[:, :9] @ np.linspace(-1, 1, 9) + X[:, 4] + term(X) + rng.standard_normal(300)
    steps = [FunctionTransformer(first_nine)] if fault == "omitted column" else []
    model = make_pipeline(*steps, LeastSquares())
    report = check_specification(model, X, y, n_bootstrap=DRAWS, random_state=seed)
    return report.rejected, bool(report.findings) and set(report.findings[0].features) == columns


def findings():
    def rows():
        for fault in FAULTS:
            rejected, named = simulate(finding_outcome, replications(500), fault).mean(axis=0)
            yield fault, f"{rejected:.3f}", within(named / rejected, 0.9, 1)

    caption = f"A linear model with ten columns, n = 300, in 500 replications of {DRAWS} draws."
    header = ["planted fault", "rejected", "named first, among those"]
    write_table("findings", header, rows(), caption)


GAPS = {
    "none": lambda X: 0 * X[:, 0],
    "square": lambda X: 0.1 * X[:, 0] ** 2,
    "sine": lambda X: 0.2 * np.sin(2 * X[:, 1]),
    "product": lambda X: 0.15 * X[:, 0] * X[:, 1],
    "bump in two columns": lambda X: 0.7 * np.exp(-(X[:, 0] ** 2) - X[:, 1] ** 2),
    "all ten squares": lambda X: 0.04 * (X**2).sum(axis=1),
}


def misfit_outcome(seed, gap, binary, n):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 10))
    mean = X[:, :3].sum(axis=1) / 2 + GAPS[gap](X) * (2 if binary else 1)
    mean = expit(mean) if binary else mean
    y = rng.random(n) < mean if binary else mean + rng.standard_normal(n)
    model = (LogitRegression() if binary else LeastSquares()).fit(X, y)
    fitted = model.predict_proba(X)[:, 1] if binary else model.predict(X)
    report = check_specification(model, X, y, method="sketch", n_bootstrap=19, random_state=seed)
    return report.misfit, np.sqrt(np.mean((mean - fitted) ** 2)), report.misfit_interval[0] == 0


def misfit():
    def rows():
        for gap, binary in [
            *((g, False) for g in list(GAPS)[1:]),
            ("square", True),
            ("sine", True),
        ]:
            ours, true, _ = simulate(misfit_outcome, 6, gap, binary, 20_000).T
            ratios = ours / true
            span = marked(
                f"{ratios.min():.2f} to {ratios.max():.2f}", np.abs(ratios - 1).max() <= 0.3
            )
            yield gap, "logit" if binary else "linear", "20,000 × 6", f"{true.mean():.3f}", span, ""
        for binary, n, runs in ((False, 1000, 100), (True, 1000, 100), (False, 20_000, 20)):
            covers = simulate(misfit_outcome, runs, "none", binary, n)[:, 2].mean()
            yield (
                "none",
                "logit" if binary else "linear",
                f"{n:,} × {runs}",
                "0",
                "",
                within(covers, 0.9, 1),
            )

    header = ["planted gap", "model", "n × runs", "true gap", "misfit / gap", "interval covers 0"]
    write_table("misfit", header, rows(), "Ten columns; the linear model's noise has variance 1.")


if __name__ == "__main__":
    main(quantile_report_size, omnibus_power, findings, misfit)
