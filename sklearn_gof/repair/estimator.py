"""The meta-estimator."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import accuracy_score, d2_tweedie_score
from sklearn.pipeline import Pipeline
from sklearn.utils import ClassifierTags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from ..adapters import Chain, EstimatorWrapper, as_estimator, train, unwrap
from ..base import follow_tags, forget_fit, has_method
from ..checks import make_report, report_settings
from ..exceptions import warn
from ..fitted import check_estimator, default_model, open_model, predict, read_model, split_rows
from ..inputs import (
    Sample,
    TableEncoder,
    as_table,
    check_integer,
    check_real,
    is_numeric,
    read_offset,
    take_rows,
)
from ..models import with_ones
from ..numerics import Array, dense, orthonormalizer
from ..search import Diagnosis, Examined, examine
from ..settings import Settings
from ..terms import Term
from .columns import RepairedColumns
from .formula import write_formula
from .selection import select_terms

_LEAST_HELD_OUT = 10
# Up to this many columns a second-order solver is affordable.
_NEWTON_COLUMNS = 1000


@dataclass(eq=False, repr=False)
class SpecificationRepair(EstimatorWrapper, MetaEstimatorMixin, BaseEstimator):
    """Add a few named terms to a linear model, until the data warrant no more.

    Nothing is added unless the model is rejected. A term is a log or another simple transformation,
    a spline, a step, an indicator for a missing or common value, a product, a curve times a
    column, or a column that was left out.

    Parameters
    ----------
    estimator : estimator, default=None
        A linear, generalised linear, multinomial or linear quantile model, bare or in a Pipeline.
        It is cloned and fitted. By default, an unpenalised logit or least squares.
    max_terms : int, default=12
    alpha : float, default=0.05
        The level at which the model must be rejected, and that of ``report_``.
    test_size : float or None, default=0.25
        The share of the rows that is kept from the selection, for ``report_``.
    covariates : list of names or positions, default=None
        The columns that terms may be made of. By default, all.
    random_state : int, RandomState, Generator or None, default=None
    n_jobs : int, default=None
    verbose : bool, default=False
        Print the terms.

    Attributes
    ----------
    estimator_ : Pipeline
        :class:`RepairedColumns` and then the model, fitted to every row.
    terms_ : list
        Each has a ``name``, the ``features`` that it is made of, and its ``formula``.
    path_ : list of RepairStep
        The start, and then each term, with the loss.
    formula_ : str
        The same form for statsmodels. It needs NumPy as ``np``.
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
    alpha: float = 0.05
    test_size: float | None = 0.25
    covariates: Any = None
    random_state: Any = None
    n_jobs: int | None = None
    verbose: bool = False

    def _unfitted(self, sample: None = None) -> Any:
        model = (
            self.estimator.estimator
            if isinstance(self.estimator, FrozenEstimator)
            else self.estimator
        )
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
    ) -> "SpecificationRepair":
        """Select the terms and fit the model. The arguments are those of a test's ``fit``."""
        forget_fit(self)
        check_integer("max_terms", self.max_terms, 0)
        check_real("alpha", self.alpha, 0, 1)
        if self.test_size is not None:
            check_real("test_size, if not None,", self.test_size, 0, 1)
        if y is None:
            raise ValueError("This estimator requires y to be passed, but the target y is None.")
        validate_data(self, X := as_table(X), skip_check_array=True)
        options = dict(
            covariates=self.covariates,
            n_jobs=self.n_jobs,
            n_bootstrap=max(999, round(1 / self.alpha)),
        )
        settings = report_settings(self.alpha, None, self.random_state, **options)
        metadata = dict(
            groups=groups,
            sample_weight=sample_weight,
            offset=offset,
            freq_weight=freq_weight,
            time=time,
        )
        model = None if self.estimator is None else self._unfitted()
        if model is not None:
            check_estimator(model)
            if not unwrap(model).searched:
                _check_repairable(unwrap(model))
        start = open_model(
            model if model is None else clone(model), X, y, settings, several=False, **metadata
        )
        start = examine(start, settings).model
        chain, sample = unwrap(start.estimator), start.sample
        _check_repairable(chain, start.parametric)
        training, held = self._split(sample, settings, chain.claim.predicts == "probabilities")
        diagnosis = Diagnosis(
            start if held is None else read_model(start.estimator, training), settings
        )
        self.path_ = select_terms(
            diagnosis, diagnosis.verdict().pvalue <= self.alpha, self.max_terms
        )
        self.terms_ = [step.term for step in self.path_ if step.term is not None]
        for term, loss in self.path_ if self.verbose else ():
            print(f"{loss:12.5g}  {f'+ {term}' if term else 'start'}")
        self._fitted_on = sample.fingerprint() if self.terms_ else None
        self.estimator_ = _fit_repaired(chain, self.terms_, sample)
        self.formula_ = write_formula(str(getattr(y, "name", None) or "y"), self.estimator_, sample)
        self.holdout_indices_, self._has_offset = held and held.positions, offset is not None
        self.report_ = held and make_report(
            Examined(read_model(self.estimator_, held)), settings, self.alpha
        )
        return self

    def chose_terms_on(self, sample: Sample) -> bool:
        """Whether the terms were picked to fit these very rows."""
        return self._fitted_on == sample.fingerprint()

    def _split(
        self, sample: Sample, settings: Settings, classes: bool
    ) -> tuple[Sample, Sample | None]:
        if self.test_size is None:
            return sample, None
        if min(self.test_size, 1 - self.test_size) * sample.size < _LEAST_HELD_OUT:
            warn(
                f"{sample.size} rows are too few to hold some out, so report_ is None. Pass "
                f"test_size=None."
            )
            return sample, None
        return split_rows(sample, self.test_size, classes, settings.seed)

    def _predict(self, method: str, X: Any, offset: Any) -> Array:
        check_is_fitted(self)
        validate_data(self, X := as_table(X), skip_check_array=True, reset=False)
        if offset is None:
            return getattr(self.estimator_, method)(X)
        values = predict(self.estimator_, X, read_offset(offset, X.shape[0])).fitted.T
        if unwrap(self.estimator_).claim.predicts != "probabilities":
            return values[:, 0] if values.shape[1] == 1 else values
        values = np.hstack([1 - values, values])
        classes = unwrap(self.estimator_).adapter.classes
        return values if method == "predict_proba" else classes[values.argmax(axis=1)]

    def predict(self, X: Any, *, offset: Any = None) -> Array:
        """The repaired model's predictions. With no ``offset``, those at an offset of zero."""
        return self._predict("predict", X, offset)

    @available_if(has_method("predict_proba"))
    def predict_proba(self, X: Any, *, offset: Any = None) -> Array:
        """The repaired model's probabilities."""
        return self._predict("predict_proba", X, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The model's own score, such as R^2 or accuracy.

        With an ``offset`` it is the accuracy, or the share of the deviance that is explained.
        """
        predictions = self.predict(X, offset=offset)
        if offset is not None and is_classifier(self):
            return float(accuracy_score(y, predictions, sample_weight=sample_weight))
        if offset is not None:
            power = unwrap(self.estimator_).claim.working_family.power
            return float(d2_tweedie_score(y, predictions, sample_weight=sample_weight, power=power))
        if self._has_offset:
            raise ValueError("The model was fitted with an offset. Pass it to score too.")
        return float(
            self.estimator_[-1].score(
                self.estimator_[0].transform(X), y, sample_weight=sample_weight
            )
        )

    @property
    def classes_(self) -> Array:
        """The fitted classifier's labels."""
        return self.estimator_.classes_


def _check_repairable(chain: Chain, parametric: bool = True) -> None:
    if chain.samplers:
        raise ValueError(
            f"SpecificationRepair fits the rows as they are, so cannot keep "
            f"{type(chain.samplers[0]).__name__}. Take that step out of the pipeline."
        )
    if not (parametric and chain.adapter.takes_more_columns) or chain.learns_features_from_y:
        raise ValueError(
            f"SpecificationRepair adds columns to a linear, generalised linear or linear quantile "
            f"model that follows scikit-learn's conventions, and cannot do so for "
            f"{chain.claim.name}. For a statsmodels result, repair a scikit-learn model of the "
            "same form and use formula_. For a black box, read the regions of check_specification."
        )


def _fit_repaired(chain: Chain, terms: list[Term], sample: Sample) -> Pipeline:
    steps = [(f"step{k}", step) for k, step in enumerate(chain.steps)]
    if not steps or not is_numeric(as_table(chain.transform(take_rows(sample.X, slice(0, 5))))):
        steps.append(("encode", TableEncoder(skip_identifiers=True)))
    base = steps[0][1] if len(steps) == 1 else Pipeline(steps)
    columns = RepairedColumns(clone(base), tuple(terms), chain.claim.intercept).fit(
        sample.X, sample.y
    )
    design, model = columns.transform(sample.X), clone(chain.final)
    if terms and design.shape[1] <= _NEWTON_COLUMNS:
        every = slice(None, None, len(sample) // 20_000 + 1)
        some = with_ones(np.asarray(dense(take_rows(design, every))), chain.claim.intercept)
        model = chain.adapter.for_more_columns(
            orthonormalizer([some], some.shape[1]).shape[1] == some.shape[1]
        )
    for step in reversed(chain.target_steps):
        model = TransformedTargetRegressor(model, transformer=clone(step), check_inverse=False)
    return Pipeline([("columns", columns), ("model", train(model, replace(sample, X=design)))])
