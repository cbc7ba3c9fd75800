"""`make fresh`. .ci/fresh also runs the new bot's tests and lint."""

import re

import pytest

from aiogram_keel._storage.migrations import migrate
from tests.helpers import sql

TRACES = re.compile(
    r"(?i)check-?ins?\b|weekend|alisa_id|bob_id|group_games|greetings|compliment|\bscores\b"
    r"|\bthrows\b|basketball|/dice|/top\b|/report\b|reference.(telegram.)?bot|make fresh"
    r"|benchmark|tests/(tutorial|template)|guide\.md|performance\.md"
)
MACHINERY = ("aiogram_keel/", "storage/")


@pytest.fixture
def clone(fork):
    fork.run("git init -q; git add -A; git commit -qm Start")
    return fork


@pytest.mark.parametrize("name", ["", "My Bot", "a/b", "bot-", "x" * 41, "it's", "aiogram"])
def test_a_bad_name_gets_one_line(clone, name):
    line, makes_own = clone.run(f'make fresh NAME="{name}"', succeeds=False).splitlines()
    assert line.startswith("NAME ") and makes_own.startswith("make")
    assert clone.run("git status --porcelain") == ""


@pytest.mark.parametrize("change", ["echo >> bot.py", "touch handlers/mine.py"])
def test_uncommitted_changes_get_one_line(clone, change):
    (line,) = clone.run(f"{change}; python -m template my-bot", succeeds=False).splitlines()
    assert "uncommitted" in line and (clone / "handlers" / "checkin.py").exists()


async def test_it_leaves_a_bot_with_nothing_of_the_tutorial(clone):
    url, name = f"sqlite:///{clone / 'data' / 'bot.db'}", "a-bot-with-the-longest-name-that-is-allo"
    await migrate(url)
    await sql(url, "INSERT INTO scores VALUES (1, 2, 'Ann', 3, 4)")
    (clone / ".env").write_text("ALISA_ID=5\nWEEKEND_DAYS=none\n")
    mine = {path: path.read_bytes() for path in (clone / ".env", clone / "data" / "bot.db")}
    output = clone.run(f"make fresh NAME={name}")
    assert "data/bot.db" in output and re.findall(r"(?m)^(\d)\. ", output) == ["1", "2", "3"]
    assert {path: path.read_bytes() for path in mine} == mine
    files = clone.run("git add -A; git ls-files").split()
    assert not [file for file in files if TRACES.search(file) and not file.startswith(MACHINERY)]
    gone = ("answers.py", "entry.py", "playground.py", "transport.py", "aiogram_keel/_tests")
    assert not [file for file in files if file.startswith(gone)]
    touched = clone.run("git diff --cached --name-only --no-renames --diff-filter=M").split()
    assert [file for file in touched if file.startswith(MACHINERY)] == ["storage/tables.py"]
    texts = {f: (clone / f).read_text("utf-8") for f in files if not f.startswith(MACHINERY)}
    assert {f: found[0] for f, text in texts.items() if (found := TRACES.search(text))} == {}
    assert texts["README.md"].startswith(f"# {name}\n") and f'"{name}"' in texts["pyproject.toml"]

    clone.run("ruff check; ruff format --check; python bot.py demo --once")
    assert "No table has changed" in clone.run("make migration NAME=Nothing", succeeds=False)
    code = "import asyncio, sys; from storage.migrations import migrate as m"
    new = url.replace("bot.db", "new.db")
    clone.run(
        f"for url in {url} {new}; do python -c '{code}; asyncio.run(m(sys.argv[1]))' $url; done"
    )
    assert await sql(url, "SELECT name FROM scores") == [("Ann",)]
    tables = await sql(new, "SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY 1")
    assert [row[0] for row in tables] == [
        "alembic_version",
        "bans",
        "bot_failure_causes",
        "bot_failures",
        "bot_jobs",
        "bot_payments",
        "fsm",
        "leases",
        "sqlite_sequence",
        "updates",
    ]


def test_a_feature_that_was_added_before_stays(clone):
    clone.run("cp examples/shop.py handlers/; cp tests/examples/test_shop.py tests/")
    clone.include("shop")
    (clone / "handlers" / "old.py").write_text("from answers import split as split\n")
    clone.edit("tests/test_shop.py", "from examples", "from handlers")
    clone.run("make migration NAME=Shop; git add -A; git commit -qm Shop; make fresh NAME=shop")
    clone.run("ruff check; pytest -q -x tests/test_shop.py -m 'not slow'")
    clone.run("python -c 'import handlers.old'")
    assert "dp.include_router(shop.router)" in (clone / "bot.py").read_text("utf-8")
