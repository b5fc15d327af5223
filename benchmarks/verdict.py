"""The verdict: rows in space, faults that grow, and power beside a test that is told the fault."""

from itertools import combinations

import numpy as np
from scipy.special import expit, ndtri

import sklearn_gof as gof
from sklearn_gof.models import LogitRegression

from .dependent import verdict
from .dependent_designs import ar, field, on_a_map
from .designs import table
from .harness import main, marked, rejections, replications, simulate, within, write_table

MAPS = {
    "independent": "independent",
    "short": "a reach of 0.05",
    "medium": "a reach of 0.2",
    "long": "a reach of 0.5",
    "smooth": "a smooth field",
    "uneven": "noise that grows with a column",
    "towns": "rows in twenty towns",
    "binary": "a binary outcome",
}


def map_pvalue(seed, errors, square):
    model, X, y = on_a_map(np.random.default_rng(seed), errors, square=square)
    return verdict(seed, model, X, y, coords=["east", "north"])[0]


def spatial():
    def row(errors):
        size = rejections(simulate(map_pvalue, count, errors, 0.0))
        power = rejections(simulate(map_pvalue, count // 5, errors, 0.25))
        return MAPS[errors], within(size, 0, 0.1), f"{power:.2f}"

    count = replications(150)
    caption = (
        f"`coords=` on 400 rows in a unit square: rejections at 5% in {count} replications of a "
        f"true model, and in {count // 5} of one that lacks 0.25 x². The errors' correlation is "
        "0.8 exp(−distance / reach), with a reach of 0.2 unless stated."
    )
    write_table("spatial", ["errors", "size", "power"], map(row, MAPS), caption)


N = 365
# Each is about as large as is found four times in five, on independent rows.
FAULTS = {
    "square": lambda X, t: 0.16 * X[:, 0] ** 2,
    "product": lambda X, t: 0.22 * X[:, 0] * X[:, 1],
    "step": lambda X, t: 0.8 * (X[:, 0] > 0.5),
    "far step": lambda X, t: 1.2 * (X[:, 0] > 1.4),
    "growth": lambda X, t: 0.04 * np.exp(4 * t),
    "break": lambda X, t: 0.9 * (t > 0.6),
}
ROWS = ("independent", "clusters", "a series", "a map")


def grown_pvalue(seed, fault, rows, size):
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, N)
    X, noise, declared = rng.standard_normal((N, 2)), rng.standard_normal(N), {}
    if rows == "clusters":
        groups = rng.integers(50, size=N)
        X, declared = X + rng.standard_normal((50, 2))[groups], {"groups": groups}
        noise = noise + rng.standard_normal(50)[groups]
    elif rows == "a series":
        X, noise, declared = ar(rng, N, 0.8, 2), ar(rng, N, 0.7), {"time": t}
    elif rows == "a map":
        places = np.column_stack([t, rng.random(N)])
        own, declared = field(rng, places, 0.2, width=3), {"coords": places}
        X, noise = own[:, :2], own[:, 2] + noise / 2
    y = X.sum(axis=1) + size * FAULTS[fault](X, t) + noise
    return verdict(seed, None, np.column_stack([X, t]), y, **declared)[0]


def growing_faults():
    def cell(fault, rows):
        rates = [rejections(simulate(grown_pvalue, count, fault, rows, k)) for k in (3, 30, 1000)]
        return marked(" / ".join(f"{rate:.2f}" for rate in rates), min(np.diff(rates)) > -0.15)

    count = replications(15)
    caption = (
        f"Power at 3, 30 and 1,000 times a size that independent rows just show, on {N} rows, in "
        f"{count} replications. The dependence is declared."
    )
    rows = ((fault, *(cell(fault, own) for own in ROWS)) for fault in FAULTS)
    write_table("growing_faults", ["fault", *ROWS], rows, caption)


def six_columns(rng):
    """1,500 rows of a table of credit, in standard units, with tails cut off at four."""
    names = ["Seniority", "Time", "Age", "Expenses", "Amount", "Price"]
    X = table("modeldata", "credit_data")[names].to_numpy(dtype=float)
    X = X[rng.permutation(len(X))[:1500]]
    return ((X - X.mean(axis=0)) / X.std(axis=0)).clip(-4, 4)


def terms_of(kind, X):
    """Every term of one kind."""
    if kind == "square":
        return X**2
    if kind == "pair":
        return np.column_stack([a * b for a, b in combinations(X.T, 2)])
    return np.hstack([cut < X for cut in np.quantile(X, np.arange(2, 9) / 10, axis=0)]) * 1.0


def told_pvalues(seed, kind):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(1500), X := six_columns(rng)])
    terms, index = terms_of(kind, X), X @ np.linspace(-0.5, 0.5, 6)

    def adjusted(chances):
        """The terms less their fit on the design, and the roots of their information."""
        roots = np.sqrt(chances * (1 - chances))[:, None]
        left = terms - design @ np.linalg.lstsq(design * roots, terms * roots, rcond=None)[0]
        return left, np.linalg.norm(left * roots, axis=0).clip(min=1e-6)

    # The planted term's expected t is the told test's critical value plus a half.
    (left, sizes), critical = adjusted(expit(index)), ndtri(1 - 0.025 / terms.shape[1])
    j = rng.choice(np.flatnonzero(sizes > 1))
    y = rng.random(1500) < expit(index + (critical + 0.5) * left[:, j] / sizes[j])
    chances = LogitRegression().fit(X, y).predict_proba(X)[:, 1]
    left, sizes = adjusted(chances)
    told = np.abs((y - chances) @ left / sizes).max() > critical
    ours = gof.OmnibusTest(LogitRegression(), n_bootstrap=499, random_state=seed).fit(X, y).pvalue_
    return ours <= 0.05, told


def told_power():
    count, kinds = replications(300), ("square", "pair", "step")
    rates = np.array([simulate(told_pvalues, count, kind).mean(axis=0) for kind in kinds])
    rows = [
        (kind, *(f"{rate:.2f}" for rate in own)) for kind, own in zip(kinds, rates, strict=True)
    ]
    ours, told = rates.mean(axis=0)
    rows.append(("mean", marked(f"{ours:.2f}", ours >= told - 0.15), f"{told:.2f}"))
    caption = (
        "Power against one term of a logit on 1,500 rows of six columns of modeldata's "
        f"`credit_data`, in {count} replications. The told test is Bonferroni's over the score "
        "tests of every term of that kind."
    )
    write_table("told_power", ["fault", "`OmnibusTest`", "told the kind"], rows, caption)


if __name__ == "__main__":
    main(spatial, growing_faults, told_power)
