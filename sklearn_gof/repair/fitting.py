"""The repaired model, fitted to every row: in the user's library where that can be done."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.metrics import r2_score
from sklearn.pipeline import Pipeline

from ..adapters import Chain, Change, as_estimator, train, unwrap
from ..exceptions import quietly
from ..families import LINKS
from ..fitted import FittedModel
from ..inputs import Sample, TableEncoder, as_table, is_numeric, take_rows
from ..models import LinkClassifier, LinkRegressor, with_ones
from ..numerics import Array, dense, orthonormalizer
from ..storage import stored_tuple
from ..terms import Term
from .columns import AppendedColumns, ModelColumns, RepairedColumns, term_columns, usual_link
from .formula import NoFormula, unshadowed, write_formula
from .validation import penalised_multinomial

# Up to this many columns a second-order solver is affordable.
_NEWTON_COLUMNS = 1000


class Repaired(NamedTuple):
    """The model, what predicts with it from a table, and its formula or why it has none."""

    estimator: Any
    predictor: Any
    formula: str | None
    no_formula: str | None = None


def fit_repaired(
    start: FittedModel, terms: list[Term], link: str | None, penalty: float
) -> Repaired:
    """``link`` is a new one, and ``penalty`` one to add."""
    chain, sample = unwrap(start.estimator), start.sample
    if chain.adapter.refits_itself:
        return _in_its_library(chain, sample, terms, link)
    columns = RepairedColumns(
        _base(start, chain),
        tuple(terms),
        chain.claim.intercept,
        link not in (None, "identity"),
        not _is_nearly_exact(start),
    )
    design = columns.fit(sample.X, sample.outcome).transform(sample.X)
    model = _final(start, chain, design if terms else None, link, penalty)
    for step in reversed(chain.target_steps if chain.adapter.takes_more_columns else []):
        model = TransformedTargetRegressor(model, transformer=clone(step), check_inverse=False)
    fitted = Pipeline([("columns", columns), ("model", train(model, replace(sample, X=design)))])
    try:
        formula = write_formula(fitted, sample)
    except NoFormula as error:
        return Repaired(fitted, fitted, None, str(error))
    if penalty:
        reason = f"No formula can hold the ridge penalty that was added. The terms are: {formula}"
        return Repaired(fitted, fitted, None, reason)
    return Repaired(fitted, fitted, formula)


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
    def of(cls, start: FittedModel) -> "Bounds | None":
        """None unless the predictions are means on the scale of the sample's y."""
        sample, own_rows = start.sample, unwrap(start.estimator).adapter.knows_own_rows_only
        if start.claim.predicts != "mean" or sample.offset is not None or own_rows:
            return None
        plain, y = fit_repaired(start, [], None, 0.0).predictor, sample.y * 1.0
        explained, margin = r2_score(y, plain.predict(sample.X)), np.ptp(y) / 4
        return cls(y.min() - margin, y.max() + margin, plain if explained > 0.5 else None)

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
    if (
        link
        or penalty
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
    reason = f"The terms were added to this {chain.claim.name} as columns, and not by a formula."
    return Repaired(result, predictor, formula, None if formula else reason)
