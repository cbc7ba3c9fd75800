"""`make update`, and the same from a checkout of the template."""

import json
import re
import subprocess

import pytest

from tests.helpers import sql
from tests.servers import ROOT
from tests.template.conftest import Fork
from tests.template.test_recipes import follow, recipes_in

COMMIT = "git add -A; git commit -qm Work"
PLANTS = """\
from aiogram import Router
from aiogram.filters import Command
from sqlalchemy.orm import Mapped, mapped_column

from storage.tables import Base

router = Router()


class Score(Base):
    __tablename__ = "scores"
    plant: Mapped[str] = mapped_column(primary_key=True)


@router.message(Command("plant"))
async def plant(message, session, settings, tr):
    session.add(Score(plant=settings.plant))
    return message.answer(tr("planted"))
"""
ITS_TEST = """\
async def test_plant(world):
    assert (await world.bob.send("/plant")).text == "Planted"
"""
WITH_EARLIER_MODULES = """\
from pathlib import Path

from config.metrics import Metrics
from storage.engines import sqlite_path
from storage.inbox import Inbox
from transport.lanes import Lanes


class Watched(Inbox):
    lanes: Lanes
    metrics: Metrics


def path_of(url: str) -> Path | None:
    return sqlite_path(url)
"""
OLD_IMPORTS = """\
from aiogram.types import Message
from answers import answer_long
from config.texts import Translator
"""
WITH_OLD_NAMES = """

async def tell(message: Message, tr: Translator) -> str:
    await answer_long(message, "Long")
    return tr("apology")
"""
MIGRATE = "python -c 'import asyncio, storage.migrations as m; asyncio.run(m.migrate(\"{}\"))'"


def grow(fork):
    """Gives the fork a router, a setting, a text, a dependency, a migration and a test."""
    (fork / "handlers" / "plants.py").write_text(PLANTS)
    (fork / "tests" / "test_plants.py").write_text(ITS_TEST)
    fork.include("plants")
    fork.edit("config/settings.py", "go here.\n", 'go here.\n    plant: str = "fern"\n')
    fork.edit("locales/en/common.ftl", "slow-down", "planted = Planted\nslow-down")
    fork.edit("pyproject.toml", '    "fluent.runtime', '    "emoji",\n    "fluent.runtime')
    fork.run(f"echo '# PLANT=fern' >> .env.example; make migration NAME=Plants; {COMMIT}")


@pytest.fixture
def template(fork):
    fork.run(f"git init -q; {COMMIT}")
    return fork


def start_fork(template, how):
    mine = Fork(template.root.with_name("mine"))
    if how == "a clone":
        template.run("git clone -q . ../mine")
    else:
        template.run("mkdir ../mine; git archive HEAD | tar -x -C ../mine")
        mine.run("git init -q; git add -A; git commit -qm 'Initial commit'" * (how != "a zip file"))
    mine.run(f"make fresh NAME=my-bot; git init -q; {COMMIT}")
    return mine


@pytest.mark.parametrize("how", ["a clone", "no common history", "a zip file"])
def test_it_brings_the_templates_changes_and_keeps_the_owners(template, how):
    mine = start_fork(template, how)
    mine.edit("bot.py", "(mine.router)\n", "(mine.router)\n    pass  # the owner's\n")
    mine.run(
        f"echo A=1 > .env; mkdir data; echo rows > data/bot.db; rm -r examples Caddyfile; {COMMIT}"
    )
    for name in ("aiogram_keel/_delivery/polling.py", "bot.py", "Caddyfile", "handlers/checkin.py"):
        template.run(f"sed -i '1a # The template has a fix.' {name}")
    template.run(
        f"echo > examples/new.py; echo > aiogram_keel/_new.py; git rm -q compose.yaml; {COMMIT}"
    )
    output = mine.run("make update FROM=../fork")
    assert "changed  aiogram_keel/_delivery/polling.py" in output and "make test-all" in output
    assert "EDITED" not in output
    changes = set(mine.run("git status --porcelain").splitlines())
    assert changes == {
        *(" M .template.json", " M bot.py", " M aiogram_keel/_delivery/polling.py"),
        *(" D compose.yaml", "?? aiogram_keel/_new.py"),
    }
    wiring = (mine / "bot.py").read_text("utf-8")
    assert "the owner's" in wiring and "has a fix" in wiring and "checkin" not in wiring
    assert mine.run("cat .env data/bot.db") == "A=1\nrows\n"
    assert "up to date" in mine.run(f"{COMMIT}; make update")
    assert mine.run("git status --porcelain") == ""


def test_a_real_conflict_is_marked_and_named(template):
    mine = start_fork(template, "a clone")
    for project, seconds in ((mine, 20), (template, 30)):
        project.edit(
            "aiogram_keel/_delivery/polling.py", "POLL_SECONDS = 10", f"POLL_SECONDS = {seconds}"
        )
        project.run(COMMIT)
    output = mine.run("make update FROM=../fork", succeeds=False)
    assert "CONFLICT aiogram_keel/_delivery/polling.py" in output
    markers = "<<<<<<< yours\nPOLL_SECONDS = 20\n=======\nPOLL_SECONDS = 30\n>>>>>>> template\n"
    assert markers in (mine / "aiogram_keel/_delivery/polling.py").read_text("utf-8")


def test_each_edit_inside_the_library_is_kept_and_named(template):
    mine = start_fork(template, "a clone")
    mine.run("echo '# Mine.' | tee -a aiogram_keel/_clock.py > aiogram_keel/_mine.py")
    mine.run(f"rm -r aiogram_keel/_answers; {COMMIT}")
    template.run(f"sed -i '1a # A fix.' aiogram_keel/_errors.py; {COMMIT}")
    named = re.findall(r"(?m)^EDITED +aiogram_keel/(\w+)", mine.run("make update FROM=../fork"))
    assert set(named) == {"_answers", "_clock", "_mine"}
    assert mine.run("grep -lE '# (Mine|A fix)' aiogram_keel/*.py").count("\n") == 3


def test_a_table_that_both_have_added_to_pyproject_is_a_conflict(template):
    mine = start_fork(template, "a clone")
    for project, before in ((mine, "[tool.mypy]\n"), (template, "[tool.ruff]\n")):
        project.edit("pyproject.toml", before, f"[tool.coverage]\nbranch = true\n\n{before}")
        project.run(COMMIT)
    output = mine.run("make update FROM=../fork", succeeds=False)
    assert "CONFLICT pyproject.toml: the merged file is not TOML" in output and "coverage" in output


def test_a_fork_that_kept_the_tutorial_keeps_it(template):
    template.run("mkdir ../mine; git archive HEAD | tar -x -C ../mine")
    (mine := Fork(template.root.with_name("mine"))).run(f"git init -q; echo >> README.md; {COMMIT}")
    template.run(f"echo '# A fix.' >> handlers/checkin.py; {COMMIT}")
    assert "changed  handlers/checkin.py" in mine.run("make update FROM=../fork")


def test_it_changes_nothing_if_it_cannot_do_it_all(template):
    mine = start_fork(template, "a clone")
    for command, words in {
        "make update": "Say where",
        "make update FROM=../nowhere": "cannot be reached",
        "touch mine.py; trap 'rm mine.py' EXIT; make update FROM=../fork": "uncommitted",
    }.items():
        assert words in mine.run(command, succeeds=False)
        assert mine.run("git status --porcelain") == ""


def fork_of(release, template):
    if subprocess.run(["git", "cat-file", "-e", release], cwd=ROOT).returncode:
        pytest.skip("needs the project's git history")
    template.run(
        f"git fetch -q '{ROOT}' HEAD; mkdir ../mine; git archive {release} | tar -x -C ../mine"
    )
    template.run("git reset -q --soft FETCH_HEAD; git commit -q --allow-empty -m Today")
    (mine := Fork(template.root.with_name("mine"))).run(f"git init -q; {COMMIT}")
    return mine


@pytest.mark.parametrize("release", ["829c4d4", "6fb1ac5", "9bc7f06"])
async def test_a_fork_of_a_release_gets_here_with_its_data(template, release):
    (mine := fork_of(release, template)).run(f"make fresh NAME=my-bot; {COMMIT}")
    grow(mine)
    url = f"sqlite:///{mine.root}/data/bot.db"
    mine.run(MIGRATE.format(url))
    await sql(url, "INSERT INTO scores VALUES ('rose')", "INSERT INTO bans VALUES (5)")

    template.run("python -m template update ../mine")
    assert json.loads((mine / ".template.json").read_text())["name"] == "my-bot"
    assert '"emoji",' in (project := (mine / "pyproject.toml").read_text()) and "cronsim" in project
    assert not (mine / "handlers" / "checkin.py").exists()
    assert "10 passed" in mine.run(f"{MIGRATE.format(url)}; make test")
    assert await sql(url, "SELECT * FROM scores, bans") == [("rose", 5)]
    assert "up to date" in mine.run(f"ruff check; {COMMIT}; make update")


@pytest.mark.parametrize("is_fresh", [True, False])
async def test_a_fork_that_followed_the_recipes_crosses_to_the_library_by_its_own_update(
    template, is_fresh
):
    mine = fork_of("9bc7f06", template)
    mine.run(f"make fresh NAME=my-bot; {COMMIT}" * is_fresh)
    recipes = recipes_in(mine.root)
    follow(mine, "Add a command", recipes)
    mine.run(COMMIT)
    for number, title in enumerate(("Add texts", "Add a table", "Add a setting", "Add a job")):
        follow(mine, next(each for each in recipes if each.startswith(title)), recipes)
        mine.run(
            f"cp handlers/ping.py handlers/ping{number}.py; cp tests/test_ping{{,{number}}}.py"
        )
        mine.run(
            f"sed -i 's/ping\"/ping{number}\"/' handlers/ping{number}.py tests/test_ping{number}.py"
        )
        mine.run(f"sed -i 's/\\/ping /\\/ping{number} /' tests/test_ping{number}.py")
        mine.run(f"sed -i 's/command-ping /command-ping{number} /' locales/*/ping.ftl")
        mine.include(f"ping{number}")
        mine.run("git checkout -q handlers/ping.py tests/test_ping.py")
    (mine / "handlers" / "old.py").write_text(OLD_IMPORTS + WITH_EARLIER_MODULES + WITH_OLD_NAMES)
    url = f"sqlite:///{mine.root}/data/bot.db"
    mine.run(f"{MIGRATE.format(url)}; ruff check --fix-only -q; ruff format -q; {COMMIT}")
    await sql(url, "INSERT INTO pings VALUES (1, 7)", "INSERT INTO bans VALUES (5)")

    assert "CONFLICT" not in mine.run("make update FROM=../fork")
    assert mine.run("diff -rq -x __pycache__ -x _tests aiogram_keel ../fork/aiogram_keel") == ""
    mine.run(f"{MIGRATE.format(url)}; make test ARGS='tests/test_ping*.py tests/test_starters.py'")
    assert await sql(url, "SELECT * FROM pings, bans") == [(1, 7, 5)]
    assert "No table has changed" in mine.run("make migration NAME=None", succeeds=False)
    assert "--port" in mine.run("python -m playground --help")
    assert "no issues found" in mine.run("make format; make lint")
    template.run(f"sed -i '1a # A fix.' aiogram_keel/_errors.py; {COMMIT}")
    assert "EDITED" not in mine.run(f"{COMMIT}; make update; python -c 'import handlers.old'")


def test_a_fork_that_has_changed_its_own_files_crosses_the_moves_of_the_machinerys(template):
    mine = fork_of("6fb1ac5", template)
    for name in ("storage/tables.py", "storage/scores.py", "middlewares/transaction.py"):
        mine.run(f"printf '\\n\\nMINE = 1\\n' >> {name}")
    mine.edit("storage/tables.py", "    MetaData,\n", "    MetaData,\n    String,\n")
    mine.edit("storage/tables.py", "import DeclarativeBase", "import DeclarativeBase, Mapped")
    mine.edit("storage/_tutorial_tables.py", '"wins", Integer', '"wins", BigInteger')
    mine.run("cp storage/scores.py handlers/league.py")
    mine.run(COMMIT)
    assert "CONFLICT" not in mine.run("make update FROM=../fork")
    assert mine.run("grep -rl 'MINE = 1$' storage middlewares").count("\n") == 3
    assert '"wins", BigInteger' in (mine / "storage" / "tutorial_tables.py").read_text("utf-8")
    mine.run("python -c 'import handlers.league; from storage.tables import scores'")
    files = "find storage aiogram_keel -name '*.py' | sort"
    assert mine.run(files) == template.run(files)
    assert " passed" in mine.run("make test ARGS=tests/tutorial/test_group_games.py")


def test_a_fork_with_its_own_settings_and_earlier_modules_still_passes_its_lint(template):
    (mine := fork_of("6fb1ac5", template)).run(f"make fresh NAME=my-bot; {COMMIT}")
    (mine / "handlers" / "watched.py").write_text(WITH_EARLIER_MODULES)
    mine.edit("storage/tables.py", "MetaData()", 'MetaData(info={"owner": "me"})')
    mine.edit("transport/session.py", "\n_TIMEOUT = 20", "\n_TIMEOUT = 45")
    isort = '[tool.ruff.lint.isort]\nknown-third-party = ["alembic"]\n\n'
    for old, new in {
        "[tool.ruff.lint.flake8": f"{isort}[tool.ruff.lint.flake8",
        "line-length = 100": "line-length = 100  # mine",
        "strict = true": "strict = true  # mine",
        '"asyncpg.*"': '"asyncpg.*", "yt_dlp.*"',
    }.items():
        mine.edit("pyproject.toml", old, new)
    mine.run(f"{COMMIT}; make update FROM=../fork")
    assert "no issues found" in mine.run("make lint")
    script = "from storage.tables import Base; print(Base.metadata.info)"
    assert mine.run(f"python -c '{script}'") == "{'owner': 'me'}\n"
