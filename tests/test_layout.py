"""Imports point one way."""

import ast
from pathlib import Path

import pytest

import sklearn_gof

ROOT = Path(sklearn_gof.__file__).parent
PARTS = {"moments", "kernels", "bootstrap", "models"}
ABOVE = {"base", "procedures", "report"}
FORBIDDEN = {
    **{part: (PARTS | ABOVE) - {part} for part in PARTS},
    "inputs": PARTS | ABOVE,
    "procedures": {"report"},
}


@pytest.mark.parametrize("package", sorted(FORBIDDEN))
def test_a_package_imports_nothing_beside_or_above_it(package):
    imported = {
        node.module.split(".")[0]
        for path in (ROOT / package).glob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.level == 2
    }
    assert imported
    assert not imported & FORBIDDEN[package]
