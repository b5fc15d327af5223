"""The tables of the two propensity-score papers."""

import numpy as np
from sklearn.frozen import FrozenEstimator

from sklearn_gof import (
    CovariateBalanceTest,
    DoubleProjectionGPSTest,
    PropensityScoreTest,
    ShaikhKernelTest,
)
from sklearn_gof.datasets import make_double_projection, make_propensity_score
from sklearn_gof.models import LogitRegression, ProbitRegression

from .harness import beside, main, marked, rejections, simulate, write_table

REPLICATIONS, DRAWS = 1000, 299

# Escanciano, Sant'Anna and Song (2025), Tables 1 and 2: omnibus, index, then the score tests.
DOUBLE_PROJECTION = {
    (1, 200): (0.060, 0.059, 0.057), (1, 400): (0.053, 0.057, 0.056),
    (2, 200): (0.648, 0.147, 0.154), (2, 400): (0.990, 0.237, 0.264),
    (3, 200): (0.356, 0.175, 0.183), (3, 400): (0.885, 0.444, 0.465),
    (4, 200): (0.368, 0.148, 0.151), (4, 400): (0.856, 0.267, 0.304),
    (5, 200): (0.123, 0.098, 0.100), (5, 400): (0.265, 0.191, 0.192),
    (6, 200): (0.054, 0.064, 0.051, 0.048), (6, 400): (0.057, 0.049, 0.044, 0.063),
    (7, 200): (0.993, 0.254, 0.219, 0.331), (7, 400): (1.000, 0.499, 0.442, 0.536),
    (8, 200): (0.445, 0.122, 0.074, 0.132), (8, 400): (0.835, 0.222, 0.087, 0.240),
    (9, 200): (0.099, 0.084, 0.057, 0.079), (9, 400): (0.149, 0.123, 0.076, 0.116),
    (10, 200): (0.133, 0.076, 0.090, 0.075), (10, 400): (0.302, 0.102, 0.157, 0.137),
}  # fmt: skip

# Sant'Anna and Song (2019), Tables 1 and 2, in percent: CvM, KS, and both without projection.
PROPENSITY_SCORE = {
    (1, 200): (4.4, 4.6, 4.0, 4.5), (1, 400): (5.1, 5.8, 4.7, 5.3),
    (2, 200): (61.5, 55.3, 41.6, 42.6), (2, 400): (90.6, 84.3, 79.8, 74.8),
    (3, 200): (59.1, 49.9, 59.0, 49.6), (3, 400): (69.2, 64.1, 69.7, 63.7),
    (4, 200): (35.0, 27.0, 37.5, 26.8), (4, 400): (64.7, 53.8, 70.3, 51.2),
    (5, 200): (16.4, 13.7, 13.8, 9.7), (5, 400): (26.7, 23.0, 23.5, 15.8),
    (6, 200): (5.7, 6.1, 5.7, 6.5), (6, 400): (5.6, 6.0, 5.8, 6.3),
    (7, 200): (15.4, 14.9, 13.6, 13.9), (7, 400): (26.4, 24.2, 23.0, 19.9),
    (8, 200): (18.3, 18.7, 14.8, 15.5), (8, 400): (46.5, 41.8, 41.7, 37.1),
    (9, 200): (15.1, 15.1, 12.4, 12.0), (9, 400): (30.4, 26.8, 21.3, 17.0),
    (10, 200): (10.0, 10.1, 10.3, 9.3), (10, 400): (19.2, 16.7, 20.6, 14.9),
}  # fmt: skip

# The same Table 1 at n = 400: Shaikh with four bandwidths, max-t, Wald (percent), and the bias.
CLASSICAL = {
    1: (4.1, 2.4, 1.1, 0.4, 12.1, 12.4, 0.01),
    2: (18.5, 44.6, 50.4, 50.4, 41.6, 45.0, -3.50),
    3: (38.4, 28.6, 9.2, 2.4, 0.0, 0.0, 0.00),
    4: (8.1, 17.2, 21.1, 17.0, 4.1, 2.2, 0.16),
    5: (5.9, 5.7, 4.7, 3.9, 24.1, 29.6, -0.72),
}

CAPTION = (
    f"Rejections at 5% in {REPLICATIONS:,} replications of {DRAWS} draws, with the printed rate in "
    "brackets."
)


def double_projection_pvalues(seed, dgp, n):
    X, y = make_double_projection(dgp, n, random_state=seed)
    model = FrozenEstimator((ProbitRegression() if dgp <= 5 else LogitRegression()).fit(X, y))
    paper = dict(level_weights={0: 0}, small_sample=False, n_bootstrap=DRAWS, random_state=seed)
    tests = [
        DoubleProjectionGPSTest(model, conditioning=given, standardize=False, **paper)
        for given in ("features", "index")
    ]
    forms = ["marginal"] if dgp <= 5 else ["joint", "marginal"]
    tests += [PropensityScoreTest(model, multiclass=form, **paper) for form in forms]
    return [test.fit(X, y).pvalue_ for test in tests]


def double_projection():
    def rows():
        for (dgp, n), printed in DOUBLE_PROJECTION.items():
            ours = rejections(simulate(double_projection_pvalues, REPLICATIONS, dgp, n))
            cells = [beside(*pair, REPLICATIONS) for pair in zip(ours, printed, strict=True)]
            yield dgp, n, *cells[:2], cells[2] if dgp > 5 else "", cells[-1]

    header = ["DGP", "n", "omnibus", "index", "score, joint", "score, marginal"]
    write_table("double_projection", header, rows(), CAPTION)


def propensity_score_pvalues(seed, dgp, n):
    X, y = make_propensity_score(dgp, n, random_state=seed)
    model = FrozenEstimator(ProbitRegression().fit(X, y))
    paper = dict(small_sample=False, n_bootstrap=DRAWS, random_state=seed)
    return [
        PropensityScoreTest(model, functional=functional, project=project, **paper)
        .fit(X, y)
        .pvalue_
        for project in (True, False)
        for functional in ("cvm", "ks")
    ]


def propensity_score():
    def rows():
        for (dgp, n), printed in PROPENSITY_SCORE.items():
            ours = rejections(simulate(propensity_score_pvalues, REPLICATIONS, dgp, n))
            pairs = zip(ours, np.array(printed) / 100, strict=True)
            yield dgp, n, *(beside(*pair, REPLICATIONS) for pair in pairs)

    header = ["DGP", "n", "CvM", "KS", "CvM, unprojected", "KS, unprojected"]
    write_table("propensity_score", header, rows(), CAPTION)


def classical_outcomes(seed, dgp):
    X, treatment, y = make_propensity_score(dgp, 400, return_outcome=True, random_state=seed)
    model = FrozenEstimator(ProbitRegression().fit(X, treatment))
    widths = (0.01, 0.05, 0.10, 0.15)
    tests = [ShaikhKernelTest(model, c=c, alternative="two-sided") for c in widths]
    tests += [CovariateBalanceTest(model, statistic=name) for name in ("max_t", "wald")]
    weights = 1 / model.predict_proba(X)[np.arange(400), treatment]
    control, treated = (np.average(y, weights=weights * (treatment == k)) for k in (0, 1))
    error = treated - control - 1
    return [*(test.fit(X, treatment).pvalue_ for test in tests), error]


def classical():
    def rows():
        for dgp, (*printed, bias) in CLASSICAL.items():
            values = simulate(classical_outcomes, REPLICATIONS, dgp)
            pairs = zip(rejections(values[:, :-1]), np.array(printed) / 100, strict=True)
            ours, error = values[:, -1].mean(), values[:, -1].std() * np.sqrt(2 / REPLICATIONS)
            close = abs(ours - bias) <= 3 * error + 0.005  # the paper prints two decimals
            cells = (beside(*pair, REPLICATIONS) for pair in pairs)
            yield dgp, *cells, marked(f"{ours:.2f} ({bias:.2f})", close)

    header = ["DGP", "c = 0.01", "c = 0.05", "c = 0.10", "c = 0.15", "max-t", "Wald", "ATE bias"]
    caption = (
        f"n = 400, {REPLICATIONS:,} replications, with the printed value in brackets. The "
        "Shaikh test is two-sided."
    )
    write_table("classical", header, rows(), caption)


if __name__ == "__main__":
    main(double_projection, propensity_score, classical)
