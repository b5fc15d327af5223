"""Regions, the bound on their bias, and the verdict on a model as it is fitted."""

import numpy as np
from scipy.special import expit, ndtr, ndtri
from sklearn.linear_model import LogisticRegression

from sklearn_gof import check_predictions, check_specification

from .designs import covariates, index, uneven_clusters
from .harness import main, rejections, simulate, within, write_table

DRAWS = 199


def calibrated_outcome(seed, kind, design):
    """Whether a region is reported; and, once one is planted, whether the bound covers its bias."""
    rng, X = np.random.default_rng(seed), covariates("Mroz", 700)[:, :5]
    noise, options = rng.standard_normal(len(X)), dict(n_bootstrap=DRAWS, random_state=seed)
    if design == "groups":
        options["groups"] = groups = np.sort(uneven_clusters(rng, len(X), 100))
        noise = (noise + rng.standard_normal(100)[groups]) / np.sqrt(2)
    elif design == "weights":
        options["sample_weight"] = rng.lognormal(0, 0.7, len(X))
    inside, mean = X[:, 1] > 0.5, np.exp(index(X) / 2)
    share = np.average(inside, weights=options.get("sample_weight"))
    if kind == "probabilities":
        q = expit(index(X) - 1)
        cases, bias = [(q, ndtr(noise) < q + shift * inside) for shift in (0, 0.1)], 0.1
    elif kind == "skewed means":
        y = mean * -np.log(ndtr(noise))
        cases, bias = [(mean, y + shift * inside) for shift in (0, 0.5)], 0.5
    else:
        options["level"], bounds = 0.9, mean[:, None] * [-1, 1] * ndtri(0.95)
        wider = np.where(inside, ndtri(0.95) / ndtri(0.85), 1)
        cases, bias = [(bounds, mean * noise), (bounds, mean * noise * wider)], 0.2 * (1 - share)
    true, planted = (check_predictions(q, X, y, **options) for q, y in cases)
    return bool(true.regions), planted.bias_bound >= bias


def region_size():
    def cell(kind, design):
        reported, covered = simulate(calibrated_outcome, 200, kind, design).mean(axis=0)
        return f"{within(reported, 0, 0.07)} / {within(covered, 0.93, 1)}"

    designs = ("plain", "groups", "weights")
    rows = (
        (k, *(cell(k, d) for d in designs)) for k in ("probabilities", "skewed means", "intervals")
    )
    caption = (
        "How often a region is reported in calibrated predictions / how often `bias_bound` covers "
        "a planted bias. 700 rows and five columns of Mroz, in 200 replications."
    )
    write_table("region_size", ["predictions", *designs], rows, caption)


def box_outcome(seed, on_deciles):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((5000, 10))
    shares = np.array([0.3, 0.5]) if on_deciles else rng.uniform(0.35, 0.5, 2)
    edges = ndtri([*shares, 0.075 / shares.prod()])
    box = (-X[:, 6] < edges[0]) & (X[:, 7] < edges[1]) & (-X[:, 8] < edges[2])
    q = np.minimum(expit(X[:, :5].sum(axis=1) / 2), 0.86)
    report = check_predictions(q, X, rng.random(5000) < q + 0.14 * box, random_state=seed)
    found = report.regions[0].mask(X) if report.regions else np.zeros(5000, dtype=bool)
    return report.rejected, (found & box).sum() >= (found | box).sum() / 2


def region_power():
    def rows():
        for name, on_deciles in (("on deciles", True), ("at random", False)):
            rejected, overlaps = simulate(box_outcome, 200, on_deciles).mean(axis=0)
            yield name, within(rejected, 0.85, 1), within(overlaps, 0.7, 1)

    caption = (
        "Probabilities too low by 0.14 in a box of three conditions that holds 7.5% of 5,000 rows, "
        "among ten columns, in 200 replications."
    )
    header = ["the box's edges", "rejected", "the first region overlaps the box by half (Jaccard)"]
    write_table("region_power", header, rows(), caption)


def as_fitted_pvalues(seed):
    rng, X = np.random.default_rng(seed), covariates("Mroz")
    own, new = rng.random((2, len(X))) < expit(2 * index(X))
    model, options = LogisticRegression().fit(X, own), dict(n_bootstrap=DRAWS, random_state=seed)
    pvalues = [check_specification(model, X, y, **options).as_fitted.pvalue for y in (own, new)]
    model.coef_, model.intercept_ = 2 * model.coef_, model.intercept_ + 1
    return *pvalues, check_specification(model, X, own, **options).as_fitted.pvalue


def as_fitted():
    own, new, doubled = rejections(simulate(as_fitted_pvalues, 400))
    caption = "How often a logit on 500 rows of Mroz fails `as_fitted` at 5%, in 400 replications."
    header = [
        "true, on its own rows",
        "true, on as many new rows",
        "coefficients doubled, intercept + 1",
    ]
    write_table(
        "as_fitted",
        header,
        [(within(own, 0, 0.07), within(new, 0, 0.07), within(doubled, 0.95, 1))],
        caption,
    )


if __name__ == "__main__":
    main(region_size, region_power, as_fitted)
