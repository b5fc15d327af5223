"""The call: it reads the model and the treatment, and fills a report."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.adapters import unwrap
from ..core.conclusion import warn_of_doubts
from ..core.door import Needs, read_call
from ..core.fitted import (
    FittedModel,
    check_outcome,
    conditioning_of,
    default_model,
    fit_estimator,
    has_labels,
    read_model,
)
from ..core.inputs import Sample, check_aligned, check_choice
from ..core.numerics import with_progress
from ..core.weighting import ESTIMANDS
from ..diagnosis.check import report_settings
from ..diagnosis.dependent_rows import examine
from ..exceptions import quietly
from ..model_selection import splits_of
from ..report import EffectReport
from .assignment import given_scores
from .findings import report_of
from .study import Study
from .treatment import Confounders, Treatment, check_not_made_of, treatment_position


@with_progress
def check_effect(
    model: Any,
    X: Any = None,
    y: Any = None,
    *,
    treatment: Any,
    estimand: str = "ate",
    propensity: Any = None,
    control: Any = None,
    alpha: float = 0.05,
    tolerance: float | None = None,
    covariates: Any = None,
    outcome_learner: Any = None,
    treatment_learner: Any = None,
    cv: Any = 5,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    freq_weight: Any = None,
    time: Any = None,
    coords: Any = None,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> EffectReport:
    """Say whether the faults in a model's form change the effect that it gives to one column.

    The model's answer is set beside a doubly robust one, which needs only one of two flexible
    fits to be right: that of the outcome, or that of the treatment. Both answers take it that X
    holds every confounder, and nothing that the treatment itself changes.

    Parameters
    ----------
    model : estimator or None
        A model of the mean of y, or of a binary y, in which the treatment is a column. A fitted
        one is used as it is. None is an unpenalised linear model.
    X, y
        As in :func:`check_specification`.
    treatment : str or int
        The name or the position of a column of X. For a numeric one, the effect is the average
        slope.
    estimand : {"ate", "att", "ato"}, default="ate"
        The average effect on everyone, on the treated, or on the overlap: the rows that could
        have been in any arm. Beside effects for units and times, it is that on the treated.
    propensity : classifier or array-like, default=None
        Your own model of the treatment, fitted or not, or its probabilities. The report then adds
        the estimate by its weights, and the test of its form.
    control : label, default=None
        The level that the others are compared with. By default, the first.
    alpha : float, default=0.05
        The intervals have the confidence 1 - alpha.
    tolerance : float, default=None
        The largest shift that would not matter, in the units of y. By default, a standard error.
    covariates : list of names or positions, default=None
        The columns that may confound. By default, all but the treatment and the outcome.
    outcome_learner, treatment_learner : estimator, default=None
        What takes the place of each fit of ours. It is cross-fitted, and for a treatment with
        levels the outcome's is fitted to each arm apart.
    cv : int, splitter or iterable of splits, default=5
        The folds for that.
    groups, sample_weight, offset, freq_weight, time, coords, random_state, n_jobs, verbose
        As in :func:`check_specification`.

    Returns
    -------
    EffectReport

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_gof import check_effect
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=2000)
    >>> treated = rng.random(2000) < 0.2 + 0.6 * (abs(x) > 1)
    >>> y = x**2 + rng.normal(size=2000)  # the treatment does nothing
    >>> report = check_effect(None, np.column_stack([treated, x]), y, treatment=0, random_state=0)
    >>> report.model_estimate > 1, abs(report.estimate) < 0.15, report.matters
    (True, True, True)
    """
    check_choice("estimand", estimand, ESTIMANDS)
    settings = report_settings(alpha, tolerance, random_state, covariates=covariates, n_jobs=n_jobs)
    rows = dict(groups=groups, sample_weight=sample_weight, offset=offset, freq_weight=freq_weight)
    needs = Needs(name="check_effect", default=_default_model, single_rows=True, trials="rows")
    call = read_call(model, X, y, needs, covariates, time=time, coords=coords, **rows)
    estimator, given, sample = call
    check_aligned(given.X, propensity=propensity)
    if isinstance(propensity, list | tuple) or hasattr(propensity, "shape"):
        propensity = given_scores(propensity, given, sample)
    position = treatment_position(sample, treatment)
    fitted = _on_every_row(estimator, sample, settings.seed)
    fitted = examine(fitted, settings).diagnosis.model
    warn_of_doubts(fitted)
    sample, own = fitted.sample, Treatment.read(fitted, position, control, model is None)
    if own.levels is None and estimand != "ate":
        raise ValueError(
            f"{own.name!r} is numeric, so its effect is the average slope. Leave estimand out."
        )
    others = [j for j in conditioning_of(fitted, covariates)[1] if j != own.position]
    confounders = Confounders.of(sample, others)
    check_not_made_of(own, sample, confounders.positions)
    splits = splits_of(cv, given, replace(sample, y=own.values), bool(own.levels), settings.seed)
    if sorted(np.concatenate([held for _, held in splits]).tolist()) != list(range(len(sample))):
        raise ValueError("cv must hold each row out exactly once. Pass a number, or KFold.")
    learners = outcome_learner, treatment_learner
    with quietly():  # any further warning would be about our working models
        study = Study(fitted, own, confounders, estimand, propensity, *learners, settings, splits)
        return report_of(study, alpha, tolerance)


def _default_model(sample: Sample) -> Any:
    return default_model(has_labels(sample) and np.unique(sample.y).size == 2, sample)


def _on_every_row(estimator: Any, sample: Sample, seed: int) -> FittedModel:
    """A black box's answer is that of its fit to all the rows, so none are held out."""
    claim = unwrap(estimator).claim
    if sample.spells is not None or claim.predicts in ("quantiles", "hazards", "survival"):
        raise ValueError(
            "check_effect is for the mean of y, and not for quantiles or a censored time. Pass a "
            "regression, or a classifier of whether the event came by some time."
        )
    check_outcome(estimator, sample.y)
    fitted = read_model(fit_estimator(estimator, sample, seed), sample)
    if len(fitted.fitted) > 1:
        raise ValueError("check_effect takes one outcome, or two classes. Check each class apart.")
    if fitted.form.exogenous is not None:
        raise ValueError(
            "This model has instruments, so it does not take X to hold every confounder, as "
            "check_effect does. Test it with check_specification."
        )
    if np.std(fitted.residuals) <= 1e-9 * np.std(fitted.target) and fitted.parametric:
        raise ValueError("The model fits y exactly. Is the outcome among the columns of X?")
    return fitted
