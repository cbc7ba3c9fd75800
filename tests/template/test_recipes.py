"""Applies each recipe in docs/recipes.md, as printed, to a copy of the project."""

import re

import pytest

from tests.servers import ROOT

pytestmark = pytest.mark.needs("photos", "report", "unknown", "start")


def recipes_in(root):
    sections = re.split(r"(?m)^## (.+)\n", (root / "docs" / "recipes.md").read_text("utf-8"))
    return dict(zip(sections[1::2], sections[2::2], strict=True))


RECIPES = recipes_in(ROOT)
BLOCK = re.compile(r"(?:^`(\S+)`:\n\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def patch(fork, name, diff):
    for hunk in diff.split("@@\n"):
        lines, text = hunk.splitlines(), (fork / name).read_text("utf-8")
        old, new = ("\n".join(line[1:] for line in lines if line[0] != sign) for sign in "+-")
        if new not in text or (old in text and old not in new):  # a fork may have followed it
            fork.edit(name, old, new)


def follow(fork, title, recipes=RECIPES):
    for name, language, body in BLOCK.findall(recipes[title]):
        if language == "sh":
            fork.run(body)
        elif language == "diff":
            patch(fork, name, body)
        else:
            (fork / name).write_text(body, "utf-8")


@pytest.mark.parametrize("title", [title for title in RECIPES if title.startswith("Add")])
def test_an_addition_passes_its_test_and_the_projects_checks(fork, title):
    for step in dict.fromkeys(["Add a command", title]):
        follow(fork, step)
    checks = "test_ping or same_keys or example_explains"
    files = "tests/test_ping.py tests/pipeline/test_texts.py tests/setup/test_settings.py"
    fork.run(f"pytest -q -x {files} -k '{checks}'; ruff check; ruff format --check")


def test_after_a_removal_the_tour_and_the_other_features_tests_pass(fork):
    follow(fork, "Remove one feature of the tutorial")
    assert "photos" not in (fork / "bot.py").read_text("utf-8")
    fork.run("python bot.py demo --once; ruff check")
    fork.run("pytest -q -x tests/tutorial -m 'not slow' -k 'not webhook'")
