"""What happens with each of scikit-learn's estimators."""

from collections import defaultdict

import sklearn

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


if __name__ == "__main__":
    main(estimators)
