"""The test behind a report."""

from dataclasses import replace

import numpy as np

from ..moments import QuantileMoments
from ..procedures._search import Search
from ..result import SpecificationResult
from ._subject import Subject


def judge(subject: Subject) -> SpecificationResult:
    """The omnibus test, or for a quantile model its own test joined with the same search.

    The quantile test alone is weak against one wrong column or pair among many.
    """
    result = subject.test._evaluate(subject.moments, subject.sample)
    if not isinstance(subject.moments, QuantileMoments) or result.null_distribution is None:
        return result
    moments = subject.few_levels
    covariates = subject.test._covariates(moments, subject.sample)
    resampling = subject.resampling(moments)
    # Independent rows' residuals are redrawn from their known law, so the search's draws are
    # independent of the quantile test's, and the smallest p-value is a little conservative. With
    # groups or weights the two share multipliers, provided both are exact or both are streamed.
    search = Search(covariates, moments, subject.sample, resampling, result.computation == "exact")
    own = {"quantile": np.append(result.statistic, result.null_distribution)}
    joined = search.result(resampling.run([search])[0], own)
    return replace(
        result,
        statistic=joined.statistic,
        pvalue=joined.pvalue,
        log_pvalue=joined.log_pvalue,
        null_distribution=joined.null_distribution,
        method=result.method.replace(subject.test._name, "Omnibus test of quantiles"),
        details={**result.details, **joined.details},
    )
