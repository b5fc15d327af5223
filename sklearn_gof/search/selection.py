"""Forward selection of named terms, on an unpenalised working copy of the model.

The report's findings and the repair differ only in the columns that they let it consider.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..dependence import Dependence
from ..exceptions import NothingToTest, quietly
from ..families import LINKS
from ..fitted import (
    ALIASED,
    FittedModel,
    Regression,
    error_filter,
    forward_selection,
    pass_on_terms_in_time,
)
from ..inputs import Column, column_names, generator
from ..numerics import Array, run_tasks
from ..settings import Settings
from ..terms import (
    MIN_ROWS,
    BinnedTable,
    Candidates,
    Cycle,
    Feature,
    NewLink,
    Range,
    Spline,
    Term,
    Value,
)
from .scan import Peak, Scan, scan_of

Names = tuple[str, ...]
Step = Term | NewLink

# Terms are selected on enough rows that the strongest has this t, within these limits. One with 3%
# of its gain then has t = 3.5.
_STRONGEST, _LEAST_ROWS, _MOST_ROWS = 20, 10_000, 200_000


class Proposal(NamedTuple):
    """A term, the loss that it would remove, that less its penalty, and the penalty."""

    term: Term
    gain: float
    net: float
    penalty: float


class Change(NamedTuple):
    """The share of the first loss that a step removed, and the root mean square that it moved the
    predictions by.
    """

    gain: float
    shift: float


class TermSelection:
    """Holds the working ``model``, which has the steps ``taken`` so far, and their ``changes``."""

    def __init__(self, model: FittedModel, settings: Settings) -> None:
        self.n_rows, model = len(model.sample), model.for_selection()
        self.X, positions = model.searched_columns(settings.covariates)
        names = column_names(self.X)
        self.positions, self.settings = {names[j]: j for j in positions}, settings
        self.model, self.taken = model.with_columns(np.empty((len(model.sample), 0))), list[Step]()
        pass_on_terms_in_time(model, self.model)
        self.changes, self._first_loss = list[Change](), self.model.loss
        self._candidates: dict[str, Candidates] = {}
        self._cyclic: dict[str, bool] = {}

    @classmethod
    def sized_for(
        cls, model: FittedModel, settings: Settings, peaks: list[Peak], least_share: float = 0.0
    ) -> "TermSelection":
        """On as many of the rows as the strongest peak needs, and at least this share of them."""
        squared = max([1.0, *(peak.statistic for peak in peaks[:1])]) ** 2
        share = max(_STRONGEST**2 * (1 / squared - model.dependence.own_share), least_share)
        size = int(np.clip(share * model.sample.size, _LEAST_ROWS, _MOST_ROWS))
        return cls(model.subsample(size, generator(settings.seed, "findings")), settings)

    def steps(self, propose: Callable[[], Iterable[Step]]) -> Iterator[Step]:
        """Take, again and again, the first proposed step that lowers the loss."""

        def trials(model: FittedModel) -> Iterator[tuple[Step, Any]]:
            for step in propose():
                if isinstance(step, NewLink):
                    yield step, model.with_link(LINKS[step.link])
                elif (term := self.trimmed(step)).kept:
                    yield term, self.columns(term)

        for step, model in forward_selection(self.model, trials):
            moved = (model.residuals - self.model.residuals) ** 2 * model.sample.unit_weights
            gain = (self.model.loss - model.loss) / self._first_loss
            self.changes.append(Change(gain, float(np.sqrt(moved.mean()))))
            pass_on_terms_in_time(self.model, model)
            self.model = model
            self.taken.append(step)
            self._candidates.pop("", None)  # the index has moved
            vars(self).pop("_judge", None)
            yield step

    @property
    def terms(self) -> list[Term]:
        """The steps so far that added columns."""
        return [step for step in self.taken if isinstance(step, Term)]

    def take(self, step: Step) -> Step | None:
        """One that another selection chose, if it lowers the loss."""
        return next(self.steps(lambda: [step]), None)

    def retrace(self, steps: list[Step]) -> None:
        """Take these, so that ``changes`` has an entry for each."""
        for step in steps:
            if self.take(step) is None:
                self.changes.append(Change(0.0, 0.0))

    def with_links(self, ranked: list[Proposal]) -> list[Step]:
        """These terms, after another link if that gains more than the best does beyond its penalty.

        A link costs no coefficient, and so pays only for one.
        """
        model, terms = self.model, list[Step](p.term for p in ranked)
        if not model.other_links or len(self.terms) < len(self.taken):
            return terms
        few = model.subsample(_LEAST_ROWS, generator(self.settings.seed, "links"))
        losses = {link.name: few.with_link(link).loss for link in model.other_links}
        best = min(losses, key=lambda name: np.nan_to_num(losses[name], nan=np.inf))
        loss = losses[best] if few is model else model.with_link(LINKS[best]).loss
        gain = (model.loss - loss) * len(model.sample) / model.dispersion
        rival = max([0.0, *(p.net for p in ranked)]) / self._judge[0].dispersion
        return [NewLink(best), *terms] if gain > max(rival, np.log(len(model.sample))) else terms

    @cached_property
    def _judge(self) -> tuple[Regression, Dependence]:
        """The regression in which terms are scored, whitened if it can be, and its dependence."""
        regression, dependence = self.model.regression, self.model.dependence
        if (whiten := error_filter(self.model)) is None:
            return regression, dependence
        return regression.filtered(whiten), dependence.of_innovations()

    @cached_property
    def _table(self) -> BinnedTable:
        return self.model.binned(self.settings)

    def peaks(self, first: Scan, only: frozenset[str] | None = None) -> list[Peak]:
        """What a scan of the working model finds, judged by the draws of the first scan."""
        try:
            with quietly():  # a warning would be about our working model
                few, model = replace(self.settings, n_bootstrap=2), self.model.for_rescan()
                table = self._table if model is self.model else model.binned(few)
                return first.peaks(scan_of(model, table, few, only))
        except NothingToTest:
            return []

    def candidates(self, name: str) -> Candidates:
        """A column's basis functions. The empty name is the model's index."""
        if name not in self._candidates:
            if name:
                j = self.positions[name]
                feature, column = Feature.of(self.X, j, name), self.X.read(j)
            else:
                index = self.model.form.index
                values = index[:, -1] - index[:, 0] * (index.shape[1] > 1)
                feature, column = Feature("the index", None), Column(values, False)
            self._candidates[name] = Candidates(feature, column)
        return self._candidates[name]

    def columns(self, term: Term) -> Array:
        """A term's values on the working model's rows."""
        names = (f.feature.name * (f.feature.position is not None) for f in term.factors)
        pairs = zip(names, term.factors, strict=True)
        return term.combine([self.candidates(name).matrix(factor) for name, factor in pairs])

    @cached_property
    def _has_constant(self) -> bool:
        if self.model.claim.order is not None:  # the thresholds stand for one
            return True
        ones = np.full((len(self.model.sample), 1), len(self.model.sample) ** -0.5)
        return not self.model.regression.new_directions(ones, 0)[1].size

    def _unit_columns(self, term: Term) -> Array:
        """Of length one, or zero for a product that few rows take part in."""
        matrix = self.columns(term)
        supported = np.count_nonzero(matrix, axis=0) >= (MIN_ROWS if len(term.factors) > 1 else 1)
        matrix = matrix - matrix.mean(axis=0) * self._has_constant
        sizes = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
        return matrix / np.where((sizes > 0) & supported, sizes, np.inf)

    def trimmed(self, term: Term) -> Term:
        """The term with those of its columns that are new, and a name of its own."""
        regression, kept, term = self.model.regression, [], replace(term, kept=None, mark="")
        gram = regression.gram(regression.weighted(self._unit_columns(term), 0), 0)
        for j in range(len(gram)):
            if gram[j, j] > ALIASED * np.mean(regression.roots[0] ** 2):
                kept.append(j)
                gram = gram - np.outer(gram[j], gram[j]) / gram[j, j]
        earlier = sum(replace(other, mark="").name == term.name for other in self.terms)
        return replace(term, kept=tuple(kept), mark=f" #{earlier + 1}" if earlier else "")

    def _propose(self, term: Term, n_rivals: int) -> Proposal:
        """The gain is the score statistic times the dispersion."""
        regression, columns, gain = self._judge[0], self._unit_columns(term), 0.0
        for t, errors in enumerate(regression.errors):
            weighted, rotation = regression.new_directions(columns, t)
            gain += np.sum((errors @ weighted @ rotation) ** 2)
        gain *= regression.n_free / len(regression.errors)
        df = rotation.shape[1] * regression.n_free
        # Schwarz's penalty for the first four coefficients, and about what chance gains after them.
        penalty = min(df, 4) * np.log(columns.shape[0]) + max(df - 4, 0) * 3 + np.log(n_rivals)
        # A step's place, or a cycle's period, was chosen too. A past error is harder to add than y.
        penalty += 4 * isinstance(term.factors[0], Range | Cycle)
        gain *= 0.9 if term.factors[0].feature.role == "error" else 1.0
        dispersion = regression.dispersion * max(1 - gain / (regression.loss + 1e-300), 0.01)
        return Proposal(term, gain, gain - penalty * dispersion if df else -np.inf, penalty)

    def _step_gains(self, order: Array) -> Array:
        """The gain of a step after each row, in this order."""
        regression, gains = self.model.regression, np.zeros(order.size)
        for root, errors, basis in zip(
            regression.roots, regression.errors, regression.bases, strict=True
        ):
            inside = np.cumsum((basis * root[:, None])[order], axis=0)
            sizes = np.cumsum(root[order] ** 2) - np.einsum("ij,ij->i", inside, inside)
            sizes[sizes <= 1e-5 * (root @ root)] = np.inf
            gains += np.cumsum((root * errors)[order]) ** 2 / sizes
        return gains

    def _cycles(self, own: Candidates) -> list[Cycle]:
        """In a column other than the time, only if its periodogram has a clear peak.

        Effects of single values raise every ordinate, so that some cycle would gain. A curve
        flattens the slow ones, so the peak is judged before the column has any term.
        """
        regression, grid, name = self.model.regression, own.periodogram, own.feature.name
        assert grid is not None
        scores = regression.errors * regression.roots
        if name not in self._cyclic or all(term.features != (name,) for term in self.terms):
            self._cyclic[name] = own.feature.role == "time" or grid.peak(scores)[1] < np.log(0.01)
        return grid.cycles(scores) if self._cyclic[name] else []

    def _terms_of(self, names: Names) -> list[Term]:
        columns = [self.candidates(name) for name in names or [""]]
        if len(columns) == 1:
            (own,) = columns
            step = own.best_step(self._step_gains(own.order)) if own.can_step else []
            cycles = self._cycles(own) if own.periodogram else []
            return [Term((basis,)) for basis in (*own.singles, *step, *cycles)]
        factors = [factor for column in columns for factor in column.factors]
        n_categories = sum(column.categorical and len(column.levels) > 1 for column in columns)
        if len(factors) < len(names) or (len(names) > 2 and n_categories > 1):
            return []  # a column has no factor, or there would be too many coefficients to read
        terms = [Term(tuple(factors))]
        for own_k, other in ((0, 1), (1, 0)) if len(names) == 2 else ():
            # A curve varies with another column only once the model has a curve in it.
            earlier = [t.factors[0] for t in self.terms if t.features == (names[own_k],)]
            bent = [f for f in earlier if f.is_curved or isinstance(f, Range | Value)]
            curves = [f for f in bent if not isinstance(f, Spline)]
            curves += columns[own_k].splines((0, 2)) if bent else []
            curves += columns[own_k].breaks
            terms += [Term((curve, factors[other])) for curve in curves]
        return terms

    def pays(self, term: Term) -> bool:
        """Whether a term of these columns gains more than its penalty."""
        return any(proposal.net > 0 for proposal in self.ranked([term.features]))

    def proposals(self, names: Names) -> list[Proposal]:
        """Every term of these columns that adds something, best first."""
        each = (self._propose(term, 1) for term in self._terms_of(names))
        return sorted((p for p in each if np.isfinite(p.net)), key=lambda p: -p.net)

    def ranked(self, sets: Sequence[Names]) -> list[Proposal]:
        """The best term of each set of columns, best first."""

        def best(names: Names, terms: list[Term]) -> Proposal | None:
            n_rivals = len(self.positions) ** max(len(names), 1) * len(terms)
            proposals = [
                p for term in terms if np.isfinite((p := self._propose(term, n_rivals)).net)
            ]
            top = max(proposals, key=lambda p: p.net, default=None)
            # A simple transformation is preferred to a spline that gains hardly more.
            near = [p for p in proposals if top and p.gain >= 0.97 * top.gain]
            return min(near, key=lambda p: (p.penalty, -p.gain), default=None)

        tasks, _ = (
            [(names, self._terms_of(names)) for names in sets],
            (self._has_constant, self._judge),
        )
        n_jobs = self.settings.n_jobs if len(self.model.sample) > 2000 else 1
        found = filter(None, run_tasks(best, tasks, len(tasks), n_jobs, local=True))
        # A term in one column or two is preferred to a triple or a link that gains little more.
        return sorted(
            found,
            key=lambda p: -p.net * (1 if len(p.term.features) in (1, 2) or p.net < 0 else 0.8),
        )

    def is_warranted(self, proposal: Proposal) -> bool:
        """Whether the gain beats its penalty on the term's own sandwich variance, which clusters,
        heteroskedasticity or a few far rows can make larger; and whether the leave-one-out loss
        falls too.
        """
        (regression, dependence), columns = self._judge, self._unit_columns(proposal.term)
        by_chance, left_out, df = 0.0, 0.0, 0
        for t, (errors, basis) in enumerate(zip(regression.errors, regression.bases, strict=True)):
            weighted, rotation = regression.new_directions(columns, t)
            new = regression.off_design(weighted, t) @ rotation
            fit, free = new @ (errors @ new), 1 - np.einsum("ij,ij->i", basis, basis)
            before = errors / np.maximum(free, 1e-3)
            after = (errors - fit) / np.maximum(free - np.einsum("ij,ij->i", new, new), 1e-3)
            left_out += before @ before - after @ after
            # Residuals before the term hold its signal, and those after it are too small.
            halfway = errors - fit / 2
            by_chance += np.sum(dependence.unit_sums(new * halfway[:, None]) ** 2)
            df += new.shape[1]
        return bool(
            proposal.net > 0 and left_out > 0 and proposal.gain * df > proposal.penalty * by_chance
        )
