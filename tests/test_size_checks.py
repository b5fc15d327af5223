"""The checks of size can fail."""

import numpy as np
import pytest
from scipy import stats

from tests.data import FEW, REPLICATIONS, assert_not_liberal


@pytest.mark.parametrize(("count", "level", "power"), [(REPLICATIONS, 0.1, 0.8), (FEW, 0.5, 0.9)])
def test_a_wrong_level_is_caught(count, level, power):
    too_many = int(stats.binom.isf(power, count, level))
    with pytest.raises(AssertionError):
        assert_not_liberal(np.where(np.arange(count) < too_many, 0.01, 0.5))
