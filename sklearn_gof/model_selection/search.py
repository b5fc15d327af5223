"""The search over specifications."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from itertools import islice
from textwrap import fill
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.metrics import check_scoring
from sklearn.model_selection import ParameterGrid
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from ..base import BaseSpecificationTest, follow_tags, forget_fit
from ..core.adapters import unfitted_copy, unwrap
from ..core.door import Needs, read_call
from ..core.fitted import check_estimator, check_outcome
from ..core.inputs import Sample, check_real, draw_seed, is_missing
from ..core.numerics import Array, run_tasks, with_progress
from ..core.performance.losses import Loss
from ..diagnosis.check import check_specification
from ..exceptions import warn
from ..papers.nonignorable import NonignorablePropensityTest
from ..report import SpecificationReport, without_rows
from ..storage import Stored
from .compare import comparison_of
from .folds import by_row, call, run_fold, scored_rows, splits_of
from .forms import Verdict, fit_candidate, missed_by_all, n_parameters, verdict_on
from .results import distinct_labels, first_errors, grid_results, label_of
from .scorer import default_test

# Where a few rows hold the loss, as in nearly separated classes, even twice the best loss can be
# within chance. So a form that loses this share more counts as clearly worse too.
_MOST_EXCESS = 0.05


def _passed_on(method: str) -> Any:
    """A method of the best estimator, as one of the search."""

    def has(search: Any) -> bool:
        return hasattr(getattr(search, "best_estimator_", search.estimator), method)

    def passed_on(self: Any, X: Any) -> Any:
        check_is_fitted(self)
        return getattr(self.best_estimator_, method)(X)

    passed_on.__name__, passed_on.__doc__ = method, f"Call ``{method}`` on the chosen model."
    return available_if(has)(passed_on)


@dataclass(eq=False, repr=False)
class SpecificationSearchCV(Stored, MetaEstimatorMixin, BaseEstimator):
    """Pick the simplest form that is not rejected, and its best penalty.

    Candidates with the same columns and link are one *form*. Each form is tested once, on all the
    rows, and is represented by its candidate of least out-of-fold loss. The search picks the
    simplest form that is not rejected and whose loss is not clearly worse than another's. If there
    is none, it picks the least loss.

    Parameters
    ----------
    estimator : estimator
        Any unfitted classifier, regressor, quantile or survival model, bare or in a pipeline.
    param_grid : dict or list of dicts
        As in ``GridSearchCV``.
    test : test, default=None
        By default :class:`OmnibusTest`, or :class:`QuantileCvMTest` for quantiles.
    cv : int, splitter or iterable of splits, default=5
        For the losses. A number gives random folds, which keep clusters and stretches of time
        whole.
    complexity : callable, default=None
        Takes a candidate's parameters and returns a sort key. By default, the number of parameters
        of the fitted model, which for a black box is infinite.
    alpha : float, default=0.05
    n_jobs : int, default=None
    random_state : int, RandomState, Generator or None, default=None
    verbose : bool or int, default=False
        True shows a progress bar at once, and -1 never. By default it appears in a terminal or a
        notebook once the work has run three seconds.

    Attributes
    ----------
    best_estimator_, best_params_, best_index_, n_splits_, refit_time_, scorer_
        As in ``GridSearchCV``.
    best_score_ : float
        Minus the out-of-fold loss, which is that of :func:`compare_models`.
    cv_results_ : dict
        As in ``GridSearchCV``, with those scores. It also has each candidate's ``form``, numbered
        from 0, and that form's ``n_parameters``, ``pvalue`` and ``verdict``. A candidate that
        could not be fitted has the form -1 and the verdict "failed", and its ``error`` says why.
    pvalue_ : float
        For the hypothesis that some candidate's form is right: the largest of their p-values. It
        allows for the search.
    confidence_set_ : list of dict
        The parameters of the candidates whose form is not rejected. It holds a right one with
        confidence 1 - alpha.
    comparison_ : ModelComparison
        Of the forms.
    report_ : SpecificationReport or None
        The check of the chosen model, or None if the rows allow none.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.pipeline import Pipeline
    >>> from sklearn.preprocessing import PolynomialFeatures
    >>> from sklearn_gof import SpecificationSearchCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 2))
    >>> y = X[:, 0] ** 2 + X[:, 1] + rng.normal(size=300)
    >>> model = Pipeline([("poly", PolynomialFeatures()), ("ridge", Ridge())])
    >>> grid = {"poly__degree": [1, 2, 3], "ridge__alpha": [1000, 1]}
    >>> SpecificationSearchCV(model, grid, random_state=0).fit(X, y).best_params_
    {'poly__degree': 2, 'ridge__alpha': 1}
    """

    estimator: Any
    param_grid: Any
    _: KW_ONLY
    test: Any = None
    cv: Any = 5
    complexity: Callable[[dict[str, Any]], Any] | None = None
    alpha: float = 0.05
    n_jobs: int | None = None
    random_state: Any = None
    verbose: bool = False

    #: The chosen model is always fitted to all the rows.
    refit = True

    predict = _passed_on("predict")
    predict_proba = _passed_on("predict_proba")
    predict_log_proba = _passed_on("predict_log_proba")
    decision_function = _passed_on("decision_function")
    score_samples = _passed_on("score_samples")
    transform = _passed_on("transform")
    inverse_transform = _passed_on("inverse_transform")

    def __sklearn_tags__(self) -> Any:
        return follow_tags(super().__sklearn_tags__(), self.estimator, multi_output=True)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "report_")

    def __getstate__(self) -> dict[str, Any]:
        """It may be deployed, so its report is written without its rows."""
        report = vars(self).get("report_")
        return super().__getstate__() | ({"report_": without_rows(report)} if report else {})

    @property
    def classes_(self) -> Array:
        """The chosen classifier's labels."""
        return self.best_estimator_.classes_

    def score(self, X: Any, y: Any, **options: Any) -> float:
        """The chosen model's own score, such as R^2 or accuracy."""
        check_is_fitted(self)
        return self.best_estimator_.score(X, y, **options)

    @with_progress
    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        freq_weight: Any = None,
        time: Any = None,
        coords: Any = None,
    ) -> "SpecificationSearchCV":
        """Run the search. The arguments are those of a test's ``fit``."""
        forget_fit(self)
        seed = draw_seed(self.random_state)
        params, models = self._candidates()
        test = self._test_for(models[0], seed)
        rows = dict(
            groups=groups,
            sample_weight=sample_weight,
            offset=offset,
            freq_weight=freq_weight,
            time=time,
            coords=coords,
        )
        given, sample = self._read(models[0], X, y, test, rows)
        loss = Loss.of(models, [f"The candidate {own}" for own in params])
        splits = splits_of(self.cv, given, sample, loss.predicts == "probabilities", seed)

        tasks: list[Any] = [(fit_candidate, model, sample, seed) for model in models]
        tasks += [(run_fold, m, sample, split, loss, seed) for m in models for split in splits]
        results = self._run(tasks, "fits")
        fits = list(islice(results, len(models)))
        folds = [list(islice(results, len(splits))) for _ in models]
        next(results, None)  # so that the workers are released
        errors = first_errors(fits, folds, params)
        scored = sample.take(scored_rows(splits))
        losses = np.array([by_row(own, splits) for own in folds])
        means = np.where(
            [e is None for e in errors], losses @ scored.unit_weights / len(scored), np.inf
        )

        keys = [fit.form or j for j, fit in enumerate(fits)]
        distinct = list(dict.fromkeys(k for k, e in zip(keys, errors, strict=True) if e is None))
        forms = np.array(
            [-1 if e else distinct.index(k) for k, e in zip(keys, errors, strict=True)]
        )
        leaders = [int(np.where(forms == k, means, np.inf).argmin()) for k in range(len(distinct))]
        rows = dict(X=X, y=y, **rows)
        verdicts = list(self._run([(verdict_on, models[j], test, rows) for j in leaders], "tests"))
        if self.test is not None and all(verdict.error for verdict in verdicts):
            raise verdicts[0].error
        sizes = [n_parameters(fits[j].fitted, sample) for j in leaders]

        names = dict.fromkeys(distinct_labels([params[j] for j in leaders]), "")
        figures = losses[leaders], scored, verdicts, loss, self.alpha, seed
        self.comparison_ = comparison_of(names, *figures)
        lines = self.comparison_.models
        least = min(line.loss for line in lines)
        near = [m.in_best_set and m.loss - least <= _MOST_EXCESS * abs(least) for m in lines]
        eligible = [k for k, m in enumerate(lines) if near[k] and m.verdict == "not rejected"]
        keys = sizes if self.complexity is None else [self.complexity(params[j]) for j in leaders]
        chosen = min(
            eligible, key=lambda k: (keys[k], lines[k].loss), default=int(means[leaders].argmin())
        )
        self._by_loss = not eligible

        best = self.best_index_ = leaders[chosen]
        self.best_estimator_, self.refit_time_ = fits[best].fitted, fits[best].seconds
        self.best_params_, self.best_score_ = params[best], -float(means[best])
        self.n_splits_, self.scorer_ = (
            len(splits),
            check_scoring(self.best_estimator_, allow_none=True),
        )
        self.multimetric_ = False
        self.pvalue_ = max(verdict.pvalue for verdict in verdicts)
        stands = [k >= 0 and verdicts[k].pvalue > self.alpha for k in forms]
        self.confidence_set_ = [own for own, kept in zip(params, stands, strict=True) if kept]
        self.cv_results_ = grid_results(params, folds, splits, sample, means) | {
            "form": forms,
            "n_parameters": np.ma.array(np.take(sizes, forms), mask=forms < 0),
            "pvalue": np.ma.array([verdicts[k].pvalue for k in forms], mask=forms < 0),
            "verdict": np.array([lines[k].verdict if k >= 0 else "failed" for k in forms]),
            "error": np.array([repr(error) if error else "" for error in errors], dtype=object),
        }
        report = self._report(models[best], sizes[chosen], verdicts[chosen], test, rows, seed)
        self._missed = []
        if self.pvalue_ <= self.alpha:
            others = [fits[j].fitted for j in leaders if j != best]
            clear = [f for f in report.findings if f.pvalue <= self.alpha] if report else []
            self._missed = [f.description for f in missed_by_all(clear, others, sample)]
            warn(self._conclusion())
        self.report_ = report
        return self

    def _candidates(self) -> tuple[list[dict[str, Any]], list[Any]]:
        check_real("alpha", self.alpha, 0, 1)
        if not (self.complexity is None or callable(self.complexity)):
            raise TypeError("complexity must be a function of a candidate's parameters, or None.")
        check_estimator(self.estimator)
        chain = unwrap(self.estimator)
        if chain.frozen or isinstance(chain.final, BaseSpecificationTest):
            raise TypeError(
                "estimator must be a model that can be fitted again. Pass the model itself, and "
                "any test as test=. For fitted models, use compare_models."
            )
        params = list(ParameterGrid(self.param_grid))
        if not params:
            raise ValueError("param_grid has no candidate. Pass a dict of lists of values.")
        copies = (unfitted_copy(self.estimator) for _ in params)
        return params, [
            m.set_params(**clone(p, safe=False)) for m, p in zip(copies, params, strict=True)
        ]

    def _test_for(self, model: Any, seed: int) -> BaseSpecificationTest:
        if self.test is None:
            return default_test(model, seed)
        if not isinstance(self.test, BaseSpecificationTest):
            raise TypeError(
                f"test must be one of our tests, such as OmnibusTest(); got {self.test!r}."
            )
        unseeded = self.test.get_params().get("random_state", 0) is None
        return clone(self.test).set_params(**{"random_state": seed} if unseeded else {})

    def _read(
        self, model: Any, X: Any, y: Any, test: Any, rows: dict[str, Any]
    ) -> tuple[Sample, Sample]:
        """The user's rows, and those whose losses are compared.

        A test of who responds takes a y with gaps. The losses are those of the other rows.
        """
        if y is None:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        needs = Needs(
            name=type(self).__name__,
            keeps_fit=False,
            several_outcomes=True,
            missing_y=isinstance(test, NonignorablePropensityTest),
        )
        _, given, sample = read_call(model, X, y, needs, getattr(test, "covariates", None), **rows)
        validate_data(self, given.X, skip_check_array=True)
        if needs.missing_y:
            sample = sample.take(np.flatnonzero(~is_missing(sample.y)))
        check_outcome(model, sample.y)
        return given, sample

    def _run(self, tasks: list[Any], label: str) -> Any:
        return run_tasks(call, tasks, len(tasks), self.n_jobs, "processes", label=label)

    def _report(
        self, model: Any, size: float, verdict: Verdict, test: Any, rows: dict[str, Any], seed: int
    ) -> SpecificationReport | None:
        if verdict.error:
            return None
        if isinstance(test, NonignorablePropensityTest):
            model = clone(test).set_params(estimator=model).fit(**rows).estimator_
        elif np.isfinite(size):  # a black box is fitted again, with some rows held out
            model = self.best_estimator_
        options: Any = dict(alpha=self.alpha, n_bootstrap=max(999, round(1 / self.alpha)))
        covariates = getattr(test, "covariates", None)
        return check_specification(
            model, **rows, **options, covariates=covariates, random_state=seed
        )

    def _conclusion(self) -> str:
        if self.pvalue_ <= self.alpha:
            missed = f" They all miss that {'; '.join(self._missed)}." * bool(self._missed)
            return (
                f"Every form is rejected (p = {self.pvalue_:.3g}), so the least loss was chosen."
                f"{missed} Widen the grid, or call report_.repair()."
            )
        if self._by_loss:
            return (
                "Each form is rejected, clearly worse than another, or could not be tested, so "
                "the least loss was chosen."
            )
        return "It is the simplest form that is not rejected and not clearly worse than another."

    def summary(self) -> str:
        """The choice and its reason, and then each form's best candidate."""
        check_is_fitted(self)
        chosen = fill(f"Chosen: {label_of(self.best_params_)}. {self._conclusion()}", 96)
        failed = np.count_nonzero(self.cv_results_["form"] < 0)
        note = f"\n{failed} candidate(s) failed; cv_results_['error'] says why." * bool(failed)
        return f"{chosen}\n\n{self.comparison_}{note}"

    def plot(self, ax: Any = None) -> Any:
        """Draw each form's loss above the best, with its interval, and return the figure."""
        check_is_fitted(self)
        return self.comparison_.plot(ax)
