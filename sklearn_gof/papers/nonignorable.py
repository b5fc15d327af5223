"""The test of a logistic propensity score when outcomes are missing not at random."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import clone

from ..base import BaseSpecificationTest
from ..core.adapters import NOT_CONVERGED, ResponseModel, models_missingness, unwrap
from ..core.docstrings import documented
from ..core.door import NONIGNORABLE_REFUSES, Needs
from ..core.fitted import FittedModel, read_model
from ..core.inputs import Sample, check_choice, generator, is_missing
from ..core.numerics import Array, run_tasks
from ..core.result import SpecificationResult
from ..exceptions import NothingToTest, warn
from ..models import JointLikelihood, NonignorableLogisticModel, Tallies

_MAX_ITER = 200
# Resamples are fitted together in batches of about this many cells, which stay in the cache.
_BATCH_CELLS = 16_000
_MAX_TASKS = 16


@documented
@dataclass(eq=False, repr=False)
class NonignorablePropensityTest(BaseSpecificationTest):
    """Test the propensity model of :class:`~sklearn_gof.models.NonignorableLogisticModel`.

    This is the sum-of-squares test of Cheng, Xu, Tian and Li (2026). y is NaN or None where it is
    missing. The outcome model is taken to be right; test it first, on the observed rows.

    Parameters
    ----------
    estimator : estimator, default=None
        The outcome model, as in ``NonignorableLogisticModel``, or such a model itself.
    instruments : list of names or positions
        The columns of X that are left out of the propensity.
    calibration : {"bootstrap", "asymptotic"}, default="bootstrap"
        Refit the model to samples drawn from it, or use a normal limit.
    variance : {"model", "outer_product"}, default="model"
        For the normal limit, take every moment under the fitted model, or use the paper's outer
        product of scores, which is conservative.
    n_bootstrap : int, default=999
    $random_state
    $n_jobs
    $verbose

    Attributes
    ----------
    $attributes
    n_unbounded_ : int or None
        The resamples whose likelihood has no finite maximum. Their statistic has a limit, and
        that is used.
    n_failed_ : int or None
        The resamples whose fit did not converge. They are left out, with a warning.
    standard_error_ : float or None
        That of the statistic, for the normal limit.

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn_gof import NonignorablePropensityTest
    >>> from sklearn_gof.datasets import make_nonignorable
    >>> X, y = make_nonignorable("binary", 3, 1000, random_state=0)
    >>> test = NonignorablePropensityTest(
    ...     LogisticRegression(), instruments=[2], calibration="asymptotic"
    ... )
    >>> test.fit(X, y).pvalue_ < 0.05
    True
    """

    _name = "Nonignorable-missingness propensity test"
    _details = ("n_unbounded", "n_failed", "standard_error")
    _parametric = True

    estimator: Any = None
    _: KW_ONLY
    instruments: Any = None
    calibration: str = "bootstrap"
    variance: str = "model"
    n_bootstrap: int = 999
    random_state: Any = None
    n_jobs: int | None = None
    verbose: bool = False

    @property
    def _needs(self) -> Needs:
        return replace(
            super()._needs, refuses=NONIGNORABLE_REFUSES, missing_y=True, single_rows=True
        )

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("calibration", self.calibration, ("bootstrap", "asymptotic"))
        check_choice("variance", self.variance, ("model", "outer_product"))

    def _default_estimator(self, sample: Sample | None) -> Any:
        return self._unfitted()

    def _unfitted(self) -> Any:
        chain = unwrap(self.estimator)
        if not models_missingness(self.estimator):
            return NonignorableLogisticModel(self.estimator, self.instruments)
        if self.instruments is None:
            return self.estimator
        if chain.final.instruments is not None or self.estimator is not chain.final:
            raise ValueError("Give instruments to the model or to the test, not to both.")
        return clone(self.estimator).set_params(instruments=self.instruments)

    def _gradients(self, X: Any, offset: Array | None = None) -> Any:
        return [ResponseModel(self.estimator_).prediction_gradient(X)]

    def _read_model(self, estimator: Any, sample: Sample) -> FittedModel:
        model = read_model(ResponseModel(estimator), replace(sample, y=~is_missing(sample.y)))
        return replace(model, estimator=estimator, sample=sample)

    def _run(self, model: Any, sample: Sample) -> SpecificationResult:
        chain = unwrap(self.estimator_)
        by_row, theta = chain.final.likelihood(chain.transform(sample.X))
        observed, y = chain.final.read_outcome(sample.y)
        likelihood, cells = by_row.collapse()
        if len(likelihood.outcome) <= likelihood.propensity.shape[1] + 1:
            raise NothingToTest("The propensity model is saturated: it fits each distinct row.")
        tallies = likelihood.tally(cells[None], observed[None], y[None])
        converged = chain.final.converged_
        if chain.frozen or self.__sklearn_is_fitted__():
            # The null distribution is that of the maximum on these rows, which may be new.
            maximum = likelihood.maximize(tallies, theta[None], _MAX_ITER)
            converged, theta = maximum.converged[0] and not maximum.unbounded[0], maximum.theta[0]
            if not converged:
                warn(NOT_CONVERGED)
        doubt = "" if converged else NOT_CONVERGED
        statistic = _statistics(likelihood, theta[None], tallies)[0]
        if self.calibration == "bootstrap":
            return replace(self._bootstrap(statistic, likelihood, theta, cells), doubt=doubt)
        error = _standard_error(by_row, theta, observed, y, self.variance == "model")
        result = SpecificationResult.from_reference(
            statistic, ("normal",), two_sided=True, scale=error, details={"standard_error": error}
        )
        return replace(result, doubt=doubt)

    def _bootstrap(
        self, statistic: float, likelihood: JointLikelihood, theta: Array, cells: Array
    ) -> SpecificationResult:
        size = max(1, min(_BATCH_CELLS // len(likelihood.outcome), 2**20 // cells.size))
        batches = [
            (start, min(size, self.n_bootstrap - start))
            for start in range(0, self.n_bootstrap, size)
        ]
        step = -(-len(batches) // _MAX_TASKS)
        tasks = [
            (likelihood, theta, cells, self._seed, batches[start : start + step])
            for start in range(0, len(batches), step)
        ]
        results = run_tasks(_refit, tasks, len(tasks), self.n_jobs, "processes")
        draws, converged, unbounded = np.hstack(list(results))
        kept = converged.astype(bool)
        n_unbounded, n_failed = int(unbounded.sum()), int((~kept).sum())
        if not kept.any():
            raise ValueError("No resample could be fitted. Use calibration='asymptotic'.")
        if n_failed:
            warn(f"{n_failed} of {kept.size} resamples did not converge, and were left out.")
        if n_unbounded > 0.4 * kept.size:
            warn(
                f"{n_unbounded} of {kept.size} resamples have no finite maximum, so gamma is "
                "barely identified. The p-value uses the limits of their statistics."
            )
        return SpecificationResult.from_draws(
            np.append(statistic, draws[kept]),
            two_sided=True,
            details={"n_unbounded": n_unbounded, "n_failed": n_failed},
        )


def _statistics(likelihood: JointLikelihood, theta: Array, tallies: Tallies) -> Array:
    """Equation (6), in which (R - pi)^2 - pi (1 - pi) = (1 - 2 pi)(R - pi)."""
    with np.errstate(all="ignore"):
        pi = expit(-likelihood.log_odds(theta).value)
    terms = (1 - 2 * pi) * (tallies.observed - tallies.rows * pi)
    return terms.sum(axis=1) / np.sqrt(tallies.rows.sum(axis=1))


def _refit(
    likelihood: JointLikelihood,
    theta: Array,
    cells: Array,
    seed: int,
    batches: list[tuple[int, int]],
) -> Array:
    """Steps 1 to 4 of section 2.3: the statistics, and which fits converged or are unbounded."""
    pi = expit(-likelihood.log_odds(theta[None]).value[0])
    eta, results = likelihood.indices(theta[None])[1][0], []
    for start, size in batches:
        rng = generator(seed, "resamples", start)
        drawn = cells[rng.integers(cells.size, size=(size, cells.size))]
        observed = rng.random(drawn.shape) < pi[drawn]
        tallies = likelihood.tally(
            drawn, observed, likelihood.family.draw(eta[drawn], theta[-1], rng)
        )
        maximum = likelihood.maximize(tallies, np.tile(theta, (size, 1)), _MAX_ITER)
        results.append(
            [_statistics(likelihood, maximum.theta, tallies), maximum.converged, maximum.unbounded]
        )
    return np.hstack(results)


def _standard_error(
    by_row: JointLikelihood, theta: Array, observed: Array, y: Array, under_model: bool
) -> float:
    """Equation (14), with each moment taken under the fitted model or from the sample."""
    odds, n = by_row.log_odds(theta[None]), y.size
    pi = expit(-odds.value[0])
    slopes = -(pi * (1 - pi))[:, None] * by_row.row_gradients(odds.first)
    if under_model:
        h = (2 * pi - 1) @ slopes / n
        information = by_row.expected_information(theta[None]) / n
        variance = np.mean((1 - 2 * pi) ** 2 * pi * (1 - pi)) - h @ _solve(information, h)
    else:
        h = (4 * pi - 2 * observed - 1) @ slopes / n
        scores = by_row.row_gradients(by_row.terms(theta[None], by_row.by_row(observed, y)).first)
        step = _solve(scores.T @ scores / n, h)
        variance = np.var((1 - 2 * pi) * (observed - pi) + scores @ step)
    if not variance > 1e-14:
        raise NothingToTest("The model's parameters absorb the statistic: its variance is zero.")
    return float(np.sqrt(variance))


def _solve(matrix: Array, vector: Array) -> Array:
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    return np.linalg.lstsq(matrix / np.outer(scale, scale), vector / scale, rcond=1e-13)[0] / scale
