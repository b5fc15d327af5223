"""Lists the tables that are older than the source, each with the command that remakes it."""

import re
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TABLES = ROOT / "docs" / "tables"
STAMP = re.compile(r"Made by `(.+)` at commit (\w+)\.$")


def shown_tables():
    """The names of those that the manual includes. Other studies only print theirs."""
    pages = "".join(page.read_text("utf-8") for page in TABLES.parent.glob("*.md"))
    return re.findall(r"\{include\} tables/(\w+)\.md", pages)


def git(root, *arguments):
    return subprocess.run(["git", *arguments], cwd=root, capture_output=True, text=True)


def source_is_that_of(commit, root=ROOT):
    changed = git(root, "diff", "--quiet", commit, "--", "sklearn_gof").returncode
    new = git(root, "ls-files", "--others", "--exclude-standard", "sklearn_gof").stdout
    return not changed and not new


def stamp(command, root=ROOT):
    """The last line of a table. One from a source that is not committed names no commit."""
    commit = git(root, "rev-parse", "--short", "HEAD").stdout.strip()
    where = f"at commit {commit}" if source_is_that_of("HEAD", root) else "from uncommitted code"
    return f"Made by `{command}` {where}."


def stale_tables(root=ROOT):
    """The last line of each, by its name."""
    paths = sorted((root / TABLES.relative_to(ROOT)).glob("*.md"))
    lines = {path.stem: path.read_text("utf-8").splitlines()[-1] for path in paths}
    return {
        name: line
        for name, line in lines.items()
        if not ((made := STAMP.match(line)) and source_is_that_of(made[2], root))
    }


if __name__ == "__main__":
    for name, line in (stale := stale_tables()).items():
        print(f"{name}: {line}")
    raise SystemExit(bool(stale))
