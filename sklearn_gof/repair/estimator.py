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
    LinearForm,
    check_estimator,
    default_model,
    obstacle_to_repair,
    predict,
    read_model,
    split_rows,
)
from ..core.inputs import (
    Positions,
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
from ..diagnosis.check import make_report, report_settings
from ..diagnosis.clear import for_selection
from ..diagnosis.dependent_rows import Examined, examine, suspect
from ..diagnosis.diagnosis import Diagnosis
from ..exceptions import quietly, warn
from ..models import LeastSquares, LinkModel
from ..report import Finding, SpecificationReport, without_rows
from ..report.words import percent
from .account import LAZY, Account
from .allowed import Allowed, usual_link_option
from .choice import Choice, choose
from .coefficients import Table
from .finishing import finish
from .monotone import check_kept
from .sql import write_sql

_LEAST_HELD_OUT = 10
_STORED_BEFORE = "This repair was stored before it had such a table. Fit it again."


@dataclass(eq=False, repr=False)
class SpecificationRepair(EstimatorWrapper, MetaEstimatorMixin, BaseEstimator):
    """Add to a linear model the terms that it lacks.

    A term is a log or another simple transformation, a spline of a fixed shape, a step, a cycle, an
    indicator for a missing or common value, a product, a surface, or an effect for each level. If
    they lose to the model on held-out folds, none is added.

    Parameters
    ----------
    estimator : estimator, default=None
        Any model of one outcome that has a fixed form, bare or in a Pipeline. It is cloned and
        fitted. A statsmodels, pyfixest or linearmodels result is repaired on its own rows. By
        default, an unpenalised logit or least squares.
    terms : {"clear", "all"}, default="clear"
        "clear" adds the few terms that a person can read, and refits the model in its own library.
        "all" predicts with every curve and pair, each shrunken as far as the data ask.
    max_terms : int, default=12
        The most clear terms.
    link : {"keep", "auto"}, default="keep"
        Whether the link may change. Predictions stay in the units of y.
    monotone : dict, default=None
        Maps columns to 1 if their whole effect must rise, or -1 if it must fall. They enter no
        product.
    max_order : int, default=3
        The most columns in one term. Values above 3 act as 3.
    keep : list of names or positions, default=None
        Columns that no new term may touch, so that their coefficients keep their meaning. The link
        is then kept too.
    alpha : float, default=0.05
        The level of the findings, of ``report_``, and of the tables' intervals.
    test_size : float or None, default=0.25
        The share of the rows that is kept from the selection, for ``report_``.
    covariates : list of names or positions, default=None
        The columns that terms may be made of. By default, those that the model uses, less any date
        or time.
    random_state : int, RandomState, Generator or None, default=None
        For the draws behind the p-values. The terms and the held-out rows do not depend on it.
    n_jobs : int, default=None
    verbose : bool or int, default=False
        True shows a progress bar at once and prints the terms, and -1 never.
        By default it appears in a terminal or a notebook after three seconds.

    Attributes
    ----------
    estimator_ : Pipeline or result
        :class:`RepairedColumns` and then the model, fitted to every row; or, for the clear terms of
        a result, one of the same library.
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
    remaining_gain_ : float or None
        The share of the repair's loss that ``terms="all"`` would remove, on held-out folds. It is
        None for a model that predicts only for its own rows.
    formula_ : str or None
        The same model for statsmodels. It needs NumPy as ``np``.
    no_formula_ : str or None
        Why there is none.
    report_ : SpecificationReport or None
        The check of the repaired form on the rows that the selection never saw.
    holdout_indices_ : ndarray or None
        Those rows.

    Notes
    -----
    What ``predict`` does not need is worked out when it is first read, or the repair is pickled.
    Until then the repair keeps a copy of its rows.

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
    terms: str = "clear"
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
        # A fitted repair follows its last step, since a stored result can no longer be read.
        is_pipeline = isinstance(vars(self).get("_predictor"), Pipeline)
        is_result = not hasattr(self.estimator, "__sklearn_tags__")
        model = self._predictor[-1] if is_pipeline and is_result else self._unfitted()
        tags = follow_tags(super().__sklearn_tags__(), model)
        if self.estimator is None and not hasattr(self, "estimator_"):  # it may yet be a logit
            tags.classifier_tags = ClassifierTags()
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "report_")

    def __getattr__(self, name: str) -> Any:
        if name in LAZY and "_account" in vars(self):
            return getattr(self._account, name)
        raise AttributeError(f"This SpecificationRepair has no attribute {name!r}.")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(LAZY if "_account" in vars(self) else ())]

    def __getstate__(self) -> dict[str, Any]:
        """This is the object that is deployed, so it is written without its rows."""
        state = super().__getstate__()
        if state.pop("_account", None) is not None:
            state |= {name: getattr(self, name) for name in LAZY} | self._account.without_rows()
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
        examined = examine(start, for_selection(settings))
        suspected = None
        if examined.may_look and examined.diagnosis.has_residuals:
            # Clusters that terms may use get their effects as any other term does.
            has_barred = bool(Allowed.of(examined.diagnosis.model, self).barred)
            with quietly():  # it is our reading of the rows, and not the user's
                suspected = suspect(examined.diagnosis, self.alpha, seeks_clusters=has_barred)
        dependent = suspected and suspected.allowed.model.sample
        return self._repair(examined.diagnosis, settings, None, dependent)

    @classmethod
    def from_check(
        cls,
        diagnosis: Diagnosis,
        dependent: Sample | None,
        findings: list[Finding],
        alpha: float,
        options: dict[str, Any],
    ) -> "SpecificationRepair":
        # What ``report.repair`` calls.
        model, checked = diagnosis.model, diagnosis.settings
        _check_repairable(model)
        defaults = dict(
            link=usual_link_option(model),
            test_size=None,
            alpha=alpha,
            random_state=checked.seed,
            n_jobs=checked.n_jobs,
        )
        repair = cls(_thawed(model.estimator), **{**defaults, **options})
        settings = repair._begin()
        if repair.covariates is None:
            settings = replace(settings, covariates=checked.covariates)
        findings = [finding for finding in findings if finding.pvalue <= alpha]
        diagnosis = Diagnosis(model, for_selection(settings))
        return repair._repair(diagnosis, settings, findings, dependent)

    def _begin(self) -> Settings:
        forget_fit(self)
        for name in (*LAZY, "_account", "_bounds", "_obstacle_to_check"):
            self.__dict__.pop(name, None)
        check_choice("terms", self.terms, ("clear", "all"))
        check_integer("max_terms", self.max_terms, 0)
        check_integer("max_order", self.max_order, 1)
        check_real("alpha", self.alpha, 0, 1)
        check_choice("link", self.link, ("keep", "auto"))
        if self.test_size is not None:
            check_real("test_size, if not None,", self.test_size, 0, 1)
        options = dict(
            n_jobs=self.n_jobs,
            n_bootstrap=max(999, round(1 / self.alpha)),
        )
        return report_settings(self.alpha, None, self.random_state, **options)

    @with_progress
    def _repair(
        self,
        diagnosis: Diagnosis,
        settings: Settings,
        findings: list[Finding] | None,
        dependent: Sample | None,
    ) -> "SpecificationRepair":
        """``findings`` are those of a report on all these rows, if there is one. ``dependent`` is
        the sample with any dependence declared that was found in it.
        """
        allowed = Allowed.of(diagnosis.model, self)
        if dependent is not None and not allowed.has_effects_for(dependent):
            diagnosis = Diagnosis(replace(diagnosis.model, sample=dependent), diagnosis.settings)
        start, sample = diagnosis.model, diagnosis.model.sample
        validate_data(self, sample.X, skip_check_array=True)
        training, held = self._split(sample, start.claim.predicts == "probabilities")
        is_whole = self.terms == "all"
        if is_whole and unwrap(start.estimator).adapter.knows_own_rows_only:
            raise ValueError(
                f"This {start.claim.name} predicts only for the rows that it was fitted to, so "
                "terms='all' could predict for no others. Use terms='clear'."
            )

        def choice_on(rows: Sample) -> Choice:
            some = diagnosis
            if rows is not sample:
                some = Diagnosis(read_model(start.estimator, rows), diagnosis.settings)
            return choose(some, allowed, self.max_terms, is_whole)

        # The whole fit is not refitted as clear terms are, so it is made again from all the rows.
        choice = choice_on(sample if is_whole else training)
        choice, plan, repaired, shortfall = finish(start, diagnosis.settings, choice)
        check_kept(repaired, start, allowed.kept_signs)
        self._account = Account(
            start, settings, choice, plan, repaired, findings, self.alpha, self.max_terms, shortfall
        )
        self.terms_, self.penalty_ = list(plan.terms), plan.penalty
        self.estimator_, self._predictor = repaired[:2]
        self.link_ = plan.link or getattr(getattr(start.form, "link", None), "name", None)
        self._fitted_on = sample.fingerprint() if plan.terms or plan.link else None
        self.holdout_indices_, self._has_offset = held and held.positions, sample.offset is not None
        self.report_ = None
        if held is not None and is_whole:
            unseen = choice_on(training)
            predictor = finish(unseen.start, diagnosis.settings, unseen).repaired.predictor
            self.report_ = self._check(_on_its_index(read_model(predictor, held)), settings)
        elif held is not None:
            self.report_ = self._check(self._on_held_rows(held), settings)
        if self.verbose > 0:
            print(self.summary())
        return self

    def _on_held_rows(self, held: Sample) -> FittedModel:
        if unwrap(self.predictor).adapter.knows_own_rows_only:  # with more lags it may start later
            rows = read_check(self.predictor, None, None, None).sample
            key = "time" if rows.time is not None else "positions"
            held = rows.take(np.flatnonzero(np.isin(getattr(rows, key), getattr(held, key))))
        return read_model(self.predictor, held)

    def _check(self, model: FittedModel, settings: Settings) -> SpecificationReport:
        if self.covariates is not None:
            positions = column_positions(model.sample.columns, self.covariates, "covariates")
            in_X = Positions(j for j in positions if j < model.sample.X.shape[1])
            settings = replace(settings, covariates=in_X or None)
        return make_report(Examined(Diagnosis(model, settings)), self.alpha)

    def summary(self) -> str:
        """Each step with the loss after it, any finding that was left out with the reason, and how
        much more ``terms="all"`` would gain.
        """
        check_is_fitted(self)
        lines = [f"{loss:12.5g}  {f'+ {step}' if step else 'start'}" for step, loss in self.path_]
        return "\n".join(lines + [fill(remark, 96) for remark in self.remarks()])

    def remarks(self) -> list[str]:
        """What was left out and why, and what the terms change in the meaning of the model."""
        lines = [f"Left out: {what}; {why}." for what, why in self.left_out_.items()] + self._notes
        if self.terms == "clear" and self.remaining_gain_ is not None:
            gain = f"remove {percent(self.remaining_gain_)} of this loss"
            lines.append(
                f"terms='all' would {gain if self.remaining_gain_ else 'gain nothing'} "
                "on held-out rows."
            )
        return lines

    def coefficient_table(self) -> Table | None:
        """``coefficients()`` by column, which needs no pandas."""
        check_is_fitted(self)
        return self._coefficients

    def tables(self) -> tuple[Table | None, Table | None]:
        """``rating_table()`` and ``coefficients()`` by column, or None where there is none."""
        check_is_fitted(self)
        return self._rating if isinstance(self._rating, dict) else None, self._coefficients

    def coefficients(self) -> Any:
        """The coefficients, in the raw units of the columns.

        The intervals take the terms as given, so those of the added ones are too narrow. With
        ``terms="all"`` there are none; ``rating_table`` has intervals for both sizes.

        Returns
        -------
        pandas.DataFrame
            Indexed by term, with the ``estimate``, the ends ``low`` and ``high`` of its interval,
            the ``n_rows`` in which its column is not zero, the ``reference`` that a level is
            compared with, and an ``odds_ratio``, ``rate_ratio`` or ``hazard_ratio`` where the link
            gives one.
        """
        import pandas

        table = self.coefficient_table()
        if table is None:
            raise ValueError(_STORED_BEFORE)
        return pandas.DataFrame(table).set_index("term")

    def rating_table(self) -> Any:
        """Each column's whole effect, the model's own part included, on the scale of the link.

        The first row is the index of a reference row, which has each number's median and each
        category's commonest level. The others are changes from it, and add up.

        Returns
        -------
        pandas.DataFrame
            With the ``column``, its ``value``, the ``effect``, the ends ``low`` and ``high`` of its
            interval, the ``n_rows`` that are nearest to that value, and the column's ``reference``
            value. A pair has ``column_2``, ``value_2`` and ``reference_2``, and holds what the two
            columns add to their own effects; a triple has a third of each. There is also an
            ``odds_ratio``, ``rate_ratio`` or ``hazard_ratio`` where the link gives one.
        """
        import pandas

        check_is_fitted(self)
        if not isinstance(self._rating, dict):
            raise ValueError(self._rating or _STORED_BEFORE)
        return pandas.DataFrame(self._rating)

    def to_sql(self, dialect: str | None = None) -> str:
        """One SQL expression in the raw columns that equals ``predict``, or the probability of the
        second class.

        It is NULL where the model would refuse a row. A step or a link that cannot be written
        exactly is refused by its name.

        Parameters
        ----------
        dialect : {"duckdb", "postgresql", "sqlite"}, default=None
            Needed only for a column of dates, which each database reads in its own way.

        Returns
        -------
        str
        """
        check_is_fitted(self)
        if self._schema is None:
            raise ValueError(_STORED_BEFORE.replace("had such a table", "could be written as SQL"))
        return write_sql(self.predictor, self.terms_, self._schema, dialect)

    @property
    def obstacle_to_check(self) -> str:
        """Why it cannot be checked on new rows, if it cannot."""
        return vars(self).get("_obstacle_to_check", "")

    def chose_terms_on(self, sample: Sample) -> bool:
        """Whether the terms were picked to fit these very rows."""
        return self._fitted_on == sample.fingerprint()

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
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        if offset is None:
            predictor, table = self.predictor, as_table(X)  # the predictor checks its columns
            if type(predictor) is Pipeline:  # its own checks would cost more than one row does
                (_, columns), (_, predictor) = predictor.steps
                table = columns.transform(X)
            values = getattr(predictor, method)(table)
            bounds = vars(self).get("_bounds")  # of a repair that was stored in formats 1 to 4
            return bounds.apply(values, as_table(X)) if bounds else values
        X = as_table(X)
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


def _on_its_index(model: FittedModel) -> FittedModel:
    """The model with its index as its only column, since its many terms are not to be refitted."""
    form = model.form
    assert isinstance(form, LinearForm)
    offset = 0.0 if model.sample.offset is None else model.sample.offset[:, None]
    return replace(model, form=form.at(form.index - offset, form.index))


def _thawed(model: Any) -> Any:
    return model.estimator if isinstance(model, FrozenEstimator) else model


def _check_repairable(model: FittedModel) -> None:
    if obstacle := obstacle_to_repair(model):
        raise ValueError(obstacle)
