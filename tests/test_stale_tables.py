"""A table is stale when its study's code changes, or the outputs of what it measures do."""

import sklearn_gof as gof
from benchmarks import stale
from benchmarks.harness import shown_tables

STUDY = '''
from .designs import SIZE
from .harness import simulate

def one(seed):
    """A replication."""
    return SIZE  # rows

def unrelated():
    return 1

def table():
    simulate(one, 10)
'''


def test_only_code_that_the_study_runs_counts(tmp_path):
    def code(study=STUDY, designs="SIZE = 100"):
        (tmp_path / "study.py").write_text(study)
        (tmp_path / "designs.py").write_text(designs)
        return stale.study_code("study", "table", tmp_path)

    for old, new in [("A replication", "One run"), ("# rows", ""), ("return 1", "return 2")]:
        assert code(STUDY.replace(old, new)) == code()
    assert code(STUDY.replace("return SIZE", "return -SIZE")) != code()
    assert code(designs="SIZE = 200") != code()


def test_a_change_in_what_is_measured_makes_a_table_stale(monkeypatch):
    then = stale.digests("propensity_tables", "propensity_score")
    assert stale.why_stale("propensity_score", then) is None
    monkeypatch.setattr(gof.PropensityScoreTest, "fit", lambda self, *data: _with_pvalue(self))
    assert stale.why_stale("propensity_score", then) == "what it measures has changed"


def _with_pvalue(test):
    test.pvalue_ = 0.5
    return test


def test_the_manual_shows_every_table_and_each_has_digests():
    assert sorted(shown_tables()) == sorted(path.stem for path in stale.TABLES.glob("*.md"))
    assert sorted(stale.recorded()) == sorted(shown_tables())
