"""The one call for a model's whole distribution."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ..engine import (
    LawProblem,
    Problem,
    Settings,
    arrange,
    conclude,
    of_form,
    omnibus,
)
from ..exceptions import quietly
from ..inputs import generator, is_whole
from ..moments import compute_moments
from ..result import SpecificationResult
from .check import report_settings
from .displays import NullDistributionDisplay, QuantileResidualDisplay, RootogramDisplay
from .findings import Finding
from .law_findings import law_findings
from .layout import Report
from .page import draw_panels
from .subject import asked_family, pose_law

# A fault in the mean that so many rows do not show is too small to pass for overdispersion.
_MEAN_ROWS = 50_000


@dataclass(frozen=True, repr=False, eq=False)
class DistributionReport(Report):
    """What :func:`check_distribution` found.

    Attributes
    ----------
    result : SpecificationResult
        The test behind the verdict.
    alpha : float
    findings : list of Finding
        The largest first. Empty unless the law is rejected.
    mean_result : SpecificationResult
        The omnibus test of the mean alone, on at most 50,000 of the rows.
    """

    result: SpecificationResult
    alpha: float
    findings: list[Finding]
    mean_result: SpecificationResult
    _name: str = field(repr=False)
    _posed: LawProblem | None = field(repr=False)

    @property
    def family(self) -> str | None:
        """The family that was tested. None is the model's own distribution."""
        return self.result.details.get("family")

    def _title(self) -> str:
        rows = "held-out rows" if "held-out" in self.result.method else "rows"
        return f"Distribution check of {self._name} on {self.result.n_samples:,} {rows}"

    def _sections(self) -> list[tuple[str, str]]:
        sections = self._opening()
        if self.mean_result.pvalue <= self.alpha:
            text = (
                f"The mean is wrong{' too' * self.rejected} (p = {self.mean_result.pvalue:.3g}), "
                "and that can pass for overdispersion. Mend it first: check_specification says "
                "where."
            )
            sections.insert(1, ("Mean", text))
        if parameters := self.result.details.get("parameters"):
            sections.append(
                ("Law", "With " + " and ".join(f"{k} {v:.3g}" for k, v in parameters.items()) + ".")
            )
        if self.findings:
            lead = "" if self.findings[0].pvalue <= self.alpha else "This is only the best lead. "
            sections.append(
                ("Where", f"{lead}P-values are adjusted for trying every kind of fault.")
            )
        return sections

    def plot(self) -> Any:
        """Draw the report on one page.

        Returns
        -------
        matplotlib.figure.Figure
        """
        panels: list[Any] = []
        if (posed := self._posed) is not None:
            if is_whole(posed.y):
                panels.append(RootogramDisplay.from_law(posed, self.alpha))
            panels.append(QuantileResidualDisplay.from_law(posed, self.alpha))
            panels.append(NullDistributionDisplay(self.result, self.alpha))
        return draw_panels(panels, f"{self._title()}\n{self.verdict}")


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
    method: str = "auto",
    n_bootstrap: int = 999,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> DistributionReport:
    """Say whether y has the spread, the zeros and the tails that a model claims.

    ``estimator`` and ``family`` are as in :class:`DistributionTest`, and the rest as in
    :func:`check_specification`. ``groups`` and ``sample_weight`` are refused.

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
        groups=groups, sample_weight=sample_weight, offset=offset, freq_weight=freq_weight
    )
    family = asked_family(estimator, family)
    problem, posed = pose_law(estimator, X, y, family, settings, **metadata), []

    def run(problem: Problem) -> SpecificationResult:
        posed.append(LawProblem.of(problem, settings, family))
        return posed[0].test()

    result = conclude(problem, run, "Distribution test")
    findings = law_findings(posed[0], result, alpha) if result.pvalue <= alpha else []
    mean = _test_mean(problem, settings)
    return DistributionReport(
        result, alpha, findings, mean, problem.claim.name, next(iter(posed), None)
    )


def _test_mean(problem: Problem, settings: Settings) -> SpecificationResult:
    problem = problem.at_most(_MEAN_ROWS, generator(settings.seed, "mean"))
    problem = replace(problem, moments=replace(problem.moments, subject="the mean of y"))
    if problem.sample.trials is not None:
        sample = arrange(problem.sample)
        problem = Problem(problem.estimator, sample, compute_moments(problem.estimator, sample))
    with quietly():  # its cautions have been given
        return conclude(
            problem,
            partial(of_form, partial(omnibus, settings=settings), eager=True),
            "Omnibus test",
        )
