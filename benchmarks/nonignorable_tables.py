"""Table 2 of Cheng, Xu, Tian and Li (2026), at n = 1,000."""

from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import GammaRegressor, LinearRegression, LogisticRegression

from sklearn_gof import NonignorablePropensityTest
from sklearn_gof.datasets import make_nonignorable

from .harness import beside, main, marked, rejections, simulate, write_table

REPLICATIONS, DRAWS = 1000, 199
MODELS = {"binary": LogisticRegression(), "normal": LinearRegression(), "gamma": GammaRegressor()}
# The bootstrap's row, then the plug-in test's, for scenarios I to V.
PRINTED = {
    "binary": ((0.054, 0.610, 0.999, 0.739, 0.778), (0.010, 0.282, 0.937, 0.023, 0.148)),
    "normal": ((0.053, 0.462, 0.874, 0.564, 0.975), (0.013, 0.128, 0.547, 0.000, 0.053)),
    "gamma": ((0.052, 0.565, 0.616, 0.829, 0.939), (0.045, 0.409, 0.427, 0.397, 0.844)),
}


def bootstrap_pvalue(seed, family, scenario):
    test = NonignorablePropensityTest(MODELS[family], instruments=[2], n_bootstrap=DRAWS)
    data = make_nonignorable(family, scenario, random_state=seed)
    return test.set_params(random_state=seed).fit(*data).pvalue_


def plug_in_pvalues(seed, family, scenario):
    data = make_nonignorable(family, scenario, random_state=seed)
    test = NonignorablePropensityTest(MODELS[family], instruments=[2], calibration="asymptotic")
    model = FrozenEstimator(test.fit(*data).estimator_)
    outer = NonignorablePropensityTest(model, calibration="asymptotic", variance="outer_product")
    return outer.fit(*data).pvalue_, test.pvalue_


def nonignorable():
    def rows():
        for family, (bootstrap, plug_in) in PRINTED.items():
            for s in range(5):
                n_printed = 1000 if s else 10_000
                outer, model = rejections(simulate(plug_in_pvalues, REPLICATIONS, family, s + 1))
                refit = rejections(simulate(bootstrap_pvalue, REPLICATIONS, family, s + 1))
                met = model >= bootstrap[s] - 0.05 if s else 0.025 <= model <= 0.075
                yield (
                    family,
                    ("I", "II", "III", "IV", "V")[s],
                    beside(refit, bootstrap[s], REPLICATIONS, n_printed),
                    beside(outer, plug_in[s], REPLICATIONS, n_printed),
                    marked(f"{model:.3f}", met),
                )

    caption = (
        f"Rejections at 5%, n = 1,000, in {REPLICATIONS:,} replications ({DRAWS} draws for the "
        "bootstrap), with the printed rate in brackets. The last column is bold where it is over "
        "five points below the printed bootstrap's power."
    )
    header = ["outcome", "scenario", "bootstrap", "outer product", "model variance"]
    write_table("nonignorable", header, rows(), caption)


if __name__ == "__main__":
    main(nonignorable)
