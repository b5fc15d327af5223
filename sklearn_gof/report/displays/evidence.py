"""Pictures of a test's result."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from ...base import BaseSpecificationTest
from ...core.adapters import adapt
from ...core.numerics import Array
from ...core.result import SpecificationResult, reference_law
from ...core.settings import Settings
from ...diagnosis.diagnosis import Diagnosis
from .base import RED, Display


class _ResultDisplay(Display):
    @classmethod
    def _result_of(
        cls, estimator: Any, X: Any, y: Any, random_state: Any, **metadata: Any
    ) -> SpecificationResult:
        """A fitted test's own result, or the result of a test or a model on these data."""
        if X is None and not adapt(estimator).is_foreign:
            if not hasattr(estimator, "result_"):
                raise ValueError("Pass X and y, or a test that is already fitted.")
            return estimator.result_
        if isinstance(estimator, BaseSpecificationTest):
            if hasattr(estimator, "result_"):
                return estimator.test(X, y, **metadata)
            return clone(estimator).fit(X, y, **metadata).result_
        return cls._of_model(Diagnosis.of(estimator, X, y, Settings.of(random_state), **metadata))

    @classmethod
    def _of_model(cls, diagnosis: Diagnosis) -> SpecificationResult:
        return diagnosis.verdict()

    @classmethod
    def from_result(cls, result: SpecificationResult, alpha: float) -> Any:
        raise NotImplementedError

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        alpha: float = 0.05,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        freq_weight: Any = None,
        time: Any = None,
        coords: Any = None,
        random_state: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Any:
        """Draw a fitted test's result, or run a test on X and y and draw that.

        A model in place of a test gets the test that ``check_specification`` would use, seeded by
        ``random_state``.
        """
        result = cls._result_of(
            estimator,
            X,
            y,
            random_state,
            groups=groups,
            sample_weight=sample_weight,
            offset=offset,
            freq_weight=freq_weight,
            time=time,
            coords=coords,
        )
        return cls.from_result(result, alpha).plot(ax, **style)


@dataclass(eq=False, repr=False)
class NullDistributionDisplay(_ResultDisplay):
    """The distribution of a statistic when the model is right, and the observed value.

    Parameters
    ----------
    result : SpecificationResult
    alpha : float, default=0.05
        The level of the critical value.

    Attributes
    ----------
    ax_, figure_, line_ : matplotlib objects

    Examples
    --------
    >>> from sklearn_gof import NullDistributionDisplay, PropensityScoreTest
    >>> from sklearn_gof.datasets import make_propensity_score
    >>> test = PropensityScoreTest(random_state=0).fit(*make_propensity_score(random_state=0))
    >>> NullDistributionDisplay.from_estimator(test).ax_.get_title()
    'Propensity-score test'
    """

    result: SpecificationResult
    alpha: float = 0.05

    @classmethod
    def from_result(cls, result: SpecificationResult, alpha: float) -> "NullDistributionDisplay":
        return cls(result, alpha)

    def _draw(self, ax: Any, **style: Any) -> None:
        result, style = self.result, {"color": "0.75", "label": "if the model is right", **style}
        if result.null_distribution is not None:
            ax.hist(result.null_distribution, bins=40, density=True, **style)
            if result.statistic > 5 * (largest := np.abs(result.null_distribution).max()) > 0:
                ax.set_xscale(
                    "symlog", linthresh=10 ** np.ceil(np.log10(largest))
                )  # or the draws would be a sliver
        elif result.reference is not None:
            ax.fill_between(*self._density(), **style)
        else:
            raise ValueError("This result has no null distribution: there was nothing to test.")
        if np.isfinite(critical := result.critical_value(self.alpha)):
            ax.axvline(
                critical, color="0.3", linestyle=":", label=f"{self.alpha:.0%} critical value"
            )
            if result.two_sided:
                ax.axvline(-critical, color="0.3", linestyle=":")
        self.line_ = ax.axvline(
            result.statistic, color=RED, label=f"data (p = {result.pvalue:.3g})"
        )
        ax.set(title=result.method, xlabel="statistic", ylabel="density")

    def _density(self) -> tuple[Array, Array]:
        assert self.result.reference is not None
        name, *parameters = self.result.reference
        null = reference_law(self.result.reference, self.result.scale)
        if name == "bonferroni":  # drawn as if the values were independent
            x, (m,) = np.linspace(0, 5, 200), parameters
            return x, 2 * m * (2 * null.cdf(x) - 1) ** (m - 1) * null.pdf(x)
        x = np.linspace(null.ppf(0.1 if parameters[:1] == [1] else 0.001), null.ppf(0.999), 200)
        return x, null.pdf(x)


@dataclass(eq=False, repr=False)
class QuantileEvidenceDisplay(_ResultDisplay):
    """The p-value at each quantile level, which shows the part of the distribution that is wrong.

    Parameters
    ----------
    quantiles, pvalues, adjusted_pvalues : ndarray of shape (n_levels,)
    alpha : float, default=0.05

    Attributes
    ----------
    ax_, figure_, line_ : matplotlib objects

    Examples
    --------
    >>> from sklearn_gof import QuantileCvMTest, QuantileEvidenceDisplay
    >>> from sklearn_gof.datasets import make_quantile_regression
    >>> test = QuantileCvMTest(random_state=0).fit(*make_quantile_regression(random_state=0))
    >>> QuantileEvidenceDisplay.from_estimator(test).quantiles.shape
    (81,)
    """

    quantiles: Array
    pvalues: Array
    adjusted_pvalues: Array
    alpha: float = 0.05

    @classmethod
    def _of_model(cls, diagnosis: Diagnosis) -> SpecificationResult:
        return diagnosis.by_quantile or diagnosis.verdict()

    @classmethod
    def from_result(cls, result: SpecificationResult, alpha: float) -> "QuantileEvidenceDisplay":
        details = result.details
        if "level_pvalues" not in details:
            raise ValueError("This result has no quantile levels. Pass a QuantileCvMTest.")
        return cls(
            details["quantiles"], details["level_pvalues"], details["level_adjusted_pvalues"], alpha
        )

    def _draw(self, ax: Any, **style: Any) -> None:
        style = {"label": "adjusted for all levels", "marker": ".", **style}
        (self.line_,) = ax.plot(self.quantiles, self.adjusted_pvalues, **style)
        ax.plot(self.quantiles, self.pvalues, color="0.6", label="each band alone")
        ax.axhline(self.alpha, color="0.3", linestyle=":", label=f"{self.alpha:g}")
        ax.set(title="Evidence by level", xlabel="quantile", ylabel="p-value", yscale="log")
        ax.set_ylim(1.3, min(self.pvalues.min(), self.alpha) / 3)
