"""A statsmodels model built again with more terms, or another link."""

import inspect
import re
from copy import copy
from typing import Any

import numpy as np

from ...inputs import Sample, as_pandas, is_frame, take_rows, with_columns
from ...numerics import Array
from ..claim import Change
from ..formulas import patsy_sides, unclipped, with_clipped
from .statsmodels_formula import design_spec
from .statsmodels_matching import Matching

# What a model keeps of its arguments, under the same names.
_KEPT = """family offset exposure weights freq_weights var_weights groups cov_struct M
loglike_method exog_infl inflation distr"""
_LINKS = {
    name.lower(): name for name in ("Identity", "Log", "Logit", "Probit", "CLogLog", "LogLog")
}
_COVARIANCE_OPTIONS = "groups time maxlags use_correction df_correction scale weights_func".split()  # noqa: SIM905


def _arguments(source: Any) -> dict[str, Any]:
    kind, taken = type(source).__name__, inspect.signature(type(source)).parameters
    own: Any = {n: getattr(source, n, None) for n in _KEPT.split() if n in taken}
    own = {name: value for name, value in own.items() if value is not None}
    if "exposure" in own:
        own["exposure"] = np.exp(own["exposure"])  # it is stored as its log
    if "p" in taken:
        main = getattr(source, "model_main", source)
        own["p"] = main.parameterization + ("Generalized" in kind)
    if kind == "MixedLM":
        own.update(exog_re=source.exog_re, exog_vc=source.exog_vc if source.k_vc else None)
    if kind == "GEE":
        own.update(cov_struct=copy(source.cov_struct), time=source.time)
    return {n: v for n, v in own.items() if not (n.endswith("_weights") and np.all(v == 1))}


def _through(link: str, training: Matching, own: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The class and the arguments of the same model with another link."""
    import statsmodels.api as sm

    if training.is_flipped:
        link = {"cloglog": "loglog", "loglog": "cloglog"}.get(link, link)
    family = copy(
        own.get("family") or (sm.families.Binomial if training.binomial else sm.families.Gaussian)()
    )
    family.link = getattr(sm.families.links, _LINKS[link])()
    if "groups" in own:
        return sm.GEE, {**own, "family": family}
    return sm.GLM, {
        "var_weights" if n == "weights" else n: v for n, v in {**own, "family": family}.items()
    }


def _on_rows(arguments: dict[str, Any], training: Matching) -> dict[str, Any]:
    """The arguments, with those that have an entry for each row cut to the rows of some weight."""
    kept, n_rows = training.weighted_rows, len(training.endog)
    if kept.size == n_rows:
        return arguments
    return {
        name: values.take(kept, axis=0) if getattr(values, "shape", ())[:1] == (n_rows,) else values
        for name, values in arguments.items()
    }


def _fit(model: Any, training: Matching, start: Any) -> Any:
    result = training.result
    kind, taken = type(model).__name__, inspect.signature(model.fit).parameters
    options: dict[str, Any] = {"disp": 0, "maxiter": 500} if "disp" in taken else {}
    if kind == "QuantReg":
        return model.fit(result.q, max_iter=5000)
    if kind == "MixedLM":
        return model.fit(reml=result.reml)
    if kind == "RLM":
        return model.fit(cov=result.cov)
    if kind == "OrderedModel":
        options["method"] = "bfgs"
    if start is not None:  # a log link cannot start from a y of zero
        options["start_params"] = np.linalg.lstsq(
            model.exog, model.family.link(np.full(len(model.exog), start)), rcond=None
        )[0]
    if (covariance := getattr(result, "cov_type", "nonrobust")) != "nonrobust":
        options["cov_type"] = covariance
        if kind != "GEE":
            known = {n: v for n in _COVARIANCE_OPTIONS if (v := result.cov_kwds.get(n)) is not None}
            options.update(cov_kwds=_on_rows(known, training) or None, use_t=result.use_t)
    return model.fit(**options)


def _environment(source: Any) -> Any:
    """The functions and constants that the formula could see, with NumPy."""
    import statsmodels

    spec = design_spec(source)
    names, found = set(re.findall(r"[^\W\d]\w*", str(source.formula))), dict[str, Any](np=np)
    for info in getattr(spec, "factor_infos", {}).values():
        seen = info.state["eval_env"].namespace
        found |= {name: seen[name] for name in names if name in seen}
    if tuple(map(int, statsmodels.__version__.split(".")[:2])) >= (0, 15):
        return found
    from patsy import EvalEnvironment

    return EvalEnvironment([found])


def _dropped_columns(source: Any) -> list[str]:
    """Those of its formula that ``drop_cols`` took out. An ordered model drops its intercept."""
    kept = {*source.data.orig_exog.columns}
    kept |= {"Intercept"} if type(source).__name__ == "OrderedModel" else set()
    return [name for name in design_spec(source).column_names if name not in kept]


def constraint_matrix(result: Any) -> Array | None:
    """The left side of the constraints of ``fit_constrained``, or of a GEE's ``constraint``."""
    if (constraints := getattr(result, "constraints", None)) is not None:
        return np.asarray(constraints.coefs)
    return getattr(getattr(result.model, "constraint", None), "lhs", None)


def refit(training: Matching, sample: Sample, change: Change) -> tuple[Any, str | None]:
    """On the model's own rows: by its formula if it has one that can be applied again."""
    source, result = training.source, training.result
    if constraint_matrix(result) is not None:
        raise ValueError("A repair cannot keep a model's constraints. Refit without them.")
    first = np.unique(sample.positions, return_index=True)[1]
    places = training.locate(X := take_rows(sample.X, first))
    kept = training.weighted_rows
    if places is None or not np.array_equal(np.sort(places), kept):
        raise ValueError(
            "A statsmodels result is repaired on the rows that it was fitted to. Pass those, "
            "or leave out X and y."
        )
    order, kind = np.argsort(places), type(source)
    own = _on_rows(_arguments(source), training)
    start = None if change.link is None else np.mean(training.endog[kept])
    if change.link is not None:
        kind, own = _through(change.link, training, own)
    if training.right and training.is_portable:
        frame = training.frame.iloc[training.used[kept]][training.own_columns]
        table, added = as_pandas(take_rows(X, order)), patsy_sides(f"~ {change.formula or 1}")[1]
        lacking = [name for name in added.variables(table) if name not in frame]
        frame = with_columns(frame, {name: table[name].array for name in lacking})
        formula = with_clipped(str(source.formula).strip(), change.limits)
        formula = " + ".join(filter(None, [formula, change.formula]))
        design = {n: own.pop(n) for n in ("exog_re", "exog_vc") if n in own}
        dropped = [with_clipped(f"~{name}", change.limits)[1:] for name in _dropped_columns(source)]
        options = own | ({"drop_cols": dropped} if dropped else {})
        model = kind.from_formula(formula, data=frame, eval_env=_environment(source), **options)
        if design and (source.k_re != 1 or source.k_vc or np.ptp(source.exog_re)):  # random slopes
            data = model.data
            model = kind(data.orig_endog, data.orig_exog, **own, **design)
            model.formula = formula
            for name in ("formula", "frame", "design_info", "model_spec"):
                if name in vars(data):
                    setattr(model.data, name, getattr(data, name))
        # Its coefficients keep the names that they had.
        model.data.xnames = [unclipped(name, change.limits.values()) for name in model.exog_names]
        return _fit(model, training, start), formula
    given = _on_rows({"exog": source.data.orig_exog, "endog": source.data.orig_endog}, training)
    exog, endog = given["exog"], given["endog"]
    columns = {name: values[first[order]] for name, values in change.columns.items()}
    exog = (
        with_columns(exog, columns)
        if is_frame(exog)
        else np.column_stack([exog, *columns.values()])
    )
    return _fit(kind(endog, exog, **own), training, start), None
