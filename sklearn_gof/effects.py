"""Treatment effects by inverse-probability weighting: what a wrong propensity model costs."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning

from .adapters import as_estimator, unwrap
from .dependence import dependence_of
from .exceptions import warn
from .fitted import arrange, check_outcome, default_model, fit_estimator, read_model, read_rows
from .inputs import (
    Sample,
    check_choice,
    check_integer,
    check_real,
    draw_seed,
    generator,
    read_sample,
)
from .numerics import Array, run_tasks
from .statistics import Weighting
from .storage import Stored


@dataclass(frozen=True)
class TreatmentEffect(Stored):
    """An estimated effect. With several treated levels, each number becomes an array.

    Attributes
    ----------
    estimate, standard_error : float
    interval : (float, float)
        From the bootstrap's percentiles, or from the normal limit if there are no draws.
    estimand : {"ate", "att"}
    treated, control : label
    n_trimmed : int
        The rows left out for an extreme probability.
    """

    estimate: Any
    standard_error: Any
    interval: tuple[Any, Any]
    estimand: str
    treated: Any
    control: Any
    n_trimmed: int


def ipw_effect(
    estimator: Any,
    X: Any,
    treatment: Any,
    outcome: Any,
    *,
    estimand: str = "ate",
    treated: Any = None,
    control: Any = None,
    trim: float = 0.0,
    n_bootstrap: int = 0,
    confidence_level: float = 0.95,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    freq_weight: Any = None,
    time: Any = None,
    coords: Any = None,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> TreatmentEffect:
    """The normalised inverse-probability-weighted effect of a treatment.

    Parameters
    ----------
    estimator : classifier or None
        The propensity model; None is an unpenalised logit. The standard error allows for its
        having been fitted to these rows by maximum likelihood.
    X : array, sparse matrix or frame of shape (n_rows, n_columns)
    treatment, outcome : array-like of shape (n_rows,)
    estimand : {"ate", "att"}, default="ate"
        The average effect over everyone, or over the treated.
    treated, control : label, default=None
        By default the first class, or the first category of a categorical, is the control, and
        each other class is compared with it.
    trim : float, default=0
        Leave out the rows in which some class has a smaller probability. The effect is then that
        of the rows that remain.
    n_bootstrap : int, default=0
        The number of resamples, each with a refit, for a percentile interval.
    confidence_level : float, default=0.95
    groups, sample_weight, offset, freq_weight, time : array-like of shape (n_rows,), default=None
        Cluster labels, sampling weights, the propensity model's offset, counts of repeated rows,
        and places in time.
    random_state : int, RandomState, Generator or None
    n_jobs : int, default=None

    Returns
    -------
    TreatmentEffect

    Examples
    --------
    >>> from sklearn_gof import ipw_effect
    >>> from sklearn_gof.datasets import make_propensity_score
    >>> from sklearn_gof.models import ProbitRegression
    >>> X, treatment, y = make_propensity_score(1, 200_000, return_outcome=True, random_state=0)
    >>> round(ipw_effect(ProbitRegression(), X, treatment, y).estimate, 1)
    1.0
    """
    check_choice("estimand", estimand, ("ate", "att"))
    check_integer("n_bootstrap", n_bootstrap, 0)
    check_real("confidence_level", confidence_level, 0, 1)
    estimator = as_estimator(estimator)
    metadata = dict(
        groups=groups,
        sample_weight=sample_weight,
        offset=offset,
        freq_weight=freq_weight,
        time=time,
        coords=coords,
    )
    sample = read_rows(estimator, X, treatment, **metadata)
    if sample.trials is not None:
        raise ValueError("ipw_effect needs one treatment a row, not successes out of trials.")
    if sample.n_dropped:
        warn(
            f"The model left out {sample.n_dropped:,} row(s) with missing values, and so does the "
            f"effect."
        )
    sample = arrange(sample, "The bootstrap of ipw_effect", needs_rows=n_bootstrap > 0)
    outcome = read_sample(
        sample.X, read_sample(X, outcome, missing_y=True).y[sample.positions]
    ).y.astype(float)
    estimator = default_model(True, sample) if estimator is None else estimator
    if unwrap(estimator).claim.predicts != "probabilities":
        raise ValueError("The propensity model must be a classifier with predict_proba.")
    check_outcome(estimator, sample.y)
    labels = np.unique(sample.y).tolist()
    declared = list(getattr(getattr(treatment, "dtype", None), "categories", ()))
    labels = [label for label in declared if label in labels] or labels
    control = next(label for label in labels if label != treated) if control is None else control
    others = [label for label in labels if label != control] if treated is None else [treated]
    if control in others or not {control, *others} <= set(labels):
        raise ValueError(f"treated and control must be two different labels among {labels}.")

    seed = draw_seed(random_state)
    contrast = _Contrast(estimator, others, control, estimand == "att", trim, seed)
    estimate, influence, weighting = contrast.estimate(sample, outcome)
    if not weighting.model.parametric:
        warn(
            "The propensity model has no fixed set of parameters, so the standard error treats its "
            "probabilities as known, and overfitting biases the estimate. Use a parametric model."
        )
    error = np.sqrt(np.diag(weighting.covariance(influence)))
    tails = np.array([1 - confidence_level, 1 + confidence_level]) / 2
    interval = estimate + ndtri(tails)[:, None] * error
    if n_bootstrap:
        if unwrap(estimator).frozen:
            raise ValueError("The bootstrap refits the propensity model. Pass it unfrozen.")
        tasks = [(sample, outcome, part) for part in np.array_split(np.arange(n_bootstrap), 16)]
        parts = run_tasks(contrast.resample, tasks, len(tasks), n_jobs, prefer="processes")
        draws = [draw for part in parts for draw in part]
        if len(draws) < 0.8 * n_bootstrap:
            raise ValueError("Too many resamples lack a class. Use n_bootstrap=0, or more rows.")
        if len(draws) < n_bootstrap:
            warn(f"{n_bootstrap - len(draws)} resamples could not be fitted, and were left out.")
        interval = np.quantile(draws, tails, axis=0)

    def unpack(values: Array) -> Any:
        return float(values[0]) if len(others) == 1 else values

    return TreatmentEffect(
        unpack(estimate),
        unpack(error),
        (unpack(interval[0]), unpack(interval[1])),
        estimand,
        others[0] if len(others) == 1 else others,
        control,
        int((~weighting.kept).sum()),
    )


@dataclass(frozen=True)
class _Contrast:
    estimator: Any
    treated: list[Any]
    control: Any
    on_treated: bool
    trim: float
    seed: int

    def estimate(self, sample: Sample, outcome: Array) -> tuple[Array, Array, Weighting]:
        model = fit_estimator(self.estimator, sample, self.seed)
        weighting = Weighting.of(read_model(model, sample), self.trim)
        labels, estimates, influences = unwrap(model).adapter.classes.tolist(), [], []
        for level in map(labels.index, self.treated):
            target = level if self.on_treated else None
            high, up, _ = weighting.mean(outcome[None], level, target)
            low, down, _ = weighting.mean(outcome[None], labels.index(self.control), target)
            estimates.append(high - low)
            influences.append(up - down)
        return np.concatenate(estimates), np.concatenate(influences), weighting

    def resample(self, sample: Sample, outcome: Array, numbers: Array) -> list[Array]:
        dependence, draws = dependence_of(sample), []
        for number in numbers:
            copies = dependence.resample(generator(self.seed, "effect", number))
            rows = np.repeat(np.arange(len(sample)), copies)
            # A resample that lacks a class raises; the caller counts and reports those.
            with warnings.catch_warnings(), suppress(ValueError):
                warnings.simplefilter("ignore", ConvergenceWarning)
                draws.append(self.estimate(sample.take(rows), outcome[rows])[0])
        return draws
