"""Retries and printed tests, with the middlewares and error handlers of a careless shop."""

import asyncio
import runpy

import pytest
from aiogram import F, Router
from aiogram.filters import ExceptionTypeFilter, StateFilter
from aiogram.methods import SendMessage
from aiogram.utils.keyboard import InlineKeyboardBuilder
from sqlalchemy import insert, text

from aiogram_keel._playground._failure_test import write_test
from aiogram_keel._playground.conversation import with_routers
from aiogram_keel._playground.simulator import bad_request
from aiogram_keel.testing import GROUP, Person, Refusal, open_world
from storage.tables import bans
from tests.helpers import (
    assert_ruff_accepts,
    delivered,
    kept,
    released,
    retry,
    router_for,
    rows,
    sample,
    sql,
    tr,
)
from tests.servers import until

BLOCKED = Refusal(403, "Forbidden: bot was blocked by the user")
NOW = {}
ADD = text("INSERT INTO ledger VALUES (1)")


class OutOfStock(Exception):
    pass


def bug():
    if not NOW["fixed"]:
        raise KeyError("a bug")


def fix():
    NOW["fixed"] = True


@pytest.fixture(autouse=True)
def broken():
    NOW.update(fixed=False, runs=0)


@pytest.fixture
def failed(spawn, tmp_path):
    async def failed(*words, **env):
        env = {"DATABASE_URL": f"sqlite:///{tmp_path}/bot.db"} | env
        command = spawn("failed", *map(str, words), **env)
        async with asyncio.timeout(40):
            await command.exit_code()
        return command.output

    return failed


@pytest.fixture
def shop(start):
    async def shop(*routers, **values):
        world = await start(*routers, **values)
        await sql(world.settings.database_url, "CREATE TABLE ledger (n INTEGER)")
        return world

    return shop


async def ledger(world):
    return len(await rows(world, "SELECT * FROM ledger"))


async def order(message):
    bug()
    await message.answer("served")


def brief(records):
    return [(r.id, r.name, r.error, r.marked, r.note) for r in records]


def at_start(hook):
    (router := Router()).startup.register(hook)
    return router


def collector(size):
    albums = {}

    async def collect(handler, message, data):
        if not message.media_group_id:
            return await handler(message, data)
        if message.media_group_id in albums:
            albums[message.media_group_id].append(message)
            return None
        albums[message.media_group_id] = [message]
        await until(lambda: len(albums[message.media_group_id]) == size)
        data["album"] = albums.pop(message.media_group_id)
        return await handler(message, data)

    return collect


# Retries.


async def test_the_failed_answer_to_an_album_is_sent_once(shop, telegram):
    async def handler(message, album, session):
        await session.execute(ADD)
        return message.answer(f"got {len(album)}")

    (router := Router()).message.register(handler, F.media_group_id)
    router.message.middleware(collector(3))
    world = await shop(router)
    telegram.fail("sendMessage", bad_request("chat not found"), times=1)
    await world.bob.send_album(3)
    before = brief(await kept(world))
    await retry(world)
    assert delivered(telegram) == ["got 3"], before


async def test_an_album_that_is_simply_handled_is_served_whole_in_a_dialog(start, telegram):
    async def handler(message, state):
        bug()
        await state.set_state("next")
        await message.answer("served")

    (router := Router()).message.register(handler, F.photo)
    world = await start(router)
    await world.bob.send_album(3)
    fix()
    await retry(world)
    assert (delivered(telegram).count("served"), brief(await kept(world))) == (3, [])


async def test_an_expected_handler_does_not_compensate_a_payment_twice(shop):
    async def paid(message):
        raise OutOfStock

    async def give_credit(event, session):
        await session.execute(ADD)

    (router := Router()).message.register(paid, F.successful_payment)
    router.errors.register(give_credit, ExceptionTypeFilter(OutOfStock), flags={"expected": True})
    world = await shop(router)
    await world.deliver(sample("payment"))
    await retry(world)
    await retry(world)
    assert await ledger(world) == 1, brief(await kept(world))


async def test_a_refund_by_an_error_handler_is_a_mark(start, telegram):
    async def refund(event, bot):
        paid = event.update.message
        charge = paid.successful_payment.telegram_payment_charge_id
        await bot.refund_star_payment(paid.from_user.id, charge)

    (router := Router()).message.register(order, F.successful_payment)
    router.errors.register(refund)
    world = await start(router)
    await world.deliver(sample("payment"))
    assert [call.result for call in telegram.made("refundStarPayment")] == [True]
    fix()
    await retry(world)
    assert "served" not in delivered(telegram)


async def test_a_forced_retry_that_a_fallback_takes_stays_kept(start, telegram, failed):
    async def reset(event, state):
        await state.clear()

    async def fallback(message):
        await message.answer("I do not understand")

    (router := Router()).message.register(order, StateFilter("address"))
    router.message.register(fallback)
    router.errors.register(reset)
    world = await start(router)
    await world.bob.fsm().set_state("address")
    await world.bob.send("1 Main Street")
    fix()
    said = await failed("retry", "--all") + await failed("retry", "--all", "--force")
    assert "served" in delivered(telegram) or await kept(world), (said, delivered(telegram))


async def test_a_gate_that_is_a_filter_leaves_it_kept(start, telegram):
    world = await start(router_for(order, lambda _: not NOW["fixed"]))
    await world.bob.send("/test")
    fix()
    await retry(world)
    assert len(await kept(world)) == 1, delivered(telegram)


async def test_a_retry_whose_error_a_middleware_swallows_stays_kept(start, telegram):
    async def swallow(handler, message, data):
        try:
            return await handler(message, data)
        except ConnectionError:
            await message.answer("try later")

    async def handler(message):
        bug()
        raise ConnectionError

    (router := router_for(handler)).message.middleware(swallow)
    world = await start(router)
    await world.bob.send("/test")
    fix()
    await retry(world)
    assert len(await kept(world)) == 1, delivered(telegram)


async def test_an_answer_that_fails_again_keeps_its_handlers_name(shop, telegram):
    async def checkout(message, session):
        await session.execute(ADD)
        return message.answer("<b>receipt", parse_mode="HTML")

    world = await shop(router_for(checkout), alerts="true")
    await world.bob.send("/test")
    await world.clock.advance(minutes=1)
    await retry(world)
    await world.clock.advance(minutes=1)
    (record,) = await kept(world)
    assert (record.name[-8:], len(world.admin.sees().texts)) == ("checkout", 1), record.name


@pytest.mark.parametrize(
    "refusal", [bad_request("can't parse entities"), BLOCKED], ids=["400", "403"]
)
async def test_the_command_reports_a_retry_whose_answer_failed(shop, telegram, failed, refusal):
    async def handler(message, session):
        bug()
        await session.execute(ADD)
        return message.answer("receipt")

    world = await shop(router_for(handler))
    await world.bob.send("/test")
    fix()
    telegram.fail("sendMessage", refusal)
    said = await failed("retry", "--all")
    assert not ("success: 1 of 1" in said and await kept(world)), (said, brief(await kept(world)))


async def test_an_expected_error_is_not_kept_for_a_403_of_its_notice(start, telegram):
    async def handler(message):
        raise OutOfStock

    async def sold_out(event):
        await event.update.message.answer("sold out")

    (router := router_for(handler)).errors.register(sold_out, flags={"expected": True})
    world = await start(router)
    telegram.fail("sendMessage", BLOCKED)
    await world.bob.send("/test")
    assert brief(await kept(world)) == []


async def test_an_error_handler_that_fails_leaves_the_first_error_kept(start):
    async def clumsy(event):
        raise ValueError

    (router := router_for(order)).errors.register(clumsy, flags={"expected": True})
    world = await start(router)
    await world.bob.send("/test")
    assert [each.error for each in await kept(world)] == ["KeyError"]


async def test_a_middleware_that_fails_after_its_commit_leaves_a_mark(shop):
    async def after(handler, message, data):
        await handler(message, data)
        await data["session"].commit()
        bug()

    async def handler(message, session):
        await session.execute(ADD)

    (router := router_for(handler)).message.outer_middleware(after)
    world = await shop(router)
    await world.bob.send("/test")
    fix()
    await retry(world)
    assert (await ledger(world), len(await kept(world))) == (1, 1)


async def test_an_older_bot_py_marks_a_commit(shop, create):
    async def handler(message, session):
        await session.execute(ADD)
        await session.commit()
        bug()

    world = await shop(router_for(handler), create=released(create))
    await world.bob.send("/test")
    fix()
    await retry(world)
    assert (await ledger(world), len(await kept(world))) == (1, 1)


async def test_a_retry_that_commits_and_fails_gets_a_mark(shop):
    async def handler(message, session):
        bug()
        await session.execute(ADD)
        await session.commit()
        raise ValueError

    world = await shop(router_for(handler))
    await world.bob.send("/test")
    fix()
    await retry(world)
    await retry(world)
    assert (await ledger(world), delivered(world.telegram)) == (1, [tr("apology")])


async def test_a_job_planned_by_a_failed_handler_is_planned_once(start):
    async def handler(message, jobs):
        await jobs.later(60, remind, chat=message.chat.id)
        bug()

    world = await start(router_for(handler))
    await world.bob.send("/test")
    await retry(world)
    fix()
    await retry(world)
    assert (await world.clock.advance(hours=1)).texts == ["reminded"]


async def test_a_dialog_in_redis(start, redis, failed):
    async def handler(message, state):
        await state.update_data(n=(await state.get_data())["n"] + 1)
        bug()

    world = await start(router_for(handler), redis_url=redis.url)
    await world.bob.fsm().set_state("a")
    await world.bob.fsm().set_data({"n": 1})
    await world.bob.send("/test")
    fix()
    said = await failed("retry", "--all", REDIS_URL=redis.url)
    assert await world.bob.fsm().get_data() == {"n": 2}, said


async def test_a_retry_does_not_meet_another_orders_data(start, telegram):
    async def confirm(message, state):
        bug()
        await message.answer(f"ordered {(await state.get_data())['item']}")
        await state.clear()

    world = await start(router_for(confirm))
    await world.bob.fsm().set_state("confirm")
    await world.bob.fsm().set_data({"item": "tea"})
    await world.bob.send("/test")
    await world.bob.fsm().set_data({"item": "piano"})
    fix()
    await retry(world)
    assert "ordered piano" not in delivered(telegram)


async def test_an_unreadable_update_stays_after_a_retry(start):
    world = await start()
    await world.deliver({"message": {"chat": {"id": 5}, "text": "no date"}})
    await retry(world)
    assert [each.note for each in await kept(world)] == ["it has failed again"]


# Jobs.


async def remind(bot, chat, name=""):
    bug()
    await bot.send_message(chat, "reminded")


async def sweep():
    NOW["runs"] += 1
    bug()


async def pay_out(session):
    await session.execute(insert(bans).values(sender_id=NOW["runs"] + 1))
    await session.commit()
    NOW["runs"] += 1
    bug()


async def bad_answer(chat):
    return SendMessage(chat_id=chat, text="<b>x", parse_mode="HTML")


async def wait_for_a_record(world):
    async with asyncio.timeout(60):
        while not await kept(world):
            await asyncio.sleep(0.05)


async def test_a_round_that_has_committed_has_a_mark(start):
    async def plan(jobs):
        jobs.every(3600, pay_out)

    world = await start(at_start(plan))
    await wait_for_a_record(world)
    before = brief(await kept(world))
    fix()
    await retry(world)
    assert NOW["runs"] == 1, before


async def test_the_retry_of_a_round_that_is_gone_ends(start, failed):
    async def plan(jobs):
        if not NOW["fixed"]:
            jobs.every(3600, sweep)

    world = await start(at_start(plan))
    await wait_for_a_record(world)
    fix()
    await world.restart()
    said = await failed("retry", "--all")
    world.clock.advance(days=30)
    await world.services.failures.kept.forget_old()
    assert not [each for each in await kept(world) if each.asked], said + await failed()


async def test_a_cancelled_job_is_not_retried(start, telegram):
    world = await start()
    await world.bob.send("/start")
    await world.services.jobs.later(0, remind, key="renew", chat=world.bob.id)
    await world.clock.advance(hours=1)
    await world.services.jobs.cancel("renew")
    fix()
    await retry(world)
    assert "reminded" not in delivered(telegram)


async def test_a_jobs_refused_answer_is_kept_once(start, telegram):
    world = await start()
    await world.bob.send("/start")
    await world.services.jobs.later(0, bad_answer, chat=world.bob.id)
    await world.clock.advance(hours=1)
    assert [each.error for each in await kept(world)] == ["TelegramBadRequest"]


async def test_a_cron_job_is_retried_and_keeps_its_times(start, database_url):
    async def plan(jobs):
        jobs.cron("30 * * * *", sweep)

    world = await start(at_start(plan), database_url=database_url)
    await world.clock.advance(hours=2)
    fix()
    await retry(world)
    await world.clock.advance(hours=1)
    assert (NOW["runs"], await kept(world)) == (5, [])


# Secrets and alerts.


async def test_a_secret_that_json_escapes_is_not_in_a_jobs_record(start, postgres):
    url = postgres.create_database().replace("postgres:", "postgresql:", 1)
    url += ("&" if "?" in url else "?") + "password=p%C3%A4ss-w0rd-xyz"
    world = await start(database_url=url)
    await world.services.jobs.later(0, remind, chat=1, name="päss-w0rd-xyz")
    await world.clock.advance(hours=1)
    assert "w0rd-xyz" not in (await kept(world))[0].payload


@pytest.mark.parametrize("parse_mode", ["HTML", "none"])
async def test_an_alert_for_a_lambda_arrives(start, parse_mode):
    world = await start(router_for(lambda message: 1 / 0), alerts="true", parse_mode=parse_mode)
    await world.bob.send("/test")
    await world.clock.advance(minutes=1)
    assert "test_retry_cases.<lambda>" in world.admin.sees().last.text
    assert "<lambda>" in (await world.admin.send("/failed")).text


async def test_an_alert_survives_a_restart_and_is_not_repeated(start):
    world = await start(router_for(order), alerts="true")
    await world.bob.send("/test")
    for _ in range(2):
        await world.restart()
        await world.clock.advance(minutes=1)
    assert len(world.admin.sees().texts) == 1


async def test_a_retry_that_meets_a_403_raises_no_alert(start):
    world = await start(router_for(order), alerts="true")
    await world.bob.send("/test")
    await world.clock.advance(minutes=1)
    await world.bob.block()
    fix()
    await retry(world)
    await world.clock.advance(minutes=1)
    assert len(world.admin.sees().texts) == 1, world.admin.sees().texts


# Printed tests. Each is played in a world that has never met the sender.


@pytest.fixture
def play(create, tmp_path):
    async def play(world, *routers):
        path = tmp_path / "test_it.py"
        path.write_text(source := write_test(await kept(world), world.settings), "utf-8")
        assert_ruff_accepts(path)
        await world.stop()
        (test,) = (v for k, v in runpy.run_path(path).items() if k.startswith("test_"))
        fix()
        async with open_world(with_routers(create, *routers)) as fresh:
            fresh.faults.is_strict = True
            await test(fresh)
            return source, delivered(fresh.telegram)

    return play


def gwen(world, name="Gwendolyn"):
    return Person(world, 31415926, name, username="gwen_w")


@pytest.mark.parametrize("step", ["answer", "edit"])
async def test_the_printed_test_of_a_press_passes_after_the_fix(start, play, step):
    def create():
        async def menu(message):
            keys = InlineKeyboardBuilder().button(text="Buy", callback_data="buy").as_markup()
            await message.answer("Menu", reply_markup=keys)

        async def buy(press):
            bug()
            await (press.answer("ok") if step == "answer" else press.message.edit_text("Bought"))

        (router := router_for(menu)).callback_query.register(buy)
        return router

    world = await start(create())
    await gwen(world).send("/test")
    await gwen(world).press("Buy")
    assert "buy" in (await play(world, create()))[0]


@pytest.mark.parametrize("chat", ["private", "group"])
async def test_the_printed_test_of_a_reply_passes_after_the_fix(start, play, chat):
    async def handler(message):
        bug()
        await message.reply("served")

    world = await start(router_for(handler))
    await gwen(world).send("/test", *[GROUP] * (chat == "group"))
    assert (await play(world, router_for(handler)))[1] == ["served"]


async def test_the_printed_test_of_a_payment_passes_after_the_fix(start, play):
    def create():
        (router := Router()).message.register(order, F.successful_payment)
        return router

    world = await start(create())
    await world.deliver(sample("payment"))
    assert (await play(world, create()))[1] == ["served"]


async def test_the_printed_test_of_a_job_passes_after_the_fix(start, play):
    world = await start()
    await gwen(world).send("/start")
    await world.services.jobs.later(0, remind, chat=31415926, name="Gwendolyn")
    await world.clock.advance(hours=1)
    assert (await play(world))[1] == ["reminded"]


async def test_the_printed_test_of_a_job_tells_the_truth_about_names(start):
    world = await start()
    await world.services.jobs.later(0, remind, chat=31415926, name="Gwendolyn")
    await world.clock.advance(hours=1)
    source = write_test(await kept(world), world.settings)
    assert not ("name and id are gone" in source and "31415926" in source), source


async def test_the_printed_test_has_no_username_in_a_link(start):
    world = await start(router_for(order))
    await gwen(world).send("/test reach me at https://t.me/gwen_w")
    assert "gwen_w" not in write_test(await kept(world), world.settings)


async def test_the_printed_test_of_an_album_plays_all_of_it(start):
    async def handler(message, album):
        bug()

    (router := Router()).message.register(handler, F.media_group_id)
    router.message.middleware(collector(3))
    world = await start(router)
    await gwen(world).send_album(3)
    assert write_test(await kept(world), world.settings).count('"media_group_id"') == 3


async def test_the_printed_test_when_the_database_password_is_bot(start, play, postgres):
    url = postgres.create_database().replace("postgres:", "postgresql:", 1)
    url += ("&" if "?" in url else "?") + "password=bot"
    world = await start(router_for(order), database_url=url)
    await gwen(world).send("/test")
    source, _ = await play(world, router_for(order))
    assert "bot_command" in source, [each for each in source.splitlines() if "***" in each]


async def test_the_printed_test_of_an_unreadable_update_passes_ruff(start, tmp_path):
    world = await start()
    await world.deliver({"message": {"chat": {"id": 5}, "text": None}})
    (path := tmp_path / "test_it.py").write_text(write_test(await kept(world), world.settings))
    assert_ruff_accepts(path)


async def test_the_printed_test_with_awkward_fsm_data_passes_ruff(start, play):
    world = await start(router_for(order))
    data = {"password": "hunter2", "cart": {"Сок яблочный " * 9: 2}, "sum": 1e22, "tmp": "/a"}
    await gwen(world).fsm().set_data(data)
    await gwen(world).send("/test с")
    assert (await play(world, router_for(order)))[1] == ["served"]


async def test_a_dialog_in_a_redis_that_is_down_is_not_called_another(start, redis, failed):
    world = await start(router_for(order), redis_url=redis.url)
    await world.bob.fsm().set_state("a")
    await world.bob.send("/test")
    await world.stop()
    redis.stop()
    said = await failed("retry", "--all", REDIS_URL=redis.url)
    assert "Asked for a retry of 1" in said, said[-600:]


async def test_two_failed_orders_of_one_dialog_are_retried_in_order(start, telegram, database_url):
    async def handler(message, command):
        bug()
        await message.answer(command.args)

    world = await start(router_for(handler), rate_limit="off", database_url=database_url)
    for number in range(8):
        await world.bob.send(f"/test {number}")
    fix()
    await world.restart()
    await retry(world)
    assert delivered(telegram)[8:] == list("01234567")


async def test_a_secret_in_a_key_is_not_in_the_printed_test(start, telegram):
    world = await start(router_for(order))
    await world.bob.fsm().set_data({"bots": {telegram.token: "mine"}})
    await world.bob.send("/test")
    assert telegram.token not in write_test(await kept(world), world.settings)


async def test_a_sender_whose_name_is_a_word_of_the_button(start):
    (router := Router()).callback_query.register(order)
    world = await start(router)
    await world.deliver(gwen(world, "Max").button("plan:max"))
    assert "plan:max" in write_test(await kept(world), world.settings)
