"""The other tests mean something only if the simulator refuses what Telegram does."""

import asyncio
import json
import time

import pytest
from aiogram import Bot, F, Router
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer
from aiogram.exceptions import TelegramAPIError
from aiogram.methods import Response
from aiogram.types import (
    BufferedInputFile,
    ChatPermissions,
    InlineKeyboardButton,
    InlineKeyboardMarkup,
    InputMediaPhoto,
    InputMediaVideo,
    LabeledPrice,
    ReactionTypeEmoji,
    ReplyKeyboardRemove,
)

from aiogram_keel._delivery.api.requests import method_classes
from aiogram_keel._playground.conversation._someone import sample_picture
from aiogram_keel._playground.simulator import Call
from aiogram_keel.testing import BOT, GROUP
from tests.helpers import http, text_update
from tests.servers import free_port, until


async def call(telegram, method, **params):
    _, body = await http("POST", f"{telegram.url}/bot{telegram.token}/{method}", json=params)
    answer = json.loads(body)
    return answer["result"] if answer["ok"] else answer["description"]


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"text": "a" * 4097}, "message is too long"),
        ({"text": " "}, "empty"),
        ({"text": "Ann <3", "parse_mode": "HTML"}, "can't parse entities"),
        ({"text": "<b>Ann", "parse_mode": "HTML"}, "can't parse entities"),
        ({"text": "Hi!", "parse_mode": "MarkdownV2"}, "can't parse entities"),
        ({"message_thread_id": 17}, "message thread not found"),
        ({"chat_id": 2}, "chat not found"),
        ({"reply_parameters": {"message_id": 9}}, "to be replied not found"),
        ({"reply_markup": {"inline_keyboard": [[{"callback_data": "я" * 33}]]}}, "BUTTON_DATA"),
    ],
)
async def test_bad_messages_are_refused(telegram, params, words):
    telegram.push(text_update(1, "Hi"))
    telegram.deleted.add(9)
    good = {"chat_id": 1, "text": f"<b>{'a' * 4096}</b>", "parse_mode": "HTML"}
    assert (await call(telegram, "sendMessage", **good))["text"] == "a" * 4096
    assert words in await call(telegram, "sendMessage", **{"chat_id": 1, "text": "Hi", **params})


async def test_offsets(telegram):
    async def ids(offset):
        return [update["update_id"] for update in await call(telegram, "getUpdates", offset=offset)]

    for _ in range(4):
        telegram.push(text_update(1, "Hi"))
    assert await ids(1001) == [1001, 1002, 1003]
    assert await ids(5000) == [1001, 1002, 1003]
    assert await ids(-2) == [1002, 1003]
    assert await ids(1004) == []


async def test_conflicts_and_the_limit_on_set_webhook(telegram):
    first = asyncio.create_task(call(telegram, "getUpdates", timeout=30))
    await until(lambda: telegram.queue.waiting_poll)
    second = asyncio.create_task(call(telegram, "getUpdates", timeout=30))
    assert "terminated by other getUpdates" in await first
    url = f"http://127.0.0.1:{free_port()}"
    results = await asyncio.gather(*(call(telegram, "setWebhook", url=url) for _ in range(2)))
    assert set(results) == {True, "Too Many Requests: retry after 1"}
    assert "terminated by setWebhook" in await second
    assert "webhook is active" in await call(telegram, "getUpdates")


@pytest.fixture
async def bot(telegram):
    session = AiohttpSession(api=TelegramAPIServer.from_base(telegram.url))
    yield Bot(telegram.token, session)
    await (await session.create_session()).close()


async def refused(call):
    with pytest.raises(TelegramAPIError) as error:
        await call
    return error.value.message.partition(": ")[2]


def keyboard(**button):
    return InlineKeyboardMarkup(inline_keyboard=[[InlineKeyboardButton(text="Go", **button)]])


async def test_edits_and_deletes_change_the_chat(bot, telegram):
    theirs = telegram.push(text_update(777, "Hi", 500))["message"]["message_id"]
    assert "can't be deleted" in await refused(bot.delete_message(777, theirs))  # over 48 hours old
    telegram.now = lambda: 1790000000
    sent = await bot.send_message(777, "one", reply_markup=keyboard(callback_data="a"))
    assert "not modified" in await refused(sent.edit_text("one", reply_markup=sent.reply_markup))
    assert (await sent.edit_text("two")).reply_markup is None
    assert "no caption" in await refused(sent.edit_caption(caption="a"))
    assert "can't be edited" in await refused(
        bot.edit_message_text("x", chat_id=777, message_id=theirs)
    )
    assert "Text buttons" in await refused(sent.edit_reply_markup(reply_markup=keyboard()))
    below = await bot.send_message(777, "keys", reply_markup=ReplyKeyboardRemove())
    assert "can't be edited" in await refused(below.edit_text("x"))
    copy = await sent.copy_to(111)
    assert (await sent.forward(111)).forward_origin.sender_user.id == 42
    await sent.delete()
    for purpose, act in {
        "delete": sent.delete(),
        "edit": sent.edit_text("x"),
        "pin": sent.pin(),
    }.items():
        assert await refused(act) == f"message to {purpose} not found"
    await bot.delete_messages(777, [theirs, 12345])
    assert list(telegram.room(777).messages) == [below.message_id]
    assert telegram.room(111).messages[copy.message_id]["text"] == "two"


async def test_files(bot):
    photo = await bot.send_photo(777, BufferedInputFile(sample_picture(), "a.png"), caption="a")
    assert (photo.photo[-1].width, photo.photo[-1].height) == (320, 240)
    assert (await bot.download(photo.photo[-1])).read() == sample_picture()
    file_id = photo.photo[-1].file_id
    assert "wrong remote file identifier" in await refused(bot.send_photo(777, "invented"))
    assert "type Photo as Document" in await refused(bot.send_document(777, file_id))
    assert await refused(bot.get_file("invented")) == "invalid file_id"
    assert "non-empty" in await refused(bot.send_voice(777, BufferedInputFile(b"", "a")))
    assert "caption is too long" in await refused(bot.send_photo(777, file_id, caption="a" * 1025))
    assert "can't parse" in await refused(photo.edit_caption(caption="<3", parse_mode="HTML"))
    assert "no text" in await refused(photo.edit_text("a"))
    video = InputMediaVideo(media=BufferedInputFile(b"film", "a.mp4"))
    assert (await photo.edit_media(video)).video.file_name == "a.mp4"
    album = await bot.send_media_group(777, [InputMediaPhoto(media=file_id), video])
    assert len({item.media_group_id for item in album}) == 1 and album[1].video
    assert "too many" in await refused(
        bot.send_media_group(777, [InputMediaPhoto(media=file_id)] * 11)
    )
    for kind in ("animation", "audio", "document", "sticker", "video", "video_note", "voice"):
        message = await getattr(bot, f"send_{kind}")(777, BufferedInputFile(kind.encode(), "a"))
        assert (await bot.download(getattr(message, kind))).read() == kind.encode()


async def test_members_and_rights(bot, telegram):
    group, muted = GROUP["id"], ChatPermissions(can_send_messages=False)
    assert [each.user.id for each in await bot.get_chat_administrators(group)] == [900, 42]
    assert (await bot.get_chat(group)).title == "Team" and await bot.get_chat_member_count(
        group
    ) == 4
    assert await refused(bot.get_chat_member(group, 5)) == "member not found"
    assert await refused(bot.ban_chat_member(group, 900)) == "can't remove chat owner"
    assert "only in supergroups" in await refused(bot.restrict_chat_member(777, 777, muted))
    for act, status in (
        (bot.restrict_chat_member(group, 777, muted), "restricted"),
        (bot.ban_chat_member(group, 777), "kicked"),
        (bot.unban_chat_member(group, 777), "left"),
    ):
        assert await act and (await bot.get_chat_member(group, 777)).status == status
    own = await bot.send_message(group, "mine")
    assert await own.pin() and (await bot.get_chat(group)).pinned_message.text == "mine"
    assert await own.unpin() and await own.react([ReactionTypeEmoji(emoji="👍")])
    theirs = text_update(111, "theirs", 500)["message"] | {"chat": GROUP, "date": int(time.time())}
    telegram.push({"message": theirs})
    telegram.set_member(group, {"status": "member", "user": BOT})
    assert "not enough rights" in await refused(bot.restrict_chat_member(group, 111, muted))
    assert "not enough rights" in await refused(own.pin())
    assert await refused(bot.delete_message(group, 500)) == "message can't be deleted"
    assert await own.delete() and await bot.leave_chat(group)
    assert "not a member" in await refused(bot.send_message(group, "a"))
    telegram.room(777).blocked = True
    assert await refused(bot.send_message(777, "a")) == "bot was blocked by the user"


async def test_an_invoice_link_is_paid_and_refunded(start):
    router, prices = Router(), [LabeledPrice(label="Tea", amount=5)]

    @router.message(F.text)
    async def offer(message, bot):
        await message.answer(await bot.create_invoice_link("Tea", "Green", "tea", "XTR", prices))
        await message.answer_invoice("Tea", "Green", "tea", "XTR", prices)

    @router.pre_checkout_query()
    async def approve(query):
        await query.answer(ok=True)

    @router.message(F.successful_payment.as_("paid"))
    async def refund(message, bot, paid):
        await bot.refund_star_payment(message.chat.id, paid.telegram_payment_charge_id)

    @router.message(F.refunded_payment.as_("refunded"))
    async def confirm(message, refunded):
        await message.answer(f"{refunded.total_amount} back for {refunded.invoice_payload}")

    world = await start(router)
    link = (await world.bob.send("Tea, please")).text
    assert (
        (await world.bob.pay(link)).text == (await world.bob.press("Pay")).text == "5 back for tea"
    )


async def test_every_method_that_aiogram_knows_gets_a_valid_result(telegram):
    own = (await call(telegram, "sendMessage", chat_id=777, text="a"))["message_id"]
    others = {name: kind for name, kind in method_classes().items() if name not in telegram.methods}
    for name, kind in others.items():
        params = {"chat_id": 777, "message_id": own} if "chat_id" in kind.model_fields else {}
        Response[kind.__returning__](ok=True, result=await call(telegram, name, **params))
    assert len(others) > 100 and len(telegram.not_modelled) == len(others)
    assert await call(telegram, "sendTelepathy") == "Not Found: method not found"
    telegram.not_modelled.clear()


async def test_get_works_as_post_does(telegram):
    url = f"{telegram.url}/bot{telegram.token}/sendMessage?chat_id=777&text=12"
    assert json.loads((await http("GET", url))[1])["result"]["text"] == "12"


async def test_python_telegram_bot_is_served_too(telegram):
    import telegram as ptb

    telegram.push(text_update(777, "Hi"))
    urls = {"base_url": f"{telegram.url}/bot", "base_file_url": f"{telegram.url}/file/bot"}
    async with ptb.Bot(telegram.token, **urls) as client:
        (update,) = await client.get_updates()
        markup = ptb.InlineKeyboardMarkup([[ptb.InlineKeyboardButton("Go", callback_data="1")]])
        reply = await update.message.reply_html("<b>1</b>", reply_markup=markup)
        assert (await reply.edit_text("*2*", parse_mode="MarkdownV2")).text_html == "<b>2</b>"
        with pytest.raises(ptb.error.BadRequest, match="not modified"):
            await reply.edit_text("<b>2</b>", parse_mode="HTML")
        sent = await client.send_document(777, b"words", filename="a.txt")
        assert await (await sent.document.get_file()).download_as_bytearray() == b"words"
        assert (await client.get_chat_member(GROUP["id"], 42)).can_delete_messages


async def test_its_memory_is_bounded(telegram, monkeypatch):
    monkeypatch.setattr("aiogram_keel._playground.simulator._model.MAX_CHATS", 20)
    monkeypatch.setattr("aiogram_keel._playground.simulator._model.MAX_MESSAGES", 5)
    monkeypatch.setattr("aiogram_keel._playground.simulator._server.MAX_CALLS", 10)
    for number in range(1, 100):
        telegram.push(text_update(number, "Hi"))
        await telegram.run(Call("sendMessage", {"chat_id": number, "text": "Hello"}))
    assert [len(each) for each in (telegram.chats, telegram.users, telegram.rooms)] == [20] * 3
    assert sum(len(room.messages) for room in telegram.rooms.values()) == 5
    assert len(telegram.calls) <= 10
