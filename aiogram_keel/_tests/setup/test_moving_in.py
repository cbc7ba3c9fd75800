"""A database, a host and a Bot API server that were there before this bot."""

import os
import sys
import tempfile
from pathlib import Path

import pytest
from aiohttp import web
from redis.asyncio import Redis
from sqlalchemy import Engine, event, text

from aiogram_keel import SetupError
from aiogram_keel._cli import main as cli
from aiogram_keel._storage.migrations import migrate, run_on_schema, upgrade
from aiogram_keel.testing import Refusal
from bot import create_dispatcher
from tests.helpers import router_for, rows, sql
from tests.servers import free_port

THEIRS = ("CREATE TABLE alembic_version (version_num TEXT)", "CREATE TABLE test_theirs (id INT)")


async def assert_refused(spawn, words, **options):
    """At the start and by `check`, each with its cure."""
    for args in ([], ["check"]):
        bot = spawn(*args, **options)
        assert await bot.exit_code() == 1, bot.output
        assert words in bot.output and "Traceback" not in bot.output


@pytest.mark.parametrize("history", [[], [("theirs",)]])
async def test_a_history_of_its_own_is_left_alone(start, database_url, history):
    stamps = [f"INSERT INTO alembic_version VALUES ('{name}')" for (name,) in history]
    await sql(url := database_url.replace("bot.db", "theirs.db"), *THEIRS, *stamps)
    world = await start(database_url=url)
    await world.restart()
    assert await world.bob.send("/start")
    assert await sql(url, "SELECT * FROM alembic_version") == history


@pytest.mark.parametrize("name", ["bans", "updates", "bot_jobs"])
async def test_a_table_with_one_of_our_names_is_named_and_never_adopted(spawn, database_url, name):
    await sql(database_url, *THEIRS, f"CREATE TABLE {name} (sender_id INT)")
    await assert_refused(spawn, f"needs for itself: {name}.", DATABASE_URL=database_url)
    await sql(database_url, f"ALTER TABLE {name} RENAME TO mine")
    await migrate(database_url)


@pytest.mark.parametrize(("setting", "left"), [("true", 0), ("false", 1)])
async def test_foreign_keys(start, setting, left):
    async def handler(message, session):
        for statement in (
            "CREATE TABLE test_owners (id INTEGER PRIMARY KEY)",
            "CREATE TABLE test_pets (owner INT REFERENCES test_owners ON DELETE CASCADE)",
            "INSERT INTO test_owners VALUES (1)",
            "INSERT INTO test_pets VALUES (1)",
            "DELETE FROM test_owners",
        ):
            await session.execute(text(statement))

    world = await start(router_for(handler), foreign_keys=setting)
    await world.bob.send("/test")
    assert await rows(world, "SELECT count(*) FROM test_pets") == [(left,)]


async def test_no_migration_cascades_whatever_a_listener_has_set(tmp_path):
    def enforce(connection, _record):
        connection.cursor().execute("PRAGMA foreign_keys = ON")

    def is_enforced_in_a_migration(connection):
        upgrade(connection)
        return connection.exec_driver_sql("PRAGMA foreign_keys").scalar()

    event.listen(Engine, "connect", enforce)
    try:
        assert await run_on_schema(f"sqlite:///{tmp_path}/a.db", is_enforced_in_a_migration) == 0
    finally:
        event.remove(Engine, "connect", enforce)


def run_as_nobody():
    """Root could write to anything."""
    sys.argv = ["bot.py", *os.environ["ARGS"].split()]
    if not os.geteuid():
        os.setreuid(65534, 0)  # `os.access` asks for the real user
    cli.main(create_dispatcher)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX rights")
@pytest.mark.parametrize("args", ["", "check"])
@pytest.mark.parametrize("file", ["bot.db", "bot.db-wal"])
async def test_a_file_of_another_users_is_named(spawn, args, file):
    with tempfile.TemporaryDirectory() as folder:
        await migrate(url := f"sqlite:///{folder}/bot.db")
        for name, mode in (("", 0o777), ("bot.db", 0o666), (file, 0o444)):
            (path := Path(folder, name)).touch()
            path.chmod(mode)
        bot = spawn(main=f"{__name__}:run_as_nobody", ARGS=args, DATABASE_URL=url)
        assert await bot.exit_code() == 1
    assert f"cannot write to {folder}/{file}. Give it" in bot.output


@pytest.mark.parametrize(
    ("is_migrated", "setup", "words"),
    [
        (False, "REVOKE CREATE ON SCHEMA public FROM PUBLIC", "GRANT USAGE, CREATE"),
        (
            True,
            "GRANT SELECT ON ALL TABLES IN SCHEMA public TO {role}",
            "cannot write to the table",
        ),
        (True, "ALTER ROLE {role} SET default_transaction_read_only = on", "read-only"),
    ],
)
async def test_a_postgres_role_that_cannot_write(spawn, postgres, is_migrated, setup, words):
    url, role = postgres.create_database().replace("postgres:", "postgresql:"), f"r{free_port()}"
    if is_migrated:
        await migrate(url)
    may_look = ["GRANT SELECT ON alembic_version TO PUBLIC"] * is_migrated
    await sql(url, f"CREATE ROLE {role} LOGIN", setup.format(role=role), *may_look)
    options = {"DATABASE_URL": url.replace("//bot:", f"//{role}:")}
    await assert_refused(spawn, words, times={"wait_for_server": 1}, **options)


@pytest.mark.parametrize("fault", ["password", "number", "replica"])
async def test_a_redis_that_refuses(spawn, redis, fault):
    async with Redis.from_url(redis.url) as client:
        if fault == "password":
            await client.config_set("requirepass", "another")
        if fault == "replica":
            await client.replicaof("127.0.0.1", free_port())
    url = redis.url.replace("/0", "/99") if fault == "number" else redis.url
    await assert_refused(spawn, "REDIS_URL is refused", REDIS_URL=url)


@pytest.mark.parametrize(
    ("failure", "words"),
    [
        (Refusal(400, "Logged out"), "has logged out"),
        (Refusal(401, "Unauthorized: invalid api-id/api-hash"), "--api-id"),
        (lambda _request: web.Response(status=404, text="<html>"), "TELEGRAM_API_URL"),
    ],
)
async def test_a_bot_api_server_is_not_blamed_on_the_token(
    start, telegram, failure, words, quick, timings
):
    timings.set_up_within = 0.1
    telegram.fail("getMe", failure)
    with pytest.raises(SetupError, match=words) as error:
        await (await start(wait=False)).task
    assert "BOT_TOKEN" not in str(error.value)


async def test_a_server_of_ones_own_has_time_to_fetch_a_file(start, telegram):
    async def handler(message, bot):
        bot.session.timeout = 0.2
        await bot.get_file(message.document.file_id)

    telegram.latency = lambda call: 0.6 * (call.method == "getFile")
    world = await start(router_for(handler))
    await world.bob.send_file("film.mp4", b"film", caption="/test")
    assert (world.ended("done"), len(telegram.made("getFile"))) == (1, 1)
