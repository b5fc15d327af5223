"""Size with clusters, sampling weights and small samples, and the sketch beside the exact test."""

import numpy as np
from scipy.special import expit, ndtr

from sklearn_gof import (
    DoubleProjectionGPSTest,
    ICMChiSquareTest,
    OmnibusTest,
    ProjectedICMTest,
    PropensityScoreTest,
    QuantileCvMTest,
    SumOfSquaresTest,
    datasets,
)
from sklearn_gof.models import IVRegression, LogitRegression, ProbitRegression

from .harness import main, marked, rejections, replications, simulate, within, write_table

DRAWS = 199
# Each test, and whether its outcome is binary.
TESTS = {
    "DoubleProjectionGPSTest": (DoubleProjectionGPSTest(n_bootstrap=DRAWS), True),
    "PropensityScoreTest": (PropensityScoreTest(n_bootstrap=DRAWS), True),
    "SumOfSquaresTest": (SumOfSquaresTest(), True),
    "ProjectedICMTest": (ProjectedICMTest(n_bootstrap=DRAWS), False),
    "ICMChiSquareTest": (ICMChiSquareTest(), False),
    "OmnibusTest": (OmnibusTest(n_bootstrap=DRAWS), False),
    "QuantileCvMTest": (
        QuantileCvMTest(quantile_range=(0.3, 0.7), quantile_step=0.04, n_bootstrap=DRAWS),
        False,
    ),
}


def clustered_pvalues(seed, name):
    (test, binary), rng = TESTS[name], np.random.default_rng(seed)
    groups = np.repeat(np.arange(50), 6)
    shared, own = rng.standard_normal((50, 3))[groups], rng.standard_normal((300, 3))
    X, noise = (3 * shared + own)[:, :2] / np.sqrt(10), (shared + own)[:, 2] / np.sqrt(2)
    y = ndtr(noise) < expit(X @ [1, -0.5]) if binary else X @ [1, -0.5] + noise
    test = test.set_params(random_state=seed)
    return test.fit(X, y, groups=groups).pvalue_, test.fit(X, y).pvalue_


def weighted_pvalues(seed, name):
    """Rows with a high outcome are oversampled where |x0| is large."""
    (test, binary), rng = TESTS[name], np.random.default_rng(seed)
    X, noise = rng.standard_normal((800, 2)), rng.standard_normal(800)
    y = ndtr(noise) < expit(X @ [1, -0.5]) if binary else X @ [1, -0.5] + noise
    chance = np.where((y if binary else noise > 0) & (np.abs(X[:, 0]) > 0.7), 0.8, 0.25)
    kept = rng.random(800) < chance
    X, y, test = X[kept], y[kept], test.set_params(random_state=seed)
    return test.fit(X, y, sample_weight=1 / chance[kept]).pvalue_, test.fit(X, y).pvalue_


def two_way_pvalues(seed, name, noise):
    """Fifty firms in forty years, with two thirds of the cells missing."""
    (test, binary), rng = TESTS[name], np.random.default_rng(seed)
    groups = np.argwhere(rng.random((50, 40)) < 1 / 3)
    firm, year = rng.standard_normal((50, 4))[groups[:, 0]], rng.normal(size=(40, 4))[groups[:, 1]]
    own = rng.standard_normal(firm.shape)
    X = np.column_stack([2 * firm[:, 0], 2 * year[:, 0], 0 * own[:, 0]]) + own[:, :3]
    errors = {
        "independent": own[:, 3],
        "shared effects": (firm[:, 1] + year[:, 1] + 2**0.5 * own[:, 3]) / 2,
        "shared slopes": (X[:, 2] * (firm[:, 1] + year[:, 1]) + own[:, 3])
        / np.sqrt(1 + 2 * X[:, 2] ** 2),
    }[noise]
    eta = X @ [0.4, -0.2, 0.5]
    y, test = (
        ndtr(errors) < expit(eta) if binary else eta + errors,
        test.set_params(random_state=seed),
    )
    ways = [groups, groups[:, 0]][: 1 + (noise == "shared effects")]
    return [test.fit(X, y, groups=each).pvalue_ for each in ways]


def two_way_size():
    noises, count = ("independent", "shared effects", "shared slopes"), replications(1000)

    def cell(name, noise):
        both, *one = rejections(simulate(two_way_pvalues, count, name, noise))
        return " ".join([within(both, 0.025, 0.075), *(f"({rate:.3f})" for rate in one)])

    rows = ((f"`{name}`", *(cell(name, noise) for noise in noises)) for name in TESTS)
    caption = (
        f"Size at 5% with two-way clusters, and in brackets with the firms alone: 670 rows of "
        f"50 firms and 40 years, in {count:,} replications."
    )
    write_table("two_way_size", ["test", *noises], rows, caption)


def design_size():
    def rows():
        for name in TESTS:
            clustered, weighted = (
                rejections(simulate(f, 1000, name)) for f in (clustered_pvalues, weighted_pvalues)
            )
            yield (
                f"`{name}`",
                within(clustered[0], 0, 0.08),
                f"{clustered[1]:.3f}",
                within(weighted[0], 0, 0.08),
                f"{weighted[1]:.3f}",
            )

    caption = (
        f"Rejections of a true model at 5%, 1,000 replications of {DRAWS} draws. Clusters: 50 of 6 "
        "rows, with errors correlated 0.5 and covariates 0.9. Weights: about 300 rows sampled with "
        "a chance that depends on the outcome."
    )
    header = ["test", "with `groups`", "without", "with `sample_weight`", "without"]
    write_table("design_size", header, rows(), caption)


def small_pvalues(seed, name, n):
    rng = np.random.default_rng(seed)
    if name == "probit, 10 columns":
        test, (X, y) = (
            DoubleProjectionGPSTest(ProbitRegression()),
            datasets.make_double_projection(1, n, random_state=seed),
        )
    elif name == "4% events, 5 skewed columns":
        test, X = DoubleProjectionGPSTest(), rng.lognormal(0, 0.7, (n, 5))
        y = rng.random(n) < expit(-4.1 + 0.4 * X[:, 0] + 0.2 * X[:, 1])
        y[0] |= not y.any()
    else:
        test, X = ProjectedICMTest(), rng.standard_normal((n, 10))
        y = X.sum(axis=1) + (rng.exponential(size=n) - 1) * (1 + np.abs(X[:, 0]) / 2)
    test.set_params(n_bootstrap=DRAWS, random_state=seed)
    return [test.set_params(small_sample=option).fit(X, y).pvalue_ for option in (False, True)]


def small_samples():
    cells = [
        *(("probit, 10 columns", n) for n in (50, 100, 200)),
        *(("4% events, 5 skewed columns", n) for n in (150, 300)),
        *(("linear, 10 columns, skewed errors", n) for n in (30, 100)),
    ]
    rows = (
        (
            *cell,
            *(
                within(rate, 0.025, 0.075)
                for rate in rejections(simulate(small_pvalues, 1000, *cell))
            ),
        )
        for cell in cells
    )
    caption = f"Rejections of a true model at 5%, 1,000 replications of {DRAWS} draws."
    write_table("small_samples", ["design", "n", "`small_sample=False`", "`True`"], rows, caption)


def sketch_pvalues(seed, paper, dgp):
    if paper == "double projection":
        test = DoubleProjectionGPSTest(ProbitRegression() if dgp <= 5 else LogitRegression())
        X, y = datasets.make_double_projection(dgp, 800, random_state=seed)
    elif paper == "ICM":
        test = ProjectedICMTest(IVRegression([0], [5]))
        X, y = datasets.make_icm_regression(dgp, 800, gamma=3.5 / np.sqrt(800), random_state=seed)
    else:
        test = QuantileCvMTest(quantile_range=(0.4, 0.6), quantile_step=0.02)
        X, y = datasets.make_quantile_regression(dgp, 800, delta=0.05, random_state=seed)
    test.set_params(n_bootstrap=DRAWS, random_state=seed)
    sketched = test.set_params(method="sketch").fit(X, y).pvalue_
    return sketched, 1.0 if dgp == 1 else test.set_params(method="exact").fit(X, y).pvalue_


def sketch():
    def rows():
        for cell in (("double projection", 1), ("quantile", 1)):
            yield (
                *cell,
                within(rejections(simulate(sketch_pvalues, 1000, *cell))[0], 0.025, 0.075),
                "",
            )
        alternatives = [("double projection", dgp) for dgp in (3, 5, 9, 10)]
        for cell in (*alternatives, ("ICM", 2), ("quantile", 8)):
            sketched, exact = rejections(simulate(sketch_pvalues, 1000, *cell))
            yield *cell, marked(f"{sketched:.3f}", sketched >= exact - 0.03 - 1e-9), f"{exact:.3f}"

    caption = (
        f"Rejections at 5%, n = 800, in 1,000 replications of {DRAWS} draws. DGP1 is true. In the "
        "others both methods see the same samples."
    )
    write_table("sketch", ["paper", "DGP", "sketch", "exact"], rows(), caption)


if __name__ == "__main__":
    main(design_size, two_way_size, small_samples, sketch)
