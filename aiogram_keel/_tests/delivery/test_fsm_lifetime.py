"""How long a dialog lasts, and where it goes on: in memory, in a database and on Redis."""

import asyncio

import pytest
from aiogram.fsm.storage.base import DefaultKeyBuilder, StorageKey
from aiogram.fsm.storage.redis import RedisStorage
from redis.asyncio import Redis

from aiogram_keel.testing import BOT
from tests.helpers import router_for, rows, text_update
from tests.servers import free_port

OPEN, NONE = ("Form:age", {"name": "Bob"}), (None, {})


@pytest.fixture(params=["sqlite", "postgres", "redis", "memory"])
def kept_in(request):
    if request.param == "postgres":
        return {"database_url": request.getfixturevalue("postgres").create_database()}
    if request.param == "memory":  # as while Redis is away
        return {"redis_url": f"redis://127.0.0.1:{free_port()}"}
    return {"redis_url": request.getfixturevalue("redis").url} if request.param == "redis" else {}


async def begin(dialog):
    await dialog.set_data(OPEN[1])
    await dialog.set_state(OPEN[0])
    return dialog


async def read(dialog):
    return await dialog.get_state(), await dialog.get_data()


async def test_without_the_setting_nothing_is_forgotten(start, kept_in):
    world = await start(**kept_in)
    dialog = await begin(world.bob.fsm())
    world.clock.advance(days=4000)
    await world.dp.storage.forget_old()
    assert await read(dialog) == OPEN


@pytest.mark.parametrize("is_swept", [False, True])
@pytest.mark.parametrize("state", ["Form:next", None])
async def test_state_and_data_are_forgotten_together(start, kept_in, is_swept, state):
    async def wait(days):
        world.clock.advance(days=days)
        if is_swept:
            await world.dp.storage.forget_old()

    world = await start(fsm_days="10", **kept_in)
    dialog = await begin(world.bob.fsm())
    await wait(9)
    await dialog.set_state(state)
    await wait(9)
    assert await read(dialog) == (state, OPEN[1])
    await wait(2)
    assert await read(dialog) == NONE
    await dialog.set_state("Form:anew")
    assert await read(dialog) == ("Form:anew", {})


@pytest.mark.parametrize(("days", "found"), [({}, OPEN), ({"fsm_days": "7"}, NONE)])
async def test_what_a_release_has_stored_follows_the_setting(start, redis, days, found):
    """Its data has a day left, and its state six."""
    world = await start(**days)
    now, key = world.clock.now().timestamp(), "777:777:default"
    async with Redis.from_url(redis.url) as client:
        for part, text, left in (("state", OPEN[0], 6), ("data", '{"name": "Bob"}', 1)):
            await client.set(f"bot42:fsm:{key}:{part}", text, ex=left * 86400)
            values = f"'fsm:42:{key}:{part}', '{text}', {now + left * 86400}"
            await rows(world, f"INSERT INTO fsm VALUES ({values})".replace(":", r"\:"))
        on_redis = await start(redis_url=redis.url, wait=False, **days)
        async with asyncio.timeout(60):
            while -1 not in {
                await client.ttl(f"bot42:fsm:{key}:{part}") for part in ("state", "data")
            }:
                await asyncio.sleep(0.02)
    for each in (world, on_redis):
        each.clock.advance(days=5)
        assert await read(each.bob.fsm()) == OPEN
        each.clock.advance(days=2)
        assert await read(each.bob.fsm()) == found


@pytest.mark.parametrize("options", [{}, {"with_destiny": True}, {"with_bot_id": True}])
async def test_aiograms_dialogs_go_on_and_end(start, redis, options):
    old = RedisStorage.from_url(redis.url, key_builder=DefaultKeyBuilder(**options))
    key = StorageKey(BOT["id"], 777, 777)
    await old.set_state(key, OPEN[0])
    await old.set_data(key, OPEN[1])
    world = await start(redis_url=redis.url)
    assert await read(world.bob.fsm()) == OPEN
    await world.bob.fsm().clear()
    await world.restart()
    assert (await read(world.bob.fsm()), await old.get_state(key)) == (NONE, OPEN[0])
    await old.close()


@pytest.mark.parametrize("notices", ["to from", "from to", "to", "from"])
async def test_a_dialog_follows_its_group_to_the_supergroup(start, kept_in, notices):
    async def handler(message, state):
        seen.append(await read(state))
        await begin(state)

    def in_chat(chat_id, kind, **fields):
        message = text_update(777, "/test")["message"] | {"chat": {"id": chat_id, "type": kind}}
        return {"message": message | ({"text": None, **fields} if fields else {})}

    seen, world = [], await start(router_for(handler), **kept_in)
    told = {
        "to": in_chat(-5, "group", migrate_to_chat_id=-1005),
        "from": in_chat(-1005, "supergroup", migrate_from_chat_id=-5),
    }
    backlog = [in_chat(-5, "group"), *map(told.get, notices.split())]
    if notices == "to":
        await world.deliver(*backlog)
    await world.deliver(*backlog * (notices != "to"), in_chat(-1005, "supergroup"))
    assert seen == [NONE, OPEN]
