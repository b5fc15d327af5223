"""A guess from the order of the rows or the names of the columns never changes the verdict."""

import numpy as np
import pandas as pd
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sklearn_gof as gof
from tests.data import simulated


@settings(max_examples=6, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(
    seed=st.integers(0, 10**6),
    order=st.permutations(range(3)),
    names=st.permutations(["id", "order_id", "Subject", "date", "latitude", "longitude"]),
    by_outcome=st.booleans(),
)
def test_the_verdict_survives_any_order_and_any_names(seed, order, names, by_outcome):
    """With a weak fault, so that the p-value is free to move. Two sets of 999 draws differ by
    about sqrt(2 p (1 - p) / 999).
    """
    X, y = simulated("continuous", 200, seed, curve=0.1)
    X = pd.DataFrame((X * [1, 1, 5]).round(1), columns=["a", "b", "c"])
    rows = np.argsort(y) if by_outcome else np.argsort(X.a.to_numpy())
    moved = X.iloc[rows, order].set_axis(names[:3], axis=1)
    first, second = (
        gof.check_specification(None, *each, random_state=0).pvalue
        for each in ((X, y), (moved, y[rows]))
    )
    middle = (first + second) / 2
    assert abs(first - second) <= 4 * np.sqrt(2 * middle * (1 - middle) / 999)
