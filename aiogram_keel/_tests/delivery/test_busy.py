"""Rules 5 and 7 in a busy bot: mailings, uploads and raids."""

import asyncio

import pytest
from aiogram import F, Router
from aiogram.dispatcher.event.bases import SkipHandler
from aiogram.types import BufferedInputFile
from sqlalchemy import event
from sqlalchemy.orm import Session

from aiogram_keel import Choice
from aiogram_keel._delivery.jobs.scheduler import MAX_WAITING
from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel._storage.queues.inbox import Inbox
from aiogram_keel._tests.delivery import bank
from aiogram_keel.testing import GROUP, Person
from tests.helpers import delivered, introduce, kept, router_for, rows
from tests.servers import until

USERS = range(1001, 1101)
STARTED = "SELECT count(*) FROM test_balances"


async def credit(bot, session, user, commits=True):
    await session.execute(bank.ADD, {"user": user})
    if commits:
        await session.commit()
    await bot.send_message(user, "credited")


async def crowd(bot):
    await asyncio.gather(*(bot.send_message(user, "credited") for user in USERS))


async def remind(bot):
    await bot.send_message(777, "reminder")


async def think():
    thinking.append(1)
    await until(lambda: len(thinking) >= 3 * MAX_WAITING)


thinking = []


async def plan(world, job, **arguments):
    async with world.services.database.transaction():
        for user in USERS:
            await world.services.jobs.later(0, job, user=user, **arguments)


@pytest.fixture
def capped(telegram):
    introduce(telegram, *USERS)
    telegram.flood_limits = True


async def test_few_jobs_start_while_telegram_keeps_them_waiting(start, telegram, database_url):
    introduce(telegram, *USERS)
    world = await start(bank.router, database_url=database_url, stop_timeout="0")
    for user in USERS:
        telegram.fail("sendMessage", flood_wait(600), chat_id=user)
    await plan(world, credit)
    await until(lambda: len(telegram.made("sendMessage")) >= MAX_WAITING)
    for count in (1, 2):  # so the scheduler has looked again
        await world.services.jobs.later(0, remind)
        await until(lambda: len(delivered(telegram)) == count)  # noqa: B023
    assert await rows(world, STARTED) == [(MAX_WAITING,)]


async def test_a_deploy_in_a_mailing_strands_nobody(start, telegram, capped):
    world = await start(bank.router)
    await plan(world, credit)
    await until(lambda: len(delivered(telegram)) >= 10)
    await world.stop()
    assert await rows(world, STARTED) == [(len(delivered(telegram)),)] != [(len(USERS),)]
    await world.start()
    await until(lambda: len(delivered(telegram)) == len(USERS))
    assert await kept(world) == []


async def test_a_deploy_in_a_retry_strands_nobody(start, telegram, capped):
    async def buy(message, session, bot, is_retry=False):
        assert is_retry
        await credit(bot, session, message.chat.id)

    (router := router_for(buy)).errors.register(lambda event: None)
    world = await start(bank.router, router)
    await world.deliver(*(Person(world, user, "Ann").message("/test") for user in USERS))
    async with world.services.database.transaction() as db:
        await world.services.failures.retry(db, Choice(), False)
    await until(lambda: len(delivered(telegram)) >= 10)
    await world.stop()
    assert await rows(world, STARTED) == [(len(delivered(telegram)),)] != [(len(USERS),)]
    await world.start()
    await until(lambda: len(delivered(telegram)) == len(USERS))


@pytest.mark.parametrize("kind", ["many jobs", "one job"])
async def test_a_reminder_does_not_wait_behind_a_mailing(start, telegram, capped, kind):
    world = await start(bank.router)
    await (plan(world, credit) if kind == "many jobs" else world.services.jobs.later(0, crowd))
    await until(lambda: delivered(telegram))
    await world.services.jobs.later(0, remind)
    await until(lambda: "reminder" in delivered(telegram))
    assert len(delivered(telegram)) < len(USERS) - 10


async def test_jobs_that_send_with_a_lock_keep_under_the_cap(start, telegram, capped, database_url):
    world = await start(bank.router, database_url=database_url)
    await plan(world, credit, commits=False)
    await until(lambda: len(delivered(telegram)) == len(USERS))
    assert len(telegram.made("sendMessage")) == len(USERS)


async def test_one_chats_flood_wait_holds_up_no_job_for_another(start, telegram):
    world = await start(bank.router, stop_timeout="0")
    telegram.fail("sendMessage", flood_wait(600), chat_id=111)
    for user in [111] * (MAX_WAITING + 5) + [777]:
        await world.services.jobs.later(0, credit, user=user)
    await world.bob.wait_for("credited")


async def test_an_unordered_handler_that_skips_lets_nobody_past(start, telegram):
    async def skip(message):
        raise SkipHandler

    (router := Router()).message.register(skip, flags={"unordered": True})
    world, delays = await start(router, bank.router), [0, 0.3]
    telegram.latency = lambda call: delays.pop() if call.method == "sendMessage" else 0
    await world.deliver(*(world.bob.message(f"/say {n}", GROUP) for n in "12"))
    assert delivered(telegram) == ["1", "2"]


async def test_slow_jobs_hold_up_no_others_of_their_function(start):
    world = await start()
    thinking.clear()
    for _ in range(3 * MAX_WAITING):
        await world.services.jobs.later(0, think)
    await until(lambda: len(thinking) == 3 * MAX_WAITING)


async def test_an_upload_holds_up_its_own_sender_only(start, telegram, timings, mode):
    async def upload(message):
        await message.answer_document(BufferedInputFile(b"film", "film.mp4"))

    timings.slow = 0.2
    world = await start(bank.router, router_for(upload), mode=mode, stop_timeout="0")
    telegram.latency = lambda call: 5 if call.method == "sendDocument" else 0
    for words in ("/test", "/say own"):
        telegram.push(world.alisa.message(words, GROUP))
    await world.bob.send("/say other", GROUP)
    assert (delivered(telegram), world.ended()) == (["other"], 1)


@pytest.mark.parametrize("unordered", [False, True])
async def test_a_raid_is_deleted_through_a_flood_wait(start, telegram, mode, unordered):
    router = Router()

    @router.message(F.text == "spam", flags={"unordered": unordered, "rate_limit": "off"})
    async def moderate(message):
        await message.delete()
        await message.answer("No spam, please.")

    world = await start(bank.router, router, mode=mode, stop_timeout="0")
    telegram.fail("sendMessage", flood_wait(600), times=40, chat_id=GROUP["id"])
    for _ in range(40):
        telegram.push(world.bob.message("spam", GROUP))
    await until(lambda: len(telegram.made("sendMessage")) >= (40 if unordered else 1))
    await world.alisa.send("/say elsewhere")
    assert len(telegram.made("deleteMessage")) == (40 if unordered else 1)


def checked_first(handler):
    """An unordered handler, behind an inner middleware that asks Telegram."""
    router = Router()

    @router.message.middleware()
    async def check_chat(handler, message, data):
        await data["bot"].get_chat(message.chat.id)
        return await handler(message, data)

    router.message.register(handler, flags={"unordered": True, "rate_limit": "off"})
    return router


async def test_a_raid_is_deleted_through_a_middlewares_flood_wait(start, telegram, mode):
    async def moderate(message):
        await message.delete()

    world = await start(checked_first(moderate), mode=mode, stop_timeout="0")
    telegram.fail("getChat", flood_wait(600), times=1)
    for _ in range(4):
        telegram.push(world.bob.message("spam", GROUP))
    await until(lambda: len(telegram.made("deleteMessage")) == 3)


async def test_an_unordered_handler_that_skips_after_a_check_lets_nobody_past(start, telegram):
    async def skip(message):
        raise SkipHandler

    world, delays = await start(checked_first(skip), bank.router), [0, 0.3]
    telegram.latency = lambda call: delays.pop() if call.method == "getChat" else 0
    await world.deliver(*(world.bob.message(f"/say {n}", GROUP) for n in "12"))
    assert delivered(telegram) == ["1", "2"]


@pytest.mark.parametrize("way", ["returned", "counted", "state", "failing"])
async def test_other_moderators_go_on_through_a_flood_wait(start, telegram, way):
    router = Router()

    @router.message(F.text == "spam", flags={"unordered": True, "rate_limit": "off"})
    async def moderate(message, session, state):
        if way == "counted":
            await session.execute(bank.ADD, {"user": 1})
        if way == "state":
            await state.update_data(warned=True)
        await message.delete()
        if way == "failing":
            raise ValueError("a bug")
        answer = message.answer("No spam, please.")
        return answer if way == "returned" else await answer

    world = await start(bank.router, router, stop_timeout="0")
    telegram.fail("sendMessage", flood_wait(600), times=40, chat_id=GROUP["id"])
    for _ in range(6):
        telegram.push(world.bob.message("spam", GROUP))
    await until(lambda: len(telegram.made("deleteMessage")) == 6)


def queries_of_dialogs(world):
    found = []

    def note(_connection, _cursor, statement, *_):
        found.extend([statement] * ("fsm.value" in statement))

    for engine in world.services.database.sync_engines:
        event.listen(engine, "before_cursor_execute", note)
    return found


async def say_state(message, raw_state):
    await message.answer(str(raw_state))


async def test_under_polling_someone_with_no_dialog_costs_no_query(start, database_url):
    world = await start(router_for(say_state), database_url=database_url)
    await world.alisa.fsm().set_state("asked")
    await world.restart()
    await until(lambda: world.services.fsm_storage.known.is_complete)
    queries = queries_of_dialogs(world)
    assert ((await world.bob.send("/test")).text, queries) == ("None", [])
    assert (await world.alisa.send("/test")).text == "asked" and len(queries) == 1


async def test_the_commit_that_a_poll_waits_for_costs_no_session(start, database_url):
    world = await start(database_url=database_url)
    inbox, tasks = Inbox(world.services.database, bot_id=7), []

    def note(*_):
        tasks.append(asyncio.current_task())

    event.listen(Session, "after_begin", note)
    try:
        inbox.accept(1, "{}")
        await inbox.save()
        assert asyncio.current_task() not in tasks
        await inbox.change([1], failures=1)
        assert asyncio.current_task() in tasks
    finally:
        event.remove(Session, "after_begin", note)
    assert [each[:2] async for each in inbox.left_over()] == [(1, "{}")]


async def test_a_slow_handler_that_clears_a_state_hides_no_later_one(start, timings):
    router, ended = router_for(say_state), asyncio.Event()

    @router.message(F.text == "clear")
    async def clear(message, state):
        await state.clear()
        await ended.wait()

    @router.message(F.text == "set")
    async def set_anew(message, state):
        await state.set_state("new")
        ended.set()

    timings.slow = 0.05
    world = await start(router)
    await until(lambda: world.services.fsm_storage.known.is_complete)
    await world.bob.fsm().set_state("old")
    await world.deliver(world.bob.message("clear"), world.bob.message("set"))
    assert (await world.bob.send("/test")).text == "new"


async def test_the_poller_sees_what_a_process_on_stand_by_writes(start, database_url):
    world = await start(router_for(say_state), database_url=database_url)
    known = world.services.fsm_storage.known
    await until(lambda: known.is_complete)
    other = await start(database_url=database_url, wait=False)
    await until(lambda: not known.is_complete)
    await other.bob.fsm().set_state("paid")
    await other.stop()
    assert (await world.bob.send("/test")).text == "paid"
    await until(lambda: known.is_complete)
    await other.alisa.fsm().set_state("by a script")  # its storage is no longer a bot's
    await until(lambda: not known.is_complete)
    assert (await world.alisa.send("/test")).text == "by a script"
    await other.services.database.close()
