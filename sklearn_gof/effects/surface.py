"""A generalised linear model of y under each scenario, and each row's influence on its means.

A weighted mean of the predictions is a linear function of the true mean m, so it equals E[a m] for
weights a that depend on the treatment and X alone (Chernozhukov, Newey and Singh, 2022). The
estimate is that of the predictions plus the sum of a times the residuals. To any first guess at a
we add the combination of the model's columns that balances them exactly.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.adapters import unwrap
from ..core.families import by_element
from ..core.fitted import FittedModel, LinearForm, can_vary, predict
from ..core.inputs import recombined
from ..core.numerics import Array, dense, orthonormalizer_of
from ..core.terms import Feature, Term
from .treatment import Treatment

# A column with less than this share of its sum of squares left is in the model already.
_ALIASED = 1e-9


class Estimate(NamedTuple):
    """Some values (k,), and each row's influence on them (k, n_rows)."""

    value: Array
    influence: Array

    @classmethod
    def joined(cls, parts: Iterable[tuple[Array, Array]]) -> "Estimate":
        """Several on the same rows, as one."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def mapped(self, matrix: Array) -> "Estimate":
        """Linear combinations of them."""
        return Estimate(matrix @ self.value, matrix @ self.influence)

    def less(self, other: "Estimate") -> "Estimate":
        """The difference from other estimates on the same rows."""
        return Estimate(self.value - other.value, self.influence - other.influence)


class Target(NamedTuple):
    """Whom an effect is for: each row's ``share``, over its ``span`` for a slope.

    ``weights`` (n_scenarios, n_rows) is the first guess at a.
    """

    share: Array
    span: Array | float = 1.0
    weights: Array | float = 0.0

    def estimate(self, means: Array, errors: Array, inflation: Array | float = 1.0) -> Estimate:
        """Each scenario's mean, from its predictions and from residuals that are weighted."""
        plain = means * (self.share / self.span)
        value = plain.sum(axis=1) + np.sum(errors, axis=1)
        return Estimate(value, plain - np.outer(value, self.share) + errors * inflation)


class ScenarioColumns(NamedTuple):
    """Columns on the rows, and what each scenario adds to them."""

    values: Array
    changes: Sequence[Any]

    @classmethod
    def of(cls, values: Array, scenarios: Any) -> "ScenarioColumns":
        """From their values in each scenario."""
        return cls(values, [sparse.csc_matrix(own - values) for own in scenarios])

    @classmethod
    def fixed(cls, values: Array, n_scenarios: int) -> "ScenarioColumns":
        """Columns that the treatment does not move."""
        return cls(values, [sparse.csc_matrix(values.shape)] * n_scenarios)

    @classmethod
    def of_term(
        cls, term: Term, read: Callable[[int], Array], treatment: Treatment
    ) -> "ScenarioColumns":
        """``read`` gives the values of the column at a position."""

        def at(donors: Array | slice) -> Array:
            def values(feature: Feature) -> Array:
                own = read(feature.position or 0)
                return own[donors] if feature.position == treatment.position else own

            return term.evaluate(values)

        if treatment.name not in term.features:
            return cls.fixed(at(slice(None)), len(treatment.donors))
        return cls.of(at(slice(None)), map(at, treatment.donors))


def scenarios(model: FittedModel, treatment: Treatment) -> tuple[Array, list[Any] | None]:
    """The model's own predictions in each, and for a linear form the changes in its design."""
    sample, form, adapter = model.sample, model.form, unwrap(model.estimator).adapter
    tables = (
        recombined(sample.X, np.arange(len(sample)), {treatment.position: np.array(donors)})
        for donors in treatment.donors
    )
    if adapter.knows_own_rows_only and isinstance(form, LinearForm):
        changes, slopes = [adapter.design_change(sample.X, X) for X in tables], adapter.slopes  # type: ignore[attr-defined]
        means = [form.link.mean(form.index + (own @ slopes)[:, None])[:, 0] for own in changes]
        effects = sparse.csc_matrix((len(sample), form.design.shape[1] - slopes.size))
        return np.array(means), [sparse.hstack([effects, own], "csc") for own in changes]
    if not can_vary(model, treatment.position):
        raise ValueError(
            f"This {model.claim.name} cannot predict for another value of {treatment.name!r}. Use "
            "a regression whose formula takes only columns of its frame and NumPy's functions."
        )
    means, changes = [], []
    for X in tables:
        fitted, changed = predict(model.estimator, X, sample.offset)
        means.append(fitted[0])
        if isinstance(form, LinearForm) and isinstance(changed, LinearForm):
            changes.append(sparse.csc_matrix(changed.design - form.design))
    return np.array(means), changes if len(changes) == len(means) else None


@dataclass(frozen=True, eq=False)
class OutcomeFit:
    """A linear form whose index is in the span of its design, and that design's ``changes``.

    ``whiten`` is for a model that was fitted by generalised least squares.
    """

    model: FittedModel
    changes: Sequence[Any]
    whiten: Callable[[Array], Array] | None = None

    @classmethod
    def of(cls, best: FittedModel, model: Any, changes: list[Any], **fields: Any) -> "OutcomeFit":
        """``best`` may have only some of the model's columns, with the rest absorbed."""
        whole, own = model.form.design, dense(best.form.design)  # type: ignore[attr-defined]
        moved = np.flatnonzero(sum(change.getnnz(axis=0) for change in changes))
        picks = sparse.lil_matrix((whole.shape[1], own.shape[1]))
        for j, column in zip(moved, dense(whole[:, moved]).T, strict=True):
            same = [j] if own.shape == whole.shape else (own == column[:, None]).all(axis=0)
            picks[j, np.arange(own.shape[1])[same][:1]] = 1.0
        return cls(best, [(change @ picks).tocsc() for change in changes], **fields)

    @property
    def _form(self) -> Any:
        return self.model.form

    @cached_property
    def _roots(self) -> Array:
        """Of each row's information about its index."""
        precision = 1.0 if self.model.precision is None else self.model.precision[0]
        return np.sqrt(self.model.sample.unit_weights * precision) * np.abs(self.model.slope[0])

    @cached_property
    def _sweep(self) -> Callable[[Array], Array]:
        return self._form.sweep(self._roots**2) or (lambda columns: columns)

    def _weighted(self, columns: Array) -> Array:
        within = self._sweep(columns * self._roots[:, None])
        return self.whiten(within) if self.whiten else within

    @cached_property
    def _design(self) -> Array:
        """With the constant first, which is zero in a model that has none."""
        own = dense(self._form.design)
        constant = float(self._form.intercept)
        return np.column_stack([np.full(len(own), constant), own - constant * own.mean(axis=0)])

    @cached_property
    def _basis(self) -> tuple[Array, Array]:
        """The weighted design made orthonormal, and the rotation that does that."""
        weighted = self._weighted(self._design)
        sizes = np.einsum("i,ij,ij->j", self._roots**2, self._design, self._design)
        weighted *= np.einsum("ij,ij->j", weighted, weighted) > _ALIASED * sizes
        rotation = orthonormalizer_of(lambda: [weighted], *weighted.shape)
        return weighted @ rotation, rotation

    @cached_property
    def _indices(self) -> Array:
        """The index in each scenario."""
        (basis, rotation), index = self._basis, self._form.index
        offset = 0.0 if self.model.sample.offset is None else self.model.sample.offset[:, None]
        coefficients = rotation[1:] @ (self._weighted(index - offset)[:, 0] @ basis)
        return np.array([index[:, 0] + change @ coefficients for change in self.changes])

    @property
    def means(self) -> Array:
        """The predictions in each scenario."""
        return by_element(self._form.link.mean, self._indices)

    def new_columns(self, values: Array) -> list[int]:
        """Those that add to the model, and to the earlier ones among them."""
        values = values - self._form.intercept * values.mean(axis=0)
        sizes = np.sqrt(np.einsum("i,ij,ij->j", self._roots**2, values, values)) + 1e-300
        left, basis, kept = self._weighted(values / sizes), self._basis[0], []
        left -= basis @ (basis.T @ left)
        gram = left.T @ left
        for j in range(len(gram)):
            if gram[j, j] > _ALIASED**0.5:
                kept.append(j)
                gram = gram - np.outer(gram[j], gram[j]) / gram[j, j]
        return kept

    def widened(self, columns: ScenarioColumns) -> "OutcomeFit":
        """The fit with those of these columns that are new."""
        if not (kept := self.new_columns(columns.values)):
            return self
        design = np.hstack([dense(self._form.design), columns.values[:, kept]])
        pairs = zip(self.changes, columns.changes, strict=True)
        changes = [sparse.hstack([own, new[:, kept]], "csc") for own, new in pairs]
        return OutcomeFit(self.model.refit(design, self._form.index[:, 0]) or self.model, changes)

    def weights(self, target: Target) -> Array:
        """For each scenario, the weights a that balance the model's columns, times the slopes
        over the roots of the information. They multiply the standardised residuals.
        """
        (basis, rotation), roots = self._basis, self._roots
        inverse = np.divide(1, roots, out=np.zeros(roots.size), where=roots > 0)
        wanted = by_element(self._form.link.slope, self._indices) * (target.share / target.span)
        plain = wanted * inverse
        guess = np.zeros(plain.shape) + target.weights * self.model.slope[0] * inverse
        gaps = np.array([own @ change for own, change in zip(wanted, self.changes, strict=True)])
        if self.whiten:
            return (wanted @ self._design @ rotation + gaps @ rotation[1:]) @ basis.T
        # Absorbed effects are balanced by giving each level its share in the target.
        excess = self._sweep((guess - plain).T).T
        return plain + excess + (gaps @ rotation[1:] - excess @ basis) @ basis.T

    @cached_property
    def errors(self) -> Array:
        """The standardised residuals."""
        slope = self.model.slope[0]
        own = np.divide(self.model.residuals[0], slope, out=0 * slope, where=slope != 0)
        return self.whiten((own * self._roots)[:, None])[:, 0] if self.whiten else own * self._roots

    def estimate(self, target: Target, means: Array | None = None) -> Estimate:
        """Each scenario's mean. Given the ``means`` of a model, it is theirs, with no correction.

        Each residual gets back the variance that its leverage took.
        """
        leverage = np.einsum("ij,ij->i", self._basis[0], self._basis[0])
        if self.model.dependence.has_independent_rows:
            leverage += self._form.n_absorbed / leverage.size
        errors, inflation = self.weights(target) * self.errors, (1 - leverage).clip(min=0.1) ** -0.5
        if means is None:
            return target.estimate(self.means, errors, inflation)
        plain = target.estimate(means, 0 * errors)
        return Estimate(plain.value, plain.influence + errors * inflation)
