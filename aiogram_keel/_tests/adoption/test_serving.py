"""`Keel(dp, bot).serve()`, in this process."""

import asyncio
import logging
import sqlite3
from contextlib import closing
from zoneinfo import ZoneInfo

import pytest
from aiogram import Bot, Dispatcher, F
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer
from aiogram.fsm.context import FSMContext
from aiogram.fsm.storage.base import StorageKey
from sqlalchemy import Column, Integer, MetaData, Table, event, text
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import declarative_base

from aiogram_keel import Keel, Project, SetupError, Timings, _project
from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel._storage.outages import DatabaseAway
from tests.helpers import delivered, introduce, press_update, sample, sql, text_update
from tests.servers import until

KEPT = "SELECT error, marked FROM bot_failures ORDER BY id"


@pytest.fixture(autouse=True)
def no_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    timings = Timings(first_delay=0.01, gather_alerts=0.05, job_pauses=(0.01,))
    monkeypatch.setattr(_project, "used", [Project(timings=timings)])


@pytest.fixture
def dp():
    return Dispatcher()


@pytest.fixture
def bot(telegram):
    return Bot(telegram.token, AiohttpSession(api=TelegramAPIServer.from_base(telegram.url)))


@pytest.fixture
async def serve(dp, bot, telegram):
    started = []

    async def serve(data=(), **settings):
        keel, polled = Keel(dp, bot, **settings), telegram.queue.last_poll
        keel.task = asyncio.create_task(keel.serve(**dict(data, handle_signals=False)))
        started.append(keel)
        await until(lambda: telegram.queue.last_poll != polled or keel.task.done())
        return keel

    yield serve
    for keel in started:
        keel.stop()
        await keel.task


async def kept_becomes(*expected):
    async with asyncio.timeout(30):
        while await sql("sqlite:///keel.db", KEPT) != list(expected):
            await asyncio.sleep(0.02)


@pytest.mark.parametrize(
    ("settings", "env", "words"),
    [
        ({"databse_url": "x"}, {}, "Did you mean database_url?"),
        ({"parse_mode": "HTML"}, {}, "Keel takes no parse_mode"),
        ({"timezone": "Mars"}, {}, "timezone is not a known time zone"),
        ({"admin_ids": ["@me"]}, {}, "admin_ids is not valid"),
        ({"database_url": "mysql://a:hunter2@b/c"}, {}, "database_url names neither"),
        ({}, {"KEEL_STOP_TIMEOUT": "soon"}, "KEEL_STOP_TIMEOUT is not valid"),
        ({}, {"KEEL_DATABSE_URL": "x"}, "Did you mean KEEL_DATABASE_URL?"),
        ({"metadata": object()}, {}, "such as Base.metadata"),
        ({"sessions": object()}, {}, "takes an async_sessionmaker"),
        ({"sessions": "sqlite+aiosqlite:///shop.db"}, {}, "another database"),
        ({"sessions": "postgresql+asyncpg://a:hunter2@127.0.0.1:9/c"}, {}, "another database"),
    ],
)
def test_a_bad_setting_gets_one_line(dp, bot, monkeypatch, settings, env, words):
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    if isinstance(url := settings.get("sessions"), str):
        settings = {"sessions": async_sessionmaker(create_async_engine(url))}
    with pytest.raises(SetupError) as error:
        Keel(dp, bot, **settings)
    (line,) = str(error.value).splitlines()
    assert words in line and "hunter2" not in line


async def test_a_second_bot_is_refused(serve, dp, bot):
    other = Bot("43:other", bot.session)
    with pytest.raises(SetupError, match="one process for each bot"):
        Keel(dp, bot, other)
    await serve()
    with pytest.raises(SetupError, match="one process for each bot"):
        await Keel(Dispatcher(), other).serve()


async def test_a_table_name_that_is_taken_changes_nothing(dp, bot):
    with closing(sqlite3.connect("shop.db")) as db:
        db.executescript("CREATE TABLE updates (id INT); CREATE TABLE scores (id INT)")
    with pytest.raises(SetupError, match=r"^database_url already has .* itself: updates\."):
        await Keel(dp, bot, database_url="sqlite:///shop.db").serve()
    assert len(await sql("sqlite:///shop.db", "SELECT name FROM sqlite_master")) == 2


async def test_sessions_for_another_postgres_database_are_refused(dp, bot, postgres):
    ours, theirs = (postgres.create_database().split("?")[0] for _ in range(2))
    engine = create_async_engine(theirs.replace("postgres:", "postgresql+asyncpg:"))
    with pytest.raises(SetupError, match="another database"):
        await Keel(dp, bot, database_url=ours, sessions=async_sessionmaker(engine)).serve()
    await engine.dispose()


async def test_it_reads_only_its_own_variables_and_changes_nothing_around_it(
    serve, dp, bot, telegram, monkeypatch, tmp_path
):
    async def look(message, clock, **data):
        await message.answer(f"{clock.timezone} {sorted({'db', 'session', 'tr'} & {*data})}")

    dp.message.register(look)
    (tmp_path / ".env").write_text("KEEL_TIMEZONE=Nowhere")
    for name, value in {"DATABASE_URL": "x", "PORT": "x", "KEEL_TIMEZONE": "asia/tokyo"}.items():
        monkeypatch.setenv(name, value)
    loop, session, storage = asyncio.get_running_loop(), bot.session, dp.storage
    await asyncio.to_thread(int)
    before = loop._default_executor, list(logging.root.handlers), dict(dp.workflow_data)
    keel = await serve({"extra": 1})
    telegram.push(text_update(1, "hi"))
    await until(lambda: delivered(telegram) == ["Asia/Tokyo []"])
    await keel.stop()
    await keel.task
    assert (loop._default_executor, logging.root.handlers, dp.workflow_data) == before
    assert (bot.session, dp.storage, list(session.middleware)) == (session, storage, [])


async def test_its_own_bot_waits_out_a_429_behind_its_middlewares(serve, dp, bot, telegram):
    @bot.session.middleware()
    async def sign(make_request, bot, method):
        signed = {"text": f"{method.text}!"} if hasattr(method, "text") else {}
        return await make_request(bot, method.model_copy(update=signed))

    async def greet(message):
        await bot.send_message(message.chat.id, "Hello")

    dp.message.register(greet)
    await serve(timezone=ZoneInfo("Europe/Berlin"))
    telegram.fail("sendMessage", flood_wait(0), 2)
    telegram.push(text_update(1, "hi"))
    await until(lambda: delivered(telegram) == ["Hello!"])


async def test_state_that_is_set_through_its_memory_storage_is_stored(serve, dp, bot, telegram):
    async def invite(message):
        await FSMContext(storage, StorageKey(bot.id, 2, 2)).set_state("invited")
        await dp.stop_polling()

    async def tell(message, raw_state):
        await message.answer(str(raw_state))

    storage = dp.storage
    dp.message.register(invite, F.chat.id == 1)
    dp.message.register(tell)
    telegram.push(text_update(1, "invite"))
    await (await serve()).task
    await serve()
    telegram.push(text_update(2, "hi"))
    await until(lambda: delivered(telegram) == ["invited"])


@pytest.mark.parametrize("is_repeatable", [False, True])
async def test_a_handler_that_has_begun_runs_again_only_if_it_says_so(
    serve, dp, telegram, is_repeatable
):
    async def work(message):
        runs.append(1)
        if len(runs) == 1:
            raise DatabaseAway(ConnectionRefusedError())
        await message.answer("done")

    runs = []
    dp.message.register(work, flags={"repeatable": is_repeatable})
    await serve()
    telegram.push(text_update(1, "hi"))
    await (
        until(lambda: delivered(telegram)) if is_repeatable else kept_becomes(("Interrupted", 0))
    )
    assert len(runs) == 1 + is_repeatable


async def test_a_payment_whose_handler_had_begun_is_marked(serve, dp, telegram):
    async def credit(message):
        raise KeyError

    dp.message.register(credit)
    await serve()
    telegram.push(text_update(1, "hi"))
    await kept_becomes(("KeyError", 0))
    telegram.push({"message": sample("payment")["message"]})
    await kept_becomes(("KeyError", 0), ("KeyError", 1))


RUNS = []


async def failing_job(settings):
    RUNS.append(settings)
    raise KeyError


async def test_a_job_takes_the_owners_names_and_does_not_run_twice(serve, dp, telegram):
    async def plan(message, jobs):
        await jobs.later(0, failing_job)

    dp.message.register(plan)
    introduce(telegram, 900)
    await serve({"settings": "mine", "db": None, "failures": None, "tr": None}, admin_ids=900)
    telegram.push(text_update(1, "hi"))
    await until(lambda: "KeyError in" in "".join(delivered(telegram)))
    assert RUNS == ["mine"]


async def test_an_admins_button_passes_the_owners_gate(serve, dp, telegram):
    async def gate(handler, update, data):
        if update.callback_query:
            return update.callback_query.answer("Subscribe first")
        raise KeyError

    dp.update.outer_middleware(gate)
    dp.message.register(print)
    await serve(admin_ids=[900])
    telegram.push(text_update(1, "hi"))
    await kept_becomes(("KeyError", 0))
    for user in (2, 900):
        telegram.push(press_update(user, "kept-work:drop::1"))
    await until(lambda: len(telegram.made("answerCallbackQuery")) == 2)
    answers = {call.params["text"] for call in telegram.made("answerCallbackQuery")}
    assert answers == {"Subscribe first", "Dropped: 1."}


async def test_what_the_owner_has_set_up_on_their_engine_holds(serve, dp, telegram):
    engine = create_async_engine("sqlite+aiosqlite:///shop.db", isolation_level="AUTOCOMMIT")
    sessions = async_sessionmaker(engine)

    @event.listens_for(engine.sync_engine, "connect")
    def set_up(connection, _record):
        connection.create_function("twice", 1, lambda n: 2 * n)
        connection.cursor().execute("PRAGMA foreign_keys = ON")

    async def work(message):
        async with sessions() as session:
            await session.execute(text("DELETE FROM users"))
        async with sessions() as session:
            await message.answer(
                str(await session.scalar(text("SELECT twice(count(*)) FROM pets")))
            )

    with closing(sqlite3.connect("shop.db")) as db:
        db.executescript("""
            CREATE TABLE users (id INT PRIMARY KEY);
            CREATE TABLE pets (owner INT REFERENCES users ON DELETE CASCADE);
            INSERT INTO users VALUES (1); INSERT INTO pets VALUES (1), (NULL)
        """)
    dp.message.register(work)
    keel = await serve(database_url=engine.url, sessions=sessions)
    telegram.push(text_update(1, "hi"))
    await until(lambda: delivered(telegram))
    keel.stop()
    await keel.task
    assert (delivered(telegram), sessions.kw["bind"]) == (["2"], engine)


async def test_a_middleware_that_holds_the_lock_does_not_keep_its_handler_out(serve, dp, telegram):
    async def remember(handler, event, data):
        await data["session"].execute(text("INSERT INTO leases VALUES ('a', 'b', 0)"))
        return await handler(event, data)

    async def greet(message):
        return message.answer("Hello")

    dp.message.middleware(remember)
    dp.message.register(greet)
    await serve(database_url="sqlite:///shop.db")
    telegram.push(text_update(1, "hi"))
    await until(lambda: delivered(telegram) == ["Hello"])


async def test_it_follows_the_options_of_start_polling(serve, dp, telegram):
    async def work(message):
        running.append(message.chat.id)
        await asyncio.sleep(0.05)
        await message.answer(str(len(running)))
        running.pop()

    running = []
    dp.message.register(work)
    options = {"allowed_updates": ["message", "poll"], "polling_timeout": 1}
    await serve(options | {"handle_as_tasks": False})
    for chat in range(1, 5):
        telegram.push(text_update(chat, "hi"))
    await until(lambda: len(delivered(telegram)) == 4)
    asked = telegram.made("getUpdates")[-1].params
    assert delivered(telegram) == ["1"] * 4
    assert (asked["allowed_updates"], asked["timeout"]) == (["message", "poll"], 1)


async def test_a_pasted_collector_gets_the_whole_album_behind_a_check(serve, dp, bot, telegram):
    async def collect(handler, message, data):
        await bot.send_chat_action(message.chat.id, "typing")
        items.append(message)
        if len(items) == 1:
            await until(lambda: len(items) == 3)
            await message.answer("whole")

    items = []
    dp.message.outer_middleware(collect)
    dp.message.register(print)
    await serve()
    for number in range(3):
        telegram.push({"message": text_update(1, "a", number)["message"] | {"media_group_id": "1"}})
    await until(lambda: delivered(telegram) == ["whole"])


def test_a_table_name_is_refused_before_its_table_is_made(dp, bot):
    engine, tables = create_async_engine("sqlite+aiosqlite:///shop.db"), MetaData()
    Table("updates", tables)
    with pytest.raises(SetupError, match="needs itself: updates"):
        Keel(dp, bot, database_url=engine.url, sessions=async_sessionmaker(engine), metadata=tables)


async def test_a_dialog_that_has_ended_stays_so_if_its_order_may_be_stored(serve, dp, telegram):
    async def confirm(message, state):
        seen.append(await state.get_state())
        await state.set_state("confirm" if message.text == "buy" else None)
        assert message.text != "yes"

    seen = []
    dp.message.register(confirm)
    await serve()
    for words in ("buy", "yes", "thanks"):
        telegram.push(text_update(1, words))
    await until(lambda: seen[2:])
    assert seen == [None, "confirm", None]


async def test_under_autocommit_a_handler_that_has_begun_does_not_run_again(serve, dp, telegram):
    async def work(message):
        raise DatabaseAway(ConnectionRefusedError())

    dp.message.register(work)
    engine = create_async_engine("sqlite+aiosqlite:///keel.db", isolation_level="AUTOCOMMIT")
    await serve(database_url=engine.url, sessions=async_sessionmaker(engine))
    telegram.push(text_update(1, "hi"))
    await kept_becomes(("Interrupted", 0))


async def test_what_a_hook_gives_the_dispatcher_is_there_after_the_stop(serve, dp):
    async def connect(dispatcher):
        dispatcher["pool"] = "open"

    dp.startup.register(connect)
    keel = await serve({"for_this_run": 1})
    keel.stop()
    await keel.task
    assert dp.workflow_data == {"pool": "open"}


async def test_a_payment_is_in_the_journal_and_its_handler_is_trusted(serve, dp, telegram):
    async def thank(message):
        await message.answer("thanks")

    dp.message.register(thank, F.successful_payment)
    keel = await serve()
    telegram.push({"message": sample("payment")["message"]})
    await until(lambda: delivered(telegram))
    keel.stop()
    await keel.task
    query = "SELECT outcome FROM bot_payments WHERE charge_id = 'charge-1'"
    assert await sql("sqlite:///keel.db", query) == [("handled",)]


@pytest.mark.parametrize(("credit", "outcome"), [(0, "kept"), (5, "stored")])
async def test_what_their_session_middleware_changes_is_no_effect_of_a_payment(
    serve, dp, telegram, credit, outcome
):
    class Account(declarative_base()):
        __tablename__ = "accounts"
        id, visits, balance = Column(Integer, primary_key=True), Column(Integer), Column(Integer)

    async def with_account(handler, update, data):
        async with sessions() as session:
            account = await session.get(Account, 1)
            account.visits += 1
            await handler(update, data | {"account": account})
            await session.commit()

    async def paid(message, account):
        account.balance += credit
        await message.answer("thanks")

    engine = create_async_engine("sqlite+aiosqlite:///keel.db")
    async with (sessions := async_sessionmaker(engine)).begin() as session:
        await (await session.connection()).run_sync(Account.metadata.create_all)
        session.add(Account(id=1, visits=0, balance=0))
    await engine.dispose()
    dp.update.outer_middleware(with_account)
    dp.message.register(paid)
    keel = await serve(database_url=engine.url, sessions=sessions)
    telegram.push({"message": sample("payment")["message"]})
    await until(lambda: delivered(telegram))
    keel.stop()
    await keel.task
    query = "SELECT outcome FROM bot_payments WHERE charge_id = 'charge-1'"
    assert await sql("sqlite:///keel.db", query) == [(outcome,)]
