"""`bot.py failed`, beside a running bot."""

import json
import runpy
import sqlite3
from contextlib import closing

import pytest
from aiogram import Router

from aiogram_keel.testing import GROUP, Person
from tests.helpers import assert_ruff_accepts, kept
from tests.servers import ROOT

AWKWARD = [
    "Quotes \"\"\" and \\ and {braces} and '''",
    "\x1b[2J\x07\x9b\u202e and a line\nbreak",
    "Привет 👋 " + "long " * 200,
]


@pytest.fixture
def seen():
    return []


@pytest.fixture
def router(seen):
    async def fail(message, state, settings):
        is_admin = message.from_user.id in settings.admin_ids
        seen.append((message.text, await state.get_state(), await state.get_data(), is_admin))
        raise ValueError(message.text, message.bot.token)

    (router := Router()).message.register(fail)
    return router


@pytest.fixture
def failed(spawn, tmp_path):
    async def failed(*words, code=0, **env):
        env = {"DATABASE_URL": f"sqlite:///{tmp_path}/bot.db"} | env
        command = spawn("failed", *map(str, words), **env)
        assert await command.exit_code() == code, command.output
        assert "Traceback" not in command.output or "show" in words
        return command.output

    return failed


async def charge(cents):
    raise ValueError(cents)


async def test_the_output_has_no_secret_and_no_control_character(start, router, failed, telegram):
    world = await start(router)
    await world.bob.send(f"{AWKWARD[1]} {telegram.token}")
    (record,) = json.loads(await failed("--json"))
    assert list(record) == "id at kind name chat_id sender_id error place marked".split()  # noqa: SIM905
    for words in ([], ["show", record["id"]], ["test", record["id"]]):
        output = await failed(*words)
        assert telegram.token.partition(":")[2] not in output
        assert output.replace("\n", "").isprintable()
    assert "and a line" in output


async def test_one_persons_records_are_erased(start, router, failed):
    world = await start(router)
    await world.bob.send("in private")
    await world.bob.send("in a group", GROUP)
    await world.alisa.send("stays")
    assert await failed("drop", "--all", "--user", world.bob.id) == "Dropped: 2.\n"
    assert [record.sender_id for record in await kept(world)] == [world.alisa.id]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["show", "7"], "No record has the id 7"),
        (["retry", "seven"], "'seven' is not the id"),
        (["drop", "9" * 30], "is not the id"),
        (["drop"], "either IDs or --all"),
        (["test", "1", "2"], "one ID"),
    ],
)
async def test_a_bad_id_gets_a_clear_line(start, failed, words, said):
    await start()
    (line,) = (await failed(*words, code=1)).splitlines()
    assert said in line


async def test_an_empty_list_and_an_older_database(start, failed, tmp_path):
    await start()
    assert await failed("--json") == "[]\n"
    assert await failed("retry", "--all") == "No failed work is kept.\n"
    url = f"sqlite:///{tmp_path}/old.db"
    assert "There is no database" in await failed(code=1, DATABASE_URL=url)
    with closing(sqlite3.connect(tmp_path / "old.db")) as old:
        old.executescript((ROOT / "tests/schemas/e81b4a7d20c6.sql").read_text())
    assert "from an older release" in await failed(code=1, DATABASE_URL=url)


async def play_printed_test(world, failed, path, **env):
    path.write_text(await failed("test", (await kept(world))[0].id, **env), "utf-8")
    assert_ruff_accepts(path)
    (test,) = (each for name, each in runpy.run_path(path).items() if name.startswith("test_"))
    await world.restart()
    world.faults.is_strict = True  # as in a fork's own tests
    with pytest.raises(ValueError, match="The bot met this"):
        await test(world)
    world.faults.is_strict = False
    return path.read_text("utf-8")


@pytest.mark.parametrize("words", AWKWARD, ids=["quotes", "controls", "long"])
@pytest.mark.parametrize("admin_ids", ["", "31415926"])
async def test_the_printed_test_meets_the_same_bug(
    start, router, seen, failed, tmp_path, words, admin_ids
):
    world = await start(router)
    person = Person(world, 31415926, "Gwendolyn", username="gwen_w")
    await person.fsm().set_state("Order:item")
    await person.fsm().set_data({"item": words})
    await person.send(words)
    source = await play_printed_test(world, failed, tmp_path / "test_it.py", ADMIN_IDS=admin_ids)
    assert seen[1] == (*seen[0][:3], bool(admin_ids))
    assert not any(each in source for each in ("31415926", "Gwendolyn", "gwen_w"))
    assert "a real message" in source and "none of the database's rows" in source


async def test_the_printed_test_of_a_job(start, failed, tmp_path):
    world = await start()
    await world.services.jobs.later(0, charge, cents=995)
    await world.clock.advance(hours=1)
    assert "995" in await play_printed_test(world, failed, tmp_path / "test_it.py")
