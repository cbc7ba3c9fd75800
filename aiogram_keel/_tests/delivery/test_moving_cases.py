"""What the owner of a plain aiogram bot meets after docs/moving.md: dialogs, names and hosts."""

import asyncio
import json

import pytest
from aiogram.fsm.state import State, StatesGroup
from aiogram.fsm.storage.base import DefaultKeyBuilder, StorageKey
from aiogram.fsm.storage.redis import RedisStorage
from aiogram.fsm.strategy import FSMStrategy, apply_strategy
from redis.asyncio import Redis

from aiogram_keel._storage.migrations import migrate
from aiogram_keel._tests.delivery.test_fsm_lifetime import NONE, OPEN, begin, read
from aiogram_keel._tests.delivery.test_webhook import post
from aiogram_keel.testing import BOT, Refusal
from tests.helpers import echo, kept, router_for, sql, text_update
from tests.servers import free_port

BOB = StorageKey(BOT["id"], 777, 777)


def in_chat(chat_id, text="/test", **fields):
    chat = {"id": chat_id, "type": "supergroup" if chat_id < -1000 else "group"}
    message = text_update(777, text)["message"] | {"chat": chat}
    return {"message": message | ({"text": None, **fields} if fields else {})}


NOTICES = in_chat(-5, migrate_to_chat_id=-1005), in_chat(-1005, migrate_from_chat_id=-5)


async def store_as_aiogram(redis, key=BOB, dialog=OPEN, **options):
    old = RedisStorage.from_url(redis.url, key_builder=DefaultKeyBuilder(**options))
    await old.set_state(key, dialog[0])
    await old.set_data(key, dialog[1])
    await old.close()


def changed(create, change):
    def wire(services):
        change(dp := create(services))
        return dp

    return wire


async def stored(world, key):
    return await world.dp.storage.get_state(key), await world.dp.storage.get_data(key)


@pytest.mark.parametrize("options", [{}, {"with_bot_id": True, "with_destiny": True}])
async def test_each_strategys_keys_are_copied(start, redis, options):
    places = (apply_strategy(each, -1005, 777, 9) for each in FSMStrategy)
    keys = [StorageKey(BOT["id"], *place) for place in places]
    for key in keys:
        await store_as_aiogram(redis, key, **options)
    world = await start(redis_url=redis.url)
    assert [await stored(world, key) for key in keys] == [OPEN] * len(keys)


@pytest.mark.parametrize("destiny", ["aiogd:stack:", "aiogd:context:Ab1", "scenes_history"])
async def test_the_keys_of_libraries_are_copied(start, redis, destiny):
    key = StorageKey(BOT["id"], 777, 777, destiny=destiny)
    await store_as_aiogram(redis, key, with_destiny=True)
    assert await stored(await start(redis_url=redis.url), key) == OPEN


async def test_a_command_before_the_first_start_does_not_use_up_the_copy(
    start, spawn, redis, tmp_path
):
    await migrate(url := f"sqlite:///{tmp_path}/bot.db")
    command = spawn("failed", REDIS_URL=redis.url, DATABASE_URL=url)
    assert await command.exit_code() == 0, command.output
    await store_as_aiogram(redis)
    assert await read((await start(redis_url=redis.url)).bob.fsm()) == OPEN


async def test_a_start_that_fails_does_not_use_up_the_copy(start, spawn, redis, telegram):
    telegram.fail("getMe", Refusal(400, "Logged out"), times=1)
    assert await spawn(REDIS_URL=redis.url).exit_code() == 1
    await store_as_aiogram(redis)
    assert await read((await start(redis_url=redis.url)).bob.fsm()) == OPEN


async def test_a_redis_that_is_slow_at_the_first_start(start, redis):
    await store_as_aiogram(redis)
    async with Redis.from_url(redis.url) as client:
        await client.client_pause(6000)
    world = await start(redis_url=redis.url)
    async with asyncio.timeout(60):
        while (found := await read(world.bob.fsm())) == (None, {}):  # until Redis is back
            await asyncio.sleep(0.05)
    assert await read(world.bob.fsm()) == OPEN, found


async def test_fsm_days_set_later_counts_from_the_last_change(start, redis):
    world = await start(redis_url=redis.url)
    await begin(world.bob.fsm())
    await world.stop()
    world = await start(redis_url=redis.url, fsm_days="0.5")
    world.clock.advance(hours=11)
    assert await read(world.bob.fsm()) == OPEN
    world.clock.advance(hours=2)
    assert await read(world.bob.fsm()) == NONE


class Menu(StatesGroup):
    main = State()


class Inner(StatesGroup):
    main = State()


@pytest.mark.parametrize("strategy", list(FSMStrategy))
async def test_an_upgrade_under_each_strategy(start, create, strategy):
    async def handler(message, state):
        seen.append(await read(state))
        await begin(state)

    seen, wire = [], changed(create, lambda dp: setattr(dp.fsm, "strategy", strategy))
    world = await start(router_for(handler), create=wire)
    for update in (in_chat(-5), *NOTICES, in_chat(-1005)):
        await world.deliver(update)
    assert seen == [NONE, OPEN]


@pytest.mark.parametrize("seconds", [0, 0.3, 1.5])
@pytest.mark.slow
async def test_an_upgrade_in_a_backlog(start, mode, seconds):
    """Three answers in the group, the upgrade and a fourth wait while the bot is down."""

    async def handler(message, state):
        steps = [*await state.get_value("steps", []), message.text[6:]]
        await state.update_data(steps=steps)
        await asyncio.sleep(seconds)

    world = await start(router_for(handler), mode=mode)
    await world.deliver(in_chat(-5, "/test 0"))
    answers = [in_chat(-5, f"/test {n}") for n in (1, 2, 3)]
    await world.deliver(*answers, *NOTICES, in_chat(-1005, "/test 4"))
    assert (await stored(world, StorageKey(42, -1005, 777)))[1] == {"steps": [*"01234"]}


async def test_an_upgrade_leaves_a_group_with_a_longer_id_alone(start, redis):
    world, key = await start(redis_url=redis.url), StorageKey(42, -55, 777)
    await world.dp.storage.set_state(key, "A:b")
    await world.deliver(*NOTICES)
    assert await stored(world, key) == ("A:b", {})


@pytest.mark.parametrize("name", ["db", "session", "tr", "limiter"])
async def test_workflow_data_of_ones_own(start, create, name, logs):
    await start(create=changed(create, lambda dp: dp.workflow_data.update({name: object()})))
    assert f'dp["{name}"] has a name that the bot uses' in logs.text


async def test_an_oversize_update_twice_and_then_the_next(start, database_url):
    world = await start(echo(), mode="webhook", database_url=database_url)
    big = json.dumps({"update_id": 5, **text_update(777, "\0я😀" * 300_000)}, ensure_ascii=False)
    assert [(await post(world, big.encode()))[0] for _ in range(2)] == [200, 200]
    assert len(await kept(world)) == 1
    assert (await world.bob.send("/test")).text == "echo"


async def test_an_oversize_update_in_chunks(start):
    async def chunks():
        yield b'{"update_id":5,\n"message":{"text":"'
        for _ in range(40):
            yield b"a" * 2**16
        yield b'"}}'

    assert (await post(await start(mode="webhook"), chunks()))[0] == 200


@pytest.mark.parametrize(
    ("refusal", "words"),
    [
        (Refusal(400, "Logged out"), "has logged out"),
        (Refusal(401, "Unauthorized: invalid api-id/api-hash"), "--api-id"),
    ],
)
async def test_a_server_that_refuses_a_running_bot(spawn, telegram, refusal, words):
    bot = spawn()
    await bot.says()
    for method in ("getMe", "getUpdates"):
        telegram.fail(method, refusal, times=1000)
    telegram.push(text_update(1, "hi"))
    await bot.says(words)
    await bot.stop()
    assert "BOT_TOKEN" not in bot.output


async def test_a_role_without_the_sequences_fails_check(spawn, postgres):
    url, role = postgres.create_database().replace("postgres:", "postgresql:"), f"r{free_port()}"
    await migrate(url)
    await sql(
        url, f"CREATE ROLE {role} LOGIN", f"GRANT ALL ON ALL TABLES IN SCHEMA public TO {role}"
    )
    url = url.replace("//bot:", f"//{role}:")
    with pytest.raises(Exception, match="permission denied for sequence"):
        await sql(url, "INSERT INTO bot_failures (bot_id) VALUES (1)")
    check = spawn("check", DATABASE_URL=url)
    assert await check.exit_code() == 1, check.output


async def test_a_full_redis_fails_check(spawn, redis):
    async with Redis.from_url(redis.url) as client:
        await client.config_set("maxmemory", 1)
    check = spawn("check", REDIS_URL=redis.url)
    assert await check.exit_code() == 1, check.output
