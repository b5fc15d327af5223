"""The size of every call that takes ``groups=``, where the clusters are very few."""

import numpy as np

import sklearn_gof as gof
from sklearn_gof.models import ProbitRegression

from .harness import main, rejections, replications, simulate, within, write_table

N, COUNTS = 240, (4, 6, 8, 12, 20)


def clustered(rng, n_clusters):
    """A true linear model. Half of the variance of its errors, and of two columns, is shared."""
    groups = np.arange(N) % n_clusters
    parts = (rng.standard_normal((N, 4)) + rng.standard_normal((n_clusters, 4))[groups]) / 2**0.5
    X = np.column_stack([parts[:, :2], rng.standard_normal(N)])
    return X, X.sum(axis=1) / 2 + parts[:, 3], groups


def of_a_test(test, is_binary=False, **options):
    def run(X, y, groups, **draws):
        taken = {name: value for name, value in draws.items() if name in test().get_params()}
        model = ProbitRegression() if is_binary else None
        return (
            test(model, **taken, **options).fit(X, y > 0 if is_binary else y, groups=groups).pvalue_
        )

    return run


def of_a_check(check, model=lambda X: None):
    return lambda X, y, groups, **draws: check(model(X), X, y, groups=groups, **draws).pvalue


CALLS = {
    "check_specification": of_a_check(gof.check_specification),
    "check_predictions": of_a_check(gof.check_predictions, lambda X: X.sum(axis=1) / 2),
    "check_distribution": of_a_check(gof.check_distribution),
    "DoubleProjectionGPSTest": of_a_test(gof.DoubleProjectionGPSTest, True),
    "PropensityScoreTest": of_a_test(gof.PropensityScoreTest, True),
    "SumOfSquaresTest": of_a_test(gof.SumOfSquaresTest, True),
    "ProjectedICMTest": of_a_test(gof.ProjectedICMTest),
    "ICMChiSquareTest": of_a_test(gof.ICMChiSquareTest),
    "QuantileCvMTest": of_a_test(gof.QuantileCvMTest, quantile_range=(0.3, 0.7), quantile_step=0.2),
}


def pvalue_of(seed, name, n_clusters):
    data = clustered(np.random.default_rng(seed), n_clusters)
    return CALLS[name](*data, n_bootstrap=199, random_state=seed)


def few_clusters():
    def row(name):
        rates = (rejections(simulate(pvalue_of, count, name, each)) for each in COUNTS)
        return f"`{name}`", *(within(rate, 0, 0.075) for rate in rates)

    count = replications(200)
    caption = (
        f"True models of {N} rows, by the number of clusters: rejections at 5% in {count} "
        "replications. The clusters share half of the variance of the errors and of two columns."
    )
    write_table("few_clusters", ["call", *map(str, COUNTS)], map(row, CALLS), caption)


if __name__ == "__main__":
    main(few_clusters)
