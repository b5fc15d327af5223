"""The test of a quantile regression over a range of levels."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.linear_model import QuantileRegressor

from .._resources import memory_budget, require_memory
from .._typing import Array
from ..base import BaseSpecificationTest, NothingToTest
from ..bootstrap import MultiplierDraws, Projection, bootstrap_pvalue, smallest_pvalue
from ..exceptions import warn
from ..inputs import Sample, TableEncoder, check_choice, check_real, column_positions
from ..kernels import SKETCH_SIZE, KernelSpec, check_kernel, standardized
from ..models import LinearQuantileProcess, NonlinearQuantileProcess
from ..moments import (
    QuantileMoments,
    quantile_gradients,
    quantile_level,
    quantile_moments,
    replace_final,
    unwrap,
)
from ..result import SpecificationResult
from ._calibration import Resampling, is_small
from ._docs import documented
from ._kinds import KernelMixin
from ._quantile_forms import Levels, exact_matrices, norms, sketched_matrices

_DEFAULT_RANGE = (0.1, 0.9)
_PARAMETRIC = (LinearQuantileProcess, NonlinearQuantileProcess, QuantileRegressor)
# Identical rows have different rank scores, so here it is rows that count, not distinct rows.
_EXACT_ROWS = 3_000


@documented
class QuantileCvMTest(KernelMixin, BaseSpecificationTest):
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

    def __init__(
        self,
        estimator: Any = None,
        *,
        quantile_range: tuple[float, float] = _DEFAULT_RANGE,
        quantile_step: float = 0.01,
        kernel: str = "projection",
        bandwidth: str | float = "auto",
        norm: str = "frobenius",
        gradient: Any = True,
        project: bool = True,
        covariates: Any = None,
        standardize: bool = True,
        method: str = "auto",
        sketch_size: int = SKETCH_SIZE,
        n_bootstrap: int = 999,
        multiplier: str = "mammen",
        test_size: float = 0.5,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.quantile_range = quantile_range
        self.quantile_step = quantile_step
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.norm = norm
        self.gradient = gradient
        self.project = project
        self.covariates = covariates
        self.standardize = standardize
        self.method = method
        self.sketch_size = sketch_size
        self.n_bootstrap = n_bootstrap
        self.multiplier = multiplier
        self.test_size = test_size
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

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

    def _unfitted(self, sample: Sample | None) -> Any:
        estimator = super()._unfitted(sample)
        chain = unwrap(estimator)
        model = chain.final
        if sample is None or chain.frozen or chain.searched or not isinstance(model, _PARAMETRIC):
            return estimator
        if isinstance(model, QuantileRegressor):  # the same problem, solved far faster
            model = LinearQuantileProcess(0.5, model.fit_intercept, model.alpha)
        if np.ndim(model.quantiles) == 0 or tuple(self.quantile_range) != _DEFAULT_RANGE:
            levels = self._grid()
            model = clone(model).set_params(quantiles=levels if levels.size > 1 else levels[0])
        if get_config()["enable_metadata_routing"]:
            model = clone(model).set_fit_request(sample_weight=True)
        return replace_final(estimator, model)

    def _may_be_parametric(self, estimator: Any) -> bool:
        return isinstance(unwrap(estimator).final, _PARAMETRIC)

    def _check_estimator(self, estimator: Any) -> None:
        model = unwrap(estimator).final
        if quantile_level(model) is None:
            raise ValueError(
                f"This {type(model).__name__} is not a quantile model. Pass QuantileRegressor"
                "(alpha=0) or a model with a quantile loss, or test the mean with OmnibusTest."
            )

    def _moments(self, sample: Sample) -> QuantileMoments:
        moments = quantile_moments(
            self.estimator_, sample.X, sample.y, sample.unit_weights, adaptive=self.standardize
        )
        if not self.__sklearn_is_fitted__():
            self.density_ = moments.density.T
        return moments

    def _gradients(self, X: Any) -> Any:
        return quantile_gradients(self.estimator_, X)

    def _check_data(self, moments: QuantileMoments, sample: Sample) -> None:
        n, extreme = len(sample), min(moments.levels.min(), 1 - moments.levels.max())
        if n * extreme < 1 - 1e-9:
            raise ValueError(
                f"Too few rows for the extreme levels: with {n} rows, none is expected beyond the "
                f"level {extreme:g} from the end. Use {np.ceil(10 / extreme):.0f} rows or more, or "
                "narrow quantile_range."
            )
        if moments.parametric and n * extreme < moments.gradients[0].shape[1]:
            warn(
                f"Only {n * extreme:.1f} rows are expected beyond the most extreme level, fewer "
                "than the model has parameters, so the p-value is rough. Narrow quantile_range."
            )
        if moments.parametric and getattr(unwrap(self.estimator_).final, "alpha", 0) > 0:
            warn(
                "The quantile model has a penalty that does not fade as the rows grow "
                "(QuantileRegressor's default is alpha=1.0), so the test may reject a right form. "
                "Set alpha=0."
            )
        counts = np.unique(sample.y, return_counts=True)[1]
        if counts @ (counts - 1.0) > 0.03 * n * (n - 1):
            warn(
                f"y has heavy ties ({counts.size} distinct values in {n} rows), and the theory "
                "needs a continuous outcome. Add uniform noise of the size of its rounding, or "
                "test a model of the mean."
            )

    def _gradient_weights(self, moments: QuantileMoments, X: Any) -> list[Array]:
        """The weights a_i at each level. A linear model's levels share one array."""
        n_rows, n_params = moments.gradients[0].shape
        whole = isinstance(self.gradient, bool | np.bool_)
        if (whole and not self.gradient) or not moments.parametric:
            return [np.ones((n_rows, 1))] * moments.levels.size
        chosen = np.arange(n_params) if whole else self._gradient_columns(X, n_params)
        made: dict[int, Array] = {}
        for gradient in moments.gradients:
            if id(gradient) not in made:
                weights = gradient[:][:, chosen]
                if self.standardize:  # centring removes the constant, so one is put back
                    weights = standardized(weights)
                    weights = np.column_stack([np.ones(n_rows), weights[:, weights.any(axis=0)]])
                made[id(gradient)] = weights
        width = max(weights.shape[1] for weights in made.values())
        made = {k: np.pad(v, ((0, 0), (0, width - v.shape[1]))) for k, v in made.items()}
        return [made[id(gradient)] for gradient in moments.gradients]

    def _gradient_columns(self, X: Any, n_params: int) -> Array:
        chain = unwrap(self.estimator_)
        if isinstance(chain.final, NonlinearQuantileProcess):
            return np.array(column_positions(np.empty((0, n_params)), self.gradient, "gradient"))
        inner, intercept = chain.transform(X), int(chain.final.fit_intercept)
        positions = column_positions(inner, self.gradient, "gradient")
        sources = getattr(chain.final, "encoder_", None) or TableEncoder().fit(inner)
        return np.flatnonzero([True] * intercept + np.isin(sources.sources_, positions).tolist())

    def _levels(self, moments: QuantileMoments, sample: Sample) -> Levels:
        weights, projections = self._gradient_weights(moments, sample.X), []
        sizes = {id(a): np.einsum("ij,ij->i", a, a)[None] for a in weights}
        for t, a in enumerate(weights):
            instruments = moments.instruments and [moments.instruments[t]]
            precision = sizes[id(a)]
            if not self.project:  # the estimator's own influence function: equation (60)
                precision = None if instruments else 1 / moments.density[t, None]
            projections.append(
                Projection(
                    [moments.scores[t]],
                    sample.unit_weights,
                    precision,
                    instruments,
                    share=len(weights),
                )
            )
        return Levels(moments.residuals * sample.unit_weights, weights, projections)

    def _run(self, moments: QuantileMoments, sample: Sample) -> SpecificationResult:
        self._check_data(moments, sample)
        n, n_levels, spectral = len(sample), moments.levels.size, self.norm == "spectral"
        spec = KernelSpec(self._covariates(moments, sample), self.kernel, self._bandwidth)
        if self.method == "exact":
            require_memory(48.0 * n * n, f"The exact test on {n:,} rows", "Use method='sketch'")
        affordable = n <= _EXACT_ROWS and 48 * n * n <= memory_budget()
        exact = spec.is_exact(self.method) and (affordable or self.method == "exact")

        levels = self._levels(moments, sample)
        if all(p.absorbs(spec.covariates.groups.labels) for p in levels.projections):
            raise NothingToTest("The model is saturated: it has a parameter for each distinct row.")
        if moments.exact_fit:
            raise NothingToTest("The model fits y exactly.")
        is_small(moments, sample, levels.projections[0].rank)
        bootstrap = self._multipliers(sample)
        n_weights = levels.weights[0].shape[1]
        if exact:
            values = exact_matrices(levels, spec.exact(self.n_jobs), bootstrap, spectral)
        else:
            per_level = -(-2 * self.sketch_size // (n_levels * max(2, min(n_weights, 4))))
            kernel = spec.sketch(per_level * n_levels, self._seed)
            values = sketched_matrices(levels, kernel, bootstrap, spectral)
        sizes = np.array([band.size for band in levels.bands])
        by_band = norms(values / n / sizes[:, None], n_weights, spectral)
        result = SpecificationResult.from_draws(
            norms(values.sum(axis=1) / n / n_levels, n_weights, spectral),
            computation="exact" if exact else "sketch",
        )
        return replace(result, details={"quantiles": moments.levels, **_by_level(by_band, sizes)})

    def _multipliers(self, sample: Sample) -> Resampling:
        """Bare multipliers, one for each row at every level. The data are the multiplier 1."""
        ones = np.ones((1, len(sample)))
        draws = MultiplierDraws(ones, sample.units, self._seed, self.multiplier)
        return Resampling(ones, draws, None, self.n_bootstrap, self.n_jobs, self.verbose)


def _by_level(by_band: Array, sizes: Array) -> dict[str, Array]:
    alone = np.array([bootstrap_pvalue(values[0], values[1:]) for values in by_band])
    smallest = smallest_pvalue(by_band.T)[1:]
    adjusted = [max(p, bootstrap_pvalue(-np.log(p), smallest)) for p in alone]
    return {
        "level_statistics": np.repeat(by_band[:, 0], sizes),
        "level_pvalues": np.repeat(alone, sizes),
        "level_adjusted_pvalues": np.repeat(adjusted, sizes),
    }
