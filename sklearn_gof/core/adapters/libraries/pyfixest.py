"""pyfixest's ``feols`` and ``fepois``.

It keeps its rows in private attributes. The columns that are read must give its fitted values.
"""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from ...families import FAMILIES, LINKS
from ...inputs import Sample
from ...numerics import Array
from ..carried import CarriedLinearModel, Rows, default_clusters
from ..claim import CHANGED, Change, Claim
from ..formulas import formulaic_side

_KINDS = {"Feols": ("feols", "identity", "normal"), "Fepois": ("fepois", "log", "poisson")}
_KINDS["Feiv"] = _KINDS["Feols"]


class Pyfixest(CarriedLinearModel):
    """``model`` is the fitted result."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        if (kind := type(model).__name__) not in _KINDS or model._method not in ("feols", "fepois"):
            raise ValueError(
                f"pyfixest's {getattr(model, '_method', kind)} ({kind}) is not supported. Pass one "
                "result of feols or of fepois."
            )
        if not hasattr(model, "_data"):
            raise ValueError(
                "This pyfixest result has dropped its rows. Refit it with lean=False and "
                "store_data=True."
            )
        self.name, self.link, self.family = _KINDS[kind]
        if model._is_iv:
            self.instruments = model._Z / np.sqrt(model._weights)

    @property
    def _own_data(self) -> Any:
        """Its frame, less the columns that neither the model nor its standard errors use."""
        model, rows = self.model, self.rows
        names = [getattr(model, f"_{k}", None) for k in ("offset_name", "time_id", "panel_id")]
        names += [*rows.variables, *rows.outcomes, *rows.effects]
        for crossed in (model._fixef or "").split("+") + (model._clustervar or []):
            names += [crossed.strip().replace("^", "_"), *crossed.strip().split("^")]
        return rows.frame[[name for name in rows.frame if name in names]]

    def for_storage(self) -> Any:
        """A result holds the user's whole frame, local functions, and caches of its solver."""
        stored = copy(self.model)
        stored._data = self._own_data
        for name, value in vars(self.model).items():
            if callable(value) or name in ("_lookup_demeaned_data", "_preconditioner"):
                delattr(stored, name)
        return stored

    def estimates(self, alpha: float) -> tuple[Any, Any]:
        return self.model.coef(), self.model.confint(alpha)

    def refitted(self, sample: Sample, change: Change) -> tuple[Any, str | None]:
        """The added terms become columns of its data."""
        import pyfixest

        model, added = self.model, self.added_columns(sample, change)
        own, bar, effects = model._fml.partition("|")
        formula = " + ".join([own, *added]) + bar + effects
        options = dict(
            weights=model._weights_name, ssc=model._ssc_dict, vcov=model._vcov_type_detail
        )
        options |= {
            k: getattr(model, f"_{k}") for k in ("weights_type", "context", "drop_intercept")
        }
        options["fixef_rm"] = "singleton" if model._drop_singletons else "none"
        if model._is_clustered:
            options["vcov"] = {model._vcov_type_detail: "+".join(model._clustervar)}
            added = added.join(self._clusters.drop(columns=list(self._own_data), errors="ignore"))
        if model._vcov_type == "HAC":
            given = dict(lag=model._lag, time_id=model._time_id, panel_id=model._panel_id)
            options["vcov_kwargs"] = {k: v for k, v in given.items() if v is not None}
        if model._offset_name is not None:
            options["offset"] = model._offset_name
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
        model, data = self.model, self.model._data.sort_index()
        stages = ("second_stage", "first_stage")[: 1 + model._is_iv]
        sides = (getattr(model._model_spec[k], side) for k in stages for side in ("lhs", "rhs"))
        left, right, *first = (formulaic_side(side.formula).variables(data) for side in sides)
        names = [n.strip().replace("^", "_") for n in (model._fixef or "").split("+") if n]
        if unknown := [name for name in names if name not in data]:
            raise ValueError(f"The fixed effects {unknown} are not supported. Make each a column.")
        effects = {name: data[name] for name in names}
        weights = None if model._weights_name is None else data[model._weights_name].to_numpy(float)
        (groups, time), y = self._dependence(data), model._Y_untransformed.iloc[:, 0]
        return Rows(
            frame=data,
            variables=list(dict.fromkeys([*right, *(first[1] if first else ())])),
            endogenous=tuple(first[0] if first else ()),
            y=y[y.index.isin(data.index)].astype(float),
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

    @property
    def _clusters(self) -> Any:
        """Those of its covariance, which may have come from another frame."""
        own, index = self.model._cluster_df, self.model._data.index.sort_values()
        return own.set_axis(index) if len(own) == len(index) else own.loc[index]

    def _dependence(self, data: Any) -> tuple[Any, Any]:
        model = self.model
        if model._is_clustered:
            return self._clusters.iloc[:, : len(model._clustervar)].iloc[:, :2].squeeze(
                axis=1
            ), None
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
        index = np.ravel(self.model._Y_hat_link)
        if self.model._is_iv:
            index = self.rows.y.to_numpy() - self.model.resid()
        return LINKS[self.link].mean(index if self._offset is None else index - self._offset)

    @cached_property
    def columns(self) -> Array:  # type: ignore[override]
        """The fit's own, from which it has taken the effects. Their span with those is the same."""
        model = self.model
        own = np.reshape(model._X, (len(model._data), -1)) / np.sqrt(
            np.reshape(model._weights, (-1, 1))
        )
        return own[:, : self.slopes.size]

    def columns_of(self, X: Any) -> Array:
        """By its own parsed formula."""
        from pyfixest.estimation.formula.factor_interaction import factor_interaction

        frame = self.rows.frame.iloc[self.positions(X)].reset_index(drop=True)
        frame = frame.assign(**{name: X[name].array for name in self.rows.variables})
        context = {"i": factor_interaction, **self.model._context}
        matrix = self.model._model_spec["second_stage"].rhs.get_model_matrix(frame, context=context)
        return matrix[list(self.model._coefnames)].to_numpy(dtype=float)

    @property
    def slopes(self) -> Array:  # type: ignore[override]
        """Those of the columns that it kept."""
        return np.ravel(self.model._beta_hat) if len(self.model._coefnames) else np.empty(0)

    def coefficients(self) -> tuple[Array, Array]:
        """With ``copy_data=False`` its frame is the user's, which must still give its columns."""
        frame = self.rows.frame
        for name, own in zip(self.model._coefnames, self.columns.T, strict=True):
            if name in frame and self.effects_in(frame[name].to_numpy(float), own) is None:
                raise ValueError(CHANGED.format(f"its column {name}"))
        return super().coefficients()


ADAPTER = Pyfixest
