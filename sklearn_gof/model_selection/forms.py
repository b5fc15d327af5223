"""Which candidates share a form, how large it is, and the verdict on it."""

from time import perf_counter
from typing import Any, NamedTuple

import joblib
import numpy as np
from sklearn.base import clone

from ..base import BaseSpecificationTest
from ..core.adapters import unwrap
from ..core.fitted import LinearForm, fit_estimator, is_too_costly, predict
from ..core.inputs import Sample
from ..core.numerics import dense, orthonormalizer
from ..core.terms import Term
from ..exceptions import quietly
from ..models import Whitening
from ..report import Finding


class GridPoint(NamedTuple):
    """A fit to all the rows, or what went wrong. Those with one ``form`` differ only in how their
    coefficients were estimated; it is None where that cannot be known.
    """

    fitted: Any
    form: str | None = None
    seconds: float = 0.0
    error: Exception | None = None


def fit_candidate(estimator: Any, sample: Sample, seed: int) -> GridPoint:
    """A linear form is known by its columns, its link and its scale of y, whatever its options."""
    start = perf_counter()
    try:
        fitted = fit_estimator(estimator, sample, seed)
        seconds, form = perf_counter() - start, predict(fitted, sample.X, sample.offset).form
    except Exception as error:  # the user's estimator may raise anything
        return GridPoint(None, error=error)
    if not isinstance(form, LinearForm):
        return GridPoint(fitted, None, seconds)
    chain = unwrap(fitted)
    target = chain.transform_target(sample.y * 1.0) if chain.target_steps else None
    aim = chain.claim.subject, chain.claim.working_family.power, target
    return GridPoint(
        fitted, joblib.hash((form.design, form.intercept, form.link.name, aim)), seconds
    )


def n_parameters(fitted: Any, sample: Sample) -> float:
    """The rank of the scores. A black box has no fixed number, and counts as infinite."""
    scores = predict(fitted, sample.X, sample.offset).form.scores
    if not (width := scores[0].shape[1]):
        return np.inf
    if is_too_costly(len(sample), width, len(scores)):
        return width
    return orthonormalizer((own[:] for own in scores), width).shape[1]


class Verdict(NamedTuple):
    """A test's p-value, and whether the rows left anything to test."""

    pvalue: float = 1.0
    is_tested: bool = False
    error: Exception | None = None

    def words(self, alpha: float) -> str:
        """For a table."""
        if not self.is_tested:
            return "not tested"
        return "rejected" if self.pvalue <= alpha else "not rejected"


def verdict_on(estimator: Any, test: BaseSpecificationTest, rows: dict[str, Any]) -> Verdict:
    """On all the rows, or, for a black box that is not yet fitted, on some that it has not seen."""
    try:
        with quietly():  # those about the chosen model are given by its report
            result = clone(test).set_params(estimator=estimator).fit(**rows).result_
    except ValueError as error:
        return Verdict(error=error)
    return Verdict(result.pvalue, result.is_tested)


def missed_by_all(findings: list[Finding], forms: list[Any], sample: Sample) -> list[Finding]:
    """The findings of one form whose terms lie in the span of none of these fitted forms."""

    def holds(fitted: Any, term: Any) -> bool:
        form = predict(fitted, sample.X, sample.offset).form
        own = isinstance(term, Term) and all(f.feature.position is not None for f in term.factors)
        if not isinstance(form, LinearForm) or is_too_costly(*form.design.shape):
            return False
        if not own or term.last_position >= sample.X.shape[1]:
            return getattr(term, "link", None) == form.link.name
        basis = Whitening(dense(form.design), np.ones(len(sample)), True).basis
        columns = term.matrix(sample.X)
        left = columns - basis @ (basis.T @ columns) / len(sample)
        return bool((left.var(axis=0) < 1e-3 * columns.var(axis=0)).all())

    return [each for each in findings if not any(holds(form, each.step) for form in forms)]
