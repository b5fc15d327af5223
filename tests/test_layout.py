"""Imports point down one list, with no circles, and stop at another package's underscore."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import sklearn_gof

ROOT = Path(sklearn_gof.__file__).parent
# From the top down. A module belongs to the longest entry that its name starts with. A feature's
# statistics lie below the report that shows them, and its call lies above.
ORDER = """effects model_selection repair
audit.check distribution.check distribution.findings diagnosis.check diagnosis.findings
report
distribution.estimator diagnosis.omnibus papers base
diagnosis papers.quantile.statistic papers.quantile.quadratic_form distribution audit
core core.door core.conclusion core.result core.bootstrap core.fitted core.settings
core.terms core.kernels core.adapters models core.families core.dependence datasets
core.inputs core.numerics storage exceptions""".split()  # noqa: SIM905
LIBRARIES = {path.stem for path in (ROOT / "core/adapters/libraries").glob("[a-z]*.py")}
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(module):
    """Each import, at any depth, as (module, name or None)."""
    path = FILES[module]
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                whole = f"{source}.{alias.name}"
                yield (whole, None) if whole in FILES else (source, alias.name)


OURS = [(m, source, name) for m in FILES for source, name in imports(m) if source in FILES]


def part(module):
    """The package that a module is in. Those of the core count apart."""
    words = module.split(".")[1:]
    return ".".join(words[:2]) if words[0] == "core" else words[0]


def height(module):
    entries = [entry for entry in ORDER if f"{module}.".startswith(f"sklearn_gof.{entry}.")]
    return -ORDER.index(max(entries, key=len))


def test_imports_point_down():
    for module, source, _ in OURS:
        if "." in module:
            assert height(module) >= height(source), (module, source)


def test_no_circles():
    graph = {module: {source for m, source, _ in OURS if m == module} for module in FILES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES)


def test_underscore_names_stay_in_their_package():
    for module, source, name in OURS:
        if "." not in module or part(module) != part(source):
            assert not any(word.startswith("_") for word in [*source.split("."), name or ""]), (
                module
            )


def test_private_attributes_stay_in_their_package():
    """An attribute with an underscore is used on self, or is defined in the same package."""
    defined, used = {}, []
    for module, path in FILES.items():
        owner = defined.setdefault(part(module) if "." in module else module, set())
        for node in ast.walk(ast.parse(path.read_text())):
            owner.add(getattr(node, "name", None) or getattr(node, "id", None))
            if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_":
                if ast.unparse(node.value) in ("self", "cls", "super()"):
                    owner.add(node.attr)
                elif "libraries" not in module and node.attr not in ("_replace", "_asdict"):
                    used.append((module, node.attr))
    assert [(m, name) for m, name in used if name not in defined[part(m)]] == []


def test_only_adapters_import_model_libraries():
    foreign = LIBRARIES - {"sklearn", "sklearn_gof"}
    assert "statsmodels" in foreign
    for module in FILES:
        imported = {source.split(".")[0] for source, _ in imports(module)} & foreign
        assert not imported or module.startswith("sklearn_gof.core.adapters.libraries"), module


def questions(module):
    """Its comparisons and calls, as text."""
    nodes = ast.walk(ast.parse(FILES[module].read_text()))
    return [ast.unparse(node) for node in nodes if isinstance(node, ast.Compare | ast.Call)]


def test_kinds_of_model_are_told_apart_in_one_package():
    kinds = re.compile(r"^isinstance\(.*\b(Mean|Class|Quantile|Coverage)Model\b")
    asking = {m for m in FILES for text in questions(m) if kinds.search(text)}
    assert {m for m in asking if part(m) != "core.fitted"} == {"sklearn_gof.report.words"}


def test_kinds_of_dependence_are_told_apart_in_one_package():
    """Reading and arranging the rows comes before there is a dependence object."""
    kinds = re.compile(r"sample\.(groups|counts) is|isinstance\(.*\b(Clusters|RepeatedRows)\b")
    asking = {part(m) for m in FILES for text in questions(m) if kinds.search(text)}
    assert "core.dependence" in asking
    assert asking <= {"core.dependence", "core.inputs", "core.adapters", "core.fitted", "core.door"}
