"""Streams and the examples, at awkward moments."""

import asyncio

import pytest
from aiogram.exceptions import TelegramAPIError, TelegramBadRequest
from aiogram.types import InlineKeyboardButton, InlineKeyboardMarkup
from sqlalchemy import text

from aiogram_keel import answer_long
from aiogram_keel._answers._sending import quiet_until
from aiogram_keel._playground.simulator import bad_request, flood_wait
from aiogram_keel.testing import FORUM, GROUP, Person, Refusal
from examples import assistant, broadcast, feedback, form, mini_app, moderator, reminders, shop
from tests.helpers import router_for, rows
from tests.servers import until


@pytest.fixture(autouse=True)
def fast(timings):
    timings.private_pause = 0.1
    timings.group_pause = 0.1
    quiet_until.clear()
    timings.slow = 0.1


@pytest.fixture
def model(monkeypatch):
    asked = []

    async def think(question):
        asked.append(question)
        if question == "blank":
            yield "```py\n"
            await until(lambda: "go on" in asked)
            yield "x"
        elif question == "none":
            yield None
            yield "hi"
        elif question == "long":
            yield "a" * 4000 + "\n\n" + "b" * 4000
        elif question == "slow":
            await until(lambda: "go on" in asked)
            yield "late"
        else:
            yield "Well"
            while question == "endless" and "go on" not in asked:
                await asyncio.sleep(0.02)
                yield "."
            yield " The end" * (question == "endless")

    monkeypatch.setattr(assistant, "think", think)
    return asked


async def credits(world):
    return (await rows(world, "SELECT credits FROM accounts"))[0][0]


async def test_a_stop_before_anything_shows_is_free(start, model):
    world = await start(assistant.router)
    world.telegram.push(world.bob.message("blank"))
    await until(lambda: model)
    await world.bob.send("/stop")
    model.append("go on")
    await world.until(lambda: world.ended() == 2)
    assert await credits(world) == 3, world.bob.sees().texts


async def test_a_slow_first_word_has_a_stop_button(start, model):
    world = await start(assistant.router)
    world.telegram.push(world.bob.message("slow"))
    await world.until(lambda: world.bob.sees().draft is not None)
    model.append("go on")
    assert (await world.bob.wait_for("late")).text == "late"


async def test_a_refused_answer_is_refunded_once(start, model):
    world = await start(assistant.router)
    world.telegram.fail("sendMessage", bad_request("SOMETHING"), times=1)
    with world.expect_error(TelegramAPIError):
        await world.bob.send("hi")
    assert await credits(world) == 3


async def test_a_block_in_mid_answer_is_free(start, model):
    world = await start(assistant.router)
    world.telegram.fail("sendMessage", Refusal(403, "Forbidden: bot was blocked by the user"))
    with world.expect_error(TelegramAPIError):
        await world.bob.send("hi")
    assert await credits(world) == 3


async def test_five_questions_at_once(start, model, database_url):
    world = await start(assistant.router, database_url=database_url)
    await world.deliver(*(world.bob.message("hi") for _ in range(5)))
    texts = world.bob.sees().texts
    assert texts.count("Well") == 3 - await credits(world), texts
    assert await rows(world, "SELECT * FROM open_questions") == []


async def start_a_paste(world):
    """Return once its handler waits for the rest."""
    world.telegram.push(world.bob.message("x" * 4000))
    await world.until(lambda: any(db.fsm for db in world.dp.storage._writers))


async def test_a_restart_while_a_paste_waits(start, model):
    await start_a_paste(world := await start(assistant.router, stop_timeout="0"))
    await world.restart()
    await world.until(world.ended)
    before = world.bob.sees().texts[1:]
    await world.bob.send("hi")
    assert [len(each) for each in model] in ([4001, 2], [2]), before


async def test_stop_while_a_paste_waits(start, model):
    await start_a_paste(world := await start(assistant.router))
    await world.bob.send("/stop")
    await world.until(lambda: world.ended() == 2)
    assert not model, world.bob.sees().texts[1:]


async def test_the_button_in_one_topic_spares_the_other(start, model):
    world = await start(assistant.router)
    a, b = [await world.bob.create_topic(name, world.bob.chat) for name in "ab"]
    for topic in (a, b):
        world.telegram.push(world.bob.message("endless", topic))
    await until(lambda: world.bob.sees(a).draft and world.bob.sees(b).draft)
    await world.bob.stop_draft(a)
    assert await world.bob.wait_for("(stopped)", a)
    model.append("go on")
    assert (await world.bob.wait_for("The end", b)).text.endswith("The end")
    assert await credits(world) == 1


async def test_a_new_question_in_mid_answer(start, model):
    world = await start(assistant.router)
    world.telegram.push(world.bob.message("endless"))
    await until(lambda: world.bob.sees().draft)
    await world.bob.send("hi")
    await world.bob.wait_for("(stopped)")
    assert await credits(world) == 1


async def endless():
    while True:
        yield "word "
        await asyncio.sleep(0.02)


async def streaming_job(chat_id):
    sent = await answer_long(chat_id, endless())
    await answer_long(chat_id, f"stopped {sent.stopped}")


async def test_a_jobs_stream_is_stopped(start):
    world = await start()
    await world.bob.send("/help")
    await world.services.jobs.later(0, streaming_job, chat_id=world.bob.id)
    await until(lambda: world.bob.sees().draft)
    await world.bob.stop_draft()
    assert (await world.bob.wait_for("stopped")).text == "stopped True"


async def test_a_press_in_a_pause_is_reported(start, timings):
    timings.private_pause = 1

    async def pieces():
        yield "word"
        await until(lambda: world.bob.sees().draft)
        world.telegram.push(
            {
                "stopped_message_generation": {
                    "chat": world.bob.chat,
                    "draft_id": world.bob.sees()._draft["id"],
                }
            }
        )
        await asyncio.Event().wait()

    async def handler(message):
        await message.answer(str((await answer_long(message, pieces())).stopped))

    world = await start(router_for(handler))
    assert (await world.bob.send("/test")).texts == ["word", "True"]


async def test_a_stream_that_queries_is_stopped(start, database_url):
    async def handler(message, session):
        async def pieces():
            while True:
                await session.execute(text("select 1"))
                yield "w "
                await asyncio.sleep(0.002)

        await message.answer(f"stopped {(await answer_long(message, pieces())).stopped}")

    world = await start(router_for(handler), database_url=database_url)
    world.telegram.push(world.bob.message("/test"))
    await until(lambda: world.bob.sees().draft)
    await world.bob.stop_draft()
    assert (await world.bob.wait_for("stopped")).text == "stopped True"


async def test_a_refused_part_in_a_group_stream_loses_no_other(start, telegram):
    async def pieces():
        for letter in "abc":
            yield letter * 4000 + "\n\n"
            await asyncio.sleep(0.4)

    async def handler(message):
        await answer_long(message, pieces())

    world = await start(router_for(handler))
    telegram.fail("sendMessage", bad_request("SOMETHING"), times=2)
    await world.bob.send("/test", GROUP)
    assert [t[0] for t in world.bob.sees(GROUP).texts] == list("/abc")


async def test_the_keyboard_survives_a_last_part_of_fillers(start, telegram):
    keys = InlineKeyboardMarkup(
        inline_keyboard=[[InlineKeyboardButton(text="k", callback_data="k")]]
    )

    async def handler(message):
        await answer_long(message, "a" * 4000 + "\n\n" + "\u3164" * 200, reply_markup=keys)

    world = await start(router_for(handler))
    assert (await world.bob.send("/test")).buttons


async def test_a_refused_keyboard_loses_no_text(start, telegram):
    bad = InlineKeyboardButton(text="k", callback_data="k" * 70)

    async def pieces():
        yield "what was read"
        await until(lambda: "what was read" in world.bob.sees(GROUP).texts)

    async def handler(message):
        with pytest.raises(TelegramBadRequest):
            keys = InlineKeyboardMarkup(inline_keyboard=[[bad]])
            await answer_long(message, pieces(), reply_markup=keys)

    world = await start(router_for(handler))
    await world.bob.send("/test", GROUP)
    assert "what was read" in world.bob.sees(GROUP).texts


async def test_a_flood_wait_between_parts_doubles_nothing(start, telegram, quick):
    async def handler(message):
        await answer_long(message, " ".join(f"w{n}" for n in range(3000)))

    world = await start(router_for(handler))
    telegram.fail("sendMessage", flood_wait(1), times=1)
    assert len(" ".join((await world.bob.send("/test")).texts).split()) == 3000


async def test_a_message_with_a_thread_id_goes_to_that_topic(start):
    async def handler(message):
        await answer_long(message, "there", message_thread_id=topic.thread_id)

    world = await start(router_for(handler))
    topic = await world.bob.create_topic("T", FORUM)
    await world.bob.send("/test", FORUM)
    assert "there" in world.bob.sees(topic).texts


async def test_a_product_with_no_recipe_is_not_sold(start, monkeypatch):
    monkeypatch.setitem(shop.STOCK, "cup", ("Cup", 5))
    world = await start(shop.router)
    await world.bob.ask_inline("cup")
    await world.bob.choose("Cup")
    answer = await world.bob.pay()
    assert await rows(world, "SELECT * FROM orders") == [], answer.text


async def test_a_recipe_is_delivered_under_html(start, monkeypatch):
    monkeypatch.setitem(shop.RECIPES, "mug", "Keep it at <80 °C")
    world = await start(shop.router, parse_mode="HTML")
    await world.bob.ask_inline("mug")
    await world.bob.choose("Mug cake")
    assert "<80" in (await world.bob.pay()).text


async def test_an_invoice_in_a_group_delivers_to_the_payer(start):
    world = await start(shop.router)
    await world.bob.ask_inline("mug")
    await world.bob.choose("Mug cake", GROUP)
    await world.alisa.pay(chat=GROUP)
    assert await rows(world, "SELECT user_id FROM orders") == [(world.alisa.id,)]


async def test_the_report_counts_the_blocked_anywhere(start):
    world = await start(broadcast.router)
    people = [Person(world, n, "Ann") for n in (*range(1, 13), 10**10)]
    await world.deliver(*(each.message("/help") for each in people))
    for n in (0, 5, 6, 12):
        await people[n].block()
    await world.admin.send("/broadcast News")
    assert "10 sent, 4 blocked" in (await world.admin.wait_for("is over")).text


async def test_a_newcomer_who_left_and_presses_an_old_button(start):
    world = await start(moderator.router)
    await world.stranger.join()
    world.clock.advance(days=3)
    await world.stranger.leave()
    await world.stranger.join()
    assert len([m for m in world.bob.sees(GROUP).messages if m.buttons]) == 1
    await world.stranger.press("I am human", GROUP)
    await world.stranger.send("Hello", GROUP)


async def test_a_freed_member_who_rejoins(start):
    world = await start(moderator.router)
    await world.stranger.join()
    await world.stranger.press("I am human", GROUP)
    await world.stranger.leave()
    await world.stranger.join()
    await world.stranger.press("I am human", GROUP)
    await world.stranger.send("Hello", GROUP)


async def test_cancel_and_a_photo_from_the_admin(start):
    world = await start(feedback.router, form.router)
    assert "nothing to cancel" in (await world.admin.send("/cancel")).text
    assert "nobody" in (await world.admin.send_photo("hi")).text


async def test_the_admins_payment_is_not_taken_by_feedback(start):
    world = await start(feedback.router, shop.router)
    await world.admin.ask_inline("mug")
    await world.admin.choose("Mug cake")
    answer = await world.admin.pay()
    assert await rows(world, "SELECT stars FROM orders") == [(150,)], answer.text


async def test_a_users_payment_is_not_taken_by_feedback(start):
    world = await start(feedback.router, shop.router)
    await world.bob.ask_inline("mug")
    await world.bob.choose("Mug cake")
    answer = await world.bob.pay()
    assert await rows(world, "SELECT stars FROM orders") == [(150,)], answer.text


async def test_a_stop_after_only_a_heading_mark_is_free(start, monkeypatch):
    async def think(question):
        yield "##"
        begun.set()
        await stopped.wait()
        yield " Title"

    begun, stopped = asyncio.Event(), asyncio.Event()

    monkeypatch.setattr(assistant, "think", think)
    world = await start(assistant.router)
    world.telegram.push(world.bob.message("hi"))
    await world.until(begun.is_set)
    await world.bob.send("/stop")
    stopped.set()
    await world.until(lambda: world.ended() == 2)
    assert await credits(world) == 3, [t.strip() for t in world.bob.sees().texts]


async def test_stop_before_the_first_word(start, monkeypatch):
    async def think(question):
        asked.append(question)
        await asyncio.Event().wait()
        yield "never"

    asked = []
    monkeypatch.setattr(assistant, "think", think)
    world = await start(assistant.router)
    world.telegram.push(world.bob.message("Why?"))
    await until(lambda: asked)
    await world.bob.send("/stop")
    await world.until(lambda: world.ended() == 2)
    assert "free" in world.bob.sees().last.text and await credits(world) == 3


@pytest.mark.parametrize("form", ["an album's caption", "words in a reply", "a reply to an album"])
async def test_a_broadcast_that_would_go_out_in_part_is_refused(start, form):
    world = await start(broadcast.router)
    await world.bob.send("/start")
    if form == "an album's caption":
        answer = await world.admin.send_album(3, "/broadcast Look")
    else:
        await (world.admin.send_photo() if "words" in form else world.admin.send_album(2))
        photo = next(each for each in world.admin.sees().messages if each.kind == "photo")
        answer = await world.admin.reply(
            "/broadcast Look" if "words" in form else "/broadcast", to=photo
        )
    assert [text[:16] for text in answer.texts] == ["Nothing was sent"]
    assert not await world.clock.advance(minutes=1)


@pytest.mark.parametrize(
    ("example", "command"), [(reminders, "/remind 1m Tea"), (mini_app, "/app")]
)
async def test_a_private_command_in_a_group_says_where_it_works(start, example, command):
    world = await start(example.router)
    assert "private chat" in (await world.bob.send(command, GROUP)).text
