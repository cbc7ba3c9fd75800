"""`session`, used as SQLAlchemy's own tutorials use one."""

import asyncio

import pytest
from aiogram import Router
from sqlalchemy import BigInteger, event, func, insert, select, text
from sqlalchemy.exc import IntegrityError, NoResultFound
from sqlalchemy.ext.asyncio import AsyncAttrs, AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from aiogram_keel._tests.delivery import bank
from aiogram_keel.testing import Person
from tests.helpers import router_for, rows, tr
from tests.servers import until


class Base(AsyncAttrs, DeclarativeBase):
    pass


class User(Base):
    __tablename__ = "test_people"
    id: Mapped[int] = mapped_column(BigInteger, primary_key=True, autoincrement=False)
    visits: Mapped[int] = mapped_column(default=0)


@pytest.fixture
def run(start, database_url):
    """Starts the bot with this handler for /test, and with user 1 stored."""

    async def run(handler):
        world = await start(
            handler if isinstance(handler, Router) else router_for(handler),
            database_url=database_url,
        )
        async with world.services.database.writers.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
            await connection.execute(insert(User).values(id=1))
        return world

    return run


def is_connected(world):
    database = world.services.database
    return bool(database.pools.handlers.pool.checkedout() or database.permits.holders)


async def stored(world):
    return await rows(world, "SELECT id, visits FROM test_people ORDER BY id")


@pytest.mark.parametrize("fails", [False, True])
async def test_it_gives_objects_and_ends_with_the_update(run, fails):
    async def handler(message, session, db):
        assert isinstance(session, AsyncSession)
        (user,) = await session.scalars(select(User))
        user.visits += 1
        session.add(User(id=2))
        await db.execute(insert(User).values(id=3))
        count = await session.scalar(select(func.count()).select_from(User))
        return message.answer(str(count / (not fails)))

    world = await run(handler)
    assert (await world.bob.send("/test")).text == (tr("apology") if fails else "3.0")
    assert await stored(world) == ([(1, 0)] if fails else [(1, 1), (2, 0), (3, 0)])


async def test_while_it_has_only_read_it_holds_no_connection(run):
    async def handler(message, session):
        await session.get(User, 1)
        await session.execute(text(" select * from test_people"))
        async with session.begin():
            await session.scalar(select(User.id))
            await world.until(lambda: not is_connected(world))
        return message.answer("free")

    world = await run(handler)
    assert (await world.bob.send("/test")).text == "free"


async def test_a_merge_holds_no_connection_and_no_lock(run):
    async def handler(message, session):
        await session.merge(User(id=2))
        await world.until(lambda: not is_connected(world))

    world = await run(handler)
    await world.bob.send("/test")
    assert await stored(world) == [(1, 0), (2, 0)]


async def test_a_savepoint_can_read_and_then_write(run):
    async def handler(message, session):
        async with session.begin_nested():
            (await session.get(User, 1)).visits += 1

    world = await run(handler)
    await world.bob.send("/test")
    assert await stored(world) == [(1, 1)]


@pytest.mark.parametrize("read", ["failed", "lazy", "stream"])
async def test_no_kind_of_read_uses_up_the_readers(run, read):
    async def handler(message, session):
        async def meet_the_others():
            arrived.append(await session.scalar(select(User.id)) if read == "stream" else 1)
            await world.until(lambda: len(arrived) == 7, 20)

        if read == "stream":
            async for _ in await session.stream(select(User).execution_options(yield_per=1)):
                await meet_the_others()
            return message.answer("ok")
        if read == "lazy":
            session.expire(user := await session.get(User, 1))
            await user.awaitable_attrs.visits
        else:
            with pytest.raises(NoResultFound):
                await session.get_one(User, 2)
        await meet_the_others()
        return message.answer("ok")

    arrived, world = [], await run(handler)
    answer = await world.deliver(*(Person(world, n, "Ann").message("/test") for n in range(1, 8)))
    assert answer.texts == ["ok"] * 7


async def test_tasks_can_share_it(run):
    async def handler(message, session):
        ids = (message.chat.id, -message.chat.id)
        await asyncio.gather(*(session.execute(insert(User).values(id=each)) for each in ids))

    world = await run(handler)
    await world.deliver(*(Person(world, n, "Ann").message("/test") for n in range(2, 22)))
    assert len(await stored(world)) == 41


async def test_begin_commit_rollback_and_savepoints_do_what_they_say(run):
    async def handler(message, session):
        await session.get(User, 1)
        async with session.begin():
            session.add(User(id=2))
        try:
            session.add(User(id=2))
            await session.commit()
        except IntegrityError:
            await session.rollback()
        async with session.begin_nested():
            session.add(User(id=3))
        raise ValueError("which takes back the savepoint, and not the commit")

    world = await run(handler)
    assert (await world.bob.send("/test")).text == tr("apology")
    assert await stored(world) == [(1, 0), (2, 0)]


async def test_a_row_that_fails_at_the_commit_gets_an_apology_and_no_thanks(run):
    async def handler(message, session):
        session.add(User(id=1))
        return message.answer("thanks")

    assert (await (await run(handler)).bob.send("/test")).texts == [tr("apology")]


async def test_for_update_keeps_two_chats_from_losing_a_write(run):
    async def handler(message, session):
        user = await session.get(User, 1, with_for_update=True)
        await asyncio.sleep(0.005)
        user.visits += 1

    world = await run(handler)
    await world.deliver(*(Person(world, n, "Ann").message("/test") for n in range(1, 11)))
    assert await stored(world) == [(1, 10)]


async def test_a_task_that_never_commits_does_not_keep_the_lock(run, logs, timings):
    async def handler(message, session, command):
        async def later():
            await world.until(world.ended)
            await session.execute(insert(User).values(id=2))

        if command.args:
            tasks.append(asyncio.create_task(later()))
        else:
            session.add(User(id=3))

    timings.jam_after = 4
    tasks, world = [], await run(handler)
    await world.bob.send("/test later")
    await tasks[0]
    await world.until(lambda: not is_connected(world))
    await world.bob.send("/test")
    assert await stored(world) == [(1, 0), (3, 0)] and "without a commit" in logs.text


async def test_a_second_transaction_on_sqlite_is_an_error_and_no_deadlock(start, logs):
    async def handler(message, db, database):
        await db.execute(text("DELETE FROM bans"))
        async with database.transaction() as other:
            await other.execute(text("DELETE FROM bans"))

    assert (await (await start(router_for(handler))).bob.send("/test")).text == tr("apology")
    assert "would wait for ever" in logs.text


async def test_a_second_transaction_in_a_task_of_its_own_is_an_error_too(start, logs, timings):
    async def handler(message, db, database):
        async def helper():
            async with database.transaction() as other:
                await other.execute(text("DELETE FROM bans"))

        await db.execute(text("DELETE FROM bans"))
        await asyncio.gather(helper())

    timings.own_lock_patience = 0.05
    assert (await (await start(router_for(handler))).bob.send("/test")).text == tr("apology")
    assert "would wait for ever" in logs.text


@pytest.mark.parametrize("style", ["orm", "core"])
async def test_a_caught_duplicate_needs_no_rollback(run, style):
    async def handler(message, session, state):
        try:
            session.add(User(id=1)) if style == "orm" else await session.execute(
                insert(User).values(id=1)
            )
            await session.commit()
        except IntegrityError:
            await state.set_state("known")
            return message.answer("already registered")

    world = await run(handler)
    assert (await world.bob.send("/test")).texts == ["already registered"]
    assert await world.bob.fsm().get_state() == "known"


async def test_a_middleware_that_swallows_an_error_stores_no_half_done_work(run):
    async def handler(message, session):
        await session.execute(insert(User).values(id=2))
        raise ValueError

    async def swallow(handler, message, data):
        try:
            return await handler(message, data)
        except ValueError:
            data["session"].add(User(id=3))

    (router := router_for(handler)).message.middleware(swallow)
    world = await run(router)
    await world.bob.send("/test")
    assert await stored(world) == [(1, 0), (3, 0)]


async def test_on_sqlite_a_read_through_the_connection_takes_no_lock(start):
    async def read(message, session):
        connection = await session.connection()
        await connection.execute(text("SELECT count(*) FROM test_balances"))
        reading.set()
        await until(lambda: world.ended())
        await connection.execute(bank.ADD, {"user": 1})

    reading = asyncio.Event()
    world = await start(bank.router, router_for(read))
    slow = asyncio.create_task(world.alisa.send("/test"))
    await reading.wait()
    await world.bob.send("/add")
    await slow
    assert await rows(world, "SELECT count(*) FROM test_balances") == [(2,)]


async def test_on_sqlite_a_listeners_function_serves_reads_and_writes(start):
    async def shout(message, session):
        read = await session.scalar(text("SELECT upper('привет')"))
        await session.execute(bank.ADD, {"user": 1})
        await message.answer(f"{read} {await session.scalar(select(func.upper('мир')))}")

    world = await start(bank.router, router_for(shout))
    assert (await world.bob.send("/test")).text == "привет мир"

    @event.listens_for(world.services.database.writers.sync_engine, "connect")
    def on_connect(connection, _record):
        connection.create_function("upper", 1, str.upper)

    assert (await world.bob.send("/test")).text == "ПРИВЕТ МИР"
