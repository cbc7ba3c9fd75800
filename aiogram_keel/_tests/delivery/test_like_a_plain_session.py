"""The less usual things that SQLAlchemy allows: streams, roles, listeners, tasks."""

import asyncio
import gc
from contextlib import suppress

import pytest
from aiogram import Router
from aiohttp import web
from sqlalchemy import event, insert, inspect, literal_column, select, text, update
from sqlalchemy.exc import DBAPIError, IntegrityError
from sqlalchemy.ext.asyncio import (
    AsyncSession,
    async_scoped_session,
    async_sessionmaker,
)

from aiogram_keel._delivery.running.run import TICK, current_run
from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel._tests.delivery.people import PUT, Base, User, lie_idle, on_postgres, on_sqlite
from tests.helpers import delivered, router_for, rows, text_update
from tests.servers import PgBouncer


@pytest.fixture
async def run(start, database_url):
    async def run(handler, *others, setup=(), middleware=None, url=database_url, **settings):
        router, errors = router_for(handler), []
        if middleware:
            router.message.middleware(middleware)
        settings = {"rate_limit": "off", "stop_timeout": "0"} | settings
        world = await start(router, *others, database_url=url, **settings)
        world.errors, world.engine = errors, world.services.database.writers
        world.services.metrics.listeners.append(
            lambda _id, _outcome, error: error and errors.append(repr(error)[:260])
        )
        async with world.services.database.writers.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
            for statement in setup:
                await connection.exec_driver_sql(statement)
        return world

    return run


@pytest.fixture
def hasty(timings):
    """A call that would have to wait with its locks fails at once."""
    timings.longest_lock = 0.1


async def ids(world):
    return [each for (each,) in await rows(world, "SELECT id FROM test_people ORDER BY id")]


async def ask(world, words="/test", size=1):
    answer = await world.deliver(*(text_update(n, words) for n in range(1, size + 1)))
    assert not world.errors, f"{len(world.errors)} failed: {world.errors[0]}"
    return answer.texts


async def say(bot, words="job"):
    await bot.send_message(777, words)


ONE = "INSERT INTO test_people VALUES (1, 100)"
MANY = (
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3000) "
    "INSERT INTO test_people SELECT i, 0 FROM n"
)


# Streams.


@pytest.mark.parametrize("size", [1, 10])
async def test_a_stream_that_is_read_at_once(run, size):
    async def handler(message, session):
        query = select(User.id).execution_options(yield_per=10)
        return message.answer(str(len([each async for each in await session.stream(query)])))

    world = await run(handler, setup=[MANY])
    for _ in range(2):
        assert await ask(world, size=size) == ["3000"] * size


@on_postgres
async def test_a_stream_with_a_send_for_each_row(run):
    async def handler(message, session):
        query = select(User.id).where(User.id < 9).execution_options(yield_per=1)
        async for each in await session.stream_scalars(query):
            await message.answer(str(each))

    assert len(await ask(await run(handler, setup=[MANY]), size=10)) == 80


async def test_an_abandoned_stream_leaves_no_stale_reader(run):
    async def handler(message, session, command):
        if command.args:
            return message.answer(str(await session.scalar(select(User.visits).filter_by(id=1))))
        async for _ in await session.stream_scalars(select(User).execution_options(yield_per=5)):
            break
        return None

    world = await run(handler, setup=[MANY])
    gc.disable()
    try:
        await ask(world)
        await rows(world, "UPDATE test_people SET visits = 7")
        assert [(await ask(world, "/test read"))[0] for _ in range(4)] == ["7"] * 4
    finally:
        gc.enable()


@on_sqlite
async def test_a_stream_with_writes_inside(run):
    async def handler(message, session):
        query = select(User).where(User.id < 30).execution_options(yield_per=5)
        async for user in await session.stream_scalars(query):
            user.visits = 1
            await session.flush()

    await ask(world := await run(handler, setup=[MANY]))
    assert await rows(world, "SELECT sum(visits) FROM test_people") == [(29,)]


# Writes that look like queries.


@on_postgres
@pytest.mark.parametrize("thinks", [False, True])
async def test_a_cte_write_and_a_caught_error_store_no_half(run, thinks):
    async def handler(message, session):
        debit = update(User).filter_by(id=1).values(visits=User.visits - 10).returning(User.visits)
        await session.execute(select(debit.cte()))
        if thinks:
            await lie_idle()
        with suppress(DBAPIError):
            await session.execute(text("SELECT 1 / 0"))
        await session.execute(text("INSERT INTO test_people VALUES (2, 10)"))

    world = await run(handler, setup=[ONE])
    await world.bob.send("/test")
    assert await rows(world, "SELECT sum(visits) FROM test_people") == [(100,)], world.errors


@on_postgres
async def test_a_functions_session_lock_stays_with_its_connection(run):
    async def handler(message, session):
        async with session.bind.connect() as connection:
            await connection.execute(text("SELECT take()"))
            await connection.commit()
            await lie_idle()
            return message.answer(
                str(await connection.scalar(text("SELECT pg_advisory_unlock(5)")))
            )

    take = "CREATE FUNCTION take() RETURNS void AS 'SELECT pg_advisory_lock(5)' LANGUAGE sql"
    world = await run(handler, setup=[take])
    async with world.engine.connect(), world.engine.connect():
        pass
    assert await ask(world) == ["True"]


# Isolation levels, schemas and roles.


@on_postgres
@pytest.mark.parametrize("then", ["nothing", "state", "ten messages"])
async def test_repeatable_read_commits(run, mode, then):
    async def handler(message, session, state):
        await session.connection(execution_options={"isolation_level": "REPEATABLE READ"})
        await session.execute(PUT, {"id": 1})
        if then == "state":
            await state.set_state("paid")
            await world.until(lambda: current_run().own_time >= 2 * TICK)  # each tick may save it
        for _ in range(10 * (then == "ten messages")):
            await message.answer("line")

    await ask(world := await run(handler, mode=mode))
    assert await ids(world) == [1]


@on_postgres
async def test_serializable_strangers_do_not_collide(run):
    async def handler(message, session):
        await session.connection(execution_options={"isolation_level": "SERIALIZABLE"})
        await session.execute(PUT, {"id": message.chat.id})
        await all_have_written.wait()

    all_have_written = asyncio.Barrier(12)
    await ask(world := await run(handler), size=12)
    assert len(await ids(world)) == 12


@on_postgres
async def test_an_isolation_level_after_a_middlewares_read(run):
    async def load(handler, message, data):
        await data["session"].get(User, 1)
        return await handler(message, data)

    async def handler(message, session):
        await session.execute(text("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"))
        return message.answer(await session.scalar(text("SHOW transaction_isolation")))

    assert await ask(await run(handler, middleware=load)) == ["serializable"]


@on_postgres
@pytest.mark.parametrize("how", ["search_path", "translate"])
@pytest.mark.parametrize("which", ["session", "second"])
async def test_a_tenants_schema(run, how, which):
    async def handler(message, session):
        own = session if which == "session" else AsyncSession(session.bind)
        if how == "search_path":
            await own.execute(text("SET LOCAL search_path TO tenant"))
        else:
            await own.connection(execution_options={"schema_translate_map": {None: "tenant"}})
        own.add(User(id=1))
        try:
            await own.commit()
        finally:
            await own.close()

    setup = ["CREATE SCHEMA tenant", "CREATE TABLE tenant.test_people (id int, visits int)"]
    await ask(world := await run(handler, setup=setup))
    assert await rows(world, "SELECT id FROM tenant.test_people") == [(1,)]


async def test_autocommit_does_not_leak(run):
    async def handler(message, session, command):
        if command.args:
            await session.execute(PUT, {"id": 2})
            await session.rollback()
            return
        async with session.bind.execution_options(isolation_level="AUTOCOMMIT").connect() as own:
            await own.execute(PUT, {"id": 1})
            await lie_idle()
            await own.execute(text("VACUUM"))

    await ask(world := await run(handler))
    await ask(world, "/test back", size=3)
    assert await ids(world) == [1]


@on_postgres
async def test_a_read_only_transaction_and_a_state(run):
    async def handler(message, session, state):
        await session.connection(execution_options={"postgresql_readonly": True})
        await session.get(User, 1)
        await state.set_state("seen")
        return message.answer("report")

    assert await ask(await run(handler)) == ["report"]


# Connections and events.


@on_sqlite
async def test_a_temporary_table_is_read_back(run):
    async def handler(message, session):
        await session.execute(text("CREATE TEMP TABLE top AS SELECT * FROM test_people"))
        return message.answer(str(await session.scalar(text("SELECT count(*) FROM top"))))

    assert await ask(await run(handler, setup=[ONE])) == ["1"]


@on_sqlite
async def test_an_attached_database_is_read(run):
    async def handler(message, session):
        await session.execute(text("ATTACH ':memory:' AS other"))
        query = text("SELECT count(*) FROM other.sqlite_master")
        return message.answer(str(await session.scalar(query)))

    assert await ask(await run(handler)) == ["0"]


@on_sqlite
@pytest.mark.parametrize("listener", ["pragma", "function"])
async def test_a_connect_listener_makes_no_reader_wait(run, listener):
    def on_connect(connection, _record):
        if listener == "function":
            return connection.create_function("fold", 1, str.casefold)
        cursor = connection.cursor()
        cursor.execute("PRAGMA foreign_keys=ON")
        return cursor.close()

    async def handler(message, session, command):
        if command.args:
            await session.execute(PUT, {"id": 1})
            holding.set()
            return await gate.wait()
        return message.answer(str(await session.get(User, 1)))

    holding, gate, world = asyncio.Event(), asyncio.Event(), await run(handler)
    event.listen(world.engine.sync_engine, "connect", on_connect)
    world.telegram.push(world.alisa.message("/test write"))
    await holding.wait()
    world.telegram.push(world.bob.message("/test"))
    try:
        await world.until(lambda: delivered(world.telegram) == ["None"])
    finally:
        gate.set()


@on_sqlite
async def test_a_connect_listener_and_a_second_session_that_reads(run):
    def on_connect(connection, _record):
        connection.cursor().execute("PRAGMA foreign_keys=ON")

    async def handler(message, session):
        await session.execute(PUT, {"id": 1})
        async with AsyncSession(session.bind) as second:
            return message.answer(str(await second.get(User, 1)))

    event.listen((world := await run(handler)).engine.sync_engine, "connect", on_connect)
    assert await ask(world) == ["None"]


@pytest.mark.parametrize("through", ["session", "engine"])
async def test_the_drivers_own_connection(run, through):
    async def use(connection):
        await lie_idle()
        await (await connection.get_raw_connection()).driver_connection.execute(ONE)

    async def handler(message, session):
        if through == "session":
            return await use(await session.connection())
        async with session.bind.connect() as connection, connection.begin():
            return await use(connection)

    await ask(world := await run(handler))
    assert await ids(world) == [1]


async def test_a_write_through_sessions_connection_outlasts_a_flood_wait(run, telegram, hasty):
    async def handler(message, session):
        await (await session.connection()).execute(PUT, {"id": 1})
        await message.answer("stored")

    world = await run(handler)
    telegram.fail("sendMessage", flood_wait(1), times=1)
    assert (await ask(world), await ids(world)) == (["stored"], [1])


@on_sqlite
async def test_a_column_named_preset_config_is_only_read(run):
    async def handler(message, session):
        await session.execute(select(User.visits.label("preset_config")))
        await everyone.wait()
        return message.answer("read")

    everyone = asyncio.Barrier(12)
    assert await ask(await run(handler), size=12) == ["read"] * 12


@on_postgres
async def test_a_column_named_preset_config_outlasts_a_flood_wait(run, telegram, hasty):
    async def handler(message, session):
        await session.execute(select(literal_column("1").label("preset_config")))
        await message.answer("read")

    world = await run(handler)
    telegram.fail("sendMessage", flood_wait(1), times=1)
    assert await ask(world) == ["read"]


async def test_reflection_bulk_returning_and_lazy_loads(run):
    async def handler(message, session):
        many = [{"id": each} for each in range(1, 2500)]
        users = (await session.scalars(insert(User).returning(User), many)).all()
        await session.execute(update(User), [{"id": 1, "visits": 3}, {"id": 2, "visits": 4}])
        await session.commit()
        assert await users[0].awaitable_attrs.pets == []
        async with session.bind.connect() as own:
            columns = await own.run_sync(lambda each: inspect(each).get_columns("test_pets"))
        return message.answer(columns[1]["name"])

    assert await ask(await run(handler)) == ["owner"]


@on_sqlite
async def test_reflection_waits_for_no_writer(run):
    async def handler(message, session):
        await session.execute(PUT, {"id": 1})
        async with session.bind.connect() as own:
            has_table = await own.run_sync(lambda each: inspect(each).has_table("test_pets"))
        return message.answer(str(has_table))

    assert await ask(await run(handler)) == ["True"]


async def test_scoped_sessions_in_many_tasks(run):
    async def handler(message, session):
        scoped = async_scoped_session(async_sessionmaker(session.bind), asyncio.current_task)

        async def put(number):
            scoped.add(User(id=number))
            await scoped.commit()
            await scoped.remove()

        await asyncio.gather(*(put(message.chat.id * 100 + each) for each in range(25)))

    await ask(world := await run(handler), size=3)
    assert len(await ids(world)) == 75


async def test_after_commit_fires_once_and_after_the_commit(run):
    async def write(handler, message, data):
        await data["session"].execute(PUT, {"id": 1})
        return await handler(message, data)

    async def handler(message, session):
        event.listen(session.sync_session, "after_commit", fired.append)
        session.add(User(id=2))

    fired = []
    await ask(await run(handler, middleware=write))
    assert len(fired) == 1


# Errors and middlewares.


@pytest.mark.parametrize("writes", [False, True])
async def test_an_error_handler_reads_the_handlers_object(run, writes):
    async def write(handler, message, data):
        if writes:
            await data["session"].execute(PUT, {"id": 2})
        return await handler(message, data)

    async def handler(message, session):
        user = await session.get(User, 1)
        user.visits -= 500
        await session.flush()
        raise ValueError(user)

    async def explain(event):
        await event.update.message.answer(str(event.exception.args[0].id))

    (errors := Router()).errors.register(explain)
    world = await run(handler, errors, middleware=write, setup=[ONE])
    assert (await world.bob.send("/test")).texts == ["1"]


async def test_a_duplicate_in_a_savepoint_under_a_writing_middleware(run):
    async def write(handler, message, data):
        await data["session"].execute(PUT, {"id": 2})
        return await handler(message, data)

    async def handler(message, session):
        with suppress(IntegrityError):
            async with session.begin_nested():
                session.add(User(id=1))
        session.add(User(id=3))

    await ask(world := await run(handler, middleware=write, setup=[ONE]))
    assert await ids(world) == [1, 2, 3]


async def test_a_middleware_that_catches_a_duplicate_keeps_its_row(run):
    async def catch(handler, message, data):
        await data["session"].execute(PUT, {"id": 2})
        with suppress(IntegrityError):
            await handler(message, data)

    async def handler(message, session):
        session.add(User(id=1))
        await session.commit()

    await ask(world := await run(handler, middleware=catch, setup=[ONE]))
    assert await ids(world) == [1, 2]


async def test_a_middleware_that_catches_a_time_out_stores_no_half(run):
    limits = []

    async def limit(handler, message, data):
        data["session"].add(User(id=2))
        with suppress(TimeoutError):
            async with asyncio.timeout(None) as timeout:
                limits.append(timeout)
                await handler(message, data)

    async def handler(message, session):
        await session.execute(PUT, {"id": 3})
        limits[0].reschedule(0)
        await asyncio.Event().wait()
        await session.execute(PUT, {"id": 4})

    await ask(world := await run(handler, middleware=limit))
    assert await ids(world) == [2]


@on_postgres
async def test_a_middleware_goes_on_after_its_handlers_failed_query(run):
    async def catch(handler, message, data):
        user = await data["session"].get(User, 1)
        with suppress(DBAPIError):
            await handler(message, data)
        user.visits += 1

    async def handler(message, session):
        await session.execute(PUT, {"id": 1})

    await ask(world := await run(handler, middleware=catch, setup=[ONE]))
    assert await rows(world, "SELECT visits FROM test_people") == [(101,)]


# Cancellation and tasks.


@pytest.mark.parametrize("pause", [0.0005, 0.002])
async def test_cancels_at_any_moment_leak_nothing(run, pause):
    async def write(bind, number):
        async with AsyncSession(bind) as own:
            await own.get(User, number)
            await own.execute(PUT, {"id": number})
            await own.commit()

    async def handler(message, session):
        for step in range(20):
            with suppress(TimeoutError):
                await asyncio.wait_for(write(session.bind, step + 10), pause * step)
        await session.execute(PUT, {"id": 1})

    await ask(world := await run(handler))
    await world.until(lambda: not world.services.database.permits.holders)
    assert 1 in await ids(world)


async def test_a_background_task_that_wrote_under_wait_for_commits_later(run, timings):
    async def export(bind):
        async with AsyncSession(bind) as own:
            await asyncio.wait_for(own.execute(PUT, {"id": 1}), 3)
            (line,) = world.services.database.permits.holders
            first = line.alarm
            await world.until(lambda: line.alarm is not first)  # the bot has asked whose it is
            await own.commit()

    async def handler(message, session):
        tasks.append(asyncio.create_task(export(session.bind)))

    timings.own_lock_patience = 0.05
    tasks, world = [], await run(handler)
    await ask(world)
    await tasks[0]
    assert await ids(world) == [1]


async def test_a_late_task_uses_the_handlers_session(run):
    async def later(session, jobs):
        await world.until(world.ended)
        async with session.begin():
            session.add(User(id=1))
            await jobs.later(60, say)

    async def handler(message, session, jobs):
        tasks.append(asyncio.create_task(later(session, jobs)))

    tasks, world = [], await run(handler)
    await ask(world)
    await tasks[0]
    assert (await ids(world), (await world.clock.advance(hours=1)).texts) == ([1], ["job"])


async def test_a_late_task_keeps_its_job_when_a_sibling_rolls_back(run):
    async def other(session):
        await world.until(world.ended)
        await session.execute(PUT, {"id": 1})
        written.set()
        await tasks[1]
        await session.rollback()

    async def plan(db):
        await written.wait()
        db.defer(put, 2)

    async def put(db, numbers):
        await db.execute(insert(User), [{"id": each} for each in numbers])

    async def handler(message, session, db):
        tasks.extend(map(asyncio.create_task, [other(session), plan(db)]))

    tasks, written, world = [], asyncio.Event(), await run(handler)
    await ask(world)
    await asyncio.gather(*tasks)
    await world.stop()
    assert await ids(await run(handler)) == [2]


async def test_a_tasks_job_survives_its_handlers_failure_or_raises(run):
    async def plan(jobs):
        await world.until(world.ended)
        await jobs.later(60, say)

    async def handler(message, jobs):
        tasks.append(asyncio.create_task(plan(jobs)))
        raise ValueError

    tasks, world = [], await run(handler)
    await world.bob.send("/test")
    await tasks[0]
    assert (await world.clock.advance(hours=1)).texts == ["job"]


async def test_a_block_that_is_rolled_back_by_hand_takes_only_its_own(run):
    async def handler(message, session):
        async with session.begin() as block:
            session.add(User(id=1))
            await block.rollback()
        session.add(User(id=2))

    await ask(world := await run(handler))
    assert await ids(world) == [2]


async def test_a_route_that_reads_a_stream(run):
    routes = web.RouteTableDef()

    @routes.get("/export")
    async def export(request, session):
        query = select(User.id).execution_options(yield_per=10)
        return web.json_response(len([each async for each in await session.stream(query)]))

    world = await run(say, routes, setup=[MANY])
    answers = await asyncio.gather(*(world.http.get("/export") for _ in range(10)))
    assert [each.status for each in answers] == [200] * 10, world.errors[:1]


@on_postgres
async def test_savepoints_and_second_sessions_through_pgbouncer(run, postgres, database_url):
    async def handler(message, session):
        await session.get(User, 1)
        await lie_idle()
        async with AsyncSession(session.bind) as own, own.begin(), own.begin_nested():
            own.add(User(id=message.chat.id))
        await session.execute(PUT, {"id": -message.chat.id})

    pooler = PgBouncer(postgres)
    try:
        world = await run(handler, url=database_url.replace(str(postgres.port), str(pooler.port)))
        await ask(world, size=20)
        assert len(await ids(world)) == 40
        await world.stop()
    finally:
        pooler.stop()


@on_postgres
async def test_repeatable_read_calls_another_service_once(run, quick):
    async def handler(message, session):
        await session.connection(execution_options={"isolation_level": "REPEATABLE READ"})
        await session.execute(PUT, {"id": 1})
        calls.append("charged")
        await own.execute(text("UPDATE updates SET failures = failures"))  # as a renewal does
        await own.commit()

    calls, world = [], await run(handler)
    async with world.services.database.transaction(urgent=True) as own:
        await ask(world)
    assert (calls, await ids(world)) == (["charged"], [1])


@on_postgres
async def test_a_commit_under_a_limited_role(run):
    async def handler(message, session):
        await session.execute(text("SET LOCAL ROLE pg_monitor"))
        await session.execute(PUT, {"id": 1})
        await session.commit()

    setup = ["GRANT ALL ON test_people TO pg_monitor"]
    await ask(world := await run(handler, setup=setup))
    assert await ids(world) == [1]
