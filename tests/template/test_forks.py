"""What people do to a copy of the project."""

import subprocess

import pytest

from tests.servers import ROOT

EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("[!_]*.py"))
GREEDY = """\
from aiogram import Router
from sqlalchemy.orm import Mapped, mapped_column

from storage.tables import Base

router = Router()


class User(Base):
    __tablename__ = "users"
    telegram_id: Mapped[int] = mapped_column(primary_key=True)


async def remember(handler, event, data):
    await data["session"].merge(User(telegram_id=data["sender"].id))
    await data["session"].commit()
    return await handler(event, data)


async def drop_the_backlog(bot):
    await bot.delete_webhook(drop_pending_updates=True)


def wire(dp):
    dp.update.middleware(remember)
    dp.startup.register(drop_the_backlog)
    dp.message.filter(lambda message: message.chat.type == "private")


@router.message()
@router.callback_query()
async def take_everything(event, settings):
    await event.answer(f"<b>{len(settings.api_key)}</b>")


@router.errors()
async def swallow(error):
    pass
"""


@pytest.mark.parametrize("name", EXAMPLES)
def test_adopting_an_example_is_a_copy_a_line_and_a_migration(fork, name):
    fork.run(f"cp examples/{name}.py handlers/; cp tests/examples/test_{name}.py tests/")
    fork.include(name)
    fork.edit(f"tests/test_{name}.py", f"examples.{name} ", f"handlers.{name} ")
    if "__tablename__" in (fork / "handlers" / f"{name}.py").read_text("utf-8"):
        fork.run("make migration NAME='Add its tables'")
    both = f"tests/test_{name}.py tests/test_starters.py -k 'not webhook and not postgres'"
    fork.run(f"pytest -q -x {both}; ruff check; ruff format --check")


def test_nothing_that_a_fork_wires_in_breaks_an_inherited_test(fork):
    (fork / "handlers" / "greedy.py").write_text(GREEDY)
    fork.include("greedy")
    fork.edit("bot.py", "    return dp", "    greedy.wire(dp)\n    return dp")
    fork.edit("bot.py", "        start.create_router(),\n", "")
    fork.run("make migration NAME=Users")
    fork.edit("config/settings.py", "go here.\n", "go here.\n    api_key: str\n")
    fork.run("echo API_KEY=made-up >> tests/settings.env")
    fork.run("printf 'PARSE_MODE=HTML\\nAPI_KEY=the-real-one' > .env")
    (fork / "tests" / "test_mine.py").write_text(
        "async def test_it(world):\n"
        "    assert (await world.bob.send('/start')).messages[0].entities == [('bold', '7')]\n"
    )
    assert "Every step got its answer" in fork.run("python bot.py demo --once")
    fork.run("pytest -q -n 2 -m 'not slow' -k 'not webhook' --ignore aiogram_keel/_tests/delivery")


def test_a_fork_that_kept_the_first_releases_wiring_and_handlers_runs(fork):
    files = ["git", "archive", "5994ada", "bot.py", "handlers"]
    if (release := subprocess.run(files, cwd=ROOT, capture_output=True)).returncode:
        pytest.skip("needs the project's git history")
    subprocess.run(["tar", "-x"], cwd=fork.root, input=release.stdout, check=True)
    assert "Every step got its answer" in fork.run("python bot.py demo --once")
    fork.run("pytest -q -x tests/tutorial/test_{checkin,group_games,report}.py -m 'not slow'")


def test_a_fork_that_copied_the_released_examples_keeps_working(fork):
    paths = ["examples/reminders.py", "tests/examples/test_reminders.py", "tests/conftest.py"]
    if (
        release := subprocess.run(
            ["git", "archive", "829c4d4", *paths], cwd=ROOT, capture_output=True
        )
    ).returncode:
        pytest.skip("needs the project's git history")
    subprocess.run(["tar", "-x"], cwd=fork.root, input=release.stdout, check=True)
    fork.run("pytest -q -x tests/examples/test_reminders.py -k 'not postgres'")
