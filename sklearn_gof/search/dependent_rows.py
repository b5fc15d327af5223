"""What a check does about the dependence of its rows, and what it records of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..dependence import Evidence
from ..exceptions import warn
from ..fitted import FittedModel, with_history
from ..inputs import Sample, check_choice, column_names
from ..settings import Settings
from ..storage import Stored
from .undeclared import Inspection

# The chance of calling independent rows clustered. A warning, which only asks the user to act,
# needs twenty times the evidence.
_LEVEL = 0.006


@dataclass(frozen=True)
class RowDependence(Stored):
    """How a report's rows depend on each other.

    Attributes
    ----------
    kind : {"serial", "cluster"}
    column : str or None
        The time or the clusters' labels. None is the order of the rows, or an array with no name.
    strength : float
        The correlation of two residuals that are neighbours in time, or share a cluster.
    pvalue : float
        For the hypothesis that they are not correlated.
    declared : bool
        Whether the user or the model said so.
    """

    kind: str
    column: str | None
    strength: float
    pvalue: float
    declared: bool

    @classmethod
    def of(
        cls, kind: str, column: str | None, evidence: Evidence, declared: bool
    ) -> "RowDependence":
        """From the evidence."""
        pvalue = max(float(np.exp(evidence.log_pvalue)), float(np.finfo(float).tiny))
        return cls(
            kind, column, float(np.clip(evidence.correlation, -1, 1)), min(pvalue, 1.0), declared
        )

    @property
    def argument(self) -> str:
        """The argument that declares it."""
        own = {None: "np.arange(len(y))", "the index": "X.index"}.get(
            self.column, repr(self.column)
        )
        return f"{'time' if self.kind == 'serial' else 'groups'}={own}"

    @property
    def description(self) -> str:
        """In words."""
        if self.kind == "cluster":
            rows = f"rows with the same {self.column}"
            return f"{rows} share their residuals (correlation {self.strength:.2f})"
        return (
            f"the residuals are serially correlated along {self.column or 'the order of the rows'} "
            f"({self.strength:.2f} at lag one)"
        )


class Examined(NamedTuple):
    """A model with its identifiers as labels, and any series allowed for.

    ``clustered`` is the same with undeclared clusters allowed for. ``skipped`` names the
    identifiers that differ in most rows, and so are not searched.
    """

    model: FittedModel
    dependence: RowDependence | None = None
    clustered: FittedModel | None = None
    skipped: tuple[str, ...] = ()


def examine(
    model: FittedModel,
    settings: Settings,
    dependence: str = "auto",
    refit: Callable[[Callable[[Sample], Sample]], FittedModel] | None = None,
) -> Examined:
    """``refit`` fits again to an amended sample, so that the rows held out respect a series."""
    check_choice("dependence", dependence, ("auto", "ignore"))
    inspection = Inspection(model, settings, _LEVEL)
    own = model.dependence.evidence(model.standardised_residuals[:8])
    found = inspection.undeclared() if own is None and dependence == "auto" else None
    record = None if own is None else RowDependence.of(*own, True)
    if found is not None:
        record = RowDependence.of(found.kind, found.column, found.evidence, False)
    series = found if found and found.kind == "serial" else None
    # Serial errors are shared within any stretch of time, such as a year.
    shared = (
        {}
        if record and record.kind == "serial" and model.sample.series is None
        else inspection.shared_levels
    )
    skipped = [
        j for j in inspection.named_identifiers if inspection.is_unique(j) and j not in shared
    ]
    labels: Any = tuple((j, "identifier") for j in {*inspection.named_identifiers, *shared})

    def amend(sample: Sample) -> Sample:
        sample = replace(
            sample, roles=(*sample.roles, *labels), excluded=(*sample.excluded, *skipped)
        )
        return series.declare(sample) if series else sample

    if series and refit and model.held_out is not None:
        model = refit(amend)
    elif series or labels:
        model = with_history(replace(model, sample=amend(model.sample)))
    clustered = replace(model, sample=found.declare(model.sample)) if found and not series else None
    return Examined(
        model, record, clustered, tuple(column_names(model.sample.X)[j] for j in skipped)
    )


def warn_of_undeclared(model: FittedModel, pvalue: float, settings: Settings) -> None:
    """A test class takes the rows as it is told, and says if that may be why it rejects."""
    if pvalue > 0.1 or model.sample.series is not None or model.sample.time is not None:
        return
    found = Inspection(model, settings, _LEVEL / 20).undeclared()
    if found and found.evidence.largest > 0.15:  # less hardly moves the level
        record = RowDependence.of(found.kind, found.column, found.evidence, False)
        warn(
            f"The test takes the rows as independent, but {record.description}, which can get a "
            f"right form rejected. Pass {record.argument}, or use check_specification."
        )
