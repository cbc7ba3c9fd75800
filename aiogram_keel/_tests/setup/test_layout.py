"""The rules of ARCHITECTURE.md that no linter holds."""

import ast
import graphlib
import re
import subprocess
import sys
from importlib.util import resolve_name

import pytest

import aiogram_keel
from aiogram_keel import testing
from tests.servers import ROOT

LIBRARY = ROOT / "aiogram_keel"
FILES = [file for file in LIBRARY.rglob("*.py") if not {"_tests", "_released"} & {*file.parts}]
FOLDERS = ("config", "filters", "handlers", "keyboards", "middlewares", "storage")
THE_BOTS = [*ROOT.glob("*.py"), *(file for name in FOLDERS for file in (ROOT / name).rglob("*.py"))]


def name_of(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(file): file for file in FILES}


def imported_by(tree, package):
    """In a function too. Only an import for a type checker is left out."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            continue
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{each.name}" for each in node.names)
        yield from imported_by(node, package)


def imports_of(file):
    return set(
        imported_by(ast.parse(file.read_bytes()), ".".join(file.relative_to(ROOT).parts[:-1]))
    )


def loaded_by(code):
    script = f"import sys; {code}; print(*sys.modules)"
    return subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()


def test_no_files_import_each_other():
    def modules_in(file):
        return {each if each in MODULES else each.rpartition(".")[0] for each in imports_of(file)}

    imports = {name: modules_in(file) & MODULES.keys() - {name} for name, file in MODULES.items()}
    assert "aiogram_keel._delivery.runtime" in imports["aiogram_keel._delivery.lanes"]
    graphlib.TopologicalSorter(imports).prepare()  # raises CycleError, which names the circle


def test_only_its_own_methods_change_a_tracker_or_a_run():
    changed = [
        f"{name}:{node.lineno}: {ast.unparse(node)}"
        for name, file in MODULES.items()
        if "_playground" not in name
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.Attribute | ast.Subscript)
        and not isinstance(node.ctx, ast.Load)
        and re.search(r"\b(run|work|tracker|current\S*\))\.\w+(\[.*\])?$", ast.unparse(node))
    ]
    assert changed == []


def test_the_library_imports_nothing_of_the_bot():
    tops = {name.partition(".")[0] for file in FILES for name in imports_of(file)}
    assert "aiogram" in tops
    assert not tops & {*FOLDERS, "examples", "tests", *(file.stem for file in ROOT.glob("*.py"))}


def test_the_bot_is_small_and_imports_no_private_name():
    names = {name for file in [*THE_BOTS, *ROOT.glob("examples/*.py")] for name in imports_of(file)}
    assert "aiogram_keel.Keel" in names and not [name for name in names if "._" in name]
    assert sum(file.read_bytes().count(b"\n") for file in THE_BOTS) <= 2200


@pytest.mark.parametrize("module", [aiogram_keel, testing])
def test_each_exported_name_loads_and_is_on_the_api_page(module):
    page = (LIBRARY / "docs" / "api.md").read_text("utf-8")
    assert all(getattr(module, name) is not None for name in module.__all__)
    assert [name for name in module.__all__ if not re.search(rf"`{name}\b", page)] == []


def test_every_other_module_is_private():
    assert [file.name for file in LIBRARY.glob("[!_]*.py")] == ["testing.py"]
    assert list(LIBRARY.glob("[!_]*/__init__.py")) == []


def test_importing_the_library_and_handing_over_the_project_loads_nothing_slow():
    loaded = loaded_by("import aiogram_keel, aiogram_keel.testing, config")
    assert not {"aiogram", "pydantic", "sqlalchemy", "aiogram_keel._playground"} & {*loaded}


@pytest.mark.slow
def test_a_running_bot_loads_no_playground_and_nothing_for_earlier_releases():
    script = "import bot, aiogram_keel._delivery.service, aiogram_keel._cli.check"
    files = loaded_by(f"{script}; print(*map(repr, sys.modules.values()))")
    assert "aiogram_keel._delivery.lanes" in files
    assert [each for each in files if "_released" in each or "_playground" in each] == []


def test_only_long_answers_need_their_extra():
    names = [
        name
        for name in aiogram_keel.__all__
        if name not in ("answer_long", "split", "Part", "Sent")
    ]
    code = f"from aiogram_keel import {', '.join(names)}; import aiogram_keel._playground.demo"
    assert "markdown_it" not in loaded_by(code)
