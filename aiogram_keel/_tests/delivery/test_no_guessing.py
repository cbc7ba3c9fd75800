"""Handlers that a guess would harm: about their SQL, their transactions or their errors."""

import asyncio
import gc
import itertools
import time
from contextlib import suppress

import pytest
from aiohttp import web
from sqlalchemy import insert, select, text
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker, create_async_engine
from sqlalchemy.orm import selectinload

from aiogram_keel import DatabaseAway
from aiogram_keel._delivery.running.run import current_run
from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel._tests.delivery.people import (
    PUT,
    Base,
    Pet,
    User,
    lie_idle,
    on_postgres,
    on_sqlite,
)
from tests.helpers import delivered, health_becomes, router_for, rows, text_update, tr
from tests.servers import free_port


@pytest.fixture
def run(start, database_url):
    async def run(*handlers, functions=(), **settings):
        routers = [
            router_for(each) if asyncio.iscoroutinefunction(each) else each for each in handlers
        ]
        world = await start(*routers, database_url=database_url, rate_limit="off", **settings)
        async with world.services.database.writers.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
            for function in functions:
                await connection.exec_driver_sql(f"CREATE FUNCTION {function} LANGUAGE sql")
        return world

    return run


async def ids(world):
    return [each for (each,) in await rows(world, "SELECT id FROM test_people ORDER BY id")]


def crowd(size, words="/test"):
    return [text_update(number, words) for number in range(1, size + 1)]


async def say(bot, words="job"):
    await bot.send_message(777, words)


# Whether a statement writes is for the database to say.


@on_postgres
@pytest.mark.parametrize("through", ["db", "session"])
@pytest.mark.parametrize("fails", [False, True])
async def test_a_function_that_writes_is_in_the_updates_transaction(run, through, fails):
    async def handler(message, **data):
        await data[through].execute(text("select credit(5)"))
        await lie_idle()
        assert not fails and await ids(world) == []

    credit = "credit(a int) RETURNS void AS 'INSERT INTO test_people VALUES (a, 0)'"
    world = await run(handler, functions=[credit])
    await world.bob.send("/test")
    assert await ids(world) == [5] * (not fails)


async def test_a_with_that_inserts_is_rolled_back(run):
    async def handler(message, session):
        into = "INSERT /* a */ INTO test_people SELECT *, 0 FROM one"
        await session.execute(text(f"WITH one AS (SELECT 1) {into}"))
        raise ValueError

    world = await run(handler)
    assert ((await world.bob.send("/test")).text, await ids(world)) == (tr("apology"), [])


@on_postgres
@pytest.mark.parametrize(
    ("first", "then", "expected"),
    [
        ("SET LOCAL app.tenant = 'a'", "SELECT current_setting('app.tenant')", "a"),
        ("SELECT be_tenant()", "SELECT current_setting('app.tenant')", "a"),
        ("SELECT lock_it()", "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'", "1"),
        ("LOCK test_pets", "SELECT count(*) FROM pg_locks WHERE mode LIKE 'AccessEx%'", "1"),
    ],
)
async def test_what_writes_nothing_and_must_stay_does(run, first, then, expected):
    async def handler(message, session):
        await session.execute(text(first))
        await lie_idle()
        return message.answer(str(await session.scalar(text(then))))

    functions = [
        "be_tenant() RETURNS text AS $$SELECT set_config('app.tenant', 'a', true)$$",
        "lock_it() RETURNS void AS 'SELECT pg_advisory_xact_lock(5)' STABLE",
    ]
    assert (await (await run(handler, functions=functions)).bob.send("/test")).text == expected


@pytest.mark.parametrize("read", ["get", "merge", "a second session"])
async def test_readers_think_side_by_side(run, read):
    async def handler(message, session):
        if read == "merge":
            await session.merge(User(id=message.chat.id))
        async with AsyncSession(session.bind) as second:
            await (session if read == "get" else second).get(User, 1)
            thinking.append(message)
            await world.until(lambda: len(thinking) == 60)

    thinking, world = [], await run(handler)
    await world.deliver(*crowd(60))
    assert (world.ended("done"), len(await ids(world))) == (60, 60 * (read == "merge"))


async def test_a_read_that_is_refused_ends_no_transaction(run):
    async def handler(message, session):
        await session.get(User, 1)
        with pytest.raises(DBAPIError):
            await session.execute(text("SELECT * FROM absent"))
        session.add(User(id=1))

    world = await run(handler)
    assert (not await world.bob.send("/test"), await ids(world)) == (True, [1])


# A transaction that the handler opened is all or nothing.


@pytest.mark.parametrize("inside", ["begin", "a task", "a second session", "a transaction"])
async def test_a_wait_and_a_deploy_commit_no_half(run, telegram, logs, inside):
    async def transfer(message, session):
        await session.execute(PUT, {"id": 1})
        await message.answer("sent")
        await session.execute(PUT, {"id": 2})

    async def handler(message, session, database):
        if inside == "a task":
            return await asyncio.create_task(transfer(message, session))
        if inside == "a transaction":
            async with database.transaction() as db:
                return await transfer(message, db.session)
        session = session if inside == "begin" else AsyncSession(session.bind)
        async with session.begin():
            return await transfer(message, session)

    world = await run(handler, stop_timeout="0")
    telegram.fail("sendMessage", flood_wait(8), times=1)
    telegram.push(world.bob.message("/test"))
    await world.until(lambda: "sendMessage again in 8 s" in logs.text)
    await world.stop()
    assert await ids(world) == []
    await world.start()
    await world.until(world.ended)
    assert (await ids(world), delivered(telegram)) == ([1, 2], ["sent"])


async def test_a_call_that_waits_in_a_block_is_not_stored_with_an_earlier_mark(run, telegram, logs):
    async def handler(message, session):
        await session.execute(PUT, {"id": 1})
        await session.commit()
        async with session.begin():
            await session.execute(PUT, {"id": 2})
            await message.answer("transferred")

    world = await run(handler, stop_timeout="0")
    telegram.fail("sendMessage", flood_wait(8), times=1)
    telegram.push(world.bob.message("/test"))
    await world.until(lambda: "sendMessage again in 8 s" in logs.text)
    await world.restart()
    await world.until(world.ended)
    assert (await ids(world), delivered(telegram)) == ([1], [tr("interrupted")])


async def test_a_block_that_waits_gives_way_to_other_work(run, telegram, timings):
    async def handler(message, session):
        async with session.begin():
            await session.execute(text("UPDATE test_people SET visits = visits + 1"))
            await message.answer("visited")

    timings.longest_lock = 3600
    timings.others_patience = 0.2
    world = await run(handler)
    await rows(world, "INSERT INTO test_people VALUES (1, 0)")
    telegram.fail("sendMessage", flood_wait(600), times=1)
    assert (await world.deliver(*crowd(2))).texts == ["visited"]
    assert (await rows(world, "SELECT visits FROM test_people"), world.ended("given_up")) == (
        [(1,)],
        1,
    )


@pytest.mark.parametrize("fails", [False, True])
async def test_a_routes_task_sets_state_in_the_routes_transaction(run, fails):
    routes = web.RouteTableDef()

    @routes.post("/paid")
    async def paid(request, session, bot, dispatcher):
        state = dispatcher.fsm.get_context(bot, 777, 777)
        await session.execute(PUT, {"id": 1})
        await state.set_state("first")
        await asyncio.gather(state.set_state("second"), state.update_data(is_paid=True))
        assert await asyncio.create_task(state.get_state()) == "second" and not fails
        return web.Response()

    world = await run(routes)
    assert (await world.http.post("/paid")).status == (500 if fails else 200)
    stored = await rows(world, "SELECT value FROM fsm ORDER BY key")
    assert stored == ([] if fails else [('{"is_paid": true}',), ("second",)])


async def test_a_route_whose_call_must_wait_stores_nothing_so_its_retry_sends(run, telegram):
    routes = web.RouteTableDef()

    @routes.post("/paid")
    async def paid(request, session, bot):
        if not await session.get(User, 1):
            session.add(User(id=1))
            await bot.send_message(777, "your key")
        return web.Response()

    world = await run(routes)
    telegram.fail("sendMessage", flood_wait(6), times=1)
    assert ((await world.http.post("/paid")).status, await ids(world)) == (500, [])
    assert ((await world.http.post("/paid")).status, await ids(world)) == (200, [1])
    assert delivered(telegram) == ["your key"]


async def test_a_block_that_fails_takes_back_only_its_own_writes(run):
    async def handler(message, session):
        session.add(User(id=1))
        with suppress(KeyError):
            async with session.begin() as block:
                assert block.is_active and session.in_transaction()
                async with session.begin():
                    session.add(User(id=2))
                raise KeyError

    world = await run(handler)
    assert (not await world.bob.send("/test"), await ids(world)) == (True, [1])


@pytest.mark.parametrize("fails", [False, True])
async def test_a_tasks_block_is_whole_when_its_handler_ends_first(run, fails):
    async def transfer(session):
        async with session.begin():
            await session.execute(PUT, {"id": 1})
            halfway.set()
            await world.until(lambda: world.ended() or (ended and not fails))
            await session.execute(PUT, {"id": 2})

    async def handler(message, session):
        tasks.append(asyncio.create_task(transfer(session)))
        await halfway.wait()
        ended.append(message)
        assert not fails

    halfway, ended, tasks, world = asyncio.Event(), [], [], await run(handler)
    await world.bob.send("/test")
    (error,) = await asyncio.gather(*tasks, return_exceptions=True)
    assert (await ids(world), bool(error)) == ([] if fails else [1, 2], fails)


# A middleware's writes are its own.


@pytest.mark.parametrize("first", ["add", "flush", "change", "delete", "later"])
async def test_a_middleware_that_catches_keeps_its_writes_and_not_the_handlers(run, first):
    async def handler(message, session, user, jobs):
        user.visits += 10
        user.pets.append(Pet(id=7))
        await session.execute(PUT, {"id": 3})
        await jobs.later(0, say, words="the handler's")
        raise ValueError

    async def catch(handler, message, data):
        session = data["session"]
        user = data["user"] = await session.get(User, 1, options=[selectinload(User.pets)])
        if first in ("add", "flush"):
            session.add(User(id=2))
        if first == "flush":
            await session.flush()
        user.visits += first == "change"
        if first == "delete":
            await session.delete(await session.get(User, 5, options=[selectinload(User.pets)]))
        if first == "later":
            await data["jobs"].later(60, say)
        with suppress(ValueError):
            await handler(message, data)
        user.visits += 100 + len(user.pets)

    (router := router_for(handler)).message.middleware(catch)
    world = await run(router)
    await rows(world, "INSERT INTO test_people VALUES (1, 0), (5, 0)")
    assert not await world.bob.send("/test")
    expected = {1: 100 + (first == "change")} | ({2: 0} if first in ("add", "flush") else {})
    expected |= {} if first == "delete" else {5: 0}
    assert dict(await rows(world, "SELECT * FROM test_people")) == expected
    assert await rows(world, "SELECT * FROM test_pets") == []
    assert (await world.clock.advance(hours=1)).texts == ["job"] * (first == "later")


# What a task defers is stored, whenever it runs.


@pytest.mark.parametrize("when", ["at once", "in the final commit", "after the end"])
@pytest.mark.parametrize("how", ["later", "defer"])
async def test_a_task_that_is_left_behind_loses_nothing(run, how, when):
    async def put(db, numbers):
        await db.execute(insert(User), [{"id": each} for each in numbers])

    async def helper(db, jobs):
        record = current_run().tracker
        while when == "in the final commit" and not record.lock.locked():
            assert not record.has_ended
            await asyncio.sleep(0)
        if when == "after the end":
            await world.until(lambda: world.ended("done"))
        await jobs.later(60, say) if how == "later" else db.defer(put, 2)

    async def handler(message, db, jobs):
        await db.execute(PUT, {"id": 1})
        tasks.append(asyncio.create_task(helper(db, jobs)))
        return message.answer("planned")

    tasks, world = [], await run(handler)
    world.telegram.latency = lambda call: 0.05
    await world.bob.send("/test")
    await tasks[0]
    assert (await world.clock.advance(hours=1)).texts == ["job"] * (how == "later")
    async with asyncio.timeout(30):
        while await ids(world) != ([1] if how == "later" else [1, 2]):
            await asyncio.sleep(0.02)


async def test_an_error_in_the_background_is_logged(run, logs):
    async def fail(db, items):
        raise ZeroDivisionError

    async def handler(message, db):
        left_behind.append(db)

    left_behind, world = [], await run(handler)
    await world.bob.send("/test")
    left_behind[0].defer(fail, 1)
    await world.until(lambda: "ZeroDivisionError" in logs.text)


# No wait is endless.


@on_postgres
async def test_a_crowd_of_writers_can_each_open_a_second_transaction(run):
    async def handler(message, session, database):
        await session.execute(PUT, {"id": message.chat.id})
        await message.answer("sent")
        async with database.transaction() as db:
            await db.execute(PUT, {"id": -message.chat.id})

    world = await run(handler)
    world.telegram.latency = lambda call: 0.05
    await world.deliver(*crowd(40))
    assert len(await ids(world)) == 80


async def test_a_writer_can_read_through_a_second_session(run):
    async def handler(message, session):
        await session.execute(PUT, {"id": 1})
        async with async_sessionmaker(session.bind)() as second:
            return message.answer(str(await second.get(User, 1)))

    assert (await (await run(handler)).bob.send("/test")).text == "None"


@on_postgres
@pytest.mark.parametrize(("writers", "words"), [(14, "write"), (30, "read")])
async def test_slow_writers_leave_room_for_a_stranger(run, telegram, writers, words):
    async def handler(message, session, command, state):
        if command.args != "read":
            await session.execute(PUT, {"id": message.chat.id})
        if not command.args:
            writing.append(message)
            await gate.wait()
        await state.set_state("served")
        return message.answer(str(await session.scalar(select(1))))

    gate, writing, world = asyncio.Event(), [], await run(handler)
    for update in crowd(writers):
        telegram.push(update)
    await world.until(lambda: len(writing) == min(writers, 15))
    assert (await world.bob.send(f"/test {words}")).text == "1"
    gate.set()


async def test_a_jam_fails_its_handlers_names_the_holder_and_shows(run, timings, logs):
    async def hog(message, session, command):
        await session.execute(text("UPDATE test_people SET visits = visits + 1"))
        if command.args:
            holding.set()
            await gate.wait()

    timings.jam_after = 2
    timings.lock_patience = 0.1
    holding, gate, port = asyncio.Event(), asyncio.Event(), free_port()
    world = await run(hog, port=str(port))
    await rows(world, "INSERT INTO test_people VALUES (1, 0)")
    world.telegram.push(world.alisa.message("/test and hold"))
    await holding.wait()
    waiting = asyncio.create_task(world.bob.send("/test"))
    assert "test_no_guessing.hog" in await health_becomes(port, 503, "jammed")
    await world.bob.wait_for(tr("apology"))
    world.telegram.push(world.bob.message("/start"))
    await world.bob.wait_for("/help")  # although his failure cannot be stored yet
    assert "Jammed: Waited" in logs.text and "held by the handler aiogram_keel." in logs.text
    gate.set()
    await waiting
    await health_becomes(port, 200)
    await world.bob.send("/test")
    assert await rows(world, "SELECT visits FROM test_people") == [(2,)]


async def test_a_session_that_is_left_open_does_not_keep_its_locks(run, timings, logs):
    async def handler(message, session, state):
        kept.append(second := AsyncSession(session.bind))
        await second.execute(PUT, {"id": 1})
        await state.set_state("so that it commits")

    timings.own_lock_patience = 0.05
    kept, world = [], await run(handler)
    await world.bob.send("/test")
    await world.until(lambda: "ended without a commit" in logs.text)
    with pytest.raises(Exception, match="rolled back"):
        await kept[0].commit()
    await kept[0].close()
    await rows(world, "INSERT INTO test_people VALUES (1, 0)")


@on_sqlite
async def test_an_engine_of_ones_own_keeps_out_nobody_who_stores_nothing(run, mode, tmp_path):
    async def slow(message, command):
        if not command.args:
            return message.answer("served")
        engine = create_async_engine(f"sqlite+aiosqlite:///{tmp_path}/bot.db")
        async with engine.begin() as connection:
            await connection.execute(PUT, {"id": 1})
            holding.set()
            await world.until(lambda: len(delivered(world.telegram)) == 5)
        return await engine.dispose()

    holding, world = asyncio.Event(), await run(slow, mode=mode)
    world.telegram.push(world.alisa.message("/test slowly"))
    await holding.wait()
    for update in crowd(5):
        await world.deliver(update)
    await world.until(lambda: world.ended("done") == 6)
    assert await ids(world) == [1]


# A query that is refused or slow is its handler's own affair.


@on_postgres
async def test_a_handlers_query_has_no_time_limit_but_its_own(run, timings):
    async def handler(message, session):
        await message.answer("counting")
        await session.execute(text("SELECT pg_sleep(0.6)"))
        return message.answer("the report")

    timings.own_query_timeout = 0.3
    assert (await (await run(handler)).bob.send("/test")).texts == ["counting", "the report"]


@pytest.mark.parametrize(
    ("database_url", "queries"),
    [
        ("sqlite", ['SELECT * FROM test_people, (SELECT "a" AS a) ORDER BY a COLLATE "C"']),
        ("postgres", ["SET LOCAL statement_timeout = 20", "SELECT pg_sleep(5)"]),
        ("postgres", ["SET TRANSACTION READ ONLY", "DELETE FROM test_people"]),
    ],
    indirect=["database_url"],
)
async def test_a_query_that_is_refused_is_a_bug_and_runs_once(run, queries):
    async def handler(message, session):
        await message.answer("begun")
        for query in queries:
            await session.execute(text(query))

    world = await run(handler)
    assert (await world.bob.send("/test")).texts == ["begun", tr("apology")]


@on_postgres
async def test_a_deadlock_is_raised_as_sqlalchemy_raises_it(run):
    async def handler(message, session):
        for number in (message.chat.id, 3 - message.chat.id):
            try:
                await session.execute(text(f"SELECT pg_advisory_xact_lock({number})"))
            except DBAPIError as error:
                await session.rollback()
                return message.answer(error.orig.sqlstate)
            holding.append(number)
            await world.until(lambda: len(holding) >= 2)
        return None

    holding, world = [], await run(handler)
    assert (await world.deliver(*crowd(2))).texts == ["40P01"]


async def test_a_query_that_the_handler_cancels_is_no_outage(run):
    count = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n"

    async def handler(message, session):
        await message.answer("begun")
        with suppress(TimeoutError):
            await asyncio.wait_for(session.execute(text(count)), 0.2)
        return message.answer("too slow")

    assert (await (await run(handler)).bob.send("/test")).texts == ["begun", "too slow"]


@on_sqlite
async def test_a_query_that_is_cancelled_before_it_has_begun_still_ends(run, logs):
    count = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) FROM n"

    async def handler(message, session):
        await session.execute(PUT, {"id": 1})
        connection = await (await session.connection()).get_raw_connection()
        is_busy = asyncio.ensure_future(connection.driver_connection._execute(time.sleep, 0.3))
        with suppress(TimeoutError):  # its thread has not got to the query by then
            await asyncio.wait_for(session.execute(text(count)), 0.1)
        await is_busy
        await session.rollback()
        return message.answer("too slow")

    assert (await (await run(handler)).bob.send("/test")).text == "too slow"
    gc.collect()
    assert "never retrieved" not in logs.text


@on_sqlite
async def test_nothing_runs_again_without_limit(run, quick, logs, timings):
    async def handler(message):
        next(runs)
        raise DatabaseAway(ConnectionRefusedError())

    timings.max_outages = 8
    runs, world = itertools.count(), await run(handler)
    assert ((await world.bob.send("/test")).text, next(runs)) == (tr("apology"), 8)


@on_postgres
async def test_a_restart_of_postgres_costs_a_thinking_reader_no_run(run, postgres, quick):
    async def handler(message, session):
        await message.answer("begun")
        await session.get(User, 1)
        await world.until(lambda: not world.services.database.pools.connections.holders)
        await asyncio.to_thread(postgres.stop)
        await asyncio.to_thread(postgres.start)
        await session.execute(PUT, {"id": 1})

    world = await run(handler)
    assert ((await world.bob.send("/test")).texts, await ids(world)) == (["begun"], [1])


@on_postgres
async def test_a_deferred_write_that_waits_for_a_lock_holds_up_no_other(run, telegram):
    async def visit(db, numbers):
        await db.execute(insert(User), [{"id": each} for each in numbers])

    async def handler(message, db):
        db.defer(visit, message.chat.id)

    world = await run(handler)
    async with world.services.database.writers.connect() as rival:
        await rival.execute(PUT, {"id": 1})
        telegram.push(text_update(1, "/test"))
        await world.until(lambda: len(world.services.database.permits.holders) == 2)
        await world.deliver(text_update(2, "/test"))
    await world.until(lambda: world.ended("done") == 2)
    assert await ids(world) == [1, 2]


async def test_a_state_that_is_set_as_a_slow_handler_clears_it_is_seen(run, timings):
    async def handler(message, state, command, raw_state):
        if not command.args:
            return message.answer(str(raw_state))
        if command.args == "clear":
            await gate.wait()
            await state.set_state(None)
            return cleared.set()
        gate.set()
        await cleared.wait()
        return await state.set_state("next")

    timings.slow = 0.1
    gate, cleared, world = asyncio.Event(), asyncio.Event(), await run(handler)
    await world.bob.fsm().set_state("first")
    await world.deliver(world.bob.message("/test clear"), world.bob.message("/test set"))
    ((stored,),) = await rows(world, "SELECT value FROM fsm")
    assert (await world.bob.send("/test")).text == stored == "next"
