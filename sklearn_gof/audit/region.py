"""A group of rows for which the predictions are off, and the test of whether a row is in it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.adapters import GivenPredictions
from ..core.fitted import from_predictions, predict
from ..core.inputs import (
    Sample,
    as_table,
    column_names,
    fingerprint,
    is_frame,
    read_column,
    read_offset,
)
from ..core.numerics import Array
from ..core.terms import Feature, Term
from ..storage import Stored


@dataclass(frozen=True, eq=False)
class CheckedRows(Stored):
    """What a region must know of the check, to apply its rule to a table.

    Attributes
    ----------
    estimator : estimator or None
        The model, if the rule uses its predictions.
    names, fingerprint
        The names of the columns of X, and enough of it to know it again.
    recipes : dict
        How the columns that come from the predictions are made.
    added : dict
        The values of the rule's columns that X lacks, such as the time, by position.
    """

    estimator: Any
    names: list[str]
    fingerprint: str
    has_offset: bool
    recipes: dict[str, int | str]
    added: dict[int, Array]

    @classmethod
    def of(
        cls, estimator: Any, sample: Sample, term: Term, recipes: dict[str, int | str]
    ) -> "CheckedRows":
        """For a rule with these conditions."""
        names, positions = column_names(sample.X), [f.feature.position for f in term.factors]
        added = {j: sample.columns.read(j).values for j in positions if j and j >= len(names)}
        estimator = estimator if None in positions else None
        table = fingerprint(sample.X) if added else ""
        return cls(estimator, names, table, sample.offset is not None, recipes, added)

    def values(self, feature: Feature, X: Any, predictions: Any, offset: Any) -> Array:
        """One of the rule's columns, for the rows of this table."""
        name, position, names = feature.name, feature.position, column_names(X)
        if position is None:
            return from_predictions(self.recipes[name], self._predictions(X, predictions, offset))
        if name in names:
            return read_column(X, names.index(name)).values
        if position in self.added and fingerprint(X) == self.fingerprint:
            return self.added[position]
        if not is_frame(X) and position < len(names) == len(self.names):
            return read_column(X, position).values
        raise ValueError(f"X has no column {name!r}. Pass a table like the one checked.")

    def _predictions(self, X: Any, predictions: Any, offset: Any) -> Array:
        if predictions is not None:
            return np.asarray(predictions, dtype=float).reshape(X.shape[0], -1)
        model = self.estimator
        given = isinstance(model, GivenPredictions)
        if not given and (offset is not None or not self.has_offset):
            return predict(model, X, read_offset(offset, X.shape[0])).fitted.T
        if given and X.shape[0] == len(model.rows) and fingerprint(X) == model.table:
            return model.rows
        raise ValueError(
            "This rule uses the prediction, which is not known for these rows. Pass "
            + ("their predictions too." if given else "their offset too.")
        )


@dataclass(frozen=True, eq=False)
class Region(Stored):
    """Rows for which the predictions are off.

    Attributes
    ----------
    rule : str
        Up to three conditions.
    features : tuple of str
        The columns in it, and "prediction" if it uses that.
    share : float
        Of the rows, weighted.
    predicted, observed : float
        The means in the region. For a quantile they are its level and the share of y at or below
        it. For intervals they are the coverage over all rows, and in the region.
    bias : float
        ``observed - predicted``.
    interval : (float, float)
        For the bias. It holds for all the searched regions at once.
    pvalue : float
        Adjusted for the search.
    statistic : float
        The size of the t statistic.
    level : object
        The class, the quantile level or the target's position that it is about.
    below, above : float or None
        For intervals, the shares of the region's outcomes that miss on each side.
    """

    rule: str
    features: tuple[str, ...]
    share: float
    predicted: float
    observed: float
    bias: float
    interval: tuple[float, float]
    pvalue: float
    statistic: float
    level: Any
    below: float | None
    above: float | None
    _term: Term = field(repr=False)
    _checked: CheckedRows = field(repr=False)
    _of_several: bool = field(repr=False)

    def mask(self, X: Any, predictions: Any = None, *, offset: Any = None) -> Array:
        """Which rows of a table are in the region.

        A rule on the prediction asks the model for it, with ``offset`` if it has one. After
        :func:`check_predictions` there is no model, so other rows need their ``predictions``.
        """
        X = as_table(X)
        inside = np.ones(X.shape[0], dtype=bool)
        for condition in self._term.factors:
            values = self._checked.values(condition.feature, X, predictions, offset)
            inside &= condition.matrix(values)[:, 0] > 0
        return inside

    @property
    def term(self) -> Term:
        """The product of its conditions' indicators."""
        return self._term

    @property
    def output(self) -> Any:
        """``level``, or None if the model has no other."""
        return self.level if self._of_several else None


def region_without_rows(region: Region) -> Region:
    """The same region, which needs the time as a column of X if its rule uses that."""
    return replace(region, _checked=replace(region._checked, added={}, fingerprint=""))
