"""What people can do, as a bot sees it; and what a strict world notices."""

import pytest
from aiogram import F, Router
from aiogram.exceptions import TelegramBadRequest
from aiogram.types import (
    BufferedInputFile,
    InlineKeyboardButton,
    InlineKeyboardMarkup,
    KeyboardButton,
    LabeledPrice,
    MenuButtonWebApp,
    ReplyKeyboardMarkup,
    WebAppInfo,
)
from aiogram.utils.deep_linking import create_start_link
from aiogram.utils.web_app import safe_parse_webapp_init_data
from sqlalchemy import text

from aiogram_keel.testing import CHANNEL, FORUM, GROUP, HeldTheLock, NotPossible
from tests.helpers import echo, router_for

APP = WebAppInfo(url="https://bot.example.org/app?page=2")


@pytest.fixture
async def heard(start):
    """A world whose bot keeps each event in `world.events`."""
    router, events = Router(), []

    async def keep(event):
        events.append(event)

    kinds = "message channel_post message_reaction message_reaction_count chat_member"
    for kind in (*kinds.split(), "callback_query", "chat_join_request"):
        router.observers[kind].register(keep, flags={"rate_limit": "off"})
    world = await start(echo(), router)
    world.events = events
    return world


async def test_topics_and_general(heard):
    topic = await heard.bob.create_topic("Tea")
    await heard.alisa.send("in the topic", topic)
    await heard.alisa.send("in General", FORUM)
    await heard.bob.reply("a reply there", FORUM, to=heard.bob.sees(FORUM).last)
    _, inside, general, reply = heard.events
    assert (inside.message_thread_id, inside.is_topic_message) == (topic.thread_id, True)
    assert inside.reply_to_message.forum_topic_created.name == "Tea"
    assert (general.message_thread_id, general.chat.username) == (None, "open_forum")
    assert (reply.message_thread_id, reply.is_topic_message) == (general.message_id, None)
    await heard.bob.send("/test", heard.topic("Tea"))
    assert heard.bob.sees(topic).texts == ["in the topic", "/test", "echo"]


async def test_writing_as_a_group_or_a_channel(heard):
    await heard.admin.send("anonymous", GROUP, as_chat=GROUP)
    await heard.bob.send("as a channel", GROUP, as_chat=CHANNEL)
    await heard.admin.send("a post", CHANNEL)
    senders = [(each.from_user and each.from_user.id, each.sender_chat.id) for each in heard.events]
    assert senders == [(1087968824, GROUP["id"]), (136817688, CHANNEL["id"]), (None, CHANNEL["id"])]
    await heard.bob.forward(heard.admin.sees(CHANNEL).last)
    assert heard.events[-1].forward_origin.chat.id == heard.events[-1].forward_from_chat.id
    for chat, more in ((GROUP, {"as_chat": GROUP}), (CHANNEL, {})):
        with pytest.raises(NotPossible, match="admin"):
            await heard.bob.send("Hi", chat, **more)


async def test_every_kind_of_content_a_reaction_and_a_deep_link(heard):
    bob, kinds = heard.bob, ["voice", "video", "sticker", "contact", "location"]
    for kind in kinds:
        await getattr(bob, f"send_{kind}")()
    assert [each.content_type for each in heard.events] == kinds
    bot = heard.events[0].bot
    assert (await bot.download(heard.events[0].voice)).read() == b"OggS"
    await bob.react("👍")
    assert heard.events[-1].new_reaction[0].emoji == "👍"
    await bob.open_link(await create_start_link(bot, "ref-7"))
    assert heard.events[-1].text == "/start ref-7"


async def test_a_channel_tells_only_the_totals_of_reactions(heard):
    await heard.admin.send("news", CHANNEL)
    for person in (heard.bob, heard.alisa):
        await person.react("👍", CHANNEL)
    assert [(r.type.emoji, r.total_count) for r in heard.events[-1].reactions] == [("👍", 2)]


async def test_a_join_request_is_answered_once_and_only_an_admin_hears_it(heard):
    await heard.stranger.ask_to_join()
    (request,) = heard.events
    await request.decline()
    with pytest.raises(TelegramBadRequest, match="HIDE_REQUESTER_MISSING"):
        await request.approve()
    await request.bot.approve_chat_join_request(GROUP["id"], heard.admin.id)
    assert heard.telegram.member(GROUP["id"], heard.admin.id)["status"] == "creator"
    heard.set_rights(can_invite_users=False)
    await heard.stranger.ask_to_join()
    assert heard.events == [request]


async def test_a_forwarded_invoice_and_a_subscription_can_be_paid(start):
    terms = ("A", "A", "code", "XTR", [LabeledPrice(label="A", amount=1)])
    router, payments = Router(), []

    @router.message(F.text == "sell")
    async def sell(message, bot):
        await (await message.answer_invoice(*terms)).forward(111)
        await message.answer(await bot.create_invoice_link(*terms, subscription_period=2592000))

    @router.pre_checkout_query()
    async def approve(query):
        await query.answer(ok=True)

    @router.message(F.successful_payment)
    async def keep(message):
        payments.append(message.successful_payment)

    world = await start(router)
    await world.bob.send("sell")
    await world.alisa.pay()
    await world.bob.pay(world.bob.sees().last.text)
    assert [(p.invoice_payload, p.is_recurring) for p in payments] == [
        ("code", None),
        ("code", True),
    ]


async def test_a_thumbnail_is_not_taken_for_the_document(start):
    async def handler(message):
        files = [BufferedInputFile(content, "a") for content in (b"document", b"thumbnail")]
        await message.answer_document(files[0], thumbnail=files[1])

    world = await start(router_for(handler))
    assert (await world.bob.send("/test")).document == b"document"


async def test_subscribe_first_by_a_channels_username(start):
    async def handler(message, bot):
        await message.answer((await bot.get_chat_member("@news_channel", message.chat.id)).status)

    world = await start(router_for(handler))
    assert (await world.bob.send("/test")).text == "left"
    await world.bob.join(CHANNEL)
    assert (await world.bob.send("/test")).text == "member"


async def test_a_silent_join_comes_only_to_a_bot_that_asks_for_it(heard):
    await heard.stranger.join(silently=True)
    assert [type(each).__name__ for each in heard.events] == ["ChatMemberUpdated"]
    heard.telegram.queue.allowed = ["message"]
    await heard.stranger.join(FORUM, silently=True)
    assert len(heard.events) == 1


async def test_privacy_mode_hides_what_is_not_meant_for_the_bot(heard):
    heard.telegram.privacy_mode = True
    name = (await heard.telegram.methods["getme"]({}))["username"]
    for words in ("chatter", "/early", f"/test@{name}", "/bare", "/other@some_bot"):
        await heard.bob.send(words, GROUP)
    await heard.bob.reply("a reply", GROUP)
    heard.set_rights()
    await heard.bob.send("for an admin", GROUP)
    assert [each.text for each in heard.events] == ["/bare", "a reply", "for an admin"]


async def test_an_old_button_comes_without_its_message_and_a_second_answer_is_taken(heard):
    await heard.bob.send("Hi")
    key = InlineKeyboardButton(text="Go", callback_data="go")
    await heard.events[0].answer(
        "Well?", reply_markup=InlineKeyboardMarkup(inline_keyboard=[[key]])
    )
    await heard.bob.press("Go")
    assert await heard.events[-1].answer("first") and await heard.events[-1].answer("second")
    await heard.clock.advance(days=3)
    await heard.bob.press("Go")
    kinds = [type(each.message).__name__ for each in heard.events[1:]]
    assert kinds == ["Message", "InaccessibleMessage"]


async def test_a_mini_app_opens_from_the_menu_and_sends_data_from_a_keyboard(heard):
    await heard.bob.send("Hi")
    bot = heard.events[0].bot
    await bot.set_chat_menu_button(menu_button=MenuButtonWebApp(text="Menu", web_app=APP))
    app = heard.bob.open_app()
    assert app.path == "/app?page=2"
    assert safe_parse_webapp_init_data(bot.token, app.init_data).user.id == heard.bob.id
    with pytest.raises(NotPossible, match="reply keyboard"):
        await app.send_data("tea")
    below = ReplyKeyboardMarkup(keyboard=[[KeyboardButton(text="Order", web_app=APP)]])
    await heard.events[0].answer("Order below", reply_markup=below)
    await heard.bob.open_app("Order").send_data("tea")
    assert heard.events[-1].web_app_data.data == "tea"


async def broken(message=None):
    raise KeyError("missing")


async def test_a_strict_world_raises_a_failure_unless_it_is_expected(start):
    world = await start(router_for(broken))
    world.faults.is_strict = True
    with pytest.raises(KeyError) as raised:
        await world.bob.send("/test")
    assert raised.traceback[-1].name == "broken"
    await world.services.jobs.later(60, broken)
    with pytest.raises(KeyError):
        await world.clock.advance(seconds=61)
    with world.expect_error(KeyError):
        assert await world.bob.send("/test")
    with pytest.raises(AssertionError, match="No handler"), world.expect_error(KeyError):
        await world.bob.send("Hi")


async def test_a_strict_world_names_a_handler_that_is_slow_with_the_lock(
    start, database_url, timings
):
    async def hog(message, session):
        await session.execute(text("DELETE FROM bans"))
        await world.until(lambda: complaints)

    world = await start(router_for(hog), database_url=database_url)
    timings.lock_patience, complaints = 0.1, []
    world.services.database.permits.listeners.append(complaints.append)
    world.faults.is_strict = True
    with pytest.raises(HeldTheLock, match=r"test_people.hog has held.*session\.commit"):
        await world.bob.send("/test")
