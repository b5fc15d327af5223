"""The check of a model's whole distribution."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..core.bootstrap import at_least
from ..core.conclusion import conclude
from ..core.door import Needs, arrange
from ..core.fitted import (
    FittedModel,
    read_model,
    subsampled,
)
from ..core.inputs import Sample, generator
from ..core.numerics import with_progress
from ..core.result import SpecificationResult
from ..core.settings import Settings
from ..diagnosis.check import report_settings
from ..diagnosis.dependent_rows import examine, suspect
from ..diagnosis.diagnosis import Diagnosis
from ..diagnosis.findings import dependence_finding
from ..diagnosis.undeclared import MATERIAL
from ..exceptions import quietly
from ..report import DistributionReport, Finding
from .findings import distribution_findings
from .reading import fit_distribution_call, read_distribution_call
from .statistic import DistributionCheck

# A fault in the mean that so many rows do not show is too small to pass for overdispersion.
_MEAN_ROWS = 50_000


@with_progress
def check_distribution(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    *,
    family: str = "auto",
    alpha: float = 0.05,
    covariates: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    freq_weight: Any = None,
    var_weight: Any = None,
    time: Any = None,
    coords: Any = None,
    dependence: str = "auto",
    method: str = "auto",
    n_bootstrap: int = 999,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> DistributionReport:
    """Say whether y has the spread, the zeros and the tails that a model claims.

    ``estimator`` and ``family`` are as in :class:`DistributionTest`, and the rest as in
    :func:`check_specification`. ``var_weight`` divides each row's variance, as the exposure does
    when y is a loss or a count for each year. A statsmodels result brings its own.

    Returns
    -------
    DistributionReport

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import PoissonRegressor
    >>> from sklearn_gof import check_distribution
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((500, 2))
    >>> y = rng.poisson(np.exp(1.5 + X[:, 0] / 4)) * (rng.random(500) < 0.85)
    >>> check_distribution(PoissonRegressor(alpha=0), X, y, random_state=0).findings[0].kind
    'zeros'
    """
    settings = report_settings(
        alpha,
        None,
        random_state,
        covariates=covariates,
        method=method,
        n_bootstrap=n_bootstrap,
        n_jobs=n_jobs,
    )
    metadata = dict(
        groups=groups,
        sample_weight=sample_weight,
        offset=offset,
        freq_weight=freq_weight,
        var_weight=var_weight,
        time=time,
        coords=coords,
    )
    call, family = read_distribution_call(estimator, X, y, family, covariates, **metadata)

    def refit(declare: Callable[[Sample], Sample]) -> FittedModel:
        return fit_distribution_call(call._replace(sample=declare(call.sample)), family, settings)

    examined = examine(fit_distribution_call(call, family, settings), settings, dependence, refit)
    model = examined.diagnosis.model
    suspected = suspect(examined.diagnosis, alpha) if examined.may_look else None
    findings = list[Finding]()

    def run() -> SpecificationResult:
        nonlocal findings
        check = DistributionCheck.of(model, settings, family)
        result, faults = check.test()
        is_rejected = at_least(result.pvalue, model.dependence.least_pvalue) <= alpha
        findings = distribution_findings(check, faults, alpha) if is_rejected else []
        if findings and suspected:
            within = DistributionCheck.of(suspected.allowed.model, settings, family)
            others = distribution_findings(within, within.test()[1], alpha)
            first = dependence_finding(suspected.record, 0.0)
            findings = [finding for finding in others if finding.pvalue <= alpha]
            is_material = abs(suspected.record.strength) > MATERIAL
            findings.insert(0 if is_material else len(findings), first)
        return result

    result = conclude(model, run, "Distribution test", alpha=alpha)
    return DistributionReport(
        result,
        alpha,
        findings,
        _test_mean(model, settings),
        model.claim.name,
        None if result.null_distribution is None else Diagnosis(model, settings),
        suspected.record if suspected else examined.dependence,
        family,
    )


def _test_mean(model: FittedModel, settings: Settings) -> SpecificationResult:
    model = replace(
        subsampled(model, _MEAN_ROWS, generator(settings.seed, "mean")), subject="the mean of y"
    )
    if model.sample.trials is not None:
        model = read_model(model.estimator, arrange(model.sample, Needs(name="check_distribution")))
    with quietly():  # its cautions have been given
        return conclude(model, Diagnosis(model, settings).test, model.kind.test_name)
