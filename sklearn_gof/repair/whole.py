"""The repair that predicts with the whole additive fit.

Refitting its faint terms would undo their shrinkage. So they become the columns of a linear model
whose coefficients are set, and not estimated again.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from ..core.adapters import unwrap
from ..core.fitted import FittedModel, capped_rows
from ..core.inputs import take_rows
from ..core.numerics import Array, dense
from ..core.terms import Missing, Term, Transform
from ..diagnosis.additive import AdditiveFit, Response, response_of
from ..diagnosis.clear import ClearTerms
from ..diagnosis.scope import positions_of
from ..exceptions import quietly
from .allowed import Allowed
from .columns import ModelColumns, RepairedColumns
from .fitting import Plan, Repaired, base_of, class_weights, limits_of
from .monotone import nearest_monotone
from .preset import with_coefficients

# A model with more columns than this enters as its index.
_MOST_COLUMNS = 500
# A curve or a pair is left out if it moves the index by less than this share of the noise's
# variance, and a part of a surface if it is less than this share of the largest.
_NEGLIGIBLE, _TOLERANCE = 1e-5, 0.01


@dataclass(frozen=True, eq=False)
class Whole:
    """The additive fit of each output of a model.

    Attributes
    ----------
    base : transformer
        What makes the ``columns`` (n_rows, m) of the model's own, on the rows of the fits.
    fits : list of AdditiveFit
    fixed : list of Term
        The effects of the monotone columns.
    """

    start: FittedModel
    clear: ClearTerms
    allowed: Allowed
    base: Any
    columns: Array
    fits: list[AdditiveFit]
    fixed: list[Term]

    @classmethod
    def unfitted(cls, start: FittedModel, clear: ClearTerms, allowed: Allowed) -> "Whole":
        """With the model's own columns, and no fit yet."""
        X, base = clear.catalogue.model.sample.X, _base(start)
        limits = limits_of(start, Plan(replaced=tuple(allowed.signs)))
        columns = dense(RepairedColumns(base, limits=limits).fit(start.sample.X).own_columns(X))
        return cls(start, clear, allowed, base, columns, [], [])

    @classmethod
    def of(cls, start: FittedModel, clear: ClearTerms, allowed: Allowed) -> "Whole":
        """With the link and the named terms among the clear ones."""
        whole, fixed = cls.unfitted(start, clear, allowed), []
        with quietly():  # any warning would be about our working models
            fits = whole.fit_outputs(None)
            for position, sign in allowed.signs.items():
                fixed += _made_monotone(fits[0], position, sign)
        return replace(whole, fits=fits, fixed=fixed)

    def fit_outputs(self, rows: Array | None) -> list[AdditiveFit]:
        """To all the rows, or to those of a mask.

        Each class is fitted against the others as they then stand, and once more at the end.
        """
        catalogue, signs = self.clear.catalogue, self.allowed.signs
        terms = [
            t
            for t in self.clear.terms
            if _marks_missing(t) or signs.keys().isdisjoint(positions_of(t))
        ]
        terms += [Term((Transform(catalogue.variable_at(j).feature),)) for j in signs]
        model = catalogue.model
        indices = None
        if model.n_free < len(model.fitted):
            logs = np.log(model.fitted.clip(min=1e-6))
            indices = logs - logs.mean(axis=0)
        fits = []
        for output in range(len(model.fitted)):
            response = self._response(output, indices, rows)
            fits.append(AdditiveFit.of_everything(response, catalogue, terms, self.allowed.scope))
            if indices is not None:
                indices[output] = fits[-1].ridge.index + _rest(indices, output)
        for output, fit in enumerate(fits if indices is not None else []):
            assert indices is not None
            fit.refit(self._response(output, indices, rows))
            indices[output] = fit.ridge.index + _rest(indices, output)
        return fits

    def _response(self, output: int, indices: Array | None, rows: Array | None) -> Response:
        """That of one output, whose coefficients are all shrunken towards zero."""
        model = self.clear.catalogue.model
        response = response_of(model, output, linearise=False)
        offset = np.zeros(len(model.sample)) if model.sample.offset is None else model.sample.offset
        if indices is not None:
            offset = -_rest(indices, output)
            response = replace(response, index=indices[output] + offset)
        elif model.kind.in_risk_sets:  # the log of the baseline's cumulative hazard
            offset = offset + response.index - model.form.index[:, 0]
        if (weights := class_weights(self.start)) is not None:
            weights = response.weights * weights[capped_rows(self.start)]
            response = replace(
                response, weights=weights * weights.sum() / np.sum(weights**2 / model.sample.copies)
            )
        response = response.on_columns(self.columns, offset, not self.allowed.keeps_columns)
        return response if rows is None else response.on(rows)

    def repaired(self) -> tuple[Repaired, Plan]:
        """The model that predicts with these fits, and its terms, the largest first."""
        start, parts = self.start, [self._parts(output) for output in range(len(self.fits))]
        terms = [term for _, _, each in parts for term, _ in each]
        if len(parts) > 1:
            noun, outputs = start.kind.output_noun, start.outputs
            marks = (
                f" for the {noun} {outputs[k]}" for k, part in enumerate(parts) for _ in part[2]
            )
            terms = [replace(term, mark=mark) for term, mark in zip(terms, marks, strict=True)]
        added = block_diag(*(np.concatenate([[], *(b for _, b in each)]) for _, _, each in parts))
        slopes = np.hstack([[own for _, own, _ in parts], added])
        intercepts = np.array([intercept for intercept, _, _ in parts])
        plan = Plan(tuple(terms), self.clear.link, replaced=tuple(self.allowed.signs))
        plan = plan._replace(clipped=self.allowed.clipped(start))
        columns = RepairedColumns(self.base, plan.terms, limits=limits_of(start, plan))
        columns.fit(start.sample.X, start.sample.outcome)
        model = with_coefficients(start, self.fits[0].response.link, slopes, intercepts, columns)
        fitted = Pipeline([("columns", columns), ("model", model)])
        return Repaired(fitted, fitted), plan

    def _parts(self, output: int) -> tuple[float, Array, list[tuple[Term, Array]]]:
        """One output's intercept, the slopes of the model's own columns, and each term with the
        coefficients of its columns.
        """
        fit = self.fits[output]
        response, n_constants = fit.response, int(fit.response.has_constant)
        means, sizes = response.standardising(self.columns)
        slopes = fit.ridge.coefficients[n_constants : n_constants + means.size] / sizes
        of_named, constant = fit.named_coefficients()
        intercept = response.level + fit.ridge.coefficients[:n_constants].sum() + constant
        shapes = [
            fit.factors.as_term(first, second, grid, _TOLERANCE)
            for first, second, grid in fit.grids()
            if grid.any()
        ]
        terms = [*zip(fit.named, of_named, strict=True)]
        terms += [(term, np.ones(1)) for term in (*shapes, *fit.label_terms())]
        roots, some = (
            fit.ridge.weighted_errors()[0],
            slice(None, None, len(self.columns) // 2000 + 1),
        )
        noise = fit.ridge.dispersion / np.mean(roots**2)
        values = [term.evaluate(lambda f: fit.read(f)[some]) @ b for term, b in terms]
        squares = np.array([np.mean(each**2) for each in values])
        order = np.argsort([-each.var() for each in values], kind="stable")
        kept = [terms[k] for k in order if squares[k] > _NEGLIGIBLE * noise]
        return intercept - slopes @ means, slopes, [*((t, np.ones(1)) for t in self.fixed), *kept]


def _marks_missing(term: Term) -> bool:
    return isinstance(term.factors[0], Missing)


def _rest(indices: Array, output: int) -> Array:
    """The log of the other classes' total odds."""
    return logsumexp(np.delete(indices, output, axis=0), axis=0)


def _base(start: FittedModel) -> Any:
    """What makes the model's own columns; or its index, if they are many or constrained."""
    chain, base = unwrap(start.estimator), base_of(start)
    n_columns = (
        RepairedColumns(base)
        .fit(start.sample.X)
        .transform(take_rows(start.sample.X, slice(1)))
        .shape[1]
    )
    if n_columns > _MOST_COLUMNS or getattr(chain.final, "positive", False):
        return ModelColumns(FrozenEstimator(start.estimator), index_only=True)
    return base


def _made_monotone(fit: AdditiveFit, position: int, sign: int) -> list[Term]:
    """Give a column the nearest monotone shape to its effect, and refit the rest beside that."""
    variable, ridge = fit.catalogue.variable_at(position), fit.ridge
    of_missing = [_marks_missing(term) for term in fit.named for _ in term.labels]
    is_its = np.array([list(positions) == [position] for positions in fit.involved])
    is_its[: len(of_missing)] &= ~np.array(of_missing, dtype=bool)
    first = len(ridge.design) - is_its.size
    effect = ridge.coefficients[first:][is_its] @ ridge.design[first:][is_its]
    by_value = np.bincount(variable.codes, effect) / variable.counts
    rising = np.sign(fit.response.link.slope(ridge.index[:1, None]).item()) or 1.0
    terms = nearest_monotone(variable, variable.distinct, by_value, int(sign * rising))
    fit.hold(first + np.flatnonzero(is_its), sum(t.evaluate(fit.read)[:, 0] for t in terms))
    return terms
