"""The test of a model's whole conditional distribution."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from ..base import BaseSpecificationTest
from ..core.arguments import HoldoutOptions
from ..core.docstrings import documented
from ..core.door import Call, Needs
from ..core.families import DISTRIBUTIONS
from ..core.fitted import (
    FittedModel,
    as_shares,
    checked_for_distribution,
    default_for,
    read_for_distribution,
)
from ..core.inputs import Sample, check_choice
from ..core.result import SpecificationResult
from .statistic import DistributionCheck


@documented
@dataclass(eq=False, repr=False)
class DistributionTest(HoldoutOptions, BaseSpecificationTest):
    """Test whether y has the distribution that a model claims, and not only its mean.

    The components are "dispersion" (where the family fixes the variance), "zeros" (where it gives
    them a chance), "skew", "tails", and "spread" along any column. The smallest of their p-values
    is calibrated on outcomes drawn from the fitted distribution, with its estimates allowed for.
    With ``groups``, the claim is about each row's own distribution given X, over all clusters.

    Parameters
    ----------
    estimator : estimator, default=None
        A regressor, a statsmodels result, or a model that follows :class:`SupportsDistribution`.
        A classifier takes y as two columns: successes and failures. By default, the family's
        unpenalised linear model.
    family : str, default="auto"
        "normal", "poisson", "binomial", "negative_binomial", "negative_binomial_1" (whose variance
        is a multiple of the mean), "gamma", "inverse_gaussian" or "tweedie"; or
        "zero_inflated_poisson", and the same for either negative binomial. "auto" is what the
        estimator claims. With no estimator it is the Poisson for counts, and otherwise the normal.
    $covariates
    n_bootstrap : int, default=999
    $test_size
    $random_state
    $n_jobs
    $verbose

    Attributes
    ----------
    $attributes
    family_ : str or None
        None for a model's own distribution.
    parameters_ : dict
        The estimated "dispersion", share of certain "zeros", or Tweedie "power".
    component_pvalues_ : dict
        Each component's own p-value, not adjusted for the others.
    quantile_residuals_ : ndarray of shape (n_rows,)
        Standard normal if the model is right. For counts they are jittered; the statistic is not.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_gof import DistributionTest
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((500, 2))
    >>> y = rng.poisson(np.exp(1 + X[:, 0] / 2) * rng.gamma(2, 0.5, 500))
    >>> DistributionTest(family="poisson", random_state=0).fit(X, y).pvalue_
    0.001
    """

    _name = "Distribution test"
    _details = ("component_pvalues", "quantile_residuals", "parameters", "family")

    estimator: Any = None
    _: KW_ONLY
    family: str = "auto"
    covariates: Any = None
    n_bootstrap: int = 999
    n_jobs: int | None = None
    verbose: bool = False

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("family", self.family, ("auto", *DISTRIBUTIONS))

    def _default_estimator(self, sample: Sample | None) -> Any:
        return default_for(self.family, sample)

    @property
    def _needs(self) -> Needs:
        return replace(super()._needs, single_rows=True, trials="whole")

    def _read(self, X: Any, y: Any, reset: bool, **about_rows: Any) -> Call:
        y, trials = as_shares(None if self.estimator is None else self._unfitted(), y, self.family)
        call = super()._read(X, y, reset, trials=trials, **about_rows)
        return call._replace(
            sample=checked_for_distribution(call.estimator, call.sample, self.family)
        )

    def _read_model(self, estimator: Any, sample: Sample) -> FittedModel:
        return read_for_distribution(estimator, sample, self.family)

    def _solve(self, model: Any) -> SpecificationResult:
        return DistributionCheck.of(model, self._settings, self.family).test()[0]
