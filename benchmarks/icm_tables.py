"""The tables of Jiang and Tsyawo (2025), and the ICM tests' size for common estimators."""

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import (
    HuberRegressor,
    Lasso,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_gof import ICMChiSquareTest, ProjectedICMTest, mean_independence_test
from sklearn_gof.datasets import make_icm_regression, make_mean_independence
from sklearn_gof.models import IVRegression, LeastSquares

from .harness import beside, main, rejections, simulate, within, write_table

REPLICATIONS, DRAWS = 1000, 299
REFIT_REPLICATIONS, REFIT_DRAWS = 500, 99
KERNELS = ("gaussian", "euclidean")
PAPER = dict(bandwidth=1.0, standardize=False)

# At 5%: chi-square, multiplier and (Table 2 only) wild bootstrap, for each kernel in turn.
TABLE_2 = {
    ("LS1", 0, 200): (0.053, 0.049, 0.052, 0.048, 0.031, 0.021),
    ("LS1", 0, 400): (0.046, 0.048, 0.046, 0.053, 0.032, 0.029),
    ("LS2", 0, 200): (0.055, 0.052, 0.053, 0.045, 0.032, 0.021),
    ("LS2", 0, 400): (0.046, 0.051, 0.048, 0.056, 0.031, 0.028),
    ("LS2", 5, 200): (0.418, 0.391, 0.371, 0.803, 0.543, 0.507),
    ("LS2", 5, 400): (0.459, 0.413, 0.390, 0.813, 0.601, 0.575),
}
TABLE_S5 = {
    ("MI1", 0, 200): (0.043, 0.048, 0.023, 0.044),
    ("MI1", 0, 400): (0.040, 0.041, 0.044, 0.040),
    ("MI2", 5, 200): (0.291, 0.308, 0.438, 0.113),
    ("MI2", 5, 400): (0.318, 0.306, 0.501, 0.118),
}
# At 10%, 5% and 1%; the same for both designs and every threshold. The paper gives no n.
TABLE_S9 = {0.0: (0.094, 0.049, 0.008), 0.2: (1.0, 1.0, 0.998), 0.4: (1.0, 1.0, 1.0)}


def design(seed, name, drift, n):
    make = make_icm_regression if name.startswith("LS") else make_mean_independence
    models = {"LS1": LeastSquares(), "LS2": IVRegression(endogenous=[0], instruments=[5])}
    data = make(int(name[2]), n, gamma=drift / np.sqrt(n), random_state=seed)
    return models.get(name, DummyRegressor()), data


def quick_pvalues(seed, *cell):
    model, data = design(seed, *cell)
    draws = dict(n_bootstrap=DRAWS, small_sample=False, random_state=seed)
    return [
        [
            ICMChiSquareTest(model, kernel=kernel, **PAPER).fit(*data).pvalue_,
            ProjectedICMTest(model, kernel=kernel, **PAPER, **draws).fit(*data).pvalue_,
        ]
        for kernel in KERNELS
    ]


def refit_pvalues(seed, *cell):
    model, data = design(seed, *cell)
    draws = dict(bootstrap="refit", n_bootstrap=REFIT_DRAWS, small_sample=False, random_state=seed)
    return [ProjectedICMTest(model, kernel=k, **PAPER, **draws).fit(*data).pvalue_ for k in KERNELS]


def icm():
    def rows():
        for cell, printed in {**TABLE_2, **TABLE_S5}.items():
            printed = np.reshape(printed, (2, -1))
            quick = rejections(simulate(quick_pvalues, REPLICATIONS, *cell))
            refit = cell in TABLE_2 and rejections(
                simulate(refit_pvalues, REFIT_REPLICATIONS, *cell)
            )
            for k, kernel in enumerate(KERNELS):
                cells = [beside(quick[k, j], printed[k, j], REPLICATIONS) for j in range(2)]
                wild = (
                    beside(refit[k], printed[k, 2], REFIT_REPLICATIONS) if cell in TABLE_2 else ""
                )
                yield *cell, kernel, *cells, wild

    header = ["design", "γ√n", "n", "kernel", "χ²", "multiplier", "refit"]
    caption = (
        f"Rejections at 5% in {REPLICATIONS:,} replications of {DRAWS} draws (refit: "
        f"{REFIT_REPLICATIONS} of {REFIT_DRAWS}), with the printed rate in brackets."
    )
    write_table("icm", header, rows(), caption)


def diagonal_pvalue(seed, *cell):
    model, data = design(seed, *cell)
    test = ProjectedICMTest(model, **PAPER, n_bootstrap=DRAWS, small_sample=True, random_state=seed)
    return test.fit(*data).pvalue_


def icm_corrected():
    rows = (
        (
            *cell,
            beside(
                rejections(simulate(diagonal_pvalue, REPLICATIONS, *cell)), printed[1], REPLICATIONS
            ),
        )
        for cell, printed in TABLE_S5.items()
        if cell[2] == 200
    )
    caption = "The Gaussian multiplier cells at n = 200 again, with `small_sample=True`."
    write_table("icm_corrected", ["design", "γ√n", "n", "multiplier"], rows, caption)


def zero_mean_pvalue(seed, dgp, gamma, n):
    Z, u = make_mean_independence(dgp, n, gamma=gamma, random_state=seed)
    return mean_independence_test(u, Z, zero_mean=True, kernel="gaussian", **PAPER).pvalue


def zero_mean():
    def rows():
        for name, dgp in (("MI 6'", 8), ("MI 6''", 9)):
            for gamma, printed in TABLE_S9.items():
                for n in (200, 400):
                    pvalues = simulate(zero_mean_pvalue, REPLICATIONS, dgp, gamma, n)
                    pairs = zip((0.1, 0.05, 0.01), printed, strict=True)
                    cells = (beside(rejections(pvalues, a), p, REPLICATIONS) for a, p in pairs)
                    yield name, gamma, n, *cells

    caption = f"Rejections in {REPLICATIONS:,} replications, with the printed rate in brackets."
    write_table("zero_mean", ["design", "γ", "n", "10%", "5%", "1%"], rows(), caption)


class TrueMean(RegressorMixin, BaseEstimator):
    """A black box that happens to be right."""

    def fit(self, X, y):
        self.fitted_ = True
        return self

    def predict(self, X):
        return np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2]


def first_four(X):
    return X[:, :4]


def estimator_pvalues(seed, name):
    rng = np.random.default_rng(seed)
    X, noise = rng.standard_normal((400, 5)), rng.standard_normal(400)
    index = X @ [0.6, -0.4, 0.3, 0.0, 0.0]
    forest = make_pipeline(FunctionTransformer(first_four), RandomForestRegressor(20))
    model, y = {
        "logit": (LogisticRegression(), rng.random(400) < expit(index)),
        "Poisson": (PoissonRegressor(alpha=0), rng.poisson(np.exp(index))),
        "ridge": (Ridge(), index + noise),
        "lasso": (Lasso(0.05), index + noise),
        "Huber": (HuberRegressor(), index + rng.standard_t(3, 400)),
        "heteroskedastic least squares": (LinearRegression(), index + noise * np.exp(X[:, 0] / 2)),
        "IV": (IVRegression(endogenous=[0], instruments=[5]), None),
        "held out, the true mean": (TrueMean(), TrueMean().predict(X) + noise),
        "held out, a forest denied a column": (forest, index + X[:, 4] + noise),
    }[name]
    if name == "IV":
        X, y = make_icm_regression(2, 400, gamma=0, random_state=seed)
    tests = [ProjectedICMTest(model, n_bootstrap=199), ICMChiSquareTest(model)]
    return [test.set_params(random_state=seed).fit(X, y).pvalue_ for test in tests]


def estimator_size():
    def rows():
        true = ["logit", "Poisson", "ridge", "lasso", "Huber", "IV"]
        for name in [*true, "heteroskedastic least squares", "held out, the true mean"]:
            rates = rejections(simulate(estimator_pvalues, REPLICATIONS, name))
            yield name, *(within(rate, 0.025, 0.075) for rate in rates)
        name = "held out, a forest denied a column"
        yield name, *(within(r, 0.9, 1) for r in rejections(simulate(estimator_pvalues, 100, name)))

    caption = (
        f"Rejections at 5% with default options, n = 400, five columns, {REPLICATIONS:,} "
        "replications of 199 draws (100 in the last row, the one false model)."
    )
    write_table(
        "estimator_size", ["model", "`ProjectedICMTest`", "`ICMChiSquareTest`"], rows(), caption
    )


if __name__ == "__main__":
    main(icm, icm_corrected, zero_mean, estimator_size)
