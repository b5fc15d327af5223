"""pyfixest's ``feols`` and ``fepois``.

It keeps its rows in private attributes, so all that is read is held to its public ``predict``.
"""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from ...families import FAMILIES, LINKS
from ...inputs import Sample
from ...numerics import Array
from ..carried import CarriedLinearModel, Rows, default_clusters
from ..claim import Change, Claim
from ..formulas import formulaic_side

_KINDS = {"Feols": ("feols", "identity", "normal"), "Fepois": ("fepois", "log", "poisson")}


class Pyfixest(CarriedLinearModel):
    """``model`` is the fitted result."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        if (kind := type(model).__name__) not in _KINDS or model._method not in ("feols", "fepois"):
            raise ValueError(
                f"pyfixest's {getattr(model, '_method', kind)} ({kind}) is not supported. Pass one "
                "result of feols, with no instruments, or of fepois."
            )
        if not hasattr(model, "_data"):
            raise ValueError(
                "This pyfixest result has dropped its rows. Refit it with lean=False and "
                "store_data=True."
            )
        self.name, self.link, self.family = _KINDS[kind]

    @property
    def _own_data(self) -> Any:
        """Its frame, less the columns that neither the model nor its standard errors use."""
        model, rows = self.model, self.rows
        names = [
            getattr(model, f"_{name}", None) for name in ("offset_name", "time_id", "panel_id")
        ]
        names += [*rows.variables, *rows.outcomes, *rows.effects, *self._cluster_names]
        for crossed in (model._fixef or "").split("+") + (model._clustervar or []):
            names += crossed.strip().split("^")
        return model._data[[name for name in model._data if name in names]]

    @property
    def _cluster_names(self) -> list[str]:
        return [name.replace("^", "_") for name in self.model._clustervar or ()]

    def for_storage(self) -> Any:
        """A result holds the user's whole frame, local functions, and caches of its solver."""
        stored = copy(self.model)
        stored._data = self._own_data
        for name, value in vars(self.model).items():
            if callable(value) or name in ("_lookup_demeaned_data", "_preconditioner"):
                delattr(stored, name)
        return stored

    def refitted(self, sample: Sample, change: Change) -> tuple[Any, str | None]:
        """The added terms become columns of its data."""
        import pyfixest

        model, added = self.model, self.added_columns(sample, change)
        own, bar, effects = model._fml.partition("|")
        options = dict(
            weights=model._weights_name,
            weights_type=model._weights_type,
            context=model._context,
            ssc=model._ssc_dict,
        )
        options["vcov"] = (
            {model._vcov_type_detail: "+".join(model._clustervar)}
            if model._is_clustered
            else model._vcov_type_detail
        )
        if model._vcov_type == "HAC":
            given = dict(lag=model._lag, time_id=model._time_id, panel_id=model._panel_id)
            options["vcov_kwargs"] = {
                name: value for name, value in given.items() if value is not None
            }
        if model._offset_name is not None:
            options["offset"] = model._offset_name
        formula = " + ".join([own, *added]) + bar + effects
        return getattr(pyfixest, self.name)(formula, self._own_data.join(added), **options), None

    def _claim(self) -> Claim:
        left, names = str(self.model._depvar), list(self.model._coefnames)
        return Claim(
            name=self.name,
            predicts="mean",
            scale="" if left in self.model._data else f", on the scale {left},",
            form="linear",
            links=(LINKS[self.link],),
            family=FAMILIES[self.family],
            intercept=bool(self.model._has_fixef) or "Intercept" in names,
        )

    @cached_property
    def rows(self) -> Rows:  # type: ignore[override]
        """Its data's index holds the rows' positions in the user's table."""
        model, data = self.model, self.model._data
        spec = model._model_spec.second_stage
        left, right = (
            formulaic_side(side.formula).variables(data) for side in (spec.lhs, spec.rhs)
        )
        names = (
            [name.strip().replace("^", "_") for name in model._fixef.split("+")]
            if model._has_fixef
            else []
        )
        if unknown := [name for name in names if name not in data]:
            raise ValueError(f"The fixed effects {unknown} are not supported. Make each a column.")
        effects = {name: data[name] for name in names}
        weights = None if model._weights_name is None else data[model._weights_name].to_numpy(float)
        groups, time = self._dependence(data)
        return Rows(
            frame=data,
            variables=right,
            y=model._Y_untransformed.iloc[:, 0].loc[data.index].astype(float),
            used=np.asarray(data.index),
            n_dropped=len(model._na_index) + (getattr(model, "n_separation_na", 0) or 0),
            outcomes=(*left, *filter(None, [model._weights_name])),
            effects=effects,
            groups=default_clusters(effects) if groups is None and time is None else groups,
            time=time,
            fields={
                "counts" if model._weights_type == "fweights" else "weights": weights,
                "offset": self._offset,
            },
        )

    def _dependence(self, data: Any) -> tuple[Any, Any]:
        model = self.model
        if model._is_clustered:
            names = self._cluster_names
            return data[names[0] if len(names) == 1 else names], None
        if model._vcov_type != "HAC":
            return None, None
        if model._vcov_type_detail == "NW" and model._panel_id is not None:
            return data[model._panel_id], None
        return None, data.index if model._time_id is None else data[model._time_id]

    @property
    def _offset(self) -> Array | None:
        return None if self.model._offset_name is None else np.ravel(self.model._offset)

    @cached_property
    def fitted(self) -> Array:  # type: ignore[override]
        """With the effects."""
        index = np.ravel(self.model.predict(type="link"))
        return LINKS[self.link].mean(index if self._offset is None else index - self._offset)

    @cached_property
    def columns(self) -> Array:  # type: ignore[override]
        """The result holds them only less the effects, so the formula is applied again."""
        from pyfixest.estimation.formula.factor_interaction import factor_interaction

        if not self.slopes.size:
            return np.empty((len(self.model._data), 0))
        context = {"log": np.log, "i": factor_interaction, **self.model._context}
        spec = self.model._model_spec.second_stage.rhs
        matrix = spec.get_model_matrix(self.model._data, context=context)
        return matrix[list(self.model.coef().index)].to_numpy(dtype=float)

    @property
    def slopes(self) -> Array:  # type: ignore[override]
        """Those of the columns that it kept."""
        return (
            self.model.coef().to_numpy(dtype=float) if len(self.model._coefnames) else np.empty(0)
        )


ADAPTER = Pyfixest
