"""The double-projection test of a generalised propensity score."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..core.arguments import BootstrapOptions, HoldoutOptions, KernelOptions
from ..core.docstrings import documented
from ..core.fitted import kernel_covariates, orthogonal_projection
from ..core.inputs import Sample, check_choice
from ..core.kernels import Covariates, KernelSpec, standardized, tied
from ..core.numerics import Array
from ..core.result import SpecificationResult
from .kinds import ClassifierTest, kernel_result, read_level_weights


@documented
@dataclass(eq=False, repr=False)
class DoubleProjectionGPSTest(KernelOptions, BootstrapOptions, HoldoutOptions, ClassifierTest):
    """Test a classifier's probabilities over every half-space of X.

    This is the test of Escanciano, Sant'Anna and Song (2025), for binary, multinomial and ordered
    outcomes. It keeps its power with many columns.

    Parameters
    ----------
    $classifier
    conditioning : {"features", "index"}, default="features"
        Test against any alternative, or against a wrong link with the right index.
    $level_weights
    $covariates
    $standardize
    $method
    $bootstrap
    $small_sample
    $test_size
    $random_state
    $n_jobs
    $verbose

    Attributes
    ----------
    $attributes

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn_gof import DoubleProjectionGPSTest
    >>> from sklearn_gof.datasets import make_double_projection
    >>> X, treatment = make_double_projection(2, 400, random_state=0)
    >>> test = DoubleProjectionGPSTest(LogisticRegression(), random_state=0).fit(X, treatment)
    >>> test.pvalue_ < 0.05
    True
    """

    _drifts_under_skew = True
    _name = "Double-projection test"

    estimator: Any = None
    _: KW_ONLY
    conditioning: str = "features"
    level_weights: Any = None
    small_sample: str | bool = "auto"

    @property
    def _given(self) -> str:
        return "X" if self.conditioning == "features" else "its index"

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("conditioning", self.conditioning, ("features", "index"))
        if self.conditioning == "index" and self.covariates is not None:
            raise ValueError("covariates has no use with conditioning='index'. Pass only one.")

    def _run(self, model: Any, sample: Sample) -> SpecificationResult:
        weights = read_level_weights(self.level_weights, model, sample)
        if self.conditioning == "features":
            covariates = kernel_covariates(model, self._settings)
        else:
            covariates = Covariates.of(
                self._indices(model.form.index, sample.counts), sample.counts
            )
        projection = orthogonal_projection(model)
        bootstrap = self._bootstrap(model, projection, covariates.groups.labels)
        spec = KernelSpec(covariates, "projection")
        return kernel_result(
            bootstrap,
            spec.build(
                model.dependence.method(self.method), int(self.sketch_size), self._seed, self.n_jobs
            ),
            weights,
        )

    def _indices(self, index: Array, counts: Array | None) -> Array:
        """Several indices are defined only up to a common shift.

        The paper measures them from the first class. Measuring them from their mean does not
        depend on the labels.
        """
        if index.shape[1] == 1:
            return tied(index)
        if self.standardize:
            return standardized(tied(index - index.mean(axis=1, keepdims=True)), counts)
        return tied(index[:, 1:] - index[:, :1])
