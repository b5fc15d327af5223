"""The comparison of any models for one outcome."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np
from sklearn.base import clone

from ..core.adapters import EstimatorWrapper, is_fitted, unwrap
from ..core.door import Needs, plain_model, read_call
from ..core.fitted import (
    check_estimator,
    fit_estimator,
    model_inside,
    read_model,
    solves_its_equations,
)
from ..core.inputs import Sample, check_real, draw_seed
from ..core.numerics import Array, run_tasks, with_progress
from ..core.performance.differences import loss_differences
from ..core.performance.losses import Loss
from ..exceptions import quietly, warn
from ..report import ComparedModel, ModelComparison
from .folds import by_row, call, run_fold, scored_rows, splits_of
from .forms import Verdict, verdict_on
from .scorer import default_test


@with_progress
def compare_models(
    models: Any,
    X: Any = None,
    y: Any = None,
    *,
    cv: Any = 5,
    alpha: float = 0.05,
    groups: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    freq_weight: Any = None,
    time: Any = None,
    coords: Any = None,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> ModelComparison:
    """Say which models predict as well as the best, and whether each one's form is rejected.

    The loss is the log loss of a classifier and the check loss of quantiles. For means it is the
    deviance of their family, if all have the same one, and otherwise the squared error.

    Parameters
    ----------
    models : dict or list
        Two or more models of one outcome, by name. An unfitted one is cross-validated. A fitted
        one is judged as it is, so the rows should be new to it.
    X, y
        As in :func:`check_specification`.
    cv : int, splitter or iterable of splits, default=5
        A number gives random folds, which keep clusters and stretches of time whole.
    alpha : float, default=0.05
        The level of the verdicts. The intervals hold together with confidence 1 - alpha.
    groups, sample_weight, offset, freq_weight, time, coords
        As in :func:`check_specification`.
    random_state : int, RandomState, Generator or None, default=None
    n_jobs : int, default=None
    verbose : bool or int, default=False
        True shows a progress bar at once, and -1 never. By default it appears in a terminal or a
        notebook once the work has run three seconds.

    Returns
    -------
    ModelComparison

    Examples
    --------
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import PolynomialFeatures
    >>> from sklearn_gof import compare_models
    >>> from sklearn_gof.datasets import make_double_projection
    >>> X, y = make_double_projection(2, 3000, random_state=0)
    >>> products = make_pipeline(PolynomialFeatures(), LogisticRegression())
    >>> models = {"plain": LogisticRegression(), "products": products}
    >>> compare_models(models, X, y, random_state=0).best_set
    ['products']
    """
    check_real("alpha", alpha, 0, 1)
    seed, named = draw_seed(random_state), _named(models)
    rows = dict(
        groups=groups,
        sample_weight=sample_weight,
        offset=offset,
        freq_weight=freq_weight,
        time=time,
        coords=coords,
    )
    needs = Needs(name="compare_models", several_outcomes=True, trials="whole")
    calls = {name: read_call(model, X, y, needs, **rows) for name, model in named.items()}
    samples = {name: call.sample for name, call in calls.items()}
    named = {name: _settled(call.estimator, call.sample) for name, call in calls.items()}
    loss = Loss.of([_core(model) for model in named.values()], [repr(name) for name in named])
    sample = _shared(samples, loss)
    unfitted = [name for name, model in named.items() if not is_fitted(model)]
    given, classes = next(iter(calls.values())).given, loss.predicts == "probabilities"
    splits = splits_of(cv, given, sample, classes, seed) if unfitted else []
    scored = scored_rows(splits) if unfitted else np.arange(len(sample))

    tasks: list[Any] = [
        (run_fold, named[name], samples[name], split, loss, seed)
        for name in unfitted
        for split in splits
    ]
    tasks += [(_verdict, m, samples[n], dict(X=X, y=y, **rows), seed) for n, m in named.items()]
    results = run_tasks(call, tasks, len(tasks), n_jobs, "processes", label="models")
    losses = {}
    for name in unfitted:
        folds = list(islice(results, len(splits)))
        if error := next((fold.error for fold in folds if fold.error), None):
            raise ValueError(f"The model {name!r} failed in a fold: {error}") from error
        losses[name] = by_row(folds, splits)
    verdicts, notes = list(results), dict.fromkeys(named, "")
    for name in (name for name in named if name not in losses):
        losses[name] = loss(named[name], samples[name])[scored]
        notes[name] = _guard(name, named[name], samples[name])

    scored_losses = np.array([losses[name] for name in named])
    return comparison_of(notes, scored_losses, sample.take(scored), verdicts, loss, alpha, seed)


def comparison_of(
    notes: dict[str, str],
    losses: Array,
    sample: Sample,
    verdicts: list[Verdict],
    loss: Loss,
    alpha: float,
    seed: int,
) -> ModelComparison:
    """From each model's note by its name, its losses on these rows, and the verdict on its form."""
    found, lines = loss_differences(losses, sample, alpha, seed, loss.dispersion), []
    for j, ((name, note), verdict) in enumerate(zip(notes.items(), verdicts, strict=True)):
        figures: Any = {field: float(values[j]) for field, values in found._asdict().items()}
        if verdict.error and not note:
            note = f"its form could not be tested. {str(verdict.error).rstrip('.')}"
        own: Any = dict(pvalue=verdict.pvalue, verdict=verdict.words(alpha), note=note)
        lines.append(ComparedModel(name, in_best_set=bool(found.in_best_set[j]), **figures, **own))
    return ModelComparison(lines, loss.name, alpha, sample.size)


def _named(models: Any) -> dict[str, Any]:
    if not isinstance(models, Mapping | list | tuple) or len(models) < 2:
        raise ValueError('models must hold two or more, such as {"base": base, "trees": trees}.')
    if not isinstance(models, Mapping):
        names = [unwrap(model).claim.name for model in models]
        numbered = (f"{n} {j + 1}" if names.count(n) > 1 else n for j, n in enumerate(names))
        models = dict(zip(numbered, models, strict=True))
    named = {name: model_inside(model) for name, model in models.items()}
    for model in filter(lambda model: model is not None, named.values()):
        check_estimator(model)
    return named


def _settled(model: Any, sample: Sample) -> Any:
    """An unfitted repair of the default model, which depends on y, is given that model."""
    if isinstance(model, EstimatorWrapper) and not is_fitted(model) and _core(model) is None:
        return clone(model).set_params(estimator=plain_model(sample))
    return model


def _core(model: Any) -> Any:
    """What an unfitted repair starts from, since it predicts the same thing."""
    final = unwrap(model).final
    return vars(final)["estimator"] if isinstance(final, EstimatorWrapper) else model


def _shared(samples: dict[str, Sample], loss: Loss) -> Sample:
    """The rows, which each model must see alike. One may bring their clusters or times."""

    def outcome(sample: Sample) -> Array:
        if loss.predicts != "probabilities" or sample.trials is not None:
            return sample.y.astype(float)
        first, codes = np.unique(sample.y, return_index=True, return_inverse=True)[1:]
        return first[codes]  # a library may code the labels in its own way

    (first, own), *others = samples.items()
    for name, other in others:
        if not np.array_equal(own.positions, other.positions):
            raise ValueError(
                f"{first!r} has {len(own):,} of the rows and {name!r} has {len(other):,}, or "
                "others. Pass rows that all the models can use."
            )
        if own.y.shape != other.y.shape or not np.allclose(outcome(own), outcome(other), atol=0):
            raise ValueError(
                f"{first!r} and {name!r} are models of different outcomes, or of one on different "
                "scales, so their losses cannot be compared. To model a transformation of y and "
                "predict y itself, use TransformedTargetRegressor."
            )
    return next((s for s in samples.values() if s.declares_dependence), own)


def _verdict(model: Any, sample: Sample, rows: dict[str, Any], seed: int) -> Verdict:
    """An unfitted repair chooses its terms on the rows, so only its own report can judge it."""
    if not isinstance(unwrap(model).final, EstimatorWrapper):
        return verdict_on(model, default_test(model, seed), rows)
    with quietly():
        report = getattr(unwrap(fit_estimator(model, sample, seed)).ours[-1], "report_", None)
    return Verdict() if report is None else Verdict(report.pvalue, report.result.is_tested)


def _guard(name: str, estimator: Any, sample: Sample) -> str:
    """Warn if a fitted model has seen these rows, or may have. Returns the note for its line."""
    chain = unwrap(estimator)
    with quietly():
        model = read_model(estimator, sample)
    if not model.parametric:
        note = "" if chain.rows_are_new else "its loss is right only if these rows are new to it"
    elif solves_its_equations(model) or any(own.chose_terms_on(sample) for own in chain.ours):
        note = "it was fitted to these rows, so its loss flatters it"
    else:
        note = ""
    if note:
        warn(
            f"The model {name!r} is already fitted, and {note}. Pass rows that it was not "
            "trained on, or pass it unfitted."
        )
    return note
