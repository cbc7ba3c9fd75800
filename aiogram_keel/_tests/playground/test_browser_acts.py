"""An act on the page is the act that was made, and time and errors are shown as they were."""

import asyncio

import pytest
from aiogram import F, Router
from aiogram.filters import Command
from aiogram.types import InlineQueryResultArticle, InputTextMessageContent, LabeledPrice
from aiogram.utils.keyboard import InlineKeyboardBuilder
from playwright.async_api import expect

from aiogram_keel._playground.conversation._someone import sample_picture
from tests.browser import act, click, go_to, last_reply, move_days, say, use_tool
from tests.helpers import echo

pytestmark = pytest.mark.asyncio(loop_scope="session")
router = Router(name="acts")
gate = asyncio.Queue()


@router.message(Command("mugs"))
async def mugs(message):
    buttons = InlineKeyboardBuilder()
    for price in ("150", "300", "slow"):
        buttons.button(text="Slow" if price == "slow" else "Mug", callback_data=price)
    await message.answer("Mugs, or /link", reply_markup=buttons.as_markup())


@router.callback_query()
async def pressed(press):
    if press.data == "slow":
        await gate.get()
        await press.answer("Only for the one who pressed", show_alert=True)
        return gate.task_done()
    return await press.message.answer(f"Pressed {press.data}")


@router.inline_query()
async def offer(query):
    contents = {price: InputTextMessageContent(message_text=price) for price in ("150", "300")}
    results = [
        InlineQueryResultArticle(id=price, title="Mug", input_message_content=content)
        for price, content in contents.items()
    ]
    await query.answer([] if query.query == "none" else results)


@router.message(Command("link"))
async def link(message, bot):
    prices = [LabeledPrice(label="Mug", amount=500)]
    await message.answer_invoice("Mug", "A mug", "mug", "JPY", prices)
    url = await bot.create_invoice_link("Mug", "A mug", "mug", "XTR", prices)
    await message.answer(
        "Here", reply_markup=InlineKeyboardBuilder().button(text="Buy", url=url).as_markup()
    )


@router.pre_checkout_query()
async def check_out(query):
    await query.answer(ok=True)


@router.message(F.successful_payment)
async def paid(message):
    await message.answer(message.successful_payment.telegram_payment_charge_id)


@router.message(F.photo)
async def photo(message):
    await message.answer(f"A reply to {message.reply_to_message.text}")


@router.message(Command("wait"))
async def wait(message):
    gate.put_nowait(None)
    await gate.join()
    await message.answer("The press has its answer")


@router.message(Command("typo"))
async def typo(message, sesion):
    pass


@router.message(Command("many"))
async def many(message):
    for number in range(205):
        await message.answer(str(number))


async def test_things_with_one_label_are_told_apart(visit):
    page = await visit(router, echo())
    await say(page, "/mugs")
    await act(page, page.locator(".keys").get_by_role("button", name="Mug").nth(1).click)
    await expect(last_reply(page)).to_have_text("Pressed 300")
    await say(page, "@reference_bot ")
    await act(page, page.locator("#results").get_by_role("button").nth(1).click)
    await expect(page.locator(".own").last).to_contain_text("300")
    await say(page, "@reference_bot none")
    await expect(page.locator("#results")).to_have_text("No results.")
    await go_to(page, "Forum")
    for _ in range(2):
        await page.get_by_role("button", name="New topic").click()
        await say(page, "Tea")
    await page.get_by_role("button", name="# Tea").first.click()
    await say(page, "/test in the first")
    await page.get_by_label("You are").select_option("bob")
    await expect(last_reply(page)).to_contain_text("in the first")
    await page.get_by_role("button", name="# Tea").nth(1).click()
    await expect(page.locator(".bubble")).to_have_count(0)
    await page.get_by_role("button", name="Save as a test").click()
    await expect(page.locator("#code")).to_contain_text('click("Mug", nth=1)')
    await expect(page.locator("#code")).to_contain_text('world.topic("Tea", nth=0)')


async def test_an_alert_is_for_the_one_who_pressed(visit):
    page = await visit(router)
    await say(page, "/mugs")
    await page.get_by_role("button", name="Slow").click()
    await go_to(page, "Admin")
    await say(page, "/wait")
    await expect(page.locator("#messages")).to_contain_text("The press has its answer")
    await expect(page.locator("#alert")).to_be_hidden()
    await expect(page.locator("#messages")).not_to_contain_text("Only for")
    await go_to(page, "Alisa")
    await expect(page.locator("#messages")).to_contain_text("Alert: Only for")


async def test_fast_typing_sends_each_line_once_and_a_cancelled_edit_leaves_nothing(visit):
    page = await visit(echo())
    await page.keyboard.type("one\n\ntwo\nthree\nfour")
    await page.get_by_role("button", name="Send", exact=True).dblclick()
    await expect(page.locator(".own")).to_have_text(["one", "two", "three", "four"])
    await use_tool(page, "four", "Edit")
    await page.get_by_role("button", name="Cancel").click()
    await expect(page.get_by_label("Message", exact=True)).to_have_value("")
    await page.get_by_role("button", name="Clear").click()
    await expect(page.locator(".bubble")).to_have_count(0)


async def test_a_link_is_paid_once_and_again_is_the_same_payment(visit):
    page = await visit(router)
    await say(page, "/mugs")
    await act(page, page.locator(".bot").get_by_role("button", name="/link").click)
    await expect(page.locator(".invoice")).to_contain_text("500 JPY")
    await act(page, page.get_by_role("link", name="Buy").dblclick)
    await (await page.request.post(f"{page.url}again", data={})).text()
    await expect(charges := page.locator(".bubble.bot", has_text="charge-")).to_have_count(2)
    assert len(set(await charges.all_text_contents())) == 1


async def test_replies_reactions_forwards_and_who_may_write(visit):
    page = await visit(router)
    await say(page, "/mugs")
    await use_tool(page, "Mugs, or", "Reply")
    picture = {"name": "a.png", "mimeType": "image/png", "buffer": sample_picture()}
    await page.locator("#files").set_input_files(picture)
    await expect(page.locator("#intent")).to_contain_text("Reply to: Mugs")
    await say(page, "look")
    await expect(last_reply(page)).to_have_text("A reply to Mugs, or /link")
    for count in (1, 0):
        await use_tool(page, "A reply to", "👍")
        await expect(page.locator(".marks")).to_have_count(count)
    await click(page, "Forward a post")
    await expect(page.locator(".row", has_text="Big news").get_by_text("Edit")).to_have_count(0)
    await go_to(page, "Stranger")
    await go_to(page, "Team")
    await page.get_by_role("button", name="Hello!").click()
    await expect(page.get_by_role("alert")).to_contain_text("must join it first")
    await page.get_by_label("You are").select_option("admin")
    await page.get_by_label("Chats").get_by_role("button", name="News").click()
    for label in ("Unsubscribe", "Subscribe"):
        await act(page, page.get_by_role("button", name=label, exact=True).click)
    await say(page, "A post")
    await use_tool(page, "A post", "Edit")
    await say(page, "A better post")
    await expect(page.locator(".own")).to_have_text("A better postedited")


async def test_old_messages_are_not_called_deleted_and_the_list_stays_where_it_is(visit):
    page = await visit(router)
    await say(page, "/many")
    await expect(page.locator("#messages")).to_contain_text("6 earlier messages are not shown")
    await expect(page.locator("#messages")).not_to_contain_text("deleted")
    await page.locator("#messages").hover()
    await page.mouse.wheel(0, -100_000)
    await expect(page.get_by_text("earlier messages")).to_be_in_viewport()
    action = {"who": "alisa", "where": "private", "language": "en", "kind": "text", "text": "/mugs"}
    await page.request.post(f"{page.url}act", data=action)
    await expect(last_reply(page)).to_contain_text("Mugs")
    await expect(last_reply(page)).not_to_be_in_viewport()


async def test_a_misspelt_argument_is_named(visit, logs):
    page = await visit(router)
    await say(page, "/typo")
    words = "test_browser_acts.typo takes `sesion`, which nothing gives it. Did you mean `session`?"
    await expect(page.locator("#failure")).to_contain_text(words)
    await expect(page.locator("#failure code")).to_contain_text("test_browser_acts.py")
    assert words in logs.text


async def often():
    pass


async def daily(bot, clock):
    await bot.send_message(111, f"{clock.now():%a}")
    assert clock.now().weekday() != 1


async def test_rounds_follow_the_day_and_a_failed_one_stays_listed(visit):
    async def plan(jobs):
        jobs.every(0.01, often)
        jobs.every(86400 - 60, daily)

    (jobs := Router()).startup.register(plan)
    page = await visit(jobs)
    await move_days(page, 2)
    await expect(page.locator(".bubble.bot")).to_have_text(["Mon", "Tue", "Wed"])
    await expect(page.locator("#background button", has_text="often")).to_have_count(1)
    await page.locator("#background button:not(.failed)", has_text="daily failed, Tue").click()
    await expect(page.locator("#failure")).to_contain_text("AssertionError")


async def test_a_draft_is_stopped_and_a_phone_has_room_for_each_tab(visit):
    page = await visit(example="assistant")
    await page.set_viewport_size({"width": 360, "height": 700})
    await page.keyboard.type("a long question " * 20 + "\n")
    await page.get_by_role("button", name="Stop", exact=True).dispatch_event("click")
    await expect(last_reply(page)).to_have_text("(stopped)")
    fits = "all => all.every(b => b.getBoundingClientRect().right <= 360 && b.offsetHeight >= 40)"
    assert await page.locator(
        "#chats button, header button, #composer button:visible"
    ).evaluate_all(fits)
