"""Imported under a release, ``record`` writes its "api", or one of its sets of pickles.

The tests import this too, so that the release and today's code are asked the same questions.
"""

import dataclasses
import inspect
import json
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import sklearn_gof as gof
from sklearn_gof import datasets, models

ROOT = Path(__file__).parent.parent.parent
QUICK = dict(n_bootstrap=49, random_state=0)
# Names with no underscore that only the package itself calls, and that no page of the manual uses.
INTERNAL = """beside_draws bounded centred_gradient chose_terms_on design_matrix first_stage
fit_and_score from_law from_check from_result from_subject hold_all hold_bent is_test likelihood of
of_model output own_columns picks_by_name predictor read_outcome repairer response_gradient step
stratum_of""".split()  # noqa: SIM905


def data(kind, n=240):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((n, 3)), columns=list("abc"))
    X["g"] = rng.choice(list("pqr"), n)
    y = X.a + 0.7 * X.b**2 + X.c + rng.standard_normal(n)
    outcomes = {
        "binary": (y > 0.5) * 1,
        "classes": np.digitize(y, [0, 1.5]),
        "count": rng.poisson(np.exp(y / 4)),
        "missing": y.where(rng.random(n) < 1 / (1 + np.exp(-1 - y / 2))),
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


def repairs():
    """Unfitted repairs by name, each with its X and y. Between them they have every term."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "size": rng.lognormal(size=1500),
            "age": rng.uniform(20, 70, 1500),
            "debt": np.where(rng.random(1500) < 0.2, np.nan, rng.standard_normal(1500)),
            "kids": rng.integers(6, size=1500),
            "area": rng.choice(list("pqr"), 1500),
            "day": pd.date_range("2020-01-01", periods=1500),
        }
    )
    y = np.log(X["size"]) + np.sin(X.age / 5) + X.debt.isna() + 2 * (X.day > "2021-03-01")
    y += X.age / 10 * (X.area == "q") + 2 * (X.kids == 0) + rng.standard_normal(1500) / 2
    numbers = make_column_transformer((SimpleImputer(), ["size", "age", "debt", "kids"]))
    counts = rng.poisson(np.exp(1 + X.debt.isna()))
    cases = {
        "linear": (make_pipeline(numbers, LinearRegression()), X, y),
        "logit": (None, *data("binary", 800)),
        "classes": (LogisticRegression(), *data("classes", 800)),
        "count": (make_pipeline(numbers, StandardScaler(), PoissonRegressor(alpha=0)), X, counts),
        "quantile": (models.LinearQuantileProcess(0.7), *data("real", 800)),
    }
    return {
        name: (gof.SpecificationRepair(model, random_state=0), X, y)
        for name, (model, X, y) in cases.items()
    }


def later_reports():
    """The reports that format 2 added, each with its X."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.random(900), "g": rng.choice(list("pqrs"), 900)})
    X["m"] = np.where(rng.random(900) < 0.3, np.nan, rng.integers(5, size=900))
    mean, noise, q = rng.standard_normal(900), rng.standard_normal(900), rng.uniform(0.1, 0.9, 900)
    shift = 2 * (X.a > 0.8) - 2 * X.g.isin(["p", "q"]) * X.m.isna()
    counts = rng.poisson(np.exp(1 + X.a) * rng.gamma(2, 0.5, 900)) * (rng.random(900) < 0.8)
    audits = {
        "means": (mean, mean + shift + noise / 2, {}),
        "clusters": (mean, mean + shift + noise / 2, {"groups": np.arange(900) // 3}),
        "probabilities": (q, rng.random(900) < np.where(q > 0.7, 0.2, q), {}),
        "quantiles": (mean, mean + shift + noise, {"level": 0.5}),
        "intervals": ((mean - 2, mean + 2), mean + noise * (1 + 3 * (X.m == 2)), {"level": 0.9}),
    }
    made = {
        name: (gof.check_predictions(values, X, y, **options, **QUICK), X)
        for name, (values, y, options) in audits.items()
    }
    plain, trials = X[["a", "g"]], np.column_stack([counts, rng.poisson(3, 900) + 1])
    for family, y in {
        "poisson": counts,
        "zero_inflated_poisson": counts,
        "tweedie": counts * rng.gamma(2, size=900),
        "binomial": trials,
        "normal": noise * (1 + 3 * X.a),
    }.items():
        made[family] = gof.check_distribution(None, plain, y, family=family, **QUICK), plain
    own = gof.check_distribution(OwnDistribution(), X[["a"]], noise * (1 + 3 * X.a), **QUICK)
    steps = rng.poisson(np.exp(1 + (X.a > 0.8)))
    count = gof.check_specification(PoissonRegressor(), plain, steps, tolerance=0.1, **QUICK)
    return {**made, "own": (own, X[["a"]]), "count": (count, plain)}


class OwnDistribution(LinearRegression):
    def predict_distribution(self, X):
        return stats.norm(self.predict(X))


def additions():
    """What format 2 added, pickled both before and after it is printed, and what it answered."""
    stored = {"repairs": {}, "reports": {}}
    for name, (repair, X, y) in repairs().items():
        repair.fit(X, y)
        terms = [(t.name, t.features, t.formula, t.labels, t.matrix(X)) for t in repair.terms_]
        stored["repairs"][name] = repair, X, y, repair.predict(X), terms
    for name, (report, X) in later_reports().items():
        unread, text = pickle.dumps(report), str(report)
        regions = [(r.rule, r.bias, r.mask(X)) for r in getattr(report, "regions", ())]
        stored["reports"][name] = unread, report, X, text, regions
    stored["distribution"] = gof.DistributionTest(**QUICK).fit(*data("count"))
    return stored


def dependent_cases():
    """What format 3 added: for each name a model, X, y, and what is declared of the rows."""
    import pyfixest
    from linearmodels import PanelOLS
    from sksurv.ensemble import RandomSurvivalForest
    from statsmodels.tsa.api import AutoReg

    rng, n = np.random.default_rng(0), 480
    X = pd.DataFrame(rng.standard_normal((n, 2)), columns=["a", "b"])
    e, firm, year = rng.standard_normal(n), np.arange(n) // 8, np.arange(n) % 8
    y = X.a + 0.7 * X.b**2 + e
    dated = X.assign(day=pd.date_range("2020-01-01", periods=n, tz="Europe/Paris"))
    series = X.a + 2 * np.sin(np.arange(n) * 2 * np.pi / 7) + np.convolve(e, [1, 0.6], "same")
    shared = y + rng.standard_normal(n)[firm]
    panel = X.assign(y=shared, firm=firm, year=year)
    times = rng.exponential(np.exp(-X.a / 2 - 0.7 * X.b**2))
    spells = np.rec.fromarrays([times < 1.5, times.clip(max=1.5)], names="event,time")
    indexed = panel.set_index(["firm", "year"])
    line = make_pipeline(make_column_transformer(("passthrough", ["a", "b"])), LinearRegression())
    forest = RandomSurvivalForest(3, max_depth=1, random_state=0)
    return {
        "series": (line, dated, series, {"time": "day"}),
        "autoregression": (AutoReg(series, 1).fit(), None, None, {}),
        "undeclared": (line, X.assign(firm=firm), shared, {}),
        "clusters": (None, X, shared, {"groups": firm}),
        "cox": (None, X, spells, {}),
        "curves": (forest, X, spells, {}),
        "pyfixest": (pyfixest.feols("y ~ a + b | firm", panel), None, None, {}),
        "linearmodels": (PanelOLS(indexed.y, indexed[["a", "b"]]).fit(), None, None, {}),
        "formula": (smf.ols("y ~ a + b", panel).fit(), None, None, {}),
        "link": (LinearRegression(), X, np.exp(X.a + X.b / 2) + np.abs(e) / 3, {}),
        "penalty": (None, X, (X.a + X.b**2 > 0.5) * 1, {}),
    }


def predictions(repair, X):
    """A model of its own rows has its estimates instead."""
    if X is not None:
        return repair.predict(X)
    result = repair.estimator_
    return np.asarray(result.params if hasattr(result, "params") else result.coef())


def dependent():
    """Reports of those, before and after they are printed, and their repairs."""
    stored = {}
    for name, (model, X, y, declared) in dependent_cases().items():
        report = gof.check_specification(model, X, y, **declared, **QUICK)
        unread, text = pickle.dumps(report), str(report)
        facts = report.pvalue, report.to_table()
        repair = None
        if name not in ("curves", "pyfixest"):  # a black box; a result that cannot be pickled
            repair = report.repair(test_size=0.25)
        fitted = repair and (repair, predictions(repair, X), repair.summary())
        stored[name] = unread, report, text, facts, fitted, X
    return stored


def study(n=600):
    """A table with a treatment, its outcome, and the same as a panel."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((n, 2)), columns=["a", "b"])
    X["d"] = (rng.random(n) < 0.25 + 0.5 * (X.a.abs() > 1)) * 1
    y = X.d * (1 + X.b) + X.a**2 + rng.standard_normal(n)
    panel = pd.DataFrame({"firm": np.arange(n) // 10, "year": np.arange(n) % 10})
    panel["d"] = ((panel.firm < 25) & (panel.year >= 5)) * 1
    panel["y"] = panel.d + panel.year / 5 + rng.standard_normal(n)
    return X, y, panel


def choices():
    """What format 4 added: searches, comparisons and effects, with what each answered."""
    X, y, panel = study()
    line = Pipeline([("poly", PolynomialFeatures()), ("ridge", Ridge())])
    logit = Pipeline([("poly", PolynomialFeatures()), ("logit", LogisticRegression())])
    grid, seeded = {"poly__degree": [1, 2]}, {"random_state": 0}
    searches = {
        "means": (gof.SpecificationSearchCV(line, grid, **seeded), y),
        "classes": (gof.SpecificationSearchCV(logit, grid, **seeded), y > 1),
        "all rejected": (gof.SpecificationSearchCV(line, {"poly__degree": [1]}, **seeded), y),
        "scorer": (
            GridSearchCV(
                line, grid, scoring=gof.specification_scorer, refit=gof.simplest_not_rejected, cv=2
            ),
            y,
        ),
    }
    stored = {"searches": {}}
    for name, (search, outcome) in searches.items():
        search.fit(X, outcome)
        summary = search.summary() if hasattr(search, "summary") else None
        stored["searches"][name] = search, outcome, search.predict(X), summary
    rivals = {"line": LinearRegression(), "squares": line, "trees": RandomForestRegressor(3)}
    two_way = smf.ols("y ~ d + C(firm) + C(year)", panel).fit()
    records = {
        "comparison": gof.compare_models(rivals, X, y, **seeded),
        "contrast": gof.check_effect(None, X, y, treatment="d", **seeded),
        "weighted": gof.check_effect(
            None, X, y, treatment="d", estimand="att", propensity=LogisticRegression(), **seeded
        ),
        "slope": gof.check_effect(None, X, y, treatment="b", **seeded),
        "panel": gof.check_effect(two_way, treatment="d", **seeded),
    }
    stored["records"] = {name: (each, str(each), each.to_dict()) for name, each in records.items()}
    effect = gof.ipw_effect(None, X[["a", "b"]], X.d, y)
    stored["ipw"] = effect, dataclasses.asdict(effect)
    return stored


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def api():
    """Every name in the manual, with its members and arguments; and the fitted attributes."""
    names = {}
    manual = re.findall(r"^   (\w+)$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    for module in (gof, models, datasets):
        for name in (name for name in module.__all__ if name in manual):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            plain = is_error or not callable(value) or name.startswith("Supports")
            names[path] = None if plain else signature(value)
            if dataclasses.is_dataclass(value):
                names[path] = [p for p in names[path] if p[0][0] != "_"]
            for member in dir(value) if inspect.isclass(value) else ():
                found = inspect.getattr_static(value, member)
                owner = next(c for c in value.__mro__ if member in vars(c)).__module__
                is_shown = member[0] != "_" and "request" not in member and member not in INTERNAL
                if is_shown and owner.startswith("sklearn_gof"):
                    method = inspect.isfunction(found) or isinstance(found, classmethod)
                    names[f"{path}.{member}"] = (
                        signature(getattr(value, member)) if method else None
                    )
    fitted = {name: each.fit(*data(kind)) for name, (each, kind) in estimators().items()}
    if hasattr(gof, "SpecificationRepair"):
        fitted["repair"] = gof.SpecificationRepair(random_state=0).fit(*data("real"))
        fitted["distribution"] = gof.DistributionTest(**QUICK).fit(*data("count"))
    if hasattr(gof, "SpecificationSearchCV"):
        search = gof.SpecificationSearchCV(Ridge(), {"alpha": [1, 2]}, random_state=0)
        fitted["search"] = search.fit(*data("numeric"))
    attributes = {
        name: sorted(a for a in dir(each) if a.endswith("_") and a[0] != "_" and hasattr(each, a))
        for name, each in fitted.items()
    }
    return {"names": names, "attributes": attributes}


def record(what, path):
    warnings.simplefilter("ignore")
    with open(path, "wb") as file:
        if what == "api":
            parts = (
                f'"{key}": {{\n' + ",\n".join(json.dumps({k: v})[1:-1] for k, v in part.items())
                for key, part in api().items()
            )
            file.write(("{" + "\n},\n".join(parts) + "\n}}\n").encode())
        else:
            sets = {each.__name__: each for each in (fits, additions, dependent, choices)}
            pickle.dump(sets[what](), file)
