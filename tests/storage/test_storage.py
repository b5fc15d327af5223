"""What a pickle holds, and what it does not."""

import copy
import io
import pickle
import pickletools
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_gof as gof
from sklearn_gof import models, storage
from tests.release import write

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_gof.SpecificationWarning")
QUICK = dict(n_bootstrap=49, random_state=0)
USED = ["income", "age"]
N = 600


@pytest.fixture(scope="module")
def people():
    """Every value is marked: no two are alike, so each can be looked for among the bytes."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"income": rng.lognormal(size=N), "age": rng.normal(40, 9, N), "balance": rng.random(N)},
        index=[f"customer-{i:04}" for i in range(N)],
    )
    X["email"] = [f"person{i:04}@example.org" for i in range(N)]
    y = np.log(X.income) * 2 + ((X.age - 40) / 9) ** 2 + 3 + rng.standard_normal(N)
    return X, y.rename("spend")


def on_used(model):
    return make_pipeline(make_column_transformer((StandardScaler(), USED)), model)


def found(stored, values):
    """How many of these values are in the pickle."""
    values = np.asarray(values)
    if values.dtype.kind != "f":
        return sum(value.encode() in stored for value in values)
    return sum(v.tobytes() in stored or v.byteswap().tobytes() in stored for v in values)


def assert_only_used_columns(stored, X):
    assert found(stored, X.email) == found(stored, X.balance) == 0


def assert_no_rows(stored, X, y):
    """A column's range is kept, and the two values beyond which a curve is held level."""
    assert_only_used_columns(stored, X)
    assert found(stored, X.index) == found(stored, y) == 0
    for name in USED:
        assert found(stored, np.sort(X[name])[1:-1]) <= 2, name


def our_modules(stored):
    modules = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Reader(io.BytesIO(stored)).load()
    return {name for name in modules if name.startswith("sklearn_gof")}


def test_the_search_for_values_finds_them(people):
    X, y = people
    stored = pickletools.optimize(pickle.dumps((X, y.tolist())))
    assert [found(stored, v) for v in (X.email, X.balance, X.index, y)] == [N] * 4


@pytest.mark.parametrize("classifies", [False, True])
@pytest.mark.parametrize("from_report", [False, True])
def test_a_repair_holds_no_rows_and_keeps_its_report(people, classifies, from_report):
    X, spend = people
    model, y = (LogisticRegression(), spend > 4) if classifies else (LinearRegression(), spend)
    if from_report:
        report = gof.check_specification(on_used(model), X, y, covariates=USED, **QUICK)
        repair = report.repair(test_size=0.25)
    else:
        repair = gof.SpecificationRepair(on_used(model), covariates=USED, random_state=0).fit(X, y)
    assert repair.terms_
    stored = pickle.dumps(repair)
    assert_no_rows(stored, X, spend)
    opened = pickle.loads(pickle.dumps(pickle.loads(stored)))
    assert_allclose(opened.predict(X), repair.predict(X))
    assert str(opened.report_) == str(repair.report_)
    assert opened.report_.to_dict() == repair.report_.to_dict()
    assert len(opened.report_.plot().axes) == len(repair.report_.plot().axes)
    plt.close("all")
    with pytest.raises(ValueError, match="stored without its rows"):
        opened.report_.repair()


def test_a_report_holds_only_the_columns_that_it_uses(people):
    X, y = people
    report = gof.check_specification(on_used(LinearRegression()), X, y, covariates=USED, **QUICK)
    stored = pickle.dumps(report)
    assert_only_used_columns(stored, X)
    assert found(stored, X.index) == 0
    opened = pickle.loads(stored)
    assert opened.to_dict() == report.to_dict()
    assert opened.repair().summary() == report.repair().summary()
    with pytest.raises(ValueError, match="did not use the column 'balance'"):
        opened.repair(covariates=["balance"])


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # within pyfixest
@pytest.mark.parametrize("fit", [lambda f, d: smf.ols(f, d).fit(), pyfixest.feols])
def test_another_librarys_result_is_stored_with_its_own_columns(people, fit):
    X, y = people
    result = fit("spend ~ income + age", X.assign(spend=y))
    report = gof.check_specification(result, **QUICK)
    repair = report.repair()
    assert repair.terms_
    for each in (report, repair):
        assert_only_used_columns(pickle.dumps(each), X)
    assert str(pickle.loads(pickle.dumps(report))) == str(report)
    assert pickle.loads(pickle.dumps(repair)).summary() == repair.summary()
    if hasattr(result, "model"):
        assert_only_used_columns(pickle.dumps(repair.estimator_), X)
        assert "email" in result.model.data.frame  # the user's own result is not changed


def public_objects(X, y):
    """One of each public class. True marks those that are made of rows, and so may hold some."""
    line, logit, treated = on_used(LinearRegression()), on_used(LogisticRegression()), y > 4
    own = dict(covariates=USED, **QUICK)
    report = gof.check_specification(line, X, y, **own)
    forest = on_used(RandomForestRegressor(3, max_depth=1, random_state=0))
    audit = gof.check_specification(forest, X, y, **own)
    ends = gof.check_predictions((y * 0 + 2, y * 0 + 6), X, y, level=0.9, **own)
    repair = report.repair()
    yield from ((each, True) for each in (report, audit, ends))
    yield gof.check_distribution(line, X, y, **own), True
    for each in (report.result, report.findings[0], audit.regions[0], ends.coverage):
        yield each, False
    for each in (repair, repair.estimator_, repair.terms_[0], repair.path_[1]):
        yield each, False
    yield gof.ipw_effect(logit, X, treated, y), True
    given = X.assign(treated=X.age + np.arange(N) % 30 > 55)
    fit = make_pipeline(make_column_transformer(("passthrough", [*USED, "treated"])), line[-1])
    yield (
        gof.check_effect(fit, given, y, treatment="treated", covariates=USED, estimand="ato"),
        True,
    )
    yield gof.specification_scorer, False
    for name, (test, kind) in write.estimators().items():
        if isinstance(test, gof.BaseSpecificationTest) and kind in ("real", "binary", "classes"):
            model = line if kind == "real" else logit
            if name == "quantile":
                model = on_used(models.LinearQuantileProcess())
            options = {"estimator": model, "covariates": USED}
            test.set_params(**{k: v for k, v in options.items() if k in test.get_params()})
            yield test.fit(X, y if kind == "real" else treated), True
        elif isinstance(test, models.LeastSquares | models.LinearQuantileProcess):
            yield test.fit(X[USED], y), False
        elif kind in ("binary", "classes") and name != "HeteroskedasticProbit":
            yield test.fit(X[USED], treated), False


def test_every_public_object(people):
    X, y = people
    for each, may_hold_rows in public_objects(X, y):
        stored = pickle.dumps(each)
        assert len(our_modules(stored)) <= 3, each
        assert_only_used_columns(stored, X)
        assert found(stored, X.index) == 0, each
        if not may_hold_rows:
            assert_no_rows(stored, X, y)


def test_a_report_whose_estimator_was_fitted_again_keeps_its_figures(people):
    X, y = people
    model = LinearRegression().fit(X[USED], y)
    report = gof.check_specification(model, X[USED], y, **QUICK)
    text = str(report)
    model.fit(X[USED], -y)
    assert str(pickle.loads(pickle.dumps(report))) == text


def test_copies_keep_the_rows(people):
    X, y = people
    repair = gof.SpecificationRepair(random_state=0).fit(X[USED], y)
    for each in (copy.copy(repair), copy.deepcopy(repair)):
        assert each.report_.repair().path_
    assert not hasattr(clone(repair), "report_")


def test_no_two_stored_classes_share_a_name():
    def below(cls):
        return {cls}.union(*map(below, cls.__subclasses__()))

    ours = [c for c in below(storage.Stored) - {storage.Stored} if "sklearn_gof" in c.__module__]
    assert all(storage.stored_class(cls.__name__) is cls for cls in ours)


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade the package"):
        storage.load(storage.FORMAT + 1, "Finding")


def test_every_name_in_an_earlier_pickle_is_found():
    for line in (Path(__file__).parents[1] / "release" / "names.txt").read_text().splitlines():
        module, *names = line.split()
        for name in names:
            assert callable(getattr(import_module(f"sklearn_gof.{module}"), name))


def test_no_other_former_name_is():
    with pytest.raises(ImportError):
        from sklearn_gof.engine.problem import Anything  # noqa: F401
    with pytest.raises(ImportError):
        import_module("sklearn_gof.engine.omnibus")
    script = "import sys, sklearn_gof; sys.exit('sklearn_gof.engine.problem' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
