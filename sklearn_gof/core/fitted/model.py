"""What every model says of its rows, and how its form is fitted again with more terms."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from ...exceptions import NothingToTest, warn
from ..adapters import Claim
from ..dependence import Dependence, Draws, dependence_of
from ..families import Family, by_element, fit_index
from ..inputs import Sample
from ..kernels import tied
from ..numerics import Array, RowSource, dense, orthonormalizer_of, row_blocks
from .forms import Form, LinearForm, is_too_costly
from .projection import Projection
from .scores import IndexScores
from .selection import Regression

_M = TypeVar("_M", bound="FittedModel")


class Kind(NamedTuple):
    """What is so of every model of one kind."""

    #: What its omnibus test and one of its outputs are called, and the unit of its residuals.
    test_name: str = "Omnibus test"
    output_noun: str = "target"
    unit: str = "the units of y"
    #: Whether each residual is an event less its chance.
    has_events: bool = False
    #: Whether a standardised statistic divides the residuals by their own size.
    is_scaled: bool = False
    #: Whether terms are compared within risk sets, and not with residuals by row.
    in_risk_sets: bool = False
    #: Whether it claims a rate of events over all rows too, as intervals claim their coverage.
    has_nominal_rate: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class FittedModel:
    """An estimator on the rows that it is tested on: the protocol of every kind of model.

    What follows from these members, or concerns one kind alone, is a function of a model.

    Attributes
    ----------
    fitted, residuals : ndarray of shape (n_outputs, n_rows)
        The predictions, and what should average to zero given X.
    target : ndarray
        y as the model sees it.
    subject : str
        What the model claims to give, for the null hypothesis.
    held_out : ndarray or None
        The rows' positions, if the others trained the estimator.
    known_dependence : Dependence or None
        One that is not to be worked out again from the residuals.
    """

    estimator: Any
    claim: Claim
    sample: Sample
    form: Form
    fitted: Array
    target: Array
    residuals: Array
    subject: str
    held_out: Array | None = None
    known_dependence: Dependence | None = None

    kind: ClassVar[Kind]
    #: The fields with a value for each row along their last axis.
    _by_row: ClassVar[tuple[str, ...]] = ("fitted", "target", "residuals")

    # What was fitted, and to which rows

    @cached_property
    def dependence(self) -> Dependence:
        """Which rows are independent."""
        if self.known_dependence is not None:
            return replace(self.known_dependence, sample=self.sample)
        return dependence_of(self.sample).given(lambda: standardised_residuals(self))

    @property
    def parametric(self) -> bool:
        """Whether the model has a fixed set of parameters."""
        return self.form.n_params > 0

    @property
    def is_black_box(self) -> bool:
        """Whether the predictions are judged as they stand, with no form behind them."""
        return not self.parametric

    @property
    def can_vary(self) -> bool:
        """Whether its residuals could follow X at all."""
        return True

    @property
    def outputs(self) -> list[Any]:
        """The class, quantile or target's position behind each residual."""
        return list(range(len(self.residuals)))

    @property
    def n_free(self) -> int:
        """The number of outputs whose residuals can vary apart."""
        return len(self.residuals)

    def take(self: _M, rows: Array) -> _M:
        """The same fit on some of the rows. One that is listed twice stands for two copies."""
        by_row = {name: getattr(self, name)[..., rows] for name in self._by_row}
        sample = replace(self.sample.take(rows), counts=None)
        return replace(self, sample=sample, form=self.form.take(rows), **by_row)

    # What it is tested against

    @property
    def indices(self) -> Array:
        """The indices along which a wrong link is sought: the first five, at most.

        On the identity link an offset is a change of y, and no part of the index.
        """
        index, offset = self.form.within_index[:, :5], self.sample.offset
        is_additive = self.form.is_linear or self.claim.predicts == "quantiles"
        return index - offset[:, None] if offset is not None and is_additive else index

    @property
    def predicted_and_observed(self) -> tuple[Array, Array]:
        """The two things whose means a region compares."""
        return self.fitted, self.fitted + self.residuals

    # Its residuals under the null hypothesis

    @property
    def family(self) -> Family:
        """The family of its variance function."""
        return self.claim.working_family

    @property
    def precision(self) -> Array | None:
        """The weights in its own equations: one over the variance function, if that varies."""
        return None

    @property
    def weighted_residuals(self) -> Array:
        """The residuals times the rows' weights."""
        return self.residuals * self.sample.unit_weights

    @cached_property
    def projection(self) -> Projection:
        """One scoring step of the model's own estimator: nothing, if that is already solved."""
        joint = self.n_free < len(self.residuals) and not self.form.by_class
        return self.form.projection(self.sample.unit_weights, self.precision, joint)

    @property
    def leverage(self) -> Array:
        """That of each copy of a row, of shape (n_outputs, n_rows), or else zeros."""
        if not has_leverage(self):
            return np.zeros(self.residuals.shape)
        return self.projection.leverage / self.sample.copies

    def informative_residuals(self, projection: Projection, labels: Array | None) -> Array:
        """The weighted, projected residuals, unless they hold nothing but rounding noise.

        ``labels`` says which rows the test cannot tell apart. Warns if the rows are very few.
        """
        if labels is not None and projection.absorbs(labels):
            raise NothingToTest(
                "The model is saturated: it has a parameter for every distinct row, or every "
                "distinct prediction, that the test conditions on."
            )
        residuals = self._without_rounding(projection.project(self.weighted_residuals))
        # An effect for each cluster takes nothing from the variation between the clusters.
        units, n_params = self.dependence.units, projection.rank
        own = units.max() < n_params and projection.absorbs(units)
        self.warn_if_small(n_params - own * (units.max() + 1))
        return residuals

    def _without_rounding(self, residuals: Array) -> Array:
        return residuals

    def warn_if_small(self, n_params: int) -> None:
        """Warn if there are too few rows for the parameters."""
        n_rows = np.sum(self.sample.copies * (self.sample.unit_weights > 0))
        for words, count, least in self._sizes(float(n_rows), max(n_params, 1)):
            if count < least:
                return warn(
                    f"There are only {count:.0f} {words} for {max(n_params, 1)} parameter(s), and "
                    "the test's size is known to drift with so few. Treat the p-value as rough, "
                    "or use a smaller model."
                )

    def _sizes(self, n_rows: float, n_params: int) -> list[tuple[str, float, int]]:
        """What must be numerous, its number, and the least that holds the size."""
        return [("rows", n_rows, max(5 * n_params, 20))]

    def null_variance(self, squares: Array) -> tuple[Array, Array]:
        """The variance of each weighted residual, and of its square, if the model is right.

        ``squares`` are the observed ones, which set the dispersion if the model does not.
        """
        raise NotImplementedError

    def simulated(self, inflation: Array, seed: int) -> Draws | None:
        """Residuals drawn from their distribution under the model, if that is known."""
        return None

    @property
    def slope(self) -> Array:
        """The derivative of each prediction with respect to its index."""
        form = self.form
        if isinstance(form, LinearForm) and form.refittable and len(self.fitted) == 1:
            return by_element(form.link.slope, form.index.T)
        with np.errstate(all="ignore"):  # any other model is shifted on its family's usual link
            link: Any = self.family.link
            return np.nan_to_num(link.slope(link.inverse(np.abs(self.fitted))))

    @property
    def working_precision(self) -> Array:
        """Those weights in a scoring step for each output alone."""
        return np.ones(self.residuals.shape) if self.precision is None else self.precision

    # Its fit, and others of the same form

    def _dispersion(self, errors: Array) -> float:
        return max(float(np.mean(errors**2 / self.sample.copies)), 1e-300)

    @cached_property
    def regression(self) -> Regression:
        """The least-squares problem of a scoring step."""
        form, weights = self.form, self.sample.unit_weights
        root = np.sqrt(weights * self.working_precision)
        roots, errors = root * np.abs(self.slope), root * np.sign(self.slope) * self.residuals
        sweep, bases = form.sweep(roots[0] ** 2), []
        for t in range(len(roots)):
            if isinstance(form, LinearForm) and form.refittable:
                columns = IndexScores(roots[t][:, None], form.design, form.intercept).centred()[:]
            else:
                columns = (form.instruments or form.scores)[t][:] * root[t][:, None]
            columns = sweep(columns, drop=True) if sweep else columns
            blocks = row_blocks(*columns.shape)
            rotation = orthonormalizer_of(lambda: (columns[b] for b in blocks), *columns.shape)  # noqa: B023
            bases.append(columns @ rotation)
        return Regression(roots, errors, bases, self._dispersion(errors), self.n_free, sweep)

    def dispersion_at(self, loss: float) -> float:
        """About what a useless coefficient takes off the total loss, where the mean loss is this.

        The deviance of classes has no unit. Any other loss is in units that follow those of y.
        """
        return 1.0 if self.claim.predicts == "probabilities" else loss

    @cached_property
    def loss(self) -> float:
        """The mean deviance, or, for a form that was linearised, the mean Pearson statistic."""
        losses = self.deviances() if self.form.refittable else self._pearson()
        return float(np.mean(losses * self.sample.unit_weights))

    def deviances(self) -> Array:
        """Each row's part in the loss of the predictions as they stand."""
        return self.family.deviance(self.target, self.fitted)[0]

    def _pearson(self) -> Array:
        return np.sum(self.working_precision * self.residuals**2, axis=0)

    def with_columns(self: _M, columns: Array) -> _M:
        """The unpenalised fit with these further columns, or one scoring step towards it.

        With none, it is the fit from which a selection must start.
        """
        form = self.form
        if isinstance(form, LinearForm) and not (
            form.by_class or is_too_costly(*form.design.shape)
        ):
            design = np.hstack([dense(form.design), columns])
            if refitted := self.refit(design, form.index[:, 0] if columns.size else None):
                return refitted

        def widened(outputs: Any) -> list[RowSource]:
            pairs = zip(outputs, self.slope, strict=True)
            return [np.hstack([own[:], slope[:, None] * columns]) for own, slope in pairs]

        stepped = form = replace(form, is_linear=True, refittable=False)
        if columns.size:
            instruments = form.instruments and widened(form.instruments)
            form = replace(form, scores=widened(form.scores), instruments=instruments)
            # The model's own equations are solved by now, and only least squares must gain.
            stepped = replace(form, scores=instruments or form.scores, instruments=None)
        residuals = replace(self, form=stepped).projection.project(self.weighted_residuals)
        return replace(self, form=form, residuals=self.sample.unweighted(residuals))

    def refit(self: _M, design: Array, start: Array | None = None) -> _M | None:
        """The same form fitted to this design with no penalty, if it can be.

        ``start`` is the offset plus an index in the design's span.
        """
        form, weights = self.form, self.sample.unit_weights
        if not (isinstance(form, LinearForm) and form.refittable):
            return None
        index = _neutral_index(self, form) if start is None else start
        solve = form.solver(design, weights)
        index = tied(fit_index(self.family, form.link, solve, self.target, weights, index).T)
        fitted = form.link.values(index).T
        return replace(
            self, form=form.at(design, index), fitted=fitted, residuals=self.target - fitted
        )

    @cached_property
    def distance_from_maximum(self) -> float:
        """The score statistic of the estimate, over a value that sampling error seldom reaches."""
        rank = self.projection.rank
        return score_statistic(self) / max(rank + 4 * np.sqrt(2 * rank), 1e-300)


def has_leverage(model: FittedModel) -> bool:
    """Whether a row's own error draws the fit towards it."""
    return model.parametric and not model.form.instruments


def score_statistic(model: FittedModel) -> float:
    """That of the estimate, against the best fit of its form on these rows."""
    sample, residuals = model.sample, model.weighted_residuals
    scale = sample.unweighted(1.0 if model.precision is None else model.precision)
    left_over = model.projection.project(residuals)
    dispersion = model._dispersion(np.sqrt(scale) * left_over)
    return float(np.sum(scale * (residuals - left_over) ** 2) / max(dispersion, 1e-300))


def _neutral_index(model: FittedModel, form: LinearForm) -> Array:
    """An index that lies in the span of any design with the model's intercept."""
    offset = np.zeros(len(model.sample)) if model.sample.offset is None else model.sample.offset
    mean = np.average(model.target, axis=1, weights=model.sample.unit_weights)
    with np.errstate(all="ignore"):
        level = form.link.inverse(mean)[0] if form.link.inverse else np.nan
    level = level if np.isfinite(level) else form.index[:, 0].mean()
    return offset + (level - offset.mean()) * form.intercept


def row_scale(model: FittedModel) -> Array:
    """The root of each row's weight, and, with one output, of its precision.

    A row's cumulative hazard runs to its own time, so it is no weight for its residual.
    """
    is_weight = len(model.fitted) == 1 and not model.kind.in_risk_sets
    own = model.precision[0] if is_weight and model.precision is not None else 1.0
    return np.sqrt(model.sample.unit_weights * own)


def standardised_residuals(model: FittedModel) -> Array:
    """The residuals times ``row_scale``."""
    return model.residuals * row_scale(model)
