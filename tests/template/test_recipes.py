"""Applies each recipe in docs/recipes.md, as printed, to a copy of the project."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.servers import ROOT, clean_environment

pytestmark = [pytest.mark.slow, pytest.mark.needs("photos", "report", "unknown", "start")]

SECTIONS = re.split(r"(?m)^## (.+)\n", (ROOT / "docs" / "recipes.md").read_text("utf-8"))
RECIPES = dict(zip(SECTIONS[1::2], SECTIONS[2::2], strict=True))
BLOCK = re.compile(r"(?:^`(\S+)`:\n\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
BIN = Path(sys.executable).parent
PYTEST = f"'{sys.executable}' -m pytest -q -x"


@pytest.fixture
def project(tmp_path):
    junk = shutil.ignore_patterns(".git", ".venv", ".env", ".*_cache", "data", "__pycache__")
    return Path(shutil.copytree(ROOT, tmp_path / "fork", ignore=junk))


def run(project, script):
    # The copy borrows this environment instead of installing its own.
    make = f"make() {{ command make -o .venv/requirements-dev.ok BIN='{BIN}' \"$@\"; }}"
    done = subprocess.run(
        ["bash", "-ec", f"{make}\n{script}"],
        cwd=project,
        env=clean_environment(),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]


def patch(path, diff):
    text = path.read_text("utf-8")
    for hunk in diff.split("@@\n"):
        lines = hunk.splitlines()
        old, new = ("\n".join(line[1:] for line in lines if line[0] != sign) for sign in "+-")
        if new in text and (old not in text or old in new):
            continue  # a fork that followed the recipe has it already
        assert text.count(old) == 1, f"{path.name} does not have, once:\n{old}"
        text = text.replace(old, new)
    path.write_text(text, "utf-8")


def follow(project, title):
    for name, language, body in BLOCK.findall(RECIPES[title]):
        if language == "sh":
            run(project, body)
        elif language == "diff":
            patch(project / name, body)
        else:
            (project / name).write_text(body, "utf-8")


@pytest.mark.parametrize("title", [title for title in RECIPES if title.startswith("Add")])
def test_an_addition_passes_its_test_and_the_projects_checks(project, title):
    for step in dict.fromkeys(["Add a command", title]):
        follow(project, step)
    checks = "test_ping or same_keys or example_explains or exactly_the_tables"
    files = " ".join(f"tests/test_{name}.py" for name in ("ping", "texts", "settings", "storage"))
    run(project, f"{PYTEST} {files} -k '{checks}' -m 'not slow'")
    run(project, f"'{BIN}/ruff' check . && '{BIN}/ruff' format --check .")


@pytest.mark.parametrize("title", [title for title in RECIPES if not title.startswith("Add")])
def test_after_a_removal_the_tour_and_the_quick_tests_pass(project, title):
    follow(project, title)
    assert "photos" not in (project / "bot.py").read_text("utf-8")
    run(project, f"'{sys.executable}' bot.py demo --once")
    run(project, f"{PYTEST} -m 'not slow' -k 'not webhook and not properties'")
