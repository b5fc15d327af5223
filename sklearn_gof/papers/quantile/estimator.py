"""The test of a quantile regression over a range of levels."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from ...base import BaseSpecificationTest
from ...core.adapters import unwrap
from ...core.arguments import BootstrapOptions, HoldoutOptions, KernelOptions
from ...core.docstrings import documented
from ...core.door import Needs
from ...core.fitted import QuantileModel, at_quantiles
from ...core.inputs import Sample, check_choice, check_real
from ...core.kernels import check_kernel
from ...core.numerics import Array
from ...core.result import SpecificationResult
from ...models import LinearQuantileProcess
from .statistic import QuantileOptions, quantile_test

_DEFAULT_RANGE = (0.1, 0.9)


@documented
@dataclass(eq=False, repr=False)
class QuantileCvMTest(KernelOptions, BootstrapOptions, HoldoutOptions, BaseSpecificationTest):
    """Test a quantile regression at many levels at once (Dai, Song and Yang, 2024).

    Parameters
    ----------
    estimator : quantile model, default=None
        ``LinearQuantileProcess`` (the default), ``NonlinearQuantileProcess`` or
        ``QuantileRegressor``, bare or in a Pipeline, is fitted at each level of the range. A frozen
        model is tested at its own level or levels, and so is boosting with a quantile loss, on
        held-out rows.
    quantile_range : (float, float), default=(0.1, 0.9)
        The lowest and highest level. If it is left as it is, a list of levels in the estimator
        is kept.
    quantile_step : float, default=0.01
    kernel : {"projection", "gaussian", "laplace"}, default="projection"
    bandwidth : "auto", "median" or float, default="auto"
        "auto" is "median", or the paper's 1 with ``standardize=False``.
    norm : {"frobenius", "spectral"}, default="frobenius"
        The trace, or the largest eigenvalue, of the matrix of gradient-weighted statistics.
    gradient : bool or list, default=True
        Weight the residuals by the whole gradient, by none of it, or by some columns of X and the
        intercept. For a nonlinear model the list holds positions in theta.
    project : bool, default=True
        False gives the process without projection. It over-rejects.
    $covariates
    $standardize
    $method
    $bootstrap
    $test_size
    $random_state
    $n_jobs
    $verbose

    Attributes
    ----------
    $attributes
    quantiles_ : ndarray of shape (n_levels,)
    density_ : ndarray of shape (n_rows, n_levels)
        The estimated density of y at each fitted quantile.
    level_statistics_ : ndarray of shape (n_levels,)
        The statistic of the band of neighbouring levels that each level is in. There are at most
        nine bands.
    level_pvalues_, level_adjusted_pvalues_ : ndarray of shape (n_levels,)
        That band's p-value, alone and adjusted for looking at every band.

    Examples
    --------
    >>> from sklearn_gof import QuantileCvMTest
    >>> from sklearn_gof.datasets import make_quantile_regression
    >>> X, y = make_quantile_regression(7, 300, random_state=0)
    >>> QuantileCvMTest(quantile_range=(0.4, 0.6), random_state=0).fit(X, y).pvalue_ < 0.05
    True
    """

    _name = "Quantile Cramer-von Mises test"
    _details = ("quantiles", "level_statistics", "level_pvalues", "level_adjusted_pvalues")

    estimator: Any = None
    _: KW_ONLY
    quantile_range: tuple[float, float] = _DEFAULT_RANGE
    quantile_step: float = 0.01
    kernel: str = "projection"
    bandwidth: str | float = "auto"
    norm: str = "frobenius"
    gradient: Any = True
    project: bool = True

    @property
    def _needs(self) -> Needs:
        return replace(super()._needs, single_rows=True)

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("kernel", self.kernel, ("projection", "gaussian", "laplace"))
        check_kernel(self.kernel, self._bandwidth)
        check_choice("norm", self.norm, ("frobenius", "spectral"))
        self._grid()

    @property
    def _bandwidth(self) -> Any:
        return (
            ("median" if self.standardize else 1.0) if self.bandwidth == "auto" else self.bandwidth
        )

    def _grid(self) -> Array:
        if np.shape(self.quantile_range) != (2,):
            raise ValueError(f"quantile_range must be (low, high); got {self.quantile_range!r}.")
        low, high = self.quantile_range
        for level in (low, high):
            check_real("Each level of quantile_range", level, 0, 1)
        check_real("quantile_step", self.quantile_step, 0, 1)
        if low > high:
            raise ValueError(f"quantile_range is reversed. Pass ({high}, {low}).")
        n_steps = int(np.ceil((high - low) / self.quantile_step - 1e-9))
        return np.linspace(low, high, n_steps + 1).round(12)

    def _default_estimator(self, sample: Sample | None) -> Any:
        return LinearQuantileProcess()

    def _adapted(self, estimator: Any) -> Any:
        """At the levels that were asked for. A model that cannot be moved keeps its own."""
        claimed = unwrap(estimator).claim.levels
        is_default = tuple(self.quantile_range) == _DEFAULT_RANGE
        if np.ndim(claimed) and is_default:
            return at_quantiles(estimator, claimed)
        levels = self._grid()
        moved = at_quantiles(estimator, levels if levels.size > 1 else levels[0])
        if moved is estimator and claimed is not None and not is_default:
            ends = np.min(claimed), np.max(claimed)
            if not np.allclose(ends, self.quantile_range):
                raise ValueError(
                    f"This {unwrap(estimator).claim.name} is fixed at the quantile(s) "
                    f"{np.round(claimed, 6).tolist()}, so cannot honour quantile_range. Leave that "
                    "out, or pass an unfitted LinearQuantileProcess."
                )
        return moved

    def _check_estimator(self, estimator: Any) -> None:
        claim = unwrap(estimator).claim
        if claim.predicts != "quantiles":
            raise ValueError(
                f"This {claim.name} is not a quantile model. Pass QuantileRegressor(alpha=0) or a "
                "model with a quantile loss, or test the mean with OmnibusTest."
            )

    def _read_model(self, estimator: Any, sample: Sample) -> QuantileModel:
        model = QuantileModel.read(estimator, sample, adaptive=self.standardize)
        if not self.__sklearn_is_fitted__():
            self.density_ = model.density.T
        return model

    def _run(self, model: Any, sample: Sample) -> SpecificationResult:
        options = QuantileOptions(
            self.kernel, self._bandwidth, self.norm, self.gradient, self.project
        )
        return quantile_test(model, self._settings, options)
