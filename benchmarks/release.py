"""The release 5136f63 under another name, so that a study can run it beside today's code."""

import io
import subprocess
import sys
import zipfile
from functools import cache
from importlib import import_module
from pathlib import Path

COMMIT, NAME = "5136f63", "released_gof"
ROOT = Path(__file__).resolve().parent.parent
FOLDER = ROOT / "build" / "releases"


@cache
def released():
    """The package. It is taken from git once, with its own name changed throughout."""
    if not (FOLDER / NAME).exists():
        command = ["git", "archive", "--format=zip", COMMIT, "sklearn_gof"]
        packed = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
        with zipfile.ZipFile(io.BytesIO(packed)) as archive:
            for member in (name for name in archive.namelist() if name.endswith(".py")):
                path = FOLDER / member.replace("sklearn_gof", NAME)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(archive.read(member).replace(b"sklearn_gof", NAME.encode()))
    sys.path.append(str(FOLDER))
    return import_module(NAME)
