"""What a repair predicts for rows unlike those that it was fitted to."""

import numpy as np
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from sklearn_gof import SpecificationRepair
from sklearn_gof.repair.columns import Support


def test_a_column_that_was_constant_does_not_move_the_added_ones(rng):
    own = np.column_stack([rng.normal(size=300), np.full(300, -0.1)])
    added = own[:, :1] ** 2
    support, changed = Support(own, added), own + [0, 5]
    assert_allclose(support.hold(changed, added), added)


def test_a_nearly_exact_line_goes_on_beyond_the_range(rng):
    X = rng.uniform(size=(400, 2))
    y = 100 * X[:, 0] + X[:, 1] + 2 * X[:, 0] ** 2 + rng.normal(size=400) / 20
    repair = SpecificationRepair(LinearRegression(), test_size=None, random_state=0).fit(X, y)
    assert repair.terms_[0].features == ("x0",)
    assert_allclose(repair.predict(np.array([[1.1, 0.5]])), 110.5 + 2 * 1.1**2, atol=1)
