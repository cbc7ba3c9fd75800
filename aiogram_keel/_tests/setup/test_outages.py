"""Troubles as PostgreSQL, Redis and Telegram really have them."""

import asyncio
import json
import socket
import subprocess
import sys
import types
from importlib.metadata import packages_distributions

import pytest
from redis.asyncio import Redis
from sqlalchemy import text

from aiogram_keel import SetupError
from aiogram_keel._settings.envfile import read_values
from aiogram_keel._storage import migrations
from aiogram_keel._storage.queues.functions import DEPENDENCIES, find_job
from aiogram_keel._storage.sql.postgres_url import connect_arguments
from aiogram_keel._tests.delivery import bank
from tests.helpers import delivered, health_becomes, kept, router_for, sql
from tests.servers import ROOT, free_port, until, wait_for_port

OTHERS = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{}'"


@pytest.fixture
def url(postgres):
    return postgres.create_database().replace("postgres:", "postgresql:")


def name_in(url):
    return url.partition("?")[0].rpartition("/")[2]


async def as_admin(url, *statements):
    """From another database, and outside a transaction."""
    import asyncpg

    connection = await asyncpg.connect(url.replace(f"/{name_in(url)}?", "/postgres?"))
    for statement in statements:
        await connection.execute(statement.format(name_in(url)))
    await connection.close()


@pytest.mark.parametrize(
    ("trouble", "cure"),
    [
        ("ALTER DATABASE {} ALLOW_CONNECTIONS false", "ALTER DATABASE {} ALLOW_CONNECTIONS true"),
        ("ALTER DATABASE {} SET default_transaction_read_only = on", "ALTER DATABASE {} RESET ALL"),
    ],
)
async def test_a_spell_on_postgres_is_waited_out(
    start, telegram, url, mode, quick, logs, trouble, cure
):
    world = await start(bank.router, database_url=url, mode=mode)
    await as_admin(url, trouble, OTHERS)
    telegram.push(world.bob.message("/add returned"))
    await until(lambda: logs.text.count("database away") > 8)
    await as_admin(url, cure)
    await world.until(lambda: delivered(telegram) and not telegram.queue)
    assert (len(delivered(telegram)), await kept(world)) == (1, [])
    assert await sql(url, "SELECT amount FROM test_balances") == [(1,)]


@pytest.mark.parametrize("form", ["in the address", "in the query"])
async def test_a_silent_host_hides_no_other(postgres, url, form):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        ports = silent.getsockname()[1], postgres.port
        hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
        query = "host=127.0.0.1,127.0.0.1&port={},{}".format(*ports)
        forms = {
            "in the address": f"{hosts}/{name_in(url)}",
            "in the query": f"/{name_in(url)}?{query}",
        }
        assert await sql(f"postgresql://bot@{forms[form]}", "SELECT 1") == [(1,)]


async def test_hostaddr_is_where_it_connects(url):
    named = url.replace("127.0.0.1", "db.invalid") + "&hostaddr=127.0.0.1"
    assert await sql(named, "SELECT 1") == [(1,)]
    with pytest.raises(SetupError, match="hostaddr"):
        connect_arguments(named.replace("disable", "verify-full"))


def test_a_schema_in_the_url_is_not_dropped_in_silence(logs):
    connect_arguments("postgresql://h/d?schema=public")
    assert not logs.text
    connect_arguments("postgresql://h/d?schema=shop")
    assert "schema=, which is ignored" in logs.text


async def test_first_starts_under_repeatable_read(url):
    await as_admin(url, "ALTER DATABASE {} SET default_transaction_isolation = 'repeatable read'")
    await asyncio.gather(*(asyncio.to_thread(run_migrate, url) for _ in range(3)))
    assert await migrations.run_on_schema(url, migrations.is_current)


def run_migrate(url):
    code = f"import config, asyncio; from {migrations.__name__} import migrate; "
    subprocess.run(
        [sys.executable, "-c", f"{code}asyncio.run(migrate({url!r}))"], cwd=ROOT, check=True
    )


async def test_a_migration_can_leave_its_transaction(database_url, tmp_path, monkeypatch):
    is_sqlite = database_url.startswith("sqlite")
    alone = "VACUUM" if is_sqlite else "CREATE INDEX CONCURRENTLY test_index ON test_notes (id)"
    (tmp_path / "a1_alone.py").write_text(
        "from alembic import op\n"
        "revision, down_revision = 'a1', '13cd7c78f292'\n"
        "def upgrade():\n"
        "    op.execute('CREATE TABLE test_notes (id INT)')\n"
        "    with op.get_context().autocommit_block():\n"
        f"        op.execute({alone!r})\n"
        "    op.execute('INSERT INTO test_notes VALUES (1)')\n"
    )
    folders = [*migrations.version_folders(), tmp_path]
    monkeypatch.setattr(migrations, "version_folders", lambda: folders)
    await asyncio.gather(*(migrations.migrate(database_url) for _ in range(2 - is_sqlite)))
    assert await sql(database_url, "SELECT id FROM test_notes") == [(1,)]
    assert await migrations.run_on_schema(database_url, migrations.is_current)


async def test_check_names_a_public_role_and_a_cure_that_works(spawn, url):
    async def check():
        process = spawn("check", DATABASE_URL=url)
        assert await process.exit_code() == 0
        return process.output.partition("Run: ")[2].partition("\n")[0]

    await migrations.migrate(url)
    await sql(url, "CREATE ROLE anon", "GRANT ALL ON ALL TABLES IN SCHEMA public TO anon")
    cure = await check()
    assert "bot_jobs" in cure and cure.endswith("FROM anon")
    await sql(url, cure)
    assert not await check()


async def job():
    pass


@pytest.mark.parametrize(
    "name",
    [
        *("os:system", "os.system", "asyncio:create_subprocess_shell", "builtins:exec", "this:s"),
        *("anyio:run_process", "aiogram_keel._storage.migrations:migrate"),
        *(f"{__name__}:asyncio.create_subprocess_shell", f"{__name__}:run_migrate"),
    ],
)
def test_no_stored_name_finds_a_function_that_is_not_the_owners(name, capsys):
    assert (find_job(name), capsys.readouterr().out) == (None, "")
    assert find_job(f"{__name__}:job") is job


def test_an_owners_package_may_be_installed_anywhere(monkeypatch):
    exec("async def remind(): pass", vars(module := types.ModuleType("their_shop")))
    monkeypatch.setitem(sys.modules, "their_shop", module)
    assert find_job("their_shop:remind") is module.remind


def test_every_locked_dependency_is_listed():
    lock = "\n" + (ROOT / "aiogram_keel" / "pyproject.toml").read_text("utf-8").lower()
    named = {
        package
        for package, names in packages_distributions().items()
        if any(f'"{name.lower().replace("_", "-")}>=' in lock for name in names)
    }
    assert "aiogram" in named and named - DEPENDENCIES <= {"py", "__pycache__"}


async def test_such_a_row_is_kept_and_not_run(start, tmp_path, logs):
    world, mark = await start(), tmp_path / "ran"
    row = {"arguments": json.dumps({"command": f"touch {mark}"})}
    async with world.services.database.transaction() as db:
        values = "VALUES (42, 'a', 'os:system', :arguments, 0)"
        await db.execute(
            text(f"INSERT INTO bot_jobs (bot_id, key, name, arguments, due_at) {values}"), row
        )
    await until(lambda: "os:system is kept, but not run" in logs.text)
    assert not mark.exists()


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("trouble", ["full", "demoted"])
async def test_no_dialog_goes_back_while_redis_refuses(
    start, telegram, redis, logs, trouble, restarts
):
    async def count(message, state):
        await state.update_data(n=(n := await state.get_value("n", 0) + 1))
        return message.answer(str(n))

    port = free_port()
    world = await start(router_for(count), redis_url=redis.url, port=str(port), stop_timeout="0")
    await world.bob.send("/test")
    async with Redis.from_url(redis.url) as client:
        is_full = trouble == "full"
        await (
            client.config_set("maxmemory", 1)
            if is_full
            else client.replicaof("127.0.0.1", free_port())
        )
        for _ in range(2):
            telegram.push(world.bob.message("/test"))
        await health_becomes(port, 503, "Redis refuses")
        await world.alisa.send("/start")  # she has no dialog, so she is served
        assert ("maxmemory" if is_full else "read only replica") in logs.text
        if restarts:
            await world.stop()
        await (client.config_set("maxmemory", 0) if is_full else client.replicaof("NO", "ONE"))
    if restarts:
        await world.start()
    await world.bob.send("/test")
    assert [each for each in delivered(telegram) if each.isdigit()] == ["1", "2", "3", "4"]
    await health_becomes(port, 200)


async def test_a_redis_cluster_is_refused(spawn, tmp_path, redis):
    port, bus = free_port(), free_port()
    options = f"--bind 127.0.0.1 --port {port} --cluster-enabled yes --cluster-port {bus}".split()
    with subprocess.Popen(
        ["redis-server", *options], cwd=tmp_path, stdout=subprocess.DEVNULL
    ) as server:
        try:
            wait_for_port(port)
            for words in ([], ["check"]):
                process = spawn(*words, REDIS_URL=f"redis://127.0.0.1:{port}")
                assert await process.exit_code() == 1 and "not a cluster" in process.output
        finally:
            server.kill()


async def test_check_warns_of_a_redis_that_evicts(spawn, redis):
    async with Redis.from_url(redis.url) as client:
        await client.config_set("maxmemory", "100mb", "maxmemory-policy", "allkeys-lru")
    await spawn("check", REDIS_URL=redis.url).says("noeviction")


async def test_a_deaf_webhook_is_told_of_and_stays_healthy(start, telegram, timings, logs, quick):
    timings.token_check_seconds, port = 0.05, free_port()
    world = await start(mode="webhook", alerts="true", port=str(port))
    await world.admin.send("/start")
    await asyncio.sleep(1)  # Telegram dates an error in whole seconds
    telegram.queue.backends.append(f"http://127.0.0.1:{free_port()}/hook")
    telegram.push(world.bob.message("/start"))
    await world.admin.wait_for("cannot deliver")
    assert logs.text.count("Telegram cannot deliver") == 1
    read = world.services.metrics.registry.get_sample_value
    assert read("bot_webhook_pending_updates") == 1
    assert read("bot_webhook_last_error_timestamp_seconds") > 0
    await health_becomes(port, 200)
    telegram.queue.backends.clear()
    await until(lambda: "delivers to the webhook again" in logs.text)
    assert sum("cannot deliver" in each for each in delivered(telegram)) == 1


def test_what_compose_has_parsed_is_not_parsed_again(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    values = {"WEBHOOK_SECRET": "a #b", "PROXY_URL": "x${HOME}y"}
    for name, value in (values | {"SETTINGS_ARE_PARSED": "true"}).items():
        monkeypatch.setenv(name, value)
    assert read_values([*values, "BOB_ID"], None) == values


async def test_a_pause_for_a_failover_takes_no_dialog_back(start, telegram, redis, logs):
    async def count(message, state):
        await state.update_data(n=(n := await state.get_value("n", 0) + 1))
        return message.answer(str(n))

    world = await start(router_for(count), redis_url=redis.url)
    await world.bob.send("/test")
    async with Redis.from_url(redis.url) as client:
        await client.client_pause(60_000, all=False)
        telegram.push(world.bob.message("/test"))
        await until(lambda: "Redis refuses" in logs.text)
        await client.client_unpause()
    await world.bob.send("/test")
    assert delivered(telegram) == ["1", "2", "3"]
