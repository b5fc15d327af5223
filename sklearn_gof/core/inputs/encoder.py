"""Any table as a matrix of floats."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin

from ...exceptions import warn
from ...storage import Stored
from ..numerics import Array, require_memory
from .table import (
    Column,
    as_table,
    column_names,
    identifies_rows,
    is_numeric,
    read_column,
    take_columns,
)

# Past this many bytes, mostly-zero matrices stay sparse.
_DENSE_BYTES = 2**27


class TableEncoder(Stored, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Encode text and categories as indicators, and booleans and dates as numbers.

    Parameters
    ----------
    drop_first : bool, default=True
        Leave out each category's first level, as a model with an intercept needs. A column with
        two levels always gives one indicator.
    allow_missing : bool, default=False
        Fill missing numbers with the median and flag them in a further column, and make missing
        text a level. Otherwise they are an error.
    skip_identifiers : bool, default=False
        Leave out text columns that are different in most rows. Otherwise they are an error.
    allow_unseen : bool, default=False
        Give a new level the average of the known ones, with a warning. Otherwise it is an error.

    Attributes
    ----------
    sources_ : ndarray of int
        For each output column, the position of the input column behind it.
    names_ : list of str
        For each output column, its name.
    """

    def __init__(
        self,
        drop_first: bool = True,
        allow_missing: bool = False,
        skip_identifiers: bool = False,
        allow_unseen: bool = False,
    ) -> None:
        self.drop_first = drop_first
        self.allow_missing = allow_missing
        self.skip_identifiers = skip_identifiers
        self.allow_unseen = allow_unseen

    def fit(self, X: Any, y: Any = None) -> "TableEncoder":
        """Learn each column's levels, or the value that fills its gaps."""
        X = as_table(X)
        self.input_names_ = column_names(X)
        self.levels_: dict[int, Array] = {}
        self._shares: dict[str, Array] = {}
        self.fill_: dict[int, float] = {}
        outputs = [[name] for name in self.input_names_]
        for j in self._irregular(X):
            name, (values, categorical) = self.input_names_[j], read_column(X, j)
            if categorical:
                levels, counts = np.unique(as_text(values), return_counts=True)
                if identifies_rows(levels.size, values.size):
                    outputs[j] = []
                    self._refuse_identifier(name, levels.size, values.size)
                    continue
                self.levels_[j], self._shares[name] = levels, counts / values.size
                outputs[j] = [f"{name}={level}" for level in self._kept(levels)]
            elif self.allow_missing and np.isnan(values).any():
                self.fill_[j] = 0.0 if np.isnan(values).all() else float(np.nanmedian(values))
                outputs[j].append(f"{name} is missing")
        self.names_ = [name for names in outputs for name in names]
        self.sources_ = np.repeat(np.arange(len(outputs)), [len(names) for names in outputs])
        return self

    def transform(self, X: Any) -> Any:
        """A dense matrix, or a sparse one where that saves much memory."""
        X = as_table(X)
        if self.levels_ or self.fill_ or self._irregular(X):
            parts = [self._encode(j, read_column(X, j)) for j in np.unique(self.sources_).tolist()]
            if not any(sparse.issparse(part) for part in parts):
                return np.hstack([np.empty((X.shape[0], 0)), *parts])
            X = sparse.hstack([sparse.csr_matrix(part) for part in parts], format="csr")
        if not sparse.issparse(X):
            return np.ascontiguousarray(X, dtype=float)
        return X.toarray() if 8 * X.shape[0] * X.shape[1] <= _DENSE_BYTES else X

    def named_matrix(self, X: Any, positions: list[int]) -> tuple[Any, Array]:
        """Fit to some columns and encode them. Their names are those that they have in X."""
        table = X if positions == list(range(X.shape[1])) else take_columns(X, positions)
        matrix, whole = self.fit(table).transform(table), column_names(X)
        names = [
            whole[positions[k]] + name.removeprefix(self.input_names_[k])
            for k, name in zip(self.sources_, self.names_, strict=True)
        ]
        return matrix, np.array(names, dtype=object)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The name of each output column."""
        return np.array(self.names_, dtype=object)

    def level_shares(self, position: int) -> Array:
        """The share of the training rows in each level of a category."""
        return self._shares[self.input_names_[position]]

    def transform_dense(self, X: Any) -> Array:
        """A dense matrix, if it fits in memory."""
        matrix = self.transform(X)
        if not sparse.issparse(matrix):
            return matrix
        require_memory(
            8.0 * matrix.shape[0] * matrix.shape[1],
            f"A dense copy of this {matrix.shape[0]:,} x {matrix.shape[1]:,} design",
            "Use an estimator that takes sparse input",
        )
        return matrix.toarray()

    @staticmethod
    def _irregular(X: Any) -> list[int]:
        """The columns that may hold something other than finite numbers."""
        if sparse.issparse(X):
            return np.unique(X.indices[~np.isfinite(X.data)]).tolist()
        if isinstance(X, np.ndarray) and is_numeric(X) and np.isfinite(X).all():
            return []
        return list(range(X.shape[1]))

    def _kept(self, levels: Array) -> Array:
        return levels[1:] if self.drop_first or levels.size == 2 else levels

    def _refuse_identifier(self, name: str, n_levels: int, n_rows: int) -> None:
        if not self.skip_identifiers:
            raise ValueError(
                f"Column {name!r} has {n_levels} different values in {n_rows} rows, so it looks "
                "like an identifier or free text. Drop it from X, or give the test the other "
                "columns as covariates=[...]."
            )

    def _encode(self, position: int, column: Column) -> Any:
        name, values = self.input_names_[position], column.values
        if column.categorical != (position in self.levels_):
            raise ValueError(
                f"Column {name!r} holds text where it held numbers at fit, or the reverse. "
                "Give it the same type in both."
            )
        missing = np.equal(values, np.array(None)) if column.categorical else np.isnan(values)
        if missing.any() and not self.allow_missing:
            raise ValueError(
                f"Column {name!r} of X contains NaN or missing values ({missing.sum()} rows), "
                "which this model cannot take. Put an imputer before it in a Pipeline."
            )
        if column.categorical:
            return self._indicators(name, as_text(values), self.levels_[position])
        if np.isinf(values).any():
            raise ValueError(f"Column {name!r} of X contains infinity. Correct or drop those rows.")
        if position in self.fill_:
            return np.column_stack([np.where(missing, self.fill_[position], values), missing])
        if missing.any():
            raise ValueError(f"Column {name!r} contains NaN, but had none at fit. Impute it first.")
        return values[:, None]

    def _indicators(self, name: str, text: Array, levels: Array) -> Any:
        codes = np.minimum(np.searchsorted(levels, text), levels.size - 1)
        if (unseen := levels[codes] != text).any():  # a gap makes pandas store 2 as 2.0
            known = {level.removesuffix(".0"): code for code, level in enumerate(levels)}
            codes[unseen] = [known.get(label.removesuffix(".0"), -1) for label in text[unseen]]
        if (unseen := codes < 0).any() and not self.allow_unseen:
            raise ValueError(
                f"Column {name!r} has the level {str(text[unseen][0])!r}, which was not seen at "
                "fit. Merge rare levels, or use a Pipeline with "
                "OneHotEncoder(handle_unknown='ignore')."
            )
        entries = (1.0 - unseen, (np.arange(text.size), codes.clip(min=0)))
        full = sparse.csr_matrix(entries, shape=(text.size, levels.size))
        if unseen.any():
            warn(
                f"Column {name!r} has the level {str(text[unseen][0])!r}, which was not seen at "
                f"fit. The {unseen.sum():,} row(s) with a new level get the average of the others."
            )
            full += sparse.csr_matrix(unseen[:, None]) @ sparse.csr_matrix(self._shares[name])
        return full[:, levels.size - self._kept(levels).size :]


def as_text(values: Array) -> Array:
    """A category's labels, with a label for those that are missing.

    Rows that have no label at all are read as numbers, so NaN is missing too.
    """
    missing = np.isnan(values) if values.dtype.kind == "f" else np.equal(values, np.array(None))
    return (np.where(missing, "(missing)", values) if missing.any() else values).astype(str)
