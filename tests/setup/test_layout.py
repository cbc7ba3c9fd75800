"""The rules of docs/architecture.md that no linter holds."""

import ast
import graphlib
import re
import subprocess
import sys

from tests.servers import ROOT

MACHINERY = ("answers", "config", "entry", "playground", "storage", "transport")
FILES = [*ROOT.glob("*.py"), *(file for name in MACHINERY for file in (ROOT / name).rglob("*.py"))]


def name_of(file):
    """A module of an earlier release is imported as if it lay at the top of its package."""
    name = ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    return name.rpartition(".stubs.")[2]


MODULES = {name_of(file): file for file in FILES}


def imported_by(tree):
    """In a function too, and by name. Only an import for a type checker is left out."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            continue
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{each.name}" for each in node.names)
            yield from (name if name in MODULES else node.module for name in names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield ast.unparse(node.args[0]).strip("'")
        yield from imported_by(node)


def test_no_files_import_each_other():
    imports = {
        name: set(imported_by(ast.parse(file.read_bytes()))) & MODULES.keys() - {name}
        for name, file in MODULES.items()
    }
    assert "transport._engine.record" in imports["transport._engine.journey"]
    graphlib.TopologicalSorter(imports).prepare()  # raises CycleError, which names the circle


def test_only_its_own_methods_change_a_record_or_a_run():
    changed = [
        f"{name}:{node.lineno}: {ast.unparse(node)}"
        for name, file in MODULES.items()
        if name.startswith(("storage", "transport", "answers"))
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.Attribute | ast.Subscript)
        and not isinstance(node.ctx, ast.Load)
        and re.search(r"\b(run|work|record|current\S*\))\.\w+(\[.*\])?$", ast.unparse(node))
    ]
    # SQLAlchemy's record of a connection is another thing.
    assert [each for each in changed if "record.info" not in each] == []


def test_a_running_bot_imports_no_module_of_an_earlier_release():
    script = "import sys, bot, transport.service; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    stubs = {name for name, file in MODULES.items() if "stubs" in file.relative_to(ROOT).parts}
    assert "storage.inbox" in stubs and stubs.isdisjoint(loaded)


def test_no_private_module_lies_beside_the_owners_files():
    beside = (file for name in ("storage", "transport") for file in (ROOT / name).glob("_*"))
    assert {each.name for each in beside} - {"__init__.py", "__pycache__"} == {
        "_machinery",
        "_engine",
    }
