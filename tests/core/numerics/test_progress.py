"""Long work shows a bar, and other work stays silent."""

import threading
import time

import pytest
from sklearn.linear_model import Ridge

import sklearn_gof as gof
from sklearn_gof.core.numerics import counted, progress, with_progress
from tests.data import simulated

X, Y = simulated("continuous", 100)
CALLS = {
    "check_specification": lambda **o: gof.check_specification(None, X, Y, **o),
    "check_predictions": lambda **o: gof.check_predictions(X[:, 0], X, Y, **o),
    "check_distribution": lambda **o: gof.check_distribution(None, X, Y, **o),
    "check_effect": lambda **o: gof.check_effect(None, X, Y, treatment=0, **o),
    "compare_models": lambda **o: gof.compare_models([Ridge(), Ridge(9)], X, Y, **o),
    "OmnibusTest": lambda **o: gof.OmnibusTest(**o).fit(X, Y),
    "SpecificationRepair": lambda **o: gof.SpecificationRepair(**o).fit(X, Y),
    "SpecificationSearchCV": lambda **o: gof.SpecificationSearchCV(Ridge(), {}, **o).fit(X, Y),
}


@pytest.mark.filterwarnings("ignore::sklearn_gof.SpecificationWarning")
@pytest.mark.parametrize("name", CALLS)
def test_each_call_has_one_bar_when_asked(name, capsys):
    CALLS[name](random_state=0)
    assert not capsys.readouterr().err
    CALLS[name](random_state=0, verbose=True)
    text = capsys.readouterr().err
    assert text.count("\n") == 1 and f"{name}: done" in text


@with_progress
def slow(*, verbose=False, fails=False):
    for _ in counted(range(2), 2, "waiting"):
        time.sleep(0.15)
    if fails:
        raise KeyError


def test_unasked_it_waits_and_needs_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    slow()
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    slow(verbose=-1)
    assert not capsys.readouterr().err
    slow()
    assert "slow: waiting [#########" in capsys.readouterr().err
    monkeypatch.undo()
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    slow()
    assert not capsys.readouterr().err


def test_an_error_ends_the_bar(capsys):
    before = threading.active_count()
    with pytest.raises(KeyError):
        slow(verbose=True, fails=True)
    assert "slow: stopped" in capsys.readouterr().err and threading.active_count() <= before
