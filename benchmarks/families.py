"""Power in each family of designs, beside that of the release 5136f63 on the same samples.

A design gives the arguments of ``check_specification``. Its fault is one of three in turn.
"""

import numpy as np
from scipy.special import expit, softmax
from sklearn.linear_model import Lasso, PoissonRegressor, QuantileRegressor

import sklearn_gof as gof

from .dependent_designs import ar, field
from .engine import DRAWS, HEADER, paired_row, planted
from .harness import main, replications, simulate, write_table
from .release import released

N, FAULTS = 300, ("square", "product", "step")


def normal(rng, shape, n_columns=4):
    """Columns, a line in them, and a fault of one standard error under noise of variance one."""
    X = rng.standard_normal((N, n_columns))
    return X, X[:, :4].sum(axis=1) / 2, planted(shape, X) / N**0.5


def with_noise(noise, size, n_columns=4, model=None, rows=lambda rng: {}):
    def design(rng, shape):
        X, line, fault = normal(rng, shape, n_columns)
        return (model, X, line + size * fault + noise(rng, X)), rows(rng)

    return design


def plain(rng, X):
    return rng.standard_normal(N)


def counts(rng, shape):
    X, line, fault = normal(rng, shape)
    model = PoissonRegressor(alpha=0, solver="newton-cholesky")
    return (model, X, rng.poisson(np.exp(line / 2 + 4 * fault))), {}


def events(rng, shape):
    X, line, fault = normal(rng, shape)
    return (None, X, rng.random(N) < expit(line - 1.5 + 11 * fault)), {}


def classes(rng, shape):
    X, line, fault = normal(rng, shape)
    chances = softmax(np.column_stack([0 * line, line, 10 * fault]), axis=1)
    labels = (rng.random((N, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    return (None, X, np.array(list("abc"))[labels]), {}


def hazards(rng, shape, fading=False):
    X, line, fault = normal(rng, shape)
    time = rng.exponential(size=N) / np.exp(line / 2 + 5 * fault * (not fading))
    time = time ** np.exp(0.22 * X[:, 0] * fading)
    limit = rng.exponential(3, N)
    y = np.rec.fromarrays([time <= limit, np.minimum(time, limit)], names="event,time")
    return (None, X, np.asarray(y)), {}


def clusters(rng, shape):
    (X, line, fault), groups = normal(rng, shape), np.arange(N) % 50
    noise = (rng.standard_normal(50)[groups] + rng.standard_normal(N)) / 2**0.5
    return (None, X, line + 4.5 * fault + noise), {"groups": groups}


def series(rng, shape):
    X = ar(rng, N, 0.8, 3)
    y = X.sum(axis=1) + 4 * planted(shape, X) / N**0.5 + ar(rng, N, 0.7)
    return (None, X, y), {"time": np.arange(N)}


def places(rng, shape):
    (X, line, fault), coords = normal(rng, shape), rng.random((N, 2))
    noise = field(rng, coords, 0.2, width=1)[:, 0] + rng.standard_normal(N) / 2
    return (None, X, line + 3.5 * fault + noise), {"coords": coords}


def triple(rng, shape):
    X, line, _ = normal(rng, shape, 6)
    return (None, X, line + 0.3 * X[:, :3].prod(axis=1) + rng.standard_normal(N)), {}


def labels(rng, shape):
    (X, line, _), level = normal(rng, shape), rng.integers(60, size=N)
    y = line + 0.45 * rng.standard_normal(60)[level] + rng.standard_normal(N)
    return (None, np.column_stack([X, level]), y), {}


def black_box(rng, shape):
    X, line, fault = normal(rng, shape)
    return (line, X, line + 4 * fault + rng.standard_normal(N)), {}


FAMILIES = {
    "normal noise": with_noise(plain, 4),
    "heavy tails": with_noise(lambda rng, X: rng.standard_t(3, N), 6.5),
    "skewed noise": with_noise(lambda rng, X: rng.exponential(size=N), 4),
    "uneven noise": with_noise(lambda rng, X: np.exp(X[:, 2]) * rng.standard_normal(N), 3),
    "30 columns": with_noise(plain, 5, 30),
    "a lasso of 200 columns": with_noise(plain, 5.5, 200, Lasso(0.1)),
    "weights": with_noise(plain, 5, rows=lambda rng: {"sample_weight": rng.lognormal(0, 0.5, N)}),
    "a median": with_noise(plain, 5.5, model=QuantileRegressor(alpha=0)),
    "counts": counts,
    "events": events,
    "three classes": classes,
    "hazards": hazards,
    "a hazard ratio that changes": lambda rng, shape: hazards(rng, shape, True),
    "clusters": clusters,
    "a series": series,
    "a map": places,
    "a product of three": triple,
    "sixty labels": labels,
    "a black box": black_box,
}


def family_pvalues(seed, name):
    arguments, rows = FAMILIES[name](np.random.default_rng(seed), FAULTS[seed % 3])
    check = "check_predictions" if name == "a black box" else "check_specification"
    options = dict(n_bootstrap=DRAWS, random_state=seed, dependence="ignore", **rows)
    return [getattr(package, check)(*arguments, **options).pvalue for package in (gof, released())]


def families():
    count = replications(400)
    rows = (paired_row(name, simulate(family_pvalues, count, name), -3) for name in FAMILIES)
    caption = (
        f"Models of {N} rows that lack a square, a product or a step, unless the family names its "
        f"fault: rejections at 5%, with {DRAWS} draws."
    )
    write_table("families", ["family", *HEADER], rows, caption)


if __name__ == "__main__":
    main(families)
