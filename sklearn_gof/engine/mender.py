"""Forward selection of named terms, on an unpenalised working copy of the model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..adapters import train
from ..exceptions import quietly
from ..inputs import Column, column_names, column_positions, column_type, generator, read_column
from ..kernels import MIN_ROWS, Piece, Term
from ..models import LinearQuantileProcess, Whitening
from ..moments import Moments, QuantileMoments, is_too_costly, quantile_moments
from ..numerics import Array, RowSource, orthonormalizer, run_tasks
from .best_fit import likelihood_projection
from .candidates import Menu
from .glm import Likelihood, dense, refit, working_terms
from .omnibus import Prepared
from .problem import NothingToTest, Problem
from .search import Evidence, Lead
from .settings import Settings

# A column of a term with less than this share of its variance left over is in the model already.
_ALIASED = 1e-7
# A term in one column or two is preferred to a triple, or a change of link, that gains a quarter
# more.
_PLAINER = 0.8
# A simple transformation is preferred to a spline that gains no more than this much more.
_AS_GOOD = 0.97
# Past this many coefficients, each further one of a term is charged as chance alone would gain.
_CHARGED_IN_FULL, _CHEAP_COEFFICIENT = 4, 3.0
# Terms are sized on at least this many rows, and on enough that the strongest has this t.
_LEAST_ROWS, _MOST_ROWS, _CLEAR = 10_000, 200_000, 15.0


@dataclass(frozen=True)
class Proposal:
    """A term, the loss that it would remove, and that less the charge for its coefficients."""

    term: Term
    gain: float
    net: float
    charge: float


class Mender:
    """Holds the model with the terms so far. A form that we cannot refit is linearised.

    Attributes
    ----------
    problem : Problem
        With the moments of the mended model.
    loss : float
        Its mean squared error, deviance or check loss.
    terms : list of Term
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.table, chosen = problem.conditioning(settings)
        names = column_names(self.table)
        chosen = column_positions(
            self.table, slice(None) if chosen is None else chosen, "covariates"
        )
        self.positions = {names[j]: j for j in chosen}
        self.problem, self.terms = problem, list[Term]()
        self.settings = settings
        self._menus: dict[str, Menu] = {}
        form = problem.moments.form
        self._design = None
        if (
            form is not None
            and not problem.moments.separate
            and not is_too_costly(*form.design.shape)
        ):
            self._design = dense(form.design)
        self._first = True
        self._settle(*self._fit(np.empty((len(problem.sample), 0))))
        self._first = False

    @classmethod
    def sized_for(cls, problem: Problem, settings: Settings, statistic: float) -> "Mender":
        """On as many of the rows as a fault with this t statistic needs."""
        wanted = len(problem.sample) * (_CLEAR / max(statistic, 1.0)) ** 2
        most = int(np.clip(wanted, _LEAST_ROWS, _MOST_ROWS))
        return cls(problem.at_most(most, generator(settings.seed, "findings")), settings)

    def menu(self, name: str) -> Menu:
        """A column's pieces. The empty name is the model's index."""
        if not name and name not in self._menus:
            index = self.problem.moments.index
            values = index[:, -1] - index[:, 0] * (index.shape[1] > 1)
            self._menus[name] = Menu("the index", -1, "number", Column(values, False))
        elif name not in self._menus:
            j = self.positions[name]
            self._menus[name] = Menu(
                name, j, column_type(self.table, j), read_column(self.table, j)
            )
        return self._menus[name]

    def leads(self, first: Evidence, only: frozenset[tuple[str, ...]] | None = None) -> list[Lead]:
        """What a search of the mended model finds, judged by the draws of the first search."""
        try:
            with quietly():  # a warning would be about our working model
                return first.leads(Prepared.of(self.problem, self.settings).search(only))
        except NothingToTest:
            return []

    def _columns(self, term: Term) -> Array:
        parts = [self.menu(p.name if p.position >= 0 else "").output(p) for p in term.pieces]
        matrix, sample = term.combine(parts), self.problem.sample
        if self.problem.absorbed:
            working = self.working[0]
            sums = sample.cluster_sums(np.column_stack([working, matrix * working[:, None]]))
            return matrix - (sums[:, 1:] / sums[:, :1].clip(min=1e-300))[sample.groups]
        return matrix

    def _fit(self, extra: Array) -> tuple[Moments, float, Array | None]:
        """The moments and the loss with these further columns, and the design if there is one."""
        moments, sample = self.problem.moments, self.problem.sample
        weights = sample.unit_weights / len(sample)
        if self._design is not None:
            assert moments.form is not None and moments.target is not None
            design = np.hstack([self._design, extra])
            if isinstance(moments, QuantileMoments):
                inner = replace(sample, X=design, y=moments.target[0])
                model = train(LinearQuantileProcess(moments.levels, moments.form.intercept), inner)
                fit = quantile_moments(model, inner)
                errors = inner.y - fit.fitted
                loss = np.mean(errors * (fit.levels[:, None] - (errors < 0)) @ weights)
                return fit.at_levels(np.arange(fit.levels.size)), float(loss), design
            start = None if self._first and not self.problem.absorbed else moments.index[:, 0]
            if refitted := refit(moments, sample, design, start):
                if likelihood := Likelihood.of(refitted):
                    losses = likelihood.family.deviance(moments.target, refitted.fitted)[0]
                else:
                    losses = -2 * np.log(
                        np.sum(moments.target * refitted.fitted, axis=0).clip(min=1e-300)
                    )
                return refitted, float(losses @ weights), design
        return *self._linearised(extra), None

    def _linearised(self, extra: Array) -> tuple[Moments, float]:
        moments, sample = self.problem.moments, self.problem.sample
        working, weights = working_terms(moments, sample)[0], sample.unit_weights
        precision = np.ones(working.shape) if moments.precision is None else moments.precision
        slopes = np.sqrt(working / precision / (weights + (weights == 0)))

        def widened(levels: Sequence[RowSource]) -> list[RowSource]:
            return [
                np.hstack([s[:], slope[:, None] * extra])
                for s, slope in zip(levels, slopes, strict=True)
            ]

        stepped = moments
        if extra.size:
            instruments = moments.instruments and widened(moments.instruments)
            moments = replace(moments, scores=widened(moments.scores), instruments=instruments)
            # The model's own equations are solved by now, and only least squares must gain.
            stepped = replace(moments, scores=instruments or moments.scores, instruments=None)
        projected = likelihood_projection(stepped, sample).project(moments.residuals * weights)
        residuals = projected / (weights + (weights == 0))
        loss = np.mean(np.sum(weights * precision * residuals**2, axis=0))
        return replace(moments, residuals=residuals, linear=True, form=None), float(loss)

    def _settle(self, moments: Moments, loss: float, design: Array | None) -> None:
        sample = self.problem.sample
        self.problem, self.loss, self._design = replace(self.problem, moments=moments), loss, design
        self._menus = {name: menu for name, menu in self._menus.items() if name}
        self.working, self.scores = working_terms(moments, sample)
        if isinstance(moments, QuantileMoments):
            self.working = np.repeat(sample.unit_weights[None], len(self.scores), axis=0)
        self._roots, self._bases = np.sqrt(self.working), []
        for t, root in enumerate(self._roots):
            if design is not None:
                assert moments.form is not None
                basis = Whitening(design, self.working[t], moments.form.intercept).basis
                self._bases.append(basis * (root / np.linalg.norm(root))[:, None])
            else:
                precision = 1.0 if moments.precision is None else moments.precision[t]
                basis = (moments.instruments or moments.scores)[t][:]
                basis = basis * np.sqrt(sample.unit_weights * precision)[:, None]
                self._bases.append(basis @ orthonormalizer([basis], basis.shape[1]))
        self._errors = np.divide(
            self.scores, self._roots, out=np.zeros(self.scores.shape), where=self._roots > 0
        )
        # The levels of a multinomial model hold one residual fewer between them.
        n_levels = len(self.scores)
        self._n_free = n_levels - (moments.classes is not None and n_levels > 1)
        self._has_constant = np.linalg.norm(
            self._roots[0] @ self._bases[0]
        ) > 0.999999 * np.linalg.norm(self._roots[0])
        self.dispersion = max(float(np.mean(self._errors**2 / sample.copies)), 1e-300)

    def _scaled(self, term: Term) -> Array:
        matrix = self._columns(term)
        supported = np.count_nonzero(matrix, axis=0) >= (MIN_ROWS if len(term.pieces) > 1 else 1)
        matrix = matrix - matrix.mean(axis=0) * self._has_constant
        sizes = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
        counted = self.problem.sample.counts is not None
        return matrix / np.where((sizes > 0) & (supported | counted), sizes, np.inf)

    def _gram(self, matrix: Array, level: int) -> tuple[Array, Array, Array]:
        """The weighted columns, their part in the model, and the Gram matrix of what is left."""
        weighted = matrix * (self._roots[level] / np.sqrt(self.working[level].mean()))[:, None]
        inside = self._bases[level].T @ weighted
        return weighted, inside, weighted.T @ weighted - inside.T @ inside

    def _propose(self, term: Term, n_rivals: int) -> Proposal:
        matrix, gain, df = self._scaled(term), 0.0, 0
        for t, errors in enumerate(self._errors):
            weighted, _, gram = self._gram(matrix, t)
            values, vectors = np.linalg.eigh(gram)
            free = values > _ALIASED
            gain += np.sum((errors @ weighted @ vectors[:, free]) ** 2 / values[free])
            df = int(free.sum())
        gain, df = gain * self._n_free / len(self._errors), df * self._n_free
        charge = min(df, _CHARGED_IN_FULL) * np.log(self.problem.sample.size)
        charge += max(df - _CHARGED_IN_FULL, 0) * _CHEAP_COEFFICIENT + np.log(n_rivals)
        charge += 4.0 * (term.pieces[0].shape == "step")  # its place was chosen too
        return Proposal(
            term,
            gain,
            gain - charge * self._left_over(gain) * self.dispersion if df else -np.inf,
            charge,
        )

    def _left_over(self, gain: float) -> float:
        """The share of the residuals' variance that a gain leaves."""
        return max(1 - gain / (np.sum(self._errors**2) + 1e-300), 0.01)

    def _best_step(self, menu: Menu) -> Piece | None:
        if menu.categorical or menu.distinct.size < 3 or menu.plain.position < 0:
            return None
        strengths, order = np.zeros(menu.order.size), menu.order
        for working, root, scores, basis in zip(
            self.working, self._roots, self.scores, self._bases, strict=True
        ):
            inside = np.cumsum((basis * root[:, None])[order], axis=0)
            sizes = working[order].cumsum() - np.einsum("ij,ij->i", inside, inside)
            strengths += scores[order].cumsum() ** 2 / np.where(
                sizes > 1e-5 * working.sum(), sizes, np.inf
            )
        return menu.step(strengths)

    def _terms_for(self, names: tuple[str, ...]) -> list[Term]:
        if len(names) < 2:
            menu = self.menu(names[0] if names else "")
            return [
                Term((piece,)) for piece in filter(None, [*menu.singles, self._best_step(menu)])
            ]
        menus = [self.menu(name) for name in names]
        factors = [menu.factor for menu in menus if menu.factor is not None]
        if len(factors) < len(names):
            return []
        if len(names) > 2 and sum(menu.categorical and len(menu.levels) > 1 for menu in menus) > 1:
            return []  # too many coefficients to read
        terms = [Term(tuple(factors))]
        for own, other in ((0, 1), (1, 0)) if len(names) == 2 else ():
            # A curve varies with another column only once the model has a curve in it.
            curves = [t.pieces[0] for t in self.terms if t.features == (names[own],)]
            bent = [p for p in curves if p.shape not in ("line", "levels", "missing", "spline")]
            if any(p.shape not in ("line", "levels", "missing") for p in curves):
                bent += filter(None, [menus[own].spline(0), menus[own].spline(2)])
            terms += [Term((piece, factors[other])) for piece in bent]
        return terms

    def rank(self, places: Sequence[tuple[str, ...]], n_jobs: int | None = None) -> list[Proposal]:
        """The best term for each place, best first."""

        def best(names: tuple[str, ...], terms: list[Term]) -> Proposal | None:
            rivals = len(self.positions) ** max(len(names), 1) * len(terms)
            proposals = [p for term in terms if np.isfinite((p := self._propose(term, rivals)).net)]
            if not proposals:
                return None
            top = max(proposals, key=lambda p: p.net)
            simple = [p for p in proposals if p.gain >= _AS_GOOD * top.gain]
            return min(simple, key=lambda p: (p.charge, -p.gain))

        tasks = [(names, self._terms_for(names)) for names in places]
        n_jobs = n_jobs if len(self.problem.sample) > 2000 else 1
        found = filter(None, run_tasks(best, tasks, len(tasks), n_jobs, local=True))
        return sorted(
            found,
            key=lambda p: -p.net * (1 if len(p.term.features) in (1, 2) or p.net < 0 else _PLAINER),
        )

    def is_warranted(self, proposal: Proposal) -> bool:
        """Whether the gain beats its charge on the term's own variance, which clusters, uneven
        noise or a few far rows can make larger than the model's; and whether rows that are left
        out of the fit, one at a time, gain too.
        """
        matrix, sample, chance, df = self._scaled(proposal.term), self.problem.sample, 0.0, 0
        left_out = 0.0
        for t, errors in enumerate(self._errors):
            weighted, inside, gram = self._gram(matrix, t)
            values, vectors = np.linalg.eigh(gram)
            free = values > _ALIASED
            unit = (weighted - self._bases[t] @ inside) @ (vectors[:, free] / np.sqrt(values[free]))
            leverage, fit = (
                np.einsum("ij,ij->i", self._bases[t], self._bases[t]),
                unit @ (errors @ unit),
            )
            before = errors / np.maximum(1 - leverage, 1e-3)
            after = (errors - fit) / np.maximum(
                1 - leverage - np.einsum("ij,ij->i", unit, unit), 1e-3
            )
            left_out += before @ before - after @ after
            # Halfway to the fit with the term: its own signal is no noise, but nor is all of it
            # signal.
            errors = errors - 0.5 * fit
            chance, df = (
                chance + np.sum(sample.cluster_sums(unit * errors[:, None]) ** 2),
                df + free.sum(),
            )
        carries_over = left_out > 0 or sample.counts is not None
        return bool(
            proposal.net > 0 and carries_over and proposal.gain * df > proposal.charge * chance
        )

    def add(self, term: Term) -> Term | None:
        """Refit with the term's columns that are new. Return it so trimmed, or None if it fails."""
        gram, kept = self._gram(self._scaled(term), 0)[2], []
        for j in range(len(gram)):
            if gram[j, j] > _ALIASED:
                kept.append(j)
                gram = gram - np.outer(gram[j], gram[j]) / gram[j, j]
        earlier = sum(replace(other, mark="").name == term.name for other in self.terms)
        term = replace(term, kept=tuple(kept), mark=f" #{earlier + 1}" if earlier else term.mark)
        if not kept or not (fit := self._fit(self._columns(term)))[1] < self.loss:
            return None
        self._settle(*fit)
        self.terms = [*self.terms, term]
        return term
