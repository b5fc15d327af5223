"""Integrated conditional moment tests with any kernel."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from ...core.adapters import unwrap
from ...core.arguments import BootstrapOptions, HoldoutOptions, KernelOptions
from ...core.bootstrap import computation
from ...core.docstrings import documented
from ...core.door import Needs
from ...core.fitted import (
    FittedModel,
    Prediction,
    fit_estimator,
    kernel_covariates,
    near_its_best,
    orthogonal_projection,
    predict,
    read_model,
    with_variance,
)
from ...core.inputs import Sample, check_choice
from ...core.kernels import KernelSpec, check_kernel
from ...core.numerics import Array
from ...core.result import SpecificationResult
from ...exceptions import warn
from ..kinds import MeanTest, kernel_result
from .refit import check_refittable, is_least_squares, refit_statistics


@documented
@dataclass(eq=False, repr=False)
class ProjectedICMTest(KernelOptions, BootstrapOptions, HoldoutOptions, MeanTest):
    """Test any classifier or regressor with a kernel of its projected residuals, e'Ke / n.

    Parameters
    ----------
    $estimator
    $kernel
    moments : {"mean", "mean_variance"}, default="mean"
        Test the mean, or a regressor's mean and variance together.
    variance_estimator : regressor, default=None
        For ``"mean_variance"``, a parametric model of the squared residuals. By default the
        variance is constant, or proportional to a GLM's variance function.
    bootstrap : {"multiplier", "refit"}, default="multiplier"
        "refit" draws new outcomes (wild for a regressor, from the probabilities for a classifier)
        and refits the model to each. It is far slower.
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
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import LinearRegression
    >>> from sklearn_gof import ProjectedICMTest
    >>> test = ProjectedICMTest(LinearRegression(), kernel="projection", random_state=0)
    >>> test.fit(*load_diabetes(return_X_y=True)).pvalue_ < 0.05
    True
    """

    _drifts_under_skew = True
    _name = "Projected ICM test"

    estimator: Any = None
    _: KW_ONLY
    kernel: Any = "gaussian"
    bandwidth: str | float = "median"
    moments: str = "mean"
    variance_estimator: Any = None
    bootstrap: str = "multiplier"
    small_sample: str | bool = "auto"

    @property
    def _needs(self) -> Needs:
        return replace(super()._needs, single_rows=self.bootstrap == "refit")

    def _check_options(self) -> None:
        super()._check_options()
        check_kernel(self.kernel, self.bandwidth)
        check_choice("moments", self.moments, ("mean", "mean_variance"))
        check_choice("bootstrap", self.bootstrap, ("multiplier", "refit"))
        if self.moments == "mean_variance" and self.bootstrap == "refit":
            raise ValueError(
                "Wild draws keep the observed variance, so cannot test a model of it. Use "
                "bootstrap='multiplier' with moments='mean_variance'."
            )
        if self.moments == "mean" and self.variance_estimator is not None:
            raise ValueError("variance_estimator is used only with moments='mean_variance'.")

    def _read_model(self, estimator: Any, sample: Sample) -> FittedModel:
        model: Any = super()._read_model(estimator, sample)
        if self.moments == "mean":
            return model
        if not hasattr(model, "with_variance") or len(model.fitted) > 1 or model.form.instruments:
            raise ValueError(
                "moments='mean_variance' needs a regressor of one target's mean, with no "
                "endogenous columns. Use moments='mean' for this estimator."
            )
        if not self.__sklearn_is_fitted__():
            self._fit_variance(model, replace(sample, y=model.residuals[0] ** 2, offset=None))
        return model.with_variance(self._variance(sample.X))

    def _fit_variance(self, mean: FittedModel, squares: Sample) -> None:
        self.variance_estimator_ = None
        if self.variance_estimator is not None:
            self.variance_estimator_ = fit_estimator(self.variance_estimator, squares, self._seed)
        ratios = squares.y / np.abs(mean.fitted[0]) ** mean.family.power
        self._dispersion = float(np.average(ratios, weights=squares.fit_weights))

    def _variance(self, X: Any) -> Prediction | float:
        if self.variance_estimator_ is None:
            return self._dispersion
        if not (variance := predict(self.variance_estimator_, X)).form.n_params:
            raise ValueError("variance_estimator must be parametric, such as a GammaRegressor.")
        return variance

    def _solve(self, model: FittedModel) -> SpecificationResult:
        if self.moments == "mean":
            return super()._solve(model)
        if not near_its_best(read_model(model.estimator, model.sample)):
            warn(
                "The coefficients of the mean are far from the best ones for these rows, which can "
                "get a right form rejected. Refit the model to them, with a weaker penalty."
            )
        return replace(self._run(model, model.sample), details={"refitted": False})

    def _gradients(self, X: Any, offset: Array | None = None) -> Any:
        mean = predict(self.estimator_, X, offset)
        power = unwrap(self.estimator_).claim.working_family.power
        return (
            mean if self.moments == "mean" else with_variance(mean, power, self._variance(X))
        ).form.gradients

    def _run(self, model: Any, sample: Sample) -> SpecificationResult:
        if self.bootstrap == "refit":
            check_refittable(model)
        covariates = kernel_covariates(model, self._settings)
        projection = orthogonal_projection(model)
        bootstrap = self._bootstrap(model, projection, covariates.groups.labels)
        spec = KernelSpec(covariates, self.kernel, self.bandwidth)
        kernel = spec.build(
            model.dependence.method(self.method), int(self.sketch_size), self._seed, self.n_jobs
        )
        if self.bootstrap == "multiplier" or is_least_squares(model):
            return kernel_result(bootstrap, kernel, np.ones(len(model.residuals)))
        values = refit_statistics(model, self._settings, projection, kernel)
        return SpecificationResult.from_draws(values, computation=computation(kernel))
