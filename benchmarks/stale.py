"""Lists the tables whose results would change, each with the command that remakes it.

Beside each table is a digest of its study's code, and one of a few seeded outputs of what it
measures. A table is stale when either differs today. Comments and docstrings do not count.
"""

import ast
import json
import sys
import warnings
from hashlib import sha256
from importlib import import_module
from pathlib import Path

import numpy as np

import sklearn_gof as gof

HERE = Path(__file__).resolve().parent
TABLES = HERE.parent / "docs" / "tables"
DIGESTS = TABLES / "digests.json"


def _digest(value):
    return sha256(repr(value).encode()).hexdigest()[:12]


def _statements(module, folder):
    """A module's top-level statements by the names that they bind, less their docstrings."""
    tree, bound = ast.parse((folder / f"{module}.py").read_text("utf-8")), {}
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
            del node.body[0]
    for node in tree.body:
        if isinstance(node, ast.ImportFrom):
            names = [each.name for each in node.names] if node.level else []
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            names = [node.name]
        else:
            stored = (n for n in ast.walk(node) if isinstance(getattr(n, "ctx", 0), ast.Store))
            names = [n.id for each in stored for n in ast.walk(each) if isinstance(n, ast.Name)]
        for name in names:
            bound.setdefault(name, []).append(node)
    return bound


def study_code(module, name, folder=HERE):
    """The source of a study, and of all in the benchmarks that it uses, but for the harness."""
    sources, waiting = {}, [(module, name)]
    while waiting:
        module, name = key = waiting.pop()
        if key in sources or module == "harness":
            continue
        sources[key] = []
        for node in _statements(module, folder).get(name, ()):
            if isinstance(node, ast.ImportFrom):
                waiting.append((node.module, name))
            else:
                sources[key].append(ast.unparse(node))
                waiting += [(module, n.id) for n in ast.walk(node) if isinstance(n, ast.Name)]
    return sorted(text for texts in sources.values() for text in texts)


def common_outputs():
    """What stands for a study that simulates nothing, such as a timing, or only a yes or a no."""
    rng, outputs = np.random.default_rng(0), []
    X = rng.standard_normal((800, 4))
    y = X[:, 0] + 0.2 * X[:, 1] ** 2 + 0.2 * X[:, 2] * X[:, 3] + rng.standard_normal(800)
    for outcome in (y, y > 0):
        report = gof.check_specification(None, X, outcome, random_state=0)
        outputs += [report.result.null_distribution.mean(), report.misfit]
        outputs += [loss for _, loss in report.repair().path_]
    return outputs


def digests(module, name):
    """Those of a study today. The first replication of each of its cells is run."""
    from . import harness

    code = study_code(module, name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        outputs = []
        if any("simulate(" in text for text in code):
            outputs = harness.first_outputs(getattr(import_module(f"benchmarks.{module}"), name))
        if all(np.isin(each, (0, 1)).all() for each in outputs):
            outputs += common_outputs()
    return {"study": module, "code": _digest(code), "outputs": _digest(rounded(outputs))}


def rounded(outputs):
    """To the digits on which machines agree."""
    return [f"{value:.4g}" for each in outputs for value in np.ravel(each).round(8) + 0.0]


def recorded():
    return json.loads(DIGESTS.read_text("utf-8"))


def record(module, name):
    """Note that a table has just been made."""
    today = digests(module, name)
    entries = sorted({**recorded(), name: today}.items())
    lines = (f'"{table}": {json.dumps(own)}' for table, own in entries)
    DIGESTS.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def why_stale(name, then):
    """The reason, or None if the table is current."""
    if _digest(study_code(then["study"], name)) != then["code"]:
        return "its study has changed"
    return None if digests(then["study"], name) == then else "what it measures has changed"


if __name__ == "__main__":
    stale = False
    for name, then in recorded().items():
        if name in (sys.argv[1:] or [name]) and (reason := why_stale(name, then)):
            print(f"python -m benchmarks.{then['study']} {name}  # {reason}", flush=True)
            stale = True
    raise SystemExit(stale)
