"""Several webhook bots on one PostgreSQL and one Redis."""

import asyncio

import pytest
from aiogram import Router
from aiogram.filters import Command

from aiogram_keel import Database, SetupError
from aiogram_keel._playground.conversation._world import create_tables
from aiogram_keel._storage.migrations import migrate
from aiogram_keel._tests.delivery.bank import BANK, BRISK
from examples import broadcast
from tests.helpers import delivered, echo, health_becomes, http, sql, text_update, tr
from tests.servers import free_port, until

PUBLIC_URL = "http://127.0.0.1/hook"


def dialog():
    async def remember(message, command, state):
        await state.set_state("remembering")
        await state.update_data(word=command.args)

    async def recall(message, state, raw_state):
        await message.answer(f"{raw_state} {await state.get_value('word')}")

    router = Router()
    router.message.register(remember, Command("remember"))
    router.message.register(recall, Command("recall"))
    return router


@pytest.fixture
async def pair(start, telegram, postgres, redis, quick):
    """Two replicas in this process. Telegram's deliveries alternate between them."""
    shared = {"database_url": postgres.create_database(), "redis_url": redis.url}
    shared |= {"webhook_url": PUBLIC_URL, "rate_limit": "6/minute"}
    worlds = [await start(echo(), dialog(), mode="webhook", **shared) for _ in range(2)]
    telegram.queue.backends.extend(f"http://127.0.0.1:{w.settings.port}/hook" for w in worlds)
    return worlds


async def say(telegram, chat, *texts):
    before = len(delivered(telegram))
    for text in texts:
        telegram.push(text_update(chat, text))
    await until(lambda: not telegram.queue)
    return delivered(telegram)[before:]


async def test_limits_and_fsm_state_are_shared(pair, telegram):
    assert await say(telegram, 1, *["/test"] * 10) == ["echo"] * 6 + [tr("slow-down")]
    assert await say(telegram, 2, "/remember owl", "/recall") == ["remembering owl"]
    assert [world.ended() for world in pair] == [6, 6]


async def test_an_update_that_reaches_both_at_once_runs_once(pair, telegram):
    telegram.chats[1] = {"id": 1, "type": "private"}
    telegram.latency = lambda call: 0.2
    options = {
        "json": {**text_update(1, "/test"), "update_id": 1},
        "headers": {"X-Telegram-Bot-Api-Secret-Token": pair[0].settings.secret_token},
    }
    results = await asyncio.gather(
        *(http("POST", url, **options) for url in telegram.queue.backends)
    )
    assert ([status for status, _ in results], delivered(telegram)) == ([200, 200], ["echo"])


@pytest.mark.needs("admin")
async def test_a_ban_reaches_both(pair, telegram):
    await say(telegram, 900, "/ban 1")
    await until(lambda: all(1 in world.services.bans.ids for world in pair))
    assert await say(telegram, 1, "/test", "/test") == []


async def test_without_redis_limits_are_local_and_then_shared_again(pair, telegram, redis):
    redis.stop()
    assert (await say(telegram, 1, *["/test"] * 20)).count("echo") == 12
    redis.start()
    async with asyncio.timeout(60):
        chat = 1
        while any(world.services.limiter.link.failed_at for world in pair):
            await say(telegram, chat := chat + 1, "/test")
    assert (await say(telegram, 100_000, *["/test"] * 20)).count("echo") == 6


@pytest.mark.parametrize("option", ["colour=red", "socket_timeout=soon"])
async def test_a_bad_redis_option_is_a_bad_setting(start, option):
    with pytest.raises(SetupError, match=r"^REDIS_URL has a bad option"):
        await start(redis_url=f"redis://127.0.0.1:{free_port()}/0?{option}")


async def test_nothing_is_confirmed_while_postgres_is_away(
    start, telegram, postgres, mode, quick, logs
):
    port = free_port()
    world = await start(echo(), mode=mode, port=str(port), database_url=postgres.create_database())
    await world.alisa.send("/test before")
    await asyncio.to_thread(postgres.stop)
    try:
        telegram.push(world.alisa.message("/test during"))
        await health_becomes(port, 503, "database away")
        await until(lambda: logs.text.count("database away") > 5)
        assert len(telegram.queue) == 1  # though polling may have answered it already
    finally:
        await asyncio.to_thread(postgres.start)
    await health_becomes(port, 200)
    await until(lambda: not telegram.queue and world.ended() == 2)
    assert delivered(telegram) == ["before", "during"]
    assert "Traceback" not in logs.text


async def test_three_start_together_and_one_is_killed_in_mid_stream(
    spawn, telegram, postgres, redis
):
    url, ports = postgres.create_database(), [free_port() for _ in range(3)]
    env = {"DATABASE_URL": url, "REDIS_URL": redis.url, "WEBHOOK_URL": PUBLIC_URL}
    bots = [spawn(PORT=str(port), routers=BANK, times=BRISK, **env) for port in ports]
    for bot in bots:
        await bot.says()
    assert sum(bot.output.count("Migrated the database") for bot in bots) == 1

    telegram.queue.backends.extend(f"http://127.0.0.1:{port}/hook" for port in ports)
    telegram.queue.time_scale = 0.01
    for user in range(1, 601):
        telegram.push(text_update(user, "/add returned"))
    await until(lambda: len(telegram.queue) < 500)
    bots[0].kill()
    assert len(telegram.queue)
    await until(lambda: not telegram.queue)
    assert await sql(url, "SELECT count(*), sum(amount) FROM test_balances") == [(600, 600)]
    assert not [bot for bot in bots if "Traceback" in bot.output or "pg-password" in bot.output]


async def test_a_broadcast_goes_on_after_a_kill_and_does_not_double_on_two_replicas(
    spawn, telegram, postgres
):
    url = postgres.create_database()
    await migrate(url := url.replace("postgres:", "postgresql:"))
    database = Database(url)
    async with database.writers.begin() as connection:
        await connection.run_sync(create_tables, broadcast.Base.metadata)
    await database.close()
    await sql(url, "INSERT INTO users SELECT generate_series(1, 35), false")
    telegram.chats.update({user: {"id": user, "type": "private"} for user in range(1, 36)})
    telegram.latency = lambda call: 0.02 * (call.params.get("text") == "News")
    shared = {
        "DATABASE_URL": url,
        "ADMIN_IDS": "1",
        "routers": ["examples.broadcast"],
        "times": BRISK,
    }
    first = spawn(**shared)
    await first.says()
    await spawn(**shared).says()
    telegram.push(text_update(1, "/broadcast News"))

    def reached():
        calls = telegram.made("sendMessage")
        return [call.params["chat_id"] for call in calls if call.params["text"] == "News"]

    await until(lambda: len(reached()) >= 10)
    first.kill()
    assert len(set(reached())) == len(reached()) < 35
    await until(lambda: len(set(reached())) == 35)
    assert len(reached()) <= 35 + broadcast.AT_ONCE
