"""How often a fault of the size that the Power line states is found."""

import numpy as np
from scipy.special import expit, ndtri
from sklearn.linear_model import PoissonRegressor

import sklearn_gof as gof
from sklearn_gof.models import LinearQuantileProcess

from .dependent import DRAWS, verdict
from .dependent_designs import ar
from .designs import NEWTON
from .harness import main, rejections, replications, simulate, within, write_table
from .real_data import real_columns

N = 600


def independent(n=N, uneven=0.0, weighted=False):
    def design(rng):
        X = rng.standard_normal((n, 3))
        rows = {"sample_weight": rng.gamma(2, size=n)} if weighted else {}
        spread = np.exp(uneven * X[:, 0])
        return None, X, lambda gap: X.sum(axis=1) + gap + spread * rng.standard_normal(n), rows

    return design


def real(rng):
    X = (each := real_columns(N))[rng.integers(len(each))]
    return None, X, lambda gap: X.sum(axis=1) + gap + rng.standard_normal(len(X)), {}


def classes(rng):
    X = rng.standard_normal((N, 3))
    return None, X, lambda gap: rng.random(N) < expit(X.sum(axis=1) / 4) + gap, {}


def counts(rng):
    X = rng.standard_normal((N, 3))
    mean = np.exp(2 + X.sum(axis=1) / 5)
    return PoissonRegressor(**NEWTON), X, lambda gap: rng.poisson((mean + gap).clip(min=0)), {}


def median(rng):
    X = rng.standard_normal((N, 3))

    def outcome(gap):
        return X.sum(axis=1) + ndtri((0.5 + gap).clip(0.001, 0.999)) + rng.standard_normal(N)

    return LinearQuantileProcess([0.5]), X, outcome, {}


def clusters(count):
    def design(rng):
        groups = np.arange(N) % count
        X = 0.8 * rng.standard_normal((N, 3)) + 0.6 * rng.standard_normal((count, 3))[groups]

        def outcome(gap):
            return X.sum(axis=1) + gap + rng.standard_normal(N) + rng.standard_normal(count)[groups]

        return None, X, outcome, {"groups": groups}

    return design


def series(uneven):
    def design(rng):
        X = ar(rng, N, 0.8, 3)
        spread, rows = np.exp(uneven * X[:, 0] * X[:, 2]), {"time": np.arange(N)}
        return None, X, lambda gap: X.sum(axis=1) + gap + spread * ar(rng, N, 0.8), rows

    return design


DESIGNS = {
    "independent rows": independent(),
    "sixty rows": independent(60),
    "real columns, up to 600 rows": real,
    "uneven noise": independent(uneven=0.5),
    "sampling weights": independent(weighted=True),
    "classes": classes,
    "counts": counts,
    "a median": median,
    "a hundred clusters": clusters(100),
    "twenty clusters": clusters(20),
    "AR(0.8) errors": series(0.0),
    "the same, of uneven scale": series(0.3),
}


def planted_pvalues(seed, name):
    """For a square and a product, or NaN if the true model's report states no size."""
    model, X, outcome, rows = DESIGNS[name](np.random.default_rng(seed))
    options = dict(n_bootstrap=DRAWS, random_state=seed, **rows)
    size = gof.check_specification(model, X, outcome(np.zeros(len(X))), **options).detectable
    if size is None or np.isinf(size):
        return np.nan, np.nan
    linear = np.column_stack([np.ones(len(X)), X])
    faults = np.column_stack([X[:, 1] ** 2, X[:, 0] * X[:, 1]])
    faults -= linear @ np.linalg.lstsq(linear, faults, rcond=None)[0]
    return [verdict(seed, model, X, outcome(size * f / f.std()), **rows)[0] for f in faults.T]


def detectable():
    def rows():
        for name in DESIGNS:
            pvalues = simulate(planted_pvalues, count, name)
            stated = pvalues[np.isfinite(pvalues[:, 0])]
            yield name, len(stated), *(within(rate, 0.7, 1) for rate in rejections(stated))

    count = replications(200)
    caption = (
        f"Power against a fault of the size that the report of a true model states, on {N} rows "
        f"of three columns, in {count} replications. It should be 0.8, and is bold under 0.7."
    )
    header = ["design", "reports that state a size", "square", "product"]
    write_table("detectable", header, rows(), caption)


if __name__ == "__main__":
    main(detectable)
