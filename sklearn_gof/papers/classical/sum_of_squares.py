"""The unweighted sum-of-squares test."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arguments import HoldoutOptions
from ...core.bootstrap import variance_lost
from ...core.docstrings import documented
from ...core.inputs import Sample
from ...core.result import SpecificationResult
from ...exceptions import NothingToTest
from ..kinds import ClassifierTest


@documented
@dataclass(eq=False, repr=False)
class SumOfSquaresTest(HoldoutOptions, ClassifierTest):
    """Compare a binary classifier's squared residuals with their expectation.

    This is the le Cessie and van Houwelingen test, as R's ``rms`` has it; the statistic is a z
    value. It looks in one direction only, roughly a wrong link. :class:`PropensityScoreTest`
    looks along the whole fitted value, and :class:`OmnibusTest` at the columns too.

    Parameters
    ----------
    $classifier
    $test_size
    $random_state

    Attributes
    ----------
    $attributes

    Examples
    --------
    >>> from sklearn_gof import SumOfSquaresTest
    >>> from sklearn_gof.datasets import make_propensity_score
    >>> X, treatment = make_propensity_score(2, 2000, random_state=0)
    >>> SumOfSquaresTest().fit(X, treatment).pvalue_ < 0.05
    True
    """

    _name = "Sum-of-squares test"
    _given = "the fitted probabilities"
    _multiclass = False

    estimator: Any = None

    def _run(self, model: Any, sample: Sample) -> SpecificationResult:
        projection, q = model.projection, model.fitted[0]
        residuals = model.informative_residuals(projection, None)[0]
        # For an outcome of 0 or 1, e^2 - q(1 - q) = (1 - 2q) e.
        direction = projection.adjoint((1 - 2 * q)[None, None])[0, 0]
        if np.abs(direction).max() < 1e-8:
            raise NothingToTest("The model is saturated, or its predictions are constant.")
        if model.dependence.is_random_sample:
            variance = (
                direction**2 @ (q * (1 - q) * sample.unit_weights) * len(sample) / sample.size
            )
        else:
            variance = np.sum(model.dependence.unit_sums(direction * residuals) ** 2)
            if not model.dependence.has_independent_rows:
                variance *= variance_lost(model)
        z = direction @ residuals / np.sqrt(max(variance, 1e-300))
        return SpecificationResult.from_reference(z, ("normal",), two_sided=True)
