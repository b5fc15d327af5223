"""What is wrong, and what to try, in the user's terms."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..audit.region import Region
from ..core.families import BINOMIAL
from ..core.fitted import (
    ClassModel,
    CoverageModel,
    CoxModel,
    CurveModel,
    FittedModel,
    QuantileModel,
    default_output,
    has_link_scale,
    is_binary,
)
from ..core.inputs import as_text, column_names, read_column
from ..core.numerics import Array
from ..core.terms import Cycle, Missing, NewLink, Range, Term
from ..diagnosis.path import Step
from ..storage import Stored

_CURVE_OF_THE_PREDICTION = "a spline of the linear predictor, as a second stage"


@dataclass(frozen=True)
class Finding(Stored):
    """One place where the residuals have a pattern.

    Attributes
    ----------
    features : tuple of str
        The columns involved. There are none for the link, or for a fault in the whole distribution.
    kind : str
        "nonlinear", "omitted", "missing", "interaction" or "link" for a model with parameters;
        "region" for any other; "cluster", "serial" or "time" for dependent rows;
        "dispersion", "zeros", "skew", "tails" or "spread" from :func:`check_distribution`.
        A report that was stored by release 0.4 may also have "spatial".
    pvalue : float
        Adjusted for the whole search.
    statistic : float
        The size of its largest z statistic.
    description, suggestion : str
    gain : float or None
        The share of the model's loss that its term removes, after the findings before it. It is
        None for a finding about the distribution, and in a report stored by release 0.1.
    shift : float or None
        The root-mean-square change in the predictions that its term, or its region's bias, makes.
    """

    features: tuple[str, ...]
    kind: str
    pvalue: float
    statistic: float
    description: str
    suggestion: str
    gain: float | None = None
    _step: Step | None = field(default=None, repr=False, compare=False)
    shift: float | None = None
    _region: Region | None = field(default=None, repr=False, compare=False)

    @property
    def step(self) -> Step | None:
        """What a repair would add: a term, or another link."""
        return self._step

    @property
    def region(self) -> Region | None:
        """The region, for a finding of that kind."""
        return self._region


def describe_term(term: Step, model: FittedModel, left_out: bool) -> tuple[str, str, str]:
    """The kind of finding, its description, and the advice."""
    if isinstance(term, NewLink) or not term.features:
        is_named = isinstance(term, NewLink)
        advice = f"a {term.name}".replace("a i", "an i") if is_named else _CURVE_OF_THE_PREDICTION
        if not is_named and model.sample.offset is not None and not model.form.is_linear:
            advice += ", with the offset in it: y may not be in proportion to the exposure"
        return "link", "the link is wrong: the residuals bend along the prediction", advice
    features, factor = term.features, term.factors[0]
    if words := _in_dependent_rows(term, model):
        return words
    if len(features) > 1:
        return (
            "interaction",
            f"{', '.join(features[:-1])} and {features[-1]} interact",
            f"adding {term.name}" + " with its pairs" * (len(features) > 2),
        )
    if isinstance(factor, Missing):
        return "missing", f"rows with no {features[0]} differ from the rest", factor.advice
    if left_out:
        return "omitted", f"{features[0]} is left out", factor.advice
    return "nonlinear", f"the effect of {features[0]} has the wrong shape", factor.advice


def _in_dependent_rows(term: Term, model: FittedModel) -> tuple[str, str, str] | None:
    """For a term in the time, in the past or in a cluster's mean, or for a cycle."""
    factor, roles = term.factors[0], {f.feature.role: f.feature for f in term.factors}
    own = factor.feature
    if isinstance(factor, Cycle):
        kind = "time" if own.role == "time" or own.type == "date" else "nonlinear"
        noun = "season" if kind == "time" else "cycle"
        return kind, f"a {noun} of {factor.length} in {own.name} is missing", factor.advice
    if "time" in roles and len(term.factors) > 1:
        other = next(name for name in term.features if name != roles["time"].name)
        if isinstance(model, CoxModel):
            return "time", *_change_in_hazard(other, model)
        timed = next(each for each in term.factors if each.feature.role == "time")
        when = f"after {timed.feature.show(timed.low)}" if isinstance(timed, Range) else "with time"
        return "time", f"the effect of {other} changes {when}", f"adding {term.name}"
    if "time" in roles and isinstance(factor, Range):
        return "time", f"there is a break in {own.name} after {own.show(factor.low)}", factor.advice
    if "time" in roles:
        return "time", f"a trend in {own.name} is missing", factor.advice
    if own.role == "group mean":
        what = f"the random effects are correlated with {own.source}"
        return "cluster", what, f"adding each group's mean of {own.source}, or fixed effects"
    if own.role == "lag":
        return (
            "serial",
            f"lag {own.source} of {model.sample.y_name} is missing",
            f"adding {own.name}",
        )
    if own.role == "error" and isinstance(model, CoverageModel):
        return (
            "serial",
            f"the misses are correlated at lag {own.source}",
            "intervals that adapt to recent errors",
        )
    if own.role == "error":
        advice = f"an autoregressive or moving-average term at lag {own.source}"
        return "serial", f"the errors are correlated at lag {own.source}", advice
    return None


def contrast(model: FittedModel, name: str) -> Array:
    """A column's numbers, or the indicator of a category's rarer levels."""
    values, categorical = read_column(model.sample.X, column_names(model.sample.X).index(name))
    if not categorical:
        return values
    labels, counts = np.unique(text := as_text(values), return_counts=True)
    return 1.0 * (text != labels[counts.argmax()])


def _change_in_hazard(name: str, model: CoxModel) -> tuple[str, str]:
    """From the effect in each third of the events."""
    _, effects, errors, _ = model.effect_over_time(contrast(model, name), 3)
    early, late, z = effects[0], effects[-1], np.abs(effects / errors)
    how = "fades" if abs(late) < abs(early) else "grows"
    if early * late < 0 and min(z[0], z[-1]) > 2:
        how = "reverses"
    elif effects.size == 3 and abs(effects[1] - (early + late) / 2) > abs(late - early):
        how = "peaks midway" if abs(effects[1]) > abs(early + late) / 2 else "dips midway"
    advice = f"strata of {name}, or a time-varying term for it"
    return f"the effect of {name} changes with time: it {how}", advice


def region_advice(features: Sequence[str], model: FittedModel) -> str:
    """What to try for a black box that is off along these columns."""
    if isinstance(model, CoverageModel):
        return (
            f"intervals that adapt to {', '.join(features)} (conformalised quantile regression, or "
            "calibration by group)"
        )
    if columns := [name for name in features if name in column_names(model.sample.X)]:
        return f"more capacity or more rows along {', '.join(columns)}, or recalibrating by group"
    return "recalibrating the predictions on new rows"


def describe_region(region: Region, model: FittedModel) -> str:
    """What is wrong there."""
    where = f"where {region.rule} ({region.share:.1%} of rows)" if region.features else "overall"
    if isinstance(model, CoverageModel):
        return (
            f"{where}, coverage is {region.observed:.1%} against {region.predicted:.1%} overall: "
            f"{region.below:.1%} fall below and {region.above:.1%} above"
        )
    if isinstance(model, QuantileModel):
        share = f"{region.observed:.1%} of {model.sample.y_name}"
        return f"{where}, {share} is at or below the {region.level:g} quantile"
    if isinstance(model, CurveModel):
        risk = f"the risk by time {region.level:g} is {region.observed:.1%}"
        return f"{where}, {risk}, and not the predicted {region.predicted:.1%}"
    if isinstance(model, CoxModel):
        ratio = region.observed / region.predicted
        return f"{where}, there are {ratio:.2f} times the expected events"
    whose = "" if region.output is None else f" for {model.kind.output_noun} {region.output}"
    digits = int(np.clip(2 - np.floor(np.log10(abs(region.bias) + 1e-300)), 0, 12))
    return (
        f"{where}, predictions{whose} are too {'low' if region.bias > 0 else 'high'} by "
        f"{abs(region.bias):,.{digits}f}: {region.predicted:,.{digits}f} against "
        f"{region.observed:,.{digits}f} observed"
    )


def region_label(region: Region) -> str:
    """Its rule, and which output it is about."""
    return region.rule + ("" if region.output is None else f" (for {region.output})")


def choose_output(model: FittedModel, level: Any) -> int:
    """The position of the class, quantile or target that the user calls ``level``."""
    if level is not None and level not in model.outputs:
        raise ValueError(f"level must be one of {model.outputs}; got {level!r}.")
    return default_output(model) if level is None else model.outputs.index(level)


def output_suffix(model: FittedModel, output: int) -> str:
    """Words for an output, if there are several."""
    return f" ({model.kind.output_noun} {model.outputs[output]})" if len(model.outputs) > 1 else ""


def quantity(model: FittedModel, output: int) -> str:
    """What an output predicts."""
    if isinstance(model, CoxModel):
        return "events for each row"
    if isinstance(model, CurveModel):
        return f"probability of the event by {model.outputs[output]:g}"
    if isinstance(model, QuantileModel):
        return f"{model.outputs[output]:g} quantile of {model.sample.y_name}"
    if isinstance(model, ClassModel):
        return (
            "coverage"
            if isinstance(model, CoverageModel)
            else f"probability of {_event(model, output)}"
        )
    return in_own_names("mean of y", model) + output_suffix(model, output)


def _event(model: FittedModel, output: int) -> str:
    name, label = model.sample.y_name, model.outputs[output]
    return str(label) if name == "y" else f"{name} = {label}"


def in_own_names(text: str, model: FittedModel) -> str:
    """Our words, with the user's name for y."""
    if model.sample.y_name != "y":
        own = "the probability of y" if is_binary(model) else "the probabilities of y"
        text = text.replace("the class probabilities", own)
    if scale := model.claim.scale:
        text = text.replace(scale, "").replace(scale.rstrip(","), "")
    return re.sub(r"\by\b", lambda _: outcome_name(model), text)


def outcome_name(model: FittedModel) -> str:
    """What the model predicts: y, or y on the scale that it was fitted on."""
    if written := re.fullmatch(", on the scale (.*),", model.claim.scale):
        return written[1]
    return "transformed " * bool(model.claim.scale) + model.sample.y_name


def effect_scale(model: FittedModel, output: int) -> str:
    """What an effect on an output is measured in."""
    if isinstance(model, CoxModel):
        return "log hazard ratio"
    if isinstance(model, QuantileModel):
        return f"share above the {model.outputs[output]:g} quantile"
    link = model.form.link.name if has_link_scale(model) else "identity"  # type: ignore[attr-defined]
    if isinstance(model, ClassModel):
        scale = "log odds" if link == "logit" else link
        return (
            quantity(model, output) if link == "identity" else f"{scale} of {_event(model, output)}"
        )
    name = outcome_name(model) + output_suffix(model, output)
    return name if link == "identity" else f"{link} of mean {name}"


def percent(gain: float) -> str:
    """Many rows can show a fault whose gain would round to nothing."""
    return f"{gain:.1%}" if gain >= 0.0005 else "under 0.1%"


def amount(size: float, model: FittedModel) -> str:
    """A gap between the predictions and the truth, with its unit."""
    if isinstance(model, CoxModel):
        events = np.average(model.sample.y, weights=model.sample.unit_weights)
        return f"{size / events:.0%} of the hazard"
    size = float(f"{size:.2g}")
    figure = f"{size:,.0f}" if 10 <= size < 1e9 else f"{size:.2g}"
    if isinstance(model, CoverageModel | QuantileModel):
        return f"{figure} in coverage"
    return (
        f"{figure} in {'probability' if model.kind.unit == 'probability' else outcome_name(model)}"
    )


def loss_name(model: FittedModel) -> str:
    """What the gains are shares of."""
    if isinstance(model, CoxModel):
        return "unexplained randomness"
    plain = model.is_black_box or (model.family.power == 0 and model.family != BINOMIAL)
    return "loss" if isinstance(model, QuantileModel) else "squared error" if plain else "deviance"


def has_shifts(model: FittedModel) -> bool:
    """Whether a term moves the residuals as much as it moves the predictions."""
    return not isinstance(model, CoxModel | QuantileModel)
