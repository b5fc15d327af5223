"""The check of a model's form."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.door import fit_call, read_check
from ..core.fitted import FittedModel, absorbed_columns, better_scale
from ..core.inputs import Sample, check_real
from ..core.numerics import with_progress
from ..core.settings import Settings
from ..report import SpecificationReport
from .dependent_rows import Examined, examine, is_explained, suspect
from .detectable import detectable_gap
from .findings import find
from .influence import influence_of

# A gap of this share of the residuals' size would make up half of their variance.
_LARGE_FAULT = 0.5**0.5
# A few rows decide the fit if it would lose this share of the others' squared errors without them.
_LARGE_PULL = 0.2
_DEPENDENCE_FIELDS = "groups", "groups_name", "excluded", "time", "coords"


@with_progress
def check_specification(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    *,
    alpha: float = 0.05,
    tolerance: float | None = None,
    covariates: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    freq_weight: Any = None,
    time: Any = None,
    coords: Any = None,
    dependence: str = "auto",
    method: str = "auto",
    n_bootstrap: int = 999,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> SpecificationReport:
    """Say whether a model's form is wrong, by how much, and where.

    Parameters
    ----------
    estimator : estimator or None
        Any classifier with probabilities, regressor or quantile model, a
        ``NonignorableLogisticModel``, or a statsmodels result. A fitted one is used as it is; if
        it has no fixed set of parameters (a forest, say), the rows must be new to it. An unfitted
        one is cloned and fitted. None is an unpenalised linear model.
    X : array, sparse matrix or frame of shape (n_rows, n_columns)
        Columns that the estimator drops are checked too. A statsmodels, pyfixest or linearmodels
        result brings its own X and y, with its offset, weights and clusters.
    y : array-like of shape (n_rows,)
    alpha : float, default=0.05
        The level of the verdict and the findings; the interval's confidence is 1 - alpha.
    tolerance : float, default=None
        The largest bias that would not matter, in the units of y or in probability.
    covariates : list of names or positions, default=None
        The columns to check against. By default, all.
    groups : array-like of shape (n_rows,) or str, default=None
        Cluster labels, or the name of that column of X.
    sample_weight : array-like of shape (n_rows,), default=None
        Sampling weights.
    offset : array-like of shape (n_rows,), default=None
        A known term on the scale of the model's link, such as the log of an exposure.
    freq_weight : array-like of shape (n_rows,), default=None
        Counts of repeated rows.
    time : array-like of shape (n_rows,) or str, default=None
        Each row's place in time, as numbers, dates or periods, or the name of that column of X.
        With ``groups``, each is a series of its own. Trends, breaks and seasons are searched too.
    coords : array-like of shape (n_rows, 2), or two names, default=None
        Each row's place in space, in the same unit both ways. Nearby rows may be dependent.
    dependence : {"auto", "ignore"}, default="auto"
        Whether to look for clusters and serial errors that were not declared.
    method : {"auto", "exact", "sketch"}, default="auto"
    n_bootstrap : int, default=999
    random_state : int, RandomState, Generator or None, default=None
    n_jobs : int, default=None
    verbose : bool or int, default=False
        True shows a progress bar at once, and -1 never. By default it appears in a terminal or a
        notebook once the work has run three seconds.

    Returns
    -------
    SpecificationReport

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn_gof import check_specification
    >>> from sklearn_gof.datasets import make_double_projection
    >>> X, treatment = make_double_projection(2, 800, random_state=0)
    >>> report = check_specification(LogisticRegression(), X, treatment, random_state=0)
    >>> report.rejected, report.findings[0].description
    (True, 'x0 and x1 interact')
    """
    settings = report_settings(
        alpha,
        tolerance,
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
        time=time,
        coords=coords,
    )
    call = read_check(estimator, X, y, covariates, **metadata)

    def refit(declare: Callable[[Sample], Sample]) -> FittedModel:
        return fit_call(call._replace(sample=declare(call.sample)), settings)

    examined = examine(fit_call(call, settings), settings, dependence, refit)
    return make_report(examined, alpha, tolerance)


def report_settings(
    alpha: float, tolerance: float | None, random_state: Any, **options: Any
) -> Settings:
    """A report's options, checked."""
    check_real("alpha", alpha, 0, 1)
    if tolerance is not None:
        check_real("tolerance", tolerance, 0)
    settings = Settings.of(random_state, **options)
    if alpha * (settings.n_bootstrap + 1) < 1 - 1e-9:
        raise ValueError(
            f"With {settings.n_bootstrap} draws no p-value can reach alpha={alpha}. Raise "
            f"n_bootstrap to at least {round(10 / alpha)}."
        )
    return settings


def make_report(
    examined: Examined, alpha: float, tolerance: float | None = None
) -> SpecificationReport:
    """The verdict, and the findings or the size of a fault that it could have missed."""
    diagnosis, model = examined.diagnosis, examined.diagnosis.model
    result = diagnosis.verdict(alpha)
    scanned = result.null_distribution is not None and model.can_vary
    is_rejected = scanned and result.pvalue <= alpha
    if is_rejected and not model.is_black_box:
        diagnosis.terms(alpha)  # any clusters are among them
    suspected = suspect(diagnosis, alpha) if scanned and examined.may_look else None
    findings = find(diagnosis, alpha, suspected) if is_rejected else []
    record = suspected.record if suspected else examined.dependence
    if is_explained(examined, [f.step for f in findings if f.step and f.pvalue <= alpha]):
        record = None
    allowed = suspected and suspected.allowed.model.sample
    influence = influence_of(diagnosis) if scanned else None
    detectable = detectable_gap(diagnosis, result, alpha) if scanned and not findings else None
    noise = np.sqrt(np.mean(diagnosis.best.residuals**2 * model.sample.unit_weights))
    unknown: Any = None  # until it is read
    return SpecificationReport(
        result=result,
        alpha=alpha,
        misfit=unknown,
        misfit_standard_error=unknown,
        misfit_interval=unknown,
        misfit_unit=model.kind.unit,
        findings=findings,
        search_complete=not scanned or diagnosis.catalogue.is_complete,
        _subject=diagnosis,
        detectable=detectable,
        influential_rows=influence.labels if influence else [],
        pvalue_without=influence and influence.pvalue,
        _influence=influence and (len(influence.labels), influence.share),
        _is_pulled=bool(influence and influence.pull > _LARGE_PULL),
        _lacks_power=bool(detectable and detectable > _LARGE_FAULT * noise),
        _clusters={name: getattr(allowed, name) for name in _DEPENDENCE_FIELDS}
        if allowed
        else None,
        tolerance=tolerance,
        dependence=record,
        better_scale=better_scale(diagnosis.best, 1 - sum(f.gain or 0 for f in findings if f.step))
        if findings
        else None,
        not_searched=dict.fromkeys(
            absorbed_columns(diagnosis.best) if scanned else (),
            "absorbed by the effects, unless in a product",
        )
        | dict.fromkeys(model.sample.identifier_names, "text that differs in most rows"),
    )
