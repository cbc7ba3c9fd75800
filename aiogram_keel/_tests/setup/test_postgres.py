"""PostgreSQL as hosts really offer it: behind a pooler, and with URLs meant for other drivers."""

import asyncio
import gc
import itertools
import ssl
from contextlib import suppress

import pytest
from sqlalchemy import text

from aiogram_keel import Database, DatabaseAway, SetupError
from aiogram_keel._settings.values import parse_database_url
from aiogram_keel._storage import migrations
from aiogram_keel._storage.migrations import migrate, run_on_schema
from aiogram_keel._storage.outages import is_outage
from aiogram_keel._storage.sql.postgres_url import connect_arguments
from aiogram_keel._tests.delivery import bank
from tests.helpers import delivered, env_for, router_for, sql, text_update
from tests.servers import PgBouncer, until


@pytest.fixture
def pooled(postgres):
    if not PgBouncer.program:
        pytest.skip("needs PgBouncer: apt-get install pgbouncer")
    poolers = []

    def pooled(**options):
        poolers.append(PgBouncer(postgres, **options))
        url = postgres.create_database().replace("postgres:", "postgresql:")
        return url.replace(str(postgres.port), str(poolers[-1].port))

    yield pooled
    for pooler in poolers:
        pooler.stop()


async def test_two_processes_work_through_pgbouncer(spawn, telegram, pooled, mode):
    url = pooled()
    bots = [spawn(DATABASE_URL=url, routers=bank.BANK, **env_for(mode)) for _ in range(2)]
    for bot in bots:
        await bot.says()
    for user in range(1, 101):
        telegram.push(text_update(user, "/add returned"))
    await until(lambda: len(delivered(telegram)) >= 100)
    assert [await bot.stop() for bot in bots] == [0, 0]
    assert await sql(url, "SELECT count(*), sum(amount) FROM test_balances") == [(100, 100)]
    output = "".join(bot.output for bot in bots)
    assert (
        len(delivered(telegram)) == 100 and "Traceback" not in output and "Conflict" not in output
    )
    assert output.count("Migrated") == 1 and output.count("stands by") == (mode == "polling")


async def test_a_full_pooler_is_an_outage(pooled):
    database = Database(pooled(clients=1))
    async with database.reading() as first:
        await first.execute(text("SELECT 1"))
        with pytest.raises(DatabaseAway, match="no more connections") as error:
            await database.transaction().session.scalar(text("SELECT 1"))
    await database.close()
    assert not error.value.may_be_the_query
    supabase = type("Error", (Exception,), {"sqlstate": "XX000"})
    assert is_outage(supabase("MaxClientsInSessionMode: max clients reached"))
    assert not is_outage(supabase("cache lookup failed"))


async def test_urls_as_providers_and_other_drivers_print_them(postgres):
    url = postgres.create_database().replace("postgres:", "postgresql:")
    name = url.partition("?")[0].rpartition("/")[2]
    await migrate(url)
    for printed in (
        f"{url}&channel_binding=require&connect_timeout=10&pgbouncer=true&connection_limit=1",
        f"{url}&keepalives=1&keepalives_idle=30&gssencmode=disable&ApplicationName=bot",
        f"jdbc:{url}&prepareThreshold=0&pool_max_conns=4&application_name=bot",
        url.replace("postgresql:", "postgresql+asyncpg:").replace("sslmode", "ssl"),
        f"postgresql://bot@/{name}?host={postgres.folder}&port={postgres.port}",
        f"postgresql:///{name}?host={postgres.folder}&port={postgres.port}&user=bot",
    ):
        assert await run_on_schema(parse_database_url(printed), migrations.is_current)


@pytest.mark.parametrize(
    "option",
    ["sslmode=require", "ssl=require", "ssl=true", "sslrootcert=system", "sslmode=disable&ssl=1"],
)
async def test_no_way_of_asking_for_tls_connects_without_it(postgres, option):
    url = f"postgresql://bot@127.0.0.1:{postgres.port}/postgres?{option}"
    with pytest.raises(SetupError, match="rejected SSL"):  # this server has none
        await run_on_schema(url, migrations.is_current)


def test_no_security_option_is_weakened_in_silence(logs):
    context = connect_arguments("postgresql://h/d?sslmode=require&sslrootcert=system")["ssl"]
    assert (context.verify_mode, context.check_hostname) == (ssl.CERT_REQUIRED, True)
    for option in ("gssencmode=require", "sslfactory=Custom", "sslmode=maybe", "require_auth=x"):
        with pytest.raises(SetupError, match=option.partition("=")[0]):
            connect_arguments(f"postgresql://h/d?{option}")
    assert "require" in connect_arguments("postgresql://h/e?channel_binding=require")["dsn"]
    assert "asks for channel_binding" in logs.text


async def test_an_outage_that_a_handler_swallows_is_still_waited_out(start, postgres, quick):
    async def handler(message, session):
        await session.execute(bank.ADD, {"user": 1})
        with suppress(Exception):
            if next(runs) == 0:
                await session.execute(text("SELECT pg_terminate_backend(pg_backend_pid())"))
        return message.answer("stored")

    runs, url = itertools.count(), postgres.create_database()
    world = await start(bank.router, router_for(handler), database_url=url)
    assert (await world.bob.send("/test")).texts == ["stored"]
    assert await sql(url, "SELECT amount FROM test_balances") == [(1,)]


@pytest.mark.parametrize("writes", [False, True])
async def test_a_query_that_a_stop_cancels_at_any_moment_logs_nothing(database_url, logs, writes):
    async def ask():
        opened = database.transaction if writes else database.reading
        async with opened(urgent=True) as db:
            await db.execute(text("SELECT 1"))

    database = Database(database_url)
    for steps in range(1, 120):
        await ask()
        task = asyncio.create_task(ask())
        for _ in range(steps):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])
    await ask()
    await database.close()
    gc.collect()
    assert logs.text == ""
