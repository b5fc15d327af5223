"""Documentation of the arguments and attributes that several tests share, written once."""

import re
import textwrap
from typing import TypeVar

from .kernels import SKETCH_SIZE

_T = TypeVar("_T")

_ENTRIES = {
    "classifier": """estimator : classifier, default=None
    Any classifier with ``predict_proba``, or a fitted statsmodels result. A ``FrozenEstimator``
    is used as it is. By default, an unpenalised logit.""",
    "estimator": """estimator : classifier or regressor, default=None
    Any estimator, or a fitted statsmodels result. A ``FrozenEstimator`` is used as it is. By
    default, an unpenalised logit if y is text, categorical, or at most five whole numbers, and
    least squares otherwise.""",
    "kernel": """kernel : str or callable
    "gaussian", "projection", "euclidean", "laplace", "indicator", or a symmetric function
    ``kernel(A, B)`` of two matrices that returns shape (len(A), len(B)).
bandwidth : "median" or float, default="median"
    The b in exp(-d^2 / 2b^2) and 1 / (1 + d^2 / b^2). With "median", the exponent or the ratio
    is 1 at the median distance between rows that differ.""",
    "level_weights": """level_weights : None, "frequency" or dict, default=None
    The weight of each class's residual; classes that a dict leaves out weigh 1. The papers leave
    out the first class, as ``{label: 0}`` does. Two classes have one residual between them.""",
    "covariates": """covariates : list of names or positions, default=None
    The columns of X to condition on. By default, all, whether or not the estimator uses them.""",
    "standardize": """standardize : bool, default=True
    Make the result independent of units. False gives the paper's form.""",
    "method": f"""method : {{"auto", "exact", "sketch"}}, default="auto"
    Compute the kernel in full, or approximate it by random features. "auto" is exact while that
    takes seconds.
sketch_size : int, default={SKETCH_SIZE}
    The number of random features. The test is valid for any number; few cost power.""",
    "bootstrap": """n_bootstrap : int, default=999
multiplier : {"mammen", "rademacher", "normal"}, default="mammen\"""",
    "small_sample": """small_sample : "auto" or bool, default="auto"
    Allow for leverage in the draws; and, in place of Mammen's multipliers, draw a classifier's
    outcomes from its probabilities, or a regressor's signs. False gives the papers' bootstrap. So
    does "auto", for a classifier of a random sample with ten events for each parameter.""",
    "test_size": """test_size : float, default=0.5
    The share of rows held out if the estimator has no fixed set of parameters.""",
    "random_state": """random_state : int, RandomState, Generator or None, default=None
    Seeds the draws, the sketch, the held-out split, and an estimator that has no seed.""",
    "n_jobs": """n_jobs : int, default=None
    The number of joblib workers. It does not change the result.""",
    "verbose": """verbose : bool or int, default=False
    True shows a progress bar at once, and -1 never. By default it appears in a terminal or a
    notebook once the work has run three seconds.""",
    "attributes": """estimator_ : estimator
    The fitted clone.
statistic_, pvalue_ : float
result_ : SpecificationResult
null_distribution_ : ndarray or None
    The bootstrap draws, where there are any.
residuals_ : ndarray of shape (n_rows,) or (n_rows, k)
scores_ : ndarray of shape (n_rows, n_params) or (n_rows, k, n_params)
holdout_indices_ : ndarray or None
    The rows that were tested, if the others trained the estimator.
method_ : {"exact", "sketch"}
n_features_in_ : int
feature_names_in_ : ndarray""",
}


def documented(target: _T) -> _T:
    """Replace each line ``$name`` of the docstring with the shared entry of that name."""
    target.__doc__ = re.sub(
        r"^( *)\$(\w+)$",
        lambda match: textwrap.indent(_ENTRIES[match[2]], match[1]),
        target.__doc__ or "",
        flags=re.MULTILINE,
    )
    return target
