"""The omnibus test: the smallest p-value among several statistics, calibrated on shared draws."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..audit.coverage import Coverage
from ..audit.regions import RegionSearch
from ..core.bootstrap import (
    SIMULATED_UP_TO,
    Bootstrap,
    HazardSums,
    KernelReader,
    RowSums,
    bootstrap_pvalue,
    smallest_pvalue,
)
from ..core.conclusion import conclude
from ..core.door import open_model
from ..core.fitted import (
    CoxModel,
    ErrorModel,
    FittedModel,
    at_few_outputs,
    binned_columns,
    exogenous_fit,
    fit_error_model,
    for_picture,
    for_rescan,
    has_filter,
    kernel_covariates,
    less_terms,
    searched,
    with_weighted_fit,
)
from ..core.inputs import generator
from ..core.kernels import Covariates, CumulativeKernel, Kernel, KernelSpec, RowGroups, tied
from ..core.result import SpecificationResult
from ..core.settings import Settings
from ..core.terms import BinnedTable
from ..exceptions import NothingToTest
from ..papers.quantile.statistic import QuantileOptions, quantile_test
from .reference import Reference
from .scan import Components, Peak, Scan, scan, search_bootstrap

# The exact kernel's cost is cubic in the distinct rows, and passes the sketch's about here.
_EXACT_UP_TO = 700
# The scan has curves of the index, so the process along the fitted values adds little to it.
_KERNEL_SHARES = {"projection": 1.0, "gaussian": 1.0, "fitted": 0.25}
# Among so many columns a kernel sees little, and its share is multiplied by this.
_MANY, _AMONG_MANY = 30, 0.3
# The best break in a true autoregression, even one near a random walk, gains this much in deviance
# in about one sample in a hundred. Each further degree of freedom pays as in the AIC.
_BEYOND_CHANCE, _PER_DEGREE = 16.0, 2.0
# For a black box the regions are the findings, so they get most of alpha. The other statistics'
# shares add up to about seven.
_REGIONS_SHARE = 16.0


@dataclass(frozen=True)
class _Part:
    """Some components, with what the result should record of them."""

    components: Components
    computation: str = "exact"
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """A model, and what has been worked out about it. Each piece is made when it is first read."""

    model: FittedModel
    settings: Settings
    #: A search for regions that was stored.
    stored_search: dict[str, Any] | None = None

    @classmethod
    def of(cls, estimator: Any, X: Any, y: Any, settings: Settings, **options: Any) -> "Diagnosis":
        """Of what a check is handed."""
        return cls(open_model(estimator, X, y, settings, **options), settings)

    @property
    def has_searched_regions(self) -> bool:
        """Whether ``regions`` has been worked out."""
        return "regions" in vars(self) or self.stored_search is not None

    @cached_property
    def table(self) -> BinnedTable:
        """The columns that the model is tested against."""
        return binned_columns(self.model, self.settings)

    @cached_property
    def best(self) -> FittedModel:
        """The model at the best fit of its form."""
        return searched(self.model)

    @cached_property
    def reference(self) -> Reference:
        """The penalised fit that estimates the truth."""
        return Reference(self.best, self.settings, table=self.table)

    @cached_property
    def row_reference(self) -> Reference:
        """The same with a residual for each row, where that of a Cox model has one each period."""
        if self.model.claim.is_censored:
            return Reference(self.best, self.settings, in_periods=False)
        return self.reference

    def pictured(self, model: FittedModel) -> FittedModel:
        """One of its fits, as a picture of the form shows it."""
        return for_picture(model, self.table.without_lags(), self.settings.seed)

    @cached_property
    def error_model(self) -> ErrorModel | None:
        """The scale and the memory of the errors, if the rows have a filter.

        A large fault would pass for both, so they are those of what the reference fit leaves. But
        terms that chance made would take the errors' slow part, so they must be beyond it.
        """
        if not has_filter(self.best):
            return None
        model, table = with_weighted_fit(self.best), self.table.without_lags()
        own = fit_error_model(model, table, self.settings.seed)
        if model.sample.horizon:  # in a model of the past, a long memory is itself a finding
            return own
        if not (terms := self.reference.columns(model, self.settings.covariates)):
            return own
        larger = less_terms(model, np.hstack([columns for columns, _ in terms]))
        mended = fit_error_model(larger, table, self.settings.seed)
        cost = sum(_BEYOND_CHANCE + _PER_DEGREE * (n_free - 1) for _, n_free in terms)
        return mended._replace(is_mended=True) if own.deviance - mended.deviance > cost else own

    @cached_property
    def scan(self) -> Scan:
        """The terms' statistics."""
        if isinstance(self.best, CoxModel):
            return scan(HazardSums(self.best, self.settings), self.table)
        return scan(RowSums(self._bootstrap), self.table)

    @property
    def can_be_scanned(self) -> bool:
        """Whether the residuals hold more than rounding noise, which terms could only overfit."""
        try:
            return self.scan is not None
        except NothingToTest:
            return False

    def rescan(self, model: FittedModel, names: frozenset[str]) -> list[Peak]:
        """What a scan of these columns finds in a larger model, by the first scan's draws."""
        few, model = replace(self.settings, n_bootstrap=2), for_rescan(model)
        has_same_rows = model.sample is self.best.sample
        table = self.table if has_same_rows else binned_columns(model, few)
        if isinstance(model, CoxModel):
            return self.scan.peaks(scan(HazardSums(model, few), table, names))
        if (errors := self.error_model) and not has_same_rows:
            errors = fit_error_model(model, table.without_lags(), few.seed)
        sums = RowSums(search_bootstrap(model, table, few, errors))
        return self.scan.peaks(scan(sums, table, names))

    @cached_property
    def regions(self) -> RegionSearch:
        """The bias of the predictions, as they are, in every region."""
        if self.stored_search is not None:
            return RegionSearch.restored(
                at_few_outputs(self.model), self.table, **self.stored_search
            )
        return RegionSearch.of(at_few_outputs(self.model), self.table, self.settings)

    @cached_property
    def _covariates(self) -> Covariates:
        return kernel_covariates(self.best, self.settings)

    @cached_property
    def _bootstrap(self) -> Bootstrap:
        by_kernel = {"kernels", "quantile"} & {*self.model.statistics}
        has_labels = by_kernel and self.best.form.kernel_columns is None
        labels = self._covariates.groups.labels if has_labels else None
        return search_bootstrap(self.best, self.table, self.settings, self.error_model, labels)

    def coverage(self, alpha: float) -> Coverage | None:
        """That of all rows, if the model is one of intervals."""
        model = self.model
        return Coverage.of(model, model.sample, alpha) if "overall" in model.statistics else None

    def verdict(self) -> SpecificationResult:
        """The test behind a report. A black box's regions are part of it."""
        return conclude(
            self.model, lambda: self.test(self.model.is_black_box), self.model.kind.test_name
        )

    def test(self, regions: bool = False) -> SpecificationResult:
        """The statistics that the model asks for, joined."""
        names = self.model.statistics + ("regions",) * (regions and "scan" in self.model.statistics)
        makers = {
            "kernels": self._kernels_part,
            "quantile": self._quantile_part,
            "scan": self._scan_part,
            "regions": self._regions_part,
            "overall": self._overall_part,
        }
        parts = [makers[name]() for name in names]
        for name in ("_bootstrap", "_covariates"):
            vars(self).pop(name, None)
        components = {name: each for part in parts for name, each in part.components.items()}
        values, shares = zip(*components.values(), strict=True)
        pvalues = {name: bootstrap_pvalue(v[0], v[1:]) for name, (v, _) in components.items()}
        details = {key: value for part in parts for key, value in part.details.items()}
        return SpecificationResult.from_draws(
            smallest_pvalue(np.column_stack(values), shares),
            computation=parts[0].computation,
            details={"component_pvalues": pvalues, **details},
        )

    def _scan_part(self) -> _Part:
        return _Part(self.scan.components, details={"search_complete": self.scan.complete})

    def _regions_part(self) -> _Part:
        return _Part({"regions": (self.regions.statistics, _REGIONS_SHARE)})

    def _by_cost(self, n_distinct: int) -> Settings:
        many = n_distinct > _EXACT_UP_TO or len(self.model.sample) > SIMULATED_UP_TO[0]
        method = self.model.dependence.method(self.settings.method)
        return replace(self.settings, method="sketch" if method == "auto" and many else method)

    def _kernels_part(self) -> _Part:
        """Half-spaces of X, the process along the fitted values, and a Gaussian kernel."""
        bootstrap, covariates, model = self._bootstrap, self._covariates, self._bootstrap.model
        settings, sample = self._by_cost(covariates.groups.size), model.sample
        specs = [KernelSpec(covariates, name) for name in ("projection", "gaussian")]
        exact = all([spec.is_exact(settings.method) for spec in specs])
        # The scan covers the terms that need many features, so a sixteenth of them is enough.
        size = max(settings.sketch_size // 16, min(settings.sketch_size, 64))
        kernels: list[Kernel] = [
            spec.exact(settings.n_jobs) if exact else spec.sketch(size, settings.seed)
            for spec in specs
        ]
        outputs = np.eye(len(model.residuals))
        readers = [bootstrap.reader(kernel, outputs.sum(axis=0)) for kernel in kernels]
        along, within = exogenous_fit(model), model.form.within_index
        if within is not model.form.index and within.shape == along.T.shape:
            along = within.T
        for output, values in zip(outputs, tied(along.T).T, strict=True):
            process = CumulativeKernel(RowGroups(values[:, None], sample.counts), both_ways=True)
            readers.append(KernelReader(process if exact else process.sketch(64), output))
        half_spaces, gaussian, *fitted = bootstrap.run(readers)
        statistics = {"projection": half_spaces, "fitted": np.sum(fitted, 0), "gaussian": gaussian}
        is_wide = len(self.table.without_lags().columns) >= _MANY
        share = _AMONG_MANY if is_wide or model.form.kernel_columns is not None else 1.0
        # Where the predictions are constant, say, a statistic is rounding noise.
        kept = {
            name: (values, share * _KERNEL_SHARES[name])
            for name, values in statistics.items()
            if values.max() >= 1e-8 * gaussian.max()
        }
        details = {"refitted": self.best is not self.model}
        return _Part(kept, "exact" if exact else "sketch", details)

    def _quantile_part(self) -> _Part:
        """The test of Dai, Song and Yang (2024), which alone is weak against one wrong column."""
        result = quantile_test(self.model, self._by_cost(len(self.model.sample)), QuantileOptions())
        values = np.append(result.statistic, np.asarray(result.null_distribution))
        return _Part({"quantile": (values, 1.0)}, result.computation, result.details)

    def _overall_part(self) -> _Part:
        """The coverage over all rows, which gets as much of alpha as all the rest."""
        rng = generator(self.settings.seed, "coverage")
        values = Coverage.of(self.model, self.model.sample, 0.05).beside_draws(
            self.settings.n_bootstrap, rng
        )
        return _Part({"overall": (values, _REGIONS_SHARE + 7)})
