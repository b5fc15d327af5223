"""What happens with each of scikit-learn's estimators, and with LightGBM if it is installed."""

import warnings
from collections import defaultdict

import numpy as np
import sklearn

from sklearn_gof import check_specification
from tests.catalogue import every_estimator, outcome_of

from .harness import main, write_table


def estimators():
    outcomes = defaultdict(list)
    for estimator in every_estimator():
        outcomes[outcome_of(estimator)].append(f"`{type(estimator).__name__}`")
    rows = (
        (outcome, ", ".join(names)) for outcome, names in sorted(outcomes.items(), reverse=True)
    )
    caption = (
        f"Every classifier and regressor of scikit-learn {sklearn.__version__}, with its defaults."
    )
    write_table("estimators", ["outcome", "estimators"], rows, caption)


def lightgbm():
    try:
        import lightgbm
    except ImportError:
        print("lightgbm is not installed, so it is skipped.")
        return
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4000, 5))
    y = X[:, 0] + 0.5 * X[:, 1] * X[:, 2] + rng.standard_normal(4000)
    shared = dict(n_estimators=150, verbose=-1, n_jobs=1)
    models = {
        "regressor, stumps": (lightgbm.LGBMRegressor(max_depth=1, **shared), y),
        "classifier, stumps": (lightgbm.LGBMClassifier(max_depth=1, **shared), y > 0),
        "0.8 quantile, stumps": (
            lightgbm.LGBMRegressor(max_depth=1, objective="quantile", alpha=0.8, **shared),
            y,
        ),
        "regressor, depth 3": (lightgbm.LGBMRegressor(max_depth=3, **shared), y),
    }

    def rows():
        for name, (model, outcome) in models.items():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "X does not have valid feature names")
                report = check_specification(model, X, outcome, method="sketch", random_state=0)
            first = report.findings[0].description if report.findings else ""
            yield name, f"{report.pvalue:.3f}", f"{report.misfit:.3f}", first

    caption = (
        f"LightGBM {lightgbm.__version__} on 4,000 rows in which x1 and x2 interact, which "
        "stumps cannot fit."
    )
    write_table("lightgbm", ["model", "p-value", "misfit", "first finding"], rows(), caption)


if __name__ == "__main__":
    main(estimators, lightgbm)
