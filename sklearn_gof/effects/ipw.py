"""Treatment effects by inverse-probability weighting: what a wrong propensity model costs."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning

from ..core.adapters import EstimatorWrapper, unwrap
from ..core.dependence import dependence_of
from ..core.door import Needs, read_call
from ..core.fitted import (
    FittedModel,
    check_outcome,
    conditioning_of,
    default_model,
    fit_estimator,
    ignores,
    read_model,
)
from ..core.inputs import (
    check_aligned,
    check_choice,
    check_integer,
    check_real,
    column_names,
    draw_seed,
    generator,
    read_column,
    read_sample,
)
from ..core.numerics import Array, run_tasks, with_progress
from ..core.settings import Settings
from ..core.weighting import ESTIMANDS, Weighting
from ..exceptions import quietly, warn
from ..storage import Stored
from .findings import unpacked
from .imbalance import balanced_mean
from .surface import Estimate
from .treatment import ordered_levels


@dataclass(frozen=True)
class TreatmentEffect(Stored):
    """An estimated effect. With several treated levels, each number becomes an array.

    Attributes
    ----------
    estimate, standard_error : float
    interval : (float, float)
        From the bootstrap's percentiles, or from the normal limit if there are no draws. It is
        widened to hold that of the estimate with the remaining imbalance taken out.
    estimand : {"ate", "att", "ato"}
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


@with_progress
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
    verbose: bool = False,
) -> TreatmentEffect:
    """The normalised inverse-probability-weighted effect of a treatment.

    It refuses where the arms overlap too little. :func:`check_effect` says more, and is usually
    more precise.

    Parameters
    ----------
    estimator : classifier or None
        The propensity model; None is an unpenalised logit. The standard error allows for its
        having been fitted to these rows by maximum likelihood. A fitted repair is used as it is.
    X : array, sparse matrix or frame of shape (n_rows, n_columns)
    treatment, outcome : array-like of shape (n_rows,)
    estimand : {"ate", "att", "ato"}, default="ate"
        The average effect on everyone, on the treated, or on the overlap.
    treated, control : label, default=None
        By default the first class, or the first category of a categorical, is the control, and
        each other class is compared with it.
    trim : float, default=0
        Leave out the rows in which some class has a smaller probability. The effect is then that
        of the rows that remain.
    n_bootstrap : int, default=0
        The number of resamples, each with a refit, for a percentile interval.
    confidence_level : float, default=0.95
    groups, sample_weight, offset, freq_weight, time, coords
        As in :func:`check_specification`. The offset is the propensity model's.
    random_state : int, RandomState, Generator or None
    n_jobs : int, default=None
    verbose : bool or int, default=False

    Returns
    -------
    TreatmentEffect

    Examples
    --------
    >>> from sklearn_gof import ipw_effect
    >>> from sklearn_gof.datasets import make_propensity_score
    >>> from sklearn_gof.models import ProbitRegression
    >>> X, treatment, y = make_propensity_score(1, 50_000, return_outcome=True, random_state=0)
    >>> round(ipw_effect(ProbitRegression(), X, treatment, y).estimate, 1)
    1.0
    """
    check_choice("estimand", estimand, ESTIMANDS)
    check_integer("n_bootstrap", n_bootstrap, 0)
    check_real("confidence_level", confidence_level, 0, 1)
    metadata = dict(
        groups=groups,
        sample_weight=sample_weight,
        offset=offset,
        freq_weight=freq_weight,
        time=time,
        coords=coords,
    )
    needs = Needs(
        name="ipw_effect",
        default=partial(default_model, True),
        keeps_fit=isinstance(estimator, EstimatorWrapper),
        single_rows=n_bootstrap > 0,
        trials="whole",
    )
    check_aligned(X, treatment=treatment, outcome=outcome)
    estimator, _, sample = read_call(estimator, X, treatment, needs, **metadata)
    if sample.trials is not None:
        raise ValueError("ipw_effect needs one treatment a row, not successes out of trials.")
    if sample.n_dropped:
        warn(
            f"The model left out {sample.n_dropped:,} row(s) with missing values, and so does the "
            f"effect."
        )
    outcome = read_sample(
        sample.X, read_sample(X, outcome, missing_y=True).y[sample.positions]
    ).y.astype(float)
    if unwrap(estimator).claim.predicts != "probabilities":
        raise ValueError("The propensity model must be a classifier with predict_proba.")
    check_outcome(estimator, sample.y)
    seed = draw_seed(random_state)
    model = read_model(fit_estimator(estimator, sample, seed), sample)
    confounders = _confounders(model, outcome)
    declared = list(getattr(getattr(treatment, "dtype", None), "categories", ()))
    labels = ordered_levels(np.unique(sample.y).tolist(), declared, None)
    control = next(label for label in labels if label != treated) if control is None else control
    others = [label for label in labels if label != control] if treated is None else [treated]
    if control in others or not {control, *others} <= set(labels):
        raise ValueError(f"treated and control must be two different labels among {labels}.")

    contrast = _Contrast(estimator, others, control, estimand, trim, seed)
    weightings, influences, balanced, unseen = contrast.weightings(model), [], [], []
    for arm, weighting in weightings:
        weighting.weights.require_overlap(" Or pass trim=0.05, for the rows that then remain.")
        influences.append(
            weighting.mean(outcome[None], arm)[1] - weighting.mean(outcome[None], 0)[1]
        )
        with quietly():  # any warning would be about our working models
            shared = sample, confounders, outcome, weighting.weights, Settings(seed=seed)
            (own, of_own), (base, of_base) = (balanced_mean(k, *shared) for k in (arm, 0))
        balanced.append(own.less(base))
        unseen.append(of_own + of_base)
    if not model.parametric:
        warn(
            "The propensity model has no fixed set of parameters, so the standard error treats its "
            "probabilities as known, and overfitting biases the estimate. Use a parametric model."
        )
    estimate, rival = contrast.estimate(model, outcome), Estimate.joined(balanced)
    error, rival_error = (
        np.sqrt(np.diag(weighting.covariance(own)))
        for own in (np.vstack(influences), rival.influence)
    )
    rival_error = np.sqrt(rival_error**2 + unseen)
    tails = np.array([1 - confidence_level, 1 + confidence_level]) / 2
    interval = estimate + ndtri(tails)[:, None] * error
    if n_bootstrap:
        tasks = [(model, outcome, part) for part in np.array_split(np.arange(n_bootstrap), 16)]
        parts = run_tasks(contrast.resample, tasks, len(tasks), n_jobs, prefer="processes")
        draws = [draw for part in parts for draw in part]
        if len(draws) < 0.8 * n_bootstrap:
            raise ValueError("Too many resamples lack a class. Use n_bootstrap=0, or more rows.")
        if len(draws) < n_bootstrap:
            warn(f"{n_bootstrap - len(draws)} resamples could not be fitted, and were left out.")
        interval = np.quantile(draws, tails, axis=0)
    both = np.vstack([interval, rival.value + ndtri(tails)[:, None] * rival_error])
    return TreatmentEffect(
        unpacked(estimate),
        unpacked(error),
        (unpacked(both.min(axis=0)), unpacked(both.max(axis=0))),
        estimand,
        others[0] if len(others) == 1 else others,
        control,
        weighting.n_trimmed,
    )


def _confounders(model: FittedModel, outcome: Array) -> list[int]:
    """The positions of the columns of X, less the treatment and any copy of the outcome."""
    X, positions = model.sample.X, conditioning_of(model, None)[1]
    copies = [j for j in positions if np.array_equal(read_column(X, j).values, outcome)]
    for name in (column_names(X)[j] for j in copies):
        if not ignores(model, name):
            raise ValueError(
                f"The column {name!r} of X is the outcome, which is no covariate of the treatment. "
                "Drop it from X."
            )
    return [j for j in positions if j not in copies]


@dataclass(frozen=True)
class _Contrast:
    estimator: Any
    treated: list[Any]
    control: Any
    estimand: str
    trim: float
    seed: int

    def weightings(self, model: Any) -> list[tuple[int, Weighting]]:
        """For each treated level, its arm and its weights. It is the target of its own "att"."""
        labels = model.classes.tolist()
        order = np.argsort([label != self.control for label in labels], kind="stable")
        arms = [order.tolist().index(labels.index(level)) for level in self.treated]
        target = partial(Weighting.of, model, self.trim, order, estimand=self.estimand)
        return [(arm, target(treated=(arm,))) for arm in arms]

    def estimate(self, model: FittedModel, outcome: Array) -> Array:
        each = ((arm, own.weights.by_arm) for arm, own in self.weightings(model))
        return np.array([(weights[arm] - weights[0]) @ outcome for arm, weights in each])

    def resample(self, model: FittedModel, outcome: Array, numbers: Array) -> list[Array]:
        """A model that is used as it is has its form refitted, with no penalty."""
        dependence, draws = dependence_of(model.sample), []
        is_frozen = unwrap(self.estimator).frozen
        if is_frozen and not model.parametric:
            raise ValueError("The bootstrap refits the propensity model. Pass it unfitted.")
        for number in numbers:
            copies = dependence.resample(generator(self.seed, "effect", number))
            rows = np.repeat(np.arange(copies.size), copies)
            # A resample that lacks a class raises; the caller counts and reports those.
            with quietly(ConvergenceWarning), suppress(ValueError):
                if is_frozen:
                    again = model.take(rows).with_columns(np.empty((rows.size, 0)))
                else:
                    sample = model.sample.take(rows)
                    again = read_model(fit_estimator(self.estimator, sample, self.seed), sample)
                draws.append(self.estimate(again, outcome[rows]))
        return draws
