"""Set-up shared by the tests and the doctests."""

import gc
import os
import sys

import numpy as np
import pytest

from tests.data import FEW, REPLICATIONS

os.environ["MPLBACKEND"] = "agg"


def pytest_collection_finish():
    """The garbage collector need not walk through every imported library again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["quick", pytest.param("full", marks=pytest.mark.validity)])
def seeds(request):
    """For a check of size: a few in the quick suite, and many in ``make validity``."""
    return range(FEW if request.param == "quick" else REPLICATIONS)
