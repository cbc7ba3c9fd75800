"""Imports point one way."""

import ast

import pytest

from tests.servers import ROOT

BASE = {"config", "storage"}
MAY_IMPORT = {
    "config": {"config"},
    "storage": BASE,
    "transport": BASE | {"transport"},
    "middlewares": BASE | {"middlewares"},
    "keyboards": BASE | {"keyboards"},
    "filters": BASE | {"filters", "middlewares"},
    "handlers": BASE | {"filters", "middlewares", "keyboards"},  # so no feature imports another
    "examples": BASE | {"filters", "middlewares", "keyboards"},
    "entry": {"entry", "config", "transport", "playground"},
    "template": {"template"},
    "playground": BASE | {"playground", "transport", "middlewares", "keyboards"},
}
OURS = {*MAY_IMPORT, "bot", "tests", "benchmarks"}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_the_direction_of_imports(package):
    imported = set()
    for path in (ROOT / package).rglob("*.py"):
        if path == ROOT / "config" / "cli.py":  # it only forwards old names
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(package if node.level else node.module.partition(".")[0])
    assert imported
    assert imported & OURS <= MAY_IMPORT[package]
