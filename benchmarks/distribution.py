"""The distribution test: its size in each family, and its power beside simulated comparators."""

import numpy as np
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import PoissonRegressor, TweedieRegressor

from sklearn_gof import DistributionTest, check_distribution

from .designs import NEWTON, covariates, index
from .harness import main, marked, rejections, replications, simulate, within, write_table

DRAWS = 199


def binomial(rng, mean):
    successes = rng.binomial(trials := rng.integers(2, 12, mean.size), expit(np.log(mean) - 1))
    return np.column_stack([successes, trials - successes])


def mixed(rng, mean, shape):
    return rng.poisson(mean * rng.gamma(shape, 1 / shape, mean.size))


def kept(rng, mean, share):
    return rng.random(mean.size) >= share


TRUE = {
    "normal": lambda rng, mean: np.log(mean) + rng.standard_normal(mean.size),
    "poisson": lambda rng, mean: rng.poisson(mean),
    "negative_binomial": lambda rng, mean: mixed(rng, mean, 2),
    "negative_binomial_1": lambda rng, mean: rng.poisson(rng.gamma(mean, 1)),
    "binomial": binomial,
    "gamma": lambda rng, mean: rng.gamma(2, mean / 2),
    "inverse_gaussian": lambda rng, mean: rng.wald(mean, 8),
    "tweedie": lambda rng, mean: rng.gamma(rng.poisson(mean**0.5 / 2), 2 * mean**0.5),
    "zero_inflated_poisson": lambda rng, mean: rng.poisson(mean) * kept(rng, mean, 0.25),
    "zero_inflated_negative_binomial": lambda rng, mean: (
        mixed(rng, 2 * mean, 3) * kept(rng, mean, 0.25)
    ),
}


def size_pvalue(seed, family):
    X = covariates("Mroz", 300)
    y = TRUE[family.removesuffix(", statsmodels")](
        np.random.default_rng(seed), np.exp(0.9 + index(X))
    )
    model = TweedieRegressor(power=1.5, **NEWTON) if family == "tweedie" else None
    if family.endswith("statsmodels"):
        model, family = (
            sm.ZeroInflatedPoisson(y, sm.add_constant(X)).fit(disp=0, maxiter=200),
            "auto",
        )
    return (
        DistributionTest(model, family=family, n_bootstrap=DRAWS, random_state=seed)
        .fit(X, y)
        .pvalue_
    )


def distribution_size():
    families = [*TRUE, "zero_inflated_poisson, statsmodels"]
    rows = ((f, within(rejections(simulate(size_pvalue, 1000, f)), 0.03, 0.07)) for f in families)
    caption = (
        f"Rejections of a true distribution at 5%, on 300 rows and seven columns of Mroz, in 1,000 "
        f"replications of {DRAWS} draws. Every parameter is estimated."
    )
    write_table("distribution_size", ["family", "size"], rows, caption)


def design_pvalue(seed, family, design):
    """Each row has the model's distribution in the population, whatever the design."""
    rng, X = np.random.default_rng(seed), covariates("Mroz", 1200)
    groups, metadata = np.argsort(np.argsort(X[:, 0] + rng.standard_normal(1200))) // 20, {}
    shared = 0.3 * design.endswith("clusters")
    z = shared**0.5 * rng.standard_normal(60)[groups] + (1 - shared) ** 0.5 * rng.normal(size=1200)
    mean, u = np.exp(0.9 + index(X)), stats.norm.cdf(z)
    y = {
        "normal": lambda: np.log(mean) + z,
        "poisson": lambda: stats.poisson.ppf(u, mean),
        "negative_binomial": lambda: stats.nbinom.ppf(u, 2, 2 / (2 + mean)),
        "gamma": lambda: stats.gamma.ppf(u, 2, scale=mean / 2),
    }[family]()
    chance = np.where(y > np.median(y), 0.8, 0.2) if design == "sampling on y" else 0.5
    rows = rng.random(1200) < chance
    if design.endswith("clusters"):
        metadata["groups"] = groups[rows]
    else:
        weights = 1 / chance if design == "sampling on y" else rng.lognormal(0, 0.7, 1200)
        metadata["sample_weight"] = weights[rows]
    test = DistributionTest(family=family, n_bootstrap=DRAWS, random_state=seed)
    return test.fit(X[rows], y[rows], **metadata).pvalue_


def distribution_design():
    designs, count = ("60 clusters", "spread weights", "sampling on y"), replications(400)
    rows = (
        (
            family,
            *(
                within(rejections(simulate(design_pvalue, count, family, design)), 0.025, 0.075)
                for design in designs
            ),
        )
        for family in ("normal", "poisson", "negative_binomial", "gamma")
    )
    caption = (
        f"The same on about 600 rows with `groups` or `sample_weight`, in {count} replications. "
        "Rows of one cluster have a correlation of 0.3."
    )
    write_table("distribution_design", ["family", *designs], rows, caption)


def near_binomial(rng, mean, chance):
    trials = np.ceil(mean / chance)
    return rng.binomial(trials.astype(int), mean / trials)


def uneven(rng, X, mean, extra=0.3, chance=0.45):
    wide = rng.poisson(rng.gamma(mean / extra, extra))
    return np.where(X[:, 0] > 0, wide, near_binomial(rng, mean, chance))


FAULTS = {
    "Poisson": lambda rng, X, mean: rng.poisson(mean),
    "gamma mixture of shape 12": lambda rng, X, mean: mixed(rng, mean, 12),
    "5% extra zeros": lambda rng, X, mean: rng.poisson(mean) * kept(rng, mean, 0.05),
    "binomial with p near 0.25": lambda rng, X, mean: near_binomial(rng, mean, 0.25),
    "variance 1.3 μ where x0 > 0, about 0.6 μ elsewhere": uneven,
}


def poisson_design(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((300, 4))
    return rng, X, np.exp(0.8 + X.sum(axis=1) / 4)


def power_pvalues(seed, fault):
    """Ours, and three tests that compare with outcomes simulated from the fit and allow for
    nothing.
    """
    rng, X, mean = poisson_design(seed)
    y = FAULTS[fault](rng, X, mean)
    test = DistributionTest(PoissonRegressor(**NEWTON), random_state=seed).fit(X, y)
    fitted = test.predict(X)
    both = np.vstack([y, rng.poisson(fitted, (999, 300))])
    u = stats.poisson.cdf(y, fitted) - rng.random(300) * stats.poisson.pmf(y, fitted)
    others = [stats.kstest(u, "uniform").pvalue]
    for values in ((both - fitted).var(axis=1), (both == 0).sum(axis=1)):
        others.append(2 * min(np.mean(values >= values[0]), np.mean(values <= values[0])))
    return test.pvalue_, *others, 3 * min(others)


def distribution_power():
    def rows():
        rates = []
        for fault in FAULTS:
            ours, *others = rates_here = rejections(simulate(power_pvalues, 1000, fault))
            rates.append(rates_here)
            met = ours <= 0.07 if fault == "Poisson" else ours >= others[-1] - 0.05
            yield fault, marked(f"{ours:.3f}", met), *(f"{rate:.3f}" for rate in others)
        ours, *others = np.mean(rates[1:], axis=0)
        yield (
            "mean of the four faults",
            marked(f"{ours:.3f}", ours >= others[-1] + 0.1),
            *(f"{r:.3f}" for r in others),
        )

    caption = (
        "Rejections of a Poisson model at 5%: n = 300, four columns, 1,000 replications of 999 "
        "draws."
    )
    header = [
        "truth",
        "`DistributionTest`",
        "KS on jittered residuals",
        "simulated dispersion",
        "simulated zeros",
        "those three, Bonferroni",
    ]
    write_table("distribution_power", header, rows(), caption)


STRONG = {
    "dispersion": ("poisson", lambda rng, X, mean: mixed(rng, mean, 2)),
    "zeros": ("poisson", lambda rng, X, mean: rng.poisson(mean) * kept(rng, mean, 0.25)),
    "skew": ("normal", lambda rng, X, mean: X[:, 0] + rng.exponential(size=300)),
    "tails": ("normal", lambda rng, X, mean: X[:, 0] + rng.standard_t(3, 300)),
    "spread": (
        "normal",
        lambda rng, X, mean: X[:, 0] + np.exp(X[:, 1] / 2) * rng.standard_normal(300),
    ),
    "spread, of counts": ("poisson", lambda rng, X, mean: uneven(rng, X, mean, 0.7, 0.8)),
}


def named_outcome(seed, kind):
    (family, make), (rng, X, mean) = STRONG[kind], poisson_design(seed)
    report = check_distribution(
        None, X, make(rng, X, mean), family=family, n_bootstrap=DRAWS, random_state=seed
    )
    return report.rejected, report.rejected and kind.startswith(report.findings[0].kind)


def distribution_findings():
    def rows():
        for kind, (family, _) in STRONG.items():
            rejected, named = simulate(named_outcome, 150, kind).mean(axis=0)
            yield kind, family, f"{rejected:.2f}", within(named / rejected, 0.8, 1)

    header = ["strong fault", "family", "rejected", "named first, among those"]
    write_table("distribution_findings", header, rows(), "n = 300, in 150 replications.")


if __name__ == "__main__":
    main(distribution_size, distribution_design, distribution_power, distribution_findings)
