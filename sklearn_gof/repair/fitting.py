"""The repaired model, fitted to every row: in the user's library where that can be done."""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline

from ..core.adapters import Chain, Change, adapt, as_estimator, train, unwrap
from ..core.families import LINKS
from ..core.fitted import FittedModel, has_link_scale, read_model, solves_its_equations
from ..core.inputs import Sample, TableEncoder, as_table, is_frame, is_numeric, take_rows
from ..core.numerics import Array, dense, orthonormalizer
from ..core.terms import Missing, Term
from ..exceptions import quietly
from ..models import LinkClassifier, LinkRegressor, with_ones
from ..storage import stored_tuple
from .columns import AppendedColumns, ModelColumns, RepairedColumns, term_columns, usual_link
from .formula import unshadowed
from .monotone import Effect
from .penalty import WORTHWHILE, attainable_loss, penalised_multinomial

# Up to this many columns a second-order solver is affordable.
_NEWTON_COLUMNS = 1000
# A library's Newton solver fails on columns whose sizes differ by more than this factor.
_UNEVEN = 1e6
_WEAKENINGS = [10.0**power for power in range(1, 9)]
# Two fits of one model may differ by this share of the residuals' size, or of the predictions'.
_SAME_FIT = 0.01


class Plan(NamedTuple):
    """What is done to a model.

    It gets these terms, a new link, and a ridge ``penalty``; its own penalty is divided by
    ``weakening``; and the terms give the whole effect of the ``replaced`` columns.
    """

    terms: tuple[Term, ...] = ()
    link: str | None = None
    penalty: float = 0.0
    weakening: float = 1.0
    replaced: tuple[int, ...] = ()
    is_monotone: bool = False


class Repaired(NamedTuple):
    """The model, what predicts with it from a table, and its formula if its library has one."""

    estimator: Any
    predictor: Any
    formula: str | None = None


def fit_repaired(start: FittedModel, plan: Plan) -> Repaired:
    """To every row."""
    chain, sample = unwrap(start.estimator), start.sample
    if chain.adapter.refits_itself:
        return _in_its_library(chain, sample, list(plan.terms), plan.link)
    columns = RepairedColumns(
        _base(start, chain),
        plan.terms,
        hold_all=plan.link not in (None, "identity"),
        hold_bent=not _is_nearly_exact(start),
        replaced=plan.replaced,
        hold_unusual=not plan.is_monotone,
    )
    design = columns.fit(sample.X, sample.outcome).transform(sample.X)
    changed = plan.terms or plan.replaced or plan.weakening > 1
    model = _final(start, chain, design if changed else None, plan.link, plan.penalty)
    model.set_params(**adapt(model).weaker_penalty(plan.weakening) if plan.weakening > 1 else {})
    for step in reversed(chain.target_steps if chain.adapter.takes_more_columns else []):
        model = TransformedTargetRegressor(model, transformer=clone(step), check_inverse=False)
    fitted = Pipeline([("columns", columns), ("model", train(model, replace(sample, X=design)))])
    return Repaired(fitted, fitted)


def fit_as_promised(start: FittedModel, plan: Plan, working: FittedModel) -> tuple[Repaired, Plan]:
    """A fit that does about as well as the ``working`` model, which has the same terms.

    A penalty that costs more than it can save is weakened. A library that does not fit its own
    model again, or loses some of the new columns, is refused.
    """
    chain, repaired = unwrap(start.estimator), fit_repaired(start, plan)
    if chain.adapter.refits_itself:
        _verify(start, repaired, plan, working)
    elif start.claim.penalised and not (plan.link or plan.penalty or chain.searched):
        target = cache(lambda: attainable_loss(working))

        def is_near(fit: Repaired) -> bool:
            loss = (1 - WORTHWHILE) * _read(fit, start).loss
            return loss <= working.loss or loss <= target()

        def weakened(factor: float) -> tuple[Repaired, Plan]:
            with quietly(ConvergenceWarning):
                return fit_repaired(start, weaker := plan._replace(weakening=factor)), weaker

        # Class weights or a robust loss cost something too, which no weaker penalty would mend.
        is_held_back = chain.adapter.weaker_penalty(1.0) and not is_near(repaired)
        if is_held_back and is_near(weakened(_WEAKENINGS[-1])[0]):
            return next(each for each in map(weakened, _WEAKENINGS) if is_near(each[0]))
    return repaired, plan


def _read(repaired: Repaired, start: FittedModel) -> FittedModel:
    with quietly():
        return read_model(repaired.predictor, start.sample)


def _verify(start: FittedModel, repaired: Repaired, plan: Plan, working: FittedModel) -> None:
    plain = fit_repaired(start, Plan()) if plan.terms or plan.link else repaired
    scale, name = np.sqrt(np.mean(start.residuals**2)), start.claim.name
    again = _read(plain, start)
    if np.sqrt(np.mean((again.fitted - start.fitted) ** 2)) > _SAME_FIT * max(
        scale, start.fitted.std()
    ):
        raise ValueError(
            f"Fitting this {name} again, with no new term, does not give the same predictions, so "
            "it has a penalty or an option that a repair would lose. Repair its plain fit."
        )
    is_comparable = working.form.refittable and len(working.sample) == len(start.sample)
    if (
        is_comparable
        and solves_its_equations(start)
        and not unwrap(start.estimator).adapter.knows_own_rows_only
    ):
        after = _read(repaired, start)
        if not start.kind.in_risk_sets:  # its predictions are scored by the first model's loss
            after = replace(start, fitted=after.fitted)
        promised, kept = start.loss - working.loss, start.loss - after.loss
        if kept < promised / 2 - WORTHWHILE * start.loss:
            raise ValueError(
                f"With the new terms, this {name} does not reach the loss that they allow. Its "
                "solver may have failed on columns of very different sizes. Rescale them."
            )


def fit_monotone(
    start: FittedModel, plan: Plan, repaired: Repaired, signs: dict[int, int]
) -> tuple[Repaired, Plan]:
    """A column whose effect goes the wrong way somewhere gets the nearest shape that does not, in
    place of its terms and the model's own line. If that comes out reversed, it gets no effect.
    """
    can_replace = not unwrap(start.estimator).adapter.refits_itself
    while True:
        effects = {j: Effect(repaired.predictor, start, j) for j in signs}
        if (j := next((j for j in signs if not effects[j].goes(signs[j])), None)) is None:
            return repaired, plan
        others = tuple(
            term
            for term in plan.terms
            if term.factors[0].feature.position != j or isinstance(term.factors[0], Missing)
        )
        if can_replace and j not in plan.replaced:
            terms = (*others, *effects[j].nearest(signs[j]))
            plan = plan._replace(terms=terms, replaced=(*plan.replaced, j))
        elif others != plan.terms:
            plan = plan._replace(terms=others)
        else:
            raise ValueError(
                f"The model's own terms in {effects[j].variable.feature.name} go against monotone, "
                "and a repair cannot take them out. Drop them from the model, and repair that."
            )
        repaired = fit_repaired(start, plan)


def _is_nearly_exact(start: FittedModel) -> bool:
    """Whether a line leaves the terms a hundredth of y's variance at most. To level it beyond the
    range of a column would then cost far more than they can gain.
    """
    return start.form.is_linear and np.var(start.residuals) < 0.01 * np.var(start.target)


@stored_tuple
class Bounds(NamedTuple):
    """The range of y, widened by a quarter on each side, which a repaired mean does not leave.

    Where the model that it started from leaves that range, the repair follows it, if it explained
    most of y's variance: a line that held so well is likelier to go on than to stop.
    """

    low: float
    high: float
    start: Any

    @classmethod
    def of(cls, start: FittedModel, follows: bool) -> "Bounds | None":
        """None unless the predictions are means on the scale of the sample's y."""
        sample, own_rows = start.sample, unwrap(start.estimator).adapter.knows_own_rows_only
        if start.claim.predicts != "mean" or sample.offset is not None or own_rows:
            return None
        plain, y = fit_repaired(start, Plan()).predictor, sample.y * 1.0
        explained, margin = r2_score(y, plain.predict(sample.X)), np.ptp(y) / 4
        return cls(
            y.min() - margin, y.max() + margin, plain if follows and explained > 0.5 else None
        )

    def apply(self, predictions: Array, X: Any) -> Array:
        """Predictions for this table, held so."""
        held = predictions.clip(self.low, self.high)
        if self.start is None:
            return held
        with quietly():  # the repaired model has given any warning
            own = self.start.predict(X)
        return held + own - own.clip(self.low, self.high)


def _base(start: FittedModel, chain: Chain) -> Any:
    """What makes the model's own columns."""
    if not chain.adapter.takes_more_columns:
        return ModelColumns(FrozenEstimator(start.estimator))
    steps = [(f"step{k}", clone(step)) for k, step in enumerate(chain.steps)]
    if not steps or not is_numeric(as_table(chain.transform(take_rows(start.sample.X, slice(5))))):
        steps.append(("encode", TableEncoder(skip_identifiers=True)))
    for _, step in steps:
        if isinstance(step, TableEncoder):
            step.set_params(allow_unseen=True)
    return steps[0][1] if len(steps) == 1 else Pipeline(steps)


def _final(start: FittedModel, chain: Chain, design: Any, link: str | None, penalty: float) -> Any:
    """The user's own model, unless its link, a penalty or its columns are beyond it."""
    claim, adapter = chain.claim, chain.adapter
    numbers = np.asarray(design) if is_frame(design) else design
    sizes = np.ones(1) if design is None else abs(numbers).max(axis=0)
    sizes = (sizes := np.ravel(dense(sizes)))[sizes > 0]
    is_uneven = sizes.max(initial=1) > _UNEVEN * sizes.min(initial=1) and has_link_scale(start)
    if (
        link
        or penalty
        or (is_uneven and not (claim.penalised or start.form.is_linear or claim.is_censored))
        or claim.form != "linear"
        and not adapter.takes_more_columns
        or adapter.is_foreign
    ):
        if len(start.fitted) > 1:
            return penalised_multinomial(penalty, claim.intercept)
        own = LINKS[link] if link else getattr(start.form, "link", None) or usual_link(claim)
        options: Any = dict(penalty=penalty, fit_intercept=claim.intercept)
        name = own.name if own.name in LINKS else own
        if claim.predicts == "probabilities":
            return LinkClassifier(name, **options)
        return LinkRegressor(name, family=start.family, **options)
    if adapter.takes_more_columns and (design is None or design.shape[1] > _NEWTON_COLUMNS):
        return clone(chain.final)
    if design is None:
        return adapter.for_more_columns(False)
    rows = np.random.default_rng(0).permutation(design.shape[0])[:20_000]
    some = with_ones(np.asarray(dense(take_rows(design, rows))), claim.intercept)
    return adapter.for_more_columns(
        orthonormalizer([some], some.shape[1]).shape[1] == some.shape[1]
    )


def _without_repeats(terms: list[Term], design: Array, X: Any) -> list[Term]:
    """A smooth model's scores do not show that a term repeats a column, which it may mind."""
    design, trimmed = with_ones(design - design.mean(axis=0)), []
    for term in terms:
        kept = list[int]()
        for k, column in zip(term.kept or (), term.matrix(X).T, strict=True):
            wider = np.column_stack([design, column - column.mean()])
            if (
                orthonormalizer([wider], wider.shape[1]).shape[1]
                > orthonormalizer([design], design.shape[1]).shape[1]
            ):
                design, kept = wider, [*kept, k]
        trimmed += [replace(term, kept=tuple(kept))] * bool(kept)
    return trimmed


def _in_its_library(chain: Chain, sample: Sample, terms: list[Term], link: str | None) -> Repaired:
    adapter, lags = chain.adapter, {"lag": list[int](), "error": list[int]()}
    others = []
    for term in terms:
        feature = term.factors[0].feature
        if feature.role in lags and adapter.knows_own_rows_only and sample.horizon == 1:
            lags[feature.role].append(int(feature.source or 0))
        else:
            others.append(term)
    if chain.claim.form == "smooth" and not adapter.knows_own_rows_only:
        others = _without_repeats(others, dense(adapter.design(sample.X)), sample.X)
    columns = term_columns(others, sample.columns)
    text = unshadowed(" + ".join(term.formula for term in others), sample.X)
    result, formula = adapter.refitted(sample, Change(columns, text, link, lags))
    predictor = as_estimator(result)
    if formula is None and not adapter.knows_own_rows_only:
        steps = [("columns", AppendedColumns(adapter.model, tuple(others))), ("model", predictor)]
        predictor = Pipeline(steps)
    return Repaired(result, predictor, formula)
