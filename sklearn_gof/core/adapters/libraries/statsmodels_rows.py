"""The rows that a statsmodels result was fitted to."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...inputs import (
    as_pandas,
    column_labels,
    column_names,
    is_whole,
    recodes,
    row_labels,
    same,
    take_columns,
    with_columns,
)
from ...numerics import Array
from .statsmodels_arrays import verify_arrays
from .statsmodels_covariance import declared_dependence
from .statsmodels_formula import column_factors, evaluated, sides, used_rows, verify_frame


class Training:
    """``binomial`` and ``multinomial`` say whether the model is one of two classes, or of any."""

    def __init__(self, result: Any, binomial: bool, multinomial: bool) -> None:
        self.result, self.source, self.data = result, result.model, result.model.data
        self.binomial, self.multinomial = binomial, multinomial
        self.endog = np.asarray(self.source.endog)
        left, _, self.right = str(getattr(self.source, "formula", None) or "").partition("~")
        self.left = left.strip()

    @cached_property
    def frame(self) -> Any:
        """All the rows of a formula's data, or None."""
        frame = getattr(self.data, "frame", None) if self.right else None
        return frame if frame is None else as_pandas(frame)

    @cached_property
    def used(self) -> Array:
        """The positions of its rows among those that it was given."""
        return used_rows(self.source)

    @property
    def n_given(self) -> int:
        """The number of those."""
        dropped = getattr(self.data, "missing_row_idx", None) or ()
        return len(self.endog) + len(dropped) if self.frame is None else len(self.frame)

    def verify(self) -> None:
        """Raise unless the user's frame or arrays are still those that the model was fitted to."""
        if self.frame is None:
            verify_arrays(self.result)
        else:
            verify_frame(self.source, self.frame, self.used)

    @cached_property
    def outcomes(self) -> list[Any]:
        """The names of the columns on the formula's left."""
        return [] if self.frame is None else sides(self.source)[0].variables(self.frame)

    @cached_property
    def predictors(self) -> list[Any]:
        """The names of the columns on the formula's right."""
        return [] if self.frame is None else sides(self.source)[1].variables(self.frame)

    @property
    def own_columns(self) -> list[Any]:
        """The names of all the columns of a formula's frame that the model uses."""
        used = {*self.outcomes, *self.predictors, *self.hidden}
        return [name for name in self.frame if name in used]

    @cached_property
    def raw(self) -> Array | None:
        """The outcome as the user had it, if it was one column."""
        if len(self.outcomes) == 1:
            return np.asarray(self.frame[self.outcomes[0]])[self.used]
        given = np.asarray(self.data.orig_endog).reshape(len(self.endog), -1)
        return given[:, 0] if given.shape[1] == 1 and not self.outcomes else None

    @property
    def scale(self) -> str:
        """Words for a transformed outcome."""
        plain = (
            self.has_classes
            or not self.left
            or (self.raw is not None and same(self.raw, self.endog))
        )
        return "" if plain or self.left.isidentifier() else f", on the scale {self.left},"

    def _carried(self, name: str, neutral: float) -> Array | None:
        values = getattr(self.source, name, None)
        if values is None or np.all(np.asarray(values) == neutral):
            return None
        return np.broadcast_to(np.asarray(values, dtype=float), self.endog.shape[:1])

    @cached_property
    def offset(self) -> Array | None:
        """The offset plus the log of the exposure, which is what statsmodels stores."""
        parts = [v for name in ("offset", "exposure") if (v := self._carried(name, 0)) is not None]
        return np.sum(parts, axis=0) if parts else None

    @cached_property
    def weights(self) -> Array | None:
        """Precision weights. The test that takes them as sampling weights is valid for both."""
        weighted = type(self.source).__name__ in ("WLS", "GEE")
        own = self._carried("weights", 1) if weighted else None
        return self._carried("var_weights", 1) if own is None else own

    @cached_property
    def weighted_rows(self) -> Array:
        """The positions among its rows of those whose weight and count are not zero."""
        has_weight = np.ones(len(self.endog), dtype=bool)
        for weights in (self.weights, self._carried("freq_weights", 1)):
            if weights is not None:
                has_weight &= weights > 0
        return np.flatnonzero(has_weight)

    @cached_property
    def trials(self) -> Array | None:
        """From two columns of counts, or from shares with their totals as weights."""
        if not self.binomial:
            return None
        trials = self._carried("n_trials", 1)
        if trials is None and not np.isin(self.endog, (0, 1)).all():
            for totals in (self.weights, self._carried("freq_weights", 1)):
                if totals is not None and is_whole(totals) and is_whole(totals * self.endog):
                    return totals
        return trials

    def metadata(self) -> dict[str, Any]:
        """What the model knows about each of its rows, by the names of a ``Sample``."""
        weights, counts = self.weights, self._carried("freq_weights", 1)
        if self.trials is not None and self._carried("n_trials", 1) is None:
            weights, counts = (None, counts) if self.trials is weights else (weights, None)
        if counts is not None and not is_whole(counts):  # survey weights, often passed so
            weights, counts = counts * (1 if weights is None else weights), None
        offset = self.offset if self.offset is None or not self.is_flipped else -self.offset
        return {
            "offset": offset,
            "weights": weights,
            "counts": counts,
            **declared_dependence(self.result),
        }

    @cached_property
    def has_classes(self) -> bool:
        """Whether the model gives probabilities. One of bare shares gives a mean."""
        whole = self.trials is not None or np.isin(self.endog, (0, 1)).all()
        return self.multinomial or (self.binomial and bool(whole))

    @cached_property
    def outcome(self) -> Array:
        """y as it is tested: the user's labels for classes, and otherwise what the model saw."""
        if not self.has_classes or self.trials is not None:
            return self.endog
        if self.raw is not None and recodes(self.raw, self.endog, True):
            labels = np.array(self.raw.tolist())  # the intervals of pd.cut become text
            return labels.astype(str) if labels.dtype == object else labels
        # Of a formula's two indicator columns, statsmodels models the first.
        names = self.source.endog_names
        first = self.binomial and isinstance(names, list) and str(names[0]).endswith("]")
        return (1 - self.endog if first else self.endog).astype(int)

    @cached_property
    def classes(self) -> Array:
        """The labels, sorted."""
        return np.array([0, 1]) if self.trials is not None else np.unique(self.outcome)

    @cached_property
    def codes(self) -> Array:
        """For each class, its number in the model."""
        if self.trials is not None:
            return np.array([0, 1])
        return self.endog[np.unique(self.outcome, return_index=True)[1]].astype(int)

    @property
    def is_flipped(self) -> bool:
        """Whether the model's event is the first of two classes."""
        return self.has_classes and self.codes.tolist() == [1, 0]

    @property
    def some_rows(self) -> Array:
        """A few hundred of its rows, and never all, on which to try the formula."""
        return np.arange(0, len(self.endog), max(2, len(self.endog) // 200))

    @property
    def _named_columns(self) -> dict[str, Array]:
        """Those of a formula's design."""
        return dict(zip(self.data.orig_exog.columns, self.source.exog.T, strict=False))

    @cached_property
    def is_portable(self) -> bool:
        """Whether the formula gives each row's columns from that row of the frame alone.

        It does not if it uses a variable from outside the frame, or a statistic such as z.mean().
        """
        if self.frame is None:
            return True
        rows = self.some_rows
        try:
            return same(
                evaluated(self.source, self.frame.iloc[self.used[rows]]), self.source.exog[rows]
            )
        except ValueError:
            return False

    @cached_property
    def hidden(self) -> dict[str, Array]:
        """The model's columns, on its own rows, that a table of its variables would not give."""
        named = {} if self.is_portable else self._named_columns
        named = {name: values for name, values in named.items() if name not in self.predictors}
        inflation = getattr(self.source, "exog_infl", np.ones(len(self.endog)))
        for k, values in enumerate(np.reshape(inflation, (len(self.endog), -1)).T):
            if np.ptp(values) and not any(same(other, values) for other in self.source.exog.T):
                own = self.source.exog_names[k]
                named[self._frame_column(values) or own] = np.asarray(values, dtype=float)
        return {name: values for name, values in named.items() if np.ptp(values)}

    def with_hidden(self, X: Any, rows: Array) -> tuple[Any, list[int]]:
        """The table of these of its own rows with those columns added, and the positions of any
        that only restate its variables.
        """
        lacking = {k: v[rows] for k, v in self.hidden.items() if k not in column_labels(X)}
        if lacking:
            table = as_pandas(X.toarray() if sparse.issparse(X) else X)
            X = with_columns(table.set_axis(column_names(X), axis=1), lacking)
        factors = {} if self.is_portable else column_factors(self.source)
        restated = [
            name
            for name in self.hidden
            if name in factors and factors[name].names(self.frame) <= set(self.frame)
        ]
        return X, [X.columns.get_loc(name) for name in restated if name not in self.frame]

    def design(self, X: Any) -> Array:
        """The model's matrix for these rows, with NaN where a value is missing."""
        exog, constant = self.source.exog, self.data.const_idx
        if self.right:
            return self._formula_design(as_pandas(X))
        given = column_labels(X)
        names = [n for n in column_labels(self.data.orig_exog) if n in given]
        if names and len(names) >= exog.shape[1] - 1:  # match by name, not position
            X = X[names]
        elif set(given) & set(self.hidden):
            X = X[[name for name in given if name not in self.hidden]]
        try:
            X = X.toarray() if sparse.issparse(X) else np.asarray(X, dtype=float)
        except (TypeError, ValueError):
            X = np.empty((0, 0))
        if X.shape[1] == exog.shape[1] - 1 and constant is not None and len(X):
            X = np.insert(X, constant, exog[0, constant], axis=1)
        if X.shape[1] != exog.shape[1]:
            raise ValueError(
                f"The model has {exog.shape[1]} columns and X supplies {X.shape[1]} numeric ones. "
                "Pass the columns that it was fitted to."
            )
        return X

    def _formula_design(self, X: Any) -> Array:
        if absent := [name for name in self.predictors if name not in X.columns]:
            raise ValueError(
                f"The formula uses {absent}, which X lacks. Pass a frame with those columns, or "
                "leave out X and y to use the model's own rows."
            )
        if self.is_portable:
            return evaluated(self.source, X)
        own = self._named_columns
        if all(name in X.columns for name, values in own.items() if np.ptp(values)):
            columns = [X[name] if np.ptp(v) else np.full(len(X), v[0]) for name, v in own.items()]
            return np.column_stack(columns).astype(float)
        if (rows := self.locate(X)) is not None and (rows >= 0).all():
            return self.source.exog[rows]
        outside = sides(self.source)[1].names(self.frame) - set(self.frame)
        if not outside or not outside <= set(X.columns):
            raise ValueError(
                "The formula uses a variable from outside its frame, or a statistic of all its "
                "rows, so it cannot be applied to other rows. Make that a column of the frame."
            )
        return evaluated(self.source, X)

    def inflation(self, X: Any, design: Array) -> Array:
        """A zero-inflated model's columns for the chance of a certain zero."""
        own, columns = np.asarray(self.source.exog_infl, dtype=float), []
        given = {n: v for n, v in self.hidden.items() if n in column_labels(X)}
        for values in own.reshape(len(own), -1).T:
            if np.ptp(values) == 0:
                columns.append(np.full(len(design), values[0]))
            elif found := [j for j, other in enumerate(self.source.exog.T) if same(other, values)]:
                columns.append(design[:, found[0]])
            elif names := [name for name, other in given.items() if same(other, values)]:
                columns.append(np.asarray(X[names[0]], dtype=float))
            elif (rows := self.locate(X)) is not None and (rows >= 0).all():
                columns.append(values[rows])
            else:
                raise ValueError(
                    "The model's inflation part uses columns that cannot be found for these rows. "
                    "Leave out X and y to test it on its own rows."
                )
        return np.column_stack(columns)

    def _beside_its_own(self, X: Any) -> list[tuple[Array, Array]]:
        """What can be compared between a table and the model's own rows."""
        if self.is_portable:
            return [(self.design(X), self.source.exog)]
        own = {**{n: np.asarray(self.frame[n])[self.used] for n in self.predictors}, **self.hidden}
        given = column_labels(X)
        pairs = [(np.asarray(X[name]), values) for name, values in own.items() if name in given]
        shared = [name for name in given if name in self.frame]
        return pairs or [
            (np.asarray(X[n]), np.asarray(self.frame[n])[self.used]) for n in shared[:1]
        ]

    def locate(self, X: Any) -> Array | None:
        """The place of each of the user's rows among the model's (-1 if dropped), or None."""
        n_used, candidates = len(self.endog), []
        places = np.full(self.n_given, -1)
        places[self.used] = np.arange(n_used)
        own, given = getattr(self.data, "row_labels", None), row_labels(X)
        if own is not None and given is not None and own.is_unique:
            found, known = own.get_indexer(given), own if self.frame is None else self.frame.index
            if given.isin(known).all() or np.count_nonzero(found >= 0) == n_used:
                candidates.append(found)
        candidates += [rows for rows in (np.arange(n_used), places) if rows.size == X.shape[0]]
        pairs = self._beside_its_own(X)
        for rows in candidates:
            kept = rows >= 0
            if pairs and kept.any() and all(same(a[kept], b[rows[kept]]) for a, b in pairs):
                return rows
        return None

    def _frame_column(self, values: Array) -> Any:
        """The name of the formula's column that holds these values, if one does."""
        for name in self.frame if self.frame is not None else ():
            if self.frame[name].dtype.kind in "biuf" and same(
                np.asarray(self.frame[name])[self.used], values
            ):
                return name
        return None

    def rows(self, also: list[str]) -> tuple[Any, Array]:
        """The columns that the model uses, and its outcome, on the rows that it used."""
        if self.frame is not None:
            names = self.predictors or (
                [] if self.hidden else [n for n in self.frame if n not in self.outcomes]
            )
            names = [*names, *(n for n in also if n in self.frame and n not in names)]
            X = with_columns(self.frame.iloc[self.used][names], self.hidden)
            only = sides(self.source)[1].only_as_levels(X)
            return X.astype(dict.fromkeys(only, "category")), self.outcome
        given, constant = self.data.orig_exog, self.data.const_idx
        X = given if hasattr(given, "columns") else self.source.exog
        kept = [j for j in range(X.shape[1]) if j != constant] or [0]
        return take_columns(X, kept), self.outcome
