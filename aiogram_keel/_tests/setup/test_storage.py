import asyncio

import pytest
from sqlalchemy import text

from aiogram_keel import Database, SetupError
from aiogram_keel._storage.migrations import migrate
from aiogram_keel._storage.queues.inbox import Inbox
from tests.helpers import delivered, health_becomes, router_for, sql, text_update
from tests.servers import free_port


async def test_the_migrations_build_exactly_the_tables(spawn, database_url):
    """In a process of its own, as this one has loaded the models of tests and examples too."""
    await migrate(database_url)
    bot = spawn(routers=["tests.setup.compare_schema"], DATABASE_URL=database_url)
    await bot.exit_code()
    assert "Differences: []" in bot.output, f"Run make migration. {bot.output}"


async def test_a_database_from_a_newer_release_is_refused_untouched(database_url, tmp_path):
    await migrate(database_url)
    await sql(
        database_url, "DELETE FROM alembic_version", "INSERT INTO alembic_version VALUES ('future')"
    )
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(
        SetupError, match=r"^DATABASE_URL holds schema future, from a newer release.*$"
    ):
        await migrate(database_url)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert await sql(database_url, "SELECT * FROM alembic_version") == [("future",)]


async def test_a_failed_migration_leaves_nothing_half_done(database_url):
    await sql(database_url, "CREATE TABLE updates_unfinished (other INTEGER)")
    with pytest.raises(SetupError, match=r"^The migration \w+\.py failed: .*already"):
        await migrate(database_url)
    await sql(database_url, "DROP TABLE updates_unfinished")
    await migrate(database_url)
    assert await sql(database_url, "SELECT count(*) FROM leases") == [(0,)]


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


async def test_finished_ids_are_per_bot_and_expire_but_waiting_updates_do_not(database_url):
    await migrate(database_url)
    database = Database(database_url)
    ours, theirs = Inbox(database, 1), Inbox(database, 2)
    ours.accept(2**40, "waiting")
    assert not (await ours.try_take(7)).finished
    ours.finish(7)
    await ours.save()
    await ours.forget_old()
    assert ((await ours.try_take(7)).finished, (await theirs.try_take(7)).finished) == (True, False)
    await sql(database_url, "UPDATE updates SET received_at = received_at - 26 * 3600")
    await ours.forget_old()
    assert not (await ours.try_take(7)).finished
    assert [row[:2] async for row in ours.left_over()] == [(2**40, "waiting")]
    assert [row async for row in theirs.left_over()] == []
    await database.close()


async def test_a_claim_that_is_never_finished_passes_to_another_replica(database_url, timings):
    await migrate(database_url)
    timings.claim = 3600
    database = Database(database_url, timings=timings)
    assert (await Inbox(database, 1).try_take(7)).crashes == 0
    assert await (second := Inbox(database, 1)).try_take(7) is None
    await sql(database_url, "UPDATE updates SET claimed_until = claimed_until - 3600")
    assert (await second.try_take(7)).crashes == 1
    await database.close()


async def test_renewing_claims_waits_for_no_locked_row(postgres):
    await migrate(url := postgres.create_database().replace("postgres:", "postgresql:"))
    inbox = Inbox(database := Database(url), 1)
    await asyncio.gather(inbox.try_take(7), inbox.try_take(8))
    await sql(url, "UPDATE updates SET claimed_until = 1")
    async with database.transaction() as db:
        await db.execute(text("SELECT * FROM updates WHERE update_id = 7 FOR UPDATE"))
        await inbox.keep_claims()
    assert await sql(url, "SELECT update_id FROM updates WHERE claimed_until > 1") == [(8,)]
    await database.close()


async def test_a_damaged_page_is_named_and_updates_wait_for_the_restore(
    start, spawn, telegram, tmp_path, quick, logs
):
    async def handler(message, db):
        await db.execute(text("INSERT INTO test_notes VALUES ('new')"))
        return message.answer("stored")

    url, path = f"sqlite:///{tmp_path}/bot.db", tmp_path / "bot.db"
    await migrate(url)
    find_page = "SELECT rootpage FROM sqlite_master WHERE name = 'test_notes'"
    ((page,),) = await sql(url, "CREATE TABLE test_notes (words TEXT)", find_page)
    sound = path.read_bytes()
    path.write_bytes(sound[: (page - 1) * 4096] + b"\xff" * 4096 + sound[page * 4096 :])
    world = await start(router_for(handler), port=str(port := free_port()))
    await health_becomes(port, 503, "database damaged")
    telegram.push(text_update(1, "/test"))
    await world.until(lambda: "will run again; database damaged" in logs.text)
    assert (world.ended(), delivered(telegram)) == (0, [])
    check = spawn("check", DATABASE_URL=url)
    assert await check.exit_code() == 1 and "database damaged" in check.output
    await world.stop()
    with path.open("r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(sound[(page - 1) * 4096 :][:4096])
    world = await start(router_for(handler))
    await world.until(lambda: delivered(telegram) == ["stored"])
