"""Run under a release to record it: ``python write.py api FILE`` or ``python write.py fits FILE``.

The tests import this too, so that the release and today's code are asked the same questions.
"""

import dataclasses
import inspect
import json
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_gof as gof
from sklearn_gof import datasets, models

QUICK = dict(n_bootstrap=49, random_state=0)


def data(kind):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((240, 3)), columns=list("abc"))
    X["g"] = rng.choice(list("pqr"), 240)
    y = X.a + 0.7 * X.b**2 + X.c + rng.standard_normal(240)
    outcomes = {
        "binary": (y > 0.5) * 1,
        "classes": np.digitize(y, [0, 1.5]),
        "count": rng.poisson(np.exp(y / 4)),
        "missing": y.where(rng.random(240) < 1 / (1 + np.exp(-1 - y / 2))),
    }
    return (X[list("abc")], y) if kind == "numeric" else (X, outcomes.get(kind, y))


def estimators():
    """Unfitted objects by name, each with the kind of outcome that it takes."""
    X, y = data("binary")
    line = dict(function=np.matmul, theta0=np.zeros(3))
    return {
        "double_projection": (gof.DoubleProjectionGPSTest(**QUICK), "classes"),
        "sketch": (gof.DoubleProjectionGPSTest(method="sketch", **QUICK), "binary"),
        "propensity_score": (gof.PropensityScoreTest(LogisticRegression(), **QUICK), "binary"),
        "projected_icm": (gof.ProjectedICMTest(PoissonRegressor(), **QUICK), "count"),
        "variance": (gof.ProjectedICMTest(moments="mean_variance", **QUICK), "real"),
        "refit": (gof.ProjectedICMTest(bootstrap="refit", **QUICK), "real"),
        "forest": (gof.ProjectedICMTest(RandomForestRegressor(3), **QUICK), "real"),
        "statsmodels": (
            gof.PropensityScoreTest(smf.logit("y ~ a + g", X.assign(y=y)).fit(disp=0), **QUICK),
            "binary",
        ),
        "chi_square": (gof.ICMChiSquareTest(random_state=0), "real"),
        "omnibus": (gof.OmnibusTest(**QUICK), "real"),
        "quantile": (gof.QuantileCvMTest(quantile_step=0.08, **QUICK), "real"),
        "nonignorable": (gof.NonignorablePropensityTest(instruments=["c"], **QUICK), "missing"),
        "sum_of_squares": (gof.SumOfSquaresTest(), "binary"),
        "hosmer_lemeshow": (gof.HosmerLemeshowTest(), "binary"),
        "shaikh": (gof.ShaikhKernelTest(), "binary"),
        "balance": (gof.CovariateBalanceTest(), "binary"),
        "pipeline": (make_pipeline(StandardScaler(), gof.ProjectedICMTest(**QUICK)), "numeric"),
        "LogitRegression": (models.LogitRegression(), "classes"),
        "ProbitRegression": (models.ProbitRegression(), "binary"),
        "HeteroskedasticProbit": (models.HeteroskedasticProbit(["a"]), "binary"),
        "OrdinalRegression": (models.OrdinalRegression(), "classes"),
        "LeastSquares": (models.LeastSquares(), "real"),
        "IVRegression": (models.IVRegression(), "real"),
        "NonlinearRegression": (models.NonlinearRegression(**line), "numeric"),
        "LinearQuantileProcess": (models.LinearQuantileProcess([0.3, 0.7]), "real"),
        "NonlinearQuantileProcess": (models.NonlinearQuantileProcess(**line), "numeric"),
        "NonignorableLogisticModel": (models.NonignorableLogisticModel(None, ["c"]), "missing"),
    }


def reports():
    X, y = data("real")
    cases = {
        "linear": (LinearRegression(), "real"),
        "logit": (None, "binary"),
        "classes": (None, "classes"),
        "quantiles": (models.LinearQuantileProcess([0.3, 0.7]), "real"),
        "forest": (RandomForestRegressor(3, max_depth=1), "real"),
        "missing": (models.NonignorableLogisticModel(None, ["c"]), "missing"),
        "statsmodels": (smf.ols("y ~ a + b + c", X.assign(y=y)).fit(), "real"),
    }
    return {k: gof.check_specification(m, *data(kind), **QUICK) for k, (m, kind) in cases.items()}


def fits():
    """Fitted objects, with what they answered when they were stored."""
    stored = {}
    for name, (estimator, kind) in estimators().items():
        X, y = data(kind)
        stored[name] = estimator.fit(X, y), kind, estimator.predict(X)
    made = reports()
    facts = {k: (r.pvalue, r.misfit, r.to_table()) for k, r in made.items()}
    return {"fits": stored, "reports": made, "facts": facts}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def api():
    """Every public name, with its members, arguments and defaults; and the fitted attributes."""
    names = {}
    for module in (gof, models, datasets):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            plain = is_error or not callable(value) or name == "SupportsGradient"
            names[path] = None if plain else signature(value)
            if dataclasses.is_dataclass(value):
                names[path] = [p for p in names[path] if p[0][0] != "_"]
            for member in dir(value) if inspect.isclass(value) else ():
                found = inspect.getattr_static(value, member)
                owner = next(c for c in value.__mro__ if member in vars(c)).__module__
                if member[0] != "_" and owner.startswith("sklearn_gof") and "request" not in member:
                    method = inspect.isfunction(found) or isinstance(found, classmethod)
                    names[f"{path}.{member}"] = (
                        signature(getattr(value, member)) if method else None
                    )
    attributes = {
        name: sorted(a for a in vars(fitted) if a.endswith("_") and a[0] != "_")
        for name, (fitted, _, _) in fits()["fits"].items()
    }
    return {"names": names, "attributes": attributes}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    what, path = sys.argv[1:]
    with open(path, "wb") as file:
        if what == "api":
            parts = (
                f'"{key}": {{\n' + ",\n".join(json.dumps({k: v})[1:-1] for k, v in part.items())
                for key, part in api().items()
            )
            file.write(("{" + "\n},\n".join(parts) + "\n}}\n").encode())
        else:
            pickle.dump(fits(), file)
