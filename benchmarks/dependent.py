"""Size and power with dependent rows: series, forecasts, panels, and what is found unasked."""

import numpy as np
import pandas as pd
from statsmodels.tsa.api import ARIMA, AutoReg

import sklearn_gof as gof
from sklearn_gof.core.door import open_model
from sklearn_gof.core.settings import Settings
from sklearn_gof.diagnosis.dependent_rows import examine

from .dependent_designs import ERRORS, ar, filtered, fit_panel, panel, series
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
from .robustness_tables import TESTS

DRAWS, COUNT = 199, 400
OUTCOMES = [*ERRORS, "binary", "counts"]


def verdict(seed, model, X=None, y=None, dependence="auto", **rows):
    """The p-value of ``check_specification``, and what it says of the rows, without the rest."""
    settings = Settings.of(seed, n_bootstrap=DRAWS)
    examined = examine(open_model(model, X, y, settings, **rows), settings, dependence)
    return examined.diagnosis.verdict().pvalue, examined.dependence is not None


def series_pvalues(seed, errors, real):
    model, X, y = series(np.random.default_rng(seed), errors, real=real)
    return verdict(seed, model, X, y, time=np.arange(200))[0]


def series_size():
    def rows():
        for errors in OUTCOMES:
            rates = (
                rejections(simulate(series_pvalues, count, errors, real)) for real in (False, True)
            )
            yield errors, *(within(rate, 0.025, 0.08) for rate in rates)

    count = replications(COUNT)
    caption = (
        f"`check_specification` on a true model of 200 rows: rejections at 5% in {count} "
        "replications. The three columns are AR(0.8), or series of AER's `USMacroG`."
    )
    header = ["errors", "`time=`", "`time=`, real columns"]
    write_table("series_size", header, rows(), caption)


def power_pvalues(seed, errors):
    _, X, y = series(np.random.default_rng(seed), errors, 300, product=0.25)
    options = [dict(time=np.arange(300)), *[{}] * (errors == "independent")]
    return [verdict(seed, None, X, y, **each)[0] for each in options]


def series_power():
    def rows():
        declared, plain = rejections(simulate(power_pvalues, count, "independent"))
        yield "independent", within(declared, plain - 0.08, 1), f"{plain:.3f}"
        for errors in ("AR(0.7)", "AR(0.95)", "moving sum of four"):
            (declared,) = rejections(simulate(power_pvalues, count, errors))
            yield errors, within(declared, 0.8, 1), ""

    count = replications(COUNT)
    caption = (
        f"Power against 0.25 x0 x1, on 300 rows of three AR(0.8) columns, in {count} replications."
    )
    write_table(
        "series_power",
        ["errors", "`time=`", "with no `time=`"],
        rows(),
        caption,
    )


def class_pvalue(seed, name, errors):
    (test, binary), rng = TESTS[name], np.random.default_rng(seed)
    _, X, y = series(rng, "binary" if binary else errors, 300)
    return test.set_params(random_state=seed).fit(X, y, time=np.arange(300)).pvalue_


def series_classes():
    count, names = replications(2 * COUNT), [name for name in TESTS if name != "OmnibusTest"]
    rows = (
        (
            f"`{name}`",
            within(rejections(simulate(class_pvalue, count, name, "AR(0.7)")), 0.025, 0.08),
        )
        for name in names
    )
    caption = "The papers' tests with `time=`, on 300 rows with AR(0.7) errors or serial classes: "
    caption += f"size in {count:,} replications."
    write_table("series_classes", ["test", "size"], rows, caption)


def past_pvalue(seed, design):
    rng, n = np.random.default_rng(seed), 200
    if design.startswith("AutoReg"):
        return verdict(seed, AutoReg(ar(rng, n, float(design.split()[-1])), 1).fit())[0]
    if design == "ARIMA(1, 1, 1)":
        y = filtered(rng, n, (1, 0.4), (1, -0.6)).cumsum()
        return verdict(seed, ARIMA(y, order=(1, 1, 1)).fit())[0]
    horizon, y = int(design.split()[-1]), ar(rng, n + 7, 0.8)
    forecasts, X = 0.8**horizon * y[:n], np.column_stack([y[:n], ar(rng, n, 0.8)])
    if design.startswith("intervals"):
        half = 1.645 * np.sqrt(1 - 0.64**horizon)
        forecasts = forecasts - half, forecasts + half
    options = dict(time=np.arange(n), horizon=horizon, n_bootstrap=DRAWS, random_state=seed)
    level = 0.9 if design.startswith("intervals") else None
    return gof.check_predictions(forecasts, X, y[horizon:][:n], level=level, **options).pvalue


def past_size():
    designs = ["AutoReg at 0.5", "AutoReg at 0.95", "ARIMA(1, 1, 1)"]
    designs += [f"{kind}, horizon {h}" for kind in ("forecasts", "intervals") for h in (1, 7)]
    count = replications(COUNT)
    rows = ((d, within(rejections(simulate(past_pvalue, count, d)), 0.025, 0.08)) for d in designs)
    write_table(
        "past_size",
        ["true model", "size"],
        rows,
        f"Models of the past, on 200 rows: rejections at 5% in {count} replications.",
    )


def false_alarm(seed, order, fault):
    rng, n = np.random.default_rng(seed), 300
    X = pd.DataFrame(
        dict(
            x=rng.normal(size=n),
            z=rng.lognormal(size=n),
            age=rng.integers(20, 60, n),
            town=rng.integers(25, size=n),
        )
    )
    y = (
        X.x
        + np.log(X.z) * fault
        + X.age / 20
        + fault * (X.x**2 + (X.age - 40) ** 2 / 100)
        + rng.normal(size=n)
    )
    rows = np.argsort({"random": np.arange(n), "y": y, **X}[order], kind="stable")
    report = gof.check_specification(None, X.iloc[rows], y.iloc[rows], random_state=seed)
    return report.dependence is not None


def false_alarms():
    count = replications(COUNT)
    rows = (
        (order, *(within(simulate(false_alarm, count, order, f).mean(), 0, 0.03) for f in (0, 1)))
        for order in ("random", "y", "x", "age", "town")
    )
    caption = (
        f"How often 300 independent rows are called dependent, in {count} replications. `age` and "
        "`town` are whole numbers; the wrong model lacks three curves."
    )
    write_table("false_alarms", ["sorted by", "true model", "wrong model"], rows, caption)


def undated_advice(seed, errors, real):
    model, X, y = series(np.random.default_rng(seed), errors, real=real)
    report = gof.check_specification(model, X, y, n_bootstrap=DRAWS, random_state=seed)
    kinds = {finding.kind for finding in report.findings}
    return report.pvalue, "serial" in kinds, bool(kinds - {"serial"})


def undated():
    def row(errors):
        runs = np.vstack([simulate(undated_advice, count, errors, real) for real in (False, True)])
        named, advised = runs[:, 1:].mean(axis=0)
        return errors, f"{rejections(runs[:, 0]):.2f}", f"{named:.2f}", within(advised, 0, 0.1)

    count = replications(75)
    caption = (
        f"The true models of the table above with no `time=`, in {2 * count} samples, half of them "
        "on the real columns."
    )
    header = ["errors", "rejected", "the series is named", "a term is advised"]
    kinds = ["AR(0.3)", "AR(0.7)", "AR(0.95)", "moving sum of four", "binary", "counts"]
    write_table("undated", header, map(row, kinds), caption)


def panel_pvalue(seed, library, real):
    return verdict(
        seed,
        fit_panel(library, panel(np.random.default_rng(seed), real, count=library == "fepois")),
    )[0]


def panel_finding(seed, library):
    fault, features = [("square", ("a",)), ("product", ("a", "b"))][seed % 2]
    d = panel(np.random.default_rng(seed), fault=fault, count=library == "fepois")
    report = gof.check_specification(fit_panel(library, d), n_bootstrap=DRAWS, random_state=seed)
    return report.rejected, report.rejected and report.findings[0].features == features


def panels():
    def rows():
        for library in "feols fepois PanelOLS AbsorbingLS RandomEffects MixedLM GEE".split():  # noqa: SIM905
            sizes = (
                rejections(simulate(panel_pvalue, count, library, real)) for real in (False, True)
            )
            power, named = simulate(panel_finding, count // 4, library).mean(axis=0)
            yield (
                f"`{library}`",
                *(within(s, 0.025, 0.075) for s in sizes),
                f"{power:.2f}",
                marked(f"{named / power:.2f}", named >= 0.8 * power),
            )

    count = replications(200)
    caption = (
        "Fifty firms in eight years, with firm effects and AR(0.6) errors: size in "
        f"{count} replications, and power against a square or a product in {count // 4}. The real "
        "columns are from plm's `Cigar`."
    )
    write_table(
        "panels", ["model", "size", "size, real columns", "power", "named first"], rows(), caption
    )


def large_panel():
    import pyfixest

    rng, n = np.random.default_rng(0), 1_000_000
    X = pd.DataFrame(rng.standard_normal((n, 10)), columns=[f"x{j}" for j in range(10)])
    y, firm, day = (
        X.sum(axis=1) + rng.standard_normal(n),
        np.arange(n) // 10,
        rng.integers(1000, size=n),
    )
    d = X.assign(
        firm=firm, day=day, y=y + rng.normal(size=n // 10)[firm] + rng.normal(size=1000)[day]
    )
    result = pyfixest.feols(f"y ~ {' + '.join(X)} | firm + day", d)
    calls = [
        lambda: str(gof.check_specification(result, n_jobs=-1, random_state=0)),
        lambda: str(gof.check_specification(None, X, y, n_jobs=-1, random_state=0)),
    ]
    (own, plain), peak = seconds(*calls, repeat=2), peak_megabytes(calls[0])
    row = (
        f"{own:.1f} s",
        f"{plain:.1f} s",
        marked(f"{own / plain:.2f}", own <= 3 * plain),
        marked(f"{peak:,.0f} MB", peak < 3000),
    )
    caption = (
        "A printed report on a million rows of ten columns, with 100,000 and 1,000 absorbed levels."
    )
    write_table("large_panel", ["time", "with no effects", "ratio", "peak memory"], [row], caption)


if __name__ == "__main__":
    main(
        series_size,
        series_power,
        series_classes,
        past_size,
        false_alarms,
        undated,
        panels,
        large_panel,
    )
