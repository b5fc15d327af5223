"""One adaptive test: the smallest p-value among several, calibrated on shared draws."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..core.adapters import unwrap
from ..core.arguments import BootstrapOptions, HoldoutOptions, KernelOptions
from ..core.docstrings import documented
from ..core.result import SpecificationResult
from ..papers.kinds import MeanTest
from .diagnosis import Diagnosis


@documented
@dataclass(eq=False, repr=False)
class OmnibusTest(KernelOptions, BootstrapOptions, HoldoutOptions, MeanTest):
    """Test any classifier, regressor or survival model against many kinds of fault.

    Several statistics share the bootstrap's draws, and the smallest of their p-values is calibrated
    on those same draws:

    - "projection": residuals over every half-space of X;
    - "fitted": residuals along the fitted value;
    - "gaussian": a Gaussian kernel, for smooth faults;
    - "columns": the largest t statistic for a curve or step in one column, or in the link;
    - "squares": the largest for a column's square, which is the commonest fault;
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

    estimator: Any = None
    _: KW_ONLY
    small_sample: str | bool = "auto"

    def _check_estimator(self, estimator: Any) -> None:
        if not unwrap(estimator).claim.is_censored:
            super()._check_estimator(estimator)

    def _solve(self, model: Any) -> SpecificationResult:
        return Diagnosis(model, self._settings).test()
