"""The one call."""

from dataclasses import replace
from typing import Any

from ..engine import Settings
from ..inputs import check_real
from ..moments import QuantileMoments
from .findings import find
from .misfit import estimate_misfit
from .subject import Subject
from .summary import SpecificationReport


def check_specification(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    *,
    alpha: float = 0.05,
    covariates: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    freq_weight: Any = None,
    method: str = "auto",
    n_bootstrap: int = 999,
    random_state: Any = None,
    n_jobs: int | None = None,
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
        Columns that the estimator drops are checked too.
    y : array-like of shape (n_rows,)
    alpha : float, default=0.05
        The level of the verdict and the findings; the interval's confidence is 1 - alpha.
    covariates : list of names or positions, default=None
        The columns to check against. By default, all.
    groups : array-like of shape (n_rows,), default=None
        Cluster labels.
    sample_weight : array-like of shape (n_rows,), default=None
        Sampling weights.
    method : {"auto", "exact", "sketch"}, default="auto"
    n_bootstrap : int, default=999
    random_state : int, RandomState, Generator or None, default=None
    n_jobs : int, default=None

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
    check_real("alpha", alpha, 0, 1)
    settings = Settings.of(
        random_state, covariates=covariates, method=method, n_bootstrap=n_bootstrap, n_jobs=n_jobs
    )
    subject = Subject.of(
        estimator,
        X,
        y,
        settings,
        groups=groups,
        sample_weight=sample_weight,
        offset=offset,
        freq_weight=freq_weight,
    )
    if alpha * (n_bootstrap + 1) < 1 - 1e-9:
        raise ValueError(
            f"With {n_bootstrap} draws no p-value can reach alpha={alpha}. Raise n_bootstrap to "
            f"at least {round(10 / alpha)}."
        )
    moments, result = subject.few_levels, subject.judge()
    findings = find(subject, result.details["evidence"], alpha) if result.pvalue <= alpha else []
    misfit, error, interval = estimate_misfit(
        replace(subject.problem, moments=moments), settings, alpha
    )
    in_probability = moments.classes is not None or isinstance(moments, QuantileMoments)
    return SpecificationReport(
        result=result,
        alpha=alpha,
        misfit=misfit,
        misfit_standard_error=error,
        misfit_interval=interval,
        misfit_unit="probability" if in_probability else "the units of y",
        findings=findings,
        search_complete=result.details.get("search_complete", True),
        _subject=subject,
    )
