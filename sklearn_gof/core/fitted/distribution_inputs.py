"""Which distribution a model claims, and its rows made ready for a test of that."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.linear_model import GammaRegressor, PoissonRegressor

from ..adapters import unwrap
from ..families import DISTRIBUTIONS, FAMILIES
from ..inputs import Sample, check_choice, is_whole
from ..numerics import Array
from .distribution import Distribution
from .fitting import default_model
from .forms import Form, Prediction
from .mean import MeanModel
from .model import FittedModel
from .reading import read_model


def family_of(estimator: Any, family: str) -> str | None:
    """The family that is asked for or claimed. None is the model's own distribution."""
    check_choice("family", family, ("auto", *DISTRIBUTIONS))
    chain = unwrap(estimator)
    claim = chain.claim
    if family == "auto" and chain.adapter.has_distribution:
        return None
    if claim.predicts not in ("mean", "probabilities") or claim.influence is not None:
        raise ValueError(
            f"{claim.name} does not predict a mean, so no family can be placed around it. Pass a "
            "regressor, or a model with predict_distribution."
        )
    name = (
        "binomial"
        if claim.predicts == "probabilities"
        else claim.family and claim.family.name
        if family == "auto"
        else family
    )
    if name == "tweedie" != family and claim.family and not 1 < claim.family.power < 2:
        name = f"Tweedie (power {claim.family.power:g})"
    if name not in DISTRIBUTIONS:
        distribution = (
            f"the {name} distribution, which is not supported" if name else "no distribution of y"
        )
        raise ValueError(
            f"{claim.name} claims {distribution}. "
            f"Pass family, one of {', '.join(DISTRIBUTIONS)}, or give the model a "
            "predict_distribution."
        )
    if family not in ("auto", name):
        raise ValueError(
            f"A classifier's family is the binomial, not {family!r}. Pass a regressor."
        )
    return name


def outcome_of(name: str | None, sample: Sample, y: Array) -> Array:
    """y in counts or amounts, checked against the family."""
    if name == "binomial":
        if sample.trials is None or sample.trials.max() <= 1:
            raise ValueError(
                "With one trial a row, the probabilities are the whole distribution, so use "
                "check_specification. For several, pass y as two columns: successes and failures."
            )
        y = y * sample.trials
        if not is_whole(sample.trials):
            raise ValueError("The binomial family needs whole numbers of trials. Correct them.")
    if name == "poisson" and sample.exposure is not None:
        y = y * sample.exposure
    if name is not None:
        FAMILIES[name].check_support(y)
        if name != "binomial" and y.size > 1 and not np.ptp(y):
            raise ValueError(
                f"y is {y[0]:g} in every row, so no distribution can be fitted. Check y."
            )
    return y.round() if name and FAMILIES[name].is_count else y


def read_for_distribution(estimator: Any, sample: Sample, family: str) -> FittedModel:
    """A model that gives its own distribution gets no scores, so rows are held out from it."""
    chain = unwrap(estimator)
    if (name := family_of(estimator, family)) is not None:
        subject = f"the {FAMILIES[name].words} distribution of y{chain.claim.scale}"
        return replace(read_model(estimator, sample), subject=subject)
    if sample.offset is not None:
        raise ValueError("A model's own distribution cannot honour offset. Make it a column of X.")
    mean = np.broadcast_to(Distribution(chain, sample.X).at(slice(None)).mean(), len(sample)) * 1.0
    if not np.isfinite(mean).all():
        raise ValueError(
            "predict_distribution gave a distribution with no finite mean. Check its parameters."
        )
    prediction = Prediction(mean[None], Form.black_box(mean[:, None], 1))
    model = MeanModel.read(estimator, sample, prediction)
    return replace(model, subject="the whole distribution of y")


def default_for(family: str, sample: Sample | None) -> Any:
    """The family's unpenalised linear model. By default, counts are taken for Poisson."""
    if family == "auto" and sample is not None:
        y = sample.y
        counts = y.dtype.kind in "iuf" and y.min() >= 0 and y.any() and is_whole(y)
        family = "binomial" if sample.trials is not None else "poisson" if counts else "normal"
    if family in ("normal", "binomial") or family not in DISTRIBUTIONS:
        return default_model(family == "binomial", sample)
    # The slight penalty only settles columns that repeat each other.
    model = GammaRegressor if family in ("gamma", "inverse_gaussian") else PoissonRegressor
    return model(alpha=1e-8, solver="newton-cholesky")


def as_shares(estimator: Any, y: Any, family: str) -> tuple[Any, Array | None]:
    """Two columns, of successes and failures, as shares and trials. Any other y is left alone."""
    adapter = unwrap(estimator).adapter
    counted = estimator is None or (
        adapter.claim.predicts == "probabilities" and not adapter.reads_outcome
    )
    if not (counted and family in ("auto", "binomial") and np.asarray(y).shape[1:] == (2,)):
        return y, None
    counts = np.asarray(y, dtype=float)
    FAMILIES["binomial"].check_support(counts)
    if not (trials := counts.sum(axis=1)).all():
        raise ValueError("Some rows have no successes and no failures. Drop them.")
    return counts[:, 0] / trials, trials


def _check_exposure(name: str | None, exposure: Array) -> None:
    if not exposure.all():
        raise ValueError("A variance weight of zero leaves y no distribution. Drop those rows.")
    if name is None or FAMILIES[name].is_count and name != "poisson":
        raise ValueError(
            "Variance weights suit the normal, gamma, inverse Gaussian, Tweedie and Poisson "
            "families. For other counts, model the totals, with the log of the exposure as offset."
        )


def checked_for_distribution(estimator: Any, sample: Sample, family: str) -> Sample:
    """The rows with their variance weights, and with y checked against the family."""
    if sample.weights is not None and unwrap(estimator).adapter.has_precision_weights:
        sample = replace(sample, weights=None, exposure=sample.weights)
    if sample.weights is not None and not np.ptp(sample.weights):
        sample = replace(sample, weights=None)
    distribution = family_of(estimator, family)
    if sample.exposure is not None:
        _check_exposure(distribution, sample.exposure)
    if distribution == "binomial" or (
        sample.y.dtype.kind in "iuf" and not unwrap(estimator).target_steps
    ):
        outcome_of(distribution, sample, sample.y)
    return sample
