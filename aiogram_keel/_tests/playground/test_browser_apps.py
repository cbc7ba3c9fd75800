"""Mini Apps, topics, drafts, jobs and an outside bot, in Chromium."""

import asyncio
import re
import sys

import pytest
from aiogram import F, Router
from aiogram.filters import Command
from aiogram.types import KeyboardButton, MenuButtonWebApp, ReplyKeyboardMarkup, WebAppInfo
from aiohttp import web
from playwright.async_api import expect

from aiogram_keel._playground.simulator import TOKEN
from aiogram_keel._tests.playground import outside_bot
from tests.browser import act, go_to, last_reply, move_days, say
from tests.helpers import echo
from tests.processes import BotProcess
from tests.servers import ROOT

pytestmark = pytest.mark.asyncio(loop_scope="session")
router, routes = Router(), web.RouteTableDef()
APP = WebAppInfo(url="https://bot.example.org/order")
PAGE = """<body><script src="https://telegram.org/js/telegram-web-app.js?59"></script><script>
const app = Telegram.WebApp;
document.write(`Hello, ${app.initDataUnsafe.user?.first_name}${location.search}`);
app.MainButton.setParams({ text: "Buy", is_visible: true }).onClick(() => app.sendData("tea"));
</script>"""
finish_draft = asyncio.Queue()


@routes.get("/order")
async def order(request):
    return web.Response(text=PAGE, content_type="text/html")


@router.message(Command("order"))
async def offer(message, bot):
    await bot.set_chat_menu_button(menu_button=MenuButtonWebApp(text="Shop", web_app=APP))
    below = ReplyKeyboardMarkup(keyboard=[[KeyboardButton(text="Order", web_app=APP)]])
    await message.answer("Order below", reply_markup=below)


@router.message(F.web_app_data)
async def take_order(message):
    await message.answer(f"One {message.web_app_data.data}")


@router.message(F.voice)
async def transcribe(message, bot):
    await bot.send_message_draft(message.chat.id, draft_id=1, text="I hear")
    await finish_draft.get()
    await message.answer("I hear you")


async def test_the_example_app_shows_a_balance_and_closes(visit):
    page = await visit(example="mini_app")
    await say(page, "/app")
    await page.get_by_role("button", name="Open").click()
    await expect(page.frame_locator("#app-frame").locator("h1")).to_have_text("Your balance: 0")
    await page.get_by_role("button", name="Close", exact=True).click()
    await expect(page.locator("#app")).to_be_hidden()
    await page.get_by_role("button", name="POST /app/balance").click()
    await expect(page.locator("#verdict")).to_have_text("The route POST /app/balance ran.")


async def test_the_menu_button_opens_an_app_and_a_keyboards_app_sends_data(visit):
    page = await visit(router, routes)
    await say(page, "/order")
    await page.get_by_role("button", name="Shop").click()
    await expect(page.frame_locator("#app-frame").locator("body")).to_contain_text("Hello, Alisa")
    await page.frames[1].evaluate("location.href = '/order?second'")
    await expect(page.frame_locator("#app-frame").locator("body")).to_contain_text("Alisa?second")
    await page.get_by_label("Close the app").click()
    await page.get_by_role("button", name="Order", exact=True).click()
    await act(page, page.get_by_role("button", name="Buy").click)
    await expect(last_reply(page)).to_have_text("One tea")


async def test_voice_and_a_draft_are_drawn(visit):
    page = await visit(router)
    await page.get_by_role("button", name="Voice").click()
    await expect(page.locator(".bubble.own")).to_contain_text("Voice message, 0:03")
    await expect(page.locator(".draft")).to_have_text("I hear")
    finish_draft.put_nowait(None)
    await expect(last_reply(page)).to_have_text("I hear you")
    await expect(page.locator(".draft")).to_have_count(0)


async def test_each_topic_has_its_own_messages_and_can_be_saved_as_a_test(visit):
    page = await visit(echo())
    await go_to(page, "Forum")
    await page.get_by_role("button", name="New topic").click()
    await say(page, "Tea")
    await expect(page.get_by_role("button", name="# Tea", pressed=True)).to_be_visible()
    await say(page, "/test in the topic")
    await expect(last_reply(page)).to_contain_text("in the topic")
    await page.get_by_role("button", name="# General").click()
    await expect(page.locator(".bubble")).to_have_count(0)
    await page.get_by_role("button", name="Save as a test").click()
    await expect(page.locator("#code")).to_contain_text('chat=world.topic("Tea")')


async def test_moving_the_day_runs_the_jobs_that_fall_due(visit):
    page = await visit(example="reminders")
    await say(page, "/remind 5h Cake")
    await move_days(page, 1)
    await expect(last_reply(page)).to_have_text("⏰ Cake")
    await page.get_by_role("button", name="examples.reminders.tell").click()
    await expect(page.locator("#steps")).to_contain_text("sendMessage")


async def test_any_bot_can_be_chatted_with(visit, tmp_path):
    class Nowhere:
        token, url = "", "http://127.0.0.1:1"

    command = [sys.executable, "-m", "playground", "--port", "0"]
    server = BotProcess(Nowhere, tmp_path, command=command, PYTHONPATH=str(ROOT))
    processes = [server]
    try:
        await server.says("chat with it")
        printed = dict(re.findall(r"(?m)^(\w+)=(.+)$", server.output))
        assert printed["BOT_TOKEN"] == TOKEN and "//127.0.0.1:" in printed["TELEGRAM_API_URL"]
        command = [sys.executable, outside_bot.__file__]
        processes.append(BotProcess(Nowhere, tmp_path, command=command, **printed))
        page = await visit(url=printed["TELEGRAM_API_URL"] + "/")
        await say(page, "hello")
        await expect(last_reply(page).locator("b")).to_have_text("HELLO")
        await say(page, "again")
        await expect(page.locator("#verdict")).to_contain_text("there is no trace")
        await expect(page.get_by_role("button", name="Save as a test")).to_be_hidden()
        await page.get_by_role("button", name="Slow").last.click()
        await expect(page.locator("#alert")).to_contain_text(re.compile(r"Update \d{5,}"))
    finally:
        for process in processes:
            process.kill()
