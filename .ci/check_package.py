"""Build the distributions, and run the README's first example from each way of installing.

Each install has only the required packages, and runs outside the checkout.
"""

import re
import subprocess
import sys
import tarfile
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]

with tempfile.TemporaryDirectory() as folder:

    def run(*command):
        return subprocess.run(
            command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    (wheel,), (sdist,) = Path(folder).glob("*.whl"), Path(folder).glob("*.tar.gz")
    with zipfile.ZipFile(wheel) as built, tarfile.open(sdist) as source:
        for names in (built.namelist(), source.getnames()):
            assert any(name.endswith("sklearn_gof/py.typed") for name in names)

    venv.create(Path(folder, "env"), with_pip=True)
    python = Path(folder, "env", "bin", "python")
    for origin in [wheel, *[f"git+{ROOT.as_uri()}"] * (ROOT / ".git").exists()]:
        run(python, "-m", "pip", "install", "-q", origin)
        assert "Rejected" in run(python, "-W", "error", "-c", EXAMPLE)
        run(python, "-m", "pip", "uninstall", "-qy", "sklearn-gof")
        print(f"The README's example runs when installed from {origin}")
