"""What a release stored opens, whole."""

import re
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest
from aiogram.fsm.storage.base import DefaultKeyBuilder, StorageKey
from aiogram.fsm.storage.redis import RedisStorage
from alembic import command

from aiogram_keel import Choice
from aiogram_keel._storage import migrations
from aiogram_keel._storage.migrations import run_on_schema
from tests.helpers import delivered, echo, retry, rows, sql, tr

DUMPS = sorted((Path(__file__).parents[1] / "schemas").glob("*.sql"))


async def say(bot, words="job"):
    await bot.send_message(777, words)


@pytest.fixture(autouse=True)
def the_module_of_their_jobs(monkeypatch):
    monkeypatch.setitem(sys.modules, "tests.pipeline.test_jobs", sys.modules[__name__])
    monkeypatch.setattr("tests.pipeline.test_jobs", sys.modules[__name__], raising=False)


async def check_what_was_left(world, dump):
    is_first = dump.stem == "13cd7c78f292"  # it kept no answers and no FSM state
    await world.until(lambda: "left in the inbox" in delivered(world.telegram))
    if has_marks := dump.stem in ("e81b4a7d20c6", "4b9f0d2a6c71"):
        await world.until(lambda: world.ended("interrupted"))
    in_order = [
        each.params["text"]
        for each in world.telegram.made("sendMessage")
        if each.params["chat_id"] == 1
    ]
    assert in_order[:-1] == ([] if is_first else ["stored answer"])
    if has_marks:
        assert {"waiting call", tr("interrupted")} < set(delivered(world.telegram))
        await world.clock.advance(hours=2)
        assert delivered(world.telegram).count("stored job") == 1
    if dump.stem == "4b9f0d2a6c71":
        assert delivered(world.telegram).count("begun job") == 1
        assert any("1 × KeyError" in each for each in delivered(world.telegram))  # its stored alert
        crons = await rows(world, "SELECT cron FROM bot_jobs WHERE cron IS NOT NULL")
        assert crons == [("cron:tests.pipeline.test_jobs:say",)]
        await retry(world, Choice(user=777), force=True)
        assert "served after the fix" in delivered(world.telegram)
    if not is_first:
        dialog = world.alisa.fsm()
        assert (await dialog.get_state(), await dialog.get_data()) == (
            "Form:age",
            {"name": "Алиса"},
        )


@pytest.mark.parametrize("dump", DUMPS, ids=lambda path: path.stem)
async def test_every_released_schema_opens_whole(start, telegram, tmp_path, dump):
    with closing(sqlite3.connect(tmp_path / "bot.db")) as old:
        old.executescript(dump.read_text("utf-8"))
        stored = {}
        for table in ("checkins", "throws", "scores", "bans"):
            cursor = old.execute(f"SELECT * FROM {table}")
            columns = ", ".join(column[0] for column in cursor.description)
            stored[f"SELECT {columns} FROM {table}"] = set(cursor)
    telegram.chats |= {chat: {"id": chat, "type": "private"} for chat in (1, 2, 900)}
    world = await start(echo())
    await check_what_was_left(world, dump)
    for query, expected in stored.items():
        assert expected and set(await sql(world.settings.database_url, query)) == expected


@pytest.mark.parametrize("dump", DUMPS, ids=lambda path: path.stem)
async def test_every_released_schema_migrates_with_its_rows_on_postgres(
    start, telegram, postgres, dump
):
    def build(connection):
        command.upgrade(migrations.alembic_config(connection), dump.stem)
        connection.commit()

    url = postgres.create_database().replace("postgres:", "postgresql:")
    await run_on_schema(url, build)
    lines = [line for line in dump.read_text("utf-8").splitlines() if line.startswith("INSERT")]
    inserts = [line for line in lines if not re.search("alembic_version|sqlite_sequence", line)]
    await sql(url, *(line.replace(":", "\\:") for line in inserts))
    if "bot_failures" in "".join(inserts):
        await sql(url, "SELECT setval('bot_failures_id_seq', max(id)) FROM bot_failures")
    await migrations.migrate(url)
    names = {line.split('"')[1] for line in inserts}
    counts = [(await sql(url, f"SELECT count(*) FROM {name}"))[0][0] for name in names]
    assert sum(counts) == len(inserts)
    telegram.chats |= {chat: {"id": chat, "type": "private"} for chat in (1, 2, 900)}
    world = await start(echo(), database_url=url)
    await check_what_was_left(world, dump)


async def test_fsm_state_that_the_first_release_put_on_redis_opens(start, redis):
    keys = DefaultKeyBuilder(prefix="bot42:fsm", with_destiny=True)
    old = RedisStorage.from_url(redis.url, key_builder=keys)
    await old.set_state(StorageKey(42, 111, 111), "Form:name")
    await old.set_data(StorageKey(42, 111, 111), {"имя": [1]})
    await old.close()
    context = (await start(redis_url=redis.url)).alisa.fsm()
    assert (await context.get_state(), await context.get_data()) == ("Form:name", {"имя": [1]})
