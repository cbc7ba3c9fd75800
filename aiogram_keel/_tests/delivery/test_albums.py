"""Albums, collected as tutorials do it: one item sleeps while the others arrive."""

import asyncio
from contextlib import suppress

import pytest
from aiogram import F, Router
from aiogram.filters import ExceptionTypeFilter

from aiogram_keel import Choice, DatabaseAway, Interrupted
from aiogram_keel._delivery.running.run import current_run
from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel._tests.delivery import bank
from middlewares import drop
from tests.helpers import delivered, kept, retry, rows, tr
from tests.servers import until


async def until_whole(album):
    await until(lambda: len(album) == 3)


async def for_ever(album):
    await asyncio.Event().wait()


async def briefly(album):
    """About 50 ms. It counts turns, which a busy machine stretches as it does the bot's."""
    for _ in range(50):
        await asyncio.sleep(0.001)


def collecting(style, sleep=until_whole, runs=None, after_write=None, stores=False):
    router, albums = Router(), {}

    @router.message.middleware()
    async def collect(handler, message, data):
        album = albums.setdefault(message.media_group_id, [])
        album.append(message)
        count = len(album)
        if stores:
            await data["state"].update_data({str(message.message_id): "seen"})
        if runs is not None:
            runs.append(current_run())
        if style == "first" and count > 1:
            return None
        await sleep(album)
        if style == "last" and count < len(album):
            return None
        return await handler(message, data | {"album": albums.pop(message.media_group_id)})

    @router.message(F.media_group_id)
    async def count(message, album, session):
        await session.execute(bank.ADD, {"user": 1})
        if after_write:
            await after_write(session)
        await message.answer(f"album of {len(album)}")

    return router


def push_album(world, size=3):
    for _ in range(size):
        world.telegram.push(world.bob.message("item", media_group_id="1"))


@pytest.mark.parametrize("style", ["first", "last"])
async def test_it_arrives_whole_and_before_the_next_message(start, telegram, mode, style, quick):
    world = await start(bank.router, collecting(style), mode=mode)
    telegram.fail("sendMessage", flood_wait(0), times=2)
    push_album(world)
    await world.bob.send("/say next")
    assert delivered(telegram) == ["album of 3", "next"]
    assert await rows(world, "SELECT amount FROM test_balances") == [(1,)]


@pytest.mark.parametrize("style", ["first", "last"])
async def test_a_stop_while_it_is_collected_loses_no_item(start, mode, style):
    router = collecting(style, for_ever, runs := [])
    world = await start(bank.router, router, mode=mode, stop_timeout="0")
    push_album(world)
    await world.until(lambda: len(runs) == 3 and not world.telegram.queue)
    # Those whose middleware has returned are as near to their end as they can get.
    await world.until(lambda: len(runs[0].tracker.siblings.ids) == 2 * (style == "first"))
    await world.stop()
    world = await start(bank.router, collecting(style), mode=mode)
    assert (await world.bob.wait_for("album")).text == "album of 3"


@pytest.mark.parametrize("style", ["first", "last"])
async def test_one_that_is_interrupted_after_a_commit_is_kept_whole(start, telegram, mode, style):
    async def commit_and_hang(session):
        if not held:
            await until(lambda: len(current_run().tracker.siblings.ids) == 2)
            await session.commit()
            held.append(session)
            await asyncio.Event().wait()

    held, router = [], collecting(style, after_write=commit_and_hang)
    world = await start(bank.router, router, mode=mode, stop_timeout="0")
    push_album(world)
    await world.until(lambda: held)
    await world.restart()
    await world.until(lambda: world.ended("interrupted"))
    assert [each.marked for each in await kept(world)] == [True] * 3
    await retry(world, force=True)
    assert (delivered(telegram), await kept(world)) == ([tr("interrupted"), "album of 3"], [])


async def until_the_rest_have_ended():
    await until(lambda: len(current_run().tracker.siblings.ids) == 2)


@pytest.mark.parametrize("stores", [False, True])
@pytest.mark.parametrize("style", ["first", "last"])
@pytest.mark.parametrize("fault", ["bug", "outage"])
async def test_one_that_fails_is_kept_whole(start, telegram, mode, quick, style, stores, fault):
    async def fail_once(session):
        if errors:
            raise errors.pop()

    errors = [ValueError() if fault == "bug" else DatabaseAway(ConnectionResetError())]
    router = collecting(style, after_write=fail_once, stores=stores)
    world = await start(bank.router, router, mode=mode)
    push_album(world)
    await world.until(lambda: world.ended() == 3)
    assert [each.marked for each in await kept(world)] == [stores] * 3
    await retry(world, force=True)
    await world.until(lambda: world.ended() == 6)
    told = tr("apology" if fault == "bug" else "interrupted")
    assert (delivered(telegram), await kept(world)) == ([told, "album of 3"], [])
    assert await rows(world, "SELECT amount FROM test_balances") == [(1,)]


@pytest.mark.parametrize("style", ["first", "last"])
async def test_a_stop_keeps_it_if_a_middleware_has_finished_some_items(
    start, telegram, mode, style
):
    async def sleep(album):
        await until_whole(album)
        if not held and current_run() is runs[0 if style == "first" else 2]:
            await until_the_rest_have_ended()
            held.append(album)
            await for_ever(album)

    held, runs = [], []
    router = collecting(style, sleep, runs, stores=True)
    world = await start(bank.router, router, mode=mode, stop_timeout="0")
    push_album(world)
    await world.until(lambda: held)
    await world.stop()
    world = await start(bank.router, collecting(style, stores=True), mode=mode)
    await world.until(lambda: world.ended("interrupted"))
    assert len(await kept(world)) == 3
    await retry(world, force=True)
    await world.until(lambda: "album of 3" in delivered(telegram))
    assert await rows(world, "SELECT amount FROM test_balances") == [(1,)]


async def test_items_that_end_after_the_commit_are_kept_with_it(start, mode):
    router, album, committed, held = Router(), [], asyncio.Event(), []

    @router.message(F.media_group_id)
    async def sell(message, session):
        album.append(message)
        if len(album) < 3:
            return await committed.wait()
        await session.execute(bank.ADD, {"user": 1})
        await session.commit()
        committed.set()
        await until_the_rest_have_ended()
        held.append(message)
        return await for_ever(album)

    world = await start(bank.router, router, mode=mode, stop_timeout="0")
    push_album(world)
    await world.until(lambda: held)
    await world.restart()
    await world.bob.send("/say next")
    assert (len(album), [each.marked for each in await kept(world)]) == (3, [True] * 3)


@pytest.mark.parametrize("ending", ["expected", "taken by another"])
async def test_no_item_of_a_retry_stays_under_way(start, mode, ending):
    async def fail_and_then_hang(session):
        tries.append(session)
        assert len(tries) > 1
        await session.commit()
        held.append(session)
        await for_ever(None)

    tries, held = [], []
    router = collecting("first", after_write=fail_and_then_hang)
    router.errors.register(do_nothing, ExceptionTypeFilter(Interrupted), flags={"expected": True})
    world = await start(bank.router, router, mode=mode, stop_timeout="0")
    push_album(world)
    await world.until(lambda: world.ended() == 3)
    if ending == "expected":
        async with world.services.database.transaction() as db:
            await world.services.failures.retry(db, Choice(), False)
        await world.until(lambda: held)
        await world.restart()
        await world.until(lambda: world.ended("interrupted"))
        assert await kept(world) == []
    else:
        router.message.register(charge)
        del router.message.handlers[0]
        await retry(world)
        assert [(each.marked, each.running_as) for each in await kept(world)] == [(True, None)] * 3


async def test_one_whose_other_items_are_dropped_runs_again(start, telegram, mode, quick):
    router, errors = Router(), [DatabaseAway(ConnectionResetError())]

    @router.message.middleware()
    async def only_the_first(handler, message, data):
        return await handler(message, data) if message.text == "first" else drop(data, "album")

    @router.message(F.media_group_id)
    async def post(message):
        await until_the_rest_have_ended()
        if errors:
            raise errors.pop()
        await message.answer("posted")

    world = await start(router, mode=mode)
    telegram.push(world.bob.message("first", media_group_id="1"))
    push_album(world, 2)
    await world.until(lambda: world.ended() == 3)
    assert (delivered(telegram), await kept(world)) == (["posted"], [])


@pytest.mark.parametrize("fate", ["refused", "caught"])
async def test_an_item_that_failed_by_itself_is_not_served_by_another(start, mode, fate):
    router = Router()

    @router.message.middleware()
    async def gate(handler, message, data):
        if not data.get("is_retry") or message.text == "first":
            return await handler(message, data)
        if fate == "refused":
            return await data["state"].update_data(refused=True)
        with suppress(ValueError):
            return await handler(message, data)

    @router.message(F.media_group_id)
    async def sell(message, is_retry=False):
        if not is_retry or message.text != "first":
            raise ValueError
        await until(lambda: current_run().tracker.siblings.ids)
        await message.answer("sold")

    world = await start(router, mode=mode)
    for text in ("first", "second"):
        await world.deliver(world.bob.message(text, media_group_id="1"))
    await retry(world)
    await world.until(lambda: world.ended() == 4)
    assert ["second" in each.payload for each in await kept(world)] == [True]


async def do_nothing(event):
    pass


async def charge(message, session):
    await session.execute(bank.ADD, {"user": 1})
    await until_the_rest_have_ended()


async def test_a_middleware_that_sleeps_only_briefly_gets_it_whole(start, telegram):
    world = await start(bank.router, collecting("first", briefly))
    await world.bob.send("/say ready")
    push_album(world, 5)
    assert (await world.bob.wait_for("album")).text == "album of 5"


async def test_items_that_sleep_lose_none_of_each_others_fsm_data(start, mode):
    router = Router()

    @router.message(F.photo)
    async def add_photo(message, state):
        await asyncio.sleep(0.05)
        await state.update_data(ids=[*await state.get_value("ids", []), message.message_id])
        await message.answer("added")

    world = await start(router, mode=mode)
    await world.bob.send_album(10)
    assert len(await world.bob.fsm().get_value("ids")) == 10


async def test_items_that_do_not_sleep_keep_their_order(start, telegram, mode):
    router = Router()

    @router.message(F.photo)
    async def answer(message):
        await message.answer(str(message.message_id))

    world = await start(router, mode=mode)
    delays = [0, 0.03, 0.06, 0.09]
    telegram.latency = lambda call: delays.pop() if call.method == "sendMessage" else 0
    ids = list(map(int, (await world.bob.send_album(4)).texts))
    assert len(ids) == 4 and ids == sorted(ids)
