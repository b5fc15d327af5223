"""When rows, events or clusters are few: the warnings, and the draws that allow for it."""

from dataclasses import replace

import numpy as np

from ..bootstrap import (
    Draws,
    MultiplierDraws,
    OutcomeDraws,
    PermutedDraws,
    Projection,
    QuantileDraws,
)
from ..exceptions import warn
from ..inputs import Sample, generator
from ..moments import Moments, QuantileMoments
from ..numerics import Array
from .best_fit import distance_from_maximum, likelihood_projection

# Where small_sample="auto" starts to correct, and where a warning is given, in rows
# and in events (rows of the rarest class) for each parameter. They come
# from the small-sample table in docs/validation.md.
_CORRECT_BELOW = {"rows": 15, "events": 2.5}
_WARN_BELOW = {"rows": 5, "events": 1}
#: Under skewed noise a sum and its own variance move together, so t is skewed one way; divided by
#: the model's variance it is skewed half as far the other way. Taking this share from the model
#: cancels the two.
FROM_MODEL = 2 / 3
# Events are skewed if weighted, or rarer than this. The stress study then needs so many for each
# parameter, and more than any correction gives if one class's weights are this much the heavier.
_RARE_SHARE, _SKEWED_EVENTS, _HEAVIER = 0.1, 10, 2.0


def _has_skewed_events(moments: Moments, sample: Sample) -> bool:
    if moments.classes is None or len(moments.fitted) > 1:
        return False
    share = np.average(moments.residuals[0] > 0, weights=sample.counts)
    uneven = sample.weights is not None and np.ptp(sample.weights) > 0
    return bool(uneven or min(share, 1 - share) < _RARE_SHARE)


def _is_case_control(moments: Moments, sample: Sample) -> bool:
    if sample.weights is None:
        return False
    event = moments.residuals[0] > 0
    low, high = sorted(sample.weights[side].mean() for side in (event, ~event))
    return bool(high > _HEAVIER * low)


def is_small(moments: Moments, sample: Sample, n_params: int, omnibus: bool = False) -> bool:
    """Whether rows or events are few for the parameters. Warns if they are very few.

    The ``omnibus`` test holds its size under weights that upset the others.
    """
    repeats = np.ones(len(sample)) if sample.counts is None else sample.counts
    counts = {"rows": float(repeats @ (sample.unit_weights > 0))}
    if moments.classes is not None:
        present = [count for label in moments.classes if (count := repeats @ (sample.y == label))]
        counts["events"] = min(present) if len(present) > 1 else 0
        n_params //= max(1, moments.classes.size - 1)
    n_params = max(n_params, 1)
    for kind, count in counts.items():
        if count < max(_WARN_BELOW[kind] * n_params, 10 if kind == "events" else 20):
            where = "rows in the rarest class" if kind == "events" else "rows"
            warn(
                f"There are only {count:.0f} {where} for {n_params} parameter(s), and the test's "
                "size is known to drift with so few. Treat the p-value as rough, or use a smaller "
                "model."
            )
            return True
    if _has_skewed_events(moments, sample) and counts["events"] < _SKEWED_EVENTS * n_params:
        if not omnibus and _is_case_control(moments, sample):
            warn(
                f"The weights depend on the class, and the rarest has only {counts['events']:.0f} "
                f"rows for {n_params} parameter(s). This test then rejects a right model up to "
                "twice as often as it should. Use OmnibusTest, which does not."
            )
        return True
    return any(count < _CORRECT_BELOW[kind] * max(n_params, 8) for kind, count in counts.items())


def for_small_samples(
    draws: MultiplierDraws, moments: Moments, sample: Sample, projection: Projection
) -> tuple[MultiplierDraws, Draws]:
    """Multipliers that allow for leverage, and the best draws for each row.

    Fitting shrinks a residual's variance by one minus its leverage, which is undone here. A
    classifier's outcomes are redrawn where its probabilities can describe the sample: rows are
    independent and unweighted, and the estimate is within sampling error of the maximum. So are
    a quantile model's residuals. A user who picked another multiplier keeps it.
    """
    plain = sample.groups is None and sample.weights is None and draws.multiplier == "mammen"
    if isinstance(moments, QuantileMoments) and plain:
        if moments.parametric:
            inflation = np.full(
                draws.scale.shape, (1 - min(projection.rank / len(sample), 0.5)) ** -0.5
            )
            return draws, PermutedDraws(inflation, draws.units, draws.seed, moments.residuals)
        levels = np.broadcast_to(moments.levels[:, None], draws.scale.shape)
        return draws, QuantileDraws(np.ones(levels.shape), draws.units, draws.seed, levels)
    if moments.instruments is not None:
        return draws, draws
    efficient = projection
    if moments.precision is not None and not projection.is_efficient:
        efficient = likelihood_projection(moments, sample)
    if sample.groups is not None and not efficient.is_coupled:
        draws = replace(draws, scale=_unshrunk_clusters(draws.scale, sample, efficient))
        return draws, draws
    leverage = efficient.leverage()
    if efficient.is_coupled:
        leverage = leverage.sum(axis=0, keepdims=True) / (len(leverage) - 1)
    inflation = np.broadcast_to(1 / np.sqrt(1 - leverage.clip(0, 0.75)), draws.scale.shape)
    draws = replace(draws, scale=draws.scale * inflation)
    if (
        moments.classes is not None
        and plain
        and distance_from_maximum(moments, sample, efficient) <= 1
    ):
        return draws, OutcomeDraws(inflation, draws.units, draws.seed, moments.fitted)
    return draws, draws


def event_noise(moments: Moments, sample: Sample) -> tuple[Array, Array]:
    """The variance of each weighted residual of an event, and the largest size it can have.

    A weight may depend on the outcome, so each row is given the one that it would have had.
    """
    q, weights = moments.fitted, sample.unit_weights
    event = moments.residuals + q > 0.5 if moments.classes is not None else moments.residuals < 0
    own = np.ones(len(sample)) if sample.weights is None else sample.weights
    means = [(side @ own + own.mean()) / (side.sum(axis=1) + 1) for side in (event, ~event)]
    up, down = (m[:, None] / np.where(event, *(m[:, None] for m in means)) for m in means)
    variance = weights**2 / sample.copies * q * (1 - q) * ((1 - q) * up + q * down)
    largest = np.maximum((1 - q) * up, q * down) * weights
    return variance, largest / (1 if sample.counts is None else sample.counts)


def for_skewed_events(draws: MultiplierDraws, moments: Moments, sample: Sample) -> MultiplierDraws:
    """Where events are rare or weighted, draws that take most of their variance from the model."""
    if sample.groups is not None or not _has_skewed_events(moments, sample):
        return draws
    if distance_from_maximum(moments, sample, likelihood_projection(moments, sample)) > 1:
        return draws
    variance = FROM_MODEL * event_noise(moments, sample)[0] + (1 - FROM_MODEL) * draws.scale**2
    signs = generator(draws.seed, "signs").choice([-1.0, 1.0], len(sample))
    return replace(draws, scale=np.sqrt(variance) * signs)


def _unshrunk_clusters(scale: Array, sample: Sample, projection: Projection) -> Array:
    """(I - H)^(-1/2) in each cluster (Bell and McCaffrey, 2002), by four terms of its series."""
    result = scale.copy()
    for t in range(len(scale)) if projection.rank else ():
        (left, right), term = projection.factors(t, slice(None)), scale[t]
        for power in range(1, 4):
            steps = sample.cluster_sums(right * term[:, None])[sample.groups]
            term = np.einsum("ij,ij->i", left, steps) * (1 - 0.5 / power)
            result[t] += term
    return result
