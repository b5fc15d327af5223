"""A scorer and a refit rule, for the searches of scikit-learn."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import clone
from sklearn.utils.metadata_routing import MetadataRequest

from ..base import NO_EVIDENCE, BaseSpecificationTest
from ..core.adapters import HeldOut, unwrap
from ..core.inputs import check_real
from ..diagnosis.omnibus import OmnibusTest
from ..exceptions import warn
from ..papers.quantile.estimator import QuantileCvMTest
from ..storage import Stored


def default_test(estimator: Any, seed: int) -> BaseSpecificationTest:
    """The test that suits what the estimator predicts."""
    quantile = unwrap(estimator).claim.predicts == "quantiles"
    return (QuantileCvMTest if quantile else OmnibusTest)(random_state=seed)


class _SpecificationScorer(Stored):
    """A test's ``score`` of a fitted estimator on the rows that it is scored on."""

    def __init__(self, test: BaseSpecificationTest | None = None) -> None:
        self._test = test

    def __call__(
        self,
        estimator: Any = None,
        X: Any = None,
        y: Any = None,
        *,
        groups: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        freq_weight: Any = None,
        time: Any = None,
        coords: Any = None,
        test: BaseSpecificationTest | None = None,
    ) -> Any:
        """Score a fitted estimator, or, given only a test, make a scorer that uses that test.

        Use ``scoring=specification_scorer`` for :class:`OmnibusTest` with ``random_state=0``
        (:class:`QuantileCvMTest` for a quantile model), or
        ``scoring=specification_scorer(PropensityScoreTest(random_state=0))``. With metadata
        routing on, it takes ``groups``, ``time`` and the other arguments of a test's ``fit``.

        Examples
        --------
        >>> from sklearn.linear_model import LogisticRegression
        >>> from sklearn.model_selection import cross_val_score
        >>> from sklearn_gof import specification_scorer
        >>> from sklearn_gof.datasets import make_propensity_score
        >>> X, y = make_propensity_score(3, 900, random_state=0)
        >>> scores = cross_val_score(LogisticRegression(), X, y, cv=3, scoring=specification_scorer)
        >>> bool((scores < -3).all())
        True
        """
        if X is None:
            test = estimator if test is None else test
            if not (test is None or isinstance(test, BaseSpecificationTest)):
                raise TypeError(f"specification_scorer(test) takes a test object; got {test!r}.")
            return _SpecificationScorer(test)
        test = default_test(estimator, 0) if self._test is None else clone(self._test)
        test.set_params(estimator=HeldOut(estimator))  # it is given the validation fold
        metadata = dict(offset=offset, freq_weight=freq_weight, time=time, coords=coords)
        return test.fit_and_score(X, y, groups=groups, sample_weight=sample_weight, **metadata)

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for clusters, weights and offsets: a p-value that ignored them would be wrong."""
        request = MetadataRequest(owner="specification_scorer")
        for name in ("groups", "time", "coords", "sample_weight", "offset", "freq_weight"):
            request.score.add_request(param=name, alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        """Searches ask this of a scorer when metadata routing is off."""
        return True

    def __repr__(self) -> str:
        return "specification_scorer" + ("" if self._test is None else f"({self._test!r})")


specification_scorer = _SpecificationScorer()
specification_scorer.__doc__ = _SpecificationScorer.__call__.__doc__


def simplest_not_rejected(
    cv_results: Mapping[str, Any] | None = None,
    *,
    alpha: float = 0.05,
    metric: str | None = None,
    complexity: Callable[[dict[str, Any]], Any] | None = None,
    shared_rows: bool = False,
) -> Any:
    """For ``refit=``: pick the simplest candidate that the test does not reject.

    The folds' p-values are combined by Fisher's method. A fold that could not be tested is left
    out, and a candidate with no other fold cannot win. If every candidate is rejected, it warns
    and picks the least rejected. Call it with options alone to get a rule that uses them.

    Two cautions. Fisher's method needs validation folds that share no rows: with ``RepeatedKFold``
    or ``ShuffleSplit`` it rejects too often, so pass ``shared_rows=True``. And halving searches
    never call a ``refit`` callable: they keep the highest score, whatever is passed.

    Parameters
    ----------
    cv_results : dict
        Supplied by the search. Its scores must be log p-values.
    alpha : float, default=0.05
    metric : str, default=None
        Which of several metrics is the log p-value. By default, the only one, or the one whose
        name starts with "spec" or "gof".
    complexity : callable, default=None
        Takes a candidate's parameters and returns a sort key. By default, the grid's order: list
        the simplest first.
    shared_rows : bool, default=False
        Whether the validation folds overlap. The p-values are then combined as e times their
        geometric mean, which is valid under any dependence.

    Returns
    -------
    int, or a callable if ``cv_results`` is not given

    Examples
    --------
    >>> from sklearn_gof import simplest_not_rejected
    >>> results = {"params": [{"degree": 1}, {"degree": 2}, {"degree": 3}],
    ...            "split0_test_score": [-9.0, -1.0, -0.2]}
    >>> simplest_not_rejected(results)
    1
    """
    check_real("alpha", alpha, 0, 1)
    if cv_results is None:
        return partial(
            simplest_not_rejected,
            alpha=alpha,
            metric=metric,
            complexity=complexity,
            shared_rows=shared_rows,
        )
    if "n_resources" in cv_results:
        warn(
            "These results come from a halving search, whose candidates saw different numbers of "
            "rows, so their p-values cannot be compared. Use GridSearchCV."
        )
    names = [key[len("split0_test_") :] for key in cv_results if key.startswith("split0_test_")]
    if metric is not None:
        chosen = [name for name in names if name == metric]
    else:
        chosen = [name for name in names if len(names) == 1 or name.startswith(("spec", "gof"))]
    if len(chosen) != 1:
        raise ValueError(
            f"Cannot tell which of the metrics {names} is the log p-value. Use "
            "refit=simplest_not_rejected(metric=...)."
        )
    keys = [
        key for key in cv_results if re.fullmatch(rf"split\d+_test_{re.escape(chosen[0])}", key)
    ]
    scores = np.array([cv_results[key] for key in keys], dtype=float)
    if (scores > 0).any():
        raise ValueError(
            f"The metric {chosen[0]!r} has positive values, so it is not a log p-value. Search "
            "over a test, or use scoring=specification_scorer."
        )
    if np.isnan(scores).any(axis=0).all():
        raise ValueError("Every candidate failed on some fold. Use error_score='raise' to see why.")
    tested = scores != NO_EVIDENCE
    totals, counts = np.sum(scores * tested, axis=0), tested.sum(axis=0)
    if not (usable := np.isfinite(totals) & (counts > 0)).any():
        raise ValueError(
            "No fold of any candidate could be tested. Use fewer folds, or shuffled ones, or "
            "SpecificationSearchCV, which tests on all the rows."
        )
    counts = counts.clip(min=1)
    combined = (
        np.exp(1 + totals / counts) if shared_rows else stats.chi2.sf(-2 * totals, 2 * counts)
    )
    passing = np.flatnonzero(usable & (combined > alpha))
    if not passing.size:
        warn("Every candidate is rejected, so the least rejected was chosen. Widen the grid.")
        return int(np.where(usable, totals / counts, -np.inf).argmax())
    if complexity is None:
        return int(passing[0])
    return int(min(passing, key=lambda i: complexity(cv_results["params"][i])))
