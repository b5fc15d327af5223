"""linearmodels' ``PanelOLS``, ``RandomEffects``, ``PooledOLS`` and ``AbsorbingLS``."""

from functools import cached_property
from typing import Any

import numpy as np

from ...families import IDENTITY, NORMAL
from ...inputs import Sample
from ...numerics import Array
from ..carried import CarriedLinearModel, Rows, default_clusters
from ..claim import Change, Claim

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
        if self.kind not in (*_PANELS, "AbsorbingLS"):
            raise ValueError(
                f"linearmodels' {self.kind} is not supported; use one of {', '.join(_PANELS)} or "
                "AbsorbingLS. For instruments, use sklearn_gof.models.IVRegression."
            )
        if getattr(self.source, "_interaction_list", None):
            raise ValueError(
                "AbsorbingLS with interactions is not supported. Make them columns of exog."
            )

    def _claim(self) -> Claim:
        absorbs = self.kind == "AbsorbingLS" or bool(getattr(self.model, "included_effects", None))
        return Claim(
            name=self.kind,
            predicts="mean",
            form="linear",
            links=(IDENTITY,),
            family=NORMAL,
            intercept=absorbs or bool(self.source.has_constant),
            random_effects=self.kind == "RandomEffects",
        )

    def refitted(self, sample: Sample, change: Change) -> tuple[Any, str | None]:
        """A panel's standard errors are clustered by entity, as its test was."""
        source, exog = self.source, self._table(self.source.exog)
        exog = exog.join(self.added_columns(sample, change).set_axis(exog.index))
        options: dict[str, Any] = {"weights": self._table(source.weights).set_axis(exog.index)}
        covariance = dict[str, Any](cov_type="clustered", cluster_entity=True)
        if self.kind == "AbsorbingLS":
            options["absorb"] = self._absorbed
            covariance = dict(cov_type=self.model.cov_type, **self.model.cov_config)
            covariance.pop("kappa", None)
        elif self.kind == "PanelOLS":
            others = source._other_effect_cats if source.other_effects else None
            options.update(
                entity_effects=source.entity_effects,
                time_effects=source.time_effects,
                other_effects=others,
                drop_absorbed=True,
            )
        return type(source)(self._table(source.dependent), exog, **options).fit(**covariance), None

    def _table(self, data: Any) -> Any:
        return data.dataframe if self.kind in _PANELS else data.pandas

    @cached_property
    def _absorbed(self) -> Any:
        """What AbsorbingLS absorbs, which it does not publish: categories, and any numbers."""
        return (
            self.source._absorb if self.kind == "AbsorbingLS" else self._table(self.source.exog)[[]]
        )

    @cached_property
    def rows(self) -> Rows:  # type: ignore[override]
        """A panel's result does not publish its clusters, so they are the entities."""
        source, exog = self.source, self._table(self.source.exog)
        frame = exog.loc[:, exog.nunique() > 1].reset_index(drop=True)
        variables, weights, time = list(frame), self._table(source.weights).to_numpy()[:, 0], None
        if self.kind in _PANELS:
            names = [
                name or own for name, own in zip(exog.index.names, ("entity", "time"), strict=True)
            ]
            levels = exog.index.to_frame(index=False, name=names)
            frame = levels[[name for name in names if name not in frame]].join(frame)
            wanted = (getattr(source, f"{own}_effects", False) for own in ("entity", "time"))
            effects = {name: levels[name] for name, own in zip(names, wanted, strict=True) if own}
            if getattr(source, "other_effects", False):
                effects |= dict(source._other_effect_cats.dataframe.reset_index(drop=True).items())
            groups, used = levels[names[0]], np.asarray(source.not_null)
        else:
            absorbed = self._absorbed.reset_index(drop=True)
            effects = dict(absorbed.select_dtypes("category").items())
            frame = absorbed[[name for name in absorbed if name not in frame]].join(frame)
            groups, used = self._clusters(frame, effects), ~np.asarray(source._drop_locs)
            time = frame.index if self.model.cov_type == "kernel" else None
        return Rows(
            frame=frame,
            variables=variables,
            y=self._table(source.dependent).iloc[:, 0],
            used=np.flatnonzero(used),
            n_dropped=int(used.size - len(frame)),
            effects=effects,
            groups=groups,
            time=time,
            fields={"weights": weights if np.ptp(weights) else None},
        )

    def _clusters(self, frame: Any, effects: dict[str, Any]) -> Any:
        if (given := self.model.cov_config.get("clusters")) is not None:
            return type(frame)(np.asarray(given)).squeeze(axis=1)
        return None if self.model.cov_type == "kernel" else default_clusters(effects)

    @cached_property
    def fitted(self) -> Array:  # type: ignore[override]
        """With any fixed effects, and without the random ones."""
        if not self.rows.effects and self.kind in _PANELS:
            return self.columns @ self.slopes
        return self.rows.y.to_numpy() - np.ravel(self.model.idiosyncratic)

    @cached_property
    def columns(self) -> Array:  # type: ignore[override]
        """Those that have a coefficient."""
        own = self._table(self.source.exog)[list(self.model.params.index)].to_numpy(dtype=float)
        if self._absorbed.select_dtypes(exclude="category").shape[1]:
            raise ValueError(
                "AbsorbingLS is supported if it absorbs categories only. Move the numbers to exog."
            )
        return own

    @property
    def slopes(self) -> Array:  # type: ignore[override]
        """Its estimates."""
        return self.model.params.to_numpy(dtype=float)


ADAPTER = Linearmodels
