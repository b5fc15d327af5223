"""The verdict as a test class: a mean of Bayes factors, calibrated on draws."""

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

    The statistic is the log of a weighted mean of Bayes factors, one for each term that the model
    might lack. It is ranked among draws from a right model. The terms fall into components:

    - "columns": a smooth curve or a step in one column, or the rows in which it is missing;
    - "squares": a column's square, which is the commonest fault;
    - "detail": a rough curve, a wave or a single value in one column;
    - "fitted": a curve along the prediction, or a constant;
    - "pairs" and "triples": products and surfaces of two columns, and products of three;
    - "categories" and "repeats": an effect for each label, or for each value of a number;
    - "cycles": a cycle of any period;
    - "time", "changes", "lags" and "drift": trends, breaks, lags and effects that change with time;
    - "projection": a fault of any other shape, from the residuals in half-spaces of X;
    - "regions": for a model with no parameters, a bias in some region.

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
    >>> test.pvalue_ < 0.05, test.component_pvalues_["pairs"] < 0.05
    (True, True)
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
