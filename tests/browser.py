"""Headless Chromium, and the playground as a visitor uses it."""

import shutil
from contextlib import asynccontextmanager

from playwright.async_api import async_playwright, expect

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
OFFLINE += ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]

expect.set_options(timeout=30_000)


@asynccontextmanager
async def open_browser():
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        yield browser
        await browser.close()


async def click(page, name):
    """Click a suggestion or an inline button, and wait for the whole turn."""
    await act(
        page, page.locator("#suggestions, .keys").get_by_role("button", name=name).last.click()
    )


async def say(page, text):
    await page.get_by_label("Message", exact=True).fill(text)
    await act(page, page.keyboard.press("Enter"))


async def act(page, action):
    before = await page.locator("#trace-title").text_content()
    await action
    await expect(page.locator("#trace-title")).not_to_have_text(before)
    await expect(page.locator("#steps li").first).to_be_attached()


async def move_days(page, days):
    for _ in range(days):
        before = await page.locator("#day").text_content()
        await page.get_by_label("Next day").click()
        await expect(page.locator("#day")).not_to_have_text(before)
