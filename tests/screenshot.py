"""`make screenshot`: the picture in the README."""

import asyncio
import sys

from aiogram_keel._playground.conversation._settings import settings_for_tests
from aiogram_keel._playground.demo import open_playground
from bot import create_dispatcher
from tests.browser import click, move_days, open_browser, say


async def main(path):
    playground = open_playground(create_dispatcher, "127.0.0.1", 0, **settings_for_tests())
    async with playground as url, open_browser() as browser:
        page = await browser.new_page(viewport={"width": 1280, "height": 760})
        await page.goto(url)
        await move_days(page, 4)
        await click(page, "Hello!")
        await say(page, "Ask @carol and @dave")
        await click(page, "/checkin")
        await click(page, "Confirm")
        await page.get_by_role("button", name="OK").click()
        await move_days(page, 1)
        await click(page, "/checkin")
        await page.screenshot(path=path)


asyncio.run(main(sys.argv[1]))
