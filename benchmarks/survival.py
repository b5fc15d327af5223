"""Size, power and speed for survival models, on five columns of survival's gbsg."""

import numpy as np
from scipy import stats

import sklearn_gof as gof
from sklearn_gof.core.door import open_model
from sklearn_gof.core.inputs import censored
from sklearn_gof.core.settings import Settings
from sklearn_gof.models import CoxRegression

from .designs import gbsg
from .harness import (
    main,
    marked,
    peak_megabytes,
    rejections,
    replications,
    seconds,
    simulate,
    within,
    write_table,
)

DRAWS, COUNT = 199, 500
GRID = np.linspace(0, 5, 501)
# What is added to the log hazard, for clipped columns z (n, 5, 1) at the times t.
FAULTS = {
    "0.22 z0²": lambda z, t: 0.22 * z[:, 0] ** 2 + 0 * t,
    "0.25 z0 z4": lambda z, t: 0.25 * z[:, 0] * z[:, 4] + 0 * t,
    "0.75 z4 exp(−2.5 t)": lambda z, t: 0.75 * z[:, 4] * np.exp(-2.5 * t),
    "0.5 z4 while 0.25 < t < 0.8": lambda z, t: 0.5 * z[:, 4] * ((t > 0.25) & (t < 0.8)),
}


def columns(rng, n):
    X = gbsg()[rng.choice(len(gbsg()), n, replace=n > len(gbsg()))]
    return X, X @ [0.4, 0.15, 0, 0, -0.3]


def true_model(rng, design):
    """The model, X, y and the rows' metadata. Weibull times, censored at an exponential one."""
    n = {"50 events": 75, "80% censored": 250}.get(design, 300)
    (X, index), model, rows = columns(rng, n), CoxRegression(), {}
    shape = np.where(X[:, 4] > 0, 0.7, 1.5) if design == "strata" else 1.3
    noise = rng.exponential(size=n)
    if design == "clusters":  # with the same margins
        rows["groups"] = np.arange(n) // 5
        noise = -stats.norm.logcdf(
            (rng.normal(size=60)[rows["groups"]] + rng.normal(size=n)) / 2**0.5
        )
    start = rng.uniform(0, 0.6, n) if design == "late entry" else np.zeros(n)
    time = (start**shape + noise / np.exp(index)) ** (1 / shape)
    mean = {"20% censored": 4.2, "80% censored": 0.33}.get(design, 2.0)
    limit = start + rng.exponential(mean, n) * (
        np.exp(X[:, 0] * X[:, 4] / 2 - X[:, 2] / 2) if design == "censoring by X" else 1
    )
    if design.startswith("ten tied"):
        time, limit = np.ceil(time * 4).clip(max=11), np.ceil(limit * 4).clip(max=10)
        model = CoxRegression("breslow" if "Breslow" in design else "efron")
    if design == "weights":
        rows["sample_weight"] = rng.lognormal(0, 0.5, n)
    model = CoxRegression(strata=4) if design == "strata" else model
    return model, X, censored(time <= limit, np.minimum(time, limit), start), rows


def true_pvalue(seed, design):
    model, X, y, rows = true_model(np.random.default_rng(seed), design)
    return gof.OmnibusTest(model, n_bootstrap=DRAWS, random_state=seed).fit(X, y, **rows).pvalue_


def curves_pvalue(seed, design, n_times):
    _, X, y, _ = true_model(np.random.default_rng(seed), design)
    times = np.linspace(0, 1.2, n_times + 1)[1:]
    curves = np.exp(-np.exp(X @ [0.4, 0.15, 0, 0, -0.3])[:, None] * times**1.3)
    return gof.check_predictions(
        curves, X, y, times=times, n_bootstrap=DRAWS, random_state=seed
    ).pvalue


def survival_size():
    def rows():
        for design in [
            "50 events",
            "20% censored",
            "80% censored",
            "ten tied times",
            "ten tied times, Breslow",
            "strata",
            "late entry",
            "censoring by X",
            "clusters",
            "weights",
        ]:
            yield (
                "Cox",
                design,
                within(rejections(simulate(true_pvalue, count, design)), 0.025, 0.075),
            )
        for design, n_times in [("censoring by X", 2), ("late entry", 20)]:
            size = rejections(simulate(curves_pvalue, count // 2, design, n_times))
            yield f"curves at {n_times} times", design, within(size, 0.025, 0.075)

    count = replications(COUNT)
    caption = (
        f"Rejections of a true model at 5%, in {count} replications (half as many for curves)."
    )
    write_table("survival_size", ["model", "design", "size"], rows(), caption)


def rivals(X, y):
    """The score tests of R's global ``cox.zph``, on ranks, and of a cubic in each number."""
    hazards = open_model(None, X, y, Settings()).hazards

    def pvalue(F, g):
        cross = hazards.information(X, F, g)
        variance = hazards.information(F, F, g**2) - cross.T @ np.linalg.solve(
            hazards.information(X, X), cross
        )
        score = hazards.residuals(g) @ F
        return stats.chi2.sf(score @ np.linalg.solve(variance, score), F.shape[1])

    bends = [pvalue(x.clip(-3, 3)[:, None] ** [2, 3], 1.0) for x in X.T[:4]]
    return pvalue(X, stats.rankdata(hazards.sets.times) - hazards.sets.times.size / 2), 4 * min(
        bends
    )


def power_pvalues(seed, fault):
    X, index = columns(rng := np.random.default_rng(seed), 400)
    middles = (GRID[1:] + GRID[:-1]) / 2
    steps = np.exp(index[:, None] + FAULTS[fault](X.clip(-3, 3)[:, :, None], middles)) * GRID[1]
    cumulative = np.column_stack([0 * index, steps.cumsum(axis=1)])
    time = np.array([np.interp(rng.exponential(), own, GRID, right=np.inf) for own in cumulative])
    limit = rng.exponential(2, 400).clip(max=5)
    y = censored(time <= limit, np.minimum(time, limit))
    return gof.OmnibusTest(n_bootstrap=DRAWS, random_state=seed).fit(X, y).pvalue_, *rivals(X, y)


def survival_power():
    def rows():
        for fault, (own, drift, bends) in zip(FAULTS, rates, strict=True):
            yield fault, within(own, max(drift, bends) - 0.12, 1), f"{drift:.3f}", f"{bends:.3f}"
        yield (
            "mean",
            within(rates[:, 0].mean(), 0.65, 1),
            *(f"{r:.3f}" for r in rates[:, 1:].mean(axis=0)),
        )

    count = replications(COUNT)
    rates = np.array([rejections(simulate(power_pvalues, count, fault)) for fault in FAULTS])
    caption = f"Power at 5% on 400 rows, in {count} replications. The rivals are score tests."
    header = [
        "added to the log hazard",
        "`OmnibusTest`",
        "as `cox.zph`",
        "a cubic in each column, Bonferroni",
    ]
    write_table("survival_power", header, rows(), caption)


def survival_speed():
    def rows():
        for name, square in ("true", 0.0), ("lacks a square", 0.1):
            index = X.sum(axis=1) / 4 + square * X[:, 0] ** 2
            time, limit = rng.exponential(size=(2, len(X))) * [np.exp(-index), 2 + 0 * index]
            calls = [
                lambda y=y: str(gof.check_specification(None, X, y, n_jobs=-1, random_state=0))
                for y in (
                    censored(time <= limit, np.minimum(time, limit)),
                    index + rng.normal(size=len(X)),
                )
            ]
            (own, plain), peak = seconds(*calls, repeat=2), peak_megabytes(calls[0])
            yield (
                name,
                f"{own:.1f} s",
                f"{plain:.1f} s",
                marked(f"{own / plain:.2f}", own <= 3 * plain),
                marked(f"{peak:,.0f} MB", peak < 2000),
            )

    X = (rng := np.random.default_rng(0)).standard_normal((100_000, 10))
    header = ["model", "Cox", "linear", "ratio", "peak memory"]
    write_table(
        "survival_speed", header, rows(), "A printed report on 100,000 rows of ten columns."
    )


if __name__ == "__main__":
    main(survival_size, survival_power, survival_speed)
