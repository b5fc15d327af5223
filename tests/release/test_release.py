"""Programs written for each release still run, and what they stored still opens.

A release is taken from git and writes its pickles during the test, so they are always those of
the installed scikit-learn.
"""

import json
import os
import pickle
import subprocess
import sys
import zipfile
from html import escape
from pathlib import Path

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import sklearn_gof as gof
from tests.release import write

RELEASES = {"5694ed0": "0.1.0", "41cc7bc": "0.2.0", "e031146": "0.3.0", "5136f63": "0.4.0"}
HERE = Path(__file__).parent
ROOT = HERE.parent.parent
pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn_gof.SpecificationWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.xdist_group("release"),
]


@pytest.fixture(scope="module")
def written_by(tmp_path_factory):
    def load(release, what):
        folder = tmp_path_factory.mktemp(release)
        command = ["git", "archive", "-o", folder / "source.zip", release, "sklearn_gof"]
        if subprocess.run(command, cwd=ROOT, capture_output=True).returncode:
            pytest.skip(f"commit {release} is not in this checkout; fetch the whole history")
        with zipfile.ZipFile(folder / "source.zip") as source:
            source.extractall(folder)
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
        # Without numba nothing is compiled, which would take most of the time.
        script = (
            f"import sys; sys.modules['numba'] = None; "
            f"from tests.release import write; assert write.gof.__version__ == "
            f"{RELEASES[release]!r} and write.gof.__file__.startswith({str(folder)!r}); "
            f"write.record({what!r}, 'stored.pickle')"
        )
        subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, check=True)
        return pickle.loads((folder / "stored.pickle").read_bytes())

    return load


@pytest.fixture(scope="module", params=RELEASES)
def stored(request, written_by):
    return written_by(request.param, "fits")


@pytest.fixture(scope="module", params=["41cc7bc", "e031146", "5136f63"])
def additions(request, written_by):
    return written_by(request.param, "additions")


# Arguments that are gone or have moved. Each must have its step in the changelog.
CHANGED = {
    ("sklearn_gof.RepairedColumns", argument)
    for argument in ("hold_all", "hold_bent", "hold_unusual", "replaced", "standardize")
}
UPGRADING = (write.ROOT / "docs" / "upgrading.md").read_text("utf-8")


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_argument_default_and_attribute_remains(release):
    released, today = json.loads((HERE / f"api_{release}.json").read_text()), write.api()
    for name, before in released["names"].items():
        assert name in today["names"]
        now = today["names"][name] or []
        by_name = {p[0]: p for p in now}
        for position, (argument, kind, default) in enumerate(before or ()):
            if (name, argument) in CHANGED:
                assert f"`{argument}`" in UPGRADING
                continue
            assert by_name[argument][1] == kind, (name, argument)
            assert default in (None, by_name[argument][2]), (name, argument)
            assert kind != "POSITIONAL_OR_KEYWORD" or now[position][0] == argument, name
        added = [p for p in now if before is not None and p[0] not in {b[0] for b in before}]
        assert all(p[2] is not None or p[1].startswith("VAR") for p in added), name
    for name, attributes in released["attributes"].items():
        assert set(attributes) <= set(today["attributes"][name])


def test_stored_models_and_tests_work(stored):
    for name, (fitted, kind, predictions) in stored["fits"].items():
        X, y = write.data(kind)
        assert_allclose(fitted.predict(X), predictions, rtol=1e-9, err_msg=name)
        if name == "pipeline":
            # Its draws have since improved, so it scores as a fit made today does.
            again = clone(fitted).fit(X, y)[-1].result_
            assert fitted.score(X, y) == pytest.approx(again.log_pvalue, rel=1e-9)
        if isinstance(fitted, gof.BaseSpecificationTest):
            again = fitted.test(X, y)
            assert again.n_samples == fitted.result_.n_samples
            assert again.method in str(fitted.result_)
            assert fitted.scores_.shape[:-1] == fitted.residuals_.shape
            shown = gof.NullDistributionDisplay.from_estimator(fitted)
            assert shown.line_.get_xdata()[0] == fitted.statistic_
            shown.figure_.clear()
            sys.modules["matplotlib.pyplot"].close("all")
            if name != "omnibus":  # its statistic is itself a bootstrap p-value
                assert again.statistic == pytest.approx(fitted.statistic_, rel=1e-5), name


def test_the_papers_tests_keep_their_statistics(stored):
    for name, (test, kind) in write.estimators().items():
        if isinstance(test, gof.BaseSpecificationTest) and name != "omnibus":
            expected = stored["fits"][name][0].statistic_
            assert test.fit(*write.data(kind)).statistic_ == pytest.approx(expected, rel=1e-5), name


def test_stored_reports_are_whole(stored):
    for name, report in stored["reports"].items():
        pvalue, misfit, table = stored["facts"][name]
        for copy in (report, pickle.loads(pickle.dumps(report))):
            assert (copy.pvalue, copy.misfit) == (pvalue, misfit)
            assert table.items() <= copy.to_table().items()
            assert f"p = {pvalue:.3g}" in str(copy)
            assert all(escape(text) in copy._repr_html_() for text in table["description"])
        assert len(report.plot().axes) >= 2


def test_stored_repairs_are_whole(additions):
    for name, (stored, X, y, predictions, terms) in additions["repairs"].items():
        for repair in (stored, pickle.loads(pickle.dumps(stored))):
            assert_allclose(repair.predict(X), predictions, rtol=1e-9, err_msg=name)
            assert len(repair.terms_) == len(terms) > 0
            for term, (*words, formula, labels, matrix) in zip(repair.terms_, terms, strict=True):
                assert [term.name, term.features, term.labels] == [*words, labels]
                if term.formula != formula:  # a date is now spelt so that any dtype is read
                    assert "datetime64" in formula
                    assert_allclose(
                        *(patsy.dmatrix(f, {**X, "np": np}) for f in (term.formula, formula))
                    )
                assert_allclose(term.matrix(X), matrix)
        assert_allclose(clone(repair.estimator_).fit(X, y).predict(X), predictions, atol=1e-6)
        assert f"p = {repair.report_.pvalue:.3g}" in repair.report_.to_html()
        assert len(gof.RepairPathDisplay.from_estimator(repair).path) == 1 + len(terms)


def test_stored_audits_and_distribution_reports_are_whole(additions):
    for name, (unread, printed, X, text, regions) in additions["reports"].items():
        for report in (pickle.loads(unread), pickle.loads(pickle.dumps(printed))):
            assert f"p = {report.pvalue:.3g}" in text
            assert report.findings, name
            for finding in report.findings[:5]:
                assert "".join(finding.description.split()) in "".join(str(report).split())
            # A model with parameters has no regions until they are asked for.
            if regions and name != "count":
                assert [r.rule for r in report.regions] == [rule for rule, _, _ in regions]
                for region, (_, bias, mask) in zip(report.regions, regions, strict=True):
                    assert region.bias == pytest.approx(bias)
                    assert_array_equal(region.mask(X), mask)
                assert report.bias_bound == pytest.approx(printed.bias_bound)
        assert "data:image/png" in pickle.loads(unread).to_html(), name
    test = additions["distribution"]
    assert test.test(*write.data("count")).pvalue == pytest.approx(test.pvalue_, abs=0.1)


@pytest.mark.parametrize("release", ["e031146", "5136f63"])
def test_stored_series_panels_and_survival_are_whole(written_by, release):
    for name, stored in written_by(release, "dependent").items():
        unread, printed, text, (pvalue, table), fitted, X = stored
        for report in (pickle.loads(unread), printed, pickle.loads(pickle.dumps(printed))):
            assert report.pvalue == pvalue
            assert table.items() <= report.to_table().items()
            assert report.findings, name
            assert "".join(report.findings[0].description.split()) in "".join(str(report).split())
            assert str(report).splitlines()[0] == text.splitlines()[0].removesuffix(", sketched")
        assert pickle.loads(unread).plot().axes
        sys.modules["matplotlib.pyplot"].close("all")
        if fitted is None:
            continue
        repair, predictions, summary = fitted
        for copy in (repair, pickle.loads(pickle.dumps(repair))):
            assert_allclose(write.predictions(copy, X), predictions, rtol=1e-9, err_msg=name)
            assert copy.summary() == summary
            assert f"p = {repair.report_.pvalue:.3g}" in str(copy.report_)
        assert pickle.loads(unread).repair().path_, name


@pytest.fixture(scope="module")
def choices(written_by):
    return written_by("5136f63", "choices")


def and_stored_again(stored):
    return stored, pickle.loads(pickle.dumps(stored))


def test_stored_searches_are_whole(choices):
    X = write.study()[0]
    for name, (stored, y, predictions, summary) in choices["searches"].items():
        for search in and_stored_again(stored):
            assert_allclose(search.predict(X), predictions, rtol=1e-9, err_msg=name)
            if summary is not None:
                assert search.summary() == summary
                assert search.plot().axes
                assert f"p = {search.report_.pvalue:.3g}" in search.report_.to_html()
        assert clone(stored).fit(X, y).best_params_ == stored.best_params_


def test_stored_comparisons_and_effects_are_whole(choices):
    for name, (stored, text, facts) in choices["records"].items():
        for record in and_stored_again(stored):
            assert str(record) == text, name
            assert facts.items() <= record.to_dict().items(), name
            assert "data:image/png" in record.to_html(), name
    assert {"a", "b"} <= set(choices["records"]["contrast"][0].balance().index)
    effect, fields = choices["ipw"]
    assert vars(effect) == fields
