"""What every model says of its rows: its predictions, and its residuals if it is right."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from ..adapters import Claim, unwrap
from ..dependence import Dependence, Draws, MultiplierDraws, dependence_of
from ..exceptions import NothingToTest, warn
from ..families import Family, by_element
from ..inputs import Columns, Sample, column_positions
from ..kernels import Covariates, encode_covariates, standardized
from ..numerics import Array
from ..settings import Settings
from ..terms import BinnedTable, SearchSpace
from .forms import Form, LinearForm
from .projection import Projection

_M = TypeVar("_M", bound="ResidualModel")


@np.errstate(invalid="ignore")
def from_predictions(recipe: int | str, values: Array) -> Array:
    """Of predictions (n_rows, k): one column, the "middle" one, or each row's "mean" or "range"."""
    if recipe in ("mean", "range"):
        return values.mean(axis=1) if recipe == "mean" else np.ptp(values, axis=1)
    return values[:, values.shape[1] // 2 if recipe == "middle" else int(recipe)]


@dataclass(frozen=True, kw_only=True, eq=False)
class ResidualModel:
    """An estimator on the rows that it is tested on.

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

    #: What the omnibus test of it is called.
    test_name: ClassVar[str] = "Omnibus test"
    #: What an output is called, and what the residuals are measured in.
    output_noun: ClassVar[str] = "target"
    unit: ClassVar[str] = "the units of y"
    #: How its terms are scanned: against residuals by row, or within risk sets.
    scanner: ClassVar[str] = "rows"
    #: The fields with a value for each row along their last axis.
    _by_row: ClassVar[tuple[str, ...]] = ("fitted", "target", "residuals")

    # What was fitted, and to which rows

    @cached_property
    def dependence(self) -> Dependence:
        """Which rows are independent."""
        if self.known_dependence is not None:
            return replace(self.known_dependence, sample=self.sample)
        return dependence_of(self.sample).given(lambda: self.standardised_residuals)

    @property
    def parametric(self) -> bool:
        """Whether the model has a fixed set of parameters."""
        return self.form.n_params > 0

    @property
    def is_black_box(self) -> bool:
        """Whether the predictions are judged as they stand, with no form behind them."""
        return not self.parametric

    @property
    def statistics(self) -> tuple[str, ...]:
        """What the omnibus test joins."""
        return "kernels", "scan"

    @property
    def is_binary(self) -> bool:
        """Whether it gives the probability of one of two classes."""
        return False

    @property
    def outputs(self) -> list[Any]:
        """The class, quantile or target's position behind each residual."""
        return list(range(len(self.residuals)))

    @property
    def default_output(self) -> int:
        """The output that a picture shows unless it is told."""
        return len(self.residuals) - 1

    @property
    def n_free(self) -> int:
        """The number of outputs whose residuals can vary apart."""
        return len(self.residuals)

    def null_hypothesis(self, given: str) -> str:
        """In words."""
        given = "the exogenous columns" if self.form.exogenous is not None else given
        owner = "for some value of its parameters, the model" if self.parametric else None
        return f"{owner or 'this fitted predictor'} gives {self.subject} given {given}"

    def take(self: _M, rows: Array) -> _M:
        """The same fit on some of the rows. One that is listed twice stands for two copies."""
        by_row = {name: getattr(self, name)[..., rows] for name in self._by_row}
        sample = replace(self.sample.take(rows), counts=None)
        return replace(self, sample=sample, form=self.form.take(rows), **by_row)

    def subsample(self: _M, size: int, rng: np.random.Generator) -> _M:
        """The same fit on about this many random rows, or on all. Repeated rows are written out."""
        rows = self.form.for_subsample(self.dependence).subsample(size, rng)
        return self if rows.size == len(self.sample) == self.sample.size else self.take(rows)

    def for_selection(self: _M) -> _M:
        """The same fit on rows of which any term that a scan names is a function."""
        return self

    def for_rescan(self: _M) -> _M:
        """The fit of a selection, on as few rows as a scan of it needs."""
        return self

    def at_few_outputs(self: _M) -> _M:
        """The outputs that are searched and drawn."""
        return self

    def around(self: _M, output: int) -> tuple[_M, int]:
        """The least model that can be tested and has this output, and its position there."""
        return self, output

    def as_given(self: _M) -> _M:
        """The predictions as they stand, with no allowance for having been estimated."""
        return replace(self, form=Form.black_box(self.form.index, len(self.residuals)))

    # The columns that it is tested against

    def conditioning(self, covariates: Any) -> tuple[Any, list[int]]:
        """The table to condition on, and the positions of the columns."""
        table, exogenous = self.sample.X, self.form.exogenous
        if exogenous is not None and covariates is None:
            return exogenous
        chosen = column_positions(
            table, slice(None) if covariates is None else covariates, "covariates"
        )
        chosen = [j for j in chosen if j not in self.sample.excluded] or chosen
        if not chosen:
            raise ValueError("covariates is empty. Name at least one column, or pass None.")
        if exogenous is not None and exogenous[0] is table and set(chosen) - set(exogenous[1]):
            raise ValueError(
                "covariates names an endogenous column, on which even a right model would be "
                "rejected. Leave it out."
            )
        return table, chosen

    def covariates(self, settings: Settings) -> Covariates:
        """Those columns, encoded for a kernel."""
        counts = self.sample.counts
        if (own := self.form.kernel_columns) is not None:
            return Covariates.of(standardized(own, counts), counts)
        return encode_covariates(
            *self.conditioning(settings.covariates), settings.standardize, counts
        )

    def searched_columns(self, covariates: Any) -> tuple[Columns, list[int]]:
        """Those columns, with the time and any others that the dependence adds."""
        (table, positions), sample = self.conditioning(covariates), self.sample
        roles = dict(sample.roles) if table is sample.X else {}
        timed = [j for j, role in roles.items() if role == "time" and j not in positions]
        added = range(table.shape[1], table.shape[1] + len(sample.added))
        return Columns(table, sample.added, roles), [*positions, *timed, *added]

    def binned(self, settings: Settings) -> BinnedTable:
        """Those columns, in bins."""
        table, positions = self.searched_columns(settings.covariates)
        return BinnedTable.of(table, positions, self.sample.counts, settings.n_jobs)

    @property
    def indices(self) -> Array:
        """The indices along which a wrong link is sought: the first five, at most."""
        return self.form.within_index[:, :5]

    def search_space(self, table: BinnedTable) -> SearchSpace:
        """The terms of the binned columns, and of the indices."""
        named = {f"index {t}": values for t, values in enumerate(self.indices.T)}
        return self.form.search_space(table.with_derived(named), self.indices)

    @property
    def exogenous_fit(self) -> Array:
        """The predictions, or, if those depend on the row's own error, the index."""
        return self.fitted if self.form.exogenous is None else self.form.index.T

    @property
    def prediction_recipes(self) -> dict[str, int | str]:
        """What a region's rule may use of the predictions. ``from_predictions`` makes each."""
        names = self.outputs
        if self.form.exogenous is not None or len(names) > 3:
            return {}
        if len(names) == 1:
            return {"prediction": -1}
        return {f"prediction for {name}": k for k, name in enumerate(names)}

    @property
    def _predictions(self) -> Array:
        return self.fitted.T

    def prediction_columns(self) -> dict[str, Array]:
        """Those columns on its own rows, unless some are infinite."""
        recipes = self.prediction_recipes.items()
        columns = {name: from_predictions(recipe, self._predictions) for name, recipe in recipes}
        return {name: values for name, values in columns.items() if np.isfinite(values).all()}

    @property
    def predicted_and_observed(self) -> tuple[Array, Array]:
        """The two things whose means a region compares."""
        return self.fitted, self.fitted + self.residuals

    @property
    def has_link_scale(self) -> bool:
        """Whether an effect is best shown on the scale of a linear index."""
        one = len(self.fitted) == 1 and self.claim.predicts != "quantiles"
        return one and isinstance(self.form, LinearForm) and self.form.refittable

    @property
    def predicts_what_is_drawn(self) -> bool:
        """Whether an effect is drawn in its estimator's predictions, or in their linear index."""
        return self.claim.predicts in ("mean", "probabilities", "hazards") and (
            "overall" not in self.statistics
        )

    @property
    def working_scale(self) -> tuple[Array, Array, Array]:
        """That index, or else the predictions; and each row's slope along it, and precision."""
        if self.has_link_scale:
            return self.form.index.T, self.slope[0], self._working_precision[0]
        ones = np.ones(len(self.sample))
        return np.broadcast_to(self.predicted_and_observed[0], self.residuals.shape), ones, ones

    def drawn_along(self, output: int) -> Array:
        """The prediction, as a picture's axis."""
        return self.fitted[output]

    def bin_means(self, output: int, weights: Array, labels: Array, band: Array) -> Any:
        """What a picture shows of each bin: the predicted, the observed, and the band around it."""
        mass = np.where(np.isfinite(band), np.bincount(labels, weights, band.size), np.nan)
        sums = (
            np.bincount(labels, weights * v[output], band.size) for v in self.predicted_and_observed
        )
        return *(each / mass for each in sums), band

    def is_harmless(self, bias: Array) -> Array:
        """Whether a region's bias only mirrors a worse one elsewhere."""
        return np.zeros(bias.shape, dtype=bool)

    def misses(self, weights: Array) -> tuple[float | None, float | None]:
        """For intervals, the weights of the outcomes below them and above."""
        return None, None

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

    @property
    def standardised_residuals(self) -> Array:
        """The residuals times ``row_scale``."""
        return self.residuals * self.row_scale

    @property
    def row_scale(self) -> Array:
        """The root of each row's weight, and, with one output, of its precision."""
        own = self.precision[0] if self.precision is not None and len(self.fitted) == 1 else 1.0
        return np.sqrt(self.sample.unit_weights * own)

    def orthogonal_projection(self) -> Projection:
        """The papers' projection of each output's residuals off its own scores."""
        return self.form.projection(self.sample.unit_weights, None, False)

    @cached_property
    def projection(self) -> Projection:
        """One scoring step of the model's own estimator: nothing, if that is already solved."""
        joint = self.n_free < len(self.residuals) and not self.form.by_class
        return self.form.projection(self.sample.unit_weights, self.precision, joint)

    @property
    def has_leverage(self) -> bool:
        """Whether a row's own error draws the fit towards it."""
        return self.parametric and not self.form.instruments

    @property
    def leverage(self) -> Array:
        """That of each copy of a row, of shape (n_outputs, n_rows), or else zeros."""
        if not self.has_leverage:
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

    def scale_of(self, residuals: Array) -> Array:
        """The unit (n_outputs, 1) in which a statistic of these weighted residuals has none."""
        return np.ones((len(residuals), 1))

    def null_variance(self, squares: Array) -> tuple[Array, Array]:
        """The variance of each weighted residual, and of its square, if the model is right.

        ``squares`` are the observed ones, which set the dispersion if the model does not.
        """
        raise NotImplementedError

    def simulated(self, inflation: Array, seed: int) -> Draws | None:
        """Residuals drawn from their distribution under the model, if that is known."""
        return None

    @property
    def has_independent_events(self) -> bool:
        """Whether each residual is an event less its chance: skewed, but of known variance."""
        return False

    @property
    def suits_plain_multipliers(self) -> bool:
        """Whether the papers' bootstrap is known to hold its size, with no correction."""
        return False

    @property
    def has_free_variance(self) -> bool:
        """Whether it leaves open how the variance follows X, so that this can be learnt."""
        return False

    def has_few_effective_rows(self, squares: Array) -> Array:
        """For each output, whether these squared errors count as under ten rows a parameter."""
        second, fourth = (np.sum(self.sample.copies * squares**k, axis=1) for k in (1, 2))
        return second**2 < 10 * self.form.n_params / self.n_free * fourth

    def with_weighted_fit(self: _M) -> _M:
        """Fitted again, if a few noisy rows leave an error that projection cannot cancel."""
        return self

    def with_variance_model(self: _M, table: BinnedTable, seed: int) -> _M:
        """With any heteroskedasticity along these columns learnt."""
        return self

    def for_search(self: _M, table: BinnedTable, seed: int) -> _M:
        """With the residuals and weights that give a search its best size and power."""
        return self

    def for_picture(self: _M, table: BinnedTable, seed: int) -> _M:
        """Itself, unless its noise has a long tail. The fit's error would then pass for a fault,
        so a picture shows the weighted fit that the verdict tests.
        """
        return self.with_weighted_fit()

    def redrawn(self, multipliers: MultiplierDraws, draws: slice) -> Array:
        """New targets (n_outputs, n_draws, n_rows), for a bootstrap that refits."""
        raise NotImplementedError

    def obstacle_to_redrawing(self) -> str:
        """Words for what makes that impossible, if anything does."""
        return ""

    def outcome_from(self, target: Array) -> Array | None:
        """The y that gives this target, or None if an estimator could not be fitted to it."""
        return target[0] if len(target) == 1 else target.T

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
    def _working_precision(self) -> Array:
        return np.ones(self.residuals.shape) if self.precision is None else self.precision

    def warn_of_doubts(self) -> None:
        """Give the warnings that every test of this model on these rows gives."""
        chain, sample = unwrap(self.estimator), self.sample
        doubts = chain.doubts(sample) if chain.frozen and not chain.target_steps else []
        if any(wrapper.chose_terms_on(sample) for wrapper in chain.ours):
            doubts.append(
                "The repair chose its terms on these rows, so the p-value flatters it. Read its "
                "report_, or check it on new rows."
            )
        if sample.n_dropped:
            doubts.append(
                f"The model left out {sample.n_dropped:,} row(s) with missing values, or that it "
                "cannot use, and so does the test."
            )
        for message in (*chain.claim.cautions, *doubts):
            warn(message)
        self.dependence.warn_if_few()
