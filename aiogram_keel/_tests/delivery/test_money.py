"""No payment vanishes: each is in the journal, and one that has had no effect is kept."""

import logging
from contextlib import suppress

import pytest
from aiogram import F, Router
from aiogram.dispatcher.event.bases import SkipHandler
from aiogram.filters import ExceptionTypeFilter, StateFilter
from aiogram.methods import SendGift
from sqlalchemy import event, text
from sqlalchemy.engine import Engine

from aiogram_keel import Choice
from aiogram_keel._playground.simulator import bad_request, flood_wait
from aiogram_keel.testing import Refusal
from tests.helpers import kept, retry, router_for, rows, sample, sql, tr

BLOCKED = Refusal(403, "Forbidden: bot was blocked by the user")
CREDIT = text("INSERT INTO ledger VALUES (1)")
PAYER = 605

logger = logging.getLogger("shop")


@pytest.fixture
def shop(start):
    async def shop(handler=None, *filters, flags=None, router=None, **values):
        router = router or Router()
        if handler:
            router.message.register(handler, *filters, flags=flags)
        world = await start(router, **values)
        await sql(world.settings.database_url, "CREATE TABLE ledger (n INTEGER PRIMARY KEY)")
        return world

    return shop


async def pay(world):
    terms = sample("payment")["message"]["successful_payment"]
    await world.deliver(world.bob.message(successful_payment=terms))


async def journal(world):
    query = "SELECT charge_id, outcome FROM bot_payments WHERE kind != 'began' ORDER BY at"
    return await rows(world, query)


async def errors(world):
    return [record.error for record in await kept(world)]


async def a_job():
    pass


async def only_thanks(message):
    await message.answer("Thank you")


async def swallows_its_error(message, session):
    with suppress(Exception):
        await session.execute(text("INSERT INTO no_such_table VALUES (1)"))


async def swallows_it_after_a_rollback(message, session):
    await session.execute(CREDIT)
    await session.rollback()


async def updates_no_row(message, session):
    await session.execute(text("UPDATE ledger SET n = n + 1 WHERE n = 7"))
    await session.commit()


async def only_reads(message, session, state):
    await session.execute(text("SELECT * FROM ledger"))
    await state.get_data()


@pytest.mark.parametrize(
    "handler",
    [
        None,
        only_thanks,
        swallows_its_error,
        swallows_it_after_a_rollback,
        updates_no_row,
        only_reads,
    ],
)
async def test_a_payment_with_no_effect_is_kept(shop, handler, database_url):
    world = await shop(handler, database_url=database_url)
    await pay(world)
    assert (await journal(world), await errors(world)) == (
        [("charge-1", "kept")],
        ["NothingStored"],
    )


async def test_a_middlewares_write_is_not_the_payments_effect(shop, database_url):
    async def note_the_visit(handler, message, data):
        await data["session"].execute(CREDIT)
        await data["state"].update_data(seen=True)
        return await handler(message, data)

    (router := Router()).message.outer_middleware(note_the_visit)
    world = await shop(only_thanks, router=router, database_url=database_url)
    await pay(world)
    assert await errors(world) == ["NothingStored"]


async def relies_on_the_final_commit(message, session):
    await session.execute(CREDIT)


async def commits(message, session):
    await session.execute(CREDIT)
    await session.commit()


async def writes_in_a_savepoint(message, session):
    async with session.begin_nested():
        await session.execute(CREDIT)


async def writes_on_the_side(message, database):
    async with database.transaction() as db:
        await db.execute(CREDIT)


async def defers(message, db):
    async def credit(db, items):
        await db.execute(CREDIT)

    db.defer(credit, 1)


async def stores_a_job(message, jobs):
    await jobs.later(1000, a_job)


async def changes_the_dialog(message, state):
    await state.update_data(premium=True)


async def sends_a_gift(message, bot):
    await bot.send_gift(gift_id="1", user_id=message.chat.id)


async def credits_and_passes_it_on(message, session):
    await session.execute(CREDIT)
    raise SkipHandler


async def returns_a_gift(message, bot):
    return SendGift(gift_id="1", user_id=message.chat.id)


@pytest.mark.parametrize(
    ("handler", "flags", "outcome"),
    [
        (relies_on_the_final_commit, {}, "stored"),
        (commits, {}, "stored"),
        (commits, {"repeatable": True}, "stored"),
        (writes_in_a_savepoint, {}, "stored"),
        (writes_on_the_side, {}, "stored"),
        (defers, {}, "stored"),
        (stores_a_job, {}, "stored"),
        (changes_the_dialog, {}, "stored"),
        (sends_a_gift, {}, "stored"),
        (returns_a_gift, {}, "handled"),
        (credits_and_passes_it_on, {}, "stored"),
        (only_thanks, {"expected": True}, "handled"),
    ],
)
async def test_a_payment_that_is_served_raises_no_alarm(
    shop, handler, flags, outcome, database_url
):
    world = await shop(handler, flags=flags, database_url=database_url)
    await pay(world)
    assert (await journal(world), await errors(world)) == ([("charge-1", outcome)], [])


async def test_a_payment_that_is_told_twice_has_one_row_and_raises_no_alarm(shop, database_url):
    async def handler(message, session):
        await session.execute(text("INSERT INTO ledger VALUES (1) ON CONFLICT DO NOTHING"))

    world = await shop(handler, database_url=database_url)
    await pay(world)
    await pay(world)
    assert (await journal(world), await errors(world)) == ([("charge-1", "stored")], [])


async def test_a_payment_that_maintenance_drops_is_served_by_a_retry(shop, mode):
    async def maintenance(handler, message, data):
        return None if is_closed else await handler(message, data)

    is_closed, router = True, Router()
    router.message.outer_middleware(maintenance)
    world = await shop(relies_on_the_final_commit, router=router, mode=mode, alerts="true")
    await pay(world)
    await world.clock.advance(minutes=1)
    assert "expected: True" in world.admin.sees().texts[-1]
    (record,), is_closed = await kept(world), False
    assert "--force" in (await retry(world))[0]
    assert await retry(world, Choice([record.id]), force=True) == []
    assert (await journal(world), await errors(world)) == ([("charge-1", "stored")], [])


async def test_a_payment_that_a_dialog_takes_for_an_answer_is_kept(shop):
    async def ask_again(message, state):
        await state.set_state("name")
        await message.answer("Please send your name as text")

    world = await shop(ask_again, StateFilter("name"))
    await world.bob.fsm().set_state("name")
    await pay(world)
    assert [record.name.rpartition(".")[2] for record in await kept(world)] == ["ask_again"]


async def test_the_journal_outlives_the_record(shop):
    world = await shop()
    await pay(world)
    async with world.services.database.transaction() as db:
        await world.services.failures.drop(db, Choice())
    await world.clock.advance(days=400)
    assert await journal(world) == [("charge-1", "dropped")]


async def test_the_journal_needs_no_kept_records(shop):
    world = await shop(keep_failed_days="0")
    await pay(world)
    assert [charge for charge, _ in await journal(world)] == ["charge-1"]


async def test_a_charge_that_has_been_served_since_is_not_retried(shop):
    async def handler(message, session):
        await session.execute(CREDIT)
        failures.pop()

    failures = []
    world = await shop(handler)
    await pay(world)
    failures += [1, 1]
    await pay(world)
    assert await retry(world) == ["its charge has been served since"]


async def test_a_refunded_payment_is_not_retried(shop):
    async def handler(message):
        raise KeyError

    world = await shop(handler, F.successful_payment)
    await pay(world)
    terms = sample("payment")["message"]["successful_payment"]
    await world.deliver(world.bob.message(refunded_payment=terms))
    assert await retry(world) == ["its charge has been refunded since"]


async def test_what_is_stored_around_a_swallowed_error_is_no_effect(shop, database_url):
    async def swallow(handler, message, data):
        with suppress(KeyError):
            await handler(message, data)
        await data["session"].execute(text("INSERT INTO ledger VALUES (2)"))

    async def handler(message, session, state):
        await state.update_data(paying=False)
        await session.execute(CREDIT)
        raise KeyError

    (router := Router()).message.outer_middleware(swallow)
    world = await shop(handler, router=router, database_url=database_url)
    await pay(world)
    assert await rows(world, "SELECT n FROM ledger") == [(2,)]
    assert (await journal(world), await errors(world)) == (
        [("charge-1", "kept")],
        ["NothingStored"],
    )


async def test_a_gift_that_is_refused_is_no_effect(shop, telegram):
    async def handler(message, bot):
        with suppress(Exception):
            await sends_a_gift(message, bot)

    world = await shop(handler)
    telegram.fail("sendGift", bad_request("BALANCE_TOO_LOW"))
    await pay(world)
    assert await errors(world) == ["NothingStored"]


async def test_the_flag_of_a_payments_handler_hides_no_error_that_it_logs(shop):
    async def handler(message):
        await logs_an_error()

    world = await shop(handler, flags={"expected": True})
    await pay(world)
    assert await errors(world) == ["OSError"]


async def test_an_ordinary_update_pays_no_query_for_the_journal_or_for_repeats(shop, database_url):
    async def handler(message, session):
        await session.execute(text("UPDATE ledger SET n = 1"))
        assert message.text != "fail"

    def listen(_connection, _cursor, statement, *_):
        statements.append(statement)

    world, statements = await shop(handler, database_url=database_url), []
    await world.bob.send("fail")
    await world.clock.advance(seconds=5)
    event.listen(Engine, "before_cursor_execute", listen)
    try:
        for number in range(5):
            await world.bob.send(f"hello {number}")
    finally:
        event.remove(Engine, "before_cursor_execute", listen)
    assert sum("UPDATE ledger" in each for each in statements) == 5
    extra = ("bot_payments", "pg_stat_xact", "UPDATE bot_failures")
    assert sum("bot_failures.request" in each for each in statements) <= 1  # as one was kept
    assert [each for each in statements if any(word in each for word in extra)] == []


# Checkouts.

FROM = {"id": "7", "from": {"id": PAYER, "is_bot": False, "first_name": "Pat"}}
ADDRESS = dict.fromkeys(["country_code", "state", "city", "street_line1", "street_line2"], "")
QUERIES = {
    "pre_checkout_query": FROM | {"currency": "XTR", "total_amount": 5, "invoice_payload": "a"},
    "shipping_query": FROM
    | {"invoice_payload": "a", "shipping_address": ADDRESS | {"post_code": ""}},
}


@pytest.mark.parametrize("kind", QUERIES)
@pytest.mark.parametrize("has_answered", [False, True])
async def test_a_query_whose_handler_fails_is_refused(start, kind, has_answered):
    async def handler(query):
        if has_answered:
            await query.answer(ok=False, error_message="Sold out")
        raise KeyError

    (router := Router()).observers[kind].register(handler)
    answer = await (await start(router)).deliver({kind: QUERIES[kind]})
    said = [call.params["error_message"] for call in answer.calls if "ok" in call.params]
    assert said == ["Sold out" if has_answered else tr("checkout-failed")]


@pytest.mark.parametrize("catcher", ["handler", "middleware"])
async def test_so_is_one_whose_error_is_caught(start, catcher):
    async def swallow(handler, query, data):
        with suppress(KeyError):
            await handler(query, data)

    async def handler(query):
        if catcher == "middleware":
            raise KeyError
        await logs_an_error()

    (router := Router()).pre_checkout_query.register(handler)
    router.pre_checkout_query.middleware(swallow)
    answer = await (await start(router)).deliver(
        {"pre_checkout_query": QUERIES["pre_checkout_query"]}
    )
    assert answer.values("answerPreCheckoutQuery", "ok") == [False]


# Errors that are caught and logged.


async def buy(message, session):
    try:
        await session.execute(CREDIT)
        raise KeyError("a bug")
    except Exception:
        logger.exception("The purchase has failed")


async def test_a_logged_error_is_kept_and_is_retried_only_by_its_id_and_by_force(shop):
    world = await shop(buy, alerts="true")
    await world.bob.send("buy")
    await world.clock.advance(minutes=1)
    assert "KeyError" in world.admin.sees().texts[-1]
    assert await rows(world, "SELECT n FROM ledger") == [(1,)]  # as on plain aiogram
    (record,) = await kept(world)
    for choice, force in [(Choice(), True), (Choice([record.id]), False)]:
        assert "its handler returned" in (await retry(world, choice, force))[0]


@pytest.mark.parametrize(("expected", "is_kept"), [(KeyError, False), (OSError, True)])
async def test_a_logged_error_is_not_kept_if_it_would_be_expected(shop, expected, is_kept):
    (router := Router()).errors.filter(ExceptionTypeFilter(expected))
    router.errors.register(a_job, flags={"expected": True})
    world = await shop(buy, router=router)
    await world.bob.send("buy")
    assert len(await kept(world)) == is_kept


async def test_logged_errors_can_be_left_alone(shop):
    world = await shop(buy, keep_logged_errors="false")
    await world.bob.send("buy")
    assert await kept(world) == []


async def test_a_jobs_logged_error_is_kept(start):
    async def handler(message, jobs):
        await jobs.later(1, logs_an_error)

    world = await start(router_for(handler))
    await world.bob.send("/test")
    await world.clock.advance(seconds=2)
    assert [(each.kind, each.error) for each in await kept(world)] == [("job", "OSError")]


async def logs_an_error():
    logger.warning("It is down", exc_info=OSError())


@pytest.mark.parametrize("refusal", [BLOCKED, bad_request("message is not modified")])
async def test_a_broadcast_that_logs_a_refusal_raises_no_alarm(shop, telegram, refusal):
    async def broadcast(message, bot):
        try:
            await bot.send_message(message.chat.id, "news")
        except Exception:
            logger.exception("It was not delivered")

    world = await shop(broadcast)
    telegram.fail("sendMessage", refusal)
    await world.bob.send("go")
    assert (len(telegram.made("sendMessage")), await kept(world)) == (1, [])


async def test_what_an_error_handler_logs_is_not_kept_twice(shop):
    async def handler(message):
        raise KeyError

    async def log_it(event):
        logger.error("Oh", exc_info=OSError())

    (router := Router()).errors.register(log_it)
    world = await shop(handler, router=router)
    await world.bob.send("go")
    assert await errors(world) == ["KeyError"]


async def test_a_403_is_kept_after_a_commit_that_nobody_asked_for(shop, telegram):
    async def transfer(message, session, bot):
        await session.execute(CREDIT)
        await bot.send_message(message.chat.id, "A present for you")

    world = await shop(transfer, F.text)
    telegram.fail("sendMessage", flood_wait(5), times=1)
    telegram.fail("sendMessage", BLOCKED)
    await world.bob.send("give")
    assert await rows(world, "SELECT n FROM ledger") == [(1,)]
    assert await errors(world) == ["TelegramForbiddenError"]
