"""Headless Chromium, and the playground as a visitor uses it."""

import json
import shutil
from contextlib import asynccontextmanager

from playwright.async_api import async_playwright, expect

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
HOSTS = "MAP app.localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
OFFLINE += ["--disable-quic", f"--host-resolver-rules={HOSTS}"]

expect.set_options(timeout=30_000)


@asynccontextmanager
async def open_browser():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        yield browser
        await browser.close()


async def click(page, name):
    """Click a suggestion or a button of either keyboard, and wait for the whole turn."""
    buttons = page.locator("#suggestions, .keys, #results, #bot").get_by_role("button", name=name)
    await act(page, buttons.last.click)


async def say(page, text):
    await page.get_by_label("Message", exact=True).fill(text)
    await act(page, lambda: page.keyboard.press("Enter"))


async def act(page, action):
    async with page.expect_response(
        lambda response: response.url.endswith(("/act", "/again"))
    ) as sent:
        await action()
    response = await sent.value
    assert response.ok, await response.text()
    turn = json.loads((await response.text()).splitlines()[-1])
    if turn["trace"] and turn["kind"] != "topic":  # the page moves into a new topic
        await expect(page.locator("#trace-title")).to_contain_text(str(turn["shown"]))


async def go_to(page, chat):
    await page.get_by_label("Chats").get_by_role("button", name=chat).click()
    await expect(page.locator("#title")).to_contain_text(chat)


async def use_tool(page, text, tool):
    row = page.locator(".row", has_text=text).last
    await row.hover()
    await row.get_by_role("button", name=tool).click()


def last_reply(page):
    return page.locator(".bubble.bot").last


async def move_days(page, days):
    for _ in range(days):
        before = await page.locator("#day").text_content()
        await page.get_by_label("Next day").click()
        await expect(page.locator("#day")).not_to_have_text(before)
