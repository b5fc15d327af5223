"""The meta-estimator."""

from dataclasses import KW_ONLY, dataclass, replace
from textwrap import fill
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.metrics import accuracy_score, d2_tweedie_score, r2_score
from sklearn.pipeline import Pipeline
from sklearn.utils import ClassifierTags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from ..base import follow_tags, forget_fit, has_method
from ..core.adapters import EstimatorWrapper, as_estimator, unfitted_copy, unwrap
from ..core.door import open_model, read_check
from ..core.fitted import (
    FittedModel,
    check_estimator,
    default_model,
    obstacle_to_repair,
    predict,
    read_model,
    repairable_width,
    split_rows,
)
from ..core.inputs import (
    Sample,
    as_table,
    check_choice,
    check_integer,
    check_real,
    column_positions,
    read_offset,
)
from ..core.numerics import Array, with_progress
from ..core.settings import Settings
from ..core.terms import NewLink
from ..diagnosis.check import make_report, report_settings
from ..diagnosis.dependent_rows import Examined, examine
from ..diagnosis.diagnosis import Diagnosis
from ..diagnosis.findings import clear_findings
from ..diagnosis.path import Path, Step
from ..diagnosis.reference import Scope
from ..exceptions import warn
from ..models import LeastSquares, LinkModel
from ..report import Finding, SpecificationReport, without_rows
from .coefficients import with_ratios
from .describe import formula_and_coefficients, notes
from .fitting import Bounds, Plan, fit_as_promised, fit_monotone
from .monotone import read_monotone
from .penalty import added_penalty
from .selection import RepairStep, take_steps

_LEAST_HELD_OUT = 10


@dataclass(eq=False, repr=False)
class SpecificationRepair(EstimatorWrapper, MetaEstimatorMixin, BaseEstimator):
    """Add to a linear model the few named terms that the data clearly call for.

    They come from one penalised fit of the model plus curves, pairs and labels. A term is a log or
    another simple transformation, a spline of a fixed shape, a step, a cycle, an indicator for a
    missing or common value, a product, an effect for each level, or a column that was left out.

    Parameters
    ----------
    estimator : estimator, default=None
        Any model of one outcome that has a fixed form, bare or in a Pipeline. It is cloned and
        fitted. A statsmodels, pyfixest or linearmodels result is repaired on its own rows. By
        default, an unpenalised logit or least squares.
    max_terms : int, default=12
    link : {"keep", "auto"}, default="keep"
        Whether the link may change. Predictions stay in the units of y.
    monotone : dict, default=None
        Maps columns to 1 if their whole effect must rise, or -1 if it must fall. They enter no
        product.
    max_order : int, default=3
        How many columns a term may join. None joins more than three.
    keep : list of names or positions, default=None
        Columns that no new term may touch, so that their coefficients keep their meaning.
    alpha : float, default=0.05
        The level of the findings, of ``report_``, and of the coefficients' intervals.
    test_size : float or None, default=0.25
        The share of the rows that is kept from the selection, for ``report_``.
    covariates : list of names or positions, default=None
        The columns that terms may be made of. By default, all.
    random_state : int, RandomState, Generator or None, default=None
        For the draws behind the p-values. The terms and the held-out rows do not depend on it.
    n_jobs : int, default=None
    verbose : bool or int, default=False
        True shows a progress bar at once and prints the terms, and -1 never.
        By default it appears in a terminal or a notebook after three seconds.

    Attributes
    ----------
    estimator_ : Pipeline or result
        :class:`RepairedColumns` and then the model, fitted to every row; or, for a result, one of
        the same library.
    terms_ : list
        Each has a ``name``, the ``features`` that it is made of, and its ``formula``.
    link_ : str or None
        The name of the link, such as "log", if the model has one.
    penalty_ : float
        The ridge penalty that was added, in rows. Most often it is zero.
    path_ : list of RepairStep
        The start, and then each step, with the loss.
    left_out_ : dict
        For each finding that was not taken, the reason.
    formula_ : str or None
        The same model for statsmodels. It needs NumPy as ``np``.
    no_formula_ : str or None
        Why there is none.
    report_ : SpecificationReport or None
        The check of the repaired form on the rows that the selection never saw.
    holdout_indices_ : ndarray or None
        Those rows.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_gof import SpecificationRepair
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0.1, 5, (1000, 3))
    >>> y = np.log(X[:, 0]) + X[:, 1] * X[:, 2] + rng.normal(0, 0.3, 1000)
    >>> SpecificationRepair(random_state=0).fit(X, y).terms_
    [x1 * x2, log(x0)]
    """

    estimator: Any = None
    _: KW_ONLY
    max_terms: int = 12
    link: str = "keep"
    monotone: Any = None
    max_order: int = 3
    keep: Any = None
    alpha: float = 0.05
    test_size: float | None = 0.25
    covariates: Any = None
    random_state: Any = None
    n_jobs: int | None = None
    verbose: bool = False

    def _unfitted(self) -> Any:
        model = _thawed(self.estimator)
        return default_model(False, None) if model is None else as_estimator(model)

    def __sklearn_tags__(self) -> Any:
        model = (
            self.estimator_[-1]
            if hasattr(self, "estimator_") and self.estimator is None
            else self._unfitted()
        )
        tags = follow_tags(super().__sklearn_tags__(), model)
        if self.estimator is None and not hasattr(self, "estimator_"):  # it may yet be a logit
            tags.classifier_tags = ClassifierTags()
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "report_")

    def __getstate__(self) -> dict[str, Any]:
        """This is the object that is deployed, so its report is written without its rows."""
        state = super().__getstate__()
        if state.get("report_") is not None:
            state["report_"] = without_rows(state["report_"])
        return state

    @property
    def predictor(self) -> Any:
        """The fitted estimator that takes the user's table."""
        return self._predictor

    @with_progress
    def fit(
        self,
        X: Any = None,
        y: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        freq_weight: Any = None,
        time: Any = None,
        coords: Any = None,
    ) -> "SpecificationRepair":
        """Select the terms and fit the model. The arguments are those of a test's ``fit``."""
        settings = self._begin()
        model = None if self.estimator is None else self._unfitted()
        if y is None and not unwrap(model).adapter.refits_itself:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        if model is not None:
            check_estimator(model)
            model = unfitted_copy(model)
        metadata = dict(
            groups=groups,
            sample_weight=sample_weight,
            offset=offset,
            freq_weight=freq_weight,
            time=time,
            coords=coords,
        )
        start = open_model(model, X, y, settings, several=False, **metadata)
        _check_repairable(start)
        return self._repair(examine(start, settings).diagnosis, None)

    @classmethod
    def from_check(
        cls, diagnosis: Diagnosis, findings: list[Finding], alpha: float, options: dict[str, Any]
    ) -> "SpecificationRepair":
        # What ``report.repair`` calls. Options that change the search make it start afresh.
        model, own = diagnosis.model, diagnosis.settings
        _check_repairable(model)
        defaults = dict(
            link="auto",
            test_size=None,
            alpha=alpha,
            covariates=own.covariates,
            random_state=own.seed,
            n_jobs=own.n_jobs,
        )
        repair = cls(_thawed(model.estimator), **{**defaults, **options})
        settings = repair._begin()
        if {"alpha", "covariates", "random_state"} & set(options):
            return repair._repair(Diagnosis(model, settings), None)
        return repair._repair(diagnosis, findings)

    def _begin(self) -> Settings:
        forget_fit(self)
        check_integer("max_terms", self.max_terms, 0)
        check_integer("max_order", self.max_order, 1)
        check_real("alpha", self.alpha, 0, 1)
        check_choice("link", self.link, ("keep", "auto"))
        if self.test_size is not None:
            check_real("test_size, if not None,", self.test_size, 0, 1)
        options = dict(
            covariates=self.covariates,
            n_jobs=self.n_jobs,
            n_bootstrap=max(999, round(1 / self.alpha)),
        )
        return report_settings(self.alpha, None, self.random_state, **options)

    @with_progress
    def _repair(
        self, diagnosis: Diagnosis, findings: list[Finding] | None
    ) -> "SpecificationRepair":
        """``findings`` are those of a report on all these rows, if there is one."""
        start, settings = diagnosis.model, diagnosis.settings
        chain, sample = unwrap(start.estimator), start.sample
        validate_data(self, sample.X, skip_check_array=True)
        training, held = self._split(sample, chain.claim.predicts == "probabilities")
        if held is not None:
            diagnosis, findings = Diagnosis(read_model(start.estimator, training), settings), None
        signs, adapter = read_monotone(self.monotone, start), chain.adapter
        kept = column_positions(sample.X, () if self.keep is None else self.keep, "keep")
        limits = repairable_width(start), frozenset(kept), frozenset(signs), min(self.max_order, 3)
        may_link = self.link == "auto" and (adapter.changes_link or not adapter.refits_itself)
        path, self.left_out_ = take_steps(
            diagnosis,
            clear_findings(diagnosis, self.alpha) if findings is None else findings,
            Scope(*limits, self.max_terms),
            may_link,
        )
        link = next((each.step.link for each in path.taken if isinstance(each.step, NewLink)), None)
        plan = Plan(tuple(path.terms), link, is_monotone=bool(signs))
        is_ours = not adapter.refits_itself and (link or not chain.claim.penalised)
        if is_ours and (path.taken or chain.claim.predicts == "probabilities"):
            plan = plan._replace(penalty=added_penalty(path.model))
        repaired, plan = fit_as_promised(start, plan, path.model)
        repaired, final = fit_monotone(start, plan, repaired, signs)
        if final.terms != plan.terms:
            path = Path(diagnosis.best, settings)
            steps: list[Step] = [NewLink(link)] if link else []
            for step in (*steps, *final.terms):
                path.take(step)
        self.path_ = [RepairStep(None, path.first_loss), *(RepairStep(*t[:2]) for t in path.taken)]
        self.terms_, self.penalty_, self._notes = (
            list(final.terms),
            plan.penalty,
            notes(start, final),
        )
        self.estimator_, self._predictor = repaired[:2]
        self.link_ = link or getattr(getattr(start.form, "link", None), "name", None)
        self.formula_, self.no_formula_, table = formula_and_coefficients(
            start, repaired, final, self.alpha
        )
        self._coefficients = with_ratios(table, self.link_, start.claim.is_censored)
        self._fitted_on = sample.fingerprint() if self.path_[1:] else None
        self._bounds = Bounds.of(start, not signs) if self.path_[1:] else None
        self.holdout_indices_, self._has_offset = held and held.positions, sample.offset is not None
        self.report_ = held and self._check(held, settings)
        if self.verbose > 0:
            print(self.summary())
        return self

    def _check(self, held: Sample, settings: Settings) -> SpecificationReport:
        adapter = unwrap(self.predictor).adapter
        if adapter.knows_own_rows_only:  # with more lags it may start later
            rows = read_check(self.predictor, None, None, None).sample
            key = "time" if rows.time is not None else "positions"
            held = rows.take(np.flatnonzero(np.isin(getattr(rows, key), getattr(held, key))))
        return make_report(
            Examined(Diagnosis(read_model(self.predictor, held), settings)), self.alpha
        )

    def summary(self) -> str:
        """Each step with the loss after it, and any finding that was left out, with the reason."""
        check_is_fitted(self)
        lines = [f"{loss:12.5g}  {f'+ {step}' if step else 'start'}" for step, loss in self.path_]
        return "\n".join(lines + [fill(remark, 96) for remark in self.remarks()])

    def remarks(self) -> list[str]:
        """What was left out and why, and what the terms change in the meaning of the model."""
        return [f"Left out: {what}; {why}." for what, why in self.left_out_.items()] + self._notes

    def coefficient_table(self) -> dict[str, list[Any]] | None:
        """``coefficients()`` by column, which needs no pandas."""
        check_is_fitted(self)
        return self._coefficients

    def coefficients(self) -> Any:
        """The coefficients, in the raw units of the columns.

        The intervals take the terms as given, so those of the added ones are too narrow.

        Returns
        -------
        pandas.DataFrame
            Indexed by term, with the ``estimate``, the ends ``low`` and ``high`` of its interval,
            the ``n_rows`` in which its column is not zero, and an ``odds_ratio``, ``rate_ratio`` or
            ``hazard_ratio`` where the link gives one.
        """
        import pandas

        if (table := self.coefficient_table()) is None:
            raise ValueError("This repair was stored before it had such a table. Fit it again.")
        return pandas.DataFrame(table).set_index("term")

    def chose_terms_on(self, sample: Sample) -> bool:
        """Whether the terms were picked to fit these very rows."""
        return self._fitted_on == sample.fingerprint()

    def bounded(self, model: FittedModel) -> FittedModel:
        """Its form on some rows, with the predictions held in the range that ``predict`` keeps."""
        if not self._bounds or model.claim.scale or model.sample.offset is not None:
            return model
        fitted = self._bounds.apply(model.fitted[0], model.sample.X)[None]
        return replace(model, fitted=fitted, residuals=model.target - fitted)

    def _split(self, sample: Sample, classes: bool) -> tuple[Sample, Sample | None]:
        if self.test_size is None:
            return sample, None
        if min(self.test_size, 1 - self.test_size) * sample.size < _LEAST_HELD_OUT:
            warn(
                f"{sample.size} rows are too few to hold some out, so report_ is None. Pass "
                f"test_size=None."
            )
            return sample, None
        return split_rows(sample, self.test_size, classes, 0)

    def _predict(self, method: str, X: Any, offset: Any) -> Array:
        check_is_fitted(self)
        X = as_table(X)  # the predictor checks its columns
        if offset is None:
            values, bounds = getattr(self.predictor, method)(X), self._bounds
            return bounds.apply(values, X) if bounds else values
        values = predict(self.predictor, X, read_offset(offset, X.shape[0])).fitted.T
        if unwrap(self.predictor).claim.predicts != "probabilities":
            return values[:, 0] if values.shape[1] == 1 else values
        values = np.hstack([1 - values, values])
        classes = unwrap(self.predictor).adapter.classes
        return values if method == "predict_proba" else classes[values.argmax(axis=1)]

    def predict(self, X: Any, *, offset: Any = None) -> Array:
        """The repaired model's predictions. With no ``offset``, those at an offset of zero."""
        return self._predict("predict", X, offset)

    @available_if(has_method("predict_proba"))
    def predict_proba(self, X: Any, *, offset: Any = None) -> Array:
        """The repaired model's probabilities."""
        return self._predict("predict_proba", X, offset)

    @available_if(has_method("predict_log_proba"))
    def predict_log_proba(self, X: Any, *, offset: Any = None) -> Array:
        """The logs of the repaired model's probabilities."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X, offset=offset))

    @available_if(has_method("decision_function"))
    def decision_function(self, X: Any) -> Array:
        """The repaired model's linear index, such as its log odds."""
        check_is_fitted(self)
        return self.predictor.decision_function(as_table(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The model's own score, such as R^2 or accuracy.

        With an ``offset`` it is the accuracy, or the share of the deviance that is explained.
        """
        predictions = self.predict(X, offset=offset)
        if offset is not None and is_classifier(self):
            return float(accuracy_score(y, predictions, sample_weight=sample_weight))
        if offset is not None:
            power = unwrap(self.predictor).claim.working_family.power
            return float(d2_tweedie_score(y, predictions, sample_weight=sample_weight, power=power))
        if self._has_offset:
            raise ValueError("The model was fitted with an offset. Pass it to score too.")
        if hasattr(self.estimator_, "stratum_of"):
            return float(self.predictor.score(X, y, sample_weight=sample_weight))
        final = self.estimator_[-1] if isinstance(self.estimator_, Pipeline) else None
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        if hasattr(final, "score") and not isinstance(
            final, LinkModel | LinearRegression | LeastSquares
        ):
            return float(final.score(self.estimator_[0].transform(X), y, **weights))  # type: ignore[union-attr]
        metric = accuracy_score if is_classifier(self) else r2_score
        return float(metric(y, predictions, sample_weight=sample_weight))

    @property
    def classes_(self) -> Array:
        """The fitted classifier's labels."""
        return self.predictor.classes_


def _thawed(model: Any) -> Any:
    return model.estimator if isinstance(model, FrozenEstimator) else model


def _check_repairable(model: FittedModel) -> None:
    if obstacle := obstacle_to_repair(model):
        raise ValueError(obstacle)
