"""Integrated conditional moment tests with any kernel."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..engine import (
    Problem,
    Resampling,
    at_best_fit,
    check_refittable,
    computation,
    fit_estimator,
    orthogonal_projection,
    refit_statistics,
)
from ..exceptions import warn
from ..inputs import Sample, check_choice
from ..kernels import SKETCH_SIZE, KernelSpec, check_kernel
from ..moments import Moments, Prediction, compute_moments, predict, with_variance
from ..numerics import Array
from ..result import SpecificationResult
from ._docs import documented
from ._kinds import MeanTest


@documented
class ProjectedICMTest(MeanTest):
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

    _name = "Projected ICM test"

    def __init__(
        self,
        estimator: Any = None,
        *,
        kernel: Any = "gaussian",
        bandwidth: str | float = "median",
        moments: str = "mean",
        variance_estimator: Any = None,
        bootstrap: str = "multiplier",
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
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.moments = moments
        self.variance_estimator = variance_estimator
        self.bootstrap = bootstrap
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

    @property
    def _needs_rows(self) -> bool:  # type: ignore[override]
        return self.bootstrap == "refit"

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

    def _moments(self, estimator: Any, sample: Sample) -> Moments:
        moments = super()._moments(estimator, sample)
        if self.moments == "mean":
            return moments
        if moments.classes is not None or len(moments.fitted) > 1 or moments.instruments:
            raise ValueError(
                "moments='mean_variance' needs a regressor of one target's mean, with no "
                "endogenous columns. Use moments='mean' for this estimator."
            )
        squares = moments.residuals[0] ** 2
        if not self.__sklearn_is_fitted__():
            self._fit_variance(moments, replace(sample, y=squares, offset=None))
        extended = self._with_variance(moments, sample.X)
        return extended.with_residuals(
            np.vstack([moments.residuals, squares - extended.fitted[1]]),
            "the mean and the variance of y",
        )

    def _fit_variance(self, mean: Prediction, squares: Sample) -> None:
        self.variance_estimator_ = None
        if self.variance_estimator is not None:
            self.variance_estimator_ = fit_estimator(self.variance_estimator, squares, self._seed)
        ratios = squares.y / np.abs(mean.fitted[0]) ** mean.power
        self._dispersion = float(np.average(ratios, weights=squares.fit_weights))

    def _with_variance(self, mean: Prediction, X: Any) -> Prediction:
        if self.variance_estimator_ is None:
            return with_variance(mean, self._dispersion)
        variance = predict(self.variance_estimator_, X)
        if not variance.parametric:
            raise ValueError("variance_estimator must be parametric, such as a GammaRegressor.")
        return with_variance(mean, variance)

    def _solve(self, problem: Problem) -> SpecificationResult:
        if self.moments == "mean":
            return super()._solve(problem)
        mean = compute_moments(problem.estimator, problem.sample)
        if at_best_fit(mean, problem.sample) is not mean:
            warn(
                "The coefficients of the mean are far from the best ones for these rows, which can "
                "get a right form rejected. Refit the model to them, with a weaker penalty."
            )
        result = self._run(problem.moments, problem.sample)
        result.details["refitted"] = False
        return result

    def _gradients(self, X: Any, offset: Array | None = None) -> Any:
        mean = predict(self.estimator_, X, offset)
        return (mean if self.moments == "mean" else self._with_variance(mean, X)).gradients

    def _run(self, moments: Moments, sample: Sample) -> SpecificationResult:
        if self.bootstrap == "refit":
            check_refittable(self.estimator_, moments, sample)
        covariates = self._problem(moments, sample).covariates(self._settings)
        projection = orthogonal_projection(moments, sample)
        resampling = Resampling.of(
            self._settings, moments, sample, projection, covariates.groups.labels
        )
        spec = KernelSpec(covariates, self.kernel, self.bandwidth)
        kernel = spec.build(self.method, int(self.sketch_size), self._seed, self.n_jobs)
        if self.bootstrap == "multiplier":
            return resampling.result(kernel, np.ones(len(moments.residuals)))
        values = refit_statistics(
            self._problem(moments, sample), self._settings, projection, kernel
        )
        return SpecificationResult.from_draws(values, computation=computation(kernel))
