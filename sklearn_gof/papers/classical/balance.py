"""The test of covariate balance under inverse-probability weights."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ...core.arguments import HoldoutOptions
from ...core.docstrings import documented
from ...core.fitted import kernel_covariates
from ...core.inputs import Sample, check_choice
from ...core.result import SpecificationResult
from ...core.weighting import ESTIMANDS, Weighting, balance_frame
from ...exceptions import NothingToTest
from ..kinds import ClassifierTest


@documented
@dataclass(eq=False, repr=False)
class CovariateBalanceTest(HoldoutOptions, ClassifierTest):
    """Test that weighting by a propensity score gives every class the same covariate means.

    The variance allows for the estimated score. Large weights make this test over-reject, and it
    cannot see a fault that leaves the means balanced (Sant'Anna and Song, 2019).
    :class:`DoubleProjectionGPSTest` checks the balance of the whole distribution.

    Parameters
    ----------
    $classifier
    statistic : {"wald", "max_t"}, default="wald"
        A joint test, or the largest t value with Bonferroni's correction.
    estimand : {"ate", "att", "ato"}, default="ate"
        Whom the classes are weighted to look like: everyone, those in any class but the first, or
        those who could have been in any.
    trim : float, default=0
        Leave out of the means the rows in which some class has a smaller probability.
    $covariates
    $test_size
    $random_state

    Attributes
    ----------
    $attributes
    differences_, t_values_ : ndarray of shape (n_classes - 1, n_columns)
        Each class's weighted means less the first class's, in standard deviations and in
        standard errors.
    columns_ : list of str
        The names of those columns. :meth:`balance` gives the differences as a labelled frame.
    weights_ : ndarray of shape (n_rows,)
        They add up to one in each class.
    n_trimmed_ : int

    Examples
    --------
    >>> from sklearn_gof import CovariateBalanceTest
    >>> from sklearn_gof.datasets import make_propensity_score
    >>> X, treatment = make_propensity_score(1, 500, random_state=0)
    >>> CovariateBalanceTest(trim=0.05).fit(X, treatment).differences_.shape
    (1, 2)
    """

    _name = "Covariate balance test"
    _details = ("differences", "t_values", "n_trimmed", "columns", "weights")

    estimator: Any = None
    _: KW_ONLY
    statistic: str = "wald"
    estimand: str = "ate"
    trim: float = 0.0
    covariates: Any = None

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("statistic", self.statistic, ("wald", "max_t"))
        check_choice("estimand", self.estimand, ESTIMANDS)

    def balance(self) -> Any:
        """The standardised differences from the first class, before and after weighting.

        Returns
        -------
        pandas.DataFrame
            As from :meth:`EffectReport.balance`.
        """
        check_is_fitted(self)
        if "balance" not in self.result_.details:
            raise ValueError("This test has no differences to show. Fit it again, to other rows.")
        return balance_frame(self.columns_, *self.result_.details["balance"])  # type: ignore[attr-defined]

    def _run(self, model: Any, sample: Sample) -> SpecificationResult:
        covariates = kernel_covariates(model, self._settings)
        weighting = Weighting.of(model, self.trim, estimand=self.estimand)
        model.informative_residuals(model.projection, covariates.groups.labels)
        levels = range(model.classes.size)
        means, influence, steps = map(
            np.array, zip(*(weighting.mean(covariates.columns.T, t) for t in levels), strict=True)
        )
        means += steps  # nothing, at the maximum likelihood
        differences = means[1:] - means[0]
        covariance = weighting.covariance((influence[1:] - influence[0]).reshape(-1, len(sample)))
        errors = np.sqrt(np.diag(covariance))
        if errors.max() < 1e-10:
            raise NothingToTest("The covariates are constant, or balanced by construction.")
        errors[errors < 1e-10] = np.inf
        t_values = differences.ravel() / errors
        details = {
            "differences": differences,
            "t_values": t_values.reshape(differences.shape),
            "n_trimmed": weighting.n_trimmed,
            "columns": list(covariates.names),
            "weights": weighting.weights.by_arm.sum(axis=0),
            "balance": (*weighting.weights.differences(covariates.columns), model.classes[1:]),
        }
        # A variance from clusters or runs has one degree of freedom fewer than their number.
        is_known = model.dependence.has_independent_rows
        n_units = model.dependence.n_units
        if self.statistic == "max_t":
            n_tests = int(np.isfinite(errors).sum())
            largest = np.abs(t_values).max()
            if is_known:
                return SpecificationResult.from_reference(
                    largest, ("bonferroni", n_tests), details=details
                )
            return SpecificationResult.from_reference(
                largest,
                ("bonferroni_t", n_units - 1, n_tests),
                scale=np.sqrt(n_units / (n_units - 1)),
                details=details,
            )
        values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
        keep = values > 1e-10 * values[-1]
        wald, df = np.sum((t_values @ vectors[:, keep]) ** 2 / values[keep]), int(keep.sum())
        if is_known:
            return SpecificationResult.from_reference(wald, ("chi2", df), details=details)
        left = max(n_units - df, 1)  # Hotelling's statistic
        return SpecificationResult.from_reference(
            wald, ("f", df, left), scale=df * (left + df) / left, details=details
        )
