"""Which columns and links a repair may use, and why it may not use the others."""

from dataclasses import dataclass, replace
from typing import Any

from ..core.adapters import unwrap
from ..core.fitted import FittedModel, is_binary, repairable_width, used_columns
from ..core.inputs import Sample, column_positions
from ..core.terms import NewLink
from ..diagnosis.path import Step
from ..diagnosis.scope import Scope, positions_of
from .monotone import read_monotone


@dataclass(frozen=True)
class Allowed:
    """What the options of a repair leave open.

    Attributes
    ----------
    scope : Scope
    barred : dict
        For the position of each column that no term may use, the reason.
    calendar : frozenset of int
        The dates and times among the columns in the scope.
    signs, kept_signs : dict
        For the position of each monotone column, its direction. The second holds the columns that
        are kept, which cannot be mended.
    keeps_columns : bool
        Whether some coefficients must keep their meaning.
    """

    scope: Scope
    barred: dict[int, str]
    calendar: frozenset[int]
    signs: dict[int, int]
    kept_signs: dict[int, int]
    keeps_columns: bool

    @classmethod
    def of(cls, start: FittedModel, repair: Any) -> "Allowed":
        """For a model, and the parameters of its ``SpecificationRepair``."""
        table, adapter = start.sample.columns, unwrap(start.estimator).adapter
        width, every = start.sample.X.shape[1], range(len(table.columns))
        described = [table.describe(j) for j in every]
        calendar = {
            j for j in every if described[j]["type"] == "date" or described[j]["role"] == "time"
        }
        kept = column_positions(table, () if repair.keep is None else repair.keep, "keep")

        barred = dict[int, str]()
        if repair.covariates is None:
            why = "the model does not use {}. Name it in covariates= to bring it in"
            barred |= dict.fromkeys(set(range(width)) - set(used_columns(start)), why)
            why = (
                "a term in {} would be carried forward in time. "
                "Name it in covariates= to allow that"
            )
            barred |= dict.fromkeys(calendar, why)
        else:
            named = column_positions(table, repair.covariates, "covariates")
            past = {j for j in every if described[j].get("source") is not None}
            barred |= dict.fromkeys(set(every) - set(named) - past, "covariates= leaves out {}")
        barred |= dict.fromkeys(kept, "keep= rules out a term in {}")
        why = "it needs the time, the past or a group's mean, which is no column of X"
        barred |= dict.fromkeys(every[repairable_width(start) :], why)
        barred = {j: why.replace("{}", table.columns[j]) for j, why in barred.items()}

        signs = read_monotone(repair.monotone, start)
        kept_signs = {j: signs.pop(j) for j in kept if j in signs}
        can_change_link = adapter.changes_link or not adapter.refits_itself
        may_change_link = repair.link == "auto" and can_change_link and not kept
        positions = frozenset(every) - barred.keys()
        scope = Scope(positions, frozenset(signs), min(repair.max_order, 3), may_change_link)
        return cls(scope, barred, frozenset(calendar & positions), signs, kept_signs, bool(kept))

    def without(self, positions: frozenset[int], why: str) -> "Allowed":
        """With these columns barred too."""
        scope = self.scope._replace(positions=(self.scope.positions or frozenset()) - positions)
        barred = self.barred | dict.fromkeys(positions, why)
        return replace(self, scope=scope, barred=barred, calendar=self.calendar - positions)

    def clipped(self, start: FittedModel) -> tuple[int, ...]:
        """The columns of X that terms may use."""
        return tuple(sorted(j for j in self.scope.positions or () if j < start.sample.X.shape[1]))

    def has_effects_for(self, clustered: Sample) -> bool:
        """Whether a sample's clusters are the labels of a column that terms may use."""
        names = clustered.columns.columns
        name = clustered.groups_name if clustered.time is None else None
        return name in names and self.scope.allows((names.index(name),))

    def with_link_kept(self) -> "Allowed":
        """The same, under the model's own link."""
        return replace(self, scope=self.scope._replace(may_change_link=False))

    def obstacle(self, step: Step) -> str:
        """Why this step is not allowed, or nothing if it is."""
        if isinstance(step, NewLink):
            return "" if self.scope.may_change_link else "the link is kept"
        if not step.features:
            return "no other link mends it, and a curve of the prediction is no term in X"
        positions = positions_of(step)
        if self.scope.allows(positions):
            return ""
        reasons = (self.barred[j] for j in positions if j in self.barred)
        if not (self.scope.positions or frozenset()).issuperset(positions):
            return next(reasons, "it changes over the follow-up, which is no column of X")
        return "monotone= or max_order= rules it out"


def usual_link_option(model: FittedModel) -> str:
    """What ``report.repair`` passes for ``link``. Odds ratios are worth more than another link."""
    return "keep" if is_binary(model) else "auto"
