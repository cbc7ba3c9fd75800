"""The page does once what was done once, drops nothing, and shows things as they are now."""

import pytest
from aiogram import F, Router
from aiogram.filters import Command
from aiogram.types import KeyboardButton, LabeledPrice, ReplyKeyboardMarkup, WebAppInfo
from aiogram.utils.keyboard import InlineKeyboardBuilder
from aiohttp import web
from playwright.async_api import expect

from aiogram_keel._playground.conversation._someone import sample_picture
from tests.browser import act, click, go_to, last_reply, say, use_tool

pytestmark = pytest.mark.asyncio(loop_scope="session")
router, routes = Router(name="truths"), web.RouteTableDef()
PRICES = [LabeledPrice(label="Mug", amount=5)]
PAGE = """<script src="https://telegram.org/js/telegram-web-app.js"></script><body>{name}<script>
const say = (words) => document.body.append(` ${{words}}`), app = Telegram.WebApp;
app.onEvent("invoiceClosed", (event) => say(`event:${{event.status}}`));
if ("{link}") app.openInvoice("{link}", (status) => say(`callback:${{status}}`));
</script>"""


@routes.get("/{name}")
async def app_page(request, bot):
    name = request.match_info["name"]
    link = (
        await bot.create_invoice_link("Mug", "A mug", "mug", "XTR", PRICES) if name == "pay" else ""
    )
    return web.Response(text=PAGE.format(name=name, link=link), content_type="text/html")


@router.message(Command("apps"))
async def offer_apps(message):
    def app(name):
        return WebAppInfo(url=f"https://bot.example.org/{name}")

    keys = [KeyboardButton(text="Open", web_app=app(name)) for name in ("first", "second")]
    await message.answer("Below", reply_markup=ReplyKeyboardMarkup(keyboard=[keys]))
    inline = InlineKeyboardBuilder().button(text="Open", web_app=app("pay"))
    await message.answer("Inline", reply_markup=inline.as_markup())


@router.message(Command("buy"))
async def buy(message):
    await message.answer_invoice("Mug", "A mug", "mug", "XTR", PRICES)


@router.pre_checkout_query()
async def check_out(query):
    await query.answer(ok=True)


@router.message(F.successful_payment)
async def thank(message):
    await message.answer("Thanks")


@router.message(Command("guarded"), flags={"is_guarded": True})
async def guarded(message):
    pass


@router.message.middleware()
async def guard(handler, message, data):
    if data["handler"].flags.get("is_guarded"):
        raise KeyError("pass")
    return await handler(message, data)


def picture(name):
    return {"name": name, "mimeType": "image/png", "buffer": sample_picture()}


async def test_pay_a_press_and_a_reaction_act_once(visit):
    page = await visit(router)
    await say(page, "/buy")
    await page.get_by_role("button", name="Pay", exact=True).evaluate("b => (b.click(), b.click())")
    await expect(last_reply(page)).to_have_text("Thanks")
    await say(page, "/checkin")
    await page.get_by_role("button", name="Confirm").dblclick()
    await page.get_by_role("button", name="OK", exact=True).click()
    await page.locator(".row", has_text="Thanks").get_by_role("button", name="👍").dblclick()
    await say(page, "/help")
    await expect(page.locator(".marks .chosen")).to_have_text("👍 1")
    for words in ("paid 5 XTR", "pressed “Confirm”"):
        await expect(page.locator(".event", has_text=words)).to_have_count(1)


async def test_each_key_opens_its_own_app_and_an_invoice_reports_back(visit):
    page = await visit(router, routes)
    await say(page, "/apps")
    body = page.frame_locator("#app-frame").locator("body")
    for key, shown in (("#keyboard button >> nth=1", "second"), (".bubble .keys button", "pay")):
        await page.locator(key).click()
        await expect(body).to_contain_text(shown)
        if shown == "pay":
            await expect(body).to_contain_text("callback:paid event:paid")
        await page.get_by_label("Close the app").click()


async def test_a_quote_follows_an_edit_and_edits_are_telegrams(visit):
    page = await visit()
    await go_to(page, "Team")
    await say(page, "  old words ")
    await use_tool(page, "old words", "Reply")
    await click(page, "Hello!")
    await page.locator(".row").first.get_by_role("button", name="Edit").click()
    await expect(page.locator("#text")).to_have_value("old words")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("alert")).to_contain_text("Nothing has changed")
    await say(page, "new words")
    await expect(page.locator(".quote")).to_have_text("Alisanew words")
    await expect(page.locator("#verdict")).to_contain_text("no handler for edited_message")


async def test_attachments_stay_and_make_an_album(visit):
    page = await visit()
    await go_to(page, "Team")
    await say(page, "first")
    await page.locator("#files").set_input_files(picture("a.png"))
    await use_tool(page, "first", "Reply")
    await page.get_by_label("You are").select_option("bob")
    await page.locator("#files").set_input_files(picture("b.png"))
    await expect(page.locator("#attached")).to_contain_text("a.png, b.png")
    await say(page, "both")
    await expect(page.locator(".own .album img")).to_have_count(2)
    await expect(page.locator(".own .quote")).to_contain_text("first")
    await page.locator("#files").set_input_files([picture(f"{n}.png") for n in range(11)])
    await expect(page.locator("#attached")).to_contain_text("10.png")
    await page.get_by_role("button", name="Send", exact=True).click()
    await expect(page.get_by_role("alert")).to_have_text("An album has 10 pictures at most.")
    await expect(page.locator("#attached")).to_contain_text("10.png")


async def test_equal_reactions_are_counted(visit):
    page = await visit()
    await go_to(page, "Team")
    await say(page, "news")
    for count, who in enumerate(("alisa", "bob", "admin"), 1):
        await page.get_by_label("You are").select_option(who)
        await expect(page.locator(".marks .chosen")).to_have_count(0)
        await use_tool(page, "news", "👍")
        await expect(page.locator(".marks .chosen")).to_have_text(f"👍 {count}")


async def test_a_menu_that_is_paged_through_stays_in_view(visit):
    page = await visit(example="menu")
    await page.set_viewport_size({"width": 1000, "height": 560})
    await say(page, "Catalogue")
    for label, shown in [("Next", "Coffee"), ("Back", "Tea")] * 8:
        await act(page, page.get_by_role("button", name=label, exact=True).click)
        await expect(last_reply(page)).to_contain_text(shown)
    await expect(last_reply(page)).to_be_in_viewport(ratio=0.9)


async def test_a_middleware_that_raises_is_marked(visit):
    page = await visit(router)
    await say(page, "/guarded")
    await expect(page.locator("#steps li", has_text="guard").last).to_contain_text(
        "raised KeyError"
    )


async def test_on_a_phone(visit):
    page = await visit()
    await page.set_viewport_size({"width": 360, "height": 640})
    await page.reload()
    await expect(page.get_by_label("You are")).to_be_in_viewport()
    await page.locator("#text").fill("many words " * 8)
    assert await page.locator("#text").evaluate("t => t.scrollHeight <= t.offsetHeight")
    await say(page, "/help")
    await page.locator(".row.right").get_by_role("button", name="Trace").click()
    await expect(page.locator("#verdict")).to_be_in_viewport()
