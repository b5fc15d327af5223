"""The ICM test with a chi-square null distribution, and the test of mean independence."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.dummy import DummyRegressor

from ...core.arguments import HoldoutOptions, KernelOptions
from ...core.bootstrap import computation
from ...core.dependence import dependence_of
from ...core.docstrings import documented
from ...core.door import Needs
from ...core.fitted import Projection, kernel_covariates
from ...core.inputs import Sample, check_real
from ...core.kernels import SKETCH_SIZE, Kernel, KernelSpec, check_kernel, standardized
from ...core.numerics import Array
from ...core.result import SpecificationResult
from ...exceptions import NothingToTest
from ..kinds import MeanTest

_MAX_LINEAR = 30


class _Moments(NamedTuple):
    """For each level, the moments of U with each assistant and then with itself.

    Attributes
    ----------
    delta : ndarray of shape (n_levels, n_assistants + 1)
    influence, null_influence : ndarray of shape (n_levels, n_assistants + 1, n_rows)
        Each row's influence on them, and the part of it that does not vanish under the null.
    """

    delta: Array
    influence: Array
    null_influence: Array


@documented
@dataclass(eq=False, repr=False)
class ICMChiSquareTest(KernelOptions, HoldoutOptions, MeanTest):
    """Test any classifier or regressor without a bootstrap (Jiang and Tsyawo, 2025).

    An assistant function h gives the kernel statistic a chi-square limit. The test is strongest
    against faults that resemble h, and detects the others more slowly than a bootstrap test does.
    Its memory is linear in the rows.

    Parameters
    ----------
    $estimator
    $kernel
    assistant : callable, default=None
        ``h(Z)`` takes the encoded covariates (standardised, by default) and returns one column or
        several. By default, exp(sum of the columns / sqrt(their number)).
    threshold_rate : float, default=1/3
        Eigenvalues of the variance below the largest times n^-rate are dropped.
    $covariates
    $standardize
    $method
    $test_size
    $random_state
    $n_jobs

    Attributes
    ----------
    $attributes
    df_ : int
        The degrees of freedom.

    Examples
    --------
    >>> from sklearn_gof import ICMChiSquareTest
    >>> from sklearn_gof.datasets import make_icm_regression
    >>> from sklearn_gof.models import IVRegression
    >>> X, y = make_icm_regression(2, 400, random_state=0)
    >>> ICMChiSquareTest(IVRegression(endogenous=[0], instruments=[5])).fit(X, y).pvalue_ < 0.05
    True
    """

    _drifts_under_skew = True
    _name = "ICM chi-square test"
    _details = ("df",)

    estimator: Any = None
    _: KW_ONLY
    kernel: Any = "euclidean"
    bandwidth: str | float = "median"
    assistant: Callable[[Array], Any] | None = None
    threshold_rate: float = 1 / 3

    @property
    def _needs(self) -> Needs:
        return replace(super()._needs, single_rows=True)

    def _check_options(self) -> None:
        super()._check_options()
        check_kernel(self.kernel, self.bandwidth)
        check_real("threshold_rate", self.threshold_rate, 0, 0.5)
        if not (self.assistant is None or callable(self.assistant)):
            raise ValueError(f"assistant must be None or a function h(Z); got {self.assistant!r}.")

    def _assistants(self, Z: Array) -> Array:
        """h, one row for each of its columns. It is not centred: that would cost the power."""
        if self.assistant is None:
            exponent = Z.sum(axis=1) / np.sqrt(Z.shape[1])
            with np.errstate(over="ignore"):
                h = np.exp(exponent - self.standardize * exponent.max())
        else:
            h = np.asarray(self.assistant(Z.copy()), dtype=float)
        if h.ndim not in (1, 2) or len(h) != len(Z) or not (np.abs(h) < 1e75).all():
            raise ValueError(
                "The assistant h must give finite values, one row for each row of Z. The default "
                "overflows on large covariates: use standardize=True."
            )
        h = h.reshape(len(Z), -1).T
        spread = h.std(axis=1, keepdims=True)
        varies = spread > 1e-12 * np.abs(h).max(axis=1, keepdims=True)
        if self.assistant is not None and not varies.all():
            raise ValueError("The assistant h is constant. It must vary with the covariates.")
        return h * 2 / np.where(varies, spread, 1.0) if self.standardize else h  # section S.6

    def _run(self, model: Any, sample: Sample) -> SpecificationResult:
        covariates = kernel_covariates(model, self._settings)
        projection = model.projection
        U, unit = self._errors(model, sample, projection, covariates.groups.labels)
        h = self._assistants(covariates.points)
        spec = KernelSpec(covariates, self.kernel, self.bandwidth, one_pass=True)
        kernel = spec.build(self.method, int(self.sketch_size), self._seed, self.n_jobs)
        n, projections = len(sample), [projection]

        # The test counts on the model to absorb what is flat in U, which would swamp every moment.
        # Where it does not, that part is taken out, as by the paper's location parameter, and is
        # tested beside them.
        basis = _unabsorbed(covariates.points, model, projection)
        means, mean_influence = (U @ basis).ravel() / n, np.empty((0, n))
        if basis.size:
            functions = np.kron(np.eye(len(U)), basis.T).reshape(-1, len(U), n).transpose(1, 0, 2)
            mean_influence = np.einsum("sai,si->ai", projection.adjoint(functions), U)
            projections.insert(0, Projection([basis] * len(U), sample.unit_weights))
            U = projections[0].project(U)
        delta, influence, null_influence = self._estimate(U, unit, h, kernel, projections, sample)

        # From the moments of (h, U) to those of V = (h_1, U - h_1, h_2, ...): equation (6).
        for values in (delta, influence, null_influence):
            values[:, -1] -= values[:, 0]
        variance, n_terms = _variance(model, mean_influence, influence)
        m = means.size
        first, inverse, n_means = _wald(means, variance[:m, :m], 1e-10)
        slopes = variance[m:, :m] @ inverse
        rest = variance[m:, m:] - slopes @ variance[:m, m:]
        at_null = None
        if not model.dependence.has_independent_rows:
            # Among few clusters, the parts of the influence that vanish under the null can cancel
            # the part that does not, and so hide the variance.
            given_means = np.hstack([-slopes, np.eye(len(rest))])
            null_variance = _variance(model, mean_influence, null_influence)[0]
            at_null = given_means @ null_variance @ given_means.T
        second, _, rank = _wald(
            delta.ravel() - slopes @ means, rest, n_terms**-self.threshold_rate, at_null
        )
        # Under the null only the moments of h have a variance, and class residuals sum to zero.
        df = n_means + min(rank, model.n_free * len(h))
        if df == 0:
            raise NothingToTest("The covariates are constant.")
        fields: Any = dict(computation=computation(kernel), details={"df": df})
        if model.dependence.has_independent_rows:
            return SpecificationResult.from_reference(n * (first + second), ("chi2", df), **fields)
        # The variance is estimated from the clusters or runs, so the statistic is Hotelling's.
        left = max(model.dependence.n_units - df, 1)
        return SpecificationResult.from_reference(
            n * (first + second), ("f", df, left), scale=df * (left + df - 1) / left, **fields
        )

    def _errors(
        self, model: Any, sample: Sample, projection: Projection, labels: Array
    ) -> tuple[Array, Array]:
        """The residuals after one scoring step, and each level's unit."""
        U = model.informative_residuals(projection, labels)
        size = np.sqrt(np.mean(U**2, axis=1))
        return U, np.where(self.standardize & (size > 0), size, 1.0)

    def _estimate(
        self,
        U: Array,
        unit: Array,
        h: Array,
        kernel: Kernel,
        projections: list[Projection],
        sample: Sample,
    ) -> _Moments:
        """Equation (10) and Lemma 3.1."""
        (k, n), q = U.shape, len(h)
        scaled = U / unit[:, None]
        smoothed = _between(kernel, np.vstack([h, scaled]), sample) / (n - 1)
        delta, influence = np.empty((k, q + 1)), np.empty((k, q + 1, n))
        null_influence = np.zeros_like(influence)
        for t in range(k):
            weights = np.zeros((k, q + 1, n))
            weights[t] = np.vstack([smoothed[:q], 2 * smoothed[q + t]]) / unit[t]
            delta[t] = smoothed[[*range(q), q + t]] @ scaled[t] / n
            # The adjoint takes from each weight what the estimate of the parameters absorbs.
            for projection in projections:
                weights = projection.adjoint(weights)
            influence[t] = np.einsum("sai,si->ai", weights, U)
            null_influence[t, :q] = influence[t, :q]
            influence[t, :q] += h * smoothed[q + t]
        return _Moments(delta, influence, null_influence)


def _between(kernel: Kernel, values: Array, sample: Sample) -> Array:
    """For each row, the kernel's sum of the values over the rows that are independent of it."""
    return dependence_of(sample).between_units(partial(kernel.apply_between, values))


def _unabsorbed(Z: Array, model: Any, projection: Projection) -> Array:
    """The constant, for a model with no intercept; the columns too, for a black box."""
    n, d = Z.shape
    if not model.parametric and d <= min(_MAX_LINEAR, n / 20):
        return np.column_stack([np.ones(n), standardized(Z)])
    probe = np.zeros((len(model.residuals), 1, n))
    probe[0] = 1.0
    left_over = projection.adjoint(probe)
    if projection.is_coupled:  # class residuals sum to zero in each row
        left_over -= left_over.mean(axis=0)
    return np.ones((n, int(np.mean(left_over[0] ** 2) > 0.1)))


def _variance(model: Any, mean_influence: Array, influence: Array) -> tuple[Array, int]:
    """The variance of the means and the moments, and the number of independent terms in it."""
    n = influence.shape[-1]
    terms = np.vstack([mean_influence, influence.reshape(-1, n)]).T
    terms = model.dependence.unit_sums(terms - terms.mean(axis=0))
    return terms.T @ terms / n * len(terms) / (len(terms) - 1), len(terms)


def _wald(
    moments: Array, variance: Array, threshold: float, floor: Array | None = None
) -> tuple[float, Array, int]:
    """The quadratic form, the thresholded inverse of equation (14), and its rank.

    No direction is given less variance than it has under ``floor``.
    """
    values, vectors = np.linalg.eigh(variance)
    keep = values > threshold * values.max(initial=0.0)
    if floor is not None:
        values = np.maximum(values, np.einsum("ij,ik,kj->j", vectors, floor, vectors))
    inverse = vectors[:, keep] / values[keep] @ vectors[:, keep].T
    return float(moments @ inverse @ moments), inverse, int(keep.sum())


class _ZeroMeanTest(ICMChiSquareTest):
    """Adds the term E|K| E[U] E[V], which is not zero if the mean is not (section S.3)."""

    def _errors(
        self, model: Any, sample: Sample, projection: Projection, labels: Array
    ) -> tuple[Array, Array]:
        model.warn_if_small(projection.rank)
        if not sample.y.any():
            raise NothingToTest("u is zero in every row.")
        U = projection.project(model.residuals * sample.unit_weights)
        size = U.std() if np.ptp(sample.y) else abs(sample.y[0])
        return U, np.array([size if self.standardize else 1.0])

    def _estimate(
        self,
        U: Array,
        unit: Array,
        h: Array,
        kernel: Kernel,
        projections: list[Projection],
        sample: Sample,
    ) -> _Moments:
        delta, influence, null_influence = super()._estimate(
            U, unit, h, kernel, projections, sample
        )
        n, weights = len(sample), sample.unit_weights
        # Every named kernel has one sign, so the mean of |K| is the size of the mean of K.
        size = _between(kernel, np.ones((1, n)), sample)[0] / (n - 1)
        size *= np.sign(size.mean())
        V = np.vstack([h, sample.y / unit[0]])
        means = V @ weights / n
        deviations = (V - means[:, None]) * weights
        delta[0] += size.mean() * means[-1] * means
        influence[0] += size.mean() * (np.outer(means, deviations[-1]) + means[-1] * deviations)
        influence[0] += 2 * means[-1] * np.outer(means, size - size.mean())
        null_influence[0, :-1] += size.mean() * np.outer(means[:-1], deviations[-1])
        return _Moments(delta, influence, null_influence)


@documented
def mean_independence_test(
    u: Any,
    Z: Any,
    *,
    zero_mean: bool = False,
    kernel: Any = "euclidean",
    bandwidth: str | float = "median",
    assistant: Callable[[Array], Any] | None = None,
    threshold_rate: float = 1 / 3,
    standardize: bool = True,
    method: str = "auto",
    sketch_size: int = SKETCH_SIZE,
    groups: Any = None,
    sample_weight: Any = None,
    freq_weight: Any = None,
    time: Any = None,
    coords: Any = None,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> SpecificationResult:
    """Test whether the mean of u depends on Z (Jiang and Tsyawo, 2025).

    For the residuals of a fitted model use :class:`ICMChiSquareTest`, which allows for the fit.

    Parameters
    ----------
    u : array-like of shape (n_rows,)
    Z : array-like or frame of shape (n_rows,) or (n_rows, n_columns)
    zero_mean : bool, default=False
        Test that the mean is zero for every Z, not just constant.
    $kernel
    assistant : callable, default=None
    threshold_rate : float, default=1/3
        Both as in :class:`ICMChiSquareTest`.
    $standardize
    $method
    groups : array-like of shape (n_rows,), default=None
        Cluster labels.
    sample_weight : array-like of shape (n_rows,), default=None
        Sampling weights.
    freq_weight : array-like of shape (n_rows,), default=None
        Counts of repeated rows.
    time : array-like of shape (n_rows,), default=None
        Each row's place in time.
    coords : array-like of shape (n_rows, 2), or two names, default=None
        Each row's place in space, in the same unit both ways. Nearby rows may be dependent.
    $random_state
    $n_jobs

    Returns
    -------
    SpecificationResult

    Examples
    --------
    >>> from sklearn_gof import mean_independence_test
    >>> from sklearn_gof.datasets import make_mean_independence
    >>> Z, u = make_mean_independence(2, 400, random_state=0)
    >>> mean_independence_test(u, Z).pvalue < 0.05
    True
    """
    if np.shape(u)[1:] not in ((), (1,)):
        raise ValueError(f"u should be a 1d array, got shape {np.shape(u)}. Pass one column.")
    if len(getattr(Z, "shape", None) or np.shape(Z)) == 1:
        Z = Z.to_frame() if hasattr(Z, "to_frame") else np.reshape(Z, (-1, 1))
    test = (_ZeroMeanTest if zero_mean else ICMChiSquareTest)(
        DummyRegressor(),
        kernel=kernel,
        bandwidth=bandwidth,
        assistant=assistant,
        threshold_rate=threshold_rate,
        standardize=standardize,
        method=method,
        sketch_size=sketch_size,
        random_state=random_state,
        n_jobs=n_jobs,
    )
    result = test.fit(
        Z, u, groups, sample_weight, freq_weight=freq_weight, time=time, coords=coords
    ).result_
    null = f"the mean of u is {'zero' if zero_mean else 'the same'} for every Z"
    return replace(result, method="Mean independence test", null_hypothesis=null)
