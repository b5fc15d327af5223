"""What each correction of the verdict, and each of its components, is worth.

A correction is taken out on the design that it is there for, with the same seeds as with it. It
earns its place if the size or the power then moves by more than noise.
"""

from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np
from scipy.special import expit
from statsmodels.tsa.api import AutoReg

from sklearn_gof.core.settings import Settings
from sklearn_gof.diagnosis.diagnosis import Diagnosis
from sklearn_gof.exceptions import NothingToTest

from .dependent import DRAWS, power_pvalues, series_pvalues, verdict
from .dependent_designs import ar, filtered
from .engine import some_rows
from .harness import main, marked, replications, simulate, write_table
from .real_data import N_TABLES, linear_model
from .stress import omnibus_pvalue, proportional_pvalue
from .uneven_noise import uneven_pvalue


def uneven(case, sizes):
    return lambda seed: uneven_pvalue(seed, case, sizes)[0]


def stressed(design):
    return partial(omnibus_pvalue, design=design, name="CPS1988")


def serial(errors):
    return partial(series_pvalues, errors=errors, real=False)


def scale_in_a_product(seed):
    rng = np.random.default_rng(seed)
    X = ar(rng, 200, 0.8, 3)
    y = X.sum(axis=1) + ar(rng, 200, 0.9) * np.exp(X[:, 0] * X[:, 1] / 2)
    return verdict(seed, None, X, y, time=np.arange(200))[0]


def square_in_uneven_noise(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((400, 4))
    y = X.sum(axis=1) + 0.13 * X[:, 1] ** 2 + np.exp(X[:, 0]) * rng.standard_normal(400)
    return verdict(seed, None, X, y)[0]


def square_in_heavy_tails(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((150, 3))
    return verdict(seed, None, X, X[:, 0] + 0.35 * X[:, 1] ** 2 + rng.standard_t(3, 150))[0]


def few_rows_for_a_logit(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((100, 10))
    return verdict(seed, None, X, rng.random(100) < expit(X[:, :3].sum(axis=1) / 2))[0]


def yearly_errors(seed):
    rng, lags = np.random.default_rng(seed), np.r_[1, np.zeros(51), -0.8]
    X = filtered(rng, 400, autoregressive=lags, width=(3,))
    y = X.sum(axis=1) + filtered(rng, 400, autoregressive=lags)
    return verdict(seed, None, X, y, time=np.arange(400))[0]


def random_walk(seed):
    return verdict(seed, AutoReg(np.random.default_rng(seed).normal(size=200).cumsum(), 1).fit())[0]


def product_in_a_series(seed):
    return power_pvalues(seed, "AR(0.7)")[0]


def none(*_):
    return None


# Each correction: what takes it out, and the design with its words. "size" is of a true model.
CORRECTIONS = {
    "the model's variance beside the sandwich": (
        {"diagnosis.regression.moderated": lambda model, own, *_: own},
        "size: skewed noise",
        stressed("skewed"),
    ),
    "residuals enlarged for their leverage": (
        {"core.bootstrap.bootstrap.has_leverage": none},
        "size: a logit of 100 rows and 10 columns",
        few_rows_for_a_logit,
    ),
    "signs for multipliers": (
        {"core.bootstrap.bootstrap.multiplier_for": lambda *_: "mammen"},
        "power: a square, in heavy-tailed noise",
        square_in_heavy_tails,
    ),
    "weights from a learnt variance": (
        {"core.fitted.mean.relative_variance": none},
        "power: a square, in uneven noise",
        square_in_uneven_noise,
    ),
    "a cap on those weights": (
        {"core.fitted.mean._MOST_PRECISION": np.inf},
        "size: uneven and skewed noise",
        stressed("uneven and skewed"),
    ),
    "learning the variance again": (
        {"core.fitted.mean._MOST_REWEIGHTINGS": 1},
        "size: noise that follows a very long tail",
        partial(proportional_pvalue, sizes="lognormal, σ = 5"),
    ),
    "the log of a long tail in the variance": (
        {"core.terms.bins.BinnedColumn.long_tail": None},
        "size: noise that follows a long tail",
        partial(proportional_pvalue, sizes="lognormal, σ = 3"),
    ),
    "products in the variance": (
        {"core.fitted.heteroskedasticity._PAIRED": 0},
        "size: a series whose scale follows a product",
        scale_in_a_product,
    ),
    "whitening": (
        {"diagnosis.search.has_filter": none},
        "power: a product, with AR(0.7) errors",
        product_in_a_series,
    ),
    "runs where the filter leaves some memory": (
        {"core.dependence.series.unwhitened_share": lambda *_: 0.0},
        "size: a series whose scale follows a product",
        scale_in_a_product,
    ),
    "a seasonal lag in the filter": (
        {"core.dependence.autoregression._season": none},
        "size: 0.8 at lag 52",
        yearly_errors,
    ),
    "an ARMA(1, 1) as a rival filter": (
        {"core.dependence.autoregression._THETAS": ()},
        "size: serial classes",
        uneven("serial classes, on the column's log", "Pareto(1.5)"),
    ),
    "rescaling by what the filter leaves": (
        {"core.dependence.timeline.Filter.excess": lambda *_: 1.0},
        "size: a moving sum of four",
        serial("moving sum of four"),
    ),
    "a discount on a break beside lags of y": (
        {"diagnosis.evidence._BESIDE_LAGS": 1.0},
        "size: AutoReg of a random walk",
        random_walk,
    ),
}


def with_and_without(seed, name):
    patches, _, design = CORRECTIONS[name]
    kept = design(seed)
    with ExitStack() as stack:
        for target, value in patches.items():
            stack.enter_context(mock.patch(f"sklearn_gof.{target}", value))
        return kept, design(seed)


def moved(kept, dropped):
    """Both rates, in bold unless they differ by two standard errors of the paired difference."""
    is_clear = abs(kept.sum() - dropped.sum()) >= 2 * np.sqrt(np.sum(kept != dropped)) > 0
    return f"{kept.mean():.3f}", marked(f"{dropped.mean():.3f}", is_clear)


def corrections():
    def row(name):
        rejected = simulate(with_and_without, count, name).T <= 0.05
        return name, CORRECTIONS[name][1], *moved(*rejected)

    count = replications(300)
    caption = f"Rejections at 5% with each correction and without it, in the same {count} samples."
    header = ["correction", "design", "with", "without"]
    write_table("corrections", header, map(row, CORRECTIONS), caption)


COMPONENTS = "projection fitted columns squares pairs triples detail repeats cycles"


def without_each(seed):
    """The p-value of some rows of a real table, and the same without each component."""
    kind, X, y = some_rows(seed, seed % N_TABLES)
    settings = Settings.of(seed, n_bootstrap=DRAWS)
    try:
        by_kind = Diagnosis.of(linear_model(kind), X, y, settings).by_kind
    except NothingToTest:
        by_kind = {}

    def without(name):
        kept = [logs for kind, logs in by_kind.items() if kind.component != name]
        joined = np.logaddexp.reduce(kept) if kept else np.zeros(1)
        return np.mean(joined >= joined[0])

    return list(map(without, [None, *COMPONENTS.split()]))


def components():
    whole, *others = simulate(without_each, count := replications(1800)).T <= 0.05
    rows = [
        (f"`{name}`", np.sum(whole & ~own), np.sum(own & ~whole))
        for name, own in zip(COMPONENTS.split(), others, strict=True)
    ]
    caption = (
        f"Linear models of the sweep's real outcomes, on {count:,} samples of 80 to 320 rows, of "
        f"which {whole.sum():,} are rejected. Without a component some rejections are lost, and "
        "the others gain some."
    )
    write_table("components", ["without", "lost", "gained"], rows, caption)


if __name__ == "__main__":
    main(corrections, components)
