"""A fault so large that its rows look noisy is still found."""

import numpy as np
import pytest

from sklearn_gof import OmnibusTest

FAULTS = {
    "far step": lambda X: X[:, 0] > 1.4,
    "corner": lambda X: (X[:, 0] > 0.6) & (X[:, 1] > 0.6),
    "hinge": lambda X: np.maximum(X[:, 0] - 1.2, 0),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("size", [30, 1000])
def test_the_learnt_variance_does_not_hide_it(fault, size):
    for seed in range(100, 105):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(365, 3))
        y = X[:, 0] + X[:, 1] + size * FAULTS[fault](X) + rng.normal(size=365)
        assert OmnibusTest(n_bootstrap=199, random_state=seed).fit(X, y).pvalue_ <= 0.01
