"""The kernel test of a propensity score."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from ...core.arguments import HoldoutOptions
from ...core.docstrings import documented
from ...core.door import Needs
from ...core.inputs import Sample, check_choice, check_real
from ...core.kernels import Covariates, KernelSpec, RowGroups, tied
from ...core.result import SpecificationResult
from ...exceptions import NothingToTest
from ..kinds import ClassifierTest

# Past this many rows the fitted values are rounded to this share of the bandwidth.
_EXACT_ROWS = 20_000
_GRID = 0.01


@documented
@dataclass(eq=False, repr=False)
class ShaikhKernelTest(HoldoutOptions, ClassifierTest):
    """Smooth a binary classifier's residuals along its fitted probability.

    This is the test of Shaikh and others (2009), as Sant'Anna and Song (2019) give it. It is
    conservative, and its result turns on the bandwidth. :class:`PropensityScoreTest` needs none
    and has more power in nearly every design of that paper.

    Parameters
    ----------
    $classifier
    c : float, default=0.05
        The Gaussian kernel's bandwidth is c n^(-1/8).
    alternative : {"greater", "two-sided"}, default="greater"
        A wrong model makes the statistic positive, so the test is one-sided. The tables of
        Sant'Anna and Song (2019) are matched by the two-sided form.
    method : {"auto", "exact", "sketch"}, default="auto"
        The sketch rounds the fitted values to a hundredth of the bandwidth. "auto" does so above
        20,000 rows.
    $test_size
    $random_state

    Attributes
    ----------
    $attributes

    Examples
    --------
    >>> from sklearn_gof import ShaikhKernelTest
    >>> from sklearn_gof.datasets import make_propensity_score
    >>> X, treatment = make_propensity_score(2, 2000, random_state=0)
    >>> ShaikhKernelTest().fit(X, treatment).pvalue_ < 0.05
    True
    """

    _name = "Shaikh kernel test"
    _given = "the fitted probabilities"
    _multiclass = False

    estimator: Any = None
    _: KW_ONLY
    c: float = 0.05
    alternative: str = "greater"
    method: str = "auto"

    @property
    def _needs(self) -> Needs:
        return replace(
            super()._needs, refuses=("groups", "time", "coords"), single_rows=True, trials="rows"
        )

    def _check_options(self) -> None:
        super()._check_options()
        check_real("c", self.c, 0)
        check_choice("alternative", self.alternative, ("greater", "two-sided"))

    def _run(self, model: Any, sample: Sample) -> SpecificationResult:
        projection, fitted = model.projection, tied(model.fitted.T)
        residuals = model.informative_residuals(projection, RowGroups(fitted).labels)
        points = fitted / (self.c * len(sample) ** -0.125)
        exact = self.method == "exact" or (self.method == "auto" and len(sample) <= _EXACT_ROWS)
        covariates = Covariates.of(points if exact else np.round(points / _GRID) * _GRID)

        def off_diagonal(values: Any, bandwidth: float) -> float:
            kernel = KernelSpec(covariates, "gaussian", bandwidth, one_pass=True).exact()
            return float(kernel.quadratic(values)[0] - np.sum(values**2))

        # The constants in the paper's ratio cancel, and K^2 is Gaussian with a smaller bandwidth.
        variance = 2 * off_diagonal(residuals**2, np.sqrt(0.5))
        if variance <= 1e-9 * np.sum(residuals**4):
            raise NothingToTest("No two fitted values are within a bandwidth of each other.")
        return SpecificationResult.from_reference(
            off_diagonal(residuals, 1.0) / np.sqrt(variance),
            ("normal",),
            two_sided=self.alternative == "two-sided",
            computation="exact" if exact else "sketch",
        )
