"""The page in Chromium, with a fork's handlers."""

import asyncio
import re

import pytest
from aiogram import F, Router
from aiogram.filters import Command
from aiogram.types import InlineKeyboardButton, InlineKeyboardMarkup, MessageEntity
from playwright.async_api import expect

from aiogram_keel._playground.conversation._someone import sample_picture
from tests.browser import act, click, go_to, last_reply, move_days, say, use_tool
from tests.pipeline import pasted

pytestmark = pytest.mark.asyncio(loop_scope="session")
router = Router(name="fork")
late = asyncio.Queue()


@router.message(Command("styles"))
async def styles(message):
    html = '<b>bold <i>both</i></b> <a href="https://example.org/a">link</a>'
    html += " <code>&lt;img src=x&gt;</code>"
    keys = [[InlineKeyboardButton(text="Extraordinarily", callback_data=str(n)) for n in range(5)]]
    await message.reply(
        html, parse_mode="HTML", reply_markup=InlineKeyboardMarkup(inline_keyboard=keys)
    )
    trap = MessageEntity(type="text_link", offset=0, length=4, url="ton://transfer/a")
    await message.answer("trap", entities=[trap], parse_mode=None)


@router.message(Command("later"))
async def later(message, bot):
    async def tell():
        await late.get()
        await bot.send_message(900, "for the admin")

    later.task = asyncio.create_task(tell())


@router.message(F.text == "fail")
async def fail(message, state):
    await message.answer_venue(51.5, 0, "Tea room", "1 High Street")
    await message.answer(str({}["missing"]))


@router.message(F.text == "refuse")
async def refuse(message):
    await message.edit_text("not mine")


@router.edited_message()
@router.message(F.reply_to_message | F.document | F.media_group_id)
async def describe(message):
    words = message.text or message.caption or ""
    await message.answer(f"{message.content_type.value} {words!r}", parse_mode=None)


async def test_formatting_is_drawn_from_entities_and_only_safe_links_are_made(visit):
    page = await visit(router)
    await page.set_viewport_size({"width": 360, "height": 700})
    await say(page, "/styles")
    await expect(page.locator(".bot b i")).to_have_text("both")
    await expect(page.locator(".bot code")).to_have_text("<img src=x>")
    await expect(page.locator(".bot .quote")).to_have_text("Alisa/styles")
    await expect(last_reply(page)).to_have_text("trap")
    assert await page.locator("main a").evaluate_all("all => all.map(a => a.href)") == [
        "https://example.org/a"
    ]
    one_line = "all => all.map(key => key.offsetHeight < 50 && key.scrollWidth <= key.clientWidth)"
    assert await page.locator(".keys button").evaluate_all(one_line) == [True] * 5


async def test_a_late_message_lands_in_its_own_chat_with_a_mark_and_a_refresh_keeps_the_place(
    visit,
):
    page = await visit(router)
    await expect(page.get_by_label("Message", exact=True)).to_be_focused()
    await say(page, "/later")
    late.put_nowait(None)
    await expect(page.locator("#chats .news")).to_contain_text("Admin")
    await expect(last_reply(page)).to_have_count(0)
    await go_to(page, "Admin")
    await page.reload()
    await expect(last_reply(page)).to_have_text("for the admin")
    await expect(page.locator("#chats .news")).to_have_count(0)


async def test_a_person_writes_lines_edits_replies_and_attaches(visit):
    page = await visit(router)
    await page.keyboard.type("one")
    await page.keyboard.press("Shift+Enter")
    await page.keyboard.type("two")
    await act(page, lambda: page.keyboard.press("Enter"))
    await use_tool(page, "two", "Edit")
    await expect(page.get_by_label("Message", exact=True)).to_have_value("one\ntwo")
    await say(page, "three")
    await expect(page.locator(".own")).to_have_text(["threeedited"])
    await use_tool(page, "text 'three'", "Reply")
    await say(page, "four")
    await expect(last_reply(page)).to_have_text("text 'four'")
    picture = {"name": "a.png", "mimeType": "image/png", "buffer": sample_picture()}
    for files in ([picture] * 2, [{"name": "a.html", "mimeType": "text/html", "buffer": b"<p>"}]):
        await page.locator("#files").set_input_files(files)
        await expect(page.locator("#attached")).to_contain_text("Attached")
        await say(page, "look")
    await expect(last_reply(page)).to_have_text("document 'look'")
    await expect(page.locator(".album img")).to_have_count(2)
    await expect(page.locator(".album img").first).to_have_js_property("naturalWidth", 320)


async def test_a_failure_shows_its_line_and_a_refusal_telegrams_reason(visit):
    page = await visit(router)
    await say(page, "fail")
    await expect(page.locator("#failure")).to_contain_text(
        re.compile(r"KeyError: 'missing'.*test_browser.py:\d+")
    )
    await expect(page.locator("#failure pre")).to_contain_text('{}["missing"]')
    await expect(page.locator("#bot")).to_contain_text(re.compile("Not modelled.*sendVenue"))
    await say(page, "refuse")
    await expect(page.locator("#verdict")).to_contain_text(
        "refused editMessageText: Bad Request: message can't"
    )
    await expect(page.locator("#failure pre")).to_contain_text("edit_text")


async def test_the_trace_opens_folded_and_shows_more_on_request(visit):
    page = await visit(example="form")
    await say(page, "/form")
    await expect(page.locator("#steps li")).to_have_count(3)
    for summary, words in (
        ("FSM changes", "None → Form:name"),
        ("Parameters", "your name"),
        ("JSON", '"/form"'),
    ):
        await page.get_by_text(summary).click()
        await expect(page.locator("details[open]", has_text=summary)).to_contain_text(words)
    for text in ("Ann", "30", "Oslo"):
        await say(page, text)
    await expect(last_reply(page)).to_have_text("Thanks! Ann, 30, from Oslo.")
    await expect(page.locator("li.match")).to_contain_text("(F.text) & (~F.text.startswith('/'))")
    await page.get_by_label("Every step").check()
    await expect(page.locator("#steps")).to_contain_text("BanMiddleware")


async def test_a_poll_takes_a_vote(visit):
    page = await visit(pasted.polls)
    await say(page, "/poll")
    await click(page, "Coffee")
    await expect(last_reply(page)).to_have_text("You chose [1]")
    await expect(page.get_by_role("button", name="Coffee").first).to_have_text("Coffee · 1")


async def test_the_menu_example(visit):
    page = await visit(example="menu")
    for label in ("/menu", "Catalogue", "Next"):
        await click(page, label)
    await expect(page.locator(".bubble.bot")).to_contain_text(["Choose", "Coffee"])
    await expect(page.locator(".bubble.bot")).to_have_count(2)
    await click(page, "Hide the menu")
    await expect(page.locator("#keyboard")).to_be_hidden()


async def test_the_moderator_example(visit):
    page = await visit(example="moderator")
    await go_to(page, "Stranger")
    await go_to(page, "Team")
    await click(page, "Join the group")
    await page.get_by_role("button", name="Hello!").click()
    await expect(page.get_by_role("alert")).to_have_text("Stranger is muted in Team")
    await click(page, "I am human")
    await say(page, "Visit my casino")
    await expect(page.locator(".bubble")).to_have_count(0)
    await click(page, "Leave the group")
    await expect(page.locator("#messages")).to_contain_text("Stranger left the group")


async def test_the_feedback_example(visit):
    page = await visit(example="feedback")
    await say(page, "Help")
    await click(page, "Block the bot")
    await go_to(page, "Admin")
    await use_tool(page, "Forwarded from Alisa", "Reply")
    await say(page, "Coming")
    await expect(last_reply(page)).to_contain_text("blocked by the user")


async def test_the_shop_example(visit):
    page = await visit(example="shop")
    for label in ("/shop", "Search", "Mug"):
        await click(page, label)
    await expect(page.locator(".invoice")).to_contain_text("⭐ 150")
    await act(page, page.get_by_role("button", name="Pay", exact=True).dblclick)
    await expect(last_reply(page)).to_contain_text("received 150 Stars")
    await expect(page.get_by_text("received 150 Stars")).to_have_count(1)
    await say(page, "@reference_bot green")
    await expect(page.locator("#results button")).to_have_text(["Green tea25 Stars"])


async def test_the_reminders_example(visit):
    page = await visit(example="reminders")
    await say(page, "/remind 10m Tea")
    await move_days(page, 1)
    await expect(last_reply(page)).to_have_text("⏰ Tea")


@pytest.mark.needs("admin")
async def test_a_ban(page):
    await go_to(page, "Admin")
    await click(page, "/ban")
    await go_to(page, "Stranger")
    await click(page, "Hello!")
    await expect(page.locator("#verdict")).to_contain_text("BanMiddleware stopped it")
    await expect(last_reply(page)).to_have_count(0)


async def test_typed_text_stays_text_and_has_a_limit_at_phone_width(page):
    await page.set_viewport_size({"width": 360, "height": 700})
    text = "/<script>window.hacked=1</script><img src=x onerror=window.hacked=1>" + "w" * 200
    await say(page, text)
    await expect(page.locator(".own")).to_have_text(text)
    assert await page.locator("main script, main img").count() == 0
    assert await page.evaluate("[window.hacked, document.body.scrollWidth]") == [None, 360]
    await page.get_by_label("Message", exact=True).fill("a" * 4097)
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("alert")).to_contain_text("Telegram takes 4096")
    await expect(page.get_by_label("Message", exact=True)).to_have_value("a" * 4097)
