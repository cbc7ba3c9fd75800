import asyncio
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from config.errors import SetupError
from storage import migrations, tables
from storage.database import Database
from storage.inbox import Inbox
from storage.migrations import migrate, run_on_schema
from tests.helpers import delivered, echo, sql

DUMPS = sorted((Path(__file__).parents[1] / "schemas").glob("*.sql"))


async def test_the_migrations_build_exactly_the_tables(database_url):
    def differences(connection):
        context = MigrationContext.configure(connection, opts={"compare_server_default": True})
        return compare_metadata(context, tables.metadata)

    await migrate(database_url)
    assert await run_on_schema(database_url, differences) == []


async def test_a_database_from_a_newer_release_is_refused_untouched(database_url, tmp_path):
    await sql(
        database_url,
        "CREATE TABLE alembic_version (version_num TEXT)",
        "INSERT INTO alembic_version VALUES ('future')",
    )
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(
        SetupError, match=r"^DATABASE_URL holds schema future, from a newer release.*$"
    ):
        await migrate(database_url)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert await sql(database_url, "SELECT * FROM alembic_version") == [("future",)]


async def test_a_failed_migration_leaves_nothing_half_done(database_url):
    await sql(database_url, "CREATE TABLE throws (other INTEGER)")
    with pytest.raises(SetupError, match="already exists"):
        await migrate(database_url)
    await sql(database_url, "DROP TABLE throws")
    await migrate(database_url)
    assert await sql(database_url, "SELECT count(*) FROM throws") == [(0,)]


@pytest.mark.parametrize("dump", DUMPS, ids=lambda path: path.stem)
async def test_every_released_schema_opens_whole(start, telegram, tmp_path, dump):
    with closing(sqlite3.connect(tmp_path / "bot.db")) as old:
        old.executescript(dump.read_text("utf-8"))
        stored = {}
        for table in ("checkins", "throws", "scores", "bans"):
            cursor = old.execute(f"SELECT * FROM {table}")
            columns = ", ".join(column[0] for column in cursor.description)
            stored[f"SELECT {columns} FROM {table}"] = set(cursor)
    telegram.chats[1] = {"id": 1, "type": "private"}
    world = await start(echo())
    await world.until(lambda: delivered(telegram) == ["left in the inbox"])
    for query, expected in stored.items():
        assert expected and set(await sql(world.settings.database_url, query)) == expected


@pytest.mark.parametrize("dump", DUMPS, ids=lambda path: path.stem)
async def test_every_released_schema_migrates_with_its_rows_on_postgres(postgres, dump):
    def build(connection):
        command.upgrade(migrations.alembic_config(connection), dump.stem)
        connection.commit()

    url = postgres.create_database().replace("postgres:", "postgresql:")
    await run_on_schema(url, build)
    lines = [line for line in dump.read_text("utf-8").splitlines() if line.startswith("INSERT")]
    inserts = [line for line in lines if "alembic_version" not in line]
    await sql(url, *(line.replace(":", "\\:") for line in inserts))
    await migrate(url)
    names = {line.split('"')[1] for line in inserts}
    counts = [(await sql(url, f"SELECT count(*) FROM {name}"))[0][0] for name in names]
    assert sum(counts) == len(inserts)


async def test_the_data_folder_is_created_or_named(tmp_path):
    await migrate(f"sqlite:///{tmp_path}/new/100%25 mine/bot.db")
    assert (tmp_path / "new" / "100%25 mine" / "bot.db").exists()
    (tmp_path / "taken").write_text("a file, which not even root can write into")
    with pytest.raises(SetupError) as error:
        await migrate(f"sqlite:///{tmp_path}/taken/bot.db")
    (line,) = str(error.value).splitlines()
    assert f"folder {tmp_path / 'taken'}" in line


async def test_a_file_that_is_no_database_is_named_and_kept(tmp_path):
    (tmp_path / "notes.txt").write_text("my notes " * 100)
    with pytest.raises(SetupError, match=r"not a database.*notes\.txt"):
        await migrate(f"sqlite:///{tmp_path}/notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "my notes " * 100


async def test_postgres_urls_as_providers_print_them(postgres):
    url = postgres.create_database().replace("postgres:", "postgresql:")
    await migrate(f"{url}&channel_binding=require&connect_timeout=10")
    with pytest.raises(SetupError, match="SSL"):  # this server has none, so the option was read
        await run_on_schema(url.replace("disable", "require"), migrations.is_current)


async def test_finished_ids_are_per_bot_and_expire_but_waiting_updates_do_not(database_url):
    await migrate(database_url)
    database = Database(database_url)
    ours, theirs = Inbox(database, 1), Inbox(database, 2)
    await ours.store({2**40: "waiting"})
    assert await ours.claim(7)
    ours.finish(7)
    await ours.save_finished()
    await ours.forget_old()
    assert (await ours.claim(7), await theirs.claim(7)) == (False, True)
    await sql(database_url, "UPDATE updates SET received_at = received_at - 26 * 3600")
    await ours.forget_old()
    assert await ours.claim(7)
    assert (await ours.load(), await theirs.load()) == ({2**40: "waiting"}, {})
    await database.close()


async def test_a_claim_that_is_never_finished_passes_to_another_replica(database_url, monkeypatch):
    await migrate(database_url)
    database = Database(database_url)
    monkeypatch.setattr("storage.inbox.CLAIM", 3600)
    assert await Inbox(database, 1).claim(7)
    second = asyncio.create_task(Inbox(database, 1).claim(7))
    assert not (await asyncio.wait([second], timeout=0.3))[0]
    await sql(database_url, "UPDATE updates SET claimed_until = claimed_until - 3600")
    assert await second
    await database.close()
