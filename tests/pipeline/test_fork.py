"""Ordinary aiogram code gets what plain aiogram would give it, and every promise too."""

import asyncio
from contextvars import ContextVar

import pytest
from aiogram import F, Router
from aiogram.dispatcher.event.bases import SkipHandler
from aiogram.exceptions import TelegramForbiddenError
from aiogram.filters import Command, ExceptionTypeFilter
from aiogram.fsm.scene import SceneRegistry
from aiogram.types import BotCommand
from aiogram_dialog import setup_dialogs

from aiogram_keel import Markup
from aiogram_keel.testing import GROUP, Person, Refusal
from tests.helpers import delivered, dropped, echo, http, router_for, sample, tr
from tests.pipeline import pasted
from tests.servers import free_port

BLOCKED = Refusal(403, "Forbidden: bot was blocked by the user")


async def test_a_module_level_router_comes_first_and_gets_everything(start, mode):
    world = await start(pasted.router, mode=mode, parse_mode="HTML")
    for _ in range(2):
        (greeting,) = (await Person(world, 5, "Ann <3").send("/start")).messages
        assert (greeting.text, greeting.entities) == ("Hello, Ann <3!", [("bold", "Ann <3")])
        assert (await world.bob.send("just chatting", GROUP)).text == "just chatting"
        assert len((await world.bob.send_album(10)).texts) == 10
        await world.restart()


async def test_what_the_wiring_adds_to_a_module_level_router_is_added_once(start, create):
    seen = []

    async def note(handler, event, data):
        seen.append(event.text)
        return await handler(event, data)

    def wire(services):
        dp = create(services)
        pasted.router.message.middleware(note)
        dp.include_router(Router()).include_router(pasted.router)
        return dp

    world = await start(create=wire)
    await world.restart()
    await world.bob.send("/start")
    assert seen == ["/start"]


async def test_a_scene_added_as_its_docs_show(start, create, mode):
    def wire(services):
        dp = create(services)
        dp.message.register(pasted.Quiz.as_handler(), Command("quiz"))
        SceneRegistry(dp).add(pasted.Quiz)
        return dp

    world = await start(create=wire, mode=mode)
    assert (await world.bob.send("/quiz")).text == "Two and two?"
    await world.restart()
    assert (await world.bob.send("4")).text == "Right"


async def test_an_aiogram_dialog_added_as_its_docs_show(start, create, mode, logs):
    def wire(services):
        dp = create(services)
        dp.include_routers(pasted.opener, pasted.dialog)
        setup_dialogs(dp)
        return dp

    world = await start(create=wire, mode=mode)
    await world.bob.send("/dialog")
    await world.bob.press("Go on")
    assert world.bob.sees().texts == ["/dialog", "Your name?"]
    await world.restart()
    assert (await world.bob.send("Bob")).text == "Hi, Bob"
    assert "not JSON" not in logs.text and "Traceback" not in logs.text


async def test_money_and_service_updates_pass_limits_and_bans(start, mode, logs):
    router, seen = echo(), []

    @router.inline_query()
    @router.pre_checkout_query()
    @router.chat_member()
    @router.message(F.successful_payment | F.new_chat_members)
    async def note(_event, event_update):
        seen.append(event_update.event_type)

    world = await start(
        router, mode=mode, rate_limit="1/minute", metrics_port=str(port := free_port())
    )
    pat, paid = Person(world, 605, "Pat"), sample("payment")
    paid["message"]["date"] = int(world.clock.now().timestamp())
    await world.deliver(*(pat.message("/test") for _ in range(30)))
    joins = [pat.message(chat=GROUP, new_chat_members=[world.bob.user]) for _ in range(30)]
    await world.deliver(paid, *joins)
    for length in range(30):
        await pat.ask_inline("a" * length)
    await pat.leave()
    assert sorted(seen) == ["chat_member"] + ["inline_query"] * 30 + ["message"] * 31
    await world.admin.send("/ban 605")
    seen.clear()
    await world.deliver(paid, pat.message("/test"))
    assert seen == ["message"]
    metrics = (await http("GET", f"http://127.0.0.1:{port}/metrics"))[1]
    assert 'bot_dropped_total{reason="rate_limit"} 29.0' in metrics
    assert 'bot_dropped_total{reason="banned"} 1.0' in metrics
    assert logs.text.count("dropped=rate_limit") == dropped(world)["rate_limit"]


async def test_the_off_flag_and_a_skip_use_up_no_limit(start):
    router = echo()

    @router.message(Command("free"), flags={"rate_limit": "off"})
    async def free(message):
        await message.answer("free")

    @router.message(F.chat.type != "private")
    async def only_look(message):
        raise SkipHandler

    world = await start(router, rate_limit="1/minute")
    await world.deliver(*(world.bob.message("chatter", GROUP) for _ in range(5)))
    texts = [(await world.bob.send(text)).text for text in ("/free", "/test", "/free", "/test")]
    assert texts == ["free", "echo", "free", tr("slow-down")]


async def test_every_type_of_update_gets_the_services_and_flags(start, mode):
    router, seen = Router(), []

    @router.inline_query(flags={"rate_limit": "2/minute"})
    @router.edited_message()
    @router.my_chat_member()
    @router.chat_join_request()
    async def handler(_event, db, session, tr, sender, bots, bot):
        seen.append((db.session is session, sender.id, tr("apology"), bots == (bot,)))

    world = await start(router, mode=mode)
    await world.bob.send("typo")
    for act in (world.bob.edit("mended"), world.bob.ask_to_join(), world.bob.block()):
        await act
    for _ in range(3):
        await world.bob.ask_inline()
    assert seen == [(True, world.bob.id, tr("apology"), True)] * 5
    assert dropped(world)["handler_limit"] == 1


@pytest.mark.parametrize("parse_mode", ["none", "HTML"])
async def test_tr_keeps_a_users_text_as_typed_under_either_parse_mode(start, parse_mode):
    async def handler(message, command, tr):
        await message.answer(tr("help-line", command="a", description=command.args))
        await message.answer(tr("help-line", command="b", description=Markup("<i>own</i>")))

    world = await start(router_for(handler), parse_mode=parse_mode)
    own = "own" if parse_mode == "HTML" else "<i>own</i>"
    assert (await world.bob.send("/test <b>&amp;")).texts == ["/a — <b>&amp;", f"/b — {own}"]
    world.dp.message.register(lambda message: None, Command("nameless"))
    await world.admin.send("/nameless")
    assert "<lambda>: 1" in (await world.admin.send("/stats")).text


@pytest.mark.parametrize("on_dispatcher", [False, True])
async def test_error_handlers_get_what_is_final_and_nothing_that_is_waited_out(
    start, mode, quick, on_dispatcher
):
    async def handler(message, command):
        answer = message.answer("words")
        return answer if command.args else await answer

    async def take(event, tr):
        taken.append(type(event.exception))

    taken, router = [], router_for(handler)
    world = await start(router, mode=mode)
    (world.dp if on_dispatcher else router).errors.register(take, ExceptionTypeFilter(Exception))
    world.telegram.fail("sendMessage", Refusal(502, "Bad Gateway"), times=20)
    assert (await world.bob.send("/test")).texts == ["words"]
    world.telegram.fail("sendMessage", BLOCKED)
    await world.deliver(world.bob.message("/test"), world.bob.message("/test returned"))
    assert (taken, world.ended("refused")) == ([TelegramForbiddenError] * 2, 2)


async def test_a_bug_has_its_own_outcome_and_an_answered_press_still_gets_the_apology(start):
    router = Router()

    @router.callback_query()
    async def pressed(callback):
        await callback.answer()
        raise ValueError

    world = await start(router)
    assert (await world.bob.press("any")).texts == [tr("apology")]
    assert (world.ended("failed"), world.ended("done")) == (1, 0)


async def test_middlewares_leave_a_channels_direct_messages_alone(start):
    async def broken(message):
        raise ValueError

    router = Router()
    router.message.register(broken, flags={"long_operation": "typing"})
    world = await start(router)
    assert not await world.deliver(sample("channel-direct-message"))
    assert world.ended("failed") == 1


async def test_start_up_sets_context_and_data_and_a_handler_can_stop_the_bot(start, mode):
    colour, router = ContextVar("colour"), Router()

    @router.startup()
    async def on_startup(bots, dispatcher):
        colour.set("red")
        dispatcher["count"] = len(bots)

    @router.message(Command("stop"))
    async def stop(message, dispatcher, count):
        await dispatcher.stop_polling()
        await message.answer(f"{colour.get()} {count}")

    world = await start(router, mode=mode)
    world.telegram.push(world.bob.message("/stop"))
    await asyncio.wait_for(world.task, 30)
    assert delivered(world.telegram) == ["red 1"]


@pytest.mark.needs("start")
async def test_a_menu_that_is_set_by_hand_is_not_hidden_and_a_flag_needs_no_text(start, telegram):
    router = echo()
    router.message.register(print, Command("bare"), flags={"menu": "private"})

    @router.startup()
    async def set_menu(bot):
        await bot.set_my_commands(
            [BotCommand(command=name, description="Mine") for name in ("test", "stale")]
        )

    world = await start(router)
    menu = [item["command"] for item in telegram.menus["all_private_chats", ""]]
    assert menu[:3] == ["test", "bare", "start"]
    assert "/bare" in (await world.bob.send("/help")).text


async def test_a_job_takes_services_by_name_and_outlives_its_own_failure(start, logs):
    rounds, router = [], Router()

    async def job(bot, session, clock):
        rounds.append(clock.now())
        await bot.send_message(777, str(1 / (len(rounds) - 1)))

    @router.startup()
    async def schedule(jobs):
        jobs.every(0.01, job)

    world = await start(router)
    await world.bob.wait_for("1.0")
    assert "ZeroDivisionError" in logs.text


async def test_a_task_that_a_hook_started_ends_with_the_bot(start):
    router, names = Router(), {}
    exec(compile("async def forever(event): await event.wait()", "loop.py", "exec"), names)

    @router.startup()
    async def begin():
        tasks.append(asyncio.create_task(names["forever"](asyncio.Event())))

    tasks = []
    await (await start(router)).restart()
    assert [task.done() for task in tasks] == [True, False]
