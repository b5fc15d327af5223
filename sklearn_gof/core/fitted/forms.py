"""How a model's predictions depend on its parameters, and how that is read from an estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...exceptions import TooLargeError
from ...models import Whitening
from ..adapters import Adapter, Claim, predictions, supplies_gradient, unwrap
from ..dependence import Dependence
from ..families import Link, Softmax, Solver, solve_on
from ..families.links import TWO_CLASS_SOFTMAX
from ..inputs import as_table, take_rows
from ..numerics import Array, Effects, RowSource, indicator_sets
from .projection import Projection
from .scores import IndexScores

# A model whose projection would take more operations than this is tested on held-out rows.
_MAX_OPERATIONS = 4e11


@dataclass(frozen=True, kw_only=True, eq=False)
class Form:
    """Any smooth function of fixed parameters, or, with none, a black box.

    An *output* is one prediction a row: a class, a target or a quantile. Two classes make one.

    Attributes
    ----------
    index : ndarray of shape (n_rows, n_indices)
        The linear index, or one for each output.
    gradients : sequence of matrices of shape (n_rows, n_params)
        For each output, the derivative of its prediction.
    scores : sequence of matrices
        What is projected out: the gradients, or better conditioned columns with their span.
    instruments : sequence of matrices, or None
        Functions of the covariates, where the scores are not.
    exogenous : (table, positions) or None
        The columns to condition on, where the model rules some out.
    is_linear : bool
        Whether predictions are linear in the parameters, so that projecting is refitting.
    refittable : bool
        Whether we can fit the same form to another design.
    by_class : bool
        Whether, among very many classes, each one's scores are for its own coefficients only.
    """

    index: Array
    gradients: Sequence[RowSource]
    scores: Sequence[RowSource]
    instruments: Sequence[RowSource] | None = None
    exogenous: Any = None
    is_linear: bool = False
    refittable: bool = False
    by_class: bool = False

    #: What the papers' tests should warn of.
    caution = ""

    @staticmethod
    def black_box(index: Array, n_outputs: int) -> "Form":
        """The form with no parameters."""
        none = [np.empty((len(index), 0))] * n_outputs
        return Form(index=index, gradients=none, scores=none)

    @property
    def n_params(self) -> int:
        """The number of scores."""
        return self.scores[0].shape[1]

    @property
    def n_absorbed(self) -> int:
        """The number of effects that are fitted beside the scores."""
        return 0

    def take(self, rows: Array) -> Any:
        """The form on some of the rows."""

        def some(outputs: Sequence[RowSource]) -> list[RowSource]:
            return [s.take(rows) if isinstance(s, IndexScores) else s[rows] for s in outputs]

        return replace(
            self,
            index=self.index[rows],
            gradients=some(self.gradients),
            scores=some(self.scores),
            instruments=self.instruments and some(self.instruments),
            exogenous=self.exogenous and (take_rows(self.exogenous[0], rows), self.exogenous[1]),
        )

    def projection(self, weights: Array, precision: Array | None, joint: bool) -> Projection:
        """What removes the effect of the estimates."""
        return Projection(self.scores, weights, precision, self.instruments, joint)

    def sweep(self, information: Array) -> Any:
        """What takes from weighted columns any part that is fitted but is not among the scores."""
        return None

    def for_subsample(self, dependence: Dependence) -> Dependence:
        """What keeps together the rows that a subsample must not part."""
        return dependence

    @property
    def has_intercept(self) -> bool:
        """Whether a constant is known to be among its terms."""
        return False

    @property
    def whole_design(self) -> Any:
        """All the model's columns, if it is tested on only those that clearly matter."""
        return None

    @property
    def kernel_columns(self) -> Array | None:
        """The columns that a kernel should see, if not those of X."""
        return None

    @property
    def small_effects(self) -> Effects | None:
        """The effects that are each estimated from fewer rows than the root of their number."""
        return None

    @cached_property
    def within_index(self) -> Array:
        """The index less those effects, along which a wrong link is sought.

        Their estimates hold each row's own noise, which biases a sum over the rows by their number
        over the root of the number of rows (Cattaneo, Jansson and Newey, 2018).
        """
        effects = self.small_effects
        if effects is None:
            return self.index
        within = self.index - effects.fit(self.index)
        return within * (np.ptp(within) > 1e-6 * np.ptp(self.index))


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearForm(Form):
    """A link of linear indices of the ``design``."""

    design: Any
    intercept: bool
    link: Link

    def take(self, rows: Array) -> Any:
        """The form on some of the rows."""
        return replace(super().take(rows), design=self.design[rows])

    @property
    def has_intercept(self) -> bool:
        return self.intercept

    @property
    def small_effects(self) -> Effects | None:
        design, n_rows = self.design, self.design.shape[0]
        if design.shape[1] ** 2 <= n_rows:
            return None
        is_sparse = sparse.issparse(design)
        marked = sparse.csc_matrix(
            design != (0 if is_sparse else np.median(design, axis=0)), dtype=float
        )
        small = np.flatnonzero(marked.getnnz(axis=0) ** 2 < n_rows)
        if small.size**2 <= n_rows:
            return None
        return Effects(sparse.hstack([marked[:, small], np.ones((n_rows, 1))]), np.ones(n_rows), 0)

    def at(self, design: Any, index: Array) -> Any:
        """The same form of another design, at these indices."""
        gradients = [IndexScores(s, design, self.intercept) for s in self.link.slopes(index)]
        scores = [output.centred() for output in gradients]
        return replace(self, design=design, index=index, gradients=gradients, scores=scores)

    def solver(self, design: Array, weights: Array) -> Solver:
        """Weighted least squares on a design, for a fit of the index."""
        return partial(solve_on, Whitening(design, weights, self.intercept).basis)


class Prediction(NamedTuple):
    """All that a model says of some rows before y is seen. ``fitted`` is (n_outputs, n_rows)."""

    fitted: Array
    form: Form


def is_too_costly(n_rows: int, n_params: int, n_outputs: int = 1) -> bool:
    """Whether a dense projection on so many parameters would take minutes."""
    least = min(n_rows, n_params)
    return n_outputs * n_params * least * max(n_rows, 10 * least) > _MAX_OPERATIONS


def predict(estimator: Any, X: Any, offset: Array | None = None) -> Prediction:
    """Evaluate a fitted estimator. Where its form is not certain, it is a black box."""
    chain = unwrap(estimator)
    adapter, claim, inner = chain.adapter, chain.claim, chain.transform(X)
    if offset is not None and (shifted := adapter.with_offset(offset)):
        adapter, offset = shifted, None
    fitted = predictions(adapter, inner)
    # A wrapper that changes the predictions has the last word, but y is tested as transformed.
    if not chain.target_steps and chain.may_alter_predictions:
        own, fitted = fitted, predictions(Adapter(estimator), X)
        if own.shape != fitted.shape or not np.allclose(own, fitted):
            claim = replace(claim, form="free")
    if claim.form == "linear" and (linear := _read_linear(adapter, inner, fitted, offset)):
        return linear
    stretch: Array | float = 1.0
    if offset is not None:
        fitted, stretch = _with_offset(adapter, fitted, offset)
    index, n_outputs = fitted, fitted.shape[1]
    if claim.predicts == "probabilities":
        index = np.log(fitted.clip(min=1e-12))
        index = index - np.log((1 - fitted).clip(min=1e-12)) if n_outputs == 1 else index
    form = Form.black_box(index, n_outputs)
    if claim.form == "constant":
        ones = [np.ones((len(fitted), 1))] * n_outputs
        form = replace(form, gradients=ones, scores=ones, is_linear=True)
    elif claim.form == "smooth" or (claim.form == "linear" and supplies_gradient(chain.final)):
        gradient = adapter.gradient(inner, fitted.shape)
        form = Form(
            index=index if gradient.index is None else np.reshape(gradient.index, (len(index), -1)),
            gradients=list(gradient.values.transpose(1, 0, 2) * stretch),
            scores=list(gradient.conditioned.transpose(1, 0, 2) * stretch),
        )
    return Prediction(np.ascontiguousarray(fitted.T), form)


@np.errstate(over="ignore", invalid="ignore")
def _read_linear(
    adapter: Adapter, X: Any, fitted: Array, offset: Array | None
) -> Prediction | None:
    """The claimed form that reproduces the predictions ``fitted`` (n, k), if one does."""
    claim, design = adapter.claim, adapter.design(X)
    coef, intercept = adapter.coefficients()
    if coef.shape[1] != design.shape[1]:
        return None
    narrows = len(coef) == 1 and getattr(adapter, "instruments", None) is None
    if is_too_costly(*design.shape) and not (narrows and _can_narrow(design, claim)):
        if adapter.knows_own_rows_only:
            raise TooLargeError(
                f"This {claim.name} has {design.shape[1]:,} columns and effects, too many for its "
                "estimates to be allowed for. Fit it to a random sample of the clusters."
            )
        return None
    # einsum adds each row up in the same order, so identical rows get identical indices.
    plain = sparse.issparse(design) or claim.predicts == "quantiles"
    index = (design @ coef.T if plain else np.einsum("ij,kj->ik", design, coef)) + intercept
    # Single precision inside the model, and cancellation against a large intercept.
    tolerance = 1e-5 * max(np.abs(fitted).max(), 1e-300) + 1e-13 * np.abs(intercept).max()
    for link in claim.links:
        values = link.values(index)
        if values.shape == fitted.shape and np.abs(values - fitted).max() <= tolerance:
            break
    else:
        if adapter.is_foreign:
            raise ValueError(
                f"The columns and coefficients that we read from this {claim.name} do not give its "
                "predictions, so its form is not supported. Check them with check_predictions."
            )
        return None
    if offset is not None:
        if isinstance(link, Softmax) or link is TWO_CLASS_SOFTMAX:
            raise ValueError("An offset needs two classes. With more, make it a column of X.")
        index += offset[:, None]
        if not np.isfinite(fitted := link.values(index)).all():
            raise ValueError(
                "With this offset the predictions overflow. For an exposure, pass its log."
            )
    n_outputs = fitted.shape[1]
    form = LinearForm(
        **vars(Form.black_box(index, 1)), design=design, intercept=claim.intercept, link=link
    ).at(design, index)
    refittable = n_outputs == 1 or (isinstance(link, Softmax) and link.name == "logit")
    form = replace(form, is_linear=link.name == "identity", refittable=refittable)
    if isinstance(link, Softmax) and is_too_costly(len(fitted), form.n_params, n_outputs):
        # At the best fit, each class's own coefficients are enough to project on. The draws then
        # keep a little variance that the other classes' would remove.
        slopes = (fitted * (1 - fitted)).T[:, :, None]
        scores = [replace(s, slopes=own) for s, own in zip(form.scores, slopes, strict=True)]
        form = replace(form, scores=scores, by_class=True)
    if (first := adapter.first_stage(X)) is not None:  # its fit stands in for endogenous columns
        form = replace(
            form,
            instruments=[replace(form.scores[0], design=first.design)] * n_outputs,
            index=first.design @ coef.T + intercept,
            exogenous=(as_table(X), first.exogenous),
            refittable=False,
        )
    return Prediction(np.ascontiguousarray(fitted.T), form)


def _can_narrow(design: Any, claim: Claim) -> bool:
    """Whether a design too wide to project on is mostly indicators, or that of a sparse model."""
    n_rows, n_columns = design.shape
    if claim.influence is not None or claim.predicts == "quantiles":
        return False
    if claim.penalised and 2 * n_columns >= n_rows:
        return True
    n_others = n_columns - sum(run.stop - run.start for run in indicator_sets(design))
    return not is_too_costly(n_rows, n_others + 1)


def _with_offset(adapter: Adapter, fitted: Array, offset: Array) -> tuple[Array, Array]:
    """Predictions (n, k) moved on the link's scale, and the factor (k, n, 1) on their gradient."""
    claim = adapter.claim
    link = claim.links[0] if claim.links else None
    if (
        link is None
        or link.inverse is None
        or (claim.predicts == "probabilities" and fitted.shape[1] > 1)
    ):
        raise ValueError(
            f"{claim.name} has no known link on which an offset could be added. Add it to the "
            "predictions yourself and use check_predictions, or make it a column of X."
        )
    with np.errstate(divide="ignore"):
        before = link.inverse(fitted)
    after = before + adapter.shift(offset)
    stretch = link.slope(after) / np.maximum(link.slope(before), 1e-300)
    return link.mean(after), stretch.T[:, :, None]
