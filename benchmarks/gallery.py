"""Runs the examples and the tutorial, and keeps what they print and draw for the manual."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"
# A block of code, and the block of what it prints, if it has one.
BLOCKS = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)


def examples():
    for script in sorted((DOCS / "examples").glob("*.py")):
        if script.stem != "cluster":
            with (
                tempfile.TemporaryDirectory() as folder,
                open(DOCS / "gallery" / f"{script.stem}.txt", "w") as output,
            ):
                subprocess.run([sys.executable, script], cwd=folder, stdout=output, check=True)
                shutil.copy(Path(folder, f"{script.stem}.png"), DOCS / "gallery")
    readme, demo = DOCS.parent / "README.md", (DOCS / "gallery" / "cars.txt").read_text("utf-8")
    before, block = readme.read_text("utf-8").split("```text\n", 1)
    readme.write_text(f"{before}```text\n{demo}{block[block.index('```') :]}", "utf-8")


def tutorial():
    def with_output(block):
        with redirect_stdout(printed := StringIO()):
            exec(block[1], names)
        output = printed.getvalue()
        return f"```python\n{block[1]}```\n" + f"\n```text\n{output}```\n" * bool(output)

    page, names = DOCS / "tutorial.md", {}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        page.write_text(BLOCKS.sub(with_output, page.read_text("utf-8")), "utf-8")
        shutil.copy("credit.png", DOCS / "gallery")


if __name__ == "__main__":
    examples()
    tutorial()
