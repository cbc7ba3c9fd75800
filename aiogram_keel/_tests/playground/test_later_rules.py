"""Topics, pins, polls, invoices and entities, as Telegram has them."""

import struct

import pytest
from aiogram import Router

from aiogram_keel import _texts as texts
from aiogram_keel._playground.simulator._files import picture_size
from aiogram_keel._playground.simulator._model import PERMISSIONS
from aiogram_keel._tests.playground.test_simulator import call
from aiogram_keel.testing import FORUM, GROUP, NotPossible
from config import PROJECT
from tests.helpers import router_for

INVOICE = {"title": "a", "description": "a", "payload": "a", "currency": "XTR"}
INVOICE["prices"] = [{"label": "a", "amount": 5}]
POLL = {"chat_id": 777, "question": "?", "options": ["a", "b"]}


def entity(**fields):
    return {"text": "abc", "entities": [{"type": "bold", "offset": 0, "length": 1} | fields]}


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"text": "\u200b\u2800 "}, "non-empty"),
        (entity(length=4), "end of the text"),
        (entity(type="loud"), "Unsupported type"),
        (entity(type="custom_emoji"), "custom_emoji_id"),
        (entity(type="date_time", unix_time=5, date_time_format="x"), "date format"),
        ({"text": "*>*", "parse_mode": "MarkdownV2"}, "can't parse"),
        (entity(type="text_link", url=f"https://e.org/{'a' * 9600}"), "ENTITIES_TOO_LONG"),
    ],
)
async def test_a_text_is_refused(telegram, params, words):
    assert words in await call(telegram, "sendMessage", chat_id=777, **params)


@pytest.mark.parametrize(
    "change",
    [
        *({"title": "a" * 33}, {"description": "a" * 256}, {"subscription_period": 60}),
        {"currency": "USD", "max_tip_amount": 9, "suggested_tip_amounts": [2, 1]},
    ],
)
async def test_an_invoice_has_limits(telegram, change):
    assert (await call(telegram, "createInvoiceLink", **INVOICE)).startswith("https://")
    assert "Bad Request" in await call(telegram, "createInvoiceLink", **INVOICE | change)


async def test_an_empty_link_in_the_old_markdown_leaves_its_address(telegram):
    params = {"chat_id": 777, "text": "[](https://a.org/x)", "parse_mode": "Markdown"}
    assert (await call(telegram, "sendMessage", **params))["text"] == "(https://a.org/x)"


@pytest.mark.parametrize("is_private", [False, True])
async def test_the_bot_keeps_its_rights_and_hears_of_its_topics_and_pins(start, is_private):
    async def handler(message, bot):
        chat_id = message.chat.id if is_private else FORUM["id"]
        topic = await bot.create_forum_topic(chat_id, "Customer")
        sent = await bot.send_message(chat_id, "Hi", message_thread_id=topic.message_thread_id)
        await sent.pin()

    async def note(message):
        heard.append(message.content_type)

    heard, router = [], router_for(handler)
    router.message.register(note)
    world = await start(router)
    for _ in range(2):
        await world.bob.send("/test")
    assert heard == ["forum_topic_created", "pinned_message"] * 2
    topic = world.topic("Customer", world.bob.chat if is_private else FORUM)
    ids = {
        "chat_id": topic["id"],
        "message_id": topic.thread_id,
        "message_thread_id": topic.thread_id,
    }
    assert "can't be deleted" in await call(world.telegram, "deleteMessage", **ids)
    assert await call(world.telegram, "deleteForumTopic", **ids) is True
    assert "thread not found" in await call(world.telegram, "sendMessage", text="a", **ids)
    assert world.bob.sees(topic).messages == []


@pytest.mark.parametrize("ended_by", ["a quiz's vote", "its time", "stopPoll"])
async def test_a_poll_ends(start, telegram, ended_by):
    more = {"type": "quiz", "correct_option_id": 0} if "quiz" in ended_by else {"open_period": 60}
    world = await start()
    sent = await call(telegram, "sendPoll", **POLL | more)
    await world.bob.vote("a")
    world.clock.advance(seconds=61 * (ended_by == "its time"))
    if ended_by == "stopPoll":
        poll = await call(telegram, "stopPoll", chat_id=777, message_id=sent["message_id"])
        assert (poll["is_closed"], poll["total_voter_count"]) == (True, 1)
    with pytest.raises(NotPossible):
        await world.bob.vote("b")


async def test_a_checkout_that_is_answered_late_is_not_paid(start, telegram):
    async def check_out(query):
        world.clock.advance(seconds=11)
        await query.answer(ok=True)

    (router := Router()).pre_checkout_query.register(check_out)
    world = await start(router)
    await world.bob.pay(await call(telegram, "createInvoiceLink", **INVOICE))
    assert not telegram.charges


async def test_the_older_permissions_unmute_and_an_invite_link_has_its_terms(telegram):
    who, newer = {"chat_id": GROUP["id"], "user_id": 777}, ("can_edit_tag", "can_react_to_messages")
    await call(telegram, "restrictChatMember", **who, permissions={})
    older = {name: True for name in PERMISSIONS if name not in newer}
    await call(telegram, "restrictChatMember", **who, permissions=older)
    assert (await call(telegram, "getChatMember", **who))["status"] == "member"
    terms = {"chat_id": GROUP["id"], "member_limit": 1}
    assert (await call(telegram, "createChatInviteLink", **terms))["member_limit"] == 1
    refusal = await call(telegram, "createChatInviteLink", **terms, creates_join_request=True)
    assert "member limit" in refusal


def test_the_size_of_a_webp_and_of_a_jpeg_on_its_side():
    webp = (
        b"RIFF\0\0\0\0WEBPVP8X"
        + bytes(8)
        + (639).to_bytes(3, "little")
        + (479).to_bytes(3, "little")
    )
    exif = b"Exif\0\0MM\0*" + struct.pack(">IHHHIH2x", 8, 1, 0x112, 3, 1, 6)
    frame = b"\xff\xc0\0\x11\x08" + struct.pack(">HH", 480, 640)
    turned = b"\xff\xd8\xff\xe1" + (len(exif) + 2).to_bytes(2) + exif + frame
    sizes = list(map(picture_size, (webp, b"\xff\xd8" + frame, turned)))
    assert sizes == [(640, 480), (640, 480), (480, 640)]


def test_a_syntax_error_in_a_text_is_named_with_its_line(tmp_path, monkeypatch):
    (tmp_path / "en").mkdir()
    (tmp_path / "en" / "mine.ftl").write_text("fine = Fine\nbroken = Hi, { $name\n")
    monkeypatch.setattr(PROJECT, "locales", tmp_path)
    with pytest.raises(LookupError, match=r"locales/en/mine.ftl:2 has a syntax error"):
        texts.Translator("en")("broken", name="Ann")


async def tick(bot):
    await bot.send_message(777, "tick")


@pytest.mark.parametrize(("seconds", "days", "count"), [(3600, 1.01, 24), (5, 30, 32)])
async def test_a_move_of_the_clock_runs_a_round_at_its_times_within_reason(
    start, seconds, days, count
):
    async def plan(jobs):
        jobs.every(seconds, tick)

    (router := Router()).startup.register(plan)
    world = await start(router)
    await world.bob.wait_for("tick")
    assert 2 <= len((await world.clock.advance(days=days)).texts) <= count
    assert world.clock.now().day == (15 if days < 2 else 13)
