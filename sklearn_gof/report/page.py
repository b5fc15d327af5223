"""The page of a check: what it holds, and its sections in their order."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.fitted import (
    FittedModel,
    at_few_outputs,
    conditioning_of,
    is_binary,
    solves_its_equations,
)
from ..core.inputs import column_names
from ..core.result import SpecificationResult
from ..diagnosis.diagnosis import Diagnosis
from ..diagnosis.performance import Calibration, Improvement, performance_of
from ..storage import Stored
from . import html
from .displays.base import Display
from .displays.gap import Axis, GapDisplay
from .html import Section
from .words import Finding, outcome_name, percent, quantity

_NAMED = 30
_TERMS = (
    "A p-value is the chance that a right model would look at least this bad. Those of the "
    "findings allow for the whole search. A gain is the share of the model's loss that mending the "
    "fault would remove, after the findings above it."
)


@dataclass(frozen=True, eq=False)
class MeasuredFit(Stored):
    """How well the model predicts: its measures, and each output's name and calibration."""

    measures: dict[str, float]
    calibrations: list[tuple[str, Calibration]]
    #: Whether the coefficients were fitted to these very rows.
    is_in_sample: bool
    n_outputs: int

    @classmethod
    def of(cls, subject: Diagnosis, alpha: float) -> "MeasuredFit":
        """On the rows of the check."""
        model, found = at_few_outputs(subject.model), performance_of(subject, alpha)
        named = [(quantity(model, own.output), own) for own in found.calibrations]
        is_in_sample = not model.is_black_box and solves_its_equations(model)
        return cls(found.measures, named, bool(is_in_sample), len(model.residuals))


@dataclass(frozen=True, eq=False)
class Page(Stored):
    """All that a report shows. It takes the place of the model, once the rows are gone.

    ``owners`` gives for each of the ``panels`` the finding that it is of, if any.
    """

    title: str
    verdict: str
    lines: list[Section]
    outcome: str | None
    panels: Sequence[Display] = ()
    owners: Sequence[int | None] = ()
    facts: Sequence[tuple[str, str]] = ()
    fit: MeasuredFit | None = None


def facts_of(
    model: FittedModel, covariates: Any, result: SpecificationResult, alpha: float
) -> list[tuple[str, str]]:
    """The model, the data and the test, in short lines."""
    sample, (table, positions) = model.sample, conditioning_of(model, covariates)
    names = list(map(column_names(table).__getitem__, positions))
    more = f", and {len(names) - _NAMED:,} more" * (len(names) > _NAMED)
    rows = f"{sample.size:,}" + ", held out of the fit" * (model.held_out is not None)
    rows += ", weighted" * (sample.weights is not None)
    rows += f", {model.dependence.description}"
    rows += f"; the model left out {sample.n_dropped:,} more" * bool(sample.n_dropped)
    draws = 0 if result.null_distribution is None else len(result.null_distribution)
    return [
        ("Model", model.claim.name),
        ("Outcome", outcome_name(model)),
        ("Rows", rows),
        *_events(model),
        ("Columns", ", ".join(names[:_NAMED]) + more),
        *[("Test", f"{result.method} at the level {alpha:g}, with {draws:,} draws")] * bool(draws),
    ]


def _events(model: FittedModel) -> list[tuple[str, str]]:
    sample = model.sample
    if model.claim.is_censored:
        return [("Events", f"{np.sum(sample.y * sample.copies):,.0f}")]
    if model.claim.predicts != "probabilities" or model.kind.has_nominal_rate:
        return []
    if sample.trials is not None:
        return []
    counts = np.sum(model.target * sample.copies, axis=1)
    each = zip(counts[:_NAMED], model.outputs, strict=False)
    words = (f"{n:,.0f} ({n / sample.size:.1%}) are {label}" for n, label in each)
    return [("Events" if is_binary(model) else "Classes", "; ".join(words))]


def _figures(*columns: Any) -> list[list[str]]:
    """With as many decimals as show three digits of a typical one."""
    typical = np.median(np.abs(np.concatenate(columns))) or 1.0
    digits = int(np.clip(2 - np.floor(np.log10(typical)), 0, 12))
    return [[f"{round(v, digits) + 0.0:,.{digits}f}" for v in own] for own in columns]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:#.4g}"


def _slope(own: Calibration) -> str:
    return "" if own.slope is None else "{:.2f} ({:.2f} to {:.2f})".format(*own.slope)


def _calibration_picture(name: str, own: Calibration, alpha: float, title: str) -> str:
    axis = Axis("prediction", [""] * own.places.size, own.places)
    display = GapDisplay([axis], own.predicted, own.observed, own.band, name, alpha)
    return html.picture(display, title)


def _calibration(name: str, own: Calibration, alpha: float) -> str:
    if own.n_rows.size < 2:
        return html.text(f"The predicted {name} hardly varies, so the rows are not grouped by it.")
    predicted, observed = _figures(own.predicted, own.observed)
    is_off = np.abs(own.observed - own.predicted) > own.band
    rows = [
        [str(k + 1), f"{n:,}", predicted[k], "* " * int(is_off[k]) + observed[k]]
        for k, n in enumerate(own.n_rows)
    ]
    header = ["decile" if len(rows) == 10 else "group", "rows", "predicted", "observed"]
    words = html.text(name[0].upper() + name[1:], "h3") + html.table([header, *rows], True)
    words += html.text(_slope(own) and f"Calibration slope: {_slope(own)}.")
    return html.beside(words, _calibration_picture(name, own, alpha, "Observed against predicted"))


def _fit(fit: MeasuredFit, alpha: float) -> str:
    has_slope = any(own.slope for _, own in fit.calibrations)
    words = "The rows are sorted by their prediction. A star marks a gap that is beyond chance."
    words += has_slope * (
        " The calibration slope is 1 for right predictions, and less for ones that are too "
        f"extreme; its interval is at {1 - alpha:.0%}."
    )
    words += f" The first {len(fit.calibrations)} of {fit.n_outputs} are shown." * (
        fit.n_outputs > len(fit.calibrations)
    )
    caution = fit.is_in_sample * (
        "The model was fitted to these rows. So the measures flatter it a little, and a slope near "
        "1 says nothing of new rows."
    )
    measures = [["measure", "value"], *([k, _figure(v)] for k, v in fit.measures.items())]
    return "".join(
        [
            html.text("Observed against predicted", "h2"),
            html.text(words),
            *(_calibration(*each, alpha) for each in fit.calibrations),
            html.text("Measures of fit", "h2"),
            html.text(caution),
            html.table(measures, True),
        ]
    )


def _finding(rank: int, finding: Finding, alpha: float) -> str:
    gain = "" if finding.gain is None else f" Its gain is {percent(finding.gain)}."
    lead = " It is only a lead, which may be chance." * (finding.pvalue > alpha)
    return (
        html.text(f"Finding {rank}: {finding.description}", "h3")
        + html.text(f"Its p-value is {finding.pvalue:.3g}.{lead}{gain}")
        + html.text(f"Try {finding.suggestion}.")
    )


def body_of(page: Page, findings: Sequence[Finding], alpha: float) -> str:
    """The verdict, the facts, each finding beside its picture, and how well the model predicts."""
    parts = [html.lines(page.lines)]
    if page.facts:
        parts += [html.text("The model and the data", "h2"), html.lines(page.facts)]
    pictures: dict[int | None, list[str]] = {}
    for owner, panel in zip(page.owners or [None] * len(page.panels), page.panels, strict=True):
        pictures.setdefault(owner, []).append(html.picture(panel))
    if pictures:
        parts.append(html.text("What is wrong" if findings else "The evidence", "h2"))
    parts += [html.text(_TERMS)] * any(owner is not None for owner in pictures)
    parts += [
        html.beside(_finding(k + 1, finding, alpha), *pictures[k])
        for k, finding in enumerate(findings)
        if k in pictures
    ]
    parts.append(html.beside(*pictures.get(None, ())))
    return "".join(parts) + (_fit(page.fit, alpha) if page.fit else "")


def _before_and_after(found: Improvement, names: Sequence[str], alpha: float) -> str:
    before, after = found.before, found.after
    rows = [["measure", "before", "after"]]
    rows += [
        [name, _figure(value), _figure(after.measures[name])]
        for name, value in before.measures.items()
        if name in after.measures
    ]
    pairs = list(zip(names, before.calibrations, after.calibrations, strict=False))
    for name, old, new in pairs:
        label = "calibration slope" + f", {name}" * (len(pairs) > 1)
        rows += [[label, _slope(old), _slope(new)]] * bool(old.slope and new.slope)
    (fall,), (low, high) = _figures([abs(found.fall[0])], found.fall[1:])
    change = "lowers" if found.fall[0] >= 0 else "raises"
    if found.fall[0] < 0:
        low, high = _figures([found.fall[0]], [-found.fall[2], -found.fall[1]])[1]
    chance = "within chance" if found.fall[1] <= 0 <= found.fall[2] else "beyond chance"
    words = (
        f"On {found.n_rows:,} rows that were held out, the repair {change} the {found.loss} by "
        f"{fall} ({1 - alpha:.0%} interval {low} to {high}). That is {chance}."
    )
    words = words if any(found.fall) else "The repair changes no prediction on these rows."
    pictures = (
        html.beside(
            _calibration_picture(name, old, alpha, "Before the repair"),
            _calibration_picture(name, new, alpha, "After the repair"),
        )
        for name, old, new in pairs
        if min(old.n_rows.size, new.n_rows.size) > 1
    )
    return html.text(words) + html.table(rows, True) + "".join(pictures)


def _table(table: dict[str, list[Any]], heading: str, words: str) -> str:
    """A column that is empty throughout is left out."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return _figure(value) if np.isfinite(value) else ""
        return f"{value:,}" if type(value) is int else "" if value is None else str(value)

    columns = {name: list(map(cell, values)) for name, values in table.items()}
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    header = [{"n_rows": "rows"}.get(name, name.replace("_", " ")) for name in columns]
    rows = map(list, zip(*columns.values(), strict=True))
    return html.text(heading, "h2") + html.text(words) + html.table([header, *rows], True)


def _tables(repair: Any) -> list[str]:
    parts, confidence = [], f"{1 - repair.alpha:.0%}"
    rating, coefficients = repair.tables()
    if rating:
        words = (
            "Each column's whole effect on the scale of the link, against its reference value, "
            f"with {confidence} intervals and the rows that are nearest to each value. A pair "
            "holds what two columns add to their own effects."
        )
        parts.append(_table(rating, "The rating table", words))
    if coefficients and repair.terms == "clear":
        words = (
            f"They are in the columns' own units, with {confidence} intervals and the rows in "
            "which the term is not zero. The intervals take the terms as given, so those of "
            "the added ones are too narrow."
        )
        parts.append(_table(coefficients, "The coefficients of the repaired model", words))
    return parts


def repair_sections(
    repair: Any, found: Improvement | None, fit: MeasuredFit | None, alpha: float
) -> str:
    """What it adds, how it does on new rows if there are any, and its tables."""
    steps = ", ".join(str(step.term) for step in repair.path_[1:])
    parts = [html.text("The repair", "h2"), html.text(f"It adds {steps or 'no term'}.")]
    parts += map(html.text, repair.remarks())
    if found is None:
        parts.append(html.text("No held-out rows were given, so its gain on new rows is unknown."))
    else:
        names = [name for name, _ in fit.calibrations] if fit else []
        parts += [html.text("Before and after", "h2"), _before_and_after(found, names, alpha)]
    return "".join([*parts, *_tables(repair)])
