"""Runs the examples, and keeps what they print and draw for the manual."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"

if __name__ == "__main__":
    for script in sorted((DOCS / "examples").glob("*.py")):
        if script.stem != "cluster":
            with (
                tempfile.TemporaryDirectory() as folder,
                open(DOCS / "gallery" / f"{script.stem}.txt", "w") as output,
            ):
                subprocess.run([sys.executable, script], cwd=folder, stdout=output, check=True)
                shutil.copy(Path(folder, f"{script.stem}.png"), DOCS / "gallery")
