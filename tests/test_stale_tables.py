"""Tables record the commit that made them, and go stale when the source changes."""

import shutil

import pytest

from benchmarks.stale import TABLES, git, shown_tables, stale_tables, stamp


@pytest.mark.skipif(shutil.which("git") is None, reason="git is not on the PATH")
def test_a_table_is_stale_once_the_source_changes(tmp_path):
    def commit():
        git(tmp_path, "add", ".")
        git(tmp_path, "-c", "user.name=test", "-c", "user.email=test", "commit", "-m", "A step")

    source, table = tmp_path / "sklearn_gof/a.py", tmp_path / "docs/tables/size.md"
    for path in source, table:
        path.parent.mkdir(parents=True)
        path.write_text("0\n")
    git(tmp_path, "init")
    commit()
    table.write_text(stamp("a command", tmp_path))
    commit()
    assert not stale_tables(tmp_path)

    source.write_text("1\n")
    assert list(stale_tables(tmp_path)) == ["size"]
    table.write_text(stamp("a command", tmp_path))
    commit()
    assert "uncommitted" in stale_tables(tmp_path)["size"]


def test_the_manual_shows_every_table():
    assert sorted(shown_tables()) == sorted(path.stem for path in TABLES.glob("*.md"))
