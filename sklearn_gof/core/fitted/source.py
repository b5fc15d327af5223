"""What a model is read from, which is all that a stored report keeps of it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...exceptions import quietly
from ...storage import Stored
from ..adapters import predictions, unwrap
from ..inputs import Sample, blanked, column_names, recombined, take_rows, without_index
from ..numerics import Array
from .conditioning import searched_columns
from .coverage import CoverageModel
from .distribution_inputs import read_for_distribution
from .forms import LinearForm
from .model import FittedModel
from .reading import read_model

# Among the positions of the columns, this stands for the labels of the rows.
_INDEX = -1


@dataclass(frozen=True, eq=False)
class ModelSource(Stored):
    """A fitted estimator and its rows.

    Attributes
    ----------
    name : str or None
        What the report calls the model, if not what the estimator says.
    nominal : float or None
        For intervals, their level. The estimator then gives their ends.
    family : str or None
        For a check of the distribution, its ``family`` argument.
    """

    estimator: Any
    sample: Sample
    name: str | None = None
    held_out: Array | None = None
    nominal: float | None = None
    family: str | None = None

    @classmethod
    def of(
        cls, model: FittedModel, covariates: Any, family: str | None = None
    ) -> "ModelSource | None":
        """With every column blank that is neither searched nor read by the model.

        It is None if the estimator no longer gives this model, as when it has been fitted again.
        """
        estimator, sample, nominal = model.estimator, model.sample, None
        if isinstance(model, CoverageModel):
            estimator, nominal = replace(estimator, values=model.ends.T), model.nominal
            sample = replace(sample, y=model.outcome)
        sample = replace(sample, added=tuple(c for c in sample.added if c.source is None))
        whole = cls(estimator, sample, model.claim.name, model.held_out, nominal, family)
        expected, unused = _figures(model), _unsearched(model, covariates)

        def gives_the_model(positions: list[int]) -> bool:
            return _agree(_attempt(lambda: _figures(whole._less(positions).read())), expected)

        # A few rows are enough to find most of the columns that the model reads.
        some = partial(_predictions_mixed, estimator, take_rows(sample.X, slice(200)))
        before = some([]) if unused else None
        unused = _dispensable(unused, lambda positions: _agree(some(positions), before))
        if gives_the_model(unused):
            return whole._less(unused)
        return whole._less(_dispensable(unused, gives_the_model)) if gives_the_model([]) else None

    def _less(self, positions: list[int]) -> "ModelSource":
        roles = (*self.sample.roles, *((j, "blank") for j in positions if j != _INDEX))
        X = _table_less(self.sample.X, positions)
        return replace(self, sample=replace(self.sample, X=X, roles=roles))  # type: ignore[arg-type]

    def read(self) -> FittedModel:
        """The model. Its warnings were given when it was checked."""
        model: FittedModel
        with quietly():
            if self.nominal is not None:
                model = CoverageModel.of(self.estimator, self.sample, self.nominal)
            elif self.family is not None:
                model = read_for_distribution(self.estimator, self.sample, self.family)
            else:
                model = read_model(self.estimator, self.sample)
        claim = replace(model.claim, name=self.name or model.claim.name)
        return replace(model, claim=claim, held_out=self.held_out)


def _unsearched(model: FittedModel, covariates: Any) -> list[int]:
    """The columns that no search reads, less those that the model is known to need."""
    sample, adapter = model.sample, unwrap(model.estimator).adapter
    table, positions = searched_columns(model, covariates)
    kept = {*positions} if table.X is sample.X else set()
    kept |= {j for j, role in sample.roles if role in ("time", "blank")}
    averaged = {column.source for column in sample.added}
    names = enumerate(column_names(sample.X))
    unused = [j for j, n in names if not (j in kept or n in averaged or adapter.hides_use_of(n))]
    # Another library's result knows its own rows again by their labels.
    return unused + [_INDEX] * (not adapter.is_foreign)


def _table_less(X: Any, positions: list[int]) -> Any:
    X = blanked(X, [j for j in positions if j != _INDEX])
    return without_index(X) if _INDEX in positions else X


def _predictions_mixed(estimator: Any, X: Any, positions: list[int]) -> list[Array] | None:
    """The predictions with these columns in reverse order. A blank might make the model warn."""
    chain, rows = unwrap(estimator), np.arange(X.shape[0])
    for position in positions:
        X = without_index(X) if position == _INDEX else recombined(X, rows, {position: rows[::-1]})
    return _attempt(lambda: [predictions(chain.adapter, chain.transform(X))])


def _figures(model: FittedModel) -> list[Array]:
    """Numbers that change if any column does that the model reads, even with no coefficient."""
    form = model.form
    columns = form.design if isinstance(form, LinearForm) else form.gradients[0][:]
    return [model.fitted, model.residuals, np.asarray(abs(columns).sum(axis=0))]


def _attempt(compute: Callable[[], list[Array]]) -> list[Array] | None:
    """The user's model may answer a changed column with any error."""
    with quietly(Warning), np.errstate(all="ignore"), suppress(Exception):
        return compute()
    return None


def _agree(first: list[Array] | None, second: list[Array] | None) -> bool:
    if first is None or second is None:
        return first is second
    return all(
        a.shape == b.shape and np.allclose(a, b, 1e-9, 1e-9 * np.abs(b).max(initial=0))
        for a, b in zip(first, second, strict=True)
    )


def _dispensable(positions: list[int], holds_without: Callable[[list[int]], bool]) -> list[int]:
    """Those that can go, found by halving."""
    if not positions or holds_without(positions):
        return positions
    if len(positions) == 1:
        return []
    halves = positions[: len(positions) // 2], positions[len(positions) // 2 :]
    return [j for half in halves for j in _dispensable(half, holds_without)]
