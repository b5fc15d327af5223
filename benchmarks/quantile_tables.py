"""The tables of Dai, Song and Yang (2024): the projection kernel with the Frobenius norm."""

from sklearn.frozen import FrozenEstimator

from sklearn_gof import QuantileCvMTest
from sklearn_gof.datasets import make_quantile_regression

from .harness import beside, main, marked, rejections, simulate, within, write_table

REPLICATIONS, DRAWS = 1000, 299
RANGES = ((0.1, 0.4), (0.4, 0.6), (0.6, 0.9))

# Tables 4 and 5, middle range, at 5%, by (DGP, columns, n).
POWER = {
    (5, 2, 100): 0.244, (5, 2, 200): 0.505, (5, 5, 100): 0.718, (5, 5, 200): 0.998,
    (7, 2, 100): 0.514, (7, 2, 200): 0.826, (7, 5, 100): 0.277, (7, 5, 200): 0.652,
}  # fmt: skip


def size_pvalue(seed, dgp, d, levels):
    X, y = make_quantile_regression(dgp, 200, n_features=d, random_state=seed)
    test = QuantileCvMTest(quantile_range=levels, n_bootstrap=DRAWS, random_state=seed)
    return test.fit(X, y).pvalue_


def quantile_size():
    def rows():
        for d in (2, 5):
            for dgp in (1, 2, 3, 4):
                runs = (simulate(size_pvalue, REPLICATIONS, dgp, d, levels) for levels in RANGES)
                yield dgp, d, *(within(rejections(run), 0.025, 0.075) for run in runs)

    caption = (
        f"Rejections at 5% with default options, n = 200, {REPLICATIONS:,} replications of "
        f"{DRAWS} draws."
    )
    header = ["DGP", "columns", *(f"{low} to {high}" for low, high in RANGES)]
    write_table("quantile_size", header, rows(), caption)


def power_pvalues(seed, dgp, d, n):
    X, y = make_quantile_regression(dgp, n, n_features=d, random_state=seed)
    options = dict(n_bootstrap=DRAWS, random_state=seed)
    default = QuantileCvMTest(quantile_range=RANGES[1], **options).fit(X, y)
    paper = QuantileCvMTest(FrozenEstimator(default.estimator_), standardize=False, **options)
    return paper.fit(X, y).pvalue_, default.pvalue_


def quantile_power():
    def rows():
        for cell, printed in POWER.items():
            paper, default = rejections(simulate(power_pvalues, REPLICATIONS, *cell))
            yield (
                *cell,
                beside(paper, printed, REPLICATIONS),
                marked(f"{default:.3f}", default >= paper),
            )

    caption = (
        f"Rejections at 5% for levels 0.4 to 0.6, {REPLICATIONS:,} replications of {DRAWS} draws, "
        "with the printed rate in brackets."
    )
    header = ["DGP", "columns", "n", "`standardize=False`", "default"]
    write_table("quantile_power", header, rows(), caption)


if __name__ == "__main__":
    main(quantile_size, quantile_power)
