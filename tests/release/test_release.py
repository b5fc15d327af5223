"""Programs written for release 5694ed0 still run, and what they stored still opens.

The release is taken from git and writes its pickles during the test, so they are always those of
the installed scikit-learn.
"""

import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklearn_gof as gof
from tests.release import write

RELEASE = "5694ed0"
HERE = Path(__file__).parent
pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn_gof.SpecificationWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.xdist_group("release"),
]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    command = ["git", "archive", "-o", folder / "source.zip", RELEASE, "sklearn_gof"]
    if subprocess.run(command, cwd=HERE.parent.parent, capture_output=True).returncode:
        pytest.skip(f"commit {RELEASE} is not in this checkout; fetch the whole history")
    with zipfile.ZipFile(folder / "source.zip") as source:
        source.extractall(folder)
    environment = {**os.environ, "PYTHONPATH": str(folder)}
    command = [sys.executable, HERE / "write.py", "fits", "fits.pickle"]
    subprocess.run(command, cwd=folder, env=environment, check=True)
    raw = (folder / "fits.pickle").read_bytes()
    assert b"sklearn_gof.report._subject" in raw  # so it was the release that wrote them
    return pickle.loads(raw)


def test_every_released_name_argument_default_and_attribute_remains():
    released, today = json.loads((HERE / "api.json").read_text()), write.api()
    for name, before in released["names"].items():
        assert name in today["names"]
        now = today["names"][name] or []
        by_name = {p[0]: p for p in now}
        for position, (argument, kind, default) in enumerate(before or ()):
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
            assert fitted.score(X, y) == pytest.approx(fitted[-1].result_.log_pvalue)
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
            assert all(text in copy._repr_html_() for text in table["description"])
        assert len(report.plot().axes) >= 2


def test_a_subclass_written_for_the_release():
    class MeanResidual(gof.BaseSpecificationTest):
        _name = "Mean residual"

        def __init__(self, estimator=None):
            self.estimator = estimator

        def _default_estimator(self, sample):
            return gof.models.LeastSquares(fit_intercept=False)

        def _run(self, moments, sample):
            z = moments.residuals.mean() / moments.residuals.std() * np.sqrt(len(sample))
            return gof.SpecificationResult.from_reference(z, ("normal",), two_sided=True)

    assert MeanResidual().fit(*write.data("numeric")).pvalue_ < 0.001
