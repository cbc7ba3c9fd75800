"""Limits at their edges, what a replay varies, and hasty hands on the page."""

import asyncio
import json
import os
import subprocess
import sys
import time

import pytest
from aiogram import Bot, F, Router
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer
from aiogram.exceptions import TelegramAPIError, TelegramBadRequest
from aiogram.filters import Command
from aiogram.types import (
    BufferedInputFile,
    InlineQueryResultArticle,
    InlineQueryResultLocation,
    InputPollOption,
    InputTextMessageContent,
    KeyboardButton,
    KeyboardButtonRequestUsers,
    LabeledPrice,
    ReplyKeyboardMarkup,
    WebAppInfo,
)
from aiogram.utils.keyboard import InlineKeyboardBuilder
from aiohttp import web
from playwright.async_api import expect

from aiogram_keel._playground.conversation import NotPossible
from aiogram_keel._playground.conversation._someone import sample_picture
from aiogram_keel._playground.page._varying import seed_for_another_order
from tests.browser import act, go_to, last_reply, say, use_tool
from tests.helpers import http

from .test_saving import visitor  # noqa: F401

in_browser = pytest.mark.asyncio(loop_scope="session")
SOON = {"timeout": 3000}
PRICES = [LabeledPrice(label="Mug", amount=5)]
POLL = (777, "?", ["a", "b"])
ARTICLE = InlineQueryResultArticle(
    id="1", title="a", input_message_content=InputTextMessageContent(message_text="a")
)


@pytest.fixture
async def client(telegram):
    session = AiohttpSession(api=TelegramAPIServer.from_base(telegram.url))
    async with Bot(telegram.token, session) as bot:
        telegram.push({"inline_query": {"id": "q", "from": USER, "query": "", "offset": ""}})
        yield bot


USER = {"id": 777, "is_bot": False, "first_name": "Ann"}


def place(**more):
    return [InlineQueryResultLocation(id="1", title="a", latitude=1, longitude=1, **more)]


def copy_key(n):
    return InlineKeyboardBuilder().button(text="a", copy_text={"text": "a" * n}).as_markup()


def data_key(data):
    return InlineKeyboardBuilder().button(text="a", callback_data=data).as_markup()


def users_key(n):
    asked = KeyboardButtonRequestUsers(request_id=1, max_quantity=n)
    return ReplyKeyboardMarkup(keyboard=[[KeyboardButton(text="a", request_users=asked)]])


EMOJI = '<tg-emoji emoji-id="5368324170671202286">👍</tg-emoji>'
REFUSED = {
    "poll_closing_now": lambda b: b.send_poll(*POLL, close_date=int(time.time())),
    "poll_period_and_date": lambda b: b.send_poll(
        *POLL, open_period=60, close_date=int(time.time()) + 60
    ),
    "inline_live_period_59": lambda b: b.answer_inline_query("q", place(live_period=59)),
    "inline_heading_361": lambda b: b.answer_inline_query("q", place(live_period=60, heading=361)),
    "switch_pm_parameter_65": lambda b: b.answer_inline_query(
        "q", [ARTICLE], switch_pm_text="a", switch_pm_parameter="a" * 65
    ),
    "document_51_mb": lambda b: b.send_document(777, BufferedInputFile(b"a" * 51 * 2**20, "a.bin")),
    "copy_text_257": lambda b: b.send_message(777, "a", reply_markup=copy_key(257)),
    "data_66_bytes": lambda b: b.send_message(777, "a", reply_markup=data_key("я" * 33)),
    "users_11": lambda b: b.send_message(777, "a", reply_markup=users_key(11)),
    "draft_4097": lambda b: b.send_message_draft(chat_id=777, draft_id=1, text="a" * 4097),
}
TAKEN = {
    "inline_live_period_60": lambda b: b.answer_inline_query("q", place(live_period=60)),
    "option_with_custom_emoji": lambda b: b.send_poll(
        777, "?", [InputPollOption(text=EMOJI + "a" * 60, text_parse_mode="HTML"), "b"]
    ),
    "option_100_and_a_blank": lambda b: b.send_poll(777, "?", ["a" * 100 + "\n", "b"]),
    "poll_closing_in_6": lambda b: b.send_poll(*POLL, close_date=int(time.time()) + 6),
    "copy_text_256": lambda b: b.send_message(777, "a", reply_markup=copy_key(256)),
    "data_64_bytes": lambda b: b.send_message(777, "a", reply_markup=data_key("я" * 32)),
    "document_49_mb": lambda b: b.send_document(777, BufferedInputFile(b"a" * 49 * 10**6, "a.bin")),
    "text_4096_emoji": lambda b: b.send_message(777, "😀" * 4096),
}


@pytest.mark.parametrize("name", REFUSED)
async def test_refused(client, name):
    with pytest.raises(TelegramAPIError) as refused:
        await REFUSED[name](client)
    assert "cannot read" not in refused.value.message
    assert "too old" not in refused.value.message


@pytest.mark.parametrize("name", TAKEN)
async def test_taken(client, name):
    assert await TAKEN[name](client)


async def test_a_method_in_lower_case_has_its_limits(telegram):
    poll = {"chat_id": 777, "question": "?", "options": [{"text": str(n)} for n in range(13)]}
    status, _ = await http("POST", f"{telegram.url}/bot{telegram.token}/sendpoll", json=poll)
    assert status == 400


async def test_a_regular_polls_options_are_shown_without_markup(client):
    options = [InputPollOption(text=EMOJI, text_parse_mode="HTML"), "b"]
    assert (await client.send_poll(777, "?", options)).poll.options[0].text == "👍"


async def test_a_copys_caption(client):
    sent = await client.send_photo(777, BufferedInputFile(sample_picture(), "a.png"))
    await client.copy_message(777, 777, sent.message_id, caption="a" * 1024)
    with pytest.raises(TelegramBadRequest):
        await client.copy_message(777, 777, sent.message_id, caption="a" * 1025)


PEOPLE = {
    "text_4097": lambda p: p.send("a" * 4097),
    "caption_1025": lambda p: p.send_photo("a" * 1025),
    "audio_caption_1025": lambda p: p.send("a" * 1025, audio={"file_id": "a"}),
    "album_11": lambda p: p.send_album(11),
    "inline_257": lambda p: p.ask_inline("a" * 257),
    "topic_129": lambda p: p.create_topic("a" * 129),
    "edit_unchanged": lambda p: p.edit("first"),
    "edit_to_nothing": lambda p: p.edit(""),
}


@pytest.mark.parametrize("name", PEOPLE)
async def test_a_person_in_a_test_cannot(start, name):
    world = await start()
    await world.alisa.send("first")
    with pytest.raises(NotPossible):
        await PEOPLE[name](world.alisa)


async def test_a_date_from_localtime_is_loosened_or_said(visitor):  # noqa: F811
    async def today(message):
        await message.answer(f"Today is {time.strftime('%Y-%m-%d', time.localtime())}")

    (days := Router()).message.register(today, Command("today"))
    await visitor.open(days)
    await visitor.act("text", "/today")
    saved = await visitor.save()
    assert saved["notes"] or time.strftime("%Y-%m-%d") not in saved["code"]


def test_a_set_joined_by_blanks_gets_another_seed():
    assert seed_for_another_order([{"answer.texts": ["#tea #coffee #milk"]}])


def test_a_set_of_two_with_a_prefix_gets_the_other_order():
    def order(pair, seed):
        code = f"import json; print(json.dumps(list(set({pair!r}))))"
        env = os.environ | {"PYTHONHASHSEED": seed}
        return json.loads(subprocess.check_output([sys.executable, "-S", "-c", code], env=env))

    missed = []
    for pair in (["Tea", "Milk"], ["S", "M"], ["red", "blue"], ["cat", "dog"], ["en", "ru"]):
        first = order(pair, "99")
        labels = [f"Buy {each}" for each in first]
        seed = seed_for_another_order([{"answer.messages[0].buttons": labels}])
        missed += [pair] * (order(pair, seed) == first)
    assert missed == []


router, routes = Router(name="edges"), web.RouteTableDef()
PAGE = """<script src="https://telegram.org/js/telegram-web-app.js"></script><body>
<button id="buy" onclick="Telegram.WebApp.openInvoice('{link}',
  (status) => document.getElementById('log').append(status + ' '))">Buy</button>
<button id="send" onclick="Telegram.WebApp.sendData('hi')">Send</button><p id="log"></p>"""


@routes.get("/shop")
async def shop(request, bot):
    link = await bot.create_invoice_link("Mug", "A mug", "mug", "XTR", PRICES)
    return web.Response(text=PAGE.format(link=link), content_type="text/html")


@router.message(Command("apps"))
async def apps(message):
    key = KeyboardButton(text="Open", web_app=WebAppInfo(url="https://bot.example.org/shop"))
    await message.answer("Below", reply_markup=ReplyKeyboardMarkup(keyboard=[[key]]))


@router.pre_checkout_query()
async def check_out(query):
    await asyncio.sleep(0.5)
    await query.answer(ok=True)


@router.message(F.successful_payment)
async def thank(message):
    await message.answer("Thanks")


@router.message(Command("buy"))
async def buy(message):
    await message.answer_invoice("Mug", "A mug", "mug", "XTR", PRICES)


@router.message(Command("count"))
async def count(message):
    await message.answer("0", reply_markup=data_key("more"))


@router.callback_query(F.data == "more")
async def more(press):
    await press.message.edit_text(str(int(press.message.text) + 1), reply_markup=data_key("more"))
    await press.answer()


@in_browser
async def test_a_double_click_in_an_app_is_not_told_failed(visit):
    page = await visit(router, routes)
    await say(page, "/apps")
    await page.locator("#keyboard button").click()
    frame = page.frame_locator("#app-frame")
    await frame.locator("#buy").dblclick()
    await expect(frame.locator("#log")).to_contain_text("paid")
    await expect(frame.locator("#log")).to_have_text("paid", **SOON)


@in_browser
async def test_a_refused_edit_keeps_the_draft_apart(visit):
    page = await visit()
    await go_to(page, "Team")
    await say(page, "old words")
    await page.locator("#text").fill("my draft")
    await use_tool(page, "old words", "Edit")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("alert")).to_contain_text("Nothing has changed")
    await expect(page.locator("#text")).to_have_value("old words", **SOON)


@in_browser
async def test_clear_forgets_a_reply(visit):
    page = await visit()
    await go_to(page, "Team")
    await say(page, "old words")
    await use_tool(page, "old words", "Reply")
    await page.get_by_role("button", name="Clear").click()
    await expect(page.locator(".row")).to_have_count(0)
    await expect(page.locator("#intent")).to_be_empty(**SOON)


@in_browser
async def test_four_quick_presses_each_answered_count_four(visit):
    """The browser numbers clicks that come within half a second of each other."""
    page = await visit(router)
    await say(page, "/count")
    for number in range(1, 5):
        await page.locator(".bubble .keys button").hover()
        await page.mouse.down(click_count=number)
        await page.mouse.up(click_count=number)
        await page.wait_for_timeout(400)
    await expect(last_reply(page)).to_contain_text("3", **SOON)  # a double click is one


@in_browser
async def test_pay_from_the_keyboard_does_not_send_the_draft(visit):
    page = await visit(router)
    await say(page, "/buy")
    await page.locator("#text").fill("half a thought")
    await page.get_by_role("button", name="Pay", exact=True).focus()
    await page.keyboard.press("Enter")
    await page.wait_for_timeout(250)
    await page.keyboard.press("Enter")
    await expect(page.locator(".bubble.bot", has_text="Thanks")).to_have_count(1)
    await expect(page.locator("#text")).to_have_value("half a thought", **SOON)


@in_browser
async def test_a_topic_made_from_a_topic_opens(visit):
    page = await visit()
    await go_to(page, "Forum")
    for name in ("One", "Two"):
        await page.get_by_role("button", name="New topic").click()
        await say(page, name)
        await expect(page.locator("#topics [aria-pressed=true]")).to_have_text(f"# {name}", **SOON)


@in_browser
async def test_an_emptied_caption_leaves_the_quote(visit):
    page = await visit()
    await go_to(page, "Team")
    picture = {"name": "a.png", "mimeType": "image/png", "buffer": sample_picture()}
    await page.locator("#files").set_input_files(picture)
    await expect(page.locator("#attached")).to_contain_text("a.png")
    await say(page, "old caption")
    await use_tool(page, "old caption", "Reply")
    await say(page, "nice")
    await page.locator(".row").first.get_by_role("button", name="Edit").click()
    await page.locator("#text").fill("")
    await act(page, lambda: page.keyboard.press("Enter"))
    await expect(page.locator(".quote")).to_have_text("Alisa(photo)", **SOON)
