"""One adaptive test: the smallest p-value among several, calibrated on shared draws."""

from typing import Any

from ..kernels import SKETCH_SIZE
from ..result import SpecificationResult
from ..search import Diagnosis
from ._docs import documented
from ._kinds import MeanTest


@documented
class OmnibusTest(MeanTest):
    """Test any classifier or regressor against many kinds of fault at once.

    Several statistics share the bootstrap's draws, and the smallest of their p-values is calibrated
    on those same draws:

    - "projection": residuals over every half-space of X;
    - "fitted": residuals along the fitted value;
    - "gaussian": a Gaussian kernel, for smooth faults;
    - "columns": the largest t statistic for a curve or step in one column, or in the link;
    - "pairs" and "triples": the largest for a product of two or three columns;
    - "detail": the largest for a wave, a narrow band or a single value in one column;
    - "categories": whether rows with the same level of a category share their residuals.

    Where a regressor's noise is heteroskedastic, quiet rows count for more.

    Parameters
    ----------
    $estimator
    $covariates
    $standardize
    $method
    $bootstrap
    small_sample : "auto" or bool, default="auto"
        Allow for leverage in the draws, and draw a classifier's outcomes from its probabilities, in
        place of multipliers. "auto" always does, since the search needs accurate tails.
    $test_size
    $random_state
    $n_jobs
    $verbose

    Attributes
    ----------
    $attributes
    component_pvalues_ : dict
        Each component's own p-value, not adjusted for the others.

    Examples
    --------
    >>> from sklearn_gof import OmnibusTest
    >>> from sklearn_gof.datasets import make_double_projection
    >>> X, treatment = make_double_projection(2, 400, random_state=0)
    >>> test = OmnibusTest(random_state=0).fit(X, treatment)
    >>> test.pvalue_ < 0.05, list(test.component_pvalues_)[:5]
    (True, ['projection', 'fitted', 'gaussian', 'columns', 'pairs'])
    """

    _name = "Omnibus test"
    _details = ("component_pvalues",)

    def __init__(
        self,
        estimator: Any = None,
        *,
        covariates: Any = None,
        standardize: bool = True,
        method: str = "auto",
        sketch_size: int = SKETCH_SIZE,
        n_bootstrap: int = 999,
        multiplier: str = "mammen",
        small_sample: str | bool = "auto",
        test_size: float = 0.5,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.covariates = covariates
        self.standardize = standardize
        self.method = method
        self.sketch_size = sketch_size
        self.n_bootstrap = n_bootstrap
        self.multiplier = multiplier
        self.small_sample = small_sample
        self.test_size = test_size
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _solve(self, model: Any) -> SpecificationResult:
        return Diagnosis(model, self._settings).test()
