"""Models that are known on their own rows alone: those of panels, and of a series' past."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..dependence import FEW_CLUSTERS
from ..inputs import (
    Sample,
    as_pandas,
    column_names,
    is_frame,
    recodes,
    row_labels,
    same,
    with_columns,
)
from ..numerics import Array, Effects, orthonormalizer
from .base import Adapter, with_carried
from .claim import Change, FirstStage
from .formulas import safe_names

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
    groups, time, unread
        As ``with_carried`` takes them.
    sources : tuple
        Any further names that its formula reads, of which it keeps only functions.
    endogenous : tuple
        Those of its variables that have instruments.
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
    unread: str = ""
    sources: tuple[Any, ...] = ()
    endogenous: tuple[Any, ...] = ()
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
        few = [n for n, labels in own.effects.items() if n in own.frame and labels.nunique() < 100]
        names = [name for name in own.frame if name in (*own.variables, *few, *also)]
        X = own.frame[names or list(own.frame)[:1]]
        X = X.astype({name: "category" for name in few if name not in (*own.variables, *also)})
        return _numbered(X), own.y.set_axis(range(len(X)))

    def positions(self, X: Any) -> Array:
        """The place among the model's rows of each of these, or -1 for one that it left out."""
        if (index := row_labels(X)) is not None and index.name == _ROW:
            return np.asarray(index)
        own, places = self.rows, np.arange(X.shape[0])
        if X.shape[0] > max(own.used.max(), own.used.size):
            places = np.full(X.shape[0], -1)
            places[own.used] = np.arange(own.used.size)
        table, kept = self._named(X), places >= 0
        shared = [name for name in own.frame if name in table and name in own.variables]
        if kept.sum() != own.used.size or not all(
            same(np.asarray(table[n])[kept], np.asarray(own.frame[n])[places[kept]]) for n in shared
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
        y = np.asarray(own.y)[places]
        raw = (np.asarray(own.frame[name])[places] for name in own.outcomes if name in own.frame)
        if not (recodes(sample.y, y, False) or any(same(sample.y, form) for form in (y, *raw))):
            raise ValueError(
                f"y is not the outcome that {self.claim.name} was fitted to. Leave out X and y."
            )
        if sample.offset is not None:
            raise ValueError(
                f"{self.claim.name} brings its own offset, if it has one. Leave it out."
            )
        X = self._named(sample.X)
        lacking = {name: own.frame[name].array[places] for name in own.variables if name not in X}
        X = with_columns(X, lacking)
        others = {j: name for j, name in enumerate(X) if name not in (*own.variables, *own.sources)}
        effects = [j for j, n in others.items() if n in own.effects and j not in sample.excluded]
        excluded = [j for j in effects if X.iloc[:, j].nunique() >= 100]
        excluded += [
            j for j, n in others.items() if n in own.outcomes or recodes(np.asarray(X[n]), y, False)
        ]
        fields = {k: v for k, v in own.fields.items() if getattr(sample, k) is None}
        fields = {k: v[places] if np.ndim(v) else v for k, v in fields.items()}
        sample = replace(
            sample,
            X=_numbered(X, places),
            y=y,
            y_name=str(own.y.name),
            excluded=(*sample.excluded, *excluded),
            roles=(*sample.roles, *((j, "identifier") for j in effects)),  # type: ignore[arg-type]
            n_dropped=own.n_dropped,
            **fields,
        )
        groups, time = (v if v is None else v.take(places) for v in (own.groups, own.time))
        return with_carried(sample, groups, time, own.unread)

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
        if first.size < len(self.rows.frame):
            raise ValueError(
                f"{self.claim.name} is repaired on all the rows that it was fitted to, and some "
                "have been given no weight. Fit it again without those rows."
            )
        columns = (values[first] for values in change.columns.values())
        return self.rows.frame[[]].assign(
            **dict(zip(safe_names(change.columns), columns, strict=True))
        )

    def effect_labels(self, X: Any) -> dict[str, Array]:
        """Those of its fixed effects."""
        return {n: np.asarray(v)[self.positions(X)] for n, v in self.rows.effects.items()}

    def hides_use_of(self, name: str) -> bool:
        """Its fitted values are looked up, and not worked out from the columns."""
        return name in map(str, (*self.rows.variables, *self.rows.sources, *self.rows.effects))


def _numbered(X: Any, places: Array | None = None) -> Any:
    return X.set_axis(np.arange(len(X)) if places is None else places).rename_axis(_ROW)


class CarriedLinearModel(CarriedModel):
    """A linear form, in ``columns`` with the coefficients ``slopes``, and in the fixed effects.

    The effects become indicators, so that the test is the one that they would get if written out.
    """

    columns: Array
    slopes: Array
    #: With endogenous columns, all the exogenous ones.
    instruments: Array | None = None

    @cached_property
    def _indicators(self) -> tuple[Any, int]:
        """Those of each effect but its first level, the largest effect first, and its number."""
        codes = [labels.factorize()[0] for labels in self.rows.effects.values()]
        codes, n = sorted(codes, key=lambda own: -own.max()), len(self.columns)
        parts = [sparse.csr_matrix((np.ones(n), own, np.arange(n + 1)))[:, 1:] for own in codes]
        every = sparse.hstack([*parts, sparse.csr_matrix((n, 0))], format="csr")
        return every, codes[0].max() if codes else 0

    def design(self, X: Any, columns: Array | None = None) -> Any:
        """Sparse, if it is large."""
        parts = self._indicators[0], sparse.csr_matrix(self.columns if columns is None else columns)
        design = sparse.hstack(parts, format="csr")[self.positions(X)]
        is_small = np.prod(design.shape) <= 2**22 or not self.rows.effects
        return design.toarray() if is_small else design

    def design_change(self, X: Any, changed: Any) -> Any:
        """What other values of its variables would add to its ``columns``, as a sparse matrix."""
        return sparse.csc_matrix(self.columns_of(changed) - self.columns_of(X))

    def columns_of(self, X: Any) -> Array:
        """Its columns for a table of its rows, before any effects are taken from them."""
        raise NotImplementedError

    def first_stage(self, X: Any) -> FirstStage | None:
        """The model is tested against its exogenous variables and its instruments."""
        if self.instruments is None:
            return None
        own, weights = self.rows, self.rows.fields.get("weights")
        root = np.ones((len(self.columns), 1)) if weights is None else np.sqrt(weights)[:, None]
        basis = self.instruments @ orthonormalizer(
            [root * self.instruments], self.instruments.shape[1]
        )
        fitted = basis @ ((root * basis).T @ (root * self.columns))
        kept = np.abs(fitted - self.columns).max(axis=0) <= 1e-8 * np.abs(fitted).max(axis=0)
        fitted[:, kept] = self.columns[:, kept]  # or a constant's rounding would be an instrument
        exogenous = {*own.variables, *own.effects} - set(own.endogenous)
        positions = [j for j, name in enumerate(self._named(X)) if name in exogenous]
        return FirstStage(self.design(X, fitted), positions)

    @cached_property
    def _effects(self) -> Effects:
        (indicators, n_largest), ones = self._indicators, np.ones((len(self.columns), 1))
        return Effects(
            sparse.hstack([indicators, ones * self.claim.intercept]), ones[:, 0], n_largest
        )

    def effects_in(self, whole: Array, part: Array) -> Array | None:
        """The effects and the intercept that make up the rest, if any do."""
        found = self._effects.solve(whole - part)
        gap = np.abs(self._effects.columns @ found + part - whole).max()
        return found if gap <= 1e-4 * np.abs(whole).max() else None

    def coefficients(self) -> tuple[Array, Array]:
        """The effects are solved for. If they do not give the model's own fit, it is refused."""
        link: Any = self.claim.links[0]
        if (
            found := self.effects_in(link.inverse(self.fitted), self.columns @ self.slopes)
        ) is None:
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
