"""`backup` and `restore`, as processes, on both databases."""

import sqlite3
from contextlib import closing

import pytest
from alembic import command

from aiogram_keel._storage import migrations
from aiogram_keel._tests.delivery import bank
from aiogram_keel._tests.delivery.people import on_postgres, on_sqlite
from tests.helpers import sql
from tests.servers import ROOT, PgBouncer

RELEASED = sorted(path.stem for path in (ROOT / "tests" / "schemas").glob("*.sql"))
IDS = "SELECT update_id FROM updates"


@pytest.fixture
def run(spawn, database_url):
    async def run(*words, code=0, url=database_url, **env):
        process = spawn(*words, DATABASE_URL=url, **env)
        assert await process.exit_code() == code, process.output
        assert "Traceback" not in process.output and "pg-password" not in process.output
        return process.output

    return run


@pytest.fixture
def another(database_url, request, tmp_path):
    if database_url.startswith("sqlite"):
        return f"sqlite:///{tmp_path}/another.db"
    return request.getfixturevalue("postgres").create_database().replace("postgres:", "postgresql:")


async def fill(url, update_id, revision="heads"):
    def build(connection):
        command.upgrade(migrations.alembic_config(connection), revision)
        connection.commit()

    await migrations.run_on_schema(url, build)
    columns = "bot_id, update_id, received_at, finished"
    await sql(url, f"INSERT INTO updates ({columns}) VALUES (42, {update_id}, 0, true)")


@pytest.mark.parametrize("revision", RELEASED)
@pytest.mark.parametrize("target", ["empty", "newer", "damaged"])
async def test_each_release_restores(run, database_url, another, tmp_path, revision, target):
    is_sqlite = another.startswith("sqlite")
    await fill(database_url, 1, revision)
    await run("backup", "copy")
    if target != "empty":
        await fill(another, 2)
    if target == "damaged" and is_sqlite:
        (tmp_path / "another.db").write_bytes(b"no header")
    elif target == "damaged":
        await sql(another, "DROP TABLE leases", "ALTER TABLE fsm DROP COLUMN value")
    said = await run("restore", "copy", url=another)
    await migrations.migrate(another)
    assert await sql(another, IDS) == [(1,)]
    assert await sql(another, "SELECT count(*) FROM bot_failures, fsm, leases") == [(0,)]
    kept = said.partition("is kept in ")[2].strip().removeprefix("the schema ")
    if target == "empty":
        assert not kept
    elif not is_sqlite:
        assert await sql(another, f"SELECT update_id FROM {kept}.updates") == [(2,)]
    elif target == "newer":
        assert await sql(f"sqlite:///{kept}", IDS) == [(2,)]
    else:
        assert (tmp_path / kept).read_bytes() == b"no header"


async def test_beside_a_running_bot_a_backup_works_and_a_restore_refuses(
    start, run, database_url, mode, timings
):
    timings.lease = 2
    world = await start(bank.router, database_url=database_url, mode=mode)
    await world.bob.send("/add")
    await run("backup", "copy")
    await world.bob.send("/add")
    assert "bot is running" in await run("restore", "copy", code=1)
    assert await sql(database_url, "SELECT amount FROM test_balances") == [(2,)]
    await world.stop()
    await run("restore", "copy")
    await world.start()
    await world.bob.send("/add")
    assert await sql(database_url, "SELECT amount FROM test_balances") == [(2,)]


@pytest.mark.parametrize("fault", ["missing", "empty", "cut short", "text"])
async def test_a_bad_file_changes_nothing(run, database_url, tmp_path, fault):
    await fill(database_url, 1)
    await run("backup", "copy")
    assert "exists" in await run("backup", "copy", code=1)
    whole = (tmp_path / "copy").read_bytes()
    if fault != "missing":
        parts = {"empty": b"", "cut short": whole[:-200] if whole[:2] == b"PG" else whole[:9000]}
        (tmp_path / "bad").write_bytes(parts.get(fault, b"SELECT 1;"))
    assert "The restore failed" in await run("restore", "bad", code=1)
    assert await sql(database_url, IDS) == [(1,)]


@on_sqlite
async def test_a_damaged_database_makes_no_backup(run, database_url, tmp_path):
    await fill(database_url, 1)
    with closing(sqlite3.connect(tmp_path / "bot.db")) as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'fsm'").fetchone()
    with (tmp_path / "bot.db").open("rb+") as file:
        file.seek((page - 1) * 4096)
        file.write(b"\xff" * 100)
    await run("backup", "copy", code=1)
    assert not (tmp_path / "copy").exists()


@on_postgres
async def test_an_owners_types_functions_and_schemas_come_back(run, database_url):
    await fill(database_url, 1)
    await sql(
        database_url,
        "CREATE EXTENSION citext",
        "CREATE TYPE plan AS ENUM ('free')",
        "CREATE TYPE pair AS (a int, b int)",
        "CREATE FUNCTION one() RETURNS int LANGUAGE sql AS 'SELECT 1'",
        'CREATE SCHEMA "My shop"',
        'CREATE TABLE "My shop".people (id serial, plan plan, name citext, n int DEFAULT one())',
        "CREATE TABLE parts (id int GENERATED ALWAYS AS IDENTITY) PARTITION BY RANGE (id)",
        "CREATE TABLE part PARTITION OF parts DEFAULT",
        'CREATE VIEW names AS SELECT name FROM "My shop".people',
        """INSERT INTO "My shop".people (plan, name) VALUES ('free', 'Алиса')""",
    )
    url = f"{database_url}&pgbouncer=true&statement_timeout=50000"
    for file in ("first", "second"):
        await run("backup", file, url=url)
        await sql(database_url, 'DELETE FROM "My shop".people')
        await run("restore", file, url=url)
        assert await sql(database_url, "SELECT name FROM names") == [("Алиса",)]


@on_postgres
async def test_a_missing_program_is_named(run, tmp_path):
    assert "pg_dump is not installed" in await run("backup", "copy", code=1, PATH=str(tmp_path))


@on_postgres
async def test_a_restore_leaves_grants_as_they_were(run, database_url):
    may = "SELECT has_table_privilege('guest', '{}', 'SELECT')".format
    await sql(
        database_url, "CREATE ROLE guest", "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO guest"
    )
    await fill(database_url, 1)
    await sql(database_url, "REVOKE ALL ON bot_jobs FROM guest", "CREATE PUBLICATION news")
    await run("backup", "copy")
    await run("restore", "copy")
    assert [await sql(database_url, may(each)) for each in ("fsm", "bot_jobs")] == [
        [(True,)],
        [(False,)],
    ]


@on_postgres
async def test_a_pooler_in_transaction_mode_is_not_spoilt(run, database_url, postgres):
    if not PgBouncer.program:
        pytest.skip("needs PgBouncer: apt-get install pgbouncer")
    await fill(database_url, 1)
    pooler = PgBouncer(postgres)
    try:
        url = database_url.replace(str(postgres.port), str(pooler.port))
        assert "pooler in transaction mode" in await run("backup", "copy", code=1, url=url)
    finally:
        pooler.stop()


@on_postgres
async def test_a_restore_sets_aside_functions_that_take_types_of_ones_own(run, database_url):
    await fill(database_url, 1)
    await sql(
        database_url,
        "CREATE TYPE mood AS ENUM ('glad')",
        "CREATE FUNCTION one(mood) RETURNS int LANGUAGE sql AS 'SELECT 1'",
        "CREATE TYPE span AS RANGE (subtype=time)",
    )
    await run("backup", "copy")
    await run("restore", "copy")
    assert await sql(database_url, "SELECT one('glad')") == [(1,)]
