"""The flag `collect_album`, and what a pasted collector gets without it."""

import asyncio

import pytest
from aiogram import F, Router
from aiogram.dispatcher.event.bases import SkipHandler

from aiogram_keel import DatabaseAway
from aiogram_keel._tests.delivery import bank
from tests.helpers import delivered, env_for, introduce, kept, retry, rows, text_update, tr
from tests.servers import free_port, until

FLAG = {"collect_album": True}
router = Router()  # for a process of its own


@router.message(F.media_group_id, flags=FLAG)
async def count_and_die(message, album, session):
    await session.execute(bank.ADD, {"user": 1})
    if bank.first_time("album"):
        bank.die()
    return message.answer(f"album of {len(album)}")


def counting(*filters, before=None, **flags):
    router = Router()

    @router.message(F.photo, *filters, flags=FLAG | flags)
    async def count(message, album, session):
        if before:
            await before(session)
        await session.execute(bank.ADD, {"user": 1})
        await message.answer(" ".join(each.caption or "-" for each in album))

    return router


def items(world, *captions, album="1"):
    photo = world.bob._upload("photo", "photo", None)
    return [world.bob.message(each, media_group_id=album, **photo) for each in captions]


@pytest.mark.parametrize("at_once", ["true", "false"])
async def test_one_call_has_all_items_and_only_the_captioned_one_passes_the_middlewares(
    start, telegram, mode, at_once
):
    router, passed = counting(), []

    @router.message.outer_middleware()
    async def check_subscription(handler, message, data):
        passed.append(message.caption)
        await asyncio.sleep(0.1)
        return await handler(message, data)

    world = await start(bank.router, router, mode=mode, albums_at_once=at_once)
    await world.deliver(*items(world, "", "", "third", ""), world.bob.message("/say next"))
    assert (delivered(telegram), passed) == (["- - third -", "next"], ["third"])
    assert (await world.bob.send_photo("alone")).text == "alone"
    await world.restart()
    await world.bob.send("/say again")
    assert await rows(world, "SELECT amount FROM test_balances") == [(2,)]
    assert world.ended() == 1


async def test_two_albums_of_ten_keep_their_order(start, telegram, mode):
    world = await start(bank.router, counting(), mode=mode)
    await world.deliver(*items(world, *"0123456789"), *items(world, *"ab", album="2"))
    assert delivered(telegram) == ["0 1 2 3 4 5 6 7 8 9", "a b"]


async def test_a_handler_without_the_flag_gets_them_one_by_one(start, telegram, mode):
    single = Router()
    single.message.register(lambda message: message.answer(message.caption or "-"), F.photo)
    world = await start(bank.router, single, counting(), mode=mode)
    await world.deliver(*items(world, "", "b", ""), world.bob.message("/say next"))
    assert delivered(telegram) == ["b", "-", "-", "next"]


async def test_a_later_item_can_bring_the_whole_album_to_the_handler(start, telegram, mode):
    world = await start(bank.router, counting(F.caption == "b"), mode=mode)
    await world.deliver(*items(world, "a", "b", ""))
    assert delivered(telegram)[1:] == ["a b -"]  # the tutorial has answered the first


@pytest.mark.parametrize("flags", [{}, FLAG])
async def test_after_a_skip_it_is_still_called_once(start, telegram, mode, flags):
    async def skip(message):
        raise SkipHandler

    (first := Router()).message.register(skip, flags=flags)
    world = await start(bank.router, first, counting(), mode=mode)
    await world.deliver(*items(world, *"abc"))
    assert delivered(telegram) == ["a b c"]


@pytest.mark.parametrize("place", ["handler", "middleware"])
async def test_one_that_fails_is_kept_and_retried_whole(start, telegram, mode, place):
    async def fail(_session):
        if bugs and bugs[0] == place:
            raise ValueError(bugs.pop())

    async def middleware(handler, message, data):
        await fail(None)
        return await handler(message, data)

    bugs, router = [place], counting(before=fail)
    if place == "middleware":
        router.message.outer_middleware(middleware)
    world = await start(bank.router, router, mode=mode)
    await world.deliver(*items(world, *"abc"))
    assert [each.marked for each in await kept(world)] == [False] * 3
    await retry(world)
    assert (delivered(telegram), await kept(world)) == ([tr("apology"), "a b c"], [])


async def test_after_an_outage_it_runs_again_whole(start, telegram, mode, quick):
    async def fail(_session):
        if errors:
            raise errors.pop()

    errors = [DatabaseAway(ConnectionResetError())]
    world = await start(bank.router, counting(before=fail), mode=mode)
    await world.deliver(*items(world, *"abc"))
    assert (delivered(telegram), await kept(world)) == (["a b c"], [])


@pytest.mark.parametrize("commits", [False, True])
async def test_a_stop_in_the_handler_loses_no_item(start, telegram, mode, timings, commits):
    async def hang(session):
        if not held:
            if commits:
                await session.execute(bank.ADD, {"user": 1})
                await session.commit()
            held.append(session)
            await asyncio.Event().wait()

    held, timings.album_restart = [], 0.5
    world = await start(bank.router, counting(before=hang), mode=mode, stop_timeout="0")
    for item in items(world, *"abc"):
        telegram.push(item)
    await world.until(lambda: held)
    await world.restart()
    await world.until(lambda: delivered(telegram))
    if commits:
        await world.until(lambda: world.ended("interrupted"))
        assert [each.marked for each in await kept(world)] == [True] * 3
        await retry(world, force=True)
    await world.bob.send("/say next")
    assert delivered(telegram) == [tr("interrupted")] * commits + ["a b c", "next"]


async def test_a_stop_while_it_is_gathered_splits_nothing(start, telegram, mode, timings):
    timings.album_quiet = 60
    world = await start(bank.router, counting(), mode=mode)
    album = items(world, *"abcd")
    for item in album[:2]:
        telegram.push(item)
    await world.until(lambda: not telegram.queue)
    await world.stop()
    timings.album_quiet = 0.5
    for item in album[2:]:
        telegram.push(item)
    telegram.queue.webhook_set_at = 0
    await world.start()
    await world.until(lambda: world.ended() == 4)
    assert delivered(telegram) == ["a b c d"]


async def test_a_kill_in_the_handler_loses_no_item(spawn, telegram, mode):
    options = {"routers": [*bank.BANK, __name__], "times": bank.BRISK | {"album_restart": 1}}
    introduce(telegram, 5)
    for number in range(3):
        (update := text_update(5, "item", number + 1))["message"]["media_group_id"] = "1"
        telegram.push(update)
    env = env_for(mode)
    assert await spawn(**options, **env).exit_code() == -9
    await spawn(**options, **env).says()
    await until(lambda: delivered(telegram))
    telegram.push(text_update(5, "/say next", 9))
    await until(lambda: "next" in delivered(telegram))
    assert delivered(telegram) == ["album of 3", "next"]


async def test_replicas_that_each_get_some_items_call_it_once(start, telegram, database_url):
    ports = [free_port(), free_port()]
    telegram.queue.backends += [f"http://127.0.0.1:{port}/hook" for port in ports]
    shared = {"database_url": database_url, "webhook_url": "http://127.0.0.1/hook"}
    worlds = [
        await start(bank.router, counting(), mode="webhook", port=str(port), **shared)
        for port in ports
    ]
    for update in (*items(worlds[0], *"abcde"), worlds[0].bob.message("/say next")):
        telegram.push(update)
    await until(lambda: "next" in delivered(telegram))
    assert delivered(telegram) == ["a b c d e", "next"]


@pytest.mark.parametrize("at_once", [False, True])
async def test_a_pasted_collector_behind_a_slow_check_is_whole_or_is_named(
    start, telegram, logs, at_once
):
    router, albums = Router(), {}

    @router.message.middleware()
    async def check_subscription(handler, message, data):
        await data["bot"].get_chat(message.chat.id)
        return await handler(message, data)

    @router.message.middleware()
    async def collect(handler, message, data):
        album = albums.setdefault(message.media_group_id, [])
        album.append(message)
        if len(album) > 1:
            return None
        await (until(lambda: len(album) == 5) if at_once else asyncio.sleep(0.02))
        return await handler(message, data | {"size": len(album)})

    router.message.register(lambda message, size: message.answer(str(size)))
    world = await start(router, albums_at_once=str(at_once))
    telegram.latency = lambda call: 0.3 if call.method == "getChat" else 0
    assert (await world.bob.send_album(5)).texts == ["5" if at_once else "1"]
    told = [line for line in logs.messages if "album was split" in line]
    assert len(told) == (not at_once)
    assert all("collect_album" in line and "ALBUMS_AT_ONCE" in line for line in told)


async def test_a_message_between_two_items_splits_nothing(start, telegram, mode):
    world = await start(bank.router, counting(), mode=mode)
    album = items(world, *"abcd")
    await world.deliver(*album[:2], world.bob.message("/say between"), *album[2:])
    assert delivered(telegram) == ["a b c d", "between"]


async def test_an_outer_collector_beside_the_flag_is_named(start, logs):
    async def collect(handler, message, data):
        return await handler(message, data | {"collected": [message]})

    (router := Router()).message.outer_middleware(collect)
    router.message.register(lambda message: None)
    await (await start(router, counting(), albums_at_once="true")).bob.send_album(2)
    assert logs.text.count("album was split") == 1
