"""Models that are known on their own rows alone: those of panels, and of a series' past."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..dependence import FEW_CLUSTERS
from ..inputs import Sample, column_names, is_frame, row_labels
from ..numerics import Array, Effects
from .base import Adapter, with_carried
from .claim import Change
from .formulas import as_pandas, safe_names, same

# The name of the index by which a table's rows are known again.
_ROW = "row of the model"


@dataclass(frozen=True, kw_only=True)
class Rows:
    """What a model keeps of the rows that it used.

    Attributes
    ----------
    frame : pandas.DataFrame
        All the columns that it has, of which it uses ``variables``.
    y : pandas.Series
        The outcome as the model sees it, made of the columns ``outcomes``.
    used : ndarray
        The rows' positions in the user's table, of which ``n_dropped`` were left out.
    effects : dict
        For each fixed effect, each row's label.
    groups, time
        As a user would pass them.
    fields : dict
        Any others of a ``Sample``.
    """

    frame: Any
    variables: list[Any]
    y: Any
    used: Array
    n_dropped: int = 0
    outcomes: tuple[Any, ...] = ()
    effects: dict[str, Any] = field(default_factory=dict)
    groups: Any = None
    time: Any = None
    fields: dict[str, Any] = field(default_factory=dict)


class CarriedModel(Adapter):
    """A subclass gives its ``rows``, and its ``fitted`` values on them, with no offset."""

    is_foreign = is_fitted = reads_outcome = has_precision_weights = True
    refits_itself = knows_own_rows_only = True
    rows: Rows
    fitted: Array

    def carried_rows(self, also: list[str]) -> tuple[Any, Array]:
        """The model's variables. An effect with few levels is among them, for its products."""
        own = self.rows
        few = [
            name
            for name, labels in own.effects.items()
            if name in own.frame and labels.nunique() < 100
        ]
        X = own.frame[
            [name for name in own.frame if name in (*own.variables, *few, *also)]
            or list(own.frame)[:1]
        ]
        as_levels = [name for name in few if name not in (*own.variables, *also)]
        return _numbered(X.astype(dict.fromkeys(as_levels, "category"))), own.y.set_axis(
            range(len(X))
        )

    def positions(self, X: Any) -> Array:
        """The place among the model's rows of each of these, or -1 for one that it left out."""
        if (index := row_labels(X)) is not None and index.name == _ROW:
            return np.asarray(index)
        own, places = self.rows, np.arange(X.shape[0])
        if X.shape[0] > own.used[-1] + 1 or own.used.size < X.shape[0] == own.used[-1] + 1:
            places = np.full(X.shape[0], -1)
            places[own.used] = np.arange(own.used.size)
        table, kept = self._named(X), places >= 0
        shared = [name for name in own.frame if name in table and name in own.variables]
        if kept.sum() != own.used.size or not all(
            same(np.asarray(table[name])[kept], np.asarray(own.frame[name])) for name in shared
        ):
            raise ValueError(
                f"{self.claim.name} is tested on the rows that it was fitted to, and these are not "
                "those, in that order. Leave out X and y; for other rows use check_predictions."
            )
        return places

    def _named(self, X: Any) -> Any:
        table, own = as_pandas(X.toarray() if sparse.issparse(X) else X), self.rows.variables
        if is_frame(X):
            return table
        return table.set_axis(own if len(own) == X.shape[1] else column_names(X), axis=1)

    def align(self, sample: Sample) -> Sample:
        """The user's table of the model's rows, with its variables and all that it carries."""
        own, places = self.rows, self.positions(sample.X)
        if (places < 0).any():
            sample, places = sample.take(np.flatnonzero(places >= 0)), places[places >= 0]
        forms = [
            np.asarray(v)[places] for v in (own.y, *(own.frame[name] for name in own.outcomes))
        ]
        if not any(same(sample.y, form) for form in forms):
            raise ValueError(
                f"y is not the outcome that {self.claim.name} was fitted to. Leave out X and y."
            )
        if sample.offset is not None:
            raise ValueError(
                f"{self.claim.name} brings its own offset, if it has one. Leave it out."
            )
        X = self._named(sample.X)
        lacking = {name: own.frame[name].array[places] for name in own.variables if name not in X}
        X = X.assign(**lacking) if lacking else X
        labels = [
            n for n in own.effects if n not in own.variables and n in X and X[n].nunique() >= 100
        ]
        excluded = [
            j
            for j, name in enumerate(X)
            if name in (*own.outcomes, *labels) and name not in own.variables
        ]
        roles = [
            (j, "identifier")
            for j, name in enumerate(X)
            if name in own.effects and name not in own.variables and j not in sample.excluded
        ]
        fields = {
            k: v[places] if np.ndim(v) else v
            for k, v in own.fields.items()
            if getattr(sample, k) is None and v is not None
        }
        sample = replace(
            sample,
            X=_numbered(X, places),
            y=forms[0],
            y_name=str(own.y.name),
            excluded=(*sample.excluded, *excluded),
            roles=(*sample.roles, *roles),  # type: ignore[arg-type]
            n_dropped=own.n_dropped,
            **fields,
        )
        return with_carried(
            sample, *(v if v is None else v.take(places) for v in (own.groups, own.time))
        )

    def predict(self, X: Any) -> Array:
        """Its fitted values."""
        if ((places := self.positions(X)) < 0).any():
            raise ValueError(
                f"{self.claim.name} left out some of these rows, so has no fit for them. Drop them."
            )
        return self.fitted[places]

    def added_columns(self, sample: Sample, change: Change) -> Any:
        """A frame of those, on the model's rows, with names that any formula takes."""
        first = np.unique(self.positions(sample.X), return_index=True)[1]
        names = safe_names(change.columns)
        columns = {
            name: values[first] for name, values in zip(names, change.columns.values(), strict=True)
        }
        return self.rows.frame[[]].assign(**columns)

    def hides_use_of(self, name: str) -> bool:
        """Its fitted values are looked up, and not worked out from the columns."""
        return name in (*self.rows.variables, *self.rows.effects)


def _numbered(X: Any, places: Array | None = None) -> Any:
    return X.set_axis(np.arange(len(X)) if places is None else places).rename_axis(_ROW)


class CarriedLinearModel(CarriedModel):
    """A linear form, in ``columns`` with the coefficients ``slopes``, and in the fixed effects.

    The effects become indicators, so that the test is the one that they would get if written out.
    """

    columns: Array
    slopes: Array

    @cached_property
    def _indicators(self) -> tuple[Any, int]:
        """Those of each effect but its first level, the largest effect first, and its number."""
        codes = sorted(
            (labels.factorize()[0] for labels in self.rows.effects.values()), key=lambda c: -c.max()
        )
        n_rows = len(self.columns)
        parts = [
            sparse.csr_matrix((np.ones(n_rows), own, np.arange(n_rows + 1)))[:, 1:] for own in codes
        ]
        return sparse.hstack([*parts, sparse.csr_matrix((n_rows, 0))], format="csr"), codes[
            0
        ].max() if codes else 0

    def design(self, X: Any) -> Any:
        """Sparse, if it is large."""
        design = sparse.hstack(
            [self._indicators[0], sparse.csr_matrix(self.columns)], format="csr"
        )[self.positions(X)]
        return (
            design.toarray() if np.prod(design.shape) <= 2**22 or not self.rows.effects else design
        )

    def coefficients(self) -> tuple[Array, Array]:
        """The effects are solved for. If they do not give the model's own fit, it is refused."""
        link: Any = self.claim.links[0]
        index, (indicators, n_largest) = link.inverse(self.fitted), self._indicators
        left, ones = index - self.columns @ self.slopes, np.ones((index.size, 1))
        effects = Effects(
            sparse.hstack([indicators, ones * self.claim.intercept]), ones[:, 0], n_largest
        )
        found = effects.solve(left)
        if np.abs(effects.columns @ found - left).max() > 1e-4 * np.abs(index).max():
            raise ValueError(
                f"The columns and effects that we read from this {self.claim.name} do not give its "
                "fitted values, so its form is not supported, or its fit has not converged. Refit "
                "it with plain effects and a tighter tolerance."
            )
        return np.append(found[:-1], self.slopes)[None], found[-1:]


def default_clusters(effects: dict[str, Any]) -> Any:
    """Errors are seldom independent within a fixed effect's levels, so the first effect that has
    enough of them gives the clusters.
    """
    return next((labels for labels in effects.values() if labels.nunique() >= FEW_CLUSTERS), None)
