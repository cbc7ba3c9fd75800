"""Which updates run again after a stop, and what the others leave behind."""

import asyncio

import pytest
from aiogram import Router
from sqlalchemy import text
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine

from aiogram_keel import Interrupted
from aiogram_keel._delivery.running.run import current_run
from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel._tests.delivery import bank
from tests.helpers import delivered, released, router_for, rows, tr

BALANCE = "SELECT amount FROM test_balances"


@pytest.fixture
def cut_short(start, telegram, quick):
    """Stops the bot where the handler awaits `here()`, and lets the next one finish the update."""

    async def cut_short(handler, *more, flags=None, **settings):
        runs, arrived = [], asyncio.Event()

        async def here():
            if not arrived.is_set():
                arrived.set()
                await asyncio.Event().wait()

        async def counted(message, **data):
            runs.append(current_run())
            return await handler(message, data, here)

        router = router_for(counted, **flags or {})
        world = await start(bank.router, router, *more, stop_timeout="0", **settings)
        telegram.push(world.bob.message("/test"))
        # Or a call that was refused has begun its wait.
        await world.until(lambda: arrived.is_set() or (runs and runs[0].wakes_at))
        await world.restart()
        await world.until(lambda: world.ended() - world.ended("duplicate"))
        return world, len(runs)

    return cut_short


async def commits(message, data, here):
    await data["session"].execute(bank.ADD, {"user": 1})
    await data["session"].commit()
    await here()
    await message.answer("done")


async def test_an_interrupted_update_is_told_logged_and_counted(cut_short, mode, logs):
    world, runs = await cut_short(commits, mode=mode)
    assert (runs, await rows(world, BALANCE), world.ended("interrupted")) == (1, [(1,)], 1)
    assert delivered(world.telegram) == [tr("interrupted")]
    assert "interrupted: The handler aiogram_keel._tests.delivery.test_marks.counted" in logs.text


async def test_a_forks_error_handler_gets_it_with_the_updates_data(cut_short):
    router = Router()

    @router.errors()
    async def refund(event, session, sender, state):
        assert isinstance(event.exception, Interrupted)
        await session.execute(text("DELETE FROM test_balances"))
        return event.update.message.answer(f"refunded {sender.id}")

    world, _ = await cut_short(commits, router)
    assert (delivered(world.telegram), await rows(world, BALANCE)) == (["refunded 777"], [])


@pytest.mark.parametrize("why", ["its flag", "a released bot.py"])
async def test_a_repeatable_handler_runs_again(cut_short, create, why):
    choice = {"flags": {"repeatable": True}} if why == "its flag" else {"create": released(create)}
    world, runs = await cut_short(commits, **choice)
    assert (runs, await rows(world, BALANCE), delivered(world.telegram)) == (2, [(2,)], ["done"])


@pytest.mark.parametrize(
    "how", ["block", "db", "own transaction", "own engine", "run_sync", "bind"]
)
async def test_every_way_to_commit_is_a_mark(cut_short, tmp_path, how):
    async def handler(message, data, here):
        session, values = data["session"], {"user": 1}
        if how == "own engine":
            engine = create_async_engine(f"sqlite+aiosqlite:///{tmp_path}/bot.db")
            async with engine.begin() as connection:
                await connection.execute(bank.ADD, values)
            await engine.dispose()
        elif how == "bind":
            async with async_sessionmaker(session.bind).begin() as second:
                await second.execute(bank.ADD, values)
        elif how == "run_sync":
            await session.execute(bank.ADD, values)
            await session.run_sync(lambda each: each.commit())
        elif how == "block":
            async with session.begin():
                await session.execute(bank.ADD, values)
        else:
            async with data["db"] if how == "db" else data["database"].transaction() as db:
                await db.execute(bank.ADD, values)
        await here()

    world, runs = await cut_short(handler)
    assert (runs, await rows(world, BALANCE), world.ended("interrupted")) == (1, [(1,)], 1)


@pytest.mark.parametrize(("messages", "expected_runs"), [(9, 2), (10, 1)])
async def test_ten_messages_are_a_mark(cut_short, messages, expected_runs):
    async def handler(message, data, here):
        await asyncio.gather(*(data["bot"](message.answer("news")) for _ in range(messages)))
        await here()

    assert (await cut_short(handler))[1] == expected_runs


@pytest.mark.parametrize("wiring", ["today's", "released"])
async def test_a_stop_during_a_wait_delivers_the_message_and_its_state(
    cut_short, create, telegram, mode, wiring
):
    async def handler(message, data, here):
        await data["session"].execute(bank.ADD, {"user": 1})
        await data["state"].set_state("asking")
        telegram.fail("sendMessage", flood_wait(3600), times=1)
        await message.answer("And your age?")

    wired = released(create) if wiring == "released" else create
    world, runs = await cut_short(handler, mode=mode, create=wired)
    assert (runs, await rows(world, BALANCE)) == (1, [(1,)])
    assert delivered(telegram) == ["And your age?", tr("interrupted")]
    assert await world.bob.fsm().get_state() == "asking"


@pytest.mark.parametrize(("sets", "expected"), [("busy", "confirming"), (None, None)])
async def test_an_interrupted_handler_leaves_nobody_busy_and_reopens_no_dialog(
    start, cut_short, sets, expected
):
    async def handler(message, data, here):
        await data["session"].execute(bank.ADD, {"user": 1})
        await data["session"].commit()
        await data["state"].set_state(sets)
        await here()

    world = await start()
    await world.bob.fsm().set_state("confirming")
    await world.stop()
    world, _ = await cut_short(handler)
    assert await world.bob.fsm().get_state() == expected


async def test_a_handler_that_fails_after_its_commit_keeps_its_fsm_changes(start):
    async def handler(message, session, state):
        await session.execute(bank.ADD, {"user": 1})
        await session.commit()
        await state.clear()
        raise ValueError

    world = await start(bank.router, router_for(handler))
    await world.bob.fsm().set_state("confirming")
    assert (await world.bob.send("/test")).text == tr("apology")
    assert await world.bob.fsm().get_state() is None


async def test_an_interrupted_album_is_not_handled_again_in_part(start, telegram, mode):
    router, albums, runs = Router(), {}, []

    @router.message.middleware()
    async def collect(handler, message, data):
        if len(albums.setdefault(message.media_group_id, [])):
            return albums[message.media_group_id].append(message)
        albums[message.media_group_id].append(message)
        await world.until(lambda: len(current_run().tracker.siblings.ids) == 2)
        return await handler(message, data)

    @router.message()
    async def store(message, session):
        await session.execute(bank.ADD, {"user": 1})
        await session.commit()
        runs.append(message)
        await asyncio.Event().wait()

    world = await start(bank.router, router, mode=mode, stop_timeout="0")
    for _ in range(3):
        telegram.push(world.bob.message("item", media_group_id="1"))
    await world.until(lambda: runs)
    await world.restart()
    await world.bob.wait_for(tr("interrupted"))
    assert (await world.bob.send("/say next")).texts == ["next"] and len(albums["1"]) == 3
