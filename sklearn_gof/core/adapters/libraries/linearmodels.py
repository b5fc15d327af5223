"""linearmodels' ``PanelOLS``, ``RandomEffects``, ``PooledOLS``, ``AbsorbingLS`` and ``IV2SLS``."""

import re
from functools import cached_property
from typing import Any

import numpy as np

from ...families import IDENTITY, NORMAL
from ...inputs import Sample, as_pandas, recodes, with_columns
from ...numerics import Array
from ..carried import CarriedLinearModel, Rows, default_clusters
from ..claim import Change, Claim
from ..formulas import Side, formulaic_sides

_PANELS = ("PanelOLS", "RandomEffects", "PooledOLS")


class Linearmodels(CarriedLinearModel):
    """``model`` is the result, and ``source`` the model behind it."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        if not hasattr(model, "params"):
            raise ValueError(
                f"This linearmodels {type(model).__name__} is not fitted. Pass model.fit()."
            )
        self.source = getattr(model, "model", model)
        self.kind = type(self.source).__name__
        if self.kind not in (kinds := (*_PANELS, "AbsorbingLS", "IV2SLS")):
            raise ValueError(f"linearmodels' {self.kind} is not supported; use {', '.join(kinds)}.")
        if self.kind == "IV2SLS" and self.source.endog.shape[1]:
            self.instruments = np.hstack(
                [self.source.exog.ndarray, self.source.instruments.ndarray]
            )
        if getattr(self.source, "_interaction_list", None):
            raise ValueError(
                "AbsorbingLS with interactions is not supported. Make them columns of exog."
            )

    def _claim(self) -> Claim:
        return Claim(
            name=self.kind,
            predicts="mean",
            form="linear",
            links=(IDENTITY,),
            family=NORMAL,
            intercept=bool(self.rows.effects) or bool(self.source.has_constant),
            random_effects=self.kind == "RandomEffects"
            and self.rows.groups is not None
            and self.rows.groups.ndim == 1,
        )

    def estimates(self, alpha: float) -> tuple[Any, Any]:
        return self.model.params, self.model.conf_int(1 - alpha)

    def refitted(self, sample: Sample, change: Change) -> tuple[Any, str | None]:
        """With the dependence that its test allowed for."""
        source, exog, rows = self.source, self._table(self.source.exog), self.rows
        exog = exog.join(self.added_columns(sample, change).set_axis(exog.index))
        options: dict[str, Any] = {"weights": self._table(source.weights).set_axis(exog.index)}
        if self.kind not in _PANELS:
            options |= (
                {"endog": None, "instruments": None}
                if self.kind == "IV2SLS"
                else {"absorb": self._absorbed if rows.effects else None}
            )
            covariance = dict(self.model.cov_config, cov_type=self.model.cov_type)
            covariance.pop("kappa", None)
        elif rows.groups is None:
            covariance = dict(cov_type="kernel")
        else:
            codes = as_pandas(rows.groups).apply(lambda labels: labels.factorize()[0])
            covariance = dict(cov_type="clustered", clusters=codes.set_axis(exog.index))
        if self.kind == "PanelOLS":
            options |= {k: getattr(source, k) for k in ("entity_effects", "time_effects")}
            options |= dict(other_effects=source._other_effect_cats, drop_absorbed=True)
        return type(source)(self._table(source.dependent), exog, **options).fit(**covariance), None

    def _table(self, data: Any) -> Any:
        return data.dataframe if self.kind in _PANELS else data.pandas

    @cached_property
    def _regressors(self) -> Any:
        parts = ("exog", "endog", "instruments")[: 3 if self.kind == "IV2SLS" else 1]
        first, *others = (self._table(getattr(self.source, part)) for part in parts)
        return with_columns(first, {n: v.to_numpy() for part in others for n, v in part.items()})

    @cached_property
    def _absorbed(self) -> Any:
        """What AbsorbingLS absorbs, which it does not publish: categories, and any numbers."""
        own = getattr(self.source, "_absorb", None)
        return self._regressors[[]] if own is None else own[~np.asarray(self.source._drop_locs)]

    @cached_property
    def rows(self) -> Rows:  # type: ignore[override]
        """Its own copies. Of a formula's variables it keeps only the names."""
        source, exog = self.source, self._regressors
        frame = exog.loc[:, exog.nunique() > 1].reset_index(drop=True)
        variables, weights = list(frame), self._table(source.weights).to_numpy()[:, 0]
        if self.kind in _PANELS:
            pairs = zip(exog.index.names, ("entity", "time"), strict=True)
            labels = exog.index.to_frame(index=False, name=[name or own for name, own in pairs])
            wanted = (getattr(source, f"{own}_effects", False) for own in ("entity", "time"))
            effects = {name: labels[name] for name, own in zip(labels, wanted, strict=True) if own}
            if getattr(source, "other_effects", False):
                effects |= dict(source._other_effect_cats.dataframe.reset_index(drop=True).items())
            used, dependence = source._original_index.isin(exog.index), self._in_panel(labels)
        else:
            labels = self._absorbed.reset_index(drop=True)
            effects, used = dict(labels.select_dtypes("category").items()), ~source._drop_locs
            dependence = self._in_rows(frame, effects)
        formula = re.sub(
            r"\[([^][~]*)~([^][]*)]", r"\1 + \2", getattr(source, "formula", None) or ""
        )
        left, right = formulaic_sides(formula) if formula else (Side(), Side())
        return Rows(
            frame=labels[[name for name in labels if name not in frame]].join(frame),
            variables=variables,
            y=self._table(source.dependent).iloc[:, 0],
            used=np.flatnonzero(used),
            n_dropped=int(used.size - len(frame)),
            outcomes=tuple(left.names(())),
            sources=tuple(right.names(())),
            endogenous=tuple(source.endog.cols) if self.kind == "IV2SLS" else (),
            effects=effects,
            fields={"weights": weights if np.ptp(weights) else None},
            **dependence,
        )

    def _in_panel(self, labels: Any) -> dict[str, Any]:
        """The clusters of its covariance estimator, or else the entities."""
        estimator, entities = self.model._deferred_cov.__self__, labels.iloc[:, 0]
        if type(estimator).__name__ == "DriscollKraay":
            return {"time": labels.iloc[:, 1]}
        codes = np.reshape(getattr(estimator, "_clusters", range(len(labels))), (len(labels), -1))
        ways = {}
        for k, own in enumerate(codes.T if np.unique(codes).size < len(labels) else ()):
            named = (name for name in labels if recodes(np.asarray(labels[name]), own, True))
            ways[next(named, f"cluster {k + 1}")] = own
        if not ways or self.kind == "RandomEffects":
            ways = dict(list(({entities.name: entities} | ways).items())[:2])
        return {"groups": as_pandas(ways).squeeze(axis=1)}

    def _in_rows(self, frame: Any, effects: dict[str, Any]) -> dict[str, Any]:
        if (given := self.model.cov_config.get("clusters")) is not None:
            return {"groups": as_pandas(np.asarray(given)).squeeze(axis=1)}
        is_series = self.model.cov_type == "kernel"
        return {"time": frame.index} if is_series else {"groups": default_clusters(effects)}

    @cached_property
    def fitted(self) -> Array:  # type: ignore[override]
        """With any fixed effects, and without the random ones."""
        if not self.rows.effects and self.kind in _PANELS:
            return self.columns @ self.slopes
        errors = self.model.idiosyncratic if self.kind in _PANELS else self.model.resids
        return self.rows.y.to_numpy() - np.ravel(errors)

    @cached_property
    def columns(self) -> Array:  # type: ignore[override]
        """Those that have a coefficient."""
        own = self._regressors[list(self.model.params.index)].to_numpy(dtype=float)
        if self._absorbed.select_dtypes(exclude="category").shape[1]:
            raise ValueError(
                "AbsorbingLS is supported if it absorbs categories only. Move the numbers to exog."
            )
        return own

    def columns_of(self, X: Any) -> Array:
        return X.reindex(columns=self.model.params.index, fill_value=1).to_numpy(dtype=float)

    @property
    def slopes(self) -> Array:  # type: ignore[override]
        """Its estimates."""
        return self.model.params.to_numpy(dtype=float)


ADAPTER = Linearmodels
